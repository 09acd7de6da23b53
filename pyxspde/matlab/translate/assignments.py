"""Assignments. A struct variable's fields are set in place; anything else makes a new value."""

import attrs

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.calls import invoke
from pyxspde.matlab.translate.code import Code, CodeLine
from pyxspde.matlab.translate.scope import FunctionScope
from pyxspde.matlab.translate.subscripts import field_code, field_name, subscripts, variable

# The type of a cell array lists its items, so c{1e6} = x must not make a list that long.
_LONGEST_KNOWN_CELL = 200


def assignment(node: s.Assign, scope: FunctionScope) -> list[CodeLine]:
    if len(node.targets) > 1:
        texts = _unpack(node, scope)
    elif node.targets[0] is None:
        texts = [scope.value(node.value).text]
    else:
        texts = _single(node.targets[0], node.value, scope)
    for name in filter(None, map(s.root_name, node.targets)) if node.shown else ():
        texts.append(c.call("ml.show", c.quoted(name), c.canonical(variable(name, scope))))
    return [CodeLine(text.lstrip(), node.line, depth=text.startswith(" ")) for text in texts]


def _single(target: s.SyntaxNode, source: s.SyntaxNode, scope: FunctionScope) -> list[str]:
    is_deletion = isinstance(source, s.MatrixLiteral) and not source.rows and not source.braces
    if is_deletion and isinstance(target, s.Index) and not target.braces:
        return store(target, None, scope)
    if scope.keeps_layouts and (rows := _next_row(target, source, scope)):
        return rows
    is_local = isinstance(target, s.Name) and target.name not in scope.spellings
    is_struct = isinstance(source, s.Name) and source.name in scope.mutated
    if scope.keeps_layouts and is_local and not is_struct:
        value = scope.value(source)
        if value.numeric:
            return store(target, value, scope)
    value = _bounded(target, source, scope.stored(source), scope)
    if isinstance(target, s.Name) and target.name in scope.mutated:
        is_fresh = value.text.startswith(("ml.copy(", "ml.struct(", "ml.rmfield(", "ml.Struct("))
        if not (is_fresh and isinstance(value.type, t.StructType)) and not value.numeric:
            value = Code(c.call("ml.copy", value), value.type)
    return store(target, value, scope)


def _bounded(target: s.SyntaxNode, source: s.SyntaxNode, value: Code, scope: FunctionScope) -> Code:
    """Keep a product that a loop feeds back in doubles, for Python's integers never overflow."""
    if not (isinstance(target, s.Name) and target.name in scope.repeated and value.numeric):
        return value
    multiplies = any(isinstance(x, s.Binary) and x.operator[-1] in "*^" for x in s.walk(source))
    if value.numeric.kind == "int" and multiplies and target.name in s.free_names(source):
        scope.program.growing.add(source)
    if source not in scope.program.growing:
        return value
    kind = "real" if value.numeric.is_real else "complex"
    return Code(f"{value.at(c.PRODUCT)} * 1.0", value.numeric.but(kind=kind), c.PRODUCT)


def _next_row(target: s.SyntaxNode, source: s.SyntaxNode, scope: FunctionScope) -> list[str] | None:
    """Write ``x(1,:) = a; x(2,:) = b`` as a list of rows, if they are all of one shape."""
    if not (isinstance(target, s.Index) and isinstance(target.base, s.Name) and not target.braces):
        return None
    name, (place, *others) = target.base.name, target.arguments or [s.Colon()]
    if not (isinstance(place, s.Number) and others and all(isinstance(x, s.Colon) for x in others)):
        return None
    before = scope.variables.get(name, t.UNDEFINED)
    if before != t.UNDEFINED and not (isinstance(before, t.Numeric) and before.shape):
        return None
    row = scope.value(source)
    type_ = row.numeric
    if (
        not (type_ and type_.dropped and type_.shape and None not in type_.shape)
        or type_.kind == "bool"
    ):
        return None
    if len(target.arguments) != (2 if type_.flat else len(type_.shape)) or name in scope.spellings:
        return None
    grown = type_.but(shape=(place.value, *type_.shape[1:]), dropped=False, listed=True, sign=0)
    if isinstance(before, t.Numeric):
        has_room = (before.shape, before.flat) == ((place.value - 1, *type_.shape[1:]), type_.flat)
        if not (before.listed and has_room):
            is_read = name in s.free_names(source) and not before.listed
            return None if is_read else _replaced_row(name, place.value, row, before, scope)
        scope.variables[name] = attrs.evolve(grown, kind=t.wider_kind(before, type_))
        scope.read.add(name)
        return [f"{scope.spelling(name)}.append({row.text})"]
    if place.value != 1:
        return None
    scope.variables[name] = grown
    return [f"{scope.spelling(name)} = [{row.text}]"]


def _replaced_row(
    name: str, number: object, row: Code, before: t.Numeric, scope: FunctionScope
) -> list[str] | None:
    """Write ``x(k,:) = row``, for a row that ``x`` has. A list of rows can take complex ones."""
    assert row.numeric and row.numeric.shape and before.shape
    count, *lengths = before.shape
    if not (isinstance(number, int) and isinstance(count, int) and 0 < number <= count):
        return None
    if before.dropped or before.kind == "bool" or before.flat > row.numeric.flat:
        return None
    if tuple(lengths) != row.numeric.shape[1:]:
        return None
    kind = t.wider_kind(before, row.numeric)
    scope.variables[name] = before.but(listed=True, kind=kind, sign=t.ANY_SIGN)
    scope.read.add(name)
    spelling = scope.spelling(name)
    as_list = [] if before.listed else [f"{spelling} = [*{spelling}]"]
    return [*as_list, f"{spelling}[{number - 1}] = {row.text}"]


def _unpack(node: s.Assign, scope: FunctionScope) -> list[str]:
    code, types = invoke(node.value, scope, len(node.targets))
    names, later = [], []
    for place, target in enumerate(node.targets):
        type_ = types[place] if place < len(types) else t.UNKNOWN
        if target is None:
            names.append("_")
        elif isinstance(target, s.Name) and target.name not in scope.mutated:
            store(target, Code("", type_), scope)
            names.append(scope.spelling(target.name))
        else:
            names.append(f"_out{place + 1}")
            text = f"ml.copy({names[-1]})" if isinstance(target, s.Name) else names[-1]
            later += store(target, Code(text, type_), scope)
    return [f"{', '.join(names)} = {code.text}", *later]


def store(target: s.SyntaxNode, value: Code | None, scope: FunctionScope) -> list[str]:
    """Return the statements that put a value in a place, or delete the place if there is none."""
    name = s.root_name(target) or ""
    spelling, before = scope.spelling(name), scope.variables.get(name, t.UNDEFINED)
    steps: list[s.Index | s.Field] = []
    while isinstance(target, s.Index | s.Field):
        steps.insert(0, target)
        target = target.base
    if not steps:
        assert value is not None
        _set_type(name, value.type, scope)
        if value.signature and name not in scope.spellings:
            return [f"def {spelling}({value.signature[0]}):", f" return {value.signature[1]}"]
        return [f"{spelling} = {value.text}"]
    if isinstance(before, t.Maybe) and before != t.UNDEFINED:
        scope.preset[name] = None
    first = field_name(steps[0], scope) if isinstance(steps[0], s.Field) else None
    if len(steps) == 1 and first and value and name in scope.mutated:
        return _set_in_place(name, first, value, scope)
    current = variable(name, scope) if scope.has(name) else Code("None", t.UNDEFINED)
    if first and name in scope.mutated and isinstance(before, t.StructType) and not before.open:
        inner = before.fields.get(first, t.UNDEFINED)
        if inner == t.UNDEFINED or not isinstance(inner, t.Maybe):
            field = Code("None" if inner == t.UNDEFINED else f"{current.text}.{first}", inner)
            return _set_in_place(name, first, _changed(field, steps[1:], value, scope), scope)
    changed = _changed(c.canonical(current), steps, value, scope)
    _set_type(name, changed.type, scope)
    return [f"{spelling} = {changed.text}"]


def _changed(
    whole: Code, steps: list[s.Index | s.Field], value: Code | None, scope: FunctionScope
) -> Code:
    """Return a new value that has one part replaced, or deleted if there is no ``value``."""
    path: list[str] = []
    keys: list[object] = []
    for step in steps:
        if isinstance(step, s.Field):
            path.append(c.call("field", field_code(step, scope)))
            keys.append(field_name(step, scope))
            continue
        has_end = any(isinstance(x, s.End) for x in s.walk(*step.arguments))
        base = scope.value(step.base) if has_end and whole.type != t.UNDEFINED else Code("None")
        codes = subscripts(base, step.arguments, scope)
        path.append(c.call("cell" if step.braces else "index", *codes))
        keys.append(int(codes[0].text) if len(codes) == 1 and codes[0].text.isdigit() else None)
    ending = c.call("set", value) if value else "delete()"
    type_ = _updated(whole.type, list(zip(steps, keys, strict=True)), value)
    if value and whole.type == t.UNDEFINED and path == ["cell(1)"]:
        return Code(f"ml.Cell([{value.text}])", type_)
    return Code(f"ml.at({whole.text}).{'.'.join(path)}.{ending}", type_)


def _set_type(name: str, type_: t.Type, scope: FunctionScope) -> None:
    if name in scope.spellings:
        t.escape(type_)  # Any function can change a shared variable.
    scope.variables[name] = t.UNKNOWN if name in scope.spellings else type_


def _set_in_place(name: str, field: str, value: Code, scope: FunctionScope) -> list[str]:
    spelling, before = scope.spelling(name), scope.variables.get(name, t.UNDEFINED)
    scope.read.add(name)
    assign = f"{spelling}.{field} = {value.text}"
    struct_type = _as_struct(t.defined(before) if before != t.UNDEFINED else before)
    if isinstance(before, t.Maybe) and before != t.UNDEFINED:
        struct_type = t.StructType(
            {k: t.join(v, t.UNDEFINED) for k, v in struct_type.fields.items()}, struct_type.open
        )
    scope.variables[name] = t.StructType(
        {**struct_type.fields, field: value.type}, struct_type.open
    )
    if before == t.UNDEFINED:
        return [f"{spelling} = ml.Struct()", assign]
    return (
        [assign]
        if isinstance(before, t.StructType)
        else [f"{spelling} = ml.struct({spelling})", assign]
    )


def _as_struct(type_: t.Type) -> t.StructType:
    if isinstance(type_, t.StructType):
        return type_
    if isinstance(type_, t.Engine):
        return t.StructType(type_.constants.fields, open=True)
    t.escape(type_)
    return t.StructType(open=type_ != t.UNDEFINED and not isinstance(type_, t.Numeric))


def _updated(
    before: t.Type, steps: list[tuple[s.SyntaxNode, object]], value: Code | None
) -> t.Type:
    """Return the type of a value after an assignment to part of it."""
    if not steps:
        return value.type if value else t.UNKNOWN
    (step, key), rest = steps[0], steps[1:]
    is_new = before == t.UNDEFINED
    if isinstance(step, s.Field) and isinstance(key, str):
        struct_type = _as_struct(before if is_new else t.defined(before))
        inner = struct_type.fields.get(key, t.UNKNOWN if struct_type.open else t.UNDEFINED)
        return t.StructType(
            {**struct_type.fields, key: _updated(inner, rest, value)}, struct_type.open
        )
    if (
        isinstance(step, s.Index)
        and step.braces
        and (is_new or isinstance(t.defined(before), t.CellType))
    ):
        cells = t.cells_of([]) if is_new else t.defined(before)
        assert isinstance(cells, t.CellType)
        is_exact = cells.items is not None and (is_new or not isinstance(before, t.Maybe))
        if is_exact and isinstance(key, int) and 0 < key <= _LONGEST_KNOWN_CELL:
            items = list(cells.items or ())
            inner = _updated(items[key - 1] if key <= len(items) else t.UNDEFINED, rest, value)
            items += [t.REALS] * (key - len(items))
            items[key - 1] = inner
            return t.cells_of(items)
        element = t.element_of(cells)
        inner = _updated(t.join(element, t.UNDEFINED), rest, value)
        return t.CellType(None, t.defined(t.join(element, inner)))
    old, new = t.REALS if is_new else t.defined(before), value.type if value else t.REALS
    is_element = isinstance(step, s.Index) and not rest and not step.braces
    numbers = [x for x in (old, new) if isinstance(x, t.Numeric) and x.kind != "bool"]
    if is_element and len(numbers) == 2:
        return t.REALS if all(x.is_real for x in numbers) else t.NUMBERS
    t.escape(before)
    t.escape(new)
    return t.UNKNOWN
