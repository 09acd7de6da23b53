"""The cores and memory that a run may use, and refusing one that cannot fit or cannot end."""

import functools
import gc
import math
import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from pyxspde.errors import InputError
from pyxspde.kernels.program import NoiseLayout
from pyxspde.problem.observables import selected
from pyxspde.problem.setup import Setup

# A step holds about this many bytes for each element of state and noise, in its estimates.
BYTES_PER_STATE_ELEMENT = 96
# An average is held for the batch, merged, and turned into a mean and two errors.
BYTES_PER_AVERAGE = 48
# At a billion steps a second, these are years for one path on a lattice and decades in all.
_MOST_STEPS = 10**12
_MOST_WORK = 10**18
# Any machine has this much, so smaller needs are not worth asking the system about.
_NEGLIGIBLE = 1 << 26
_PROCESS = Path("/proc/self")
# For cgroups of version 2 and 1: the limit, and the entries of memory.stat that cannot be freed.
_MEMORY_FILES = {
    "memory.max": ("anon", "shmem"),
    "memory.high": ("anon", "shmem"),
    "memory.limit_in_bytes": ("total_rss", "total_shmem"),
}
# Likewise, the files that give the CPU time allowed in each period, and the period.
_CPU_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))

_uncollected = 0


def free_earlier_runs(setup: Setup) -> None:
    """Before a stage is prepared, free the arrays that earlier ones have left, if they are large.

    A run's objects refer to each other, and Python looks for such garbage by the number of
    objects, not by their size. A scan over large lattices would hold many runs at once.
    """
    global _uncollected
    if _uncollected * BYTES_PER_STATE_ELEMENT > _NEGLIGIBLE // 2:
        gc.collect()
        _uncollected = 0
    _uncollected += sum(cell.spec.size for cell in setup.fields)


def usable_cores() -> int:
    """Return the cores that this process may run on, or fewer if a cgroup rations their time."""
    cores = [_cores_in_affinity()]
    for folder in _cgroups(_PROCESS, "cpu"):
        for names in _CPU_FILES:
            # No limit is written as "max" or -1.
            with suppress(OSError, ValueError):
                quota, period = (int(n) for f in names for n in (folder / f).read_text().split())
                if quota > 0:
                    cores.append(math.ceil(quota / period))
    return min(cores)


def _cores_in_affinity() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    import psutil

    # macOS has no affinity.
    with suppress(AttributeError, OSError, psutil.Error):
        return len(psutil.Process().cpu_affinity()) or 1
    return os.cpu_count() or 1


@functools.cache
def _cgroups(process: Path, controller: str) -> list[Path]:
    """Return the folders of the process's cgroup and of those above it, whose limits bind too."""
    try:
        groups, mounts = (
            os.fsdecode((process / name).read_bytes()).splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return []
    folders = []
    for line in groups:
        _, controllers, group = line.split(":", 2)
        for mount in mounts:
            place, _, details = (part.split() for part in mount.partition(" - "))
            if controllers:
                lists = controllers.split(","), details[-1].split(",")
                is_match = details[0] == "cgroup" and all(controller in names for names in lists)
            else:
                is_match = details[0] == "cgroup2"
            if is_match:
                root, top = (re.sub(r"\\([0-7]{3})", _unescaped, text) for text in place[3:5])
                # A container may show its own group as the top, under the host's name for it.
                own = PurePosixPath(group)
                below = own.relative_to(root).parts if own.is_relative_to(root) else ()
                folders += [Path(top, *below[:depth]) for depth in range(len(below) + 1)]
    return folders


def _unescaped(octal: re.Match[str]) -> str:
    return chr(int(octal[1], 8))


def available_memory() -> int:
    """Return the bytes that this process may still take: from the machine, a cap or a cgroup."""
    import psutil

    room = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    for folder in _cgroups(_PROCESS, "memory"):
        for name, keys in _MEMORY_FILES.items():
            with suppress(OSError, ValueError):
                cap = int((folder / name).read_text())
                usage = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                room.append(cap - sum(int(usage.get(key, 0)) for key in keys))
    return max(0, min(room))


def copies_that_fit(size: int, wanted: int) -> int:
    return wanted if size * wanted <= _NEGLIGIBLE else min(wanted, available_memory() // size)


def require_memory(size: int, what: str, remedy: str) -> None:
    if not copies_that_fit(max(size, 1), 1):
        raise InputError(
            f"{what} needs about {in_bytes(size)} of memory, but {in_bytes(available_memory())} "
            f"is available. {remedy}"
        )


def require_disk(size: int, path: Path, what: str, remedy: str) -> None:
    if size > (free := shutil.disk_usage(path.parent).free):
        raise InputError(
            f"{what} needs about {in_bytes(size)} beside {path}, but {in_bytes(free)} is free. "
            f"{remedy}"
        )


def require_room_to_start(setup: Setup, layout: NoiseLayout) -> None:
    """Check one path and the time axis, from the parameters alone."""
    if max(layout.steps, setup.steps) > _MOST_STEPS:
        raise InputError(
            f"points and steps ask for {max(layout.steps, setup.steps):.3g} steps of each path, "
            f"which would take years. The limit is {_MOST_STEPS:.0e}."
        )
    state = sum(cell.spec.size for cell in setup.fields + setup.auxiliary)
    noises = layout.normals + layout.uniforms, layout.initial_normals + layout.initial_uniforms
    elements = max(state, *(sum(spec.size for spec in specs) for specs in noises))
    lattice = " x ".join(map(str, setup.grid.sites))
    require_memory(
        elements * BYTES_PER_STATE_ELEMENT,
        f"One path on a {lattice} lattice" if lattice else "One path",
        "Reduce points, or the number of fields, noises or initial randoms.",
    )
    what = f"Averaging at {setup.points:.4g} times"
    require_memory(setup.points * BYTES_PER_AVERAGE, what, "Reduce points[0], and raise steps.")


def require_room_for_averages(setup: Setup, lines: Mapping[int, np.ndarray]) -> None:
    """Check the averages, given each observable's values on a few paths."""
    has_functions = any(request.function for request in setup.outputs)
    axes = {request.index: request.axes for request in setup.outputs}
    elements = 0
    for n, observable in setup.observables.items():
        count, *sites, _ = lines[n].shape
        for d, entry in enumerate(() if has_functions else axes.get(n, ())[1 : 1 + len(sites)]):
            sites[d] = len(selected(entry, sites[d]))
        bins = math.prod(len(edges) - 1 for edges in observable.bin_edges)
        elements += count * (observable.scatters or 1) * setup.points * math.prod(sites) * bins
    require_memory(
        elements * BYTES_PER_AVERAGE,
        f"Averaging {elements:.3g} values",
        "Reduce points or binranges, keep fewer sites with axes, or observe an integral.",
    )


def require_feasible(work: int) -> None:
    if work > _MOST_WORK:
        raise InputError(
            f"ensembles, points and steps ask for {work:.3g} path-site-steps, which would take "
            f"decades on one core. The limit is {_MOST_WORK:.0e}."
        )


def in_bytes(size: int) -> str:
    units = ("B", "kB", "MB", "GB", "TB", "PB", "EB")
    power = min((len(str(size)) - 1) // 3, len(units) - 1)
    return f"{min(size, 10**300) / 1000**power:.3g} {units[power]}"
