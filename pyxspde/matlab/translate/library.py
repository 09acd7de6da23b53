"""Calls of MATLAB's and xSPDE's own functions."""

import cmath
import keyword
import math
from typing import Any

from pyxspde.errors import did_you_mean
from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.bridge.lattice import HELPERS, OTHER_HELPERS
from pyxspde.matlab.bridge.toolboxes import quantum_functions
from pyxspde.matlab.namespace import FUNCTIONS
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.runtime.calling import takes_nargout
from pyxspde.matlab.runtime.values import attribute_for
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import numpy_forms, stages, unsupported
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.lattice_forms import lattice_call
from pyxspde.matlab.translate.scope import FunctionScope, helper
from pyxspde.matlab.translate.subscripts import spread_values, variable

_CONSTANTS = {
    **{"pi": ("np.pi", math.pi), "i": ("1j", 1j), "j": ("1j", 1j)},
    **{"true": ("True", True), "false": ("False", False)},
    **dict.fromkeys(("inf", "Inf"), ("np.inf", math.inf)),
    **dict.fromkeys(("nan", "NaN"), ("np.nan", cmath.nan)),
}
_RESULTS: dict[str, t.Type] = {
    name: type_
    for type_, names in (
        (t.COUNT, "numel length ndims nnz exist strlength"),
        (t.FLAG, "isempty isscalar isvector isrow iscolumn ismatrix isequal isreal isnumeric"),
        (t.FLAG, "ischar iscell isstruct isa islogical isfile"),
        (t.Numeric((), "real", t.NOT_NEGATIVE), "norm tic toc cputime etime nchoosek"),
        (t.TextType(), "sprintf num2str mat2str int2str func2str class strjoin date datestr pwd"),
        (t.Numeric(None, "bool", t.NOT_NEGATIVE), "any all isnan isinf isfinite strcmp strcmpi"),
        (t.Numeric(None, "real", t.NOT_NEGATIVE), "abs var std zeros ones eye rand size find eps"),
        (t.REALS, "real imag angle randn randi mod rem atan2 hypot gamma realsqrt reallog"),
        (
            t.NUMBERS,
            "exp log log2 log10 sqrt sin cos tan sinh cosh tanh sech conj floor ceil round",
        ),
        (t.NUMBERS, "sum prod mean max min cumsum diff dot cross trapz linspace logspace double"),
        (
            t.NUMBERS,
            "diag fft ifft expm inv det trace erf erfc polyfit polyval interp1 integral sign",
        ),
        (
            t.NUMBERS,
            "Int Ave D1 D2 DS xint xave xd xd1 xd2 xgraphicsfft xshape besselj besseli fzero",
        ),
    )
    for name in names.split()
}
# These look at their arguments but never call or keep a function in them.
_ONLY_LOOK = {"numel", "length", "size", "isempty", "isfield", "isstruct", "iscell", "func2str"}
_ONLY_LOOK |= {"disp", "fprintf", "sprintf", "error", "warning", *HELPERS, *OTHER_HELPERS}


def _failure(name: str, scope: FunctionScope) -> str | None:
    """Return why a name that is not the script's own cannot be used, if it cannot."""
    if name in scope.program.library:
        return None
    if name in unsupported.REFUSALS:
        return f"{name} {unsupported.REFUSALS[name]}."
    if len(name) > 2 and name in quantum_functions():  # A shorter one is more likely a variable.
        return f"{name} belongs to xSPDE's quantum toolbox, so it needs quantum to be set."
    hint = did_you_mean(name, [*filter(scope.has, scope.variables), *FUNCTIONS])
    return (
        f"{name!r} is neither a variable that has been set nor a supported function.{hint} "
        f"A function of your own can go in this file or in {name}.m beside it."
    )


def spelling(name: str, node: s.SyntaxNode, scope: FunctionScope) -> str:
    """Return how a port names a library function, or stop if there is none."""
    if reason := _failure(name, scope):
        raise scope.refuse(node, reason)
    scope.program.library_names.add(name)
    return f"ml.{name}{'_' * keyword.iskeyword(name)}"


def deferred_failure(
    name: str, node: s.SyntaxNode, scope: FunctionScope, *, is_called: bool = True
) -> Code | None:
    """Return code that fails for a missing name when it is reached, if it may never be.

    MATLAB looks a name up only then. Within ``try``, that would run the handler in silence.
    """
    function = scope.function
    is_optional = function is not scope.program.entry and not function.wanted
    if scope.may_not_run is None or not (scope.may_not_run or is_optional or not is_called):
        return None
    if unsupported.runs_code(name) or not (reason := _failure(name, scope)):
        return None
    error = scope.refuse(node, reason)
    scope.program.missing[name] = error
    scope.program.deferred.append(f"{error} The script will stop if it gets there.")
    return Code(c.call("ml.error", c.quoted(reason)))


def invoke(
    name: str, node: s.SyntaxNode, scope: FunctionScope, count: int
) -> tuple[Code, list[t.Type]]:
    arguments = s.arguments_of(node)
    if name in unsupported.FIGURE_COMMANDS or name in unsupported.WITHOUT_EFFECT:
        if name == "hist":
            raise scope.refuse(node, "hist is not supported for its counts. Use histcounts.")
        scope.program.skip(name, scope)
        stand_in = "ml.Struct()" if count <= 1 else f"[ml.Struct()] * {count}"
        return Code(stand_in), []
    if special := _special_form(name, arguments, scope):
        return special, []
    if failure := deferred_failure(name, node, scope):
        return failure, []
    function = spelling(name, node, scope)
    if count > 1 and not takes_nargout(scope.program.library[name]):
        raise scope.refuse(node, f"{name} is supported with one output only.")
    options = [f"nargout={count}"] * (count != 1 and takes_nargout(scope.program.library[name]))
    if name in COMMANDS:
        return stages.command(name, arguments, scope, count)
    if name in ("zeros", "ones") and (like := _filled_like(name, arguments, scope)):
        return like, []
    if name in _ONLY_LOOK or name == "rmfield":
        codes = [
            scope.value(a) if isinstance(a, s.Name) else _plain_text(a, scope) for a in arguments
        ]
    else:
        codes = spread_values(arguments, scope, keep_layouts=True)
    if count <= 1 and not any(code.is_starred for code in codes):
        plain = lattice_call(name, arguments, codes, scope) if name in HELPERS else None
        if plain := plain or numpy_forms.plain_call(name, codes) or _of_struct(name, codes):
            return plain, []
    type_ = _result(name, codes) if count <= 1 else t.UNKNOWN
    if name in _ONLY_LOOK:
        return Code(c.call(function, *map(c.canonical, codes), *options), type_), []
    results: list[t.Type] = [t.COUNT] * count if name == "size" else []
    return helper(function.removeprefix("ml."), codes, type_, *options), results


def _filled_like(name: str, arguments: list[s.SyntaxNode], scope: FunctionScope) -> Code | None:
    """Translate ``zeros(size(x))``, for an array of known layout."""
    given = s.arguments_of(arguments[0]) if len(arguments) == 1 else []
    if len(given) != 1 or s.called_name(arguments[0]) != "size" or scope.has("size"):
        return None
    model = scope.value(given[0])
    if not (model.numeric and model.numeric.shape):
        return None
    sign = t.POSITIVE if name == "ones" else t.NOT_NEGATIVE
    return Code(f"np.{name}({model.at(c.ATOM)}.shape)", model.numeric.but(kind="real", sign=sign))


def _plain_text(node: s.SyntaxNode, scope: FunctionScope) -> Code:
    return spread_values([node], scope, keep_layouts=True)[0]


def _result(name: str, codes: list[Code]) -> t.Type:
    type_ = _RESULTS.get(name, t.UNKNOWN)
    scalars = [code.numeric for code in codes if code.numeric and code.numeric.is_scalar]
    if name == "size" and len(codes) == 2 and codes[1].numeric and codes[1].numeric.is_scalar:
        return t.COUNT
    if name == "cell":
        return t.CellType(None, t.UNDEFINED)
    if name == "isfield" and isinstance(codes[-1].type, t.TextType):
        return t.FLAG
    if name in ("strcmp", "strcmpi") and all(isinstance(code.type, t.TextType) for code in codes):
        return t.FLAG
    if name in ("rand", "randn", "eps") and not codes:
        return t.Numeric((), "real", t.ANY_SIGN if name == "randn" else t.NOT_NEGATIVE)
    if name in numpy_forms.ELEMENTWISE and codes and len(scalars) == len(codes):
        stays_real = name in numpy_forms.STAY_REAL and all(x.is_real for x in scalars)
        return t.Numeric((), "real" if stays_real else "complex")
    return type_


def _of_struct(name: str, codes: list[Code]) -> Code | None:
    """Keep track of a struct through ``struct`` and ``rmfield``."""
    words = [code.type.value if isinstance(code.type, t.TextType) else None for code in codes]
    text = c.call(f"ml.{name}", *map(c.canonical, codes))
    if name == "struct" and len(codes) % 2 == 0 and all(words[::2]):
        types = [c.canonical(code).type for code in codes[1::2]]
        if not any(isinstance(type_, t.CellType) or type_ == t.UNKNOWN for type_ in types):
            names = [attribute_for(word or "") for word in words[::2]]
            return Code(text, t.StructType(dict(zip(names, types, strict=True))))
    if (
        name == "rmfield"
        and len(codes) == 2
        and words[1]
        and isinstance(codes[0].type, t.StructType)
    ):
        struct_type: Any = codes[0].type
        kept = {k: v for k, v in struct_type.fields.items() if k != attribute_for(words[1])}
        return Code(text, t.StructType(kept, struct_type.open))
    return None


def _special_form(name: str, arguments: list[s.SyntaxNode], scope: FunctionScope) -> Code | None:
    """Translate what needs to see the script's variables, or is a constant."""
    words = [argument.value for argument in arguments if isinstance(argument, s.Text)]
    if name in _CONSTANTS and not arguments:
        return Code(_CONSTANTS[name][0], t.number(_CONSTANTS[name][1]))
    if name == "mfilename":
        path = scope.function.path
        return Code(c.quoted(path.stem), t.TextType())
    if (
        name == "exist"
        and words
        and isinstance(arguments[0], s.Text)
        and words[1:] in ([], ["var"])
    ):
        if scope.has(words[0]):
            scope.preset[words[0]] = None
            return Code(f"{variable(words[0], scope).text} is not None", t.FLAG, c.COMPARISON)
        if words[1:]:
            return Code("False", t.FLAG)
        if words[0] in FUNCTIONS or scope.program.find(words[0], scope.function.path):
            return Code("2", t.number(2))
    if name == "save" and arguments:
        chosen = [a.value if isinstance(a, s.Text) else None for a in arguments[1:]]
        names = [word for word in chosen if word not in ("-v6", "-v7", "-v7.3", "-mat")]
        if not all(map(scope.has, names)):
            raise scope.refuse(
                arguments[0],
                "save is supported as save(file, 'x', 'y'), for variables that are set.",
            )
        names = names or [word for word in scope.variables if scope.has(word)]
        scope.preset.update(
            {n: None for n in names if n and isinstance(scope.variables[n], t.Maybe)}
        )
        pairs = (f"{c.quoted(n)}: {c.canonical(variable(n, scope)).text}" for n in names if n)
        return Code(c.call("ml.save", scope.value(arguments[0]), f"{{{', '.join(pairs)}}}"))
    return None
