"""The speed and memory targets, and how each is measured."""

import operator
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
from cases import CASES
from peers import TITLES
from timing import Effort, best_times, in_fresh_process

# Figures by problem and then by solver.
Figures = Mapping[str, Mapping[str, Any]]

# The least ratio of pyxspde's throughput to the best peer's, and to that of some peers by name.
LEAD = 3
SPEED_UPS = [
    ("kubo", "numpy", 12),
    ("kubo", "numba", 6),
    ("kubo", "xmds2", 25),
    ("kubo", "xmds2_unbatched", 25),
    ("pendulum", "numba", 5),
    ("network", "numba", 5),
    ("heat128", "numpy", 4),
    ("heat128", "xmds2", 5),
    ("nlse", "xmds2", 2.5),
]

# A function of ``features``, what it measures, its bound, and the problems it is measured on.
FEATURES = [
    ("checks", "cost with `checks` over the fine run alone", "≤", 1.6, ["kubo", "heat128"]),
    ("two_cores", "speed on two cores over one", "≥", 1.8, ["kubo", "heat128", "lattice"]),
    ("plugin", "cost of a plugin method over a built-in", "≤", 1.1, ["kubo"]),
    ("script", "cost of a `.m` script over Python", "≤", 1.1, ["kubo"]),
]


@attrs.frozen
class Target:
    title: str
    measured: float
    relation: str
    bound: float

    @property
    def is_met(self) -> bool:
        return {"≤": operator.le, "≥": operator.ge}[self.relation](self.measured, self.bound)


def best_peer(row: Mapping[str, Any]) -> str | None:
    peers = [peer for peer in row if peer != "pyxspde"]
    return max(peers, key=lambda peer: row[peer]["throughput"], default=None)


def against_peers(figures: Figures) -> Iterator[Target]:
    speeds = {
        name: {peer: row["pyxspde"]["throughput"] / row[peer]["throughput"] for peer in row}
        for name, row in figures.items()
    }
    for name, peer, bound in SPEED_UPS:
        if peer in speeds.get(name, ()):
            title = f"{CASES[name].title}: speed over {TITLES[peer]}"
            yield Target(title, speeds[name][peer], "≥", bound)
    for name, row in figures.items():
        if best := best_peer(row):
            title = f"{CASES[name].title}: speed over the best peer ({TITLES[best]})"
            yield Target(title, speeds[name][best], "≥", LEAD)


def of_features(names: list[str], effort: Effort) -> Iterator[Target]:
    """Measure the features, on those of their problems that are among ``names``."""
    for function, title, relation, bound, problems in FEATURES:
        cores = 2 if function == "two_cores" else 1
        for name in problems:
            if name in names and cores <= len(os.sched_getaffinity(0)):
                ratio = in_fresh_process(
                    "features", function, name, *attrs.astuple(effort), cores=cores
                )
                yield Target(f"{CASES[name].title}: {title}", ratio, relation, bound)
    if "kubo" not in names:
        return
    compilations = in_fresh_process("features", "scan_compilations")
    yield Target("Compilations in a scan, after its first run", compilations, "≤", 0)
    large, small = (in_fresh_process("features", "memory", count) for count in (1000, 10))
    yield Target("Peak memory of `ensembles` [1000, 1000] over [1000, 10]", large / small, "≤", 1.2)
    command = [sys.executable, "-m", "pyxspde", "run", "kubo"]
    [seconds] = best_times(
        [lambda: subprocess.run(command, capture_output=True, check=True)],
        effort.repeats,
        time.perf_counter,
    )
    yield Target("Seconds for the whole of `pyxspde run kubo`", seconds, "≤", 2)
