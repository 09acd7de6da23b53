"""Names, and calls of the script's own functions."""

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import library
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.scope import FunctionScope, ScriptFunction, helper, translate
from pyxspde.matlab.translate.subscripts import indexed, spread_values, variable

Outputs = tuple[Code, list[t.Type]]


@translate.register
def _name(node: s.Name, scope: FunctionScope) -> Code:
    return variable(node.name, scope) if scope.has(node.name) else invoke(node, scope, 1)[0]


@translate.register
def _index(node: s.Index, scope: FunctionScope) -> Code:
    return invoke(node, scope, 1)[0]


def invoke(node: s.SyntaxNode, scope: FunctionScope, count: int) -> Outputs:
    """Translate what may be a call, for ``count`` outputs. Over 1, the code gives a tuple."""
    name, arguments = s.called_name(node), s.arguments_of(node)
    if name and not scope.has(name):
        function = scope.program.find(name, scope.function.path)
        if function is None:
            return library.invoke(name, node, scope, count)
        return _call(Code(function.name), [function], node, scope, count)
    if not isinstance(node, s.Index):
        code = scope.value(node)
        return (helper("outputs", [code], t.UNKNOWN, str(count)), []) if count > 1 else (code, [])
    base = scope.value(node.base)
    if isinstance(base.type, t.HandleType) and base.type.functions and not node.braces:
        return _call(base, list(base.type.functions), node, scope, count)
    if node.braces and count > 1:
        listed = ", ".join(code.text for code in spread_values([node], scope))
        t.escape(base.type)
        return Code(f"ml.outputs(({listed},), {count})"), []
    if count > 1:
        codes = [base, *spread_values(arguments, scope)]
        return helper("feval", codes, t.UNKNOWN, f"nargout={count}"), []
    return indexed(base, node, scope), []


def _call(
    callee: Code,
    functions: list[ScriptFunction],
    node: s.SyntaxNode,
    scope: FunctionScope,
    count: int,
) -> Outputs:
    scope.function.callees.update(functions)
    keeping = [function for function in functions if function.keeps_layouts]
    if keeping and (len(functions) > 1 or keeping[0].is_busy):
        raise t.MixedLayoutError(keeping[0])
    is_kept = bool(keeping) and not keeping[0].has_escaped
    codes = spread_values(s.arguments_of(node), scope, keep_layouts=is_kept)
    codes = [code if code.numeric or code.is_starred else c.canonical(code) for code in codes]
    is_counted = all(code.spread is not None for code in codes if code.is_starred)
    kinds = {(len(r.outputs), r.returns_tuple, uses_nargout(r)) for r in functions}
    if not is_counted or len(kinds) > 1 or (count > 1 and isinstance(functions[0].node, s.Lambda)):
        handle = Code(callee.text, t.HandleType(frozenset(functions)), callee.precedence)
        return helper(
            "feval", [handle, *codes], t.UNKNOWN, *[f"nargout={count}"] * (count != 1)
        ), []
    types = [x for code in codes for x in (code.spread or () if code.is_starred else [code.type])]
    model = functions[0]
    for function in functions:
        label = s.called_name(node) or "the function"
        if len(types) > len(function.parameters) and "varargin" not in function.node.parameters:
            raise scope.refuse(
                node, f"{label} takes {len(function.parameters)} arguments, not {len(types)}."
            )
        is_passed_on = count == 1 and isinstance(scope.function.node, s.Lambda)
        if count > len(function.outputs) and not ("varargout" in function.outputs or is_passed_on):
            raise scope.refuse(node, f"{label} has {len(function.outputs)} outputs, not {count}.")
        if not function.is_called:
            function.is_called = function.is_stale = True
        function.accept(types)
        scope.program.refresh(function)
    results = [
        t.join_all(
            r.results[k] if k < len(r.results) and not r.is_busy else _lost(r) for r in functions
        )
        for k in range(max(count, 1))
    ]
    options = [f"nargout={count}"] * (uses_nargout(model) and count != 1)
    text = c.call(callee.at(c.ATOM), *codes, *options)
    if (model.returns_tuple and count != len(model.outputs)) or "varargout" in model.outputs:
        text += f"[:{count}]" if count > 1 else "[0]" if count else ""
    return Code(text, results[0] if count <= 1 else t.UNKNOWN), results


def _lost(function: ScriptFunction) -> t.Type:
    """Give up on the result of a call that is recursive, or that gives ``varargout``."""
    for result in function.results:
        t.escape(result)
    return t.UNKNOWN


def uses_nargout(function: ScriptFunction) -> bool:
    return isinstance(function.node, s.FunctionDefinition) and "nargout" in s.free_names(
        *function.node.body
    )


@translate.register
def _handle(node: s.Handle, scope: FunctionScope) -> Code:
    if scope.has(node.name) and isinstance(scope.variables[node.name], t.HandleType):
        return variable(node.name, scope)
    if function := scope.program.find(node.name, scope.function.path):
        return Code(function.name, t.HandleType(frozenset([function])))
    if failure := library.deferred_failure(node.name, node, scope, is_called=False):
        return Code(f"lambda *_: {failure.text}", t.HandleType(library=node.name), c.LAMBDA)
    return Code(library.spelling(node.name, node, scope), t.HandleType(library=node.name))
