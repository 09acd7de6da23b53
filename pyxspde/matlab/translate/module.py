"""Translating a script to the text of a Python module."""

import ast
import contextlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from pyxspde.errors import InputError
from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.bridge.versions import RENAMED, Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.source import ScriptError, is_legacy_text
from pyxspde.matlab.translate import phase_names
from pyxspde.matlab.translate.clutter import remove_clutter
from pyxspde.matlab.translate.code import CodeLine
from pyxspde.matlab.translate.idioms import respell
from pyxspde.matlab.translate.line_wrapping import wrapped
from pyxspde.matlab.translate.parameter_scan import ParameterScan
from pyxspde.matlab.translate.peephole import simplified, spaced
from pyxspde.matlab.translate.plain_structs import NotPlainError
from pyxspde.matlab.translate.preparing import Sources
from pyxspde.matlab.translate.program import Program
from pyxspde.matlab.translate.scope import ScriptFunction
from pyxspde.matlab.translate.types import MixedLayoutError
from pyxspde.matlab.translate.version_detection import guess_version

# Translation recurses a few calls deep for each operator, up to the parser's MAX_OPERATORS.
_STACK_DEPTH = 6000
# Each try translates the whole script, so functions are given up one by one only so often.
_MOST_TRIES = 6
_VERSION_1 = "Version 1 is supported only where it agrees with 2.2, and for linear(D, r)."


@attrs.frozen(kw_only=True)
class Translation:
    """A script translated to Python: a port.

    Attributes:
        origins: For each line of ``source``, the file and line that it comes from.
        assumption: The version that the script was read as, and why.
        notes: What the user should be told.
        library_names: The functions of MATLAB and xSPDE that the script uses.
        field_lines: Where each field of a parameter struct is first set.
        is_in_toolbox_terms: The stages are written as calls of a toolbox, without their structs.
    """

    source: str
    origins: list[tuple[Path, int]]
    notes: list[str]
    version: Version
    assumption: str
    library_names: frozenset[str]
    field_lines: dict[str, str]
    is_in_toolbox_terms: bool


@contextlib.contextmanager
def deep_stack(path: Path) -> Iterator[None]:
    """Make room for the nesting that the parser allows, and refuse what still does not fit."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _STACK_DEPTH))
    try:
        yield
    except (RecursionError, MemoryError, SyntaxError) as error:
        if isinstance(error, SyntaxError) and "too many" not in str(error):
            raise
        raise InputError(
            f"{path} is nested too deeply to translate. Split its longest expression."
        ) from None
    finally:
        sys.setrecursionlimit(limit)


def translate_script(
    path: Path,
    version: Any = None,
    settings: Mapping[str, Any] | None = None,
    *,
    with_structs: bool = False,
) -> Translation:
    """Translate a script. ``settings`` holds any arguments whose values are already known.

    ``with_structs`` keeps every struct and array as MATLAB has it, though it need not.
    """
    stated = None if version is None else Version.read(version)
    with deep_stack(path):
        sources = Sources(path)
        if all(isinstance(statement, s.Comment) for statement in sources.main.body):
            raise InputError(f"{path} is empty: it has no statements to translate.")
        scan = ParameterScan(sources)
        scan.require_supported()
        release, reason, others = (stated, "", "") if stated else guess_version(scan)
        respell(scan, release)
        if "phase" in scan.fields and not release.has_old_names:
            phase_names.qualify(sources)
        notes = remove_clutter(ParameterScan(sources))
        try:
            program = _translated(sources, release, settings or {}, with_structs)
        except ScriptError as error:
            if release.number < 2:
                raise InputError(f"{error} {_VERSION_1}") from None
            raise
        assumed = " ".join(filter(None, [_assumption(release, reason), others]))
        notes += scan.ignored_fields(release, program.parameter_names)
        notes += dict.fromkeys(program.deferred)
        notes += [
            f"{path}: the script reads {name} from its own struct, where --set does not reach. "
            f"To change every use, make {name} an argument of the function."
            for name in sorted(program.own_reads.intersection(settings or ()))
            if name not in program.signature.names
        ]
        notes += [f"{path}: {note}" for note in dict.fromkeys(program.unused)]
        if not program.spec and program.library_names.isdisjoint(COMMANDS):
            notes.append(f"{path} never calls xspde, xsim or xcheck, so it simulates nothing.")
        notes += [
            f"{file} is not UTF-8, so its comments and text are read as Windows-1252."
            for file in sources.files
            if is_legacy_text(file)
        ]
        if program.skipped:
            first = next(iter(program.skipped.values()))
            notes.append(
                f"{path}: figure commands are skipped ({', '.join(program.skipped)}; first at "
                f"{first}). Use --plot for the simulation's graphs."
            )
        lines = _lines(program, path, assumed)
    return Translation(
        source="".join(f"{text}\n" for text, _ in lines),
        origins=[origin for _, origin in lines],
        notes=notes,
        version=release,
        assumption=assumed,
        library_names=frozenset(program.library_names),
        is_in_toolbox_terms=program.is_plain and bool(program.imports),
        field_lines={
            RENAMED.get(name, name): f"{first.path}, line {first.line}"
            for name, (first, *_) in scan.fields.items()
        },
    )


def _translated(
    sources: Sources, version: Version, settings: Mapping[str, Any], with_structs: bool
) -> Program:
    """Translate in the plainest way that works. Each fault gives up only what it must."""

    def key(function: ScriptFunction) -> Any:
        return function.path, function.node.line, tuple(function.node.parameters)

    for plain in (False,) if with_structs else (True, False):
        # The functions whose calls must pass MATLAB's layouts; None stands for all.
        demoted: list[Any] = [None] * with_structs
        while True:
            try:
                program = Program(
                    sources,
                    version,
                    settings,
                    plain=plain,
                    keeps_layouts=lambda f, known=demoted: {None, key(f)}.isdisjoint(known),  # type: ignore[misc]
                )
                program.translate()
                return program
            except NotPlainError:
                break
            except ScriptError:
                if not (plain and ParameterScan(sources).quantum):
                    raise
                break  # A true fault is met again with the structs.
            except MixedLayoutError as error:
                if None in demoted:
                    break
                is_own = error.args and error.args[0].keeps_layouts
                demoted.append(
                    key(error.args[0]) if is_own and len(demoted) < _MOST_TRIES else None
                )
    raise InputError(
        f"{sources.main.path} mixes the layouts of arrays in a way that cannot be ported."
    )


def _assumption(version: Version, reason: str) -> str:
    because = f", because {reason}" if reason else ", as stated"
    defaults = f" Its defaults apply: {version.defaults}." if version.defaults else ""
    return f"Read as xSPDE {version}{because}.{defaults}{f' {_VERSION_1}' * (version.number < 2)}"


def _lines(program: Program, path: Path, assumed: str) -> list[tuple[str, tuple[Path, int]]]:
    top = (path, 1)
    named = [
        r
        for r in program.functions.values()
        if isinstance(r.node, s.FunctionDefinition) and r.lines
    ]
    blocks = [(function.path, function.lines) for function in named]
    if program.shared:
        fields = ", ".join(f"{name}=np.zeros((0, 0))" for name in program.shared)
        blocks.insert(
            0,
            (
                path,
                [
                    CodeLine(
                        f"shared = SimpleNamespace({fields})", 1, "Global and persistent variables"
                    )
                ],
            ),
        )
    fixed = [("", "", *source.split("\n")) for source in program.definitions.values()]
    last = len(blocks) - 1
    if not program.signature.needs_arguments:
        action = "print(xs.simulate(problem()))" if program.spec else "main()"
        blocks.append(
            (path, [CodeLine('if __name__ == "__main__":', 1), CodeLine(action, 1, depth=1)])
        )
    body: list[tuple[str, tuple[Path, int]]] = []
    for place, (file, lines) in enumerate(blocks):
        body += [("", top)] * (2 if body or not program.shared else 1)
        for line in spaced(simplified(lines)):
            body += [(x, (file, line.source)) for x in wrapped(line)] if line else [("", top)]
        body += [(text, top) for source in fixed for text in source if place == last]
    tree = ast.parse("\n".join(text for text, _ in body))
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    ours = ["import pyxspde as xs"] * ("xs" in used) + ["from pyxspde import matlab as ml"] * (
        "ml" in used
    )
    ours += sorted(program.imports)
    # Whether pyxspde counts as third-party depends on where a linter is run.
    imports = ["import numpy as np", *["", "# isort: split"] * bool(ours)] * ("np" in used) + ours
    imports[:0] = ["from types import SimpleNamespace", ""] * bool(program.shared)
    heading = wrapped(CodeLine("", 1, f"Ported from {path.name}. {assumed}"))
    return [(text, top) for text in (*heading, *[""] * bool(imports), *imports)] + body
