"""A constant real matrix, dense or sparse, as the attribute of a product."""

import functools
import hashlib
import sys
import weakref
from typing import Any

import numpy as np

# A dense product costs about a fifth as much for each element as a sparse one.
_DENSEST_SPARSE = 0.2

_dense_matrices: "weakref.WeakValueDictionary[Any, Matrix]" = weakref.WeakValueDictionary()


def is_sparse(value: Any) -> bool:
    """Say whether a value is one of SciPy's sparse arrays or matrices, without importing SciPy."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


class Matrix:
    """``values`` is an array in C order, or a CSR array. Equal matrices compare and print alike."""

    def __init__(self, values: Any) -> None:
        self.values, self.shape, self.is_sparse = values, values.shape, is_sparse(values)
        digest = hashlib.sha256()
        arrays = [values]
        if self.is_sparse:
            arrays = [values.data, values.indices.astype(np.int64), values.indptr.astype(np.int64)]
        for array in arrays:
            digest.update(array.data)
        self._key = self.shape, digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matrix) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Matrix{self._key}"

    @functools.cached_property
    def transposed(self) -> "Matrix":
        return matrix_of(self.values.T)

    @functools.cached_property
    def diagonal(self) -> np.ndarray | None:
        """The diagonal, if the matrix is square and has nothing else."""
        if not self.is_sparse or self.shape[0] != self.shape[1]:
            return None
        diagonal = self.values.diagonal()
        return diagonal if np.count_nonzero(diagonal) == self.values.nnz else None


def times_along(matrix: Any, x: np.ndarray, axis: int) -> np.ndarray:
    """Return a dense or sparse matrix times an array along one of its axes."""
    x = np.moveaxis(x, axis, 0)
    product = matrix @ x.reshape(len(x), -1)
    return np.moveaxis(product.reshape(-1, *x.shape[1:]), 0, axis)


def matrix_of(values: Any) -> Matrix:
    """Return a copy of a real array or sparse matrix, in the form with the quicker product."""
    size = values.shape[0] * values.shape[1]
    if is_sparse(values) and values.nnz > _DENSEST_SPARSE * size:
        values = values.toarray()
    if not is_sparse(values):
        # Each trace meets the same matrix many times, and comparing is quicker than hashing.
        key = values.shape, values.flat[:: max(1, size // 61)].tobytes()
        known = _dense_matrices.get(key)
        if known is not None and np.array_equal(known.values, values):
            return known
        if np.count_nonzero(values) > _DENSEST_SPARSE * size:
            known = _dense_matrices[key] = Matrix(np.array(values, float, order="C"))
            return known
    import scipy.sparse

    rows = scipy.sparse.csr_array(values, dtype=float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return Matrix(rows)
