"""A quantum script's operators and states, written with those of ``pyxspde.quantum``.

Anything but sums and products of the usual ones raises ``NotPlainError``. The basis keeps xSPDE's
order, so each list of modes is reversed.
"""

import attrs

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.plain_structs import NotPlainError
from pyxspde.matlab.translate.quantum_code import (
    BOSE_HUBBARD,
    IDENTITY,
    LADDERS,
    OPERATOR,
    STATE,
    QuantumType,
    Term,
    adjoint,
    filled,
    from_zero,
    term_product,
    times,
    type_of,
    whole,
)
from pyxspde.matlab.translate.quantum_preparing import Levels, OperatorValue, ToolboxName
from pyxspde.matlab.translate.scope import FunctionScope, translate

_GATES = {"Ha": "xq.hadamard({})", "Ph": "xq.phase_gate({})", "P8": "xq.phase_gate({}, np.pi / 4)"}
# On a mode of two levels, beside oscillators.
_PAULI = {
    "x": "({0} + {0}.dag())",
    "y": "(1j * ({0}.dag() - {0}))",
    "z": "(1 - 2 * {0}.dag() * {0})",
}


@attrs.define(eq=False, slots=False)
class GivenState(s.SyntaxNode):
    """The ``psi`` of a callback. What is done to it is the operator."""


@attrs.define(eq=False, slots=False)
class Written(s.SyntaxNode):
    """An expression that has been translated already."""

    code: Code


@translate.register
def _written(node: Written, scope: FunctionScope) -> Code:
    return node.code


@translate.register
def _levels(node: Levels, scope: FunctionScope) -> Code:
    nmax = scope.value(node.nmax) if node.nmax else Code("2", t.number(2))
    modes = whole(scope.value(node.modes)) if node.modes else None
    type_ = nmax.numeric
    if type_ and type_.is_scalar:
        return Code(f"[{nmax.text}]{f' * {modes}' if modes else ''}", precedence=c.PRODUCT)
    if not (type_ and type_.is_row):
        raise NotPlainError
    return Code(filled(nmax.text, modes) if modes else nmax.text)


@translate.register
def _operator_value(node: OperatorValue, scope: FunctionScope) -> Code:
    if not scope.has(node.levels.name):
        raise NotPlainError
    writer = OperatorWriter(scope, node.levels.name)
    match node.value:
        case s.Index(base=ToolboxName(name="Mkbose"), arguments=[_] | [_, _]):
            return Code(writer.all_ladders(), LADDERS)
        case s.Index(base=ToolboxName(name="Mkbose"), arguments=[_, power, _]):
            power_text = whole(scope.value(power))
            return Code(f"[b ** {power_text} for b in {writer.all_ladders()}]", LADDERS)
        case s.Number(value=0):  # The start of a sum.
            return Code("0", OPERATOR)
    return writer.constant(node.value, OPERATOR)


@attrs.define
class OperatorWriter:
    """Writes the operators of one stage.

    Attributes:
        levels: The variable that lists the levels of each mode.
        names: The variables for the "time", and for the lists of "ladders" and "spins".
        written_levels: ``nmax`` as far as the script has it in plain numbers; the last is repeated.
        used: The lists among ``names`` that have been needed.
    """

    scope: FunctionScope
    levels: str
    has_functions: bool = False
    names: dict[str, str] = attrs.Factory(dict)
    written_levels: tuple[object, ...] = (None,)
    used: set[str] = attrs.Factory(set)

    def dims(self) -> str:
        return f"{self.scope.value(s.Name(self.levels)).text}[::-1]"

    def all_ladders(self) -> str:
        return f"xq.bose({self.dims()})[::-1]"

    def constant(self, node: s.SyntaxNode, type_: QuantumType) -> Code:
        terms = self.terms(node)
        if not terms or terms[1:] or terms[0].factor or terms[0].code.type != type_:
            raise NotPlainError
        return terms[0].code

    def operator(self, node: s.SyntaxNode) -> str:
        """Return O, or [O0, [O1, f], ...]."""
        terms = self.terms(node)
        if not terms or any(term.code.type != OPERATOR for term in terms):
            raise NotPlainError
        texts = [
            f"[{x.code.text}, {self.number(x.factor)}]" if x.factor else x.code.text for x in terms
        ]
        return f"[{', '.join(texts)}]" if any(term.factor for term in terms) else texts[0]

    def number(self, node: s.SyntaxNode) -> str:
        """Return a number, or a function of the time that gives one."""
        text = self.scalar(node).text
        return f"lambda {self.names['time']}: {text}" if self.has_time(node) else text

    def has_time(self, node: s.SyntaxNode) -> bool:
        return self.names.get("time") in s.free_names(node)

    def numbers(self, node: s.SyntaxNode) -> Code:
        """Translate what has no operator in it, as for any other script."""
        if self._is_quantum(node):
            raise NotPlainError
        return self.scope.stored(node)

    def scalar(self, node: s.SyntaxNode) -> Code:
        code = self.numbers(node)
        if not (code.numeric and code.numeric.is_scalar):
            raise NotPlainError
        return code

    def terms(self, node: s.SyntaxNode) -> list[Term]:
        """Return an operator or a state as a sum, which is empty for a number."""
        if not self._is_quantum(node):
            return self._own_matrix(node)
        match node:
            case GivenState():
                return [Term(IDENTITY)]
            case s.Name() if self.scope.value(node).type == OPERATOR:
                return [Term(self.scope.value(node))]
            case s.Index(base=ToolboxName(name=name), arguments=[*given]):
                return self._toolbox_call(name, given)
            case s.Index(base=s.Name() as base, arguments=[place], braces=True):
                is_ladder = (cell := self.scope.value(base)).type == LADDERS
                item = f"{cell.text}[{from_zero(self.scalar(place))}]"
                if is_ladder or (
                    isinstance(cell.type, t.CellType) and t.element_of(cell.type) == OPERATOR
                ):
                    return [Term(Code(item, OPERATOR))]
            case s.Unary(operator="-" | "+", operand=operand):
                return self._signed(node.operator, self.terms(operand))
            case s.Unary(operator="'", operand=operand) if not self.has_functions:
                return [
                    Term(adjoint(x.code), x.factor and s.Unary("'", x.factor))
                    for x in self.terms(operand)
                ]
            case s.Binary(operator="+" | "-"):
                return self._sum(node)
            case s.Binary(operator="*" | ".*" | "/" | "./"):
                return self._product(node)
            case s.Binary(operator="^", left=left, right=s.Number(value=int(power))) if (
                not self.has_functions
            ):
                return [
                    Term(
                        Code(
                            f"{self.constant(left, OPERATOR).at(c.ATOM)} ** {power}",
                            OPERATOR,
                            c.POWER,
                        )
                    )
                ]
        raise NotPlainError

    def _is_quantum(self, node: s.SyntaxNode) -> bool:
        types = [
            t.defined(self.scope.variables.get(name, t.UNKNOWN)) for name in s.free_names(node)
        ]
        types = [t.element_of(x) if isinstance(x, t.CellType) else x for x in types]
        has_node = any(isinstance(x, ToolboxName | GivenState) for x in s.walk(node))
        return has_node or any(isinstance(x, QuantumType) for x in types)

    def _own_matrix(self, node: s.SyntaxNode) -> list[Term]:
        code = self.numbers(node)
        shape = code.numeric.shape if code.numeric else None
        if shape == ():
            return []
        if isinstance(node, s.Binary) and node.operator in "+-*" and self.has_time(node):
            return self._sum(node) if node.operator != "*" else self._product(node)
        is_square = shape is not None and len(shape) == 2 and shape[0] == shape[1] != 1
        if self.has_functions or self.has_time(node) or not is_square:
            raise NotPlainError
        return [Term(Code(c.call("xq.Operator", code, self.dims()), OPERATOR))]

    def _signed(self, sign: str, terms: list[Term]) -> list[Term]:
        if sign == "+":
            return terms
        return [x._replace(code=Code(f"-{x.code.at(c.POWER)}", x.code.type, c.SIGN)) for x in terms]

    def _sum(self, node: s.Binary) -> list[Term]:
        left, right = self.terms(node.left), self.terms(node.right)
        if not (left and right):  # MATLAB would add a number to every element.
            raise NotPlainError
        fixed = [[x.code for x in side if not x.factor] for side in (left, right)]
        if not all(fixed):
            return left + self._signed(node.operator, right)
        (a,), (b,) = fixed
        text = f"{a.at(c.SUM)} {node.operator} {b.at(c.PRODUCT)}"
        varying = [x for x in left + self._signed(node.operator, right) if x.factor]
        return [Term(Code(text, type_of(a, b), c.SUM)), *varying]

    def _product(self, node: s.Binary) -> list[Term]:
        left, right, symbol = self.terms(node.left), self.terms(node.right), node.operator[-1]
        if left and right:
            is_matrix_product = node.operator == "*" and not self.has_functions
            if not is_matrix_product or any(x.code.type == STATE for x in left):
                raise NotPlainError
            return [term_product(a, b) for a in left for b in right]
        if symbol == "/" and right:
            raise NotPlainError
        number = node.right if left else node.left
        if symbol == "/" and not self.has_time(number):
            divisor = self.scalar(number).at(c.SIGN)
            return [
                x._replace(code=Code(f"{x.code.at(c.PRODUCT)} / {divisor}", x.code.type, c.PRODUCT))
                for x in left
            ]
        number = s.Binary("/", s.Number(1), number) if symbol == "/" else number
        factor = Term(IDENTITY, number) if self.has_time(number) else Term(self.scalar(number))
        return [term_product(factor, x) for x in left or right]

    def _toolbox_call(self, name: str, given: list[s.SyntaxNode]) -> list[Term]:
        match name, given:
            case "Mkvacs", [_]:
                return [Term(Code("xq.number(0)", STATE))]
            case "Mknumber", [occupations, _]:
                return [Term(Code(f"xq.number({self._occupations(occupations)})", STATE))]
            case "Mkbosehubbard", [hopping, kerr, s.Name() as ladders]:
                if (own := self.scope.value(ladders)).type == LADDERS:
                    return [Term(self._bose_hubbard(own.text, hopping, kerr))]
            case "BoseHubbardH", [hopping, kerr, state, _] if self.has_functions:
                return self._applied(
                    self._bose_hubbard(self._list("ladders"), hopping, kerr), state
                )
            case _, [modes, state] if self.has_functions:
                return self._applied(self._on_modes(name, *self._modes(modes)), state)
        raise NotPlainError

    def _applied(self, operator: Code, state: s.SyntaxNode) -> list[Term]:
        if not (terms := self.terms(state)):
            raise NotPlainError
        return [term_product(Term(operator), x) for x in terms]

    def _occupations(self, node: s.SyntaxNode) -> str:
        code = self.numbers(node)
        if code.numeric and code.numeric.is_scalar:
            return code.text
        if not (code.numeric and code.numeric.is_row):
            raise NotPlainError
        items = node.rows[0] if isinstance(node, s.MatrixLiteral) else []
        is_listed = len(items) == (code.numeric.shape or ())[1]
        text = f"[{', '.join(self.scalar(x).text for x in items)}]" if is_listed else code.text
        if (
            not len(items) == len(self.written_levels) > 1
            or "modes" in self.scope.program.scan.fields
        ):
            text = filled(text, f"len({self.scope.value(s.Name(self.levels)).text})")
        return f"{text}[::-1]"

    def _bose_hubbard(self, ladders: str, *coefficients: s.SyntaxNode) -> Code:
        if any(map(self.has_time, coefficients)) or not self.scope.program.is_free("bose_hubbard"):
            raise NotPlainError
        self.scope.program.definitions["bose_hubbard"] = BOSE_HUBBARD
        return Code(c.call("bose_hubbard", ladders, *map(self.numbers, coefficients)), OPERATOR)

    def _modes(self, node: s.SyntaxNode) -> tuple[list[str], bool]:
        """Return the modes, counted from 0, and whether the adjoint is meant."""
        if isinstance(node, s.Unary) and node.operator == "-":
            modes, is_adjoint = self._modes(node.operand)
            return modes, not is_adjoint
        is_pair = isinstance(node, s.MatrixLiteral) and list(map(len, node.rows)) == [2]
        codes = list(map(self.scalar, node.rows[0] if is_pair else [node]))  # type: ignore[attr-defined]
        if any(code.numeric and code.numeric.sign != t.POSITIVE for code in codes):
            raise NotPlainError
        return list(map(from_zero, codes)), False

    def _on_modes(self, name: str, modes: list[str], is_adjoint: bool) -> Code:
        first, last = modes[0], modes[-1]
        if name == "N":
            first, last = (last, first) if is_adjoint else (first, last)
            return times(adjoint(self._ladder(first)), self._ladder(last))
        if name in ("Sx2", "Sy2", "Sz2"):
            return times(self._pauli(name[1], first), self._pauli(name[1], last))
        if name == "Cx":
            return Code(c.call("xq.cnot", self._spin(first), self._spin(last)), OPERATOR)
        if len(modes) > 1 or name not in ("A", "A2", "Sx", "Sy", "Sz", *_GATES):
            raise NotPlainError
        if name[0] == "S":
            return self._pauli(name[1], first)
        if name in _GATES:
            code = Code(_GATES[name].format(self._spin(first)), OPERATOR)
            return adjoint(code) if is_adjoint else code
        code = adjoint(self._ladder(first)) if is_adjoint else self._ladder(first)
        return Code(f"{code.text} ** 2", OPERATOR, c.POWER) if name == "A2" else code

    def _list(self, kind: str) -> str:
        self.used.add(kind)
        return self.names[kind]

    def _ladder(self, mode: str) -> Code:
        return Code(f"{self._list('ladders')}[{mode}]", OPERATOR)

    def _spin(self, mode: str) -> str:
        if {*self.written_levels} != {2}:
            raise NotPlainError
        return f"{self._list('spins')}[{mode}]"

    def _pauli(self, axis: str, mode: str) -> Code:
        levels = self.written_levels
        if {*levels} != {2} and mode.isdigit() and levels[min(int(mode), len(levels) - 1)] == 2:
            return Code(_PAULI[axis].format(self._ladder(mode).text), OPERATOR)
        return Code(f"{self._spin(mode)}.{axis}", OPERATOR)
