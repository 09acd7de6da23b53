"""A sparse matrix whose elements depend on the time, in fixed places."""

from typing import Any

import numpy as np

from pyxspde.kernels.tracing.tracer import Tracer


class SparseSplitter:
    """Takes sparse matrices apart, quickly for those that come again and again."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, bytes, tuple[Any, ...]]] = {}

    def split(self, matrix: Any) -> tuple[tuple[Any, ...], np.ndarray]:
        """Return the type, shape and places in a form that can be hashed, and the values."""
        compressed = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
        indices = compressed.indptr.tobytes() + compressed.indices.tobytes()
        seen = self._seen.get(id(matrix))
        if not seen or seen[1] != indices:
            listed = compressed.tocoo()
            rows, columns = (n.astype(np.int64).tobytes() for n in (listed.row, listed.col))
            if len(self._seen) > 16:
                self._seen.clear()
            seen = matrix, indices, (type(matrix), matrix.shape, rows, columns)
            self._seen[id(matrix)] = seen
        return seen[2], compressed.data[: compressed.nnz]


def sparse_matrix(places: tuple[Any, ...], values: Any) -> Any:
    """Undo ``SparseSplitter.split``. The values may be a tracer."""
    from scipy.sparse import coo_array

    kind, shape, *indices = places
    rows, columns = (np.frombuffer(n, np.int64) for n in indices)
    if not isinstance(values, Tracer):
        return kind(coo_array((values, (rows, columns)), shape))
    ones, each = np.ones(len(rows)), np.arange(len(rows))
    picks = coo_array((ones, (each, columns)), (len(rows), shape[1])).tocsr()
    sums = coo_array((ones, (rows, each)), (shape[0], len(rows))).tocsr()
    return _Product(sums, values, picks)


class _Product:
    """The matrix as a product: pick each element's column, scale by it, and sum over rows."""

    def __init__(self, sums: Any, values: Any, picks: Any) -> None:
        self._sums, self._values, self._picks = sums, values, picks

    def __matmul__(self, x: Any) -> Any:
        return self._sums @ (self._values.reshape(-1, *[1] * (x.ndim - 1)) * (self._picks @ x))
