"""Rewriting a quantum script so that its structs can be gathered, and its operators told apart."""

from collections.abc import Collection, Iterator
from typing import Any

import attrs

from pyxspde.matlab.bridge.names import PARAMETERS, QUANTUM
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate.plain_structs import NotPlainError

# The fields whose callbacks are written as operators, states and rates.
OF_OPERATORS = ("H", "L", "gamma", "expect", "initial", "transfer")
_READ_THE_STRUCT = (
    *("Mkbose", "Mknumber", "Mkvacs", "BoseHubbardH", "Mkbosehubbard"),
    *("SSE", "JSEA", "ME", "JSEB"),
)
# A longer loop over outputs reads better as the loop that it is.
_MOST_UNROLLED = 24


@attrs.define(eq=False, slots=False)
class ToolboxName(s.SyntaxNode):
    """A function of the toolbox, under the name of its file."""

    name: str


@attrs.define(eq=False, slots=False)
class OperatorValue(s.SyntaxNode):
    """An expression that is to be written with the operators of ``pyxspde.quantum``."""

    value: s.SyntaxNode
    levels: s.Name


@attrs.define(eq=False, slots=False)
class Levels(s.SyntaxNode):
    """The list of each mode's levels."""

    nmax: s.SyntaxNode | None
    modes: s.SyntaxNode | None


@attrs.frozen
class QuantumScript:
    """What was found while rewriting.

    Attributes:
        levels: The variable that lists the levels of each mode.
        sizes: The values of ``nmax`` and ``modes``, where they are set.
        read: The constants that operators read from their ``p``, which so need variables.
        functions: The functions of the toolbox that observables still call by name.
        fixed: Constants whose values are written into the port, so that they cannot be arguments.
    """

    levels: str
    sizes: dict[str, s.SyntaxNode]
    read: set[str]
    functions: set[str]
    fixed: set[str]


def prepare(
    main: s.FunctionDefinition,
    others: list[s.FunctionDefinition],
    toolbox: dict[str, str],
    levels: str,
) -> QuantumScript:
    """Rewrite ``main`` in place. ``toolbox`` gives the file for each name that is its function."""
    everything = list(s.walk(main, *others))
    if any(
        isinstance(x, s.Declare) or not isinstance(getattr(x, "name", ""), str) for x in everything
    ):
        raise NotPlainError
    sizes = _add_levels(main, levels)
    modes = sizes.get("modes")
    body = [own for x in main.body for own in _unrolled(x, modes, main)]
    is_unrolled = any(x not in body and "modes" in fields_read(x) for x in main.body)
    # An observable is ported as it is, with the operator functions of ``ml``.
    observables = [x.value for x in s.walk(*body) if _field_set(x) == "observe"]  # type: ignore[attr-defined]
    kept = {
        x.name for x in s.walk(*observables) if isinstance(x, s.Name | s.Handle)
    } & toolbox.keys()
    if any(toolbox[name] in _READ_THE_STRUCT for name in kept):
        raise NotPlainError

    def qualified(node: s.SyntaxNode) -> s.SyntaxNode | None:
        if isinstance(node, s.Name | s.Handle) and node.name in toolbox:
            return ToolboxName(toolbox[node.name], line=node.line)
        return node if node in observables else None

    main.body = s.rewrite(body, qualified)
    assignments = [x for x in s.walk(main) if isinstance(x, s.Assign)]
    callbacks = [x.value for x in assignments if _field_set(x) in OF_OPERATORS]
    operators = _operator_names([x for x in assignments if x.value not in callbacks])
    for statement in assignments:
        if _name_set(statement) in operators:
            statement.value = OperatorValue(_without_struct(statement.value), s.Name(levels))
    read_elsewhere = _reads([*main.body, *s.rewrite(others, qualified)], callbacks)
    if any(_is_operator(x, operators) for x in read_elsewhere):
        raise NotPlainError
    read = (fields_read(*callbacks) | {"a"}) - {*PARAMETERS, *QUANTUM}
    return QuantumScript(levels, sizes, read, kept, {"modes"} if is_unrolled else set())


def fields_read(*nodes: s.SyntaxNode) -> set[str]:
    return {str(x.name) for x in s.walk(*nodes) if isinstance(x, s.Field)}


def _add_levels(main: s.FunctionDefinition, levels: str) -> dict[str, s.SyntaxNode]:
    """Set the variable ``levels`` as soon as it can be. Return the values of nmax and modes."""
    nmax, modes = (_only_setting(main, name) for name in ("nmax", "modes"))
    sizes = {name: own.value for name, own in (("nmax", nmax), ("modes", modes)) if own}
    first = next(n for n, x in enumerate(main.body) if not isinstance(x, s.Comment))
    place = max((main.body.index(own) + 1 for own in (nmax, modes) if own), default=first)
    value: s.SyntaxNode = Levels(nmax and nmax.targets[0], modes and modes.targets[0])
    if nmax and not modes and [len(row) > 1 for row in getattr(nmax.value, "rows", ())] == [True]:
        place, value, nmax.value = place - 1, nmax.value, s.Name(levels)
    main.body.insert(place, s.Assign([s.Name(levels)], value, line=main.body[place].line))
    return sizes


def _field_set(statement: s.SyntaxNode) -> Any:
    """Return ``f`` for ``p.f = ...`` or ``p.f{1} = ...``."""
    target = statement.targets[0] if isinstance(statement, s.Assign) else None
    target = target.base if isinstance(target, s.Index) else target
    return target.name if isinstance(target, s.Field) else None


def _name_set(statement: s.Assign) -> str:
    """Return a field as ``.f``, and a variable by its name."""
    field = _field_set(statement)
    return f".{field}" if field else s.root_name(statement.targets[0]) or ""


def _only_setting(main: s.FunctionDefinition, name: str) -> s.Assign | None:
    found = [x for x in s.walk(main) if isinstance(x, s.Assign) and _field_set(x) == name]
    if not all(x in main.body and isinstance(x.targets[0], s.Field) for x in found) or found[1:]:
        raise NotPlainError
    return next(iter(found), None)


def _unrolled(
    loop: s.Statement, modes: s.SyntaxNode | None, main: s.FunctionDefinition
) -> list[s.Statement]:
    """Write out a loop that only sets items such as ``p.expect{k}``, if its range is plain."""
    if not (isinstance(loop, s.For) and isinstance(loop.values, s.Range)) or loop.values.step:
        return [loop]
    ends = (
        modes if getattr(x, "name", "") == "modes" and isinstance(x, s.Field) else x
        for x in s.children(loop.values)
    )
    first, last = (x.value if isinstance(x, s.Number) else None for x in ends)
    if not (isinstance(first, int) and isinstance(last, int) and last - first < _MOST_UNROLLED):
        return [loop]
    name, fields = loop.variable, {_field_set(x) for x in loop.body if not isinstance(x, s.Comment)}
    is_hidden = any(name in getattr(x, "parameters", ()) for x in s.walk(loop))
    outside = s.free_names(*(x for x in main.body if getattr(x, "variable", None) != name))
    if None in fields or fields.isdisjoint(OF_OPERATORS) or is_hidden or name in outside:
        return [loop]

    def body(number: int) -> list[s.Statement]:
        return s.rewrite(
            loop.body,
            lambda x: s.Number(number) if isinstance(x, s.Name) and x.name == name else None,
        )

    return [statement for number in range(first, last + 1) for statement in body(number)]


def _is_operator(node: s.SyntaxNode, operators: Collection[str]) -> bool:
    if isinstance(node, s.Field | s.Name):
        return f"{'.' * isinstance(node, s.Field)}{node.name}" in operators
    return isinstance(node, ToolboxName)


def _operator_names(assignments: list[s.Assign]) -> set[str]:
    """Return the variables and fields that are made, in any number of steps, by the toolbox."""
    names: set[str] = set()
    while True:
        made = (x for x in assignments if any(_is_operator(y, names) for y in s.walk(x.value)))
        if names == (names := {*map(_name_set, made)}):
            return names


def _without_struct(value: s.SyntaxNode) -> s.SyntaxNode:
    """Give a builder only what it reads from the struct, since that is no value of a port."""

    def replace(node: s.SyntaxNode) -> s.SyntaxNode | None:
        match node:
            case s.Index(base=ToolboxName(name=name), arguments=[*given, s.Name() as struct]):
                own = s.Field(struct, "a") if name == "Mkbosehubbard" else s.Colon()
                return s.Index(node.base, [*given, own], line=node.line)
        return None

    return s.rewrite(value, replace)


def _reads(nodes: list[Any], skipped: list[s.SyntaxNode]) -> Iterator[s.SyntaxNode]:
    """Yield what is read outside operators and the ``skipped`` callbacks."""
    for node in nodes:
        if isinstance(node, s.Assign):
            yield from _reads([node.value], skipped)
        elif not isinstance(node, OperatorValue) and node not in skipped:
            yield node
            yield from _reads(list(s.children(node)), skipped)
