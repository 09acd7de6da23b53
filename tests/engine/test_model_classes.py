"""Models written as classes, partial functions and tables of functions compile."""

import dataclasses
import functools
import types
from typing import NamedTuple

import numpy as np
import pytest

import pyxspde as xs

PAIR = xs.Problem(fields=2, ranges=2, points=11, ensembles=6, initial=lambda v, p: [1.0, 0.5])


def swing(a, rate=1.0):
    return np.array([a[1], -np.sin(a[0]) - rate * a[1]])


class Base:
    def drift(self, a):
        return np.array([a[1], -np.sin(a[0])])

    def __call__(self, a, w, p):
        return self.drift(a) + w


class Damped(Base):
    @property
    def friction(self):
        return lambda a: np.array([0 * a[0], -a[1]])

    def drift(self, a):
        return super().drift(a) + self.friction(a)


class Explicit(Base):
    @staticmethod
    def friction(a):
        d = np.zeros(a.shape)
        d[1] = -a[1]
        return d

    def drift(self, a):
        return Base.drift(self, a) + Explicit.friction(a)


@dataclasses.dataclass(frozen=True, slots=True)
class Composed:
    terms: list

    def deriv(self, a, w, p):
        return sum(term.drift(a) for term in self.terms if isinstance(term, Base)) + w


class Named(NamedTuple):
    rate: float

    def drift(self, a):
        (rate,) = self
        return np.array([a[1], -np.sin(a[0]) - rate * a[1]])

    def deriv(self, a, w, p):
        return self.drift(a) + w


class Pulsed(Damped):
    def __call__(self, a, w, p):
        return self.drift(a) + (w if p.t < 5 else 0)


class Cached(Base):
    @functools.cached_property
    def friction(self):
        return np.diag([0, -1.0])

    def drift(self, a):
        return super().drift(a) + self.friction.dot(a) + np.zeros((2, 2)).dot(a)


def importing(a, w, p):
    import numpy

    return numpy.array([a[1], -numpy.sin(a[0]) - a[1]]) + w


FORCES = {"swing": swing}
SPACE = types.SimpleNamespace(force=swing)
MODELS = {
    "super and property": Damped(),
    "cached property": Cached(),
    "static method": Explicit(),
    "dataclass of objects": Composed([Damped(), None]).deriv,
    "named tuple": Named(1.0).deriv,
    "if on the time": Pulsed(),
    "partial": functools.partial(lambda force, a, w, p: force(a) + w, swing),
    "default": lambda a, w, p, force=swing: force(a) + w,
    "dictionary": lambda a, w, p: FORCES["swing"](a) + w,
    "namespace": lambda a, w, p: SPACE.force(a) + w,
    "constant": lambda a, w, p: p.model.drift(a) + w,
    "made in the call": lambda a, w, p: Damped().drift(a) + w,
    "import": importing,
}


@pytest.fixture(scope="module")
def expected():
    return xs.simulate(PAIR.replace(deriv=lambda a, w, p: swing(a) + w), backend="numpy")


@pytest.mark.parametrize("deriv", MODELS.values(), ids=MODELS)
def test_a_model_compiles_however_it_is_organised(deriv, expected):
    problem = PAIR.replace(deriv=deriv, params={"model": Damped()})
    found = xs.simulate(problem, backend="compiled")
    np.testing.assert_allclose(found.outputs[0].mean, expected.outputs[0].mean, atol=1e-12)


def test_code_that_tells_objects_apart_gives_numpys_answer():
    early, late = Base(), Damped()
    schedule = np.array([early, late] * 20 + [early], object)

    def deriv(a, w, p):
        model = schedule[int(p.t * 10)]
        return early.drift(a) * (2 if model is late else 1)

    found, expected = (xs.simulate(PAIR.replace(deriv=deriv), backend=b) for b in ("auto", "numpy"))
    np.testing.assert_allclose(found.outputs[0].mean, expected.outputs[0].mean, atol=1e-12)


class Noisy:
    def noise(self, a, w):
        return np.array([a[0] * w[0], w[1]])

    def deriv(self, a, w, p):
        return self.noise(a, w)


def test_a_change_of_calculus_is_estimated_as_when_the_model_ran_on_numpy():
    def on_numpy(a, w, p):
        return np.sort(Noisy().noise(a, w)[None], axis=0)[0]

    problem = PAIR.replace(calculus="ito", method="MP")
    found = xs.simulate(problem.replace(deriv=Noisy().deriv), backend="compiled")
    expected = xs.simulate(problem.replace(deriv=on_numpy))
    np.testing.assert_allclose(found.outputs[0].mean, expected.outputs[0].mean, atol=1e-10)
