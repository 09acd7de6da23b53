"""Operators and states, and reading them from QuTiP's objects, sparse matrices and arrays."""

import math
import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyxspde.errors import InputError
from pyxspde.kernels.tracing.matrix_products import matrix_product
from pyxspde.problem import validation
from pyxspde.quantum.products import tidy

Dims = tuple[int, ...]


class Operator:
    """A sparse matrix on a product of modes, the first of which is the first factor of ``kron``.

    It has ``+``, ``-``, ``*`` or ``@``, ``/`` and ``**``. In a sum, a number stands for that
    multiple of the identity. It multiplies a `State` or, in a callback, the field.

    Parameters
    ----------
    matrix : array_like, sparse matrix or qutip.Qobj
        A square matrix.
    dims : sequence of int, optional
        The levels of each mode. By default those of ``matrix``, or else there is one mode.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array
        The elements.
    dims : tuple of int
        The levels of each mode.
    """

    # NumPy then leaves `number * operator` to this class.
    __array_ufunc__ = None

    def __init__(self, matrix: Any, dims: Sequence[int] | None = None) -> None:
        self.matrix = as_matrix("The matrix of an Operator", matrix)
        size = self.matrix.shape[0]
        self.dims: Dims = (dims_of(matrix) or (size,)) if dims is None else read_dims("dims", dims)
        if math.prod(self.dims) != size:
            raise InputError(f"Modes of {list(self.dims)} levels do not have {size} states.")
        # The modes that are known to be oscillators.
        self._bosons: frozenset[int] = getattr(matrix, "_bosons", frozenset())

    def dag(self) -> "Operator":
        """Return the adjoint."""
        return self._like(self.matrix.conj().T)

    def expm(self) -> "Operator":
        """Return the exponential, as ``(alpha * a.dag() - np.conj(alpha) * a).expm()``."""
        import scipy.linalg

        return self._like(scipy.linalg.expm(self.full()))

    def full(self) -> np.ndarray:
        """Return the elements as a dense array."""
        return self.matrix.toarray()

    def __repr__(self) -> str:
        return f"<Operator on modes of {list(self.dims)} levels, with {self.matrix.nnz} elements>"

    def __add__(self, other: Any) -> "Operator":
        if isinstance(other, numbers.Number):
            return self._like(self.matrix + other * sp.eye_array(self.matrix.shape[0]))
        return self._like(self.matrix + self._fitting(other), other)

    __radd__ = __add__

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: Any) -> "Operator":
        return -(-self + other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __mul__(self, other: Any) -> Any:
        return self._like(self.matrix * other) if _is_number(other) else self @ other

    def __rmul__(self, other: Any) -> "Operator":
        return self * other if _is_number(other) else self.__rmatmul__(other)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, State):
            return State(partial(_acted_on, self, other), self.dims)
        if not hasattr(type(other), "__array_function__"):
            if is_qobj(other) and other.isket:
                return self @ State(other)
            return self._like(self.matrix @ self._fitting(other), other)
        if other.shape[:1] != self.matrix.shape[1:]:
            raise InputError(f"{self!r} cannot multiply an array of shape {other.shape}.")
        return matrix_product(self.matrix, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        return self._like(self._fitting(other) @ self.matrix, other)

    def __truediv__(self, number: complex) -> "Operator":
        return self * (1 / number)

    def __pow__(self, power: int) -> "Operator":
        from scipy.sparse.linalg import matrix_power

        exponent = validation.count("The power of an operator", power, least=0)
        return self._like(matrix_power(self.matrix, exponent))

    def _like(self, matrix: Any, other: Any = None) -> "Operator":
        result = Operator(matrix, self.dims)
        result._bosons = self._bosons | getattr(other, "_bosons", frozenset())
        return result

    def _fitting(self, other: Any) -> sp.csr_array:
        matrix, dims = as_matrix("What is combined with an operator", other), dims_of(other)
        if matrix.shape != self.matrix.shape or dims not in (None, self.dims):
            raise InputError(
                f"Operators on modes of {list(self.dims)} and {list(dims or matrix.shape[:1])} "
                "levels cannot be combined. Make all modes in one call, or join them with tensor."
            )
        return matrix


class State:
    """A wave function or density matrix, which may take its modes from the operators it meets.

    States may be added and scaled. A problem normalises its initial state.

    Parameters
    ----------
    values : array_like, sparse matrix, qutip.Qobj or callable
        A vector or a square matrix, or a function that returns one, given the levels of each mode.
    dims : sequence of int, optional
        The levels of each mode, if they are known.
    """

    __array_ufunc__ = None

    def __init__(self, values: Any, dims: Sequence[int] | None = None) -> None:
        self._values = values
        self.dims = dims_of(values) if dims is None else read_dims("dims", dims)

    def full(self, dims: Sequence[int] | None = None) -> np.ndarray:
        """Return a dense vector or matrix, for modes with these levels."""
        dims = self.dims if dims is None else read_dims("dims", dims)
        if not is_function(self._values):
            return as_state("A state", self._values)
        if dims is None:
            raise InputError("This state takes its modes from operators: give it dims.")
        return self._values(dims)

    def __repr__(self) -> str:
        return f"<State on modes of {list(self.dims)} levels>" if self.dims else "<State>"

    def __add__(self, other: Any) -> "State":
        if _is_number(other) and other == 0:
            return self
        other = other if isinstance(other, State) else State(other)
        return State(partial(_sum, self, other), self.dims or other.dims)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "State":
        return self + -1 * other

    def __neg__(self) -> "State":
        return self * -1

    def __mul__(self, number: Any) -> "State":
        if not _is_number(number):
            return NotImplemented
        return State(partial(_scaled, self, number), self.dims)

    __rmul__ = __mul__

    def __truediv__(self, number: complex) -> "State":
        return self * (1 / number)


def is_qobj(value: Any) -> bool:
    return hasattr(value, "isket") and hasattr(value, "data_as")


def is_function(value: Any) -> bool:
    """QuTiP's operators can be called too."""
    return callable(value) and not is_qobj(value)


def read_dims(name: str, value: Any) -> Dims:
    dims = tuple(validation.count(f"An entry of {name}", n) for n in validation.entries(value))
    if not dims:
        validation.refuse(name, value, "the number of levels of each mode")
    return dims


def dims_of(value: Any) -> Dims | None:
    """Return the levels of each mode, if the value knows them."""
    if isinstance(value, Operator | State):
        return value.dims
    return tuple(map(int, value.dims[0])) if is_qobj(value) and not value.issuper else None


def as_matrix(name: str, value: Any) -> sp.csr_array:
    """Return a copy of an operator, which is real if it can be."""
    matrix = sp.csr_array(_numbers(name, value, "a square matrix", (2,)), copy=True)
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} must be a square matrix, but its shape is {matrix.shape}.")
    return tidy(matrix)


def as_state(name: str, value: Any) -> np.ndarray:
    """Return a dense vector or square matrix."""
    array = _numbers(name, value, "a vector or a square matrix", (1, 2))
    array = (array.toarray() if sp.issparse(array) else array).astype(complex)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim == 2 and array.shape[0] != array.shape[1]:
        raise InputError(f"{name} must be a vector or a square matrix, not of shape {array.shape}.")
    return array


def _numbers(name: str, value: Any, expected: str, ranks: tuple[int, ...]) -> Any:
    """Return a sparse or dense array of finite numbers."""
    if isinstance(value, Operator):
        return value.matrix
    if is_qobj(value):
        if value.issuper:
            raise InputError(f"{name} is a superoperator. Give H and c_ops instead.")
        value = value.to("csr").data_as("csr_matrix")
    try:
        array: Any = value if sp.issparse(value) else np.asarray(value)
    except ValueError:
        validation.refuse(name, value, expected)
    if array.dtype.kind not in "biufc" or array.ndim not in ranks:
        validation.refuse(name, value, expected)
    if not np.isfinite(array.tocoo().data if sp.issparse(array) else array).all():
        raise InputError(f"{name} has elements that are not finite.")
    return array


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (type(value) is np.ndarray and not value.ndim)


def _acted_on(operator: Operator, state: State, dims: Dims) -> np.ndarray:
    values = state.full(dims)
    if values.ndim == 2:
        raise InputError("An operator times a mixed state is no state. Write U ρ U† with arrays.")
    return operator @ values


def _sum(first: State, second: State, dims: Dims) -> np.ndarray:
    a, b = first.full(dims), second.full(dims)
    if a.shape != b.shape:
        raise InputError(f"States of the shapes {a.shape} and {b.shape} cannot be added.")
    return a + b


def _scaled(state: State, number: complex, dims: Dims) -> np.ndarray:
    return number * state.full(dims)
