"""Reading a script's operator as Σ f(t) M, by calling it on stand-ins for ``p.t`` and ``psi``.

They pass through the run-time helpers as tracers do. Whatever is not linear algebra raises
``Untraceable``, and the operator is then called at each step.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from pyxspde.kernels.arrays import Untraceable
from pyxspde.matlab.bridge.time_formulas import (
    Formula,
    applied,
    as_function,
    factored,
    outcome,
    product,
    value_at,
)
from pyxspde.matlab.runtime.sparse_matrices import compressed
from pyxspde.matlab.runtime.sparse_storage import SparseMatrix
from pyxspde.matlab.runtime.values import count_of, shape_of

# Each element has a formula of its own, which suits rates and small matrices.
_MOST_ELEMENTS = 1024
_POINTWISE = (np.where, np.real, np.imag, np.sinc)
_REARRANGING = (
    *(np.reshape, np.transpose, np.broadcast_to, np.concatenate, np.stack, np.take, np.diag),
    *(np.moveaxis, np.ravel, np.copy, np.tile),
)


class StandIn(NDArrayOperatorsMixin):
    """What stands for an array while a script's function is read."""

    is_stand_in = True

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable("it is not a sum of constant matrices with scalar coefficients")

    __array__ = __float__ = __complex__ = refuse

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if any(own is self for own in options.get("out", ())):  # Values are never changed in place.
            del options["out"]
        return self.refuse() if options or method != "__call__" else self.result(ufunc, *operands)

    def result(self, function: Any, *operands: Any) -> Any:
        raise NotImplementedError


class OfTime(StandIn):
    """Numbers that depend on the time: an array of ``formulas``."""

    def __init__(self, formulas: Any = "t") -> None:
        self.formulas = np.array(formulas, object)
        self.shape, self.ndim = self.formulas.shape, self.formulas.ndim
        samples = (value_at(own, np.float64(1)) for own in {*self.formulas.flat} or {0.0})
        self.dtype = np.result_type(*samples)

    @property
    def real(self) -> Any:
        return np.real(self) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> Any:
        return np.imag(self)

    @property
    def T(self) -> "OfTime":
        return OfTime(self.formulas.T)

    def astype(self, kind: Any) -> Any:
        return self * np.dtype(kind).type(1)

    def reshape(self, *shape: Any, **options: Any) -> "OfTime":
        return OfTime(self.formulas.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> "OfTime":
        return OfTime(self.formulas.transpose(*axes))

    def __getitem__(self, place: Any) -> "OfTime":
        return OfTime(self.formulas[place])

    def __bool__(self) -> bool:
        return outcome(self.formulas.item())

    def __array_function__(self, function: Any, _types: Any, given: Any, options: Any) -> Any:
        if function in _POINTWISE and not options:
            return self.result(function, *given)
        if function not in _REARRANGING:
            return self.refuse()
        is_list = isinstance(given[0], list | tuple)
        first = list(map(formulas_of, given[0])) if is_list else formulas_of(given[0])
        return OfTime(function(first, *given[1:], **options))

    def result(self, function: Any, *operands: Any) -> Any:
        if function is np.matmul or not all(map(_is_small, operands)):
            return operator_result(function, *operands)
        each = np.frompyfunc(partial(applied, function), len(operands), 1)
        return OfTime(each(*map(formulas_of, operands)))


def formulas_of(value: Any) -> np.ndarray:
    return value.formulas if isinstance(value, OfTime) else np.asarray(value).astype(object)


def _is_small(value: Any) -> bool:
    if isinstance(value, StandIn | SparseMatrix):
        return isinstance(value, OfTime)
    return np.size(value) <= _MOST_ELEMENTS


class OperatorSum(StandIn):
    """Σ f(t) M, as ``terms`` that map the formula of each f to its M.

    With ``levels`` it stands for that operator times wave functions with an axis for each mode.
    """

    dtype = np.dtype(complex)
    __bool__ = __getitem__ = reshape = StandIn.refuse

    def __init__(self, terms: Mapping[Formula, Any], levels: tuple[int, ...] | None = None) -> None:
        self.terms, self.levels = terms, levels
        self.shape = (*levels, 2) if levels else next(iter(terms.values())).shape

    @classmethod
    def state(cls, levels: tuple[int, ...]) -> "OperatorSum":
        return cls({1: sp.eye_array(math.prod(levels), format="csr")}, levels)

    @property
    def T(self) -> "OperatorSum":
        return self.refuse() if self.levels else self.mapped(lambda own: own.T.tocsr())

    def mapped(self, function: Callable[[Any], Any]) -> "OperatorSum":
        return OperatorSum({f: function(own) for f, own in self.terms.items()}, self.levels)

    def as_pairs(self) -> Any:
        """Return the operator as ``pyxspde.quantum`` takes it."""
        if list(self.terms) == [1]:
            return self.terms[1]
        return [[own, as_function(f)] for f, own in self.terms.items()]

    def __array_function__(self, function: Any, _types: Any, given: Any, options: Any) -> Any:
        return self if function is np.reshape and given[1] == self.shape else self.refuse()

    def result(self, function: Any, *operands: Any) -> Any:
        return operator_result(function, *operands)


def operator_result(function: Any, *operands: Any) -> OperatorSum:
    first, last = operands[0], operands[-1]
    if function is np.multiply and 1 in (count_of(first), count_of(last)):
        return _scaled(*(operands if count_of(last) == 1 else operands[::-1]))
    if function is np.divide and count_of(last) == 1:
        return _scaled(first, 1 / last)
    if function is np.negative:
        return _scaled(first, -1)
    if function in (np.add, np.subtract):
        return _added(first, last if function is np.add else -1 * last)
    if function in (np.conjugate, np.matmul) and not any(as_sum(own).levels for own in operands):
        left, right = as_sum(first).terms.items(), as_sum(last).terms.items()
        if function is np.conjugate:
            return _collected((applied(np.conjugate, f), own.conj()) for f, own in left)
        return _collected((product(f, g), a @ b) for f, a in left for g, b in right)
    raise Untraceable("it is not linear")


def chosen(test: Formula, first: OperatorSum, second: OperatorSum) -> OperatorSum:
    """Return the operator that is the first where a test holds, and else the second."""
    pairs = [(applied(np.where, test, f, 0), own) for f, own in first.terms.items()]
    pairs += [(applied(np.where, test, 0, f), own) for f, own in second.terms.items()]
    return _collected(pairs, first.levels)


def as_sum(value: Any) -> OperatorSum:
    if isinstance(value, OperatorSum):
        return value
    if len(shape := shape_of(value)) != 2 or shape == (1, 1):
        raise Untraceable("it is no matrix")
    if not isinstance(value, OfTime):
        return OperatorSum({1: compressed(value)})
    matrices: dict[Formula, np.ndarray] = {}
    for place, formula in np.ndenumerate(value.formulas.reshape(shape)):
        number, f = factored(formula)
        if number:
            matrices.setdefault(f, np.zeros(shape, complex))[place] = number
    return OperatorSum({f: compressed(m) for f, m in (matrices or {1: np.zeros(shape)}).items()})


def _scaled(value: Any, factor: Any) -> OperatorSum:
    value, (number, g) = as_sum(value), factored(formulas_of(factor).item())
    return _collected(
        ((product(g, f), own * number) for f, own in value.terms.items()), value.levels
    )


def _added(*operands: Any) -> OperatorSum:
    """A sum may start from 0 or from ``zeros(size(psi))``."""
    shape = next(own.shape for own in operands if count_of(own) > 1)
    is_zero = [
        isinstance(own, int | float | complex | np.generic | np.ndarray)
        and np.shape(own) in ((), shape)
        and not np.any(own)
        for own in operands
    ]
    sums = [as_sum(own) for own, skipped in zip(operands, is_zero, strict=True) if not skipped]
    if len({(own.levels, own.shape) for own in sums}) > 1:
        raise Untraceable("its terms differ in shape")
    return _collected((pair for own in sums for pair in own.terms.items()), sums[0].levels)


def _collected(pairs: Iterable[tuple[Formula, Any]], levels: Any = None) -> OperatorSum:
    terms: dict[Formula, Any] = {}
    for f, own in pairs:
        terms[f] = terms[f] + own if f in terms else own
    return OperatorSum(terms, levels)
