"""The syntax tree of a MATLAB file. Nodes compare by identity."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import attrs


@attrs.define(eq=False, slots=False)
class SyntaxNode:
    line: int = attrs.field(default=0, kw_only=True)


@attrs.define(eq=False, slots=False)
class Number(SyntaxNode):
    value: int | float | complex


@attrs.define(eq=False, slots=False)
class Text(SyntaxNode):
    value: str
    double_quoted: bool = False


@attrs.define(eq=False, slots=False)
class Name(SyntaxNode):
    name: str


@attrs.define(eq=False, slots=False)
class Colon(SyntaxNode):
    """A lone ``:`` subscript."""


@attrs.define(eq=False, slots=False)
class End(SyntaxNode):
    """``end`` in a subscript."""


@attrs.define(eq=False, slots=False)
class Unary(SyntaxNode):
    """A prefix operator, or a transpose."""

    operator: str
    operand: SyntaxNode


@attrs.define(eq=False, slots=False)
class Binary(SyntaxNode):
    operator: str
    left: SyntaxNode
    right: SyntaxNode


@attrs.define(eq=False, slots=False)
class Range(SyntaxNode):
    start: SyntaxNode
    step: SyntaxNode | None
    stop: SyntaxNode


@attrs.define(eq=False, slots=False)
class MatrixLiteral(SyntaxNode):
    """``[...]``, or ``{...}`` if ``braces``."""

    rows: list[list[SyntaxNode]]
    braces: bool = False


@attrs.define(eq=False, slots=False)
class NumberTable(SyntaxNode):
    """A large ``[...]`` of plain real numbers, which is not worth a node for each."""

    rows: tuple[tuple[float, ...], ...]


@attrs.define(eq=False, slots=False)
class Index(SyntaxNode):
    """``base(...)``, which may be a call, or ``base{...}`` if ``braces``."""

    base: SyntaxNode
    arguments: list[SyntaxNode]
    braces: bool = False


@attrs.define(eq=False, slots=False)
class Field(SyntaxNode):
    base: SyntaxNode
    name: str | SyntaxNode


@attrs.define(eq=False, slots=False)
class Handle(SyntaxNode):
    name: str


@attrs.define(eq=False, slots=False)
class Lambda(SyntaxNode):
    parameters: list[str]
    body: SyntaxNode


@attrs.define(eq=False, slots=False)
class Statement(SyntaxNode):
    comment: str = attrs.field(default="", kw_only=True)


@attrs.define(eq=False, slots=False)
class Comment(Statement):
    """A comment on a line of its own."""


@attrs.define(eq=False, slots=False)
class Assign(Statement):
    """An assignment. A target of ``None`` is ``~``."""

    targets: list[SyntaxNode | None]
    value: SyntaxNode
    shown: bool = False


@attrs.define(eq=False, slots=False)
class Evaluate(Statement):
    value: SyntaxNode
    shown: bool = False


@attrs.define(eq=False, slots=False)
class Block(Statement):
    """Statements that stand in for one."""

    body: list[Statement]


@attrs.define(eq=False, slots=False)
class Branch(SyntaxNode):
    """One arm of an ``if`` or a ``switch``; the last may have no test."""

    test: SyntaxNode | None
    body: list[Statement]


@attrs.define(eq=False, slots=False)
class If(Statement):
    branches: list[Branch]


@attrs.define(eq=False, slots=False)
class Switch(Statement):
    subject: SyntaxNode
    branches: list[Branch]


@attrs.define(eq=False, slots=False)
class For(Statement):
    variable: str
    values: SyntaxNode
    body: list[Statement]


@attrs.define(eq=False, slots=False)
class While(Statement):
    test: SyntaxNode
    body: list[Statement]


@attrs.define(eq=False, slots=False)
class Try(Statement):
    body: list[Statement]
    variable: str | None
    handler: list[Statement]


@attrs.define(eq=False, slots=False)
class ControlTransfer(Statement):
    """``break``, ``continue`` or ``return``."""

    keyword: str


@attrs.define(eq=False, slots=False)
class Declare(Statement):
    """``global`` or ``persistent``, or "nested" for what nested functions share."""

    keyword: str
    names: list[str]


@attrs.define(eq=False, slots=False)
class FunctionDefinition(SyntaxNode):
    """A function, or the body of a plain script."""

    name: str
    parameters: list[str]
    outputs: list[str]
    body: list[Statement]
    path: Path
    nested: list["FunctionDefinition"] = attrs.Factory(list)
    is_script: bool = False


def children(parent: SyntaxNode) -> Iterator[SyntaxNode]:
    pending = list(vars(parent).values())[::-1]
    while pending:
        value = pending.pop()
        if isinstance(value, SyntaxNode):
            yield value
        elif isinstance(value, list):
            pending.extend(reversed(value))


def walk(*roots: SyntaxNode) -> Iterator[SyntaxNode]:
    """Yield every node under the roots, in source order."""
    pending = list(reversed(roots))
    while pending:
        current = pending.pop()
        yield current
        pending.extend(reversed(list(children(current))))


def rewrite(root: Any, replace: Callable[[SyntaxNode], SyntaxNode | None]) -> Any:
    """Copy a tree, putting ``replace(node)`` wherever that is not ``None``."""
    if isinstance(root, list):
        return [rewrite(item, replace) for item in root]
    if not isinstance(root, SyntaxNode):
        return root
    return replace(root) or type(root)(
        **{name: rewrite(value, replace) for name, value in vars(root).items()}
    )


def root_name(target: SyntaxNode | None) -> str | None:
    """Return the variable at the start of ``a.b{1}(2)``."""
    while isinstance(target, Index | Field):
        target = target.base
    return target.name if isinstance(target, Name) else None


def called_name(value: SyntaxNode) -> str | None:
    """Return ``f`` for ``f`` or ``f(...)``."""
    if isinstance(value, Index) and not value.braces:
        value = value.base
    return value.name if isinstance(value, Name) else None


def arguments_of(call: SyntaxNode) -> list[SyntaxNode]:
    return call.arguments if isinstance(call, Index) else []


def free_uses(root: SyntaxNode) -> Iterator[tuple[Name, SyntaxNode | None]]:
    """Yield each name that no anonymous function under the root binds, with its parent."""
    pending: list[tuple[SyntaxNode, SyntaxNode | None, frozenset[str]]] = [
        (root, None, frozenset())
    ]
    while pending:
        current, parent, bound = pending.pop()
        if isinstance(current, Name) and current.name not in bound:
            yield current, parent
        if isinstance(current, Lambda):
            bound = bound.union(current.parameters)
        pending.extend((child, current, bound) for child in reversed(list(children(current))))


def free_names(*roots: SyntaxNode) -> set[str]:
    return {use.name for root in roots for use, _ in free_uses(root)}


def assigned_names(*roots: SyntaxNode) -> list[str]:
    """Return the variable that each assignment under the roots changes, in source order."""
    names: list[str | None] = []
    for current in walk(*roots):
        if isinstance(current, Assign):
            names.extend(root_name(target) for target in current.targets)
        elif isinstance(current, For | Try):
            names.append(current.variable)
    return [name for name in names if name]
