"""The benchmarks' figures as Markdown tables, which also read well in a terminal."""

import importlib.metadata
import os
import platform
import re
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from cases import CASES
from peers import TITLES
from targets import Figures, Target, best_peer

from pyxspde.kernels import jit

# Seconds for each site-step, by problem and then by part.
Floors = Mapping[str, Mapping[str, float]]


def _number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 or value == 0 else f"{value:#.3g}".rstrip(".")


def _table(cells: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _by_solver(figures: Figures, key: str, unit: float = 1) -> list[list[str]]:
    """Return a header, and a row for each problem."""
    peers = [peer for peer in TITLES if any(peer in row for row in figures.values())]
    rows = [
        [CASES[name].title, *(_number(row[x][key] / unit) if x in row else "" for x in peers)]
        for name, row in figures.items()
    ]
    return [["Problem", *(TITLES[peer] for peer in peers)], *rows]


def throughputs(figures: Figures) -> str:
    """Return the table that the manual shows."""
    header, *rows = _by_solver(figures, "throughput", 1e6)
    for cells, row in zip(rows, figures.values(), strict=True):
        ours, best = row["pyxspde"]["throughput"], best_peer(row)
        cells.append(f"{ours / row[best]['throughput']:.1f}" if best else "")
    return _table([[*header, "Lead"], *rows])


def _floors(figures: Figures, floors: Floors) -> str:
    rows = []
    for name, parts in floors.items():
        taken = 1 / figures[name]["pyxspde"]["throughput"]
        times = [1e9 * x for x in (parts["noise"], parts["transforms"], taken)]
        others = [taken / sum(parts.values()), 1e3 * figures[name]["pyxspde"]["set_up"]]
        rows.append([CASES[name].title, *map(_number, times + others)])
    header = [
        "Problem",
        "Random numbers",
        "Transforms",
        "Whole step",
        "Times the floor",
        "Set-up (ms)",
    ]
    return _table([header, *rows])


def _targets(targets: Iterable[Target]) -> str:
    rows = [
        [x.title, _number(x.measured), f"{x.relation} {x.bound}", "yes" if x.is_met else "**no**"]
        for x in targets
    ]
    return _table([["Measure", "Found", "Target", "Met"], *rows])


def _setting(peers: set[str]) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    target = jit.current_target()
    vectors = next((x for y, x in [("avx512f", "AVX-512"), ("avx2", "AVX2")] if target.has(y)), "")
    machine = filter(None, [model and model[1], vectors, f"{len(os.sched_getaffinity(0))} cores"])
    packages = ["numpy", "scipy", "llvmlite", *sorted(peers & {"numba", "jax", "diffrax"})]
    versions = [f"Python {platform.python_version()}"]
    versions += [f"{name} {importlib.metadata.version(name)}" for name in packages]
    if "xmds2" in peers:
        banner = subprocess.run(["xmds2", "--help"], capture_output=True, text=True).stdout
        versions += [f"XMDS2 {version}" for version in re.findall(r"version (\S+)", banner)[:1]]
    return f"Measured on {', '.join(machine)},\nwith {', '.join(versions)}."


def markdown(figures: Figures, floors: Floors, targets: Iterable[Target]) -> str:
    tables = {
        "Throughput (millions of site-steps per CPU second)": throughputs(figures),
        "Targets": _targets(targets),
        "Distance from the floor (ns for each site-step)": _floors(figures, floors),
        "Time to the first result (s)": _table(_by_solver(figures, "first_result")),
        "Peak memory (MiB)": _table(_by_solver(figures, "megabytes")),
    }
    setting = _setting({peer for row in figures.values() for peer in row})
    return "\n\n".join([setting, *(f"### {title}\n\n{table}" for title, table in tables.items())])
