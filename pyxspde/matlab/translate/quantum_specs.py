"""Writing stages that set ``quantum`` as calls of ``xq.master`` or ``xq.trajectories``.

That is done where ``quantum_forms`` can write every operator.
Any other script keeps its structs, which ``bridge/quantum.py`` converts when it runs.
"""

from collections.abc import Iterator
from typing import Any

import attrs

from pyxspde.matlab.bridge.names import BY_CELL, COUNTS, PARAMETERS, QUANTUM
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import CodeLine
from pyxspde.matlab.translate.plain_structs import (
    Fields,
    NotPlainError,
    any_observables,
    entries_of,
    expression_of,
    field_of,
)
from pyxspde.matlab.translate.quantum_code import OPERATOR, STATE
from pyxspde.matlab.translate.quantum_forms import GivenState, OperatorWriter, Written
from pyxspde.matlab.translate.quantum_preparing import (
    OF_OPERATORS,
    QuantumScript,
    ToolboxName,
    fields_read,
)
from pyxspde.matlab.translate.scope import FunctionScope

IMPORT = "from pyxspde import quantum as xq"
_REFUSED = {*BY_CELL, "jmethod", "phase", "rawdata"} - {*OF_OPERATORS}
_FOLLOWING = (*COUNTS, "dimensions", "expect", "observe", "initial", "transfer")
# The toolbox fills these in, so a callback may not see them as the script has set them.
_FILLED_IN = ("nmax", "sparse", "jump", "quantum", "H", "L", "theta", "expect")


@attrs.frozen
class QuantumSpec:
    """The stages of a ``PlainSpec``. ``names`` are as for ``OperatorWriter``."""

    plain: Any
    script: QuantumScript
    names: dict[str, str]
    others: list[s.FunctionDefinition]

    def lines(self, scope: FunctionScope) -> list[CodeLine]:
        spec, names = self.plain, self.names
        scope.program.imports.add(IMPORT)
        nmax = self.script.sizes.get("nmax", s.Number(2))
        items = s.children(nmax) if isinstance(nmax, s.MatrixLiteral) else [nmax]
        written = tuple(x.value if isinstance(x, s.Number) else None for x in items)
        writer = OperatorWriter(scope, self.script.levels, False, names, written)
        scope.variables[names["time"]] = t.Numeric((), "real")
        scope.variables[names["mode"]] = t.Numeric((), "int", t.POSITIVE)
        scope.spellings |= {names[kind]: names[kind] for kind in ("time", "mode")}
        calls = [_QuantumCall(fields, writer) for _, fields in spec.stages]
        if len({(call.is_mixed, call.has_functions) for call in calls}) > 1:
            raise NotPlainError
        writer.has_functions = calls[0].has_functions
        stages = [
            (name, self._rest(call, calls[0]), call.keywords(is_first=call is calls[0]))
            for (name, _), call in zip(spec.stages, calls, strict=True)
        ]
        body = spec.as_calls("xq.master" if calls[0].is_mixed else "xq.trajectories", stages, scope)
        lists = {
            "ladders": writer.all_ladders(),
            "spins": f"xq.spins(len({self.script.levels}))[::-1]",
        }
        made = [f"{names[kind]} = {lists[kind]}" for kind in sorted(writer.used)]
        return [*(CodeLine(text, spec.line) for text in made), *body]

    def _rest(self, call: "_QuantumCall", first: "_QuantumCall") -> Fields:
        """Return what goes to the Problem as in any script, with the constants that it reads."""
        fields, sizes = call.fields, self.script.sizes
        if _REFUSED & fields.keys() or call.switch("dimensions", 1) != 1:
            raise NotPlainError
        if fields.keys() & {"nmax", "modes"} != sizes.keys():
            raise NotPlainError
        rest = {k: v for k, v in fields.items() if k in PARAMETERS and k not in _FOLLOWING}
        while True:
            nodes = [*map(expression_of, rest.values()), *call.observed.values(), *self.others]
            texts = {x.value for x in s.walk(*nodes) if isinstance(x, s.Text)}  # As for isfield.
            read = fields_read(*nodes) | (texts & fields.keys() - {*QUANTUM})
            is_cell = getattr(call.nodes.get("gamma"), "braces", False)
            is_unlike = ("gamma" in read and not is_cell) or "modes" in read - fields.keys()
            if is_unlike or not read.isdisjoint(_FILLED_IN):
                raise NotPlainError
            if not (more := read & fields.keys() - rest.keys() - {*PARAMETERS}):
                break
            rest |= {name: fields[name] for name in sorted(more)}
        if call.is_mixed:
            rest.pop("ensembles", None)
        if "method" not in rest:
            rest["method"] = field_of(s.Text("MP" if first.has_paths() else "RK4"))
        rest.setdefault("steps", field_of(s.Number(1)))
        return rest | {"observe": any_observables(call.means | call.observed)}


class _QuantumCall:
    def __init__(self, fields: Fields, writer: OperatorWriter) -> None:
        self.fields, self.writer = fields, writer
        self.nodes = {name: expression_of(field) for name, field in fields.items()}
        self.means, observed = (entries_of(self.nodes.get(name)) for name in ("expect", "observe"))
        self.observed = {n: node for n, node in observed.items() if n not in self.means}
        kind = self.switch("quantum")
        self.is_mixed = kind == 2
        self.has_functions = not self.is_mixed and not self.switch("sparse")
        if kind not in (1, 2) or (self.is_mixed and self.switch("jump")):
            raise NotPlainError

    def switch(self, name: str, default: int = 0) -> Any:
        value = getattr(
            self.writer.scalar(self.nodes.get(name, s.Number(default))).type, "value", None
        )
        if value is None:
            raise NotPlainError
        return value

    def has_paths(self) -> bool:
        node = self.nodes.get("ensembles", s.Number(1))
        items = list(s.children(node)) if isinstance(node, s.MatrixLiteral) else [node]
        counts = [t.whole_value(self.writer.scalar(x).type) for x in items[int(self.is_mixed) :]]
        if any(count and count > 1 for count in counts):
            return True
        if None in counts:
            raise NotPlainError
        return False

    def keywords(self, *, is_first: bool) -> dict[str, str]:
        writer, nodes = self.writer, self.nodes
        state: list[s.SyntaxNode] = [GivenState()] * self.has_functions
        own = {"dims": writer.dims()}
        if "H" in nodes and not self._is_zero(hamiltonian := self._body(nodes["H"], *state)):
            own["H"] = writer.operator(hamiltonian)
        own |= self._channels()
        if is_first and "initial" in nodes:
            own["initial"] = self._initial(self._body(self._only("initial"), s.Colon()))
        if not is_first and "transfer" in nodes:
            own["transfer"] = self._gate(
                self._body(self._only("transfer"), GivenState(), s.Colon())
            )
        if not (self.means or self.observed):
            raise NotPlainError
        if self.means:
            texts = {n: writer.operator(self._body(x, *state)) for n, x in self.means.items()}
            own["expect"] = c.by_place(texts)
        if self.observed:
            pairs = (f"{n}: {self._observable(x)}" for n, x in self.observed.items())
            own["observe"] = "{" + ", ".join(pairs) + "}"
        return own

    def _observable(self, node: s.SyntaxNode) -> str:
        code = self.writer.numbers(node)
        if not isinstance(code.type, t.HandleType):
            raise NotPlainError
        t.escape(code.type)
        levels = [f"levels={self.writer.levels}"] * (self.is_mixed or self.has_functions)
        return c.call("ml.callback", c.quoted("observe"), code, *levels)

    def _only(self, name: str) -> s.SyntaxNode:
        if list(entries := entries_of(self.nodes[name])) != [0]:
            raise NotPlainError
        return entries[0]

    def _is_zero(self, node: s.SyntaxNode) -> bool:
        if isinstance(node, s.Binary) and node.operator in ("*", ".*"):
            return self._is_zero(node.left) or self._is_zero(node.right)
        return isinstance(node, s.Number) and node.value == 0

    def _body(self, function: s.SyntaxNode, *given: s.SyntaxNode, has_p: bool = True) -> Any:
        """Return what a callback computes from these arguments, of which ``:`` is unusable."""
        if isinstance(function, ToolboxName) and not has_p:
            return s.Index(function, list(given))
        if not isinstance(function, s.Lambda) or len(function.parameters) != len(given) + has_p:
            raise NotPlainError
        arguments = dict(zip(function.parameters, [*given, s.Colon()], strict=False))
        p = function.parameters[-1] if has_p else None

        def replace(node: s.SyntaxNode) -> s.SyntaxNode | None:
            match node:
                case s.Lambda():
                    raise NotPlainError
                case s.Field(base=s.Name(name=name), name=str(field)) if name == p:
                    return self._constant(field)
                case s.Index(base=ToolboxName(name=name), arguments=[*rest, s.Name(name=last)]) if (
                    last == p
                ):
                    struct = self._constant("a") if name == "Mkbosehubbard" else s.Colon()
                    return s.Index(node.base, [*s.rewrite(rest, replace), struct])
                case s.Index(
                    base=s.Name(name=name), arguments=[s.Number(value=1 | 2 as place)]
                ) if isinstance(pair := arguments.get(name), s.MatrixLiteral):
                    return pair.rows[0][place == 2]
                case s.Name(name=name) if name in arguments:
                    if isinstance(arguments[name], s.Colon):
                        raise NotPlainError
                    return arguments[name]
            return None

        return s.rewrite(function.body, replace)

    def _constant(self, name: str) -> s.SyntaxNode:
        if name == "t":
            return s.Name(self.writer.names["time"])
        is_filled = name in _FILLED_IN and (name != "nmax" or "modes" in self.nodes)
        if is_filled or name in (*PARAMETERS, "gamma") or name not in self.nodes:
            raise NotPlainError
        return self.nodes[name]

    def _initial(self, node: s.SyntaxNode) -> str:
        if self.is_mixed and not isinstance(getattr(node, "base", None), ToolboxName):
            node = s.rewrite(node, self._projector)  # These add up to a mixture.
        if not any(isinstance(x, ToolboxName) for x in s.walk(node)):
            if (
                self.writer.has_time(node)
                or getattr(self.writer.numbers(node).type, "shape", None) == ()
            ):
                raise NotPlainError
            text = self.writer.numbers(node).text
            order = ', order="F"' * self.has_functions
            return f"np.squeeze({text})" if self.is_mixed else f"np.ravel({text}{order})"
        return self.writer.constant(node, STATE).text

    def _projector(self, node: s.SyntaxNode) -> Written | None:
        if not isinstance(getattr(node, "base", None), ToolboxName):
            return None
        vector = f"{self.writer.constant(node, STATE).text}.full({self.writer.dims()})"
        return Written(c.Code(f"np.diag({vector})", t.NUMBERS))

    def _gate(self, node: s.SyntaxNode) -> str:
        match node:
            case _ if not self.is_mixed:
                return self.writer.constant(node, OPERATOR).text
            case s.Binary("*", s.Binary("*", gate, GivenState()), s.Unary("'", other)):
                first, second = (self.writer.constant(x, OPERATOR).text for x in (gate, other))
                if first == second and not any(
                    isinstance(x, GivenState) for x in s.walk(gate, other)
                ):
                    return first
        raise NotPlainError

    def _channels(self) -> dict[str, str]:
        rates, operators, phases = (entries_of(self.nodes.get(n)) for n in ("gamma", "L", "theta"))
        if rates.keys() != operators.keys():
            raise NotPlainError
        rows = [
            row
            for kind in sorted(rates)
            for row in self._of_kind(self._body(rates[kind]), operators[kind], phases.get(kind))
        ]
        if not rows:
            return {}
        columns = (f"[{', '.join(column)}]" for column in zip(*rows, strict=True))
        own = dict(zip(("L", "gamma", "theta"), columns, strict=True))
        own = {k: v[2:-1] if len(rows) == 1 and v[1] == "*" else v for k, v in own.items()}
        if self.is_mixed or self.switch("jump") or not phases:
            del own["theta"]
            kind = "jump" if self.switch("jump") else "heterodyne"
            return own if self.is_mixed else own | {"unravel": c.quoted(kind)}
        return own

    def _of_kind(
        self, rates: s.SyntaxNode, function: s.SyntaxNode, phases: s.SyntaxNode | None
    ) -> Iterator[tuple[str, str, str]]:
        """Yield the operator, rate and theta of each channel, in the order of their noises."""
        writer = self.writer

        def operator(modes: s.SyntaxNode) -> str:
            state: list[s.SyntaxNode] = [GivenState()] * self.has_functions
            return writer.operator(self._body(function, modes, *state, has_p=not state))

        table, thetas = self._table(rates), self._table(phases) if phases else [[]]
        if table is None and not phases and not writer.has_time(rates):
            row, k = writer.numbers(rates), writer.names["mode"]
            if not (row.numeric and row.numeric.is_row):
                raise NotPlainError
            listed = f"[{operator(s.Name(k))} for {k} in range(1, len({row.text}) + 1)]"
            yield f"*{listed}", f"*{row.at(c.ATOM)}", f"*[0] * len({row.text})"
            return
        if table is None or thetas is None:
            raise NotPlainError
        is_vector = 1 in (len(table), len(table[0]))
        if is_vector:
            table, thetas = (
                [[x for line in zip(*own, strict=True) for x in line]] for own in (table, thetas)
            )
        for j in range(len(table[0])):
            for i in (i for i in range(len(table)) if not self._is_zero(table[i][j])):
                pair = s.MatrixLiteral([[s.Number(i + 1), s.Number(j + 1)]])
                theta = thetas[i][j] if i < len(thetas) and j < len(thetas[0]) else s.Number(0)
                text = operator(s.Number(j + 1) if is_vector else pair)
                yield text, writer.number(table[i][j]), writer.number(theta)

    def _table(self, node: s.SyntaxNode) -> list[list[s.SyntaxNode]] | None:
        """Return each element of a matrix that is written out, perhaps times a number."""

        def is_number(own: s.SyntaxNode) -> bool:
            return getattr(self.writer.numbers(own).type, "shape", None) == ()

        match node:
            case _ if is_number(node):
                return [[node]]
            case s.MatrixLiteral(rows=[_, *_] as rows) if all(map(is_number, s.children(node))):
                return rows
            case s.Binary("*" | ".*" | "/" | "./", left, right) if is_number(right):
                rows = self._table(left) or []
                return [[attrs.evolve(node, left=x) for x in row] for row in rows] or None
            case s.Binary("*" | ".*", left, right) if is_number(left):
                rows = self._table(right) or []
                return [[attrs.evolve(node, right=x) for x in row] for row in rows] or None
        return None
