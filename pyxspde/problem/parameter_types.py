"""The forms in which parameters may be written. ``None`` always stands for the default."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

_Item = TypeVar("_Item")

Number: TypeAlias = float | np.integer | np.floating
"""A real number. A count is one too, since it may be written as ``1e4``."""

Flag: TypeAlias = bool | int | np.bool_ | np.integer
"""``True`` or ``False``, or 1 or 0 as in xSPDE."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file."""

Function: TypeAlias = Callable[..., Any]
"""A callback. Its number of arguments depends on the number of cells."""

Vector: TypeAlias = _Item | Sequence[_Item | None] | np.ndarray | None
"""Entries in order, usually one for each axis with time first. A lone value is the first."""

Numbered: TypeAlias = (
    _Item | Sequence[_Item | None] | Mapping[int, _Item | None] | np.ndarray | None
)
"""An item for each cell or output: a list with ``None`` for gaps, a dict, or one item."""

Numbers: TypeAlias = Vector[Number]
Labels: TypeAlias = Vector[str]
Functions: TypeAlias = Function | Sequence[Function | None] | Mapping[int, Function | None] | None

Components: TypeAlias = Number | Sequence[Number | Sequence[Number]] | np.ndarray | None
"""A count of components, a tuple of counts for a matrix, or a list of those for several cells."""

EndRows: TypeAlias = Mapping[Any, Any] | Sequence[Any] | np.ndarray | None
"""Rows ``[lower, upper]``, as ``{axis: rows}`` or ``{(cell, axis): rows}``, or alone in 1D."""

Selection: TypeAlias = Number | slice | Sequence[Number] | np.ndarray
"""The points to keep on one axis: a code, a slice or a list of indices."""
