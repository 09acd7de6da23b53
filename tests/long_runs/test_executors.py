"""Dask clusters and other executors give the bits of a local run."""

import multiprocessing
import os
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from comparison import assert_same_bits

import pyxspde as xs
from pyxspde.cli import main
from pyxspde.engine.parallel import worker_choice, workers
from pyxspde.engine.parallel.dispatcher import Dispatcher


def closure_problem(**changes):
    # Large enough that the recipe is sent only on request.
    table = np.linspace(0, 1, 10_000)
    return xs.Problem(
        points=5,
        steps=50,
        ensembles=[3000, 40],
        initial=lambda w, p: table[-1],
        deriv=lambda a, w, p: 1j * w * a,
    ).replace(**changes)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_cluster_gives_the_local_bits(client, backend):
    problem = closure_problem(steps=50 if backend == "compiled" else 2)
    local = xs.simulate(problem, backend=backend)
    assert_same_bits(xs.simulate(problem, backend=backend, executor=client), local)


def test_a_long_task_travels_as_snapshots(client, monkeypatch):
    monkeypatch.setattr(workers.RemoteWorkers, "seconds", 0.0)
    problem = closure_problem(ensembles=[5, 2], binranges=[-1, 0, 1])
    assert_same_bits(xs.simulate(problem, executor=client), xs.simulate(problem))


def test_modules_plugins_and_scripts_reach_the_workers(client, tmp_path):
    (tmp_path / "only_here.py").write_text("def rate(a, w, p):\n    return w - a\n")
    (tmp_path / "spec.py").write_text(
        "import only_here\nimport pyxspde as xs\n"
        "problem = xs.Problem(ensembles=[9, 4], method='Far',\n"
        "    deriv=lambda a, w, p: only_here.rate(a, w, p))\n"
    )
    (tmp_path / "far.py").write_text(
        "import pyxspde as xs\n@xs.hookimpl\ndef pyxspde_methods():\n"
        "    return [xs.Method(name='Far', step=lambda a, w, p: a + p.dtr * p.deriv(a, w, p))]\n"
    )
    (tmp_path / "script.m").write_text(
        "p.ensembles = [9,4];\np.K = 2;\np.deriv = @(a,w,p) w - p.K*a;\nxspde(p);\n"
    )
    for source in (["spec.py", "--plugin", str(tmp_path / "far.py")], ["script.m"]):
        run = ["run", str(tmp_path / source[0]), *source[1:], "-o"]
        far = ["--scheduler", client.scheduler.address]
        assert main([*run, str(tmp_path / "far.h5"), *far]) == 0
        assert main([*run, str(tmp_path / "near.h5")]) == 0
        assert_same_bits(xs.load(tmp_path / "far.h5"), xs.load(tmp_path / "near.h5"))
    sys.modules.pop("only_here", None)


def test_a_killed_worker_costs_no_samples(client, monkeypatch):
    problem = closure_problem(ensembles=[3000, 200])
    local = xs.simulate(problem)
    victim = next(iter(client.run(os.getpid).values()))
    merge, killed = Dispatcher._merge, []

    def merge_then_kill(campaign):
        merge(campaign)
        if campaign.collector.sub_ensembles and not killed:
            os.kill(victim, 9)
            killed.append(campaign.tasks_left)

    monkeypatch.setattr(Dispatcher, "_merge", merge_then_kill)
    assert_same_bits(xs.simulate(problem, executor=client), local)
    assert killed[0] > 0


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_standard_executors_give_the_local_bits(kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn) as executor:
        remote = xs.simulate(closure_problem(), executor=executor)
    assert_same_bits(remote, xs.simulate(closure_problem()))


class CountingExecutor(Executor):
    """Works on a thread, and notes the most tasks that it ever held."""

    _max_workers = 3

    def __init__(self):
        self.pool, self.held, self.most = ThreadPoolExecutor(1), [], 0

    def submit(self, function, *arguments):
        self.held = [f for f in self.held if not f.done()] + [
            self.pool.submit(function, *arguments)
        ]
        self.most = max(self.most, len(self.held))
        return self.held[-1]


def test_tasks_in_flight_stay_bounded_for_a_million_sub_ensembles():
    executor = CountingExecutor()
    problem = closure_problem(ensembles=[2, 1000, 1000], points=2, steps=100, checks=False)
    result = xs.simulate(problem, executor=executor)
    executor.pool.shutdown()
    assert result.sub_ensembles == 10**6
    assert 1 < executor.most <= 6


def test_a_broken_executor_is_a_failed_run():
    class Broken(Executor):
        def submit(self, *_):
            future = Future()
            future.set_exception(ConnectionError("gone"))
            return future

    with pytest.raises(xs.RunError, match="A worker failed: ConnectionError: gone"):
        xs.simulate(closure_problem(), executor=Broken())


def test_what_workers_cannot_share_is_refused():
    generator, lock = np.random.default_rng(0), threading.Lock()
    own_noise = closure_problem(deriv=lambda a, w, p: generator.normal(size=a.shape))
    with pytest.raises(xs.InputError, match="own random numbers"):
        xs.simulate(own_noise, executor=CountingExecutor())
    with pytest.raises(xs.InputError, match="cannot be sent"):
        xs.simulate(closure_problem(params={"lock": lock}), executor=CountingExecutor())


def test_numpy_work_is_shared_with_other_processes(monkeypatch):
    problem = closure_problem(steps=2)
    alone = xs.simulate(problem, backend="numpy", workers=1)
    monkeypatch.setattr(worker_choice, "_SECONDS_BEFORE_PROCESSES", 0)
    monkeypatch.setattr(worker_choice, "_SECONDS_WORTH_PROCESSES", 0)
    start, learn, helped = workers.ProcessWorkers.__init__, workers.ProcessWorkers.learn, []

    def start_and_wait(crew, *arguments):
        start(crew, *arguments)
        assert crew._starting[0].result().results == []

    monkeypatch.setattr(workers.ProcessWorkers, "__init__", start_and_wait)
    monkeypatch.setattr(workers.ProcessWorkers, "learn", lambda *a: helped.append(learn(*a)))
    assert_same_bits(xs.simulate(problem, backend="numpy", workers=2), alone)
    assert helped


@pytest.fixture
def adaptive_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, silence_logs=50, **options
    ) as cluster:
        yield cluster


def test_the_command_line_wakes_a_cluster_without_workers(adaptive_cluster, tmp_path):
    adaptive_cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
    run = ["run", "kubo", "--set", "ensembles=[16,2]", "-o", str(tmp_path / "far.h5")]
    assert main([*run, "--scheduler", adaptive_cluster.scheduler_address]) == 0
    assert xs.load(tmp_path / "far.h5").paths == 32


def test_an_adaptive_cluster_grows_from_no_workers(adaptive_cluster, monkeypatch):
    """All times are a tenth of the usual ones."""
    from distributed import Client

    monkeypatch.setattr(workers.DaskWorkers, "bundle_seconds", 0.25)
    # No worker may be starting or retiring when the cluster is closed.
    limits = {"minimum": 0, "maximum": 2, "wait_count": 10**6}
    adaptive_cluster.adapt(interval="100ms", target_duration="0.5s", **limits)
    merge = Dispatcher._merge

    def merge_until_grown(dispatcher):
        merge(dispatcher)
        if len(adaptive_cluster.scheduler.running) > 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Dispatcher, "_merge", merge_until_grown)
    with Client(adaptive_cluster) as client, pytest.raises(KeyboardInterrupt):
        xs.simulate(closure_problem(ensembles=[3000, 50_000]), executor=client)
