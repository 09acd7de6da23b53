"""Pieces of a port's source that use ``pyxspde.quantum``, and their products."""

import functools
from typing import NamedTuple

import attrs

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.plain_structs import NotPlainError

BOSE_HUBBARD = '''\
def bose_hubbard(a, hopping, kerr):
    """Return ½ Σ O(i,j) a†(i) a(j) + Σ K(j) n(j)². O is a matrix, its bonds, or one for a chain."""
    hopping, kerr = np.squeeze(hopping), np.ravel(kerr)
    if hopping.ndim < 2:
        bonds = hopping if hopping.ndim else [hopping] * (len(a) - 1)
        hopping = np.zeros((len(a), len(a)), complex)
        for j, bond in enumerate(bonds):
            k = (j + 1) % len(a)
            hopping[k, j], hopping[j, k] = np.conj(bond), bond
    hops = sum(hopping[i, j] / 2 * a[i].dag() * a[j] for i, j in np.argwhere(hopping))
    return hops + sum(kerr[min(j, len(kerr) - 1)] * (b.dag() * b) ** 2 for j, b in enumerate(a))'''


@attrs.frozen
class QuantumType(t.Type):
    """A value of ``pyxspde.quantum``: an "operator", a "state", or a list of "ladders"."""

    kind: str


OPERATOR, STATE, LADDERS = map(QuantumType, ("operator", "state", "ladders"))
IDENTITY = Code("1", t.number(1))


class Term(NamedTuple):
    """An operator, times a number that depends on the time, if there is one."""

    code: Code
    factor: s.SyntaxNode | None = None


def whole(code: Code) -> str:
    if not (code.numeric and code.numeric.is_scalar and code.numeric.is_real):
        raise NotPlainError
    return code.at(c.ATOM) if code.numeric.kind == "int" else f"round({code.text})"


def from_zero(code: Code) -> str:
    return str(int(code.text) - 1) if code.text.isdigit() else f"{whole(code)} - 1"


def filled(values: str, count: str) -> str:
    """Return a vector with its last entry repeated, or cut, to so many."""
    return f'np.take({values}, range({count}), mode="clip")'


def type_of(*codes: Code) -> t.Type:
    types = [code.type for code in codes]
    return STATE if STATE in types else OPERATOR if OPERATOR in types else t.NUMBERS


def adjoint(code: Code) -> Code:
    if code.type != OPERATOR:
        raise NotPlainError
    return Code(f"{code.at(c.ATOM)}.dag()", OPERATOR)


def times(a: Code, b: Code) -> Code:
    if IDENTITY in (a, b):
        return b if a == IDENTITY else a
    # A quotient on the right keeps its value without brackets, since its divisor is a number.
    return Code(f"{a.at(c.PRODUCT)} * {b.at(c.PRODUCT)}", type_of(a, b), c.PRODUCT)


def term_product(a: Term, b: Term) -> Term:
    factors = [x.factor for x in (a, b) if x.factor]
    factor = functools.reduce(functools.partial(s.Binary, "*"), factors) if factors else None
    return Term(times(a.code, b.code), factor)
