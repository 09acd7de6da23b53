"""The syntax tree of a MATLAB file. Nodes compare by identity."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import attrs


@attrs.define(eq=False, slots=False)
class Node:
    line: int = attrs.field(default=0, kw_only=True)


@attrs.define(eq=False, slots=False)
class Number(Node):
    value: int | float | complex


@attrs.define(eq=False, slots=False)
class Text(Node):
    value: str
    double_quoted: bool = False


@attrs.define(eq=False, slots=False)
class Name(Node):
    name: str


@attrs.define(eq=False, slots=False)
class Colon(Node):
    """A lone ``:`` subscript."""


@attrs.define(eq=False, slots=False)
class End(Node):
    """``end`` in a subscript."""


@attrs.define(eq=False, slots=False)
class Unary(Node):
    """A prefix operator, or a transpose."""

    operator: str
    operand: Node


@attrs.define(eq=False, slots=False)
class Binary(Node):
    operator: str
    left: Node
    right: Node


@attrs.define(eq=False, slots=False)
class Range(Node):
    start: Node
    step: Node | None
    stop: Node


@attrs.define(eq=False, slots=False)
class Matrix(Node):
    """``[...]``, or ``{...}`` if ``braces``."""

    rows: list[list[Node]]
    braces: bool = False


@attrs.define(eq=False, slots=False)
class Table(Node):
    """A large ``[...]`` of plain real numbers, which is not worth a node for each."""

    rows: tuple[tuple[float, ...], ...]


@attrs.define(eq=False, slots=False)
class Index(Node):
    """``base(...)``, which may be a call, or ``base{...}`` if ``braces``."""

    base: Node
    arguments: list[Node]
    braces: bool = False


@attrs.define(eq=False, slots=False)
class Field(Node):
    base: Node
    name: str | Node


@attrs.define(eq=False, slots=False)
class Handle(Node):
    name: str


@attrs.define(eq=False, slots=False)
class Lambda(Node):
    parameters: list[str]
    body: Node


@attrs.define(eq=False, slots=False)
class Statement(Node):
    comment: str = attrs.field(default="", kw_only=True)


@attrs.define(eq=False, slots=False)
class Comment(Statement):
    """A comment on a line of its own."""


@attrs.define(eq=False, slots=False)
class Assign(Statement):
    """An assignment. A target of ``None`` is ``~``."""

    targets: list[Node | None]
    value: Node
    shown: bool = False


@attrs.define(eq=False, slots=False)
class Evaluate(Statement):
    value: Node
    shown: bool = False


@attrs.define(eq=False, slots=False)
class Block(Statement):
    """Statements that stand in for one."""

    body: list[Statement]


@attrs.define(eq=False, slots=False)
class Branch(Node):
    """One arm of an ``if`` or a ``switch``; the last may have no test."""

    test: Node | None
    body: list[Statement]


@attrs.define(eq=False, slots=False)
class If(Statement):
    branches: list[Branch]


@attrs.define(eq=False, slots=False)
class Switch(Statement):
    subject: Node
    branches: list[Branch]


@attrs.define(eq=False, slots=False)
class For(Statement):
    variable: str
    values: Node
    body: list[Statement]


@attrs.define(eq=False, slots=False)
class While(Statement):
    test: Node
    body: list[Statement]


@attrs.define(eq=False, slots=False)
class Try(Statement):
    body: list[Statement]
    variable: str | None
    handler: list[Statement]


@attrs.define(eq=False, slots=False)
class Jump(Statement):
    """``break``, ``continue`` or ``return``."""

    keyword: str


@attrs.define(eq=False, slots=False)
class Declare(Statement):
    """``global`` or ``persistent``, or "nested" for what nested functions share."""

    keyword: str
    names: list[str]


@attrs.define(eq=False, slots=False)
class Function(Node):
    """A function, or the body of a plain script."""

    name: str
    parameters: list[str]
    outputs: list[str]
    body: list[Statement]
    path: Path
    nested: list["Function"] = attrs.Factory(list)
    is_script: bool = False


def children(parent: Node) -> Iterator[Node]:
    pending = list(vars(parent).values())[::-1]
    while pending:
        value = pending.pop()
        if isinstance(value, Node):
            yield value
        elif isinstance(value, list):
            pending.extend(reversed(value))


def walk(*roots: Node) -> Iterator[Node]:
    """Yield every node under the roots, in source order."""
    pending = list(reversed(roots))
    while pending:
        current = pending.pop()
        yield current
        pending.extend(reversed(list(children(current))))


def rewrite(root: Any, replace: Callable[[Node], Node | None]) -> Any:
    """Copy a tree, putting ``replace(node)`` wherever that is not ``None``."""
    if isinstance(root, list):
        return [rewrite(item, replace) for item in root]
    if not isinstance(root, Node):
        return root
    return replace(root) or type(root)(
        **{name: rewrite(value, replace) for name, value in vars(root).items()}
    )


def root_name(target: Node | None) -> str | None:
    """Return the variable at the start of ``a.b{1}(2)``."""
    while isinstance(target, Index | Field):
        target = target.base
    return target.name if isinstance(target, Name) else None


def called_name(value: Node) -> str | None:
    """Return ``f`` for ``f`` or ``f(...)``."""
    if isinstance(value, Index) and not value.braces:
        value = value.base
    return value.name if isinstance(value, Name) else None


def arguments_of(call: Node) -> list[Node]:
    return call.arguments if isinstance(call, Index) else []


def free_uses(root: Node) -> Iterator[tuple[Name, Node | None]]:
    """Yield each name that no anonymous function under the root binds, with its parent."""
    pending: list[tuple[Node, Node | None, frozenset[str]]] = [(root, None, frozenset())]
    while pending:
        current, parent, bound = pending.pop()
        if isinstance(current, Name) and current.name not in bound:
            yield current, parent
        if isinstance(current, Lambda):
            bound = bound.union(current.parameters)
        pending.extend((child, current, bound) for child in reversed(list(children(current))))


def free_names(*roots: Node) -> set[str]:
    return {use.name for root in roots for use, _ in free_uses(root)}


def assigned_names(*roots: Node) -> list[str]:
    """Return the variable that each assignment under the roots changes, in source order."""
    names: list[str | None] = []
    for current in walk(*roots):
        if isinstance(current, Assign):
            names.extend(root_name(target) for target in current.targets)
        elif isinstance(current, For | Try):
            names.append(current.variable)
    return [name for name in names if name]
