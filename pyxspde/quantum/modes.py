"""The operators of oscillators and spins, and products of separate systems."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse as sp

from pyxspde.engine import limits
from pyxspde.errors import InputError
from pyxspde.problem import validation
from pyxspde.quantum.operators import Dims, Operator, State, is_qobj, read_dims

# A sparse operator of one mode takes about this much for each state, while it is made.
_BYTES_PER_STATE = 40
_MOST_MODES = 1000


@attrs.frozen(eq=False)
class Spin:
    """The operators of one spin, whose level 0 has the largest ``jz``.

    Attributes
    ----------
    x, y, z : Operator
        The components of the spin, divided by its size j. For j = 1/2 they are Pauli's matrices.
    jx, jy, jz : Operator
        The components of the spin, with ħ = 1.
    plus, minus : Operator
        ``jx ± i jy``, which raise and lower ``jz``.
    """

    x: Operator
    y: Operator
    z: Operator
    jx: Operator
    jy: Operator
    jz: Operator
    plus: Operator
    minus: Operator


def bose(levels: int | Sequence[int]) -> list[Operator]:
    """Return the annihilation operator of each of several oscillators.

    Parameters
    ----------
    levels : int or sequence of int
        The number of levels of each mode, whose occupations run from 0. A mode of 2 is a qubit.

    Returns
    -------
    list of Operator
        One for each mode, all on the space of all the modes.

    Raises
    ------
    InputError
        If the operators would not fit in the memory.
    """
    dims = read_dims("levels", levels)
    _require_room(dims, len(dims))
    operators = [on_mode(annihilation(count), n, dims) for n, count in enumerate(dims)]
    for operator in operators:
        operator._bosons = frozenset(n for n, count in enumerate(dims) if count > 2)
    return operators


def spins(count: int, j: float = 0.5) -> list[Spin]:
    """Return the operators of each of several spins.

    Parameters
    ----------
    count : int
        The number of spins.
    j : float, default 1/2
        The size of each, a multiple of 1/2.

    Returns
    -------
    list of Spin
        One for each spin, all on the space of all the spins.

    Raises
    ------
    InputError
        If the operators would not fit in the memory.
    """
    twice = 2 * validation.number("j", j)
    if twice < 1 or twice != round(twice):
        validation.refuse("j", j, "a positive multiple of 1/2")
    dims = (round(twice) + 1,) * validation.count("The number of spins", count, most=_MOST_MODES)
    _require_room(dims, 8 * len(dims))
    m = j - np.arange(dims[0], dtype=float)
    raising = sp.diags_array(np.sqrt(j * (j + 1) - m[1:] * (m[1:] + 1)), offsets=1)
    made = []
    for n in range(len(dims)):
        plus, jz = on_mode(raising, n, dims), on_mode(sp.diags_array(m), n, dims)
        minus = plus.dag()
        jx, jy = (plus + minus) / 2, (plus - minus) / 2j
        made.append(Spin(jx / j, jy / j, jz / j, jx, jy, jz, plus, minus))
    return made


def tensor(*factors: Any) -> Any:
    """Return the Kronecker product of operators, or of states.

    Parameters
    ----------
    *factors : Operator, State, array_like or int
        The parts, in the order of their modes. A whole number n is the identity on n levels.

    Returns
    -------
    Operator or State
        A state if any factor is a `State` or a vector.
    """
    if len(factors) == 1 and isinstance(factors[0], list | tuple):
        factors = tuple(factors[0])
    if not factors:
        raise InputError("tensor needs at least one factor.")
    if any(map(_is_state, factors)):
        states = [f if isinstance(f, State) else State(f) for f in factors]
        arrays = [state.full() for state in states]
        if any(array.ndim == 2 for array in arrays):
            arrays = [a if a.ndim == 2 else np.outer(a, a.conj()) for a in arrays]
        levels = [n for s, a in zip(states, arrays, strict=True) for n in s.dims or a.shape[:1]]
        return State(functools.reduce(np.kron, arrays), levels)
    parts = [Operator(sp.eye_array(f) if isinstance(f, int | np.integer) else f) for f in factors]
    dims = tuple(n for part in parts for n in part.dims)
    _require_room(dims, 1)
    result = Operator(functools.reduce(_kron, (part.matrix for part in parts)), dims)
    firsts = np.cumsum([0, *(len(part.dims) for part in parts)]).tolist()
    result._bosons = frozenset(
        first + n for first, part in zip(firsts, parts, strict=False) for n in part._bosons
    )
    return result


def annihilation(levels: int) -> sp.csr_array:
    return sp.csr_array(
        (np.sqrt(np.arange(1, levels)), (np.arange(levels - 1), np.arange(1, levels))),
        shape=(levels, levels),
    )


def on_mode(matrix: Any, mode: int, dims: Dims) -> Operator:
    """Return the operator that is ``matrix`` on one mode, and the identity on the others."""
    before, after = (sp.eye_array(math.prod(own)) for own in (dims[:mode], dims[mode + 1 :]))
    return Operator(_kron(_kron(before, matrix), after), dims)


def _kron(a: Any, b: Any) -> sp.csr_array:
    return sp.kron(a, b, format="csr")


def _is_state(value: Any) -> bool:
    if is_qobj(value):
        return bool(value.isket)
    is_dense = isinstance(value, list | tuple | np.ndarray)
    return isinstance(value, State) or (is_dense and np.shape(value)[1:] in ((), (1,)))


def _require_room(dims: Dims, operators: int) -> None:
    states = math.prod(dims)
    limits.require_memory(
        states * operators * _BYTES_PER_STATE,
        f"A space of {float(min(states, 10**300)):.3g} states",
        "Use fewer modes or levels.",
    )
