"""What pyxspde's own features cost, each as a ratio of two runs side by side.

Every function is called in a process of its own.
"""

import time
from collections.abc import Callable, Sequence

import numpy as np
from cases import CASES, Case
from peers import peak_megabytes
from peers.with_pyxspde import problem, simulate
from pyxspde.matlab.loading import load_script
from timing import HERE, Effort, best_times, cpu_time

import pyxspde as xs
from pyxspde.engine.registry import load_plugin_file
from pyxspde.kernels import jit


def _sized(name: str, effort: Effort) -> Case:
    """Return the problem at a size that takes one core about the time allowed."""
    case, factor = CASES[name], 1
    while True:
        sized = case.scaled(factor)
        [taken] = best_times([lambda sized=sized: simulate(problem(sized))], 2)
        if taken > effort.seconds / 2:
            return sized
        factor = effort.factor(taken / factor)


def _ratio(
    runs: Sequence[Callable[[], xs.Result]], effort: Effort, clock: Callable[[], float] = cpu_time
) -> float:
    """Return the time of the first run over that of the second, which must give the same answer."""
    first, second = (run().outputs[0].mean for run in runs)
    np.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-12)
    slower, faster = best_times(runs, effort.repeats + 1, clock)
    return slower / faster


def checks(name: str, seconds: float, repeats: int) -> float:
    effort = Effort(seconds / 2, repeats)
    case = _sized(name, effort)
    checked, fine = problem(case).replace(checks=True), problem(case).replace(steps=2 * case.steps)
    return _ratio([lambda: simulate(checked), lambda: simulate(fine)], effort)


def two_cores(name: str, seconds: float, repeats: int) -> float:
    effort = Effort(2 * seconds, repeats)
    shared = problem(_sized(name, effort))
    return _ratio(
        [lambda: simulate(shared, 1), lambda: simulate(shared, 2)], effort, time.perf_counter
    )


def plugin(name: str, seconds: float, repeats: int) -> float:
    effort = Effort(seconds / 2, repeats)
    load_plugin_file(HERE / "midpoint_plugin.py")
    built_in = problem(_sized(name, effort))
    return _ratio(
        [lambda: simulate(built_in.replace(method="MyMidpoint")), lambda: simulate(built_in)],
        effort,
    )


def script(name: str, seconds: float, repeats: int) -> float:
    effort = Effort(seconds / 2, repeats)
    case = _sized(name, effort)
    settings = {"batches": case.batches}
    translated = load_script(HERE / f"{name}.m", settings, None).problem(**settings)
    return _ratio([lambda: simulate(translated), lambda: simulate(problem(case))], effort)


def scan_compilations() -> int:
    """Count the compilations after the first run of a scan over constants and ranges."""
    counts = []
    for value in (0.3, 0.7, 1.0, 2.0, 5.5):
        for name in ("kubo", "heat128"):
            scanned = problem(CASES[name])
            scanned.params, scanned.ranges[0] = {"rate": value}, value
            scanned.deriv = lambda a, w, p: (1j * w[0] - p.rate) * a
            simulate(scanned)
        counts.append(jit.compile_count())
    return counts[-1] - counts[0]


def memory(sub_ensembles: int) -> float:
    simulate(problem(CASES["kubo"]).replace(ensembles=[1000, sub_ensembles]))
    return peak_megabytes()
