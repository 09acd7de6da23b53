"""A script's sparse matrix, which stays sparse in operator algebra and is full to anything else."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pyxspde.engine import limits


class SparseMatrix(NDArrayOperatorsMixin):
    """A SciPy matrix with the manners of a NumPy array, on which a port's plain NumPy relies."""

    ndim = 2

    def __init__(self, matrix: Any) -> None:
        import scipy.sparse

        self.matrix = scipy.sparse.csr_array(matrix)
        self.matrix.sum_duplicates()

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.matrix.T)

    @property
    def real(self) -> "SparseMatrix":
        return SparseMatrix(self.matrix.real)

    @property
    def imag(self) -> "SparseMatrix":
        return SparseMatrix(self.matrix.imag)

    def toarray(self) -> np.ndarray:
        limits.require_memory(
            2 * self.size * self.dtype.itemsize,
            f"A full copy of a sparse {self.shape[0]} x {self.shape[1]} matrix",
            "Sums, products, whole powers, transposes and kron keep it sparse.",
        )
        return self.matrix.toarray()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.toarray(), dtype)

    def __getitem__(self, place: Any) -> Any:
        return self.toarray()[place]

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if any(map(is_stand_in, operands)):
            return NotImplemented
        if any(own is self for own in options.get("out", ())):  # Values are never changed in place.
            del options["out"]
        kept = None if options or method != "__call__" else sparse_result(ufunc, operands)
        return getattr(ufunc, method)(*_full(operands), **options) if kept is None else kept

    def __array_function__(self, function: Any, _types: Any, given: Any, options: Any) -> Any:
        kept = None if options else sparse_result(function, given)
        return function(*_full(given), **options) if kept is None else kept


def is_stand_in(value: Any) -> bool:
    """Tell whether a value stands for the time or the state, and so does its own arithmetic."""
    return getattr(type(value), "is_stand_in", False)


def sparse_result(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Return what a NumPy function gives, if that needs no full copy of a sparse operand."""
    if any(map(is_stand_in, operands)):
        return function(*operands)
    match function.__name__ if function in _KEEP_SPARSE else "", *map(_kind, operands):
        case ("negative" | "conjugate" | "absolute" | "real" | "imag", "sparse"):
            return SparseMatrix(_with_elements(operands[0].matrix, function))
        case ("add" | "subtract" | "multiply", "sparse", "sparse"):
            left, right = (own.matrix for own in operands)
            if left.shape == right.shape:
                return SparseMatrix(_PAIRWISE[function](left, right))
        case (
            ("add" | "subtract", "sparse", "zero")
            | ("divide", "sparse", "number")
            | (
                "multiply",
                "sparse",
                "number" | "zero",
            )
        ):
            own, number = operands[0].matrix, np.ravel(operands[1])[0]
            return SparseMatrix(_with_elements(own, lambda x: function(x, number)))
        case ("add" | "subtract", "zero", "sparse") | ("multiply", "number" | "zero", "sparse"):
            own, number = operands[1].matrix, np.ravel(operands[0])[0]
            return SparseMatrix(_with_elements(own, lambda x: function(number, x)))
    return None


# SciPy's sparse arrays, unlike its matrices, multiply element by element.
_PAIRWISE: dict[Any, Any] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
}
_KEEP_SPARSE = (
    *(np.negative, np.conjugate, np.absolute, np.real, np.imag),
    *(np.add, np.subtract, np.multiply, np.divide),
)


def _kind(value: Any) -> str:
    if isinstance(value, SparseMatrix):
        return "sparse"
    is_number = isinstance(value, int | float | complex | np.generic | np.ndarray)
    if is_number and np.size(value) == 1 and np.isfinite(value).all():
        return "number" if np.any(value) else "zero"
    return "other"


def _with_elements(matrix: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
    parts = np.array(function(matrix.data)), matrix.indices, matrix.indptr
    return type(matrix)(parts, shape=matrix.shape)


def _full(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_full, value))
    return value.toarray() if isinstance(value, SparseMatrix) else value
