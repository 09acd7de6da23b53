"""Cores and memory follow the limits of a container or a batch job."""

import gc
import os
import weakref
from types import SimpleNamespace

import psutil
import pytest

import pyxspde as xs
from pyxspde.engine import limits
from pyxspde.engine.parallel import workers
from pyxspde.engine.preparation.ensemble import Ensemble, Recipe

MB = 10**6
# The process's groups, the mounts as (root, folder, type, options), and the files under them.
SYSTEMS = {
    "SLURM, version 2": (
        "0::/slurm/job_7/step_0",
        [("/", "v2", "cgroup2", "rw")],
        {
            "v2/slurm/job_7/step_0/cpu.max": "max 100000",
            "v2/slurm/job_7/step_0/memory.max": "max",
            "v2/slurm/job_7/cpu.max": "250000 100000",
            "v2/slurm/job_7/memory.max": 300 * MB,
            "v2/slurm/job_7/memory.stat": f"anon {90 * MB}\nfile {150 * MB}\nshmem {10 * MB}",
            "v2/slurm/job_8/cpu.max": "100000 100000",
        },
    ),
    "SLURM, version 1": (
        "4:memory:/slurm/job_7\n3:cpuset:/other\n2:cpu,cpuacct:/slurm/job_7\n0::/",
        [("/", "memory", "cgroup", "rw,memory"), ("/", "c pu", "cgroup", "rw,cpu,cpuacct")],
        {
            "c pu/cpu.cfs_quota_us": -1,
            "c pu/cpu.cfs_period_us": 100000,
            "c pu/slurm/job_7/cpu.cfs_quota_us": 150000,
            "c pu/slurm/job_7/cpu.cfs_period_us": 50000,
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/memory.stat": "total_rss 0",
            "memory/slurm/job_7/memory.limit_in_bytes": 300 * MB,
            "memory/slurm/job_7/memory.stat": f"total_cache {MB}\ntotal_rss {100 * MB}",
        },
    ),
    "a container": (
        "0::/docker/abc",
        [("/docker/abc", "v2", "cgroup2", "rw")],
        {"v2/cpu.max": "300000 100000", "v2/memory.high": 200 * MB, "v2/memory.stat": "anon 0"},
    ),
}


@pytest.fixture(params=SYSTEMS)
def job(request, tmp_path, monkeypatch):
    """Three cores and 200 MB, on a machine with 64 cores."""
    groups, mounts, files = SYSTEMS[request.param]
    lines = ["1 0 8:1 / / rw - ext4 /dev/sda rw"]
    for root, folder, kind, options in mounts:
        place = (tmp_path / folder).as_posix().replace(" ", "\\040")
        lines.append(f"2 1 0:2 {root} {place} rw shared:9 - {kind} cgroup {options}")
    for name, text in {**files, "cgroup": groups, "mountinfo": "\n".join(lines)}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)


def test_the_tightest_group_binds(job, monkeypatch):
    assert (limits.usable_cores(), limits.available_memory()) == (3, 200 * MB)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5, 9})
    assert limits.usable_cores() == 2


@pytest.mark.parametrize("job", ["SLURM, version 2"], indirect=True)
def test_a_run_keeps_within_its_job(job, monkeypatch):
    sizes, pool = [], workers.ThreadPoolExecutor
    monkeypatch.setattr(workers, "ThreadPoolExecutor", lambda n, _: sizes.append(n) or pool(n))
    problem = xs.Problem(ensembles=[10_000, 100], points=11, deriv=lambda a, w, p: w)
    xs.simulate(problem, backend="compiled")
    assert sizes == [3]
    with pytest.raises(xs.InputError, match="200 MB is available"):
        xs.simulate(problem.replace(points=101, rawdata=True))


@pytest.mark.parametrize(("process", "cores"), [({"cpu_affinity": lambda: [0, 3]}, 2), ({}, 12)])
def test_windows_has_an_affinity_and_macos_has_none(process, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 12)
    monkeypatch.setattr(psutil, "Process", lambda: SimpleNamespace(**process))
    assert limits.usable_cores() == cores


def test_a_scan_over_large_lattices_frees_its_earlier_runs():
    problem = xs.Problem(dimensions=2, points=[2, 1 << 19], noises=0, method="Euler", checks=False)
    references = []
    gc.disable()
    try:
        for _ in range(2):
            ensemble = Ensemble(Recipe(problems=[problem], backend="numpy"))
            references.append(weakref.ref(ensemble.prepared[0].probes[0]))
            del ensemble
    finally:
        gc.enable()
    assert references[0]() is None
