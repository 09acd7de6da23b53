"""Tests of an equation by its values at a few points, for when its graph cannot tell."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pyxspde.engine.discretisation.calculus.symbolic import Rates
from pyxspde.problem.callbacks import CallbackError
from pyxspde.problem.context import Context
from pyxspde.problem.setup import Setup

_TOLERANCE = 1e-9

Arrays = list[np.ndarray]


class Sampled:
    """Tries ``rates`` at the first fields, and at others of their size at later times."""

    def __init__(self, setup: Setup, rates: Rates, fields: Arrays, p: Context) -> None:
        self._setup, self._rates, self._fields, self._p = setup, rates, fields, p
        self._random = np.random.default_rng(0)

    def is_linear(self) -> bool:
        """Test f(v + w) + f(0) = f(v) + f(w)."""

        def holds(fields: Arrays, p: Context) -> bool:
            v, w = self._noises(), self._noises()
            noises = [x + y for x, y in zip(v, w, strict=True)], [0 * x for x in v], v, w
            return _balance([self._rates(fields, noise, p) for noise in noises])

        return self._everywhere(holds)

    def matches(self, other: Rates) -> bool:
        def holds(fields: Arrays, p: Context) -> bool:
            noises = self._noises()
            return _balance([self._rates(fields, noises, p), other(fields, noises, p)])

        return self._everywhere(holds)

    def is_separable(self, by_site: bool) -> bool:
        """Test that f(w) - f(0) at some sites, or paths, ignores what happens at the others."""
        lengths = (*self._setup.grid.sites, 1) if by_site else (self._fields[0].shape[-1],)

        def holds(fields: Arrays, p: Context) -> bool:
            kept = self._random.permutation(math.prod(lengths)).reshape(lengths) % 2 == 0
            noises = self._noises()
            mixed = [np.where(kept, a, self._near(a)) for a in fields]
            others = [np.where(kept, w, 2 * w) for w in noises]
            still = [0 * w for w in noises]
            points = (fields, noises), (mixed, still), (fields, still), (mixed, others)
            return _balance([self._rates(*point, p) for point in points], kept)

        return self._everywhere(holds)

    def _everywhere(self, holds: Callable[[Arrays, Context], bool]) -> bool:
        with np.errstate(all="ignore"):
            for fields, p in self._points():
                try:
                    if not holds(fields, p):
                        return False
                except CallbackError:
                    # A made-up point may lie outside the callback's domain.
                    continue
        return True

    def _points(self) -> Iterator[tuple[Arrays, Context]]:
        setup, first = self._setup, self._fields
        yield first, self._p
        for fraction, sign in ((0.31, 1), (0.62, -1), (0.97, 1)):
            fields = [self._near(field, sign) for field in first]
            yield fields, self._p.at(setup.origin + fraction * setup.duration)

    def _near(self, field: np.ndarray, sign: int = 1) -> np.ndarray:
        size = np.max(abs(field), initial=0, where=np.isfinite(field)) or 1.0
        shift = sign * size * self._random.random(field.shape)
        return field + (shift * (0.8 + 0.6j) if np.iscomplexobj(field) else shift)

    def _noises(self) -> Arrays:
        paths, noises = self._fields[0].shape[-1], []
        for n, cell in enumerate(self._setup.noises.normal):
            w: Any = self._random.normal(size=cell.spec.shape(paths))
            if n >= len(self._setup.noises.gaussian) and cell.grid.axes:
                w = w + 1j * self._random.normal(size=w.shape)
            noises.append(w / math.sqrt(self._p.dtr * cell.grid.dv))
        return noises


def _balance(terms: list[Arrays], where: Any = True) -> bool:
    """Say whether the first half of some terms has the sum of the second, where all are finite."""
    half = len(terms) // 2
    for cell in zip(*terms, strict=True):
        size = sum(abs(term) for term in cell)
        error = abs(sum(cell[:half]) - sum(cell[half:]))
        finite = np.isfinite(size) & where
        # Transforms spread rounding errors over sites, so each row is held to its largest term.
        largest = np.max(
            size, tuple(range(1, np.ndim(size))), keepdims=True, initial=0, where=finite
        )
        if np.any(finite & (error > _TOLERANCE * largest)):
            return False
    return True
