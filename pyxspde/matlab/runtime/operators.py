"""MATLAB's operators, for operands whose shapes are only known when they run."""

import functools
import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.lazy_reshape import Folded, fold, folded_result
from pyxspde.matlab.runtime.registry import builtin, define
from pyxspde.matlab.runtime.sparse_matrices import held
from pyxspde.matlab.runtime.sparse_storage import SparseMatrix, is_stand_in, sparse_result
from pyxspde.matlab.runtime.values import (
    Container,
    MatlabError,
    MatlabValue,
    String,
    Struct,
    array,
    concrete,
    count_of,
    describe,
    is_complex,
    is_logical,
    is_traced,
    narrowed,
    numbers,
    padded,
    scalar,
    shape_of,
    simplest,
)

# 16 GiB of doubles: a mistaken size or subscript gets an error before it fills the memory.
MAX_ELEMENTS = 2**31
# While a run is kept real: a function that says whether it will answer for values outside a domain.
DOMAIN_WATCH: ContextVar[Callable[[Any], bool] | None] = ContextVar("DOMAIN_WATCH", default=None)


def operand(value: MatlabValue) -> Any:
    """Return a value as numbers, without unfolding it or giving a scalar any axes."""
    if isinstance(value, Folded) or getattr(value, "shape", None) == ():
        return value.astype(float) if value.dtype.kind in "biu" else value
    if isinstance(value, int | float | complex):
        return np.complex128(value) if isinstance(value, complex) else np.float64(value)
    return numbers(value)


def expand(function: Callable[..., Any], *values: Any) -> Any:
    """Apply an elementwise function with implicit expansion, which pads shapes on the right."""
    if SparseMatrix in map(type, values) and (kept := sparse_result(function, values)) is not None:
        return kept
    operands = [operand(value) for value in values]
    shapes = [x.shape for x in operands if x.shape]
    if len(set(shapes)) <= 1 and not any(type(x) is Folded for x in operands):
        with np.errstate(all="ignore"):
            return simplest(function(*operands))
    rank = max(map(len, shapes), default=0)
    lengths = zip(*(padded(shape, rank) for shape in shapes), strict=True)
    if len(shapes) > 1 and any(len(set(axis) - {1}) > 1 for axis in lengths):
        raise MatlabError(f"sizes do not match: {' and '.join(map(describe, values))}.")
    with np.errstate(all="ignore"):
        result = folded_result(function, operands)
        if result is not None:
            return result
        operands = [x.flat() if isinstance(x, Folded) else x for x in operands]
        return simplest(
            function(*(x.reshape(padded(x.shape, rank)) if x.shape else x for x in operands))
        )


def elementwise(name: str, function: Callable[..., Any], arity: int = 1) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        if len(values) != arity:
            raise MatlabError(f"{name} takes {arity} argument(s) here, but got {len(values)}.")
        result = expand(function, *values)
        shape = getattr(values[0], "shape", None)
        if arity == 1 and shape and not isinstance(values[0], Folded | SparseMatrix):
            return np.reshape(result, shape)  # Plain NumPy around the call relies on it.
        return result

    return define(name, apply)


def as_complex(value: MatlabValue) -> Any:
    """Return a value as complex, with a zero imaginary part on the upper side of a branch cut."""
    if not is_complex(value):
        return value.astype(complex)
    if is_traced(value):
        return np.where(value.imag == 0, value.real.astype(complex), value)
    return value + 0j


def anywhere(condition: Any) -> bool:
    """Tell whether a condition may hold for some element. It may, if the numbers are not known."""
    if not is_traced(condition):
        return bool(np.any(condition))
    if condition.shape or is_stand_in(condition):
        return True
    from pyxspde.kernels.arrays import Untraceable

    try:
        return bool(condition)  # A user constant answers; the time does not.
    except Untraceable:
        return True


def leaves_reals(is_outside: Any) -> bool:
    """Tell whether a function must give complex values, as it does ``is_outside`` its domain."""
    watch = DOMAIN_WATCH.get()
    return not (watch and watch(is_outside)) and anywhere(is_outside)


def _power(base: Any, exponent: Any) -> Any:
    base, exponent = narrowed(base), narrowed(exponent)
    if is_complex(exponent):
        return np.where(base == 0, np.where(exponent == 0, 1.0, 0.0), as_complex(base) ** exponent)
    if not anywhere(exponent != np.floor(exponent)):
        return base**exponent
    if is_complex(base) or leaves_reals(base < 0):
        return narrowed(as_complex(base) ** exponent)
    return base**exponent


def _ordering(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda left, right: compare(left.real, right.real)


def _comparison(name: str, compare: Callable[[Any, Any], Any], equal: bool) -> Callable[..., Any]:
    def apply(left: MatlabValue, right: MatlabValue) -> Any:
        if isinstance(left, String) or isinstance(right, String):
            return (str(left) == str(right)) == equal
        return expand(compare, left, right)

    return define(name, apply)


@builtin
def plus(*terms: MatlabValue) -> MatlabValue:
    return functools.reduce(_add, terms)


def _add(left: MatlabValue, right: MatlabValue) -> Any:
    if isinstance(left, String) or isinstance(right, String):
        words = (x if isinstance(x, str) else f"{scalar(x):.5g}" for x in (left, right))
        return String("".join(words))
    return expand(np.add, left, right)


minus = elementwise("minus", np.subtract, 2)
times = elementwise("times", np.multiply, 2)
rdivide = elementwise("rdivide", np.divide, 2)
power = elementwise("power", _power, 2)
elementwise("ldivide", lambda left, right: right / left, 2)
elementwise("uminus", np.negative)
elementwise("uplus", lambda value: value)
elementwise("not", lambda value: value == 0)
elementwise("and", lambda left, right: (left != 0) & (right != 0), 2)
elementwise("or", lambda left, right: (left != 0) | (right != 0), 2)
elementwise("xor", lambda left, right: (left != 0) ^ (right != 0), 2)
elementwise("lt", _ordering(np.less), 2)
elementwise("le", _ordering(np.less_equal), 2)
elementwise("gt", _ordering(np.greater), 2)
elementwise("ge", _ordering(np.greater_equal), 2)
_comparison("eq", np.equal, equal=True)
_comparison("ne", np.not_equal, equal=False)


@builtin
def mtimes(left: MatlabValue, right: MatlabValue) -> MatlabValue:
    if count_of(left) == 1 or count_of(right) == 1:
        return times(left, right)
    if len(shape_of(right)) > 2:
        right = fold(right)  # MATLAB refuses this, but scripts written for Octave rely on it.
    left_shape, right_shape = shape_of(left), shape_of(right)
    if len(left_shape) > 2 or len(right_shape) > 2 or left_shape[1] != right_shape[0]:
        raise MatlabError(
            f"cannot multiply {describe(left)} by {describe(right)} as matrices. "
            "Use .* to multiply element by element."
        )
    if SparseMatrix in (type(left), type(right)) and not isinstance(left, Folded):
        return _sparse_product(left, right)
    if not isinstance(right, Folded):
        return simplest(numbers(left) @ numbers(right))
    matrix, rows = numbers(left), operand(right).data
    column = (left_shape[0], *[1] * len(right.axes))
    return right.holding(
        sum(matrix[:, j].reshape(column) * rows[j : j + 1] for j in range(left_shape[1]))
    )


def _sparse_product(left: Any, right: Any) -> Any:
    if is_stand_in(left) or is_stand_in(right):
        return left @ right
    if type(left) is type(right):
        return held(left.matrix @ right.matrix)
    from pyxspde.kernels.tracing.matrix_products import matrix_product

    if isinstance(right, Folded):
        return right.holding(matrix_product(left.matrix, operand(right).data))
    if isinstance(left, SparseMatrix):
        return simplest(matrix_product(left.matrix, numbers(right)))
    return simplest(matrix_product(right.matrix.T.tocsr(), numbers(left), 1))


@builtin
def mldivide(left: MatlabValue, right: MatlabValue) -> MatlabValue:
    if count_of(left) == 1:
        return rdivide(right, left)
    if shape_of(left)[0] != shape_of(right)[0]:
        raise MatlabError(
            "sizes do not match in a matrix division. Use ./ to divide element by element."
        )
    matrix = concrete(left)
    rows, columns = matrix.shape
    if rows == columns and is_traced(right):
        return mtimes(np.linalg.inv(matrix), right)
    if rows == columns:
        return simplest(np.linalg.solve(matrix, concrete(right)))
    import scipy.linalg

    # MATLAB's least squares: pivoted QR, with zeros for the unknowns that are left free.
    q, r, order = scipy.linalg.qr(matrix, mode="economic", pivoting=True)
    pivots = np.abs(np.diag(r))
    rank = int(np.sum(pivots > max(rows, columns) * np.spacing(pivots.max(initial=0))))
    part = np.linalg.solve(r[:rank, :rank], q[:, :rank].conj().T @ concrete(right))
    solution = np.zeros((columns, part.shape[1]), part.dtype)
    solution[order[:rank]] = part
    return simplest(solution)


@builtin
def mrdivide(left: MatlabValue, right: MatlabValue) -> MatlabValue:
    if count_of(right) == 1:
        return rdivide(left, right)
    return transpose(mldivide(transpose(right), transpose(left)))


@builtin
def mpower(base: MatlabValue, exponent: MatlabValue) -> MatlabValue:
    if count_of(base) == 1 and count_of(exponent) == 1:
        return power(base, exponent)
    shape = shape_of(exponent if count_of(base) == 1 else base)
    if len(shape) > 2 or shape[0] != shape[1] or 1 not in (count_of(base), count_of(exponent)):
        raise MatlabError(
            f"cannot raise {describe(base)} to a power as a matrix. Use .^ for each element."
        )
    if count_of(exponent) == 1 and not is_complex(exponent) and scalar(exponent).is_integer():
        count = int(scalar(exponent))
        if count > 0 and is_stand_in(base):
            return functools.reduce(mtimes, [base] * count)
        if count >= 0 and isinstance(base, SparseMatrix):
            import scipy.sparse.linalg

            return held(scipy.sparse.linalg.matrix_power(base.matrix, count))
        return np.linalg.matrix_power(concrete(base), count)
    import scipy.linalg

    if count_of(base) == 1:
        return narrowed(scipy.linalg.expm(np.emath.log(concrete(base)) * concrete(exponent)))
    return narrowed(scipy.linalg.expm(scipy.linalg.logm(concrete(base)) * concrete(exponent)))


@builtin
def transpose(value: MatlabValue) -> MatlabValue:
    shape = shape_of(value)
    if len(shape) > 2:
        raise MatlabError(f"cannot transpose {describe(value)}. Use permute.")
    if isinstance(value, Container):
        order = np.arange(len(value)).reshape(shape[::-1]).ravel(order="F")
        return type(value)((value[k] for k in order.tolist()), shape[::-1])
    if isinstance(value, Struct) or (isinstance(value, str) and shape[1] <= 1):
        return value
    if isinstance(value, str):
        raise MatlabError("columns of characters are not supported. Use a cell of strings.")
    return value.T if isinstance(value, SparseMatrix) else simplest(array(value).T)


@builtin
def ctranspose(value: MatlabValue) -> MatlabValue:
    value = transpose(value)
    return np.conj(value) if is_complex(value) else value


@builtin
def colon(start: MatlabValue, *rest: MatlabValue) -> MatlabValue:
    """Return ``start:stop`` or ``start:step:stop`` as a 1-D array.

    As in MATLAB, the end is reached if rounding alone falls short of it, and points are counted
    inwards from both ends, so that a range is symmetric about its middle.
    """
    given = (start, *rest) if len(rest) == 2 else (start, 1, *rest)
    if any(count_of(value) == 0 for value in given):
        return np.zeros(0)
    first, step, stop = (float(concrete(value).real.flat[0]) for value in given)
    if any(map(math.isnan, (first, step, stop))):
        return np.array([math.nan])
    if step == 0 or (stop - first) * step < 0:
        return np.zeros(0)
    if not (stop - first) / step < MAX_ELEMENTS:
        raise MatlabError(f"the range {first:g}:{step:g}:{stop:g} is too long to store.")
    slack = 2 * np.finfo(float).eps * max(abs(first), abs(stop))
    count = round((stop - first) / step)
    count -= int(math.copysign(1, step) * (first + count * step - stop) > slack)
    last = first + count * step
    last = stop if abs(last - stop) < slack else last
    offsets = np.arange(count + 1) * step
    points = np.where(2 * np.arange(count + 1) < count, first + offsets, last - offsets[::-1])
    if count % 2 == 0:
        points[count // 2] = (first + last) / 2
    return points


def truth(value: MatlabValue) -> bool:
    """Return what ``if`` makes of a value: it is not empty and no element is zero."""
    if is_traced(value) and not value.shape:
        return bool(value)
    if is_logical(value) and count_of(value) == 1:
        return bool(array(value))
    values = concrete(value)
    if np.isnan(values).any():
        raise MatlabError("NaN is neither true nor false.")
    return bool(values.size and values.all())
