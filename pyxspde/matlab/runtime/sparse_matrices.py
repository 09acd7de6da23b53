"""MATLAB's sparse matrices, which are held as full ones."""

import numpy as np

from pyxspde.engine import limits
from pyxspde.matlab.runtime.registry import FUNCTIONS, builtin
from pyxspde.matlab.runtime.values import (
    MatlabError,
    MatlabValue,
    concrete,
    elements,
    narrowed,
    simplest,
    whole,
    wholes,
)


def require_room(rows: int, columns: int, count: int = 1) -> None:
    limits.require_memory(
        16 * rows * columns * count,
        f"A script's sparse matrices are held as full ones. Holding {count} of {rows} x {columns}",
        "Use fewer states, or pyxspde.quantum in Python.",
    )


@builtin
def sparse(*given: MatlabValue) -> MatlabValue:
    """Return ``sparse(A)``, ``sparse(m, n)`` or ``sparse(i, j, values, m, n)``."""
    if len(given) == 1:
        return given[0]
    if len(given) == 2:
        return _zeros(*map(whole, given))
    if len(given) not in (3, 5, 6):
        raise MatlabError(f"sparse takes 1, 2, 3, 5 or 6 arguments, but got {len(given)}.")
    rows, columns = (np.array(wholes(value), int) for value in given[:2])
    values = elements(given[2])
    if len({len(rows), len(columns), len(values)} - {1}) > 1:
        raise MatlabError("the subscripts and values of sparse differ in length.")
    largest = [int(own.max(initial=0)) for own in (rows, columns)]
    shape = [whole(length) for length in given[3:5]] or largest
    if min(rows.min(initial=1), columns.min(initial=1)) < 1 or np.any(np.greater(largest, shape)):
        raise MatlabError(f"a subscript of sparse lies outside its {shape[0]} x {shape[1]} matrix.")
    matrix = _zeros(*shape).astype(values.dtype)
    rows, columns, values = np.broadcast_arrays(rows, columns, values)
    np.add.at(matrix, (rows - 1, columns - 1), values)
    return simplest(matrix)


@builtin
def speye(*lengths: MatlabValue) -> MatlabValue:
    shape = [n for given in lengths for n in wholes(given)] or [1]
    require_room(shape[0], shape[-1])
    return FUNCTIONS["eye"](*lengths)


@builtin
def spdiags(
    bands: MatlabValue, offsets: MatlabValue, m: MatlabValue, n: MatlabValue
) -> MatlabValue:
    """Return the m x n matrix with the columns of ``bands`` on the diagonals ``offsets``."""
    matrix, values = _zeros(whole(m), whole(n)).astype(complex), concrete(bands)
    if values.shape[1] != len(wholes(offsets)):
        raise MatlabError("spdiags needs a column for each diagonal.")
    rows, columns = matrix.shape
    for band, offset in zip(values.T, wholes(offsets), strict=True):
        i = np.arange(max(0, -offset), min(rows, columns - offset))
        matrix[i, i + offset] += band[i + offset * (rows >= columns)] if len(band) > 1 else band
    return simplest(narrowed(matrix))


def _zeros(rows: int, columns: int) -> np.ndarray:
    require_room(rows, columns)
    return np.zeros((rows, columns))
