"""Observables whose values lie along axes of their own, such as modes or counts, not in lines."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pyxspde.problem.setup import Observable


class Indexed(NamedTuple):
    """A toolbox makes it the attribute ``indexed`` of an observable's function.

    Attributes:
        axes: The coordinates of the axes that follow the output's time.
        average: Without it, the lines are the points of those axes, in C order. With it they are
            what each path's values are made from, and ``average(lines, spread)`` returns the mean
            of some paths' values and, if asked for, the sum of their squared deviations.
    """

    axes: Mapping[str, np.ndarray]
    average: Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray | None]] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))


def indexed_of(observable: Observable) -> Indexed | None:
    """Return an observable's axes, unless its lines are wanted for a density or a scatter."""
    found = getattr(observable.callback.function, "indexed", None)
    if not isinstance(found, Indexed):
        return None
    if not (observable.bin_edges or observable.scatters or any(observable.transforms)):
        return found
    if found.average:
        raise observable.callback.fail(
            "is a distribution of counts, so it takes no binranges, scatters or transforms."
        )
    return None
