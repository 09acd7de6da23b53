"""Variables, their fields and their subscripts."""

import attrs

from pyxspde.matlab.bridge.names import CALLBACKS
from pyxspde.matlab.bridge.versions import OLD_READS, RENAMED
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.runtime.values import attribute_for
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.scope import FunctionScope, helper, translate
from pyxspde.matlab.translate.slicing import sliced, zero_based

# The engine keeps these as tuples.
_TUPLES = {"ranges": "real", "origins": "real", "points": "int", "steps": "int", "ensembles": "int"}


def variable(name: str, scope: FunctionScope) -> Code:
    scope.read.add(name)
    type_, text = t.defined(scope.variables[name]), scope.spelling(name)
    if type_ == t.DRAWN:
        return Code("ml.Struct()")
    is_counter = name in ("i", "j") and isinstance(type_, t.Numeric) and type_.is_scalar
    may_be_unset = isinstance(scope.variables[name], t.Maybe)
    if is_counter and may_be_unset and name not in scope.function.parameters:
        scope.preset[name] = "1j"  # Until it is set, it is the imaginary unit.
        return Code(text, t.Numeric((), "complex"))
    if isinstance(type_, t.Numeric) and type_.listed:
        text = f"np.broadcast_arrays(*{text})" if may_be_tiled(type_, scope) else text
        return Code(f"np.stack({text})", attrs.evolve(type_, listed=False))
    return Code(text, type_)


def may_be_tiled(type_: t.Numeric, scope: FunctionScope) -> bool:
    """Tell whether NumPy's array may be smaller than its type, as up to 3.2 coordinates are."""
    return type_.flat and scope.program.version.is_flat


def field_name(node: s.Field, scope: FunctionScope) -> str | None:
    """Return the attribute that a field is kept in, if the script spells it out."""
    name = node.name.value if isinstance(node.name, s.Text) else node.name
    if not isinstance(name, str):
        return None
    if not (name.isascii() and name.isidentifier() and name[0] != "_"):
        raise scope.refuse(node, f"{name!r} is not a valid field name.")
    return attribute_for(name)


def field_code(node: s.Field, scope: FunctionScope) -> Code:
    """Return a field's name as a value."""
    return Code(c.quoted(node.name)) if isinstance(node.name, str) else scope.value(node.name)


@translate.register
def _field(node: s.Field, scope: FunctionScope) -> Code:
    key = (node.base.name if isinstance(node.base, s.Name) else "", node.name)
    if key in scope.function.aliases:
        return variable(scope.function.aliases[key], scope)
    base, name = scope.value(node.base), field_name(node, scope)
    type_ = base.type
    if isinstance(type_, t.StructType) and name and name in type_.fields:
        scope.program.own_reads.update([name] * (not type_.open))
        return Code(f"{base.at(c.ATOM)}.{name}", t.defined(type_.fields[name]))
    if isinstance(type_, t.Engine) and name and (known := _of_engine(base, type_, name, scope)):
        return known
    if name is None or RENAMED.get(name, name) in CALLBACKS:
        scope.program.loose_callbacks.add(RENAMED.get(name, name) if name else "*")
    if isinstance(type_, t.StructType) and name:
        return Code(f"{base.at(c.ATOM)}.{name}")
    if isinstance(type_, t.Engine) and name:
        return Code(c.call("ml.field", base, field_code(node, scope)))
    return helper("field", [base, field_code(node, scope)])


def _of_engine(base: Code, engine: t.Engine, name: str, scope: FunctionScope) -> Code | None:
    if name in engine.constants.fields:
        return Code(f"{base.at(c.ATOM)}.{name}", t.defined(engine.constants.fields[name]))
    if scope.program.version.has_old_names:
        name = OLD_READS.get(name, name)
    type_ = engine.names.get(name)
    if type_ is None or type_ == t.UNKNOWN:
        return None
    text = f"{base.at(c.ATOM)}.{name}"
    if name not in _TUPLES:
        return Code(text, type_)
    assert isinstance(type_, t.Numeric)
    if type_.is_single:
        return Code(f"{text}[0]", t.Numeric((), _TUPLES[name], type_.sign))  # type: ignore[arg-type]
    return Code(f"np.array({text}, float)", type_)


def subscripts(base: Code, nodes: list[s.SyntaxNode], scope: FunctionScope) -> list[Code]:
    """Translate the subscripts of a value, in which ``end`` is one of its lengths."""
    codes = []
    for place, node in enumerate(nodes, 1):
        counts = [str(place), str(len(nodes))] * (len(nodes) > 1)
        scope.ends.append(Code(c.call("ml.end", c.canonical(base), *counts), t.COUNT))
        codes += spread_values([node], scope)
        scope.ends.pop()
    return codes


@translate.register
def _end(node: s.End, scope: FunctionScope) -> Code:
    if not scope.ends:
        raise scope.refuse(node, "end can only stand in the subscript of a variable.")
    return scope.ends[-1]


def indexed(base: Code, node: s.Index, scope: FunctionScope) -> Code:
    """Translate ``base(...)`` or ``base{...}`` where the base is not known to be a function."""
    if node.braces:
        return _content(base, node, scope)
    codes = subscripts(base, node.arguments, scope)
    plain = None if any(code.is_starred for code in codes) else sliced(base, node.arguments, codes)
    type_ = base.numeric
    if plain and plain.numeric and isinstance(node.base, s.Field) and node.base.name in _TUPLES:
        wrapper = base.text.removeprefix("np.array(").removesuffix(", float)")
        if wrapper != base.text and plain.numeric.is_scalar and base.text.endswith(", float)"):
            kind = _TUPLES[str(node.base.name)]
            text = wrapper + plain.text.removeprefix(base.text)
            return Code(text, plain.numeric.but(kind=kind))
    if plain:
        return plain
    if type_ and type_.is_scalar and codes and all(code.text == "1" for code in codes):
        return base
    if type_ is None:
        return helper("index", [base, *codes])
    is_one = all(x.numeric and x.numeric.is_scalar and x.numeric.kind != "bool" for x in codes)
    kind = "real" if type_.kind == "int" else type_.kind
    return helper(
        "index", [base, *codes], t.Numeric(() if codes and is_one else None, kind, type_.sign)
    )


def _content(base: Code, node: s.Index, scope: FunctionScope) -> Code:
    codes = subscripts(base, node.arguments, scope)
    cells = base.type
    if not isinstance(cells, t.CellType):
        return helper("content", [base, *codes])
    place = t.whole_value(codes[0].type) if len(codes) == 1 else None
    index = zero_based(node.arguments[0], codes[0]) if len(codes) == 1 else None
    if cells.items and place and 0 < place <= len(cells.items) and codes[0].text.isdigit():
        type_ = cells.items[place - 1]
    else:
        if any(map(t.layout_of, cells.items or ())):  # As in p.r, the items differ in layout.
            return helper("content", [base, *codes], t.NUMBERS)
        type_ = t.defined(t.element_of(cells))
    if index is not None:
        return Code(f"{base.at(c.ATOM)}[{index}]", type_)
    return Code(c.call("ml.content", c.canonical(base), *codes), type_)


def spread_values(
    nodes: list[s.SyntaxNode], scope: FunctionScope, *, keep_layouts: bool = False
) -> list[Code]:
    """Translate a list of arguments or elements, in which ``c{:}`` stands for several."""
    codes = []
    for node in nodes:
        if isinstance(node, s.Colon):
            codes.append(Code('":"', t.TextType(":")))
        elif isinstance(node, s.Index) and node.braces and (several := _several(node, scope)):
            codes.append(several)
        elif keep_layouts and not (isinstance(node, s.Name) and node.name in scope.mutated):
            codes.append(scope.value(node))
        else:
            codes.append(scope.stored(node))
    return codes


def _several(node: s.Index, scope: FunctionScope) -> Code | None:
    if all(isinstance(argument, s.Number | s.End) for argument in node.arguments):
        return None
    base = scope.value(node.base)
    codes = subscripts(base, node.arguments, scope)
    if all(code.numeric and code.numeric.is_scalar for code in codes):
        return None
    cells = base.type
    if isinstance(cells, t.CellType) and [code.text for code in codes] == ['":"']:
        if cells.items is not None:
            return Code(f"*{base.at(c.ATOM)}", spread=cells.items)
        return Code(f"*{base.at(c.ATOM)}", cells)
    return Code("*" + helper("contents", [base, *codes]).text)
