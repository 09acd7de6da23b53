"""Observables whose values lie along axes of their own, such as modes or counts, not in lines."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from pyxspde.problem.setup import Observable


@attrs.frozen(eq=False)
class TiledLines:
    """Complex lines (rows, paths) where generated code keeps them, which saves a copy.

    Attributes:
        tiles: (tiles, the rows' real parts and then their imaginary ones, lanes).
        paths: Their places among the lanes of all tiles.
    """

    tiles: np.ndarray
    paths: range

    @classmethod
    def of(cls, lines: np.ndarray, lanes: int) -> "TiledLines":
        rows, paths = lines.shape
        if paths % lanes:
            lines = np.pad(lines, [(0, 0), (0, -paths % lanes)])
        by_tile = lines.reshape(rows, -1, lanes).swapaxes(0, 1)
        tiles = np.empty((len(by_tile), 2 * rows, lanes))
        tiles[:, :rows], tiles[:, rows:] = by_tile.real, by_tile.imag
        return cls(tiles, range(paths))

    @property
    def lanes(self) -> int:
        return self.tiles.shape[2]

    @property
    def shape(self) -> tuple[int, int]:
        return self.tiles.shape[1] // 2, len(self.paths)

    def __getitem__(self, key: tuple[slice, slice]) -> "TiledLines":
        """Take all the rows of some consecutive paths."""
        return TiledLines(self.tiles, self.paths[key[1]])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        tile, lane = np.divmod(self.paths, self.lanes)
        real, imaginary = np.split(self.tiles[tile, :, lane].T, 2)
        return real + 1j * imaginary


class Indexed(NamedTuple):
    """A toolbox makes it the attribute ``indexed`` of an observable's function.

    Attributes:
        axes: The coordinates of the axes that follow the output's time.
        average: Without it, the lines are the points of those axes, in C order. With it they are
            what each path's values are made from, and ``average(lines, spread)`` returns the mean
            of some paths' values and, if asked for, the sum of their squared deviations.
        reads_tiles: The lines are the first cell, and ``average`` takes them as ``TiledLines`` too.
    """

    axes: Mapping[str, np.ndarray]
    average: Callable[[Any, bool], tuple[np.ndarray, np.ndarray | None]] | None = None
    reads_tiles: bool = False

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
