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
from targets import Figures, Target


def _number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 or value == 0 else f"{value:#.3g}".rstrip(".")


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    cells = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _by_solver(title: str, figures: Figures, key: str, unit: float = 1) -> str:
    peers = [peer for peer in TITLES if any(peer in row for row in figures.values())]
    rows = [
        [CASES[name].title, *(_number(row[x][key] / unit) if x in row else "" for x in peers)]
        for name, row in figures.items()
    ]
    return _table(title, ["Problem", *(TITLES[peer] for peer in peers)], rows)


def _floors(figures: Figures, floors: Mapping[str, Mapping[str, float]]) -> str:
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
    return _table("Distance from the floor (ns for each site-step)", header, rows)


def _targets(targets: Iterable[Target]) -> str:
    rows = [
        [x.title, _number(x.measured), f"{x.relation} {x.bound}", "yes" if x.is_met else "**no**"]
        for x in targets
    ]
    return _table("Targets", ["Measure", "Found", "Target", "Met"], rows)


def _setting(peers: set[str]) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    flags = Path("/proc/cpuinfo").read_text().split()
    vectors = next(
        (x for flag, x in [("avx512f", "AVX-512"), ("avx2", "AVX2")] if flag in flags), ""
    )
    machine = filter(None, [model and model[1], vectors, f"{len(os.sched_getaffinity(0))} cores"])
    packages = ["numpy", "scipy", "llvmlite", *sorted(peers & {"numba", "jax", "diffrax"})]
    versions = [f"Python {platform.python_version()}"]
    versions += [f"{name} {importlib.metadata.version(name)}" for name in packages]
    if "xmds2" in peers:
        banner = subprocess.run(["xmds2", "--help"], capture_output=True, text=True).stdout
        versions += [f"XMDS2 {version}" for version in re.findall(r"version (\S+)", banner)[:1]]
    return f"Measured on {', '.join(machine)},\nwith {', '.join(versions)}."


def markdown(
    figures: Figures, floors: Mapping[str, Mapping[str, float]], targets: Iterable[Target]
) -> str:
    return "\n\n".join(
        [
            _setting({peer for row in figures.values() for peer in row}),
            _by_solver(
                "Throughput (millions of site-steps per CPU second)", figures, "throughput", 1e6
            ),
            _targets(targets),
            _floors(figures, floors),
            _by_solver("Time to the first result (s)", figures, "first_result"),
            _by_solver("Peak memory (MiB)", figures, "megabytes"),
        ]
    )
