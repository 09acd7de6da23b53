"""Anonymous functions, which capture values when they are made."""

from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.namespace import FUNCTIONS
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.runtime.calling import takes_nargout
from pyxspde.matlab.runtime.values import attribute_for
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.returning import returned
from pyxspde.matlab.translate.scope import FunctionScope, ScriptFunction, helper, translate
from pyxspde.matlab.translate.subscripts import spread_values


def parameter_list(function: ScriptFunction) -> list[str]:
    """Return a function's parameters. Those that a call leaves out default to ``None``."""
    types = function.arguments or []
    required = next(
        (k for k, x in enumerate(types) if isinstance(x, t.Maybe)), len(function.parameters)
    )
    texts = [
        name + "=None" * (place >= required) for place, name in enumerate(parameter_names(function))
    ]
    return texts + ["*varargin"] * ("varargin" in function.node.parameters)


def parameter_names(function: ScriptFunction) -> list[str]:
    names = function.parameters
    return [
        "_" * (1 + sum(n == "~" or n in names[k + 1 :] for k, n in enumerate(names[:place])))
        if name == "~" or name in names[place + 1 :]
        else c.identifier(name)
        for place, name in enumerate(names)
    ]


def arguments_of(function: ScriptFunction) -> dict[str, t.Type]:
    variables = dict(zip(function.parameters, function.arguments or [], strict=False))
    # An argument that no call gives is still a variable, and hides any function of its name.
    return {n: t.Maybe(t.UNKNOWN) if x == t.UNDEFINED else x for n, x in variables.items()}


@translate.register
def _lambda(node: s.Lambda, scope: FunctionScope) -> Code:
    function = scope.program.anonymous(node, scope.function.path)
    scope.function.callees.add(function)
    defaults = _capture(function, scope)
    scope.program.refresh(function)
    defaults += ["nargout=1"] * function.passes_outputs
    parameters = parameter_list(function)
    star = ["*"] * (bool(defaults) and "varargin" not in node.parameters)
    listed = ", ".join([*parameters, *star, *defaults])
    text = f"lambda {listed}: {function.body}" if listed else f"lambda: {function.body}"
    return Code(
        text, t.HandleType(frozenset([function])), c.LAMBDA, signature=(listed, function.body)
    )


def _capture(function: ScriptFunction, scope: FunctionScope) -> list[str]:
    """Note what a function captures. Return defaults that freeze the values that may change."""
    parents: dict[str, list[s.SyntaxNode | None]] = {}
    for use, parent in s.free_uses(function.node):
        parents.setdefault(use.name, []).append(parent)
    defaults, captured = [], {}
    for name, uses in parents.items():
        fields = [
            u.name
            for u in uses
            if isinstance(u, s.Field) and isinstance(u.name, str) and s.called_name(u.base) == name
        ]
        for field in fields:
            if alias := scope.function.aliases.get((name, field)):
                function.aliases[name, field] = alias
                captured[alias] = scope.variables[alias]
        if not scope.has(name):
            continue
        held = scope.variables[name]
        is_listed = isinstance(held, t.Numeric) and held.listed
        if name in scope.stable and not is_listed:
            scope.read.add(name)
            captured[name] = held
        elif (
            isinstance(held, t.StructType)
            and len(fields) == len(uses)
            and not any(
                isinstance(held.fields.get(attribute_for(f), t.UNDEFINED), t.Maybe) for f in fields
            )
        ):
            for field in dict.fromkeys(fields):
                alias = function.aliases.get((name, field)) or scope.program.alias(name, field)
                function.aliases[name, field] = alias
                value = scope.value(s.Field(s.Name(name), field))
                captured[alias] = value.type
                defaults.append(f"{c.identifier(alias)}={value.text}")
        else:
            if isinstance(held, t.Maybe):
                scope.preset[name] = None
            value = scope.stored(s.Name(name))
            captured[name] = value.type
            defaults.append(f"{c.identifier(name)}={value.text}")
    # Only the last translation of the enclosing function counts, and its types are the widest.
    if captured != function.captured:
        function.captured, function.is_stale = captured, True
    return defaults


def _passed_on(function: ScriptFunction, scope: FunctionScope) -> Code | None:
    """Translate a body that is a call with several outputs, if its callers may want them."""
    assert isinstance(function.node, s.Lambda)
    body, name = function.node.body, s.called_name(function.node.body)
    if not function.has_escaped or name is None or scope.has(name) or name in COMMANDS:
        return None
    own = scope.program.find(name, function.path)
    if not (own.returns_tuple if own else name in FUNCTIONS and takes_nargout(FUNCTIONS[name])):
        return None
    function.passes_outputs = True
    callee = scope.value(s.Handle(name, line=body.line))
    codes = [callee, *spread_values(s.arguments_of(body), scope)]
    return helper("feval", codes, t.UNKNOWN, "nargout=nargout")


def translate_lambda(function: ScriptFunction, scope: FunctionScope) -> None:
    assert isinstance(function.node, s.Lambda)
    scope.variables.update(function.captured | arguments_of(function))
    scope.stable.update(scope.variables)
    if "varargin" in function.node.parameters:
        scope.variables["varargin"] = t.CellType(native=True)
    result = _passed_on(function, scope) or returned(function.node.body, scope)
    function.body, function.results = result.text, [result.type]
    if function.has_escaped:
        t.escape(result.type)
