"""Finding a script's functions, here and in the files beside it, and simplifying them."""

from pathlib import Path

from pyxspde.matlab.bridge.callbacks import METHODS, PROJECTIONS
from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.bridge.lattice import HELPERS, OTHER_HELPERS
from pyxspde.matlab.namespace import FUNCTIONS
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.parser import parse_file
from pyxspde.matlab.reading.source import ScriptError
from pyxspde.matlab.runtime.files import read_variables
from pyxspde.matlab.runtime.values import field_for
from pyxspde.matlab.translate import unsupported

# Far more than one simulation needs. It bounds the time to translate.
MAX_FILES = 200
# A file of such a name is the script's own only if it is beside it, outside a copy of xSPDE.
_XSPDE_NAMES = {*METHODS, *PROJECTIONS, *HELPERS, *OTHER_HELPERS}


class Sources:
    """The main file, and every file that it reaches."""

    def __init__(self, path: Path) -> None:
        self.files: dict[Path, list[s.FunctionDefinition]] = {}
        self.folders = [path.parent, path.parent / "private"]
        self._found: dict[str, Path | None] = {}
        self.main = self._read(path)[0]
        pending = list(self.files[path])
        self.functions: list[s.FunctionDefinition] = []
        while pending:
            function = pending.pop(0)
            if function in self.functions or (function.is_script and function is not self.main):
                continue
            self.functions.append(function)
            self._add_folders(function)
            function.body = self._inlined(function.body, function, [function.path])
            variables = {*function.parameters, *s.assigned_names(*function.body)}
            names = s.free_names(*function.body) - variables
            names |= {x.name for x in s.walk(function) if isinstance(x, s.Handle)}
            pending += [f for name in sorted(names) if (f := self.find(name, function.path))]
        for function in self.functions:
            function.body = s.rewrite(function.body, lambda x, f=function: self._loaded(x, f))  # type: ignore[misc]

    def _read(self, path: Path) -> list[s.FunctionDefinition]:
        if path not in self.files:
            if len(self.files) >= MAX_FILES:
                raise ScriptError(path, 1, f"the script uses over the limit of {MAX_FILES} files.")
            functions = parse_file(path)
            self.files[path] = [
                function
                for outer in functions
                for function in _unnested(outer, is_main=not self.files and outer is functions[0])
            ]
        return self.files[path]

    def find(self, name: str, path: Path) -> s.FunctionDefinition | None:
        """Return what a name means in a file: a local function, or the first of another file."""
        local = next((f for f in self.files[path] if f.name == name and not f.is_script), None)
        if local or name in COMMANDS or not name.isidentifier():
            return local
        if name not in self._found:
            folders = self.folders
            if name in _XSPDE_NAMES:
                folders = [] if _is_file(folders[0] / "xspde.m") else folders[:2]
            candidates = (folder / f"{name}.m" for folder in folders)
            self._found[name] = next((c for c in candidates if _is_file(c)), None)
        file = self._found[name]
        return self._read(file)[0] if file else None

    def _add_folders(self, function: s.FunctionDefinition) -> None:
        for call in (x for x in s.walk(function) if s.called_name(x) in ("addpath", "cd")):
            for text in (x for x in s.walk(call) if isinstance(x, s.Text)):
                self.folders.append(function.path.parent / text.value.replace("\\", "/"))

    def _inlined(
        self, body: list[s.Statement], owner: s.FunctionDefinition, open_: list[Path]
    ) -> list[s.Statement]:
        """Put the statements of a plain script in the place of the line that names it."""
        result: list[s.Statement] = []
        for statement in body:
            is_bare = isinstance(statement, s.Evaluate) and isinstance(statement.value, s.Name)
            name = s.called_name(statement.value) if is_bare else None  # type: ignore[attr-defined]
            script = (
                self.find(name, owner.path)
                if name and name not in s.assigned_names(owner)
                else None
            )
            if script is None or not script.is_script:
                for parent in (statement, *getattr(statement, "branches", ())):
                    for part in {"body", "handler"} & vars(parent).keys():
                        setattr(parent, part, self._inlined(getattr(parent, part), owner, open_))
                result.append(statement)
                continue
            if script.path in open_ or len(open_) > 8:
                raise ScriptError(owner.path, statement.line, f"the script {name} runs itself.")
            copy = s.rewrite(script.body, lambda _: None)
            for node in s.walk(*copy):
                node.line = statement.line
                if isinstance(node, s.ControlTransfer) and node.keyword == "return":
                    raise ScriptError(
                        script.path,
                        1,
                        "a script that another runs cannot use return. Make it a function.",
                    )
            self.files[owner.path] += [
                f for f in self.files[script.path][1:] if f not in self.files[owner.path]
            ]
            result += self._inlined(copy, owner, [*open_, script.path])
            if len(result) > 100_000:
                raise ScriptError(
                    owner.path,
                    statement.line,
                    "scripts run within scripts are over the limit of 100,000 statements.",
                )
        return result

    def _loaded(self, node: s.SyntaxNode, function: s.FunctionDefinition) -> s.SyntaxNode | None:
        """Turn a ``load`` with no output into assignments of the variables that are used."""
        if not (isinstance(node, s.Evaluate) and s.called_name(node.value) == "load"):
            return None
        if self.find("load", function.path):
            return None
        arguments, line = s.arguments_of(node.value), node.line
        words = [x.value for x in arguments if isinstance(x, s.Text)]
        file = Path(words[0]) if arguments and isinstance(arguments[0], s.Text) else None
        if file and file.suffix not in ("", ".mat"):
            return s.Assign([s.Name(file.stem)], node.value, line=line)
        used = s.free_names(*function.body) | set(function.outputs)
        candidates = (
            [folder / file.with_suffix(".mat") for folder in (Path(), function.path.parent)]
            if file and file.name
            else []
        )
        stored = next((path for path in candidates if _is_file(path)), None)
        names = {word for word in words[1 if file else 0 :] if not word.startswith("-")}
        if not names and stored:
            names = set(map(field_for, read_variables(stored)))
        names = names or {name for name in used if self._may_be_variable(name, function)}
        holder = s.Name(f"loaded_{line}", line=line)
        body: list[s.Statement] = [s.Assign([holder], node.value, line=line, comment=node.comment)]
        for name in sorted(names & used):
            assign = s.Assign(
                [s.Name(name, line=line)], s.Field(holder, name, line=line), line=line
            )
            test = s.Index(s.Name("isfield"), [holder, s.Text(name)], line=line)
            body.append(
                assign if stored else s.If([s.Branch(test, [assign], line=line)], line=line)
            )
        return s.Block(body, line=line)

    def _may_be_variable(self, name: str, function: s.FunctionDefinition) -> bool:
        is_command = name in unsupported.FIGURE_COMMANDS or name in unsupported.WITHOUT_EFFECT
        # The quantum toolbox has short names, such as N, that are likelier to be variables.
        is_refused = name in unsupported.REFUSALS and len(name) > 3
        is_function = name in (*FUNCTIONS, *unsupported.SPECIAL) or self.find(name, function.path)
        return name in s.assigned_names(function) or not (is_command or is_refused or is_function)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file() and path.name in {entry.name for entry in path.parent.iterdir()}
    except (OSError, ValueError):
        return False


def _unnested(outer: s.FunctionDefinition, *, is_main: bool) -> list[s.FunctionDefinition]:
    """Return a function and those nested in it. Variables that they share become global."""
    functions = [outer]
    variables = {*outer.parameters, *outer.outputs, *s.assigned_names(*outer.body)}
    shared: dict[str, None] = {}
    for inner in outer.nested:
        used = s.free_names(*inner.body, *inner.nested) - {*inner.parameters, *inner.outputs}
        names = sorted(
            (used | set(s.assigned_names(*inner.body)) - {*inner.parameters, *inner.outputs})
            & variables
        )
        if names and not is_main:
            raise ScriptError(
                inner.path,
                inner.line,
                f"the nested function {inner.name} shares {names[0]} with {outer.name}, which is "
                "supported only in the main function. Pass it as an argument.",
            )
        inner.body[:0] = [s.Declare("nested", names, line=inner.line)] * bool(names)
        shared |= dict.fromkeys(names)
        functions += _unnested(inner, is_main=False)
    outer.body[:0] = [s.Declare("nested", list(shared), line=outer.line)] * bool(shared)
    outer.nested = []
    return functions
