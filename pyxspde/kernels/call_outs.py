"""Calls from a graph back to Python, for code that cannot be traced."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from pyxspde.kernels.nodes import Sites


class ResultChanged(Exception):
    """A function returned other shapes, or a wider type, than its place in a graph was made for."""


@attrs.frozen(eq=False)
class CallOut:
    """The attribute of a "call_out" node, which is given all the paths of a sub-ensemble at once.

    Attributes:
        function: ``function(arguments, results)`` reads one array (rows, paths) and fills another.
            Each holds planes end to end, with a row for each site.
        arguments, results: The sites of each of those planes.
        name: What is called, for messages.
    """

    function: Callable[[np.ndarray, np.ndarray], None]
    arguments: Sequence[Sites]
    results: Sequence[Sites]
    paths: int
    name: str

    @property
    def rows(self) -> tuple[int, int]:
        """The rows of the arguments, and of the results."""
        return sum(map(math.prod, self.arguments)), sum(map(math.prod, self.results))

    def on_planes(self, planes: Sequence[np.ndarray], uniform: Sites) -> list[np.ndarray]:
        """Return the results as (sites..., paths), given arguments that broadcast to that."""
        arguments = [
            np.broadcast_to(plane, (*(sites or uniform), self.paths)).reshape(-1, self.paths)
            for plane, sites in zip(planes, self.arguments, strict=True)
        ]
        rows = np.empty((self.rows[1], self.paths))
        self.function(np.concatenate(arguments, dtype=float), rows)
        pieces = np.split(rows, np.cumsum([math.prod(sites) for sites in self.results])[:-1])
        return [
            piece.reshape(*(sites or uniform), self.paths)
            for piece, sites in zip(pieces, self.results, strict=True)
        ]
