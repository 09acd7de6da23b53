"""Named functions, and the main one as a port's ``problem`` or ``main``."""

import collections

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.calls import uses_nargout
from pyxspde.matlab.translate.code import CodeLine
from pyxspde.matlab.translate.lambdas import arguments_of, parameter_list, parameter_names
from pyxspde.matlab.translate.returning import returned
from pyxspde.matlab.translate.scope import FunctionScope, ScriptFunction
from pyxspde.matlab.translate.statements import Statements

_BRANCHING = (s.If, s.Switch, s.For, s.While, s.Try)


def may_keep_layouts(node: s.FunctionDefinition | s.Lambda) -> bool:
    """Tell whether a function is simple enough to take and give NumPy's natural layouts."""
    outputs = getattr(node, "outputs", ["ans"])
    is_straight = not any(isinstance(x, (*_BRANCHING, s.ControlTransfer)) for x in s.walk(node))
    return (
        is_straight
        and len(outputs) == 1
        and {"varargin", "varargout"}.isdisjoint([*node.parameters, *outputs])
    )


def translate_function(function: ScriptFunction, scope: FunctionScope) -> None:
    node, program = function.node, scope.program
    assert isinstance(node, s.FunctionDefinition)
    is_entry = function is program.entry
    _scan_variables(node, scope)
    parameters = program.signature.parameters(scope) if is_entry else parameter_list(function)
    prelude = program.signature.conversions(scope) if is_entry else []
    prelude += _prelude(function, scope)
    if uses_nargout(function):
        parameters += ["*"] * ("varargin" not in node.parameters) + [f"nargout={int(not is_entry)}"]
    results: list[list[t.Type]] = []
    fits: list[bool] = []

    def leave(line: int, final: s.SyntaxNode | None = None) -> list[CodeLine]:
        if is_entry and program.spec:
            return program.spec.lines(scope)
        scope.translated.clear()
        codes = _outputs(node, scope, final)
        # Only the kind of number matters in a result that the engine alone takes.
        results.append(
            [
                t.Numeric(None, x.numeric.kind) if x.numeric and not function.is_called else x.type
                for x in codes
            ]
        )
        fits.append(function.fits and not function.returns_tuple)
        comma = "," * (len(codes) == 1 and function.returns_tuple)
        return [CodeLine(f"return {', '.join(code.text for code in codes)}{comma}", line)] * bool(
            codes
        )

    summary, body = _split_summary(node.body)
    last = _final_assignment(node, body)
    statements = Statements(scope, leave)
    lines = statements.block(body[:-1] if last else body)
    if not statements.has_left:
        scope.line = max((x.line for x in s.walk(*body[-1:])), default=node.line)
        ending = leave(last.line, last.value) if last else leave(scope.line)
        lines += [CodeLine("", last.line, last.comment)] * bool(last.comment) if last else []
        lines += ending
    presets = [
        f"{scope.spelling(n)} = {value}"
        for n, value in scope.preset.items()
        if n not in node.parameters and n not in scope.spellings
    ]
    opening = [CodeLine(text, node.line) for text in (*prelude, *presets)]
    header = CodeLine(f"def {function.name}({', '.join(parameters)}):", node.line)
    function.lines = [header, *c.suite([*summary, *opening, *lines], node.line)]
    function.results = [t.join_all(column) for column in zip(*results, strict=True)]
    function.fits = bool(fits) and all(fits)
    function.read = scope.read
    if function.has_escaped:
        t.escape(t.cells_of(function.results))


def _scan_variables(node: s.FunctionDefinition, scope: FunctionScope) -> None:
    """Find how each variable is used, which decides where copies and captures are needed."""
    everything = list(s.walk(*node.body))
    shared = {name for x in everything if isinstance(x, s.Declare) for name in x.names}
    targets = [x for a in everything if isinstance(a, s.Assign) for x in a.targets]
    scope.mutated = {
        x.base.name
        for target in filter(None, targets)
        for x in s.walk(target)
        if isinstance(x, s.Field)
        and isinstance(x.base, s.Name)
        and x.base.name == s.root_name(target)
    } - shared
    counts = collections.Counter([*node.parameters, *s.assigned_names(*node.body)])
    repeated = {
        n for x in everything if isinstance(x, s.For | s.While) for n in s.assigned_names(x)
    }
    scope.repeated = repeated
    scope.stable = {name for name, count in counts.items() if count == 1} - repeated - shared
    scope.keeps_layouts = not any(isinstance(x, _BRANCHING) for x in everything)
    scope.variables.update(arguments_of(scope.function))


def _prelude(function: ScriptFunction, scope: FunctionScope) -> list[str]:
    assert isinstance(function.node, s.FunctionDefinition)
    used, texts = s.free_names(*function.node.body), []
    has_extras = "varargin" in function.node.parameters
    if "nargin" in used:
        scope.variables["nargin"] = t.COUNT
        given = c.call("ml.count_given", *parameter_names(function), *["*varargin"] * has_extras)
        texts.append(f"{scope.spelling('nargin')} = {given}")
    if "nargout" in used:
        scope.variables["nargout"] = t.COUNT
        scope.read.add("nargout")
    if has_extras and "varargin" in used:
        scope.variables["varargin"] = t.CellType()
        texts.append(f"{scope.spelling('varargin')} = ml.Cell(varargin)")
    for name in function.parameters:
        if name in scope.mutated and isinstance(t.defined(scope.variables[name]), t.StructType):
            texts.append(f"{c.identifier(name)} = ml.copy({c.identifier(name)})")
        elif isinstance(cells := scope.variables[name], t.CellType) and cells.native:
            if not scope.keeps_layouts:
                scope.variables[name] = t.CellType(cells.items, cells.element)
                texts.append(f"{c.identifier(name)} = ml.Cell({c.identifier(name)})")
        elif name in used and t.layout_of(scope.variables[name]) and not scope.keeps_layouts:
            folded = c.canonical(c.Code(c.identifier(name), scope.variables[name]))
            scope.variables[name] = folded.type
            texts.append(f"{c.identifier(name)} = {folded.text}")
    return texts


def _split_summary(body: list[s.Statement]) -> tuple[list[CodeLine], list[s.Statement]]:
    """Set apart the comments that open a function, which stay above all that is added."""
    count = next((k for k, x in enumerate(body) if not isinstance(x, s.Comment)), len(body))
    return [CodeLine("", x.line, x.comment) for x in body[:count] if x.comment], body[count:]


def _final_assignment(node: s.FunctionDefinition, body: list[s.Statement]) -> s.Assign | None:
    """Return a last statement that only sets the one output, and so can be the ``return``."""
    last = body[-1] if body else None
    if not isinstance(last, s.Assign) or last.shown or len(last.targets) != 1:
        return None
    target = last.targets[0]
    is_output = isinstance(target, s.Name) and node.outputs == [target.name] != ["varargout"]
    return last if is_output else None


def _outputs(
    node: s.FunctionDefinition, scope: FunctionScope, final: s.SyntaxNode | None
) -> list[c.Code]:
    if final:
        return [returned(final, scope)]
    codes = []
    for name in node.outputs:
        if isinstance(scope.variables.get(name), t.Maybe) and scope.has(name):
            scope.preset[name] = None
        if name == "varargout":
            values = scope.stored(s.Name(name)) if scope.has(name) else c.Code("()")
            t.escape(values.type)
            codes.append(
                c.Code(f"*({values.text} or ())" if name in scope.preset else f"*{values.text}")
            )
        elif not scope.has(name):
            codes.append(c.Code("None"))
            scope.function.fits = False
        elif len(node.outputs) == 1 and name not in scope.mutated:
            codes.append(returned(s.Name(name), scope))
        else:
            codes.append(c.canonical(scope.value(s.Name(name))))
            scope.function.fits = False
    return codes
