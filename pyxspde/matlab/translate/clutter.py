"""Removing statements that cannot be translated, where they cannot affect a number either."""

from collections.abc import Iterator

from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.bridge.names import GRAPHICS, LABELS, NO_EFFECT, PLOT_FUNCTIONS
from pyxspde.matlab.bridge.toolboxes import quantum_functions
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.source import ScriptError
from pyxspde.matlab.translate import unsupported
from pyxspde.matlab.translate.parameter_scan import ParameterScan

_READERS = {"load", "readmatrix", "csvread", "dlmread"}
_PRINTERS = ("disp", "display", "fprintf")
_ONLY_SHOWN = {*LABELS, *GRAPHICS, *NO_EFFECT} - {*PLOT_FUNCTIONS}


def remove_clutter(scan: ParameterScan) -> list[str]:
    """Change the script's functions in place, and return a note for each statement removed."""
    notes = []
    for function in scan.sources.functions:
        removed = dict(_clutter(function, scan))
        notes += [f"{function.path}, line {x.line}: {why}." for x, why in removed.items() if why]

        def replace(node: s.SyntaxNode, gone: object = removed) -> s.SyntaxNode | None:
            if node in gone:  # type: ignore[operator]
                return s.Comment(line=node.line)
            if isinstance(node, s.Assign) and _field_set(node) in LABELS:
                return s.Assign(
                    node.targets,
                    s.rewrite(node.value, _as_lines),
                    node.shown,
                    line=node.line,
                    comment=node.comment,
                )
            return None

        function.body = s.rewrite(function.body, replace)
    return notes


def _clutter(
    function: s.FunctionDefinition, scan: ParameterScan
) -> Iterator[tuple[s.SyntaxNode, str]]:
    """Yield the statements to remove, with what to say of each."""
    variables = {*function.parameters, *s.assigned_names(function)}
    statements = [x for x in s.walk(function) if isinstance(x, s.Assign | s.Evaluate)]
    declared = {name for x in s.walk(function) if isinstance(x, s.Declare) for name in x.names}

    def is_library(name: str | None) -> bool:
        return name not in variables | declared and not scan.sources.find(name or "", function.path)

    def missing(node: s.SyntaxNode) -> list[str]:
        names = sorted(filter(is_library, s.free_names(node)))
        names = [n for n in names if not (scan.quantum and n in quantum_functions())]
        return [n for n in names if unsupported.is_missing(n) and not unsupported.runs_code(n)]

    def only_shows(x: s.Assign | s.Evaluate) -> bool:
        if not s.free_names(x.value).isdisjoint(COMMANDS):
            return False
        if isinstance(x, s.Assign):
            return _field_set(x) in _ONLY_SHOWN - scan.read
        name, first = s.called_name(x.value), s.arguments_of(x.value)[:1]
        to_terminal = name != "fprintf" or all(isinstance(a, s.Text | s.Number) for a in first)
        is_printed = name in _PRINTERS and to_terminal
        return is_library(name) and (unsupported.is_passed_over(x.value) or is_printed)

    for x in statements:
        if s.called_name(x.value) == "cd" and is_library("cd"):
            folders = [getattr(a, "value", None) for a in s.arguments_of(x.value)]
            if scan.called & _READERS and folders not in ([], ["."]):
                raise ScriptError(
                    function.path,
                    x.line,
                    "cd is not carried out, but the script reads files. Give their paths instead.",
                )
            if isinstance(x, s.Evaluate):
                yield x, "cd is skipped: any files are written in the present folder"
    shown = {x for x in statements if only_shows(x)}
    # A variable that is only ever shown need not be computed.
    lost: dict[str, str] = {}
    for x in statements:
        target = x.targets[0] if isinstance(x, s.Assign) and len(x.targets) == 1 else None
        if not isinstance(target, s.Name) or not (names := missing(x.value)):
            continue
        uses = [use for use, _ in s.free_uses(function) if use.name == target.name]
        in_shown = [u for y in shown for u, _ in s.free_uses(y) if u.name == target.name]
        is_kept = target.name in {*function.outputs, *declared} or s.free_names(x) & {*COMMANDS}
        if in_shown and len(uses) == len(in_shown) + 1 and not is_kept:
            lost[target.name] = names[0]
            yield x, ""
    for x in (x for x in statements if x in shown):
        names = missing(x) + [lost[name] for name in sorted(s.free_names(x) & lost.keys())]
        if names and not (isinstance(x, s.Evaluate) and unsupported.is_passed_over(x.value)):
            yield x, f"this line only labels or prints, and is skipped as {names[0]} is not known"


def _field_set(statement: s.Assign) -> object:
    target = statement.targets[0]
    while isinstance(target, s.Index):
        target = target.base
    return target.name if isinstance(target, s.Field) else None


def _as_lines(node: s.SyntaxNode) -> s.SyntaxNode | None:
    """Turn ``['ab'; 'cd']`` into a cell, for text with several rows is not supported."""
    rows = node.rows if isinstance(node, s.MatrixLiteral) else []
    is_text = len(rows) > 1 and all(len(row) == 1 and isinstance(row[0], s.Text) for row in rows)
    return s.MatrixLiteral(rows, braces=True, line=node.line) if is_text else None
