"""What pyxspde's own features cost, each as a ratio of two runs side by side.

``run.py`` calls each function in a process of its own. ``python benchmarks/features.py`` prints
what weights, densities, spectra, raw paths and Sobol points cost beside the plain equation.
``PYXSPDE_CPU=avx2`` holds the code to AVX2.
"""

import time
import warnings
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


WELL = xs.Problem(ranges=10, deriv=lambda a, w, p: a - a**3 + 0.5 * w, observe=lambda a, p: a**2)
# What each feature changes in the double well, and the most that its step should cost beside it.
WELL_FEATURES: dict[str, tuple[dict[str, Any], float]] = {
    "Weights and breeding": (
        {
            "fields": [1, 1],
            "noises": 1,
            "thresholdw": 0.1,
            "deriv": [lambda a, g, w, p: a - a**3 + 0.5 * w, lambda a, g, w, p: -(a**2)],
            "observe": None,
            "expect": lambda a, g, p: a**2,
        },
        5,
    ),
    "A density": ({"observe": lambda a, p: a, "binranges": [[np.linspace(-2, 2, 41)]]}, 2),
    "The same, uneven bins": (
        {"observe": lambda a, p: a, "binranges": [[np.sinh(np.linspace(-1.5, 1.5, 41))]]},
        2,
    ),
    "A spectrum": ({"observe": lambda a, p: abs(a) ** 2, "transforms": [1]}, 3),
    "Raw paths": ({"rawdata": True}, 2.5),
    "Sobol points": ({"sampling": "sobol"}, 2),
}
# Output times, and steps between them.
WELL_SHAPES = [(101, 1), (101, 4), (11, 100)]


def well_costs(points: int, steps: int, repeats: int = 5) -> dict[str, float]:
    """Return the ns for each path and step, with ``checks``, of the plain well and each feature."""
    paths, large = 1024, SMALL + 16_000 // ((points - 1) * steps)
    plain = WELL.replace(points=points, steps=steps)
    problems = {"Plain": plain} | {n: plain.replace(**c) for n, (c, _) in WELL_FEATURES.items()}
    runs = [
        partial(simulate, each.replace(ensembles=[paths, size]))
        for each in problems.values()
        for size in (large, SMALL)
    ]
    times = np.reshape(best_times(runs, repeats), (-1, 2))
    work = paths * (large - SMALL) * (points - 1) * steps
    return dict(zip(problems, (times[:, 0] - times[:, 1]) / work * 1e9, strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xs.PyxspdeWarning)
    costs = [well_costs(*shape) for shape in WELL_SHAPES]
    print(f"{'points × steps':22}", *(f"{f'{n} × {m}':>9}" for n, m in WELL_SHAPES), "   target")
    print(f"{'Plain (ns)':22}", *(f"{own['Plain']:9.2f}" for own in costs))
    for name, (_, target) in WELL_FEATURES.items():
        print(f"{name:22}", *(f"{own[name] / own['Plain']:9.2f}" for own in costs), f"{target:9}")
