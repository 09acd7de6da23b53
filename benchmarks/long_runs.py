"""What checkpoints, stopping, executors and size cost: ``python benchmarks/long_runs.py``.

It prints the table of docs/guide/long-runs.md, in about four minutes on two cores.
"""

import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import best_times, in_fresh_process

import pyxspde as xs
from pyxspde.engine.checkpoint.file import CheckpointFile
from pyxspde.engine.parallel import workers


def kubo(sub_ensembles, paths=2000, steps=1):
    return xs.Problem(
        ranges=5,
        points=101,
        steps=steps,
        ensembles=[paths, sub_ensembles],
        checks=False,
        initial=lambda w, p: 1,
        deriv=lambda a, w, p: 1j * w * a,
    )


def heat(sub_ensembles=40, steps=2, sites=256):
    return xs.Problem(
        dimensions=2,
        ranges=[1, 5],
        points=[51, sites],
        steps=steps,
        ensembles=[200, sub_ensembles],
        noises=2,
        checks=False,
        linear=lambda p: 0.5 * p.Dx**2,
        deriv=lambda a, w, p: w[0] + 1j * w[1],
        observe=lambda a, p: xs.Int(abs(a) ** 2, p),
    )


def trajectory(steps):
    return xs.Problem(
        dimensions=4,
        ranges=[1, 20, 20, 20],
        points=[11, 96, 96, 96],
        steps=steps,
        checks=False,
        initial=lambda v, p: np.exp(-(p.x**2) - p.y**2 - p.z**2),
        linear=lambda p: 0.5j * (p.Dx**2 + p.Dy**2 + p.Dz**2),
        deriv=lambda a, w, p: 1j * abs(a) ** 2 * a,
        observe=lambda a, p: xs.Int(abs(a) ** 4, p),
    )


def checkpoint_cost(problem, directory):
    """Time every checkpoint of a run, in the run."""
    spent, save_progress = [], CheckpointFile.save_progress

    def timed(journal, partial):
        began = time.perf_counter()
        save_progress(journal, partial)
        spent.append(time.perf_counter() - began)

    CheckpointFile.save_progress = timed
    seconds = xs.simulate(problem, file=directory / "run.h5").seconds
    CheckpointFile.save_progress = save_progress
    return f"{sum(spent) / seconds:.1%} ({len(spent)} saves in {seconds:.0f} s)"


def stopping_time(maker, directory):
    spec, file = directory / "spec.py", directory / "stopped.h5"
    folder = str(Path(__file__).parent)
    spec.write_text(
        f"import sys\nsys.path.insert(0, {folder!r})\nimport long_runs\nproblem = long_runs.{maker}"
    )
    file.unlink(missing_ok=True)
    command = [sys.executable, "-m", "pyxspde", "run", spec, "-o", file]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while not file.exists() and run.poll() is None:
            time.sleep(0.05)
        began = time.perf_counter()
        run.send_signal(signal.SIGTERM)
    return f"{time.perf_counter() - began:.2f} s"


def cost_of(call):
    """Return the CPU seconds of a run after a first small one, and the peak memory."""
    maker, arguments = call
    problem = globals()[maker](**arguments)
    xs.simulate(problem.replace(ensembles=[problem.ensembles[0], 2]))
    [seconds] = best_times([lambda: xs.simulate(problem)], 2)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def growth(maker, usual, larger):
    first, second = (
        in_fresh_process("long_runs", "cost_of", [maker, arguments])
        for arguments in (usual, larger)
    )
    return f"time × {second[0] / first[0]:.1f}, memory × {second[1] / first[1]:.2f}"


def refusal_time(changes):
    """Return the seconds to refuse a run, with the address space capped at 4 GB."""
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
    began = time.perf_counter()
    try:
        xs.simulate(xs.Problem(**changes))
    except xs.InputError:
        return time.perf_counter() - began
    raise AssertionError("The run was not refused.")


def dask_costs():
    """Time the client and scheduler with the tasks of a small cluster, and of a large one."""
    import distributed

    problem = kubo(100_000)
    local = xs.simulate(problem).seconds
    options = {"host": "127.0.0.1", "dashboard_address": None}
    submissions, submit = [], workers.RemoteWorkers.submit

    def counted(self, jobs):
        submissions.append(len(jobs))
        return submit(self, jobs)

    workers.RemoteWorkers.submit = counted
    # The scheduler is in this process, so its time is counted with the client's.
    with distributed.Client(n_workers=2, threads_per_worker=1, **options) as client:
        xs.simulate(kubo(500), executor=client)
        idle = time.process_time()
        time.sleep(5)
        idle = (time.process_time() - idle) / 5
        submissions.clear()
        cpu = time.process_time()
        seconds = xs.simulate(problem, executor=client).seconds
        cpu = time.process_time() - cpu - idle * seconds
        yield "Dask, 2 workers: time beside a local run", f"× {seconds / local:.2f}"
        work, cost = (1000 * total / len(submissions) for total in (2 * local, cpu))
        yield (
            "Dask task",
            f"{work:.0f} ms of work costs the client and scheduler {cost:.1f} ms: "
            f"enough for {work / cost:.0f} workers",
        )
    workers.RemoteWorkers.submit = submit


def rows(directory):
    yield "Checkpoints, ensemble", checkpoint_cost(kubo(60_000), directory)
    yield "Checkpoints, one 96³ trajectory", checkpoint_cost(trajectory(200), directory)
    yield "SIGTERM to exit, ensemble", stopping_time("kubo(10**7)", directory)
    yield "SIGTERM to exit, one 96³ trajectory", stopping_time("trajectory(10**4)", directory)
    one, two = (xs.simulate(kubo(2500), backend="numpy", workers=n).seconds for n in (1, 2))
    yield f"NumPy backend, two cores beside one ({one:.0f} s)", f"× {one / two:.2f}"
    yield "Kubo, 10 × samples", growth("kubo", {"sub_ensembles": 1000}, {"sub_ensembles": 10_000})
    yield "Heat, 10 × samples", growth("heat", {"sub_ensembles": 8}, {"sub_ensembles": 80})
    usual = {"sub_ensembles": 8}
    yield "Heat, 10 × steps", growth("heat", usual, usual | {"steps": 20})
    yield "Heat, 10 × sites", growth("heat", usual, usual | {"sites": 2560})
    for name, changes in (
        ("a 9000³ lattice", {"dimensions": 4, "points": [2, 9000, 9000, 9000]}),
        ("raw output of 1e9 paths", {"ensembles": [1000, 10**6], "rawdata": True}),
    ):
        seconds = in_fresh_process("long_runs", "refusal_time", changes)
        yield f"Refusing {name}, under a 4 GB cap", f"{seconds:.2f} s"
    yield from dask_costs()


if __name__ == "__main__":
    print("| Measure | Result |\n|---|---|")
    with tempfile.TemporaryDirectory() as name:
        for measure, result in rows(Path(name)):
            print(f"| {measure} | {result} |", flush=True)
