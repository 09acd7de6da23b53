"""Operators that depend on time, and their products with the states of many paths.

Everything here is a tuple or a ``partial``, through which the engine sees the user's functions.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyxspde.kernels.arrays import Array, Untraceable
from pyxspde.kernels.tracing import current_trace, is_traced
from pyxspde.kernels.tracing.matrix_products import matrix_product
from pyxspde.kernels.tracing.substitutes import as_one_operation

# Gives a number from ``p``.
Coefficient = Callable[[Any], Array]
# In this form a product compiles even beside a coefficient that must be called at each time.
_multiply = as_one_operation(matrix_product)


class Action(NamedTuple):
    """An operator that is no fixed matrix: ``apply(psi, p)`` and ``adjoint(psi, p)``."""

    apply: Callable[[Array, Any], Array]
    adjoint: Callable[[Array, Any], Array]


class Summand(NamedTuple):
    """A sparse matrix or an ``Action``, times the coefficient if there is one."""

    operator: Any
    coefficient: Coefficient | None = None


Sum = tuple[Summand, ...]


def tidy(matrix: Any) -> sp.csr_array:
    """Return a sparse matrix without stored zeros or a vanishing imaginary part."""
    matrix = sp.csr_array(matrix)
    is_complex = np.iscomplexobj(matrix.data) and matrix.data.imag.any()
    matrix = matrix.astype(complex) if is_complex else matrix.real.astype(float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def act(summands: Sum, x: Array, p: Any) -> Array:
    """Return O x, where x is (states, ..., paths)."""
    return _total((_weighted(c, p, _left(o, x, p)) for o, c in summands), x)


def act_from_right(summands: Sum, rho: Array, p: Any) -> Array:
    """Return ρ O†, where ρ is (states, states, paths)."""
    terms = (_weighted(c and partial(_conjugate, c), p, _right(o, rho, p)) for o, c in summands)
    return _total(terms, rho)


def inner(a: Array, b: Array) -> Array:
    """Return ⟨a|b⟩ for each path."""
    return np.sum(np.conj(a) * b, axis=0) if is_traced(a) else np.einsum("ij,ij->j", a.conj(), b)


def real_inner(a: Array, b: Array) -> Array:
    """Return Re ⟨a|b⟩ for each path."""
    return np.sum(a.real * b.real + a.imag * b.imag, axis=0) if is_traced(a) else inner(a, b).real


def mean_of(summands: Sum, state: Array, p: Any) -> Array:
    """Return ⟨ψ|O|ψ⟩ or tr(Oρ) for each path."""
    if state.ndim == 2:
        return inner(state, act(summands, state, p))
    return _total((_weighted(c, p, _trace(o, state, p)) for o, c in summands), state[0, 0])


def diagonal(rho: Array) -> Array:
    """Return the diagonal of a density matrix, as (states, paths)."""
    states = np.arange(len(rho))
    return rho[states, states]


def scaled(summands: Sum, factor: complex | Coefficient) -> Sum:
    if callable(factor):
        return tuple(Summand(o, _both(c, factor)) for o, c in summands)
    return tuple(
        Summand(o, _both(c, partial(_constant, factor)))
        if isinstance(o, Action)
        else Summand(o * factor, c)
        for o, c in summands
    )


def adjoint(summands: Sum) -> Sum:
    return tuple(Summand(_dagger(o), c and partial(_conjugate, c)) for o, c in summands)


def product(first: Sum, second: Sum) -> Sum:
    return tuple(Summand(_composed(a, b), _both(f, g)) for a, f in first for b, g in second)


def folded(summands: Iterable[Summand]) -> Sum:
    """Add up the constant matrices, so that they take one product."""
    constant, others = [], []
    for o, c in summands:
        if isinstance(o, Action):
            others.append(Summand(o, c))
        elif c:
            others.append(Summand(tidy(o), c))
        else:
            constant.append(o)
    return (*([Summand(tidy(sum(constant[1:], constant[0])))] if constant else []), *others)


def matrix_function(matrix_at: Callable[[Any], Any]) -> Action:
    """Return the action of a matrix that is made anew from each ``p``."""
    return Action(partial(_made_times, matrix_at, False), partial(_made_times, matrix_at, True))


def _made_times(matrix_at: Callable[[Any], Any], is_adjoint: bool, x: Array, p: Any) -> Array:
    if current_trace():
        raise Untraceable("an operator is made anew at each time. Write it as [O0, [O1, f], ...]")
    matrix = matrix_at(p)
    return matrix_product(_dagger(matrix) if is_adjoint else matrix, x)


def _left(own: Any, x: Array, p: Any) -> Array:
    return own.apply(x, p) if isinstance(own, Action) else _multiply(own, x)


def _right(own: Any, rho: Array, p: Any) -> Array:
    if isinstance(own, Action):
        return np.conj(np.swapaxes(own.apply(np.conj(np.swapaxes(rho, 0, 1)), p), 0, 1))
    return _times_adjoint(rho, own)


@as_one_operation
def _times_adjoint(rho: Array, matrix: sp.csr_array) -> Array:
    return matrix_product(matrix.conj(copy=False), rho, 1)


def _trace(own: Any, rho: Array, p: Any) -> Array:
    if isinstance(own, Action):
        return np.sum(diagonal(_left(own, rho, p)), axis=0)
    entries = own.tocoo()
    return np.sum(entries.data[:, np.newaxis] * rho[entries.col, entries.row], axis=0)


def _total(terms: Iterable[Array], like: Array) -> Array:
    terms = list(terms)
    return functools.reduce(operator.add, terms) if terms else 0 * like


def _weighted(coefficient: Coefficient | None, p: Any, x: Array) -> Array:
    return coefficient(p) * x if coefficient else x


def _dagger(own: Any) -> Any:
    return Action(own.adjoint, own.apply) if isinstance(own, Action) else own.conj().T.tocsr()


def _composed(a: Any, b: Any) -> Any:
    if not isinstance(a, Action) and not isinstance(b, Action):
        return a @ b
    return Action(partial(_in_turn, a, b), partial(_in_turn, _dagger(b), _dagger(a)))


def _in_turn(a: Any, b: Any, x: Array, p: Any) -> Array:
    return _left(a, _left(b, x, p), p)


def _both(f: Coefficient | None, g: Coefficient | None) -> Coefficient | None:
    return partial(_product_of, f, g) if f and g else f or g


def _product_of(f: Coefficient, g: Coefficient, p: Any) -> Array:
    return f(p) * g(p)


def _conjugate(f: Coefficient, p: Any) -> Array:
    return np.conj(f(p))


def _constant(value: complex, p: Any) -> complex:
    return value
