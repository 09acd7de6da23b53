"""The main function's arguments, which become the keyword arguments of the port."""

from collections.abc import Collection, Mapping
from typing import Any

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.scope import FunctionScope

_TAKE_ARRAYS_OR_TEXT = {"numel", "length", "size", "ischar", "iscell", "isstruct", "strcmp"}
_TAKE_ARRAYS_OR_TEXT |= {"strcmpi", "lower", "upper", "sum", "mean", "isfield", "load", "feval"}


class Signature:
    """Takes the defaults out of a function's body, and decides what its arguments hold."""

    def __init__(
        self, main: s.FunctionDefinition, settings: Mapping[str, Any], own: Collection[str]
    ) -> None:
        """``own`` names the script's functions, and ``settings`` has any values already known."""
        self.names = [name for name in main.parameters if name not in ("~", "varargin")]
        self.has_extras = "varargin" in main.parameters
        self.defaults = _take_defaults(main)
        self.settings = settings
        self.is_optional = bool({"nargin", "exist"} & s.free_names(*main.body))
        self.not_numbers = {name for name in self.names if _may_be_array(name, main, own)}

    def add_constant(self, name: str, value: s.SyntaxNode) -> None:
        self.names.append(name)
        self.defaults[name] = value

    def _type(self, name: str, scope: FunctionScope) -> t.Type:
        given = self.settings.get(c.identifier(name), self.settings.get(name))
        default = scope.value(self.defaults[name]).type if name in self.defaults else None
        if given is not None and type(given) in (int, float, complex):
            if isinstance(given, complex) or (
                not (default and getattr(default, "is_real", True)) and default
            ):
                return t.Numeric((), "complex")
        elif given is not None:
            return t.UNKNOWN
        if isinstance(default, t.Numeric) and default.is_scalar and default.kind != "bool":
            return t.Numeric((), "real" if default.is_real else "complex")
        return t.UNKNOWN if default or name in self.not_numbers else t.Numeric((), "real")

    def parameters(self, scope: FunctionScope) -> list[str]:
        texts = []
        for name in self.names:
            type_ = self._type(name, scope)
            is_optional = self.is_optional and name not in self.defaults
            scope.variables[name] = t.Maybe(type_) if is_optional else type_
            scope.spellings.pop(name, None)
            default = scope.value(self.defaults[name]).text if name in self.defaults else None
            default = "None" if is_optional else default
            hint = ("float" if type_.is_real else "complex") if isinstance(type_, t.Numeric) else ""
            text = c.identifier(name) + (f": {hint}{' | None' * is_optional}" if hint else "")
            texts.append(text if default is None else f"{text}{' = ' if hint else '='}{default}")
        defaulted = ["=" in text for text in texts]
        star = ["*"] * (defaulted != sorted(defaulted))
        return (
            [*texts, "*varargin"]
            if self.has_extras and not star
            else ["*varargin", *texts]
            if self.has_extras
            else star + texts
        )

    def conversions(self, scope: FunctionScope) -> list[str]:
        names = [c.identifier(n) for n in self.names if t.defined(scope.variables[n]) == t.UNKNOWN]
        return [f"{name} = ml.argument({name})" for name in names]

    @property
    def needs_arguments(self) -> bool:
        return not self.is_optional and not self.defaults.keys() >= set(self.names)


def _may_be_array(name: str, main: s.FunctionDefinition, own: Collection[str]) -> bool:
    for use, parent in (pair for statement in main.body for pair in s.free_uses(statement)):
        if use.name != name:
            continue
        if isinstance(parent, s.Field | s.Switch | s.For) or (
            isinstance(parent, s.Unary) and "'" in parent.operator
        ):
            return True
        if isinstance(parent, s.Index) and s.called_name(parent) in (
            name,
            None,
            *own,
            *_TAKE_ARRAYS_OR_TEXT,
        ):
            return True
        if isinstance(parent, s.MatrixLiteral) and any(
            isinstance(x, s.Text) for x in s.children(parent)
        ):
            return True
    return False


def is_literal(node: s.SyntaxNode) -> bool:
    """Tell whether an expression is text, or arithmetic on plain numbers."""
    return isinstance(node, s.Text) or all(
        isinstance(x, s.Number)
        or (isinstance(x, s.Unary) and x.operator in "+-")
        or (isinstance(x, s.Binary) and x.operator in "+-*/")
        or (isinstance(x, s.Name) and x.name in ("pi", "true", "false"))
        for x in s.walk(node)
    )


def _take_defaults(main: s.FunctionDefinition) -> dict[str, s.SyntaxNode]:
    """Remove opening statements such as ``if nargin < 2, n = 5; end``, and return their values."""
    defaults: dict[str, s.SyntaxNode] = {}
    kept = list(main.body)
    for statement in main.body:
        if isinstance(statement, s.Comment):
            continue
        found = _defaults_in(statement, main.parameters)
        if not found:
            break
        defaults = found | defaults
        kept.remove(statement)
    if "nargin" in s.free_names(*kept):
        return {}
    main.body = kept
    return defaults


def _defaults_in(statement: s.Statement, parameters: list[str]) -> dict[str, s.SyntaxNode]:
    if not isinstance(statement, s.If) or len(statement.branches) != 1:
        return {}
    branch, found = statement.branches[0], {}
    for inner in (x for x in branch.body if not isinstance(x, s.Comment)):
        if not (
            isinstance(inner, s.Assign) and len(inner.targets) == 1 and is_literal(inner.value)
        ):
            return {}
        target = inner.targets[0]
        if not isinstance(target, s.Name) or target.name not in _left_out(branch.test, parameters):
            return {}
        found[target.name] = inner.value
    return found


def _left_out(test: s.SyntaxNode | None, parameters: list[str]) -> list[str]:
    """Return the arguments that were not given, if a test holds."""
    match test:
        case s.Binary(operator="||" | "|", left=left, right=right) if (
            s.called_name(right) == "isempty"
        ):
            return _left_out(left, parameters)
        case s.Binary(left=s.Name(name="nargin"), right=s.Number(value=int() as count)):
            given = {"<": count - 1, "<=": count, "==": count if count == 0 else None}.get(
                test.operator
            )
            return [] if given is None or given < 0 else parameters[given:]
        case s.Unary(
            operator="~",
            operand=s.Index(base=s.Name(name="exist"), arguments=[s.Text(value=name), *_]),
        ):
            return [name] if name in parameters else []
    return []
