"""Tracing and trial calls change no answer, whatever a callback catches, asks or keeps."""

import contextlib
import ctypes
import ctypes.util
import fractions
import functools
import itertools
import math
import numbers
import sys
import threading
import types
import warnings
from collections import deque

import numpy as np
import pytest
from scipy.interpolate import interp1d

import pyxspde as xs
from pyxspde.engine.preparation.thread_warnings import filtered

pytestmark = pytest.mark.filterwarnings("error::pyxspde.PyxspdeWarning")
EULER = xs.Problem(method="Euler", checks=False, ranges=5, points=51)
PULSE = interp1d([2, 3, 4], [0, 1, 0])


def end(problem, **options):
    return xs.simulate(problem, **options).outputs[0].mean[0, -1]


def narrow(t):
    """Area 1 on one step of 0.1, which no handful of trial times meets."""
    return 10.0 * ((t > 3.65) & (t < 3.75))


def reads_table(a, w, p):
    try:
        return PULSE(p.t)
    except Exception:
        return 0.0


def converts(a, w, p):
    try:
        return narrow(float(p.t))
    except BaseException:
        return 0.0


def suppresses(a, w, p):
    with contextlib.suppress(TypeError):
        return narrow(float(fractions.Fraction(p.t)))
    return 0.0


def looks_up(a, w, p):
    try:
        return {37 * 0.1: 10.0}[p.t]
    except (KeyError, TypeError):
        return 0.0


@functools.singledispatch
def by_type(t):
    return 0.0


by_type.register(float, narrow)


def divides(a, w, p):
    try:
        return p.rate / (p.t - 37 * 0.1) * (p.t > 9)
    except ZeroDivisionError:
        return 10.0


def asks(question):
    return lambda a, w, p: narrow(p.t) if question(a, p) else 0.0


NOTICING = [
    *(reads_table, converts, suppresses, looks_up, divides),
    lambda a, w, p: by_type(p.t),
    asks(lambda a, p: isinstance(p.t, float)),
    asks(lambda a, p: isinstance(p.t, numbers.Real)),
    asks(lambda a, p: isinstance(a, np.ndarray)),
    asks(lambda a, p: np.isscalar(p.t)),
    asks(lambda a, p: np.ndim(p.t) == 0),
    asks(lambda a, p: type(p.t) is float),
    asks(lambda a, p: type(p.rate) is float),
    asks(lambda a, p: not hasattr(p.t, "__len__")),
    asks(lambda a, p: hasattr(p.t, "is_integer")),
]


@pytest.mark.parametrize("deriv", NOTICING)
def test_code_that_notices_tracers_gets_the_area_of_its_pulse(deriv):
    assert end(EULER.replace(deriv=deriv, params={"rate": 1.0})) == pytest.approx(1)


def test_a_change_of_calculus_does_not_use_a_false_graph():
    def make(drive):
        return xs.Problem(
            ranges=5, ensembles=[8], initial=lambda v, p: 1, calculus="ito", method="MP",
            deriv=lambda a, w, p: a * w * drive(a, w, p),
        )  # fmt: skip

    plain = make(lambda a, w, p: np.interp(float(p.t), [2, 3, 4], [0, 1, 0]))
    found, expected = (xs.simulate(x).outputs[0] for x in (make(reads_table), plain))
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-6)
    np.testing.assert_allclose(found.step_error, expected.step_error, atol=1e-6)


def test_an_error_that_only_later_times_raise_is_still_caught():
    def deriv(a, w, p):
        try:
            return math.sqrt(2 - p.t)
        except ValueError:
            return 0.0

    assert end(EULER.replace(deriv=deriv)) == pytest.approx(
        0.1 * np.sqrt(2 - 0.1 * np.arange(20)).sum()
    )


def test_harmless_questions_and_handlers_still_compile():
    def deriv(a, w, p):
        try:
            rate = p.absent
        except AttributeError:
            rate = 2.0
        return rate * (math.cos(p.t) if isinstance(p.t, float) else np.cos(p.t))

    expected = 0.2 * np.cos(0.1 * np.arange(50)).sum()
    assert end(EULER.replace(deriv=deriv), backend="compiled") == pytest.approx(expected)


class Base:
    def draw_new_rate(self):
        self.rate = np.random.uniform(1, 2)


class Model(Base):
    rate = 1.0

    def shuffle(self):
        self.draw_new_rate()

    def deriv(self, a, w, p):
        return self.rate

    def noisy(self, a, w, p):
        self.shuffle()
        return self.rate


def test_only_methods_that_are_used_count_as_drawing():
    assert end(EULER.replace(deriv=Model().deriv), backend="compiled") == pytest.approx(5)
    assert xs.simulate(EULER.replace(deriv=Model().noisy)).backend == "numpy"


@pytest.mark.skipif(sys.platform == "win32", reason="needs the C library")
def test_rare_kicks_from_compiled_code_are_not_frozen():
    library = ctypes.CDLL(ctypes.util.find_library("c"))
    library.srand(1)
    kicked = EULER.replace(steps=100, deriv=lambda a, w, p: 1000.0 * (library.rand() % 200 == 0))
    assert end(kicked) == pytest.approx(25, abs=4 * 5)


def test_rare_kicks_from_numba_are_not_frozen():
    numba = pytest.importorskip("numba")
    kick = numba.njit(lambda: 1000.0 * (np.random.random() < 0.005))
    numba.njit(lambda: np.random.seed(1))()
    kicked = EULER.replace(steps=100, deriv=lambda a, w, p: kick())
    assert end(kicked) == pytest.approx(25, abs=4 * 5)
    with pytest.warns(xs.PyxspdeWarning, match="draws its own"):
        end(kicked.replace(method="RK4", steps=1))


def latch():
    model = {"rate": 0.0}

    def deriv(a, w, p):
        if p.t > 3.95:
            model["rate"] = 1.0
        return model["rate"]

    return deriv


def reading(record):
    return lambda a, w, p: next(record)


def popping():
    queue = deque(range(1000))
    return lambda a, w, p: queue.popleft()


def counting_in_closure():
    count = -1

    def deriv(a, w, p):
        nonlocal count
        count += 1
        return count

    return deriv


def counting_in_array():
    count = np.array([-1.0])
    return lambda a, w, p: np.add(count, 1, out=count)[0]


def counting_in(holder):
    holder.count = -1

    def deriv(a, w, p):
        holder.count += 1
        return holder.count

    return deriv


class Slotted:
    __slots__ = ("count",)


COUNTERS = [
    *(popping, counting_in_closure, counting_in_array),
    lambda: reading(iter(np.arange(1e3))),
    lambda: reading(itertools.count()),
    lambda: reading(n for n in range(1000)),
    lambda: counting_in(Slotted()),
    lambda: counting_in(types.SimpleNamespace()),
    lambda: counting_in(type("Holder", (), {"__module__": __name__})),
    lambda: counting_in(lambda: None),
]


@pytest.mark.parametrize("make", COUNTERS)
def test_one_euler_path_reads_a_record_from_its_start_and_the_next_run_goes_on(make):
    problem = EULER.replace(ranges=1, points=11, deriv=make())
    assert [end(problem), end(problem)] == pytest.approx([4.5, 14.5])


def test_a_latch_is_not_set_by_trials_at_later_times():
    assert end(EULER.replace(deriv=latch())) == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "change", "reason"),
    [
        (popping, {"method": "RK4"}, "4 times in a step"),
        (latch, {"checks": True}, "fine and a coarse"),
        (latch, {"ensembles": [1, 2]}, "each sub-ensemble"),
    ],
)
def test_state_without_one_meaning_is_warned_of(make, change, reason):
    with pytest.warns(xs.PyxspdeWarning, match=f"deriv .*keeps state.*{reason}"):
        end(EULER.replace(deriv=make(), **change))


def test_caches_and_logs_get_no_warning():
    log, cache = [], {}
    cached = functools.cache(lambda: 1.0)

    def deriv(a, w, p):
        log.append(p.t)
        return cache.setdefault(p.t, cached())

    assert end(xs.Problem(ranges=5, ensembles=[2, 2], deriv=deriv)) == pytest.approx(5)


def test_what_linear_stores_is_kept_for_deriv():
    shared = {}

    def linear(p):
        shared["source"] = 1.0
        return -1

    problem = xs.Problem(ranges=1, linear=linear, deriv=lambda a, w, p: shared["source"])
    assert end(problem) == pytest.approx(1 - np.exp(-1))


@pytest.mark.parametrize("rate", [0.002, 1])
def test_noise_drawn_at_each_stage_of_a_step_is_warned_of(rate):
    generator = np.random.default_rng(0)

    def deriv(a, w, p):
        signs = generator.choice([-1, 1], a.shape)
        return signs * (generator.random(a.shape) < rate) / np.sqrt(rate * p.dtr)

    problem = xs.Problem(ranges=1, ensembles=[1000, 2], deriv=deriv, observe=lambda a, p: a**2)
    with pytest.warns(xs.PyxspdeWarning, match="draws its own .* RK4 calls it 4 times"):
        end(problem.replace(method="RK4", points=3))
    # The variance of a² is 2 + 0.01/rate on the fine run's 100 steps.
    bound = 4 * np.sqrt((2 + 0.01 / rate) / 2000)
    assert end(problem.replace(method="Euler")) == pytest.approx(1, abs=bound)


def test_rare_events_from_a_new_generator_at_each_call_are_warned_of():
    rare = EULER.replace(
        method="RK4", deriv=lambda a, w, p: np.random.default_rng().random() < 1e-9
    )
    with pytest.warns(xs.PyxspdeWarning, match="draws its own"):
        end(rare)


class Tagged(np.ndarray):
    pass


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("kind", [np.asmatrix, np.ma.array, lambda x: np.array(x).view(Tagged)])
def test_array_subclasses_work_in_params_and_results(kind, backend):
    problem = xs.Problem(
        fields=2, ranges=1, ensembles=[4], params={"M": kind([[0, 1.0], [-1, 0]])},
        initial=lambda v, p: kind([[1.0], [0]]), linear=lambda p: kind([[-1.0], [-1]]),
        deriv=lambda a, w, p: p.M.dot(a), observe=lambda a, p: kind(a),
        output=lambda o, p: kind(o[0]), compare=lambda p: kind(np.zeros((2, 51))),
    )  # fmt: skip
    result = xs.simulate(problem, backend="numpy" if backend == "numpy" else "auto")
    expected = np.array([np.cos(1), -np.sin(1)]) / np.e
    np.testing.assert_allclose(result.outputs[0].mean[:, -1], expected, atol=1e-4)


def test_a_filter_acts_in_its_own_thread_and_leaves_nothing():
    entered, may_leave = threading.Event(), threading.Event()

    def ignoring():
        with filtered("ignore"):
            entered.set()
            may_leave.wait()

    with warnings.catch_warnings(record=True, action="always") as shown:
        before = list(warnings.filters)
        thread = threading.Thread(target=ignoring)
        thread.start()
        entered.wait()
        warnings.warn("shown", stacklevel=1)
        with filtered("error", UserWarning):
            may_leave.set()
            thread.join()
            with pytest.raises(UserWarning):
                warnings.warn("raised", stacklevel=1)
        assert warnings.filters == before
    assert [str(item.message) for item in shown] == ["shown"]
