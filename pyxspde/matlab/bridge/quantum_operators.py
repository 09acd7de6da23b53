"""The operator functions and builders of xSPDE's quantum toolbox.

A script's mode 1 varies fastest, so its modes are those of ``pyxspde.quantum`` in reverse. A
negative mode number asks for the adjoint.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyxspde.kernels.tracing.matrix_products import matrix_product
from pyxspde.matlab.bridge.plain import is_empty, items_of
from pyxspde.matlab.bridge.quantum_terms import OperatorSum
from pyxspde.matlab.runtime.registry import quantum_function
from pyxspde.matlab.runtime.sparse_matrices import compressed, held
from pyxspde.matlab.runtime.structs import as_struct
from pyxspde.matlab.runtime.values import (
    EMPTY,
    Cell,
    MatlabError,
    MatlabValue,
    count_of,
    is_traced,
    numbers,
    padded,
    shape_of,
    simplest,
    whole,
    wholes,
)
from pyxspde.quantum.modes import annihilation, on_mode
from pyxspde.quantum.products import tidy
from pyxspde.quantum.system import require_room

_QUBIT_MATRICES = {
    "Sx": [[0, 1], [1, 0]],
    "Sy": [[0, -1j], [1j, 0]],
    "Sz": [[1, 0], [0, -1]],
    "Ha": [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]],
    "Ph": [[1, 0], [0, 1j]],
    "P8": [[1, 0], [0, np.exp(0.25j * np.pi)]],
}
# Gives an operator's matrix on a mode, from the number of its levels.
_OnMode = Callable[[int], Any]


def setting(p: Any, name: str, default: Any) -> Any:
    value = getattr(as_struct(p), name, None)
    return default if is_empty(value) else value


def levels_of(p: Any) -> list[int]:
    """Return ``nmax`` for each of the ``modes``."""
    levels = wholes(setting(p, "nmax", 2))
    modes = whole(setting(p, "modes", len(levels)))
    if min(modes, *levels) < 1:
        raise MatlabError("modes and each entry of nmax, a number of levels, must be at least 1.")
    return _filled(levels, modes)


def has_operator_functions(p: Any) -> bool:
    """Tell whether a state has an axis for each mode."""
    return whole(setting(p, "quantum", 1)) != 2 and not whole(setting(p, "sparse", 0))


def state_axes(p: Any) -> list[int]:
    """Return the shape of one path's state."""
    levels = levels_of(p)
    return levels if has_operator_functions(p) else [math.prod(levels)] * whole(p.quantum)


def _filled(values: Any, count: int) -> list[Any]:
    return [*values, *[values[-1]] * (count - len(values))][:count]


def _offer(name: str, *spellings: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return quantum_function(name, *spellings or [name.lower()])


def _act(matrix_of: _OnMode, mode: int, psi: MatlabValue) -> Any:
    if not mode:
        raise MatlabError("modes are numbered from 1, not 0.")
    psi, axis = numbers(psi), abs(mode) - 1
    if isinstance(psi, OperatorSum) and psi.levels:
        dims = psi.levels[::-1]
        whole_space = on_mode(matrix_of(psi.levels[axis]), len(dims) - 1 - axis, dims)
        return psi.mapped((whole_space if mode > 0 else whole_space.dag()).matrix.__matmul__)
    psi = psi.reshape(padded(psi.shape, axis + 1))
    matrix = tidy(matrix_of(psi.shape[axis]))
    return simplest(matrix_product(matrix if mode > 0 else matrix.conj().T.tocsr(), psi, axis))


def _qubit(matrix: Any) -> _OnMode:
    """Return an operator on the two lowest levels, which erases any others."""
    return lambda levels: np.pad(np.array(matrix), (0, max(levels - 2, 0)))[:levels, :levels]


def _pair(k: MatlabValue) -> tuple[int, int]:
    modes = wholes(k)
    if len(modes) not in (1, 2):
        raise MatlabError(f"an operator takes one or two modes, but got {len(modes)}.")
    return modes[0], modes[-1]


def _define(name: str, matrix_of: _OnMode) -> None:
    _offer(name)(lambda k, psi: _act(matrix_of, whole(k), psi))


def _define_on_pair(name: str, matrix_of: _OnMode) -> None:
    def on_both(k: MatlabValue, psi: MatlabValue) -> Any:
        first, second = _pair(k)
        return _act(matrix_of, first, _act(matrix_of, second, psi))

    _offer(name)(on_both)


_define("A", annihilation)
_define("A2", lambda levels: annihilation(levels) @ annihilation(levels))
for _name, _matrix in _QUBIT_MATRICES.items():
    _define(_name, _qubit(_matrix))
    if _name.startswith("S"):
        _define_on_pair(_name + "2", _qubit(_matrix))


@_offer("N")
def _number(k: MatlabValue, psi: MatlabValue) -> Any:
    i, j = _pair(k)
    raised, lowered = (i, abs(j)) if i > 0 else (abs(j), -i)
    if raised == lowered:
        return _act(lambda levels: sp.diags_array(np.arange(levels, dtype=float)), raised, psi)
    return _act(annihilation, -raised, _act(annihilation, lowered, psi))


@_offer("Cx")
def _controlled_not(k: MatlabValue, psi: MatlabValue) -> Any:
    control, target = map(abs, _pair(k))
    if control == target:
        raise MatlabError("Cx needs two different modes, [control, target].")
    kept = _act(_qubit(np.eye(2)), target, _act(_qubit(np.diag([1, 0])), control, psi))
    return kept + _act(_qubit(np.eye(2)[::-1]), target, _act(_qubit(np.diag([0, 1])), control, psi))


@_offer("Mkbose")
def _ladder_matrices(*given: MatlabValue) -> Cell:
    """Return ``Mkbose([list, [power,]] p)``."""
    if not 0 < len(given) < 4:
        raise MatlabError("call it as Mkbose(p), Mkbose(list, p) or Mkbose(list, power, p).")
    levels = levels_of(given[-1])
    count, size = len(levels), math.prod(levels)
    chosen = wholes(given[0]) if len(given) > 1 else list(range(1, count + 1))
    if not set(chosen) <= set(range(1, count + 1)):
        raise MatlabError(f"Mkbose is asked for the modes {chosen}, but there are {count}.")
    require_room(size, False)
    power = whole(given[1]) if len(given) > 2 else 1
    return Cell(
        held((on_mode(annihilation(levels[j - 1]), count - j, tuple(levels[::-1])) ** power).matrix)
        if j in chosen
        else EMPTY
        for j in range(1, count + 1)
    )


@_offer("Mknumber")
def _number_state(n: MatlabValue, p: MatlabValue) -> Any:
    levels = levels_of(p)
    occupations = _filled(wholes(n), len(levels))
    if not all(0 <= own < top for own, top in zip(occupations, levels, strict=True)):
        raise MatlabError(
            f"Mknumber is given the occupations {occupations}, but nmax = {levels} counts levels "
            "from occupation 0."
        )
    is_mixed = whole(setting(p, "quantum", 1)) == 2
    require_room(math.prod(levels), is_mixed)
    state = np.zeros(levels)
    state[tuple(occupations)] = 1
    if has_operator_functions(p):
        return state.reshape(padded(levels, 2))
    column = state.reshape((-1, 1), order="F")
    return column * column.T if is_mixed else column


@_offer("Mkvacs")
def _vacuum(p: MatlabValue) -> Any:
    return _number_state(0, p)


@_offer("BoseHubbardH", "BoseHubbardH")
def _bose_hubbard(hopping: MatlabValue, kerr: MatlabValue, psi: MatlabValue, p: Any) -> Any:
    """Return Hψ for H = ½ Σ O(i,j) a†(i) a(j) + Σ K(j) n(j)²."""
    couplings, strengths = _coefficients(hopping, kerr, len(levels_of(p)))
    total = 0.0 * numbers(psi)
    for (i, j), coupling in couplings.items():
        total = total + coupling / 2 * _number(np.array([i, j]) + 1, psi)
    for j, strength in strengths.items():
        total = total + strength * _number(j + 1, _number(j + 1, psi))
    return total


@_offer("Mkbosehubbard", "MkBoseHubbard")
def _bose_hubbard_matrix(hopping: MatlabValue, kerr: MatlabValue, p: Any) -> Any:
    modes, a = len(levels_of(p)), items_of(setting(p, "a", EMPTY))
    couplings, strengths = _coefficients(hopping, kerr, modes)
    if len(a) < modes or any(map(is_empty, a[:modes])):
        raise MatlabError("Mkbosehubbard needs an operator for each mode: set p.a = Mkbose(p).")

    def moving(i: int, j: int) -> Any:
        return compressed(a[i]).conj().T @ compressed(a[j])

    terms = [coupling / 2 * held(moving(*pair)) for pair, coupling in couplings.items()]
    terms += [strength * held(moving(j, j) @ moving(j, j)) for j, strength in strengths.items()]
    return sum(terms, 0 * held(moving(0, 0)))


def _coefficients(hopping: Any, kerr: Any, modes: int) -> tuple[dict, dict]:
    """Return O by pair of modes, and K by mode, without their zeros. They may depend on time.

    O is given as a matrix, as a row of bonds, or as one number for an open chain.
    """
    shape, given = shape_of(hopping), _entries(hopping)
    if 1 not in shape:
        if shape != (modes, modes):
            raise MatlabError(f"the matrix of couplings is {shape}, for {modes} modes.")
        couplings = {(i, j): given[i + modes * j] for i, j in np.ndindex(shape)}
    else:
        bonds, couplings = given * (modes - 1) if len(given) == 1 else given, {}
        if len(bonds) > modes:
            raise MatlabError(
                f"there are {len(bonds)} couplings, but a ring has only {modes} bonds."
            )
        for j, bond in enumerate(bonds):
            couplings[(j + 1) % modes, j], couplings[j, (j + 1) % modes] = np.conj(bond), bond
    return _nonzero(couplings), _nonzero(dict(enumerate(_filled(_entries(kerr), modes))))


def _entries(value: MatlabValue) -> list[Any]:
    in_order = numbers(value).T.reshape(-1)
    return [in_order[n] for n in range(count_of(value))]


def _nonzero(entries: dict) -> dict:
    return {key: own for key, own in entries.items() if is_traced(own) or own}
