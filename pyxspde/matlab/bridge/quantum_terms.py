"""Reading a script's operator as Σ f(t) M, by calling it once on stand-ins for ``p.t`` and ``psi``.

The stand-ins pass through the run-time helpers as tracers do. Whatever is not linear algebra with
scalar coefficients raises ``Untraceable``, and the operator is then called at each step.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from numpy.lib.mixins import NDArrayOperatorsMixin

from pyxspde.kernels.arrays import Untraceable
from pyxspde.matlab.runtime.sparse_matrices import compressed
from pyxspde.matlab.runtime.values import count_of

# A number, "t", or a tuple of a function and the formulas of its arguments.
Formula = Any


def value_at(formula: Formula, t: Any) -> Any:
    if type(formula) is tuple:
        return formula[0](*(value_at(argument, t) for argument in formula[1:]))
    return t if isinstance(formula, str) else formula


class _StandIn(NDArrayOperatorsMixin):
    takes_sparse = True

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable("it is not a sum of constant matrices with scalar coefficients")

    __array__ = __bool__ = __float__ = __complex__ = __getitem__ = reshape = _refuse

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if any(own is self for own in options.get("out", ())):  # Values are never changed in place.
            del options["out"]
        return self._refuse() if options or method != "__call__" else _result(ufunc, *operands)

    def __array_function__(self, function: Any, _types: Any, given: Any, options: Any) -> Any:
        if function is np.reshape and given[1] == getattr(self, "shape", None):
            return self
        is_pointwise = function in (np.where, np.real, np.imag, np.sinc)
        return _result(function, *given) if is_pointwise and not options else self._refuse()


class OfTime(_StandIn):
    """A number that depends on the time."""

    shape = ()

    def __init__(self, formula: Formula = "t") -> None:
        self.formula = formula
        with np.errstate(all="ignore"):
            self.dtype = np.result_type(value_at(formula, np.float64(1)))

    @property
    def real(self) -> Any:
        return np.real(self) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> Any:
        return np.imag(self)

    def astype(self, kind: type) -> Any:
        return self * kind(1)


class OperatorSum(_StandIn):
    """Σ f(t) M, as ``terms`` that map the formula of each f to its M.

    With ``levels`` it stands for that operator times wave functions with an axis for each mode.
    """

    dtype = np.dtype(complex)

    def __init__(self, terms: Mapping[Formula, Any], levels: tuple[int, ...] | None = None) -> None:
        self.terms, self.levels = terms, levels
        self.shape = (*levels, 2) if levels else next(iter(terms.values())).shape

    @classmethod
    def state(cls, levels: tuple[int, ...]) -> "OperatorSum":
        return cls({1: sp.eye_array(math.prod(levels), format="csr")}, levels)

    @property
    def T(self) -> "OperatorSum":
        return self._refuse() if self.levels else self.mapped(lambda own: own.T.tocsr())

    def mapped(self, function: Callable[[Any], Any]) -> "OperatorSum":
        return OperatorSum({f: function(own) for f, own in self.terms.items()}, self.levels)

    def as_pairs(self) -> Any:
        """Return the operator as ``pyxspde.quantum`` takes it."""
        if list(self.terms) == [1]:
            return self.terms[1]
        return [[own, 1 if f == 1 else partial(value_at, f)] for f, own in self.terms.items()]


def _result(function: Any, *operands: Any) -> Any:
    if all(count_of(own) == 1 for own in operands):
        return OfTime((function, *map(_formula, operands)))
    first, last = operands[0], operands[-1]
    if function is np.multiply and 1 in (count_of(first), count_of(last)):
        return _scaled(*(operands if count_of(last) == 1 else operands[::-1]))
    if function is np.divide and count_of(last) == 1:
        return _scaled(first, 1 / last)
    if function is np.negative:
        return _scaled(first, -1)
    if function in (np.add, np.subtract):
        return _added(first, last if function is np.add else -1 * last)
    if function in (np.conjugate, np.matmul) and not any(_sum(own).levels for own in operands):
        if function is np.conjugate:
            pairs = [(f if f == 1 else (np.conj, f), m.conj()) for f, m in first.terms.items()]
        else:
            left, right = (_sum(own).terms.items() for own in operands)
            pairs = [(_product(f, g), a @ b) for f, a in left for g, b in right]
        return _collected(pairs, None)
    raise Untraceable("it is not linear")


def _formula(number: Any) -> Formula:
    return number.formula if isinstance(number, OfTime) else np.asarray(number).item()


def _product(f: Formula, g: Formula) -> Formula:
    return g if f == 1 else f if g == 1 else (np.multiply, f, g)


def _sum(value: Any) -> OperatorSum:
    if isinstance(value, OperatorSum):
        return value
    if isinstance(value, OfTime) or np.ndim(getattr(value, "matrix", value)) != 2:
        raise Untraceable("it is no matrix")
    return OperatorSum({1: compressed(value)})


def _scaled(value: Any, number: Any) -> OperatorSum:
    value, factor = _sum(value), _formula(number)
    if not isinstance(number, OfTime):
        return value.mapped(lambda own: own * factor)
    return _collected([(_product(factor, f), own) for f, own in value.terms.items()], value.levels)


def _added(*operands: Any) -> OperatorSum:
    """A sum may start from 0 or from ``zeros(size(psi))``."""
    shape = next(own.shape for own in operands if count_of(own) > 1)
    is_zero = [
        isinstance(own, int | float | complex | np.generic | np.ndarray)
        and np.shape(own) in ((), shape)
        and not np.any(own)
        for own in operands
    ]
    sums = [_sum(own) for own, skipped in zip(operands, is_zero, strict=True) if not skipped]
    if len({(own.levels, own.shape) for own in sums}) > 1:
        raise Untraceable("its terms differ in shape")
    return _collected([pair for own in sums for pair in own.terms.items()], sums[0].levels)


def _collected(pairs: list[tuple[Formula, Any]], levels: Any) -> OperatorSum:
    terms: dict[Formula, Any] = {}
    for f, own in pairs:
        terms[f] = terms[f] + own if f in terms else own
    return OperatorSum(terms, levels)
