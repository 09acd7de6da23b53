"""Writing stages that set ``phase`` as calls of ``xp.gaussian``.

That is done where the toolbox supplies every observable and comparison. Any other script keeps its
structs, which ``bridge/phase.py`` converts when it runs.
"""

from typing import Any

from pyxspde.matlab.bridge import phase_functions as toolbox
from pyxspde.matlab.bridge.names import CALLBACKS, COUNTS
from pyxspde.matlab.bridge.phase import OF_TIME, REFUSED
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
)
from pyxspde.matlab.translate.scope import FunctionScope

IMPORT = "from pyxspde import phase as xp"
_TAKEN = (
    *(*toolbox.OF_NETWORK, *toolbox.SETTINGS, *toolbox.WITHOUT_EFFECT, *OF_TIME),
    *("observe", "compare", "initial", "transfer"),
)
# An expression that calls only these may be written twice.
_PURE = ("ones", "zeros", "sqrt", "asinh", "linspace", "exp", "pi", "repmat")


def lines(spec: Any, scope: FunctionScope) -> list[CodeLine]:
    """Return the lines of a ``PlainSpec``, or raise ``NotPlainError``."""
    if not scope.program.is_free("xp"):
        raise NotPlainError
    scope.program.imports.add(IMPORT)
    stages = []
    for number, (name, fields) in enumerate(spec.stages):
        rest = {key: field for key, field in fields.items() if key not in _TAKEN}
        if not rest.keys().isdisjoint((*CALLBACKS, *COUNTS, *REFUSED)):
            raise NotPlainError
        call = _GaussianCall(fields, scope)
        own = call.keywords(is_first=not number)
        stages.append(
            (name, rest | {"observe": any_observables(entries_of(call.nodes["observe"]))}, own)
        )
    return spec.as_calls("xp.gaussian", stages, scope)


class _GaussianCall:
    def __init__(self, fields: Fields, scope: FunctionScope) -> None:
        self.nodes = {name: expression_of(field) for name, field in fields.items()}
        self.scope = scope
        self.modes = self._whole(self.nodes["modes"]) if "modes" in self.nodes else "1"

    def keywords(self, *, is_first: bool) -> dict[str, str]:
        phase, dimensions = (
            getattr(self.nodes.get(name), "value", None) for name in ("phase", "dimensions")
        )
        start = self._handles("initial" if is_first else "transfer")
        is_sampled = {*start.values()} <= {*toolbox.SAMPLERS} and (is_first or start)
        observed = self._handles("observe")
        if phase not in toolbox.ORDERINGS or dimensions != 0 or not (is_sampled and observed):
            raise NotPlainError
        inputs = {"modes": self.modes}
        for name in ("sqz", "thermal", "tr", "alpha"):
            if name in self.nodes:
                code = self.scope.stored(self.nodes[name])
                is_number = isinstance(code.type, t.Numeric) and code.type.is_scalar
                inputs[name] = (
                    f"[{code.text}]" if is_number and name in ("sqz", "alpha") else code.text
                )
        network = {"matrix": self._matrix()}
        if "permute" in self.nodes:
            network["permute"] = self._from_zero(self.nodes["permute"])
        network = {name: text for name, text in network.items() if text}
        own = {"ordering": c.quoted(toolbox.ORDERINGS[phase]), "observe": self._listed(observed)}
        return inputs | network | own | self._comparisons(observed, inputs, bool(network))

    def _comparisons(
        self, observed: dict[int, str], inputs: dict[str, str], is_mixed: bool
    ) -> dict[str, str]:
        """Those of xSPDE are the exact values without the network, and mostly without alpha."""
        compared = {n: toolbox.COMPARISONS.get(f, "") for n, f in self._handles("compare").items()}
        if not compared:
            return {"compare": "None"}
        is_displaced = "alpha" in inputs and {*compared.values()} != {"Np"}
        if is_displaced or not compared.items() <= observed.items():
            raise NotPlainError
        if compared == observed and not is_mixed:
            return {}
        named = s.free_names(*(self.nodes[name] for name in inputs if name in self.nodes))
        if not all(name in _PURE or self.scope.has(name) for name in named):
            raise NotPlainError
        arguments = [f"{name}={text}" for name, text in inputs.items()]
        uncoupled = c.call("xp.gaussian", *arguments, f"observe={self._listed(compared)}")
        return {"compare": f"{uncoupled}.compare"}

    def _handles(self, name: str) -> dict[int, str]:
        entries = entries_of(self.nodes.get(name))
        names = {n: x.name if isinstance(x, s.Handle) else "" for n, x in entries.items()}
        if not all(name.startswith("phase.") for name in names.values()):
            raise NotPlainError
        return {n: name.removeprefix("phase.") for n, name in names.items()}

    def _listed(self, names: dict[int, str]) -> str:
        return c.by_place({n: self._measurement(name, n) for n, name in names.items()})

    def _measurement(self, name: str, place: int) -> str:
        detect = "xp.photons" if name[0] == "N" else "xp.clicks"

        def setting(field: str) -> s.SyntaxNode:
            node = self.nodes.get(field)
            is_cell = isinstance(node, s.MatrixLiteral) and node.braces
            node = entries_of(node).get(place) if is_cell else self._numbers(node)
            if node is None:
                raise NotPlainError
            return node

        match name:
            case "X" | "Y" | "X2" | "Y2":
                options = ["angle=np.pi / 2"] * (name[0] == "Y") + ["power=2"] * (len(name) - 1)
                return c.call("xp.quadratures", *options)
            case "Np" | "K":
                return f"{detect}()"
            case "Nm" | "Km":
                orders = self._whole_numbers(setting("correl"))
                return f"{detect}(products=[range(order) for order in {orders}])"
            case "Km2" | "Km3":
                return f"{detect}(products={name[-1]})"
            case "Kmsub":
                size = self._whole(setting("CO"))
                starts = f"range({self.modes} - {size} + 1)"
                return f"{detect}(products=[range(first, first + {size}) for first in {starts}])"
            case "K1":
                return f"{detect}(groups=[{self.modes}])"
            case "Kn" | "N1" | "Nn":
                options = [f"groups={self._groups(setting('part'))}"] if name != "N1" else []
                options += [f"most={self._whole(setting('max'))}"] if name != "Kn" else []
                return c.call(detect, *options)
        raise NotPlainError

    def _groups(self, node: s.SyntaxNode) -> str:
        if isinstance(node, s.MatrixLiteral) and node.braces:
            return f"[{', '.join(map(self._from_zero, entries_of(node).values()))}]"
        return self._whole_numbers(node)

    def _matrix(self) -> str:
        node = self.nodes.get("matrix")
        name = node.name if isinstance(node, s.Handle) else ""
        if node is None or name == "phase.Identity":
            return ""
        if name == "phase.Unitary":
            seed = self._whole(self.nodes["seed"]) if "seed" in self.nodes else "0"
            return f"xp.unitary({self.modes}, seed={seed})"
        own = self.scope.program.find(name, self.scope.function.path) if name else None
        function = own.node if own else node
        if not isinstance(function, s.Lambda | s.FunctionDefinition):
            return self.scope.stored(self._numbers(node)).text
        # It is given a struct of its own, so may read nothing from it but modes.
        body = [function.body] if isinstance(function, s.Lambda) else function.body
        for use, parent in (pair for x in body for pair in s.free_uses(x)):
            is_modes = isinstance(parent, s.Field) and parent.name == "modes"
            is_test = parent is not None and s.called_name(parent) == "isnumeric"
            if use.name in function.parameters and not (is_modes or is_test):
                raise NotPlainError
        handle = self.scope.stored(node)
        t.escape(handle.type)
        return c.call("ml.feval", handle.text, f"ml.Struct(modes={self.modes})")

    def _numbers(self, node: s.SyntaxNode | None) -> s.SyntaxNode:
        if node is None or not isinstance(self.scope.stored(node).type, t.Numeric):
            raise NotPlainError
        return node

    def _whole(self, node: s.SyntaxNode) -> str:
        code = self.scope.stored(node)
        if not (isinstance(code.type, t.Numeric) and code.type.is_scalar):
            raise NotPlainError
        return code.at(c.ATOM) if code.type.kind == "int" else f"round({code.text})"

    def _whole_numbers(self, node: s.SyntaxNode, shift: int = 0) -> str:
        items = (
            node.rows[0] if isinstance(node, s.MatrixLiteral) and len(node.rows) == 1 else [node]
        )
        values = [x.value if isinstance(x, s.Number) else None for x in items]
        if all(isinstance(value, int | float) and value == int(value) for value in values):
            return str([int(value) - shift for value in values])  # type: ignore[arg-type]
        text = self.scope.stored(self._numbers(node)).text
        return f"np.rint(np.ravel({text})).astype(int){' - 1' * shift}"

    def _from_zero(self, node: s.SyntaxNode) -> str:
        return self._whole_numbers(node, shift=1)
