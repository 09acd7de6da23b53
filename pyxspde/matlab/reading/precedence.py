"""Grouping a run of operands and operators by MATLAB's precedence.

The grammar finds the tokens but groups some of them wrongly (it reads ``-a^2`` as ``(-a)^2``), so
its grouping is thrown away and done again here.
"""

from collections import deque
from collections.abc import Iterable

from pyxspde.matlab.reading.syntax import Binary, Range, SyntaxNode, Unary

_LEVELS = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("<", "<=", ">", ">=", "==", "~="),
    (":",),
    ("+", "-"),
    ("*", "/", "\\", ".*", "./", ".\\"),
)
_PREFIXES = ("+", "-", "~")
_TRANSPOSES = ("'", ".'")

Tokens = deque[SyntaxNode | str]


def group(tokens: Iterable[SyntaxNode | str]) -> SyntaxNode:
    return _level(deque(tokens), 0)


def _take(tokens: Tokens, operators: tuple[str, ...]) -> str | None:
    return str(tokens.popleft()) if tokens and tokens[0] in operators else None


def _level(tokens: Tokens, level: int) -> SyntaxNode:
    if level == len(_LEVELS):
        return _prefixed(tokens, powers=True)
    left = _level(tokens, level + 1)
    while operator := _take(tokens, _LEVELS[level]):
        right = _level(tokens, level + 1)
        if operator != ":":
            left = Binary(operator, left, right, line=left.line)
        elif _take(tokens, (":",)):
            left = Range(left, right, _level(tokens, level + 1), line=left.line)
        else:
            left = Range(left, None, right, line=left.line)
    return left


def _prefixed(tokens: Tokens, *, powers: bool) -> SyntaxNode:
    """Read signs and an operand. Powers and transposes bind tighter, and go left to right."""
    if sign := _take(tokens, _PREFIXES):
        operand = _prefixed(tokens, powers=powers)
        return Unary(sign, operand, line=operand.line)
    left = tokens.popleft()
    assert isinstance(left, SyntaxNode)
    while powers and (operator := _take(tokens, ("^", ".^", *_TRANSPOSES))):
        if operator in _TRANSPOSES:
            left = Unary(operator, left, line=left.line)
        else:
            left = Binary(operator, left, _prefixed(tokens, powers=False), line=left.line)
    return left
