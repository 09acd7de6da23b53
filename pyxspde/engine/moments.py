"""Means and centred second moments that merge without losing a small spread."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.partition import JACKKNIFE_GROUPS
from pyxspde.kernels.program import Averages


@attrs.frozen
class Moments:
    """A count, a mean and Σ (Re value - Re mean)², which is ``None`` if nobody needs it.

    With ``is_first``, ``mean`` is the first value instead, as scatters show it.
    """

    count: int
    mean: np.ndarray
    squares: Any = None
    is_first: bool = False

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        squares: Any = None,
        *,
        counts: np.ndarray | None = None,
        is_first: bool = False,
    ) -> "Moments":
        """Combine groups along the first axis, each with its mean, ``squares`` and ``counts``."""
        total = len(values) if counts is None else int(counts.sum())
        inner = squares.sum(axis=0) if isinstance(squares, np.ndarray) else squares
        if is_first or len(values) == 1:
            return cls(total, values[0], None if is_first else inner, is_first)
        weights = None if counts is None else counts.reshape(-1, *[1] * (values.ndim - 1))

        def weighted_sum(terms: np.ndarray) -> np.ndarray:
            return (terms if weights is None else weights * terms).sum(axis=0)

        # Measuring from the first value makes equal values give exactly zero spread.
        shift = np.where(np.isfinite(values[0]), values[0], 0.0)
        offsets = values - shift
        mean = weighted_sum(offsets) / total
        if inner is not None:
            # In place, as a density's fresh arrays would cost as much as its steps.
            offsets -= mean
            inner = inner + weighted_sum(np.square(offsets.real, out=offsets.real))
        return cls(total, shift + mean, inner)

    def merged(self, other: "Moments") -> "Moments":
        """Return the moments of both, by Chan's formula: squares gain δ² n₁n₂/(n₁ + n₂)."""
        total = self.count + other.count
        if self.is_first:
            return attrs.evolve(self, count=total)
        change = other.mean - self.mean
        squares = None
        if self.squares is not None:
            between = change.real**2 * (self.count * other.count / total)
            squares = self.squares + other.squares + between
        return Moments(total, self.mean + change * (other.count / total), squares)

    def standard_error(self) -> np.ndarray | None:
        if self.count < 2 or self.squares is None:
            return None
        return np.sqrt(self.squares / (self.count - 1) / self.count)


def merge(first: Sequence[Moments], second: Sequence[Moments]) -> list[Moments]:
    """Merge two lists item by item. An empty first list stands for no data."""
    return [a.merged(b) for a, b in zip(first, second, strict=True)] if first else list(second)


def as_data(moments: Sequence[Moments]) -> list[tuple]:
    return [attrs.astuple(each, recurse=False) for each in moments]


def from_data(data: Sequence[tuple]) -> list[Moments]:
    return [Moments(*each) for each in data]


@attrs.frozen
class PartialSubEnsemble:
    """The units of one sub-ensemble so far: ``moments`` by track and observable.

    ``groups`` holds them again, track after track, dealt into separate groups for the jackknife.
    """

    moments: Sequence[Sequence[Moments]] = ()
    groups: Sequence[Sequence[Moments]] = ()
    units: int = 0

    @property
    def paths(self) -> int:
        return self.moments[0][0].count if self.moments else 0

    def means(self) -> list[list[np.ndarray]]:
        return [[each.mean[np.newaxis] for each in own] for own in self.moments]

    def with_units(
        self,
        averages: Sequence[Sequence[Averages]],
        sizes: np.ndarray,
        scatters: Sequence[bool],
        keeps_groups: bool,
    ) -> "PartialSubEnsemble":
        def combined(own: Sequence[Averages], units: slice, has_squares: bool) -> list[Moments]:
            return [
                Moments.of(
                    a.mean[units],
                    a.spread if has_squares else None,
                    counts=sizes[units],
                    is_first=is_scatter,
                )
                for a, is_scatter in zip(own, scatters, strict=True)
            ]

        before = self.moments or [() for _ in averages]
        moments = [
            merge(old, combined(own, slice(None), True))
            for old, own in zip(before, averages, strict=True)
        ]
        groups = list(self.groups)
        for unit in range(min(len(sizes), JACKKNIFE_GROUPS) if keeps_groups else 0):
            group = (self.units + unit) % JACKKNIFE_GROUPS
            units = slice(unit, None, JACKKNIFE_GROUPS)
            dealt = [each for own in averages for each in combined(own, units, False)]
            groups[group : group + 1] = [merge(groups[group] if group < len(groups) else (), dealt)]
        return PartialSubEnsemble(moments, groups, self.units + len(sizes))

    def as_data(self) -> dict[str, Any]:
        return {
            "moments": list(map(as_data, self.moments)),
            "groups": list(map(as_data, self.groups)),
            "units": self.units,
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "PartialSubEnsemble":
        return cls(
            list(map(from_data, data["moments"])),
            list(map(from_data, data["groups"])),
            data["units"],
        )
