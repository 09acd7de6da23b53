"""Giving a variable to each stage of a sequence that a script numbers, as in ``input{2}.da``."""

import attrs

from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.reading import syntax as s


def with_stages_named(main: s.FunctionDefinition) -> list[s.Statement]:
    """Turn ``in{1} = p; in{2} = q; xspde(in)`` into ``in1 = p; in2 = q; xspde({in1, in2})``."""
    for place, statement in enumerate(main.body):
        call = statement.value if isinstance(statement, s.Assign | s.Evaluate) else None
        given = s.arguments_of(call) if call and s.called_name(call) in COMMANDS[:2] else []
        if len(given) == 1 and isinstance(given[0], s.Name):
            return _named(main, place, given[0].name) or main.body
    return main.body


def _named(main: s.FunctionDefinition, place: int, cell: str) -> list[s.Statement] | None:
    """Return the new body, unless the cell is also used as a whole or with a computed index."""
    before, (simulation, *after) = main.body[:place], main.body[place:]
    targets = getattr(simulation, "targets", ())
    is_replaced = any(isinstance(x, s.Name) and x.name == cell for x in targets)
    if cell in main.parameters or (
        not is_replaced and cell in {*main.outputs, *s.free_names(*after)}
    ):
        return None
    nodes = list(s.walk(*before))
    uses = (pair for x in before for pair in s.free_uses(x))
    items: dict[s.SyntaxNode, int | None] = {
        use: _number(parent, use) for use, parent in uses if use.name == cell
    }
    # A stage that is only made in a branch or a loop might not be there.
    made = {
        items.get(x)
        for statement in before
        if isinstance(statement, s.Assign)
        for x in s.walk(*filter(None, statement.targets))
    } - {None}
    names = [f"{cell}{number}" for number in range(1, len(made) + 1)]
    if not made or not {*items.values()} == made == {*range(1, len(made) + 1)}:
        return None
    taken = {getattr(x, "name", None) for x in s.walk(main)}
    taken |= {name for x in s.walk(main) for name in getattr(x, "parameters", ())}
    if not taken.isdisjoint(names) or any(isinstance(x, s.Declare) for x in nodes):
        return None

    def replace(node: s.SyntaxNode) -> s.SyntaxNode | None:
        number = items.get(node.base) if isinstance(node, s.Index) else None
        return s.Name(names[number - 1], line=node.line) if number else None

    stages: list[s.SyntaxNode] = [s.Name(name, line=simulation.line) for name in names]
    listed = s.MatrixLiteral([stages], braces=True, line=simulation.line)
    call = attrs.evolve(simulation.value, arguments=[listed])  # type: ignore[attr-defined]
    return [*s.rewrite(before, replace), attrs.evolve(simulation, value=call), *after]  # type: ignore[call-arg]


def _number(parent: s.SyntaxNode | None, cell: s.SyntaxNode) -> int | None:
    match parent:
        case s.Index(base=base, arguments=[s.Number(value=int(number))], braces=True):
            return number if base is cell else None
    return None
