"""What pyxspde's own features cost, each as a ratio of two runs side by side.

Every function is called in a process of its own.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from cases import CASES
from peers import peak_megabytes
from peers.with_pyxspde import problem, simulate
from timing import HERE, best_times, cpu_time, enlarged

import pyxspde as xs
from pyxspde.engine.methods.registry import load_plugin_file
from pyxspde.kernels import jit

# The size of the short run, whose time is taken off that of the long one.
SMALL = 2

# Runs a problem at a size, which is as in ``Case.scaled``.
Runner = Callable[[int], xs.Result]


def _runner(name: str, workers: int = 1, **changes: Any) -> Runner:
    return lambda size: simulate(problem(CASES[name].scaled(size)).replace(**changes), workers)


def _ratio(
    first: Runner,
    second: Runner,
    seconds: float,
    repeats: int,
    clock: Callable[[], float] = cpu_time,
) -> float:
    """Return the time that one takes for its steps over the other's. Their answers must agree."""
    means = [runner(SMALL).outputs[0].mean for runner in (first, second)]
    np.testing.assert_allclose(*means, rtol=1e-9, atol=1e-12)
    large, _ = enlarged(lambda size: partial(second, size), SMALL, seconds)
    runs = [partial(runner, size) for size in (large, SMALL) for runner in (first, second)]
    times = best_times(runs, repeats + 1, clock)
    return (times[0] - times[2]) / (times[1] - times[3])


def checks(name: str, seconds: float, repeats: int) -> float:
    fine = _runner(name, steps=2 * CASES[name].steps)
    return _ratio(_runner(name, checks=True), fine, seconds / 2, repeats)


def two_cores(name: str, seconds: float, repeats: int) -> float:
    return _ratio(_runner(name), _runner(name, workers=2), 2 * seconds, repeats, time.perf_counter)


def plugin(name: str, seconds: float, repeats: int) -> float:
    load_plugin_file(HERE / "midpoint_plugin.py")
    return _ratio(_runner(name, method="MyMidpoint"), _runner(name), seconds / 2, repeats)


def script(name: str, seconds: float, repeats: int) -> float:
    from pyxspde.matlab.loading import load_script

    translated = load_script(HERE / f"{name}.m", {"batches": SMALL}, None).problem
    return _ratio(lambda size: simulate(translated(size)), _runner(name), seconds / 2, repeats)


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
