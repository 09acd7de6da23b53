"""``SSE``, ``JSEA``, ``ME`` and ``JSEB``, for a script with its own ``deriv`` or ``jmethod``."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.methods.registry import find_method
from pyxspde.kernels.arrays import Array
from pyxspde.matlab.bridge import quantum_callbacks as script
from pyxspde.matlab.bridge.plain import as_list, items_of
from pyxspde.matlab.bridge.quantum_callbacks import QuantumStage
from pyxspde.matlab.bridge.view import CURRENT_CALL, context_of
from pyxspde.matlab.runtime.registry import QUANTUM_FUNCTIONS, quantum_function
from pyxspde.matlab.runtime.values import Cell, MatlabError, numbers
from pyxspde.problem.introspection import mentions
from pyxspde.problem.problem import Problem
from pyxspde.quantum.equations import Collapse
from pyxspde.quantum.products import act, real_inner

_RIGHT_HAND_SIDES = ("SSE", "JSEA", "ME")
# The key under which a stage's fields hold the toolbox's own equation, for the functions here.
_STANDARD = "_equation"


def with_own_equation(problem: Problem, stage: QuantumStage) -> Problem:
    """Return the problem with the script's ``deriv`` and ``jmethod``, if they are its own."""
    given, functions = stage.given, QUANTUM_FUNCTIONS
    deriv, jump = (next(iter(items_of(given.get(name))), None) for name in ("deriv", "jmethod"))
    standard: Any = problem.deriv
    jumps: Any = problem.jumps
    channels = jumps[0].change.args[0] if jumps else ()
    stage = stage._replace(given={**given, _STANDARD: (stage, standard, channels)})
    if callable(deriv) and not any(deriv is functions[name] for name in _RIGHT_HAND_SIDES):
        own: Any = partial(script.next_state, stage, deriv)
        vars(own).update(vars(standard))
        problem = problem.replace(
            deriv=own,
            derivA=None,
            derivB=None,
            noises=max([*as_list(problem.noises), *as_list(items_of(given.get("noises"))[0])]),
            calculus=problem.calculus if mentions(deriv, "SSE") else None,
        )
    if channels and callable(jump) and jump is not functions["JSEB"]:
        method = find_method(problem.method)
        step = partial(_jump_and_step, stage, jump, method.step)
        method = attrs.evolve(method, name=f"{method.name}+jmethod", step=step, order=1, aliases=())
        problem = problem.replace(jumps=None, noises=None, unoises=len(channels), method=method)
    return problem


def _jump_and_step(
    stage: QuantumStage, jump: Any, step: Any, psi: Array, w: Array, p: Any
) -> Array:
    cells = script.call_with(stage, jump, (Cell([script.seen(stage, psi)]), Cell([w])), p)
    return step(script.columns(stage, items_of(cells)[0], psi.shape[-1]), w, p)


def _standard() -> tuple[QuantumStage, Any, Sequence[Collapse]]:
    if _STANDARD not in (given := CURRENT_CALL.get().given):
        raise MatlabError("SSE, JSEA, ME and JSEB can be called only from deriv or jmethod.")
    return given[_STANDARD]


def _right_hand_side(state: Any, w: Any, p: Any) -> Any:
    (stage, deriv, _), p = _standard(), context_of(p)
    if stage.is_mixed:
        return deriv(numbers(state)[..., np.newaxis], w, p)[..., 0]
    return script.seen(stage, deriv(script.columns(stage, state, p._paths), w, p))


for _name in _RIGHT_HAND_SIDES:
    quantum_function(_name)(lambda state, w, p: _right_hand_side(state, w, p))


@quantum_function("JSEB")
def _first_order_jumps(cells: Any, w: Any, p: Any) -> Any:
    """Let each channel in turn jump if its uniform noise is below its rate."""
    (stage, _, channels), p = _standard(), context_of(p)
    psi, uniforms = script.columns(stage, items_of(cells)[0], p._paths), items_of(w)[-1]
    for n, (c, _detection) in enumerate(channels):
        emitted = act(c, psi, p)
        rate = real_inner(emitted, emitted)
        jumps = uniforms[n] < rate
        psi = np.where(jumps, emitted / np.sqrt(np.where(jumps, rate, 1)), psi)
    return Cell([script.seen(stage, psi)]) if isinstance(cells, Cell) else script.seen(stage, psi)
