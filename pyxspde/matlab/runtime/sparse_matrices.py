"""MATLAB's functions that make sparse matrices, or keep them so."""

from typing import Any

import numpy as np

from pyxspde.matlab.runtime.registry import builtin
from pyxspde.matlab.runtime.sparse_storage import SparseMatrix
from pyxspde.matlab.runtime.values import (
    MatlabError,
    MatlabValue,
    array,
    concrete,
    count_of,
    elements,
    is_traced,
    numbers,
    simplest,
    whole,
    wholes,
)


def compressed(value: MatlabValue) -> Any:
    """Return a sparse or full matrix as SciPy's."""
    import scipy.sparse

    if isinstance(value, SparseMatrix):
        return value.matrix
    return scipy.sparse.csr_array(concrete(value))


def held(matrix: Any) -> MatlabValue:
    """Return SciPy's matrix as a script holds it. A vector gains little by being sparse."""
    return SparseMatrix(matrix) if min(matrix.shape) > 1 else simplest(matrix.toarray())


def with_element(value: SparseMatrix, row: int, column: int, item: MatlabValue) -> SparseMatrix:
    """Return a copy with one element replaced. Places count from 0."""
    new = concrete(item).ravel()
    matrix = value.matrix.astype(np.result_type(value.dtype, new.dtype))
    start, stop = matrix.indptr[row : row + 2]
    matrix.data[start:stop][matrix.indices[start:stop] == column] = 0
    return SparseMatrix(matrix + type(matrix)((new, ([row], [column])), shape=value.shape))


@builtin
def sparse(*given: MatlabValue) -> MatlabValue:
    """Return ``sparse(A)``, ``sparse(m, n)`` or ``sparse(i, j, values, m, n)``."""
    if len(given) == 1:
        return given[0] if is_traced(given[0]) else held(compressed(given[0]))
    if len(given) == 2:
        return _from_entries([], [], np.zeros(0), [whole(length) for length in given])
    if len(given) not in (3, 5, 6):
        raise MatlabError(f"sparse takes 1, 2, 3, 5 or 6 arguments, but got {len(given)}.")
    rows, columns = (np.array(wholes(value), int) for value in given[:2])
    if len({len(rows), len(columns), count_of(given[2])} - {1}) > 1:
        raise MatlabError("the subscripts and values of sparse differ in length.")
    largest = [int(own.max(initial=0)) for own in (rows, columns)]
    shape = [whole(length) for length in given[3:5]] or largest
    if min(rows.min(initial=1), columns.min(initial=1)) < 1 or np.any(np.greater(largest, shape)):
        raise MatlabError(f"a subscript of sparse lies outside its {shape[0]} x {shape[1]} matrix.")
    rows, columns, places = np.broadcast_arrays(rows - 1, columns - 1, range(count_of(given[2])))
    if not is_traced(given[2]):
        return _from_entries(rows, columns, elements(given[2])[places], shape)
    values, entries = numbers(given[2]).T.reshape(-1), zip(rows, columns, places, strict=True)
    return sum(values[k] * _from_entries([i], [j], np.ones(1), shape) for i, j, k in entries)


@builtin
def spalloc(m: MatlabValue, n: MatlabValue, _count: MatlabValue = 0) -> MatlabValue:
    return sparse(m, n)


@builtin
def speye(*lengths: MatlabValue) -> MatlabValue:
    shape = [max(n, 0) for given in lengths for n in wholes(given)] or [1]
    places = np.arange(min(shape))
    return _from_entries(places, places, np.ones(len(places)), [shape[0], shape[-1]])


@builtin
def spdiags(
    bands: MatlabValue, offsets: MatlabValue, m: MatlabValue, n: MatlabValue
) -> MatlabValue:
    """Return the m x n matrix with the columns of ``bands`` on the diagonals ``offsets``."""
    rows, columns, values = whole(m), whole(n), concrete(bands)
    if values.shape[1] != len(wholes(offsets)) or not values.size:
        raise MatlabError("spdiags needs a column for each diagonal.")
    entries = []
    for band, offset in zip(values.T, wholes(offsets), strict=True):
        i = np.arange(max(0, -offset), min(rows, columns - offset))
        along = (i + offset * (rows >= columns)) * (len(band) > 1)
        entries.append((i, i + offset, band[along]))
    i, j, values = map(np.concatenate, zip(*entries, strict=True))
    return _from_entries(i, j, values, [rows, columns])


@builtin
def kron(left: MatlabValue, right: MatlabValue) -> MatlabValue:
    if not any(isinstance(own, SparseMatrix) for own in (left, right)):
        return simplest(np.kron(concrete(left), concrete(right)))
    import scipy.sparse

    return held(scipy.sparse.kron(compressed(left), compressed(right), format="csr"))


@builtin
def full(value: MatlabValue) -> MatlabValue:
    return array(value) if isinstance(value, SparseMatrix) else value


@builtin
def issparse(value: MatlabValue) -> bool:
    return isinstance(value, SparseMatrix)


@builtin
def nnz(value: MatlabValue) -> int:
    is_sparse = isinstance(value, SparseMatrix)
    return int(np.count_nonzero(value.matrix.data if is_sparse else concrete(value)))


@builtin
def trace(value: MatlabValue) -> MatlabValue:
    return value.matrix.trace() if isinstance(value, SparseMatrix) else np.trace(numbers(value))


def _from_entries(rows: Any, columns: Any, values: np.ndarray, shape: list[int]) -> MatlabValue:
    import scipy.sparse

    return held(scipy.sparse.csr_array((values, (rows, columns)), shape=tuple(shape)))
