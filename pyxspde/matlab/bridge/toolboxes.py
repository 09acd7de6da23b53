"""The way in to the quantum toolbox, which loads SciPy only for a script that uses it."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs

from pyxspde.calls import Call, Perform
from pyxspde.matlab.bridge.plain import as_list
from pyxspde.matlab.runtime.registry import QUANTUM_FUNCTIONS
from pyxspde.problem.safeguards import safeguards_of
from pyxspde.results.result import Result


def is_quantum(given: Mapping[str, Any]) -> bool:
    return as_list(given.get("quantum")) not in ([], [0])


def quantum_functions() -> dict[str, Callable[..., Any]]:
    """Return the toolbox's functions, under each spelling."""
    import pyxspde.matlab.bridge.quantum  # noqa: F401

    return QUANTUM_FUNCTIONS


def with_present_constants(perform: Perform, call: Call) -> Result:
    """Run a call, with the operators made anew if ``--set`` has changed a script's constants."""
    problems = list(call.problems)
    for n, problem in enumerate(problems):
        if (safeguards := safeguards_of(problem.deriv)) and safeguards.source:
            from pyxspde.matlab.bridge.quantum import refreshed

            problems[n] = refreshed(problem, safeguards.source, problems[:n])
    return perform(attrs.evolve(call, problems=problems))
