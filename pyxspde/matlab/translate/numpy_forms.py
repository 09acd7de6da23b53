"""MATLAB functions as plain NumPy, for arguments whose types make the two agree."""

import math
from collections.abc import Callable

from pyxspde.matlab.runtime.elementary import SAME_AS_NUMPY
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.arithmetic import aligned, as_number, binary
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.types import Numeric

_OF_REALS = {"floor": "floor", "ceil": "ceil", "fix": "trunc"}
_OF_NOT_NEGATIVE = ("sqrt", "log", "log2", "log10", "log1p")
_RECIPROCALS = {"sech": "cosh", "csch": "sinh", "coth": "tanh", "sec": "cos", "cot": "tan"}
_OF_TWO_REALS = {"max": "fmax", "min": "fmin", "atan2": "arctan2", "hypot": "hypot"}
_SIGNS = {"exp": t.POSITIVE, "cosh": t.POSITIVE, "abs": t.NOT_NEGATIVE, "sqrt": t.NOT_NEGATIVE}

STAY_REAL = {"round", "mod", "rem", "gamma", "gammaln", "factorial", "erf", "erfc", "nthroot"}
STAY_REAL |= {"realsqrt", "reallog", "heaviside", "sind", "cosd", "sinc", "normpdf", "normcdf"}
ELEMENTWISE = {*STAY_REAL, *_OF_NOT_NEGATIVE, "asin", "acos", "acosh", "atanh", "besselj"}


def plain_call(name: str, codes: list[Code]) -> Code | None:
    if name in ("numel", "length") and len(codes) == 1:
        return _length(name, codes[0])
    if name not in _FORMS or not all(code.numeric for code in codes):
        return _keeping_layout(name, codes)
    return _FORMS[name](name, codes) or _keeping_layout(name, codes)


def _length(name: str, code: Code) -> Code | None:
    is_cell = isinstance(code.type, t.CellType) and name == "numel"
    return (
        Code(c.call("len", code), t.COUNT)
        if is_cell or (code.numeric and code.numeric.is_row)
        else None
    )


def _keeping_layout(name: str, codes: list[Code]) -> Code | None:
    """Call an elementwise helper on one array, and keep that array's NumPy shape."""
    if (
        name not in ELEMENTWISE - {"round", "normpdf"}
        or len(codes) != 1
        or not (type_ := codes[0].numeric)
        or not type_.shape
    ):
        return None
    kind = "real" if name in STAY_REAL and type_.is_real else "complex"
    return Code(c.call(f"ml.{name}", codes[0]), type_.but(kind=kind, sign=t.ANY_SIGN))


def _of_one(name: str, codes: list[Code]) -> Code | None:
    if len(codes) != 1:
        return None
    code = as_number(codes[0])
    type_ = code.numeric
    assert type_
    kind: t.Kind = "real" if type_.is_real else "complex"
    if name in ("realsqrt", "reallog"):
        result = type_.but(sign=t.NOT_NEGATIVE * (name == "realsqrt"), kind="real")
        return (
            Code(c.call(f"np.{name[4:]}", code), result) if type_.is_real and type_.shape else None
        )
    if name == "double":
        return code
    if name in ("real", "conj") and type_.is_real and type_.is_scalar:
        return code
    if name in ("real", "imag") and not code.text.isdigit():
        return Code(
            f"{code.at(c.ATOM)}.{name}", type_.but(kind="real", sign=type_.sign * (name == "real"))
        )
    if name in _RECIPROCALS and (inner := _of_one(_RECIPROCALS[name], codes)):
        return binary("./", Code("1", t.number(1)), inner)
    if (name in _OF_REALS and not type_.is_real) or (name in _OF_NOT_NEGATIVE and not type_.sign):
        return None
    sign = _SIGNS.get(name, t.ANY_SIGN) if type_.is_real or name == "abs" else t.ANY_SIGN
    kind = "real" if name in ("abs", "angle", "real", "imag") else kind
    kind = "bool" if name.startswith("is") else kind
    value = None
    if name == "sqrt":
        sign = type_.sign
        value = math.sqrt(type_.value) if type_.is_scalar and type_.value is not None else None
    function = SAME_AS_NUMPY.get(name) or _OF_REALS.get(name) or name
    # NumPy's angle of a negative real that is held as complex is -pi if its zero has a sign.
    module = "ml" if name == "angle" and not type_.is_real else "np"
    return Code(c.call(f"{module}.{function}", code), type_.but(kind=kind, sign=sign, value=value))


def _of_two(name: str, codes: list[Code]) -> Code | None:
    if len(codes) == 1 and name in ("max", "min"):
        type_ = codes[0].numeric
        if type_ and type_.is_row and type_.kind == "real" and type_.shape and type_.shape[1]:
            return Code(c.call(f"np.nan{name}", codes[0]), Numeric((), "real", type_.sign))
    types = [code.numeric for code in codes if code.numeric and code.numeric.is_real]
    if len(codes) != 2 or len(types) != 2 or not (operands := aligned(*map(as_number, codes))):
        return None
    signs = [type_.sign for type_ in types]
    sign = {"max": max(signs), "min": min(signs), "hypot": t.NOT_NEGATIVE}.get(name, t.ANY_SIGN)
    return Code(
        c.call(f"np.{_OF_TWO_REALS[name]}", *operands[:2]), operands[2].but(kind="real", sign=sign)
    )


def _axis(codes: list[Code]) -> int | None:
    """Return the 0-based axis of MATLAB's array that ``f(x)`` or ``f(x, dim)`` works along."""
    type_ = codes[0].numeric if codes else None
    if type_ is None or not type_.shape or len(codes) > 2 or type_.kind == "bool":
        return None
    if len(codes) == 2:
        axis = int(codes[1].text) - 1 if codes[1].text.isdigit() else -1
    elif type_.is_row and type_.shape[1] != t.ONE_PATH:
        axis = 1
    else:
        axis = 0 if isinstance(type_.shape[0], int) and type_.shape[0] > 1 else -1
    usable = range(type_.dropped, 1 if type_.flat else len(type_.shape))
    return axis if axis in usable else None


def _along_axis(name: str, codes: list[Code]) -> Code | None:
    if (axis := _axis(codes)) is None:
        return None
    array, type_ = codes[0], codes[0].numeric
    assert type_ and type_.shape
    option = f"axis={axis - type_.dropped}"
    if name in ("flip", "cumsum"):
        return Code(c.call(f"np.{name}", array, option), type_.but())
    if type_.is_row:
        return Code(c.call(f"np.{name}", array), Numeric((), type_.kind, min(type_.sign, 1)))
    shape = (*type_.shape[:axis], 1, *type_.shape[axis + 1 :])
    options = [option, *["keepdims=True"] * (axis > 0)]
    result = type_.but(shape=shape, dropped=type_.dropped or axis == 0, sign=min(type_.sign, 1))
    return Code(c.call(f"np.{name}", array, *options), result)


def _circshift(name: str, codes: list[Code]) -> Code | None:
    if len(codes) != 3 or not (codes[1].numeric and codes[1].numeric.kind == "int"):
        return None
    axis, type_ = _axis(codes[::2]), codes[0].numeric
    if axis is None or type_ is None:
        return None
    return Code(c.call("np.roll", *codes[:2], f"axis={axis - type_.dropped}"), type_.but())


def _filled(name: str, codes: list[Code]) -> Code | None:
    if not codes or not all(
        x.numeric and x.numeric.kind == "int" and x.numeric.sign for x in codes
    ):
        return None
    sizes = codes * 2 if len(codes) == 1 else codes
    shape = tuple(int(code.text) if code.text.isdigit() else None for code in sizes)
    type_ = Numeric(shape, "real", t.POSITIVE if name == "ones" else t.NOT_NEGATIVE)
    if name == "eye":
        return Code(c.call("np.eye", *codes), type_) if len(codes) < 3 else None
    if len(shape) == 2 and shape[0] == 1:
        return Code(c.call(f"np.{name}", sizes[1]), type_.but(dropped=True))
    return Code(f"np.{name}(({', '.join(code.text for code in sizes)}))", type_)


def _linspace(name: str, codes: list[Code]) -> Code | None:
    types = [code.numeric for code in codes if code.numeric and code.numeric.is_scalar]
    if (
        len(codes) != 3
        or len(types) != 3
        or types[2].kind != "int"
        or not (types[2].value or 0) > 1
    ):
        return None
    kind: t.Kind = "real" if types[0].is_real and types[1].is_real else "complex"
    length = types[2].value if codes[2].text.isdigit() else None
    return Code(c.call("np.linspace", *codes), t.row(length, kind, min(x.sign for x in types)))


_FORMS: dict[str, Callable[[str, list[Code]], Code | None]] = {
    **dict.fromkeys((*SAME_AS_NUMPY, *_OF_REALS, *_OF_NOT_NEGATIVE, *_RECIPROCALS), _of_one),
    **dict.fromkeys(_OF_TWO_REALS, _of_two),
    **dict.fromkeys(("sum", "mean", "prod", "flip", "cumsum"), _along_axis),
    **dict.fromkeys(("zeros", "ones", "eye"), _filled),
    **{
        "angle": _of_one,
        "double": _of_one,
        "realsqrt": _of_one,
        "reallog": _of_one,
        "circshift": _circshift,
        "linspace": _linspace,
    },
}
