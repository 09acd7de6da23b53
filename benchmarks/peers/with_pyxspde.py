"""pyxspde as a user calls it: every run includes its set-up, tracing and checks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from cases import ITERATIONS, Case

import pyxspde as xs
from peers import Answer


def problem(case: Case) -> xs.Problem:
    space = range(1, len(case.sites) + 1)

    def deriv(a: Any, w: Any, p: Any) -> Any:
        force = case.force(w[0] + 1j * w[1] if case.complex_noise else w)
        return case.deriv(np, a, force) if case.deriv else force

    def observe(a: Any, p: Any) -> Any:
        return xs.Int(case.observe(a), p) if case.sites else case.observe(a)

    result = xs.Problem(
        name=case.title,
        dimensions=1 + len(space),
        ranges=[case.duration] + [case.box] * len(space),
        points=[case.outputs + 1, *case.sites],
        steps=case.steps,
        fields=case.components,
        noises=case.noises,
        ensembles=[case.batch, 1, case.batches],
        checks=False,
        method="MP",
        iterations=ITERATIONS,
        initial=lambda v, p: case.initial(sum(p.r[n] ** 2 for n in space)),
        deriv=deriv,
        observe=observe,
    )
    if case.sites:
        result.linear = lambda p: case.diffusion * sum(p.D[n] ** 2 for n in space)
    if case.dirichlet:
        result.boundaries = {1: [[1, 1]]}
    return result


def simulate(problem: xs.Problem, workers: int = 1) -> xs.Result:
    return xs.simulate(problem, backend="compiled", workers=workers, progress=False)


def prepare(case: Case) -> Callable[[], Answer]:
    def run() -> Answer:
        output = simulate(problem(case)).outputs[0]
        error = output.sampling_error
        return Answer(output.mean.ravel()[1:], None if error is None else error.ravel()[1:])

    return run
