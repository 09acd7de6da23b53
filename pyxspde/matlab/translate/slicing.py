"""Subscripts of an array of known shape, as NumPy's 0-based indices and slices."""

import attrs

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.types import Length, Numeric


@attrs.frozen
class _Pick:
    """What a subscript selects: an ``index`` that drops the axis, or a ``span`` that keeps it."""

    span: str | None
    length: Length
    index: str | None = None
    place: int | None = None


def zero_based(node: s.SyntaxNode, code: Code) -> str | None:
    """Return a scalar subscript as a Python index, which must not be able to wrap round."""
    if isinstance(node, s.End):
        return "-1"
    type_ = code.numeric
    if type_ is None or type_.kind != "int" or type_.sign != t.POSITIVE:
        return None
    if code.text.isdigit():
        return str(int(code.text) - 1)
    if code.precedence == c.SUM and code.text.endswith(" + 1"):
        return code.text.removesuffix(" + 1")
    return f"{code.at(c.SUM)} - 1"


def _pick(node: s.SyntaxNode, code: Code, length: Length) -> _Pick | None:
    if isinstance(node, s.Colon):
        return _Pick(":", length)
    # A slice past the end would be cut short in silence, so slices need a known length.
    limit = length if isinstance(length, int) else 1
    if (index := zero_based(node, code)) is not None:
        place = int(index) if index.isdigit() else None
        if place is not None and isinstance(length, int) and place >= length:
            return None  # The helper says what MATLAB would.
        span = f"{index}:{place + 1}" if place is not None and place < limit else f"[{index}]"
        return _Pick("-1:" if index == "-1" else span, 1, index, place)
    if isinstance(node, s.Range) and node.step is None and isinstance(node.start, s.Number):
        first, last = node.start.value, node.stop.value if isinstance(node.stop, s.Number) else None
        if isinstance(first, int) and isinstance(last, int) and 1 <= first <= last <= limit:
            return _Pick(f"{first - 1}:{last}", last - first + 1)
        if isinstance(first, int) and first >= 1 and isinstance(node.stop, s.End):
            left = max(length - first + 1, 0) if isinstance(length, int) else None
            return _Pick(f"{first - 1}:", left)
    return None


def sliced(base: Code, nodes: list[s.SyntaxNode], codes: list[Code]) -> Code | None:
    """Return ``base(subscripts...)`` in plain NumPy, or ``None`` if that cannot be done."""
    type_ = base.numeric
    if type_ is None or not type_.shape or not nodes:
        return None
    shape, flat = type_.shape, type_.flat
    if len(nodes) == 1:
        return None if flat else _linear(base, type_, nodes[0], codes[0])
    pairs = list(zip(nodes, codes, strict=True))
    while len(pairs) > len(shape) and (
        isinstance(pairs[-1][0], s.Colon) or pairs[-1][1].text == "1"
    ):
        pairs.pop()
    if flat or (len(pairs) == 2 and len(shape) > 2):
        if not all(isinstance(node, s.Colon) for node, _ in pairs[1:]) or None in shape[1:]:
            return None
        flat = True
    elif len(pairs) < len(shape) and all(map(t.is_one, shape[len(pairs) :])):
        pass
    elif len(pairs) != len(shape):
        return None
    pairs += [(s.Colon(), base)] * (len(shape) - len(pairs))
    picks = [_pick(node, code, length) for (node, code), length in zip(pairs, shape, strict=True)]
    return None if None in picks else _apply(base, type_, [pick for pick in picks if pick], flat)


def _linear(base: Code, type_: Numeric, node: s.SyntaxNode, code: Code) -> Code | None:
    shape = type_.shape or ()
    long_axes = [axis for axis, length in enumerate(shape) if not t.is_one(length)] or [0]
    if isinstance(node, s.Colon):
        is_row = type_.is_row and isinstance(shape[1], int | None)
        turned = type_.but(shape=shape[::-1], dropped=False)
        return Code(f"{base.at(c.ATOM)}[:, None]", turned) if is_row else None
    if len(long_axes) > 1 or (pick := _pick(node, code, shape[long_axes[0]])) is None:
        return None
    picks = [
        pick if axis == long_axes[0] else _Pick(":", length, "0" if length == 1 else None)
        for axis, length in enumerate(shape)
    ]
    return _apply(base, type_, picks, flat=False)


def _apply(base: Code, type_: Numeric, picks: list[_Pick], flat: bool) -> Code | None:
    if type_.dropped and picks[0].span not in (":", "0:1", "-1:"):
        return None
    if all(pick.index for pick in picks):
        indices = [pick.index or "" for pick in picks[type_.dropped :]]
        place, values = picks[-1].place, type_.value
        value = values[place] if values and place is not None and place < len(values) else None
        result = Numeric((), type_.kind, type_.sign, value)
        return Code(f"{base.at(c.ATOM)}[{', '.join(indices)}]", result)
    dropped = type_.dropped or picks[0].index is not None
    first = [] if type_.dropped else [picks[0].index or picks[0].span or ""]
    indices = [*first, *(pick.span or "" for pick in picks[1:])]
    lists = sum(index.startswith("[") for index in indices)
    if lists > 1 or (lists and not type_.dropped and dropped and not indices[1].startswith("[")):
        return None  # NumPy would pair the lists up, or move their axis to the front.
    while indices and indices[-1] == ":":
        indices.pop()
    result = type_.but(shape=tuple(pick.length for pick in picks), dropped=dropped, flat=flat)
    if not indices:
        return Code(base.text, result, base.precedence)
    return Code(f"{base.at(c.ATOM)}[{', '.join(indices)}]", result)
