"""The calls that the engine makes of a stage's callbacks, which give their arguments types."""

from collections.abc import Sequence
from typing import Any

from pyxspde.matlab.bridge.names import CALLBACKS, NOISES, RANDOMS
from pyxspde.matlab.bridge.parameters import takes_backward_noise
from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.source import ScriptError
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.plain_structs import NotPlainError
from pyxspde.matlab.translate.scope import ScriptFunction
from pyxspde.matlab.translate.stage_layout import (
    Shape,
    StageLayout,
    UnknownLayoutError,
    constants_of,
    total,
)
from pyxspde.matlab.translate.types import Length, Numeric

_EQUATION = ("initial", "transfer", "deriv", "derivA", "derivB", "linear", "define", "firstfb")


class StageCalls(StageLayout):
    """Notes each call with the function that it is made of."""

    def call(self, role: str, function: t.Type, arguments: list[t.Type], shape: Any) -> None:
        program = self.scope.program
        if isinstance(function, t.HandleType) and function.library in program.missing:
            raise program.missing[function.library]
        if not isinstance(function, t.HandleType) or {role, "*"} & program.loose_callbacks:
            t.escape(function)
        for callee in function.functions if isinstance(function, t.HandleType) else ():
            if (role, shape) not in callee.wanted:
                callee.wanted.add((role, shape))
                callee.is_stale = True
            is_old = self.version.has_old_names
            if (role in ("deriv", "initial", "observe") and (shape or is_old)) or (
                role == "method" and is_old
            ):
                self.require_arguments(role, callee, len(arguments))
            callee.accept(arguments)
            program.refresh(callee)
        results = (
            [f.results[:1] for f in function.functions]
            if isinstance(function, t.HandleType)
            else [[]]
        )
        is_real = all(r and isinstance(r[0], Numeric) and r[0].is_real for r in results) and results
        program.has_complex_outputs |= role in ("observe", "output") and not is_real
        if role in (*_EQUATION, "boundfun", "project", "method") and not is_real:
            is_library = isinstance(function, t.HandleType) and not function.functions
            program.has_complex_fields |= not (isinstance(function, Numeric) or is_library)

    def require_arguments(self, role: str, callee: ScriptFunction, count: int) -> None:
        node = callee.node
        is_short = len(node.parameters) < count and "varargin" not in node.parameters
        is_straight = not any(isinstance(x, s.If | s.Switch | s.Try) for x in s.walk(node))
        body = [node.body] if isinstance(node, s.Lambda) else node.body
        spare = set(callee.parameters[count:]) - set(s.assigned_names(node))
        unset = sorted(spare & s.free_names(*body)) * is_straight
        if is_short or unset:
            fault = f"it uses a further one, {unset[0]}" if unset else "it takes fewer"
            raise ScriptError(
                callee.path,
                node.line,
                f"xSPDE {self.version} gives {role} {count} arguments here, but {fault}. If the "
                "script is for another version, say so with --xspde-version.",
            )

    def call_all(
        self, first: "StageCalls", earlier: Sequence["StageCalls"], *, may_be_first: bool
    ) -> None:
        constants = constants_of(self.struct_type, self.version)
        names = self.names()
        scalars = {k: x for k, x in names.items() if isinstance(x, Numeric) and x.is_scalar}
        scalars["t"] = Numeric((), "real")  # boundfun is also called before the origin.
        as_struct = t.StructType(scalars | dict(constants.fields), open=True)
        if not self.plain and not self.version.has_noise_cells:
            transfers = (
                f for _, x in self.entries("transfer") for f in getattr(x, "functions", ())
            )
            if self.version.is_flat and any(f.returns_tuple for f in transfers):
                as_struct = t.StructType(scalars, open=True)  # It may change the constants.
                t.escape(constants)
            self.call_through_views(as_struct)
            return
        if self.get("boundval") and not _all_real(self.get("boundval")):
            self.scope.program.has_complex_fields = True
        size = first.get("ensembles") or t.number(1)
        leading = size.value if isinstance(size, Numeric) else None
        self.paths = (
            t.ONE_PATH if (leading[0] if isinstance(leading, tuple) else leading) == 1 else t.PATHS
        )
        kind: t.Kind = "complex" if self.scope.program.has_complex_fields else "real"
        forward, backward = self.counts("fields") or [(1,)], self.counts("fieldsb") or []
        shapes, extra = forward + backward, self.counts("auxfields") or []
        a = self.arrays(shapes, kind)
        derivs = (f for _, x in self.entries("deriv") for f in getattr(x, "functions", ()))
        declared = [len(f.parameters) for f in derivs]
        is_noisy = takes_backward_noise(declared, len(forward), len(backward))
        w, gaussian = self.randoms(NOISES, shapes if is_noisy else forward)
        v, _ = self.randoms(RANDOMS, gaussian)
        if not self.version.has_noise_cells and len(w) == len(v) == 1:
            w = [self.one_noise("noises", w[0])]
            v = [self.one_noise("inrandoms" if self.get("inrandoms") else "noises", v[0])]
        p = t.Engine(constants, self.names())
        if self.version.has_old_names:
            self.call_on_one_array(kind, w[0], v[0], p, earlier, may_be_first=may_be_first)
            self.call_on_outputs(constants)
            self.call_through_views(as_struct, ("boundfun", "project", "method"))
            return

        def each_cell(role: str, arguments: list[t.Type], cells: Sequence[Shape] = shapes) -> None:
            for place, function in self.entries(role):
                known = place is not None and place < len(cells)
                shape = (*cells[place], *self.lattice) if known and place is not None else None
                if role == "initial" and backward:
                    if place is None:
                        raise UnknownLayoutError
                    others = a[len(forward) :] if place < len(forward) else a[: len(forward)]
                    self.call(role, function, [*others, *arguments], shape)
                else:
                    self.call(role, function, arguments, shape)

        if may_be_first:
            each_cell("initial", [*v, p])
        for stage in earlier:
            stage.paths = self.paths
            before = (stage.counts("fields") or [(1,)]) + (stage.counts("auxfields") or [])
            each_cell("transfer", [*stage.arrays(before, kind), *v, p])
        each_cell("deriv", [*a, *w, p])
        each_cell("define", [*a, *w, p], extra)
        each_cell("derivA", [*a, p])
        each_cell("derivB", [*a, p])
        each_cell("linear", [p])
        each_cell("firstfb", [p], [])
        for role, name in (("nfilter", "knoises"), ("rfilter", "krandoms")):
            cells = self.counts(name) or []
            if not self.version.has_noise_cells:
                cells = self.filtered_rows(role)
            if cells:
                each_cell(role, [t.join_all(self.arrays(cells, "complex")), p], cells)
        observed = self.arrays(shapes + extra, "complex" if self.get("transforms") else kind)
        for role in ("observe", "expect"):
            for _, function in self.entries(role):
                self.call(role, function, [*observed, p], (None, *self.lattice))
        self.call_on_outputs(constants)
        cells_ = t.CellType(None, t.NUMBERS)
        for role, arguments in {
            "boundfun": [cells_, t.Numeric((), "int", t.POSITIVE), t.COUNT, as_struct],
            "project": [t.NUMBERS, cells_, t.COUNT, t.Numeric((), "int", t.POSITIVE), as_struct],
            "method": [
                cells_,
                cells_,
                t.StructType({**as_struct.fields, "deriv": t.CellType()}, True),
            ],
        }.items():
            for _, function in self.entries(role):
                self.call(role, function, arguments, None)

    def call_on_one_array(
        self,
        kind: t.Kind,
        w: t.Type,
        v: t.Type,
        p: t.Engine,
        earlier: Sequence["StageCalls"],
        *,
        may_be_first: bool,
    ) -> None:
        """Note the calls of 3.44 or earlier, made with NumPy's arrays and the engine's ``p``."""
        main, auxiliary = self.rows()

        def array(rows: Length, kind: t.Kind = kind) -> t.Type:
            return self.arrays([(rows,)], kind)[0]

        def each(role: str, arguments: list[t.Type], rows: Length, count: int = 0) -> None:
            """``count`` picks the functions that declare so many arguments."""
            for _, function in self.entries(role):
                counts = {len(f.parameters) for f in getattr(function, "functions", ())}
                if not count or counts == {count}:
                    self.call(role, function, arguments, (rows, *self.lattice))

        both = total(main, auxiliary)
        result = main if auxiliary == 0 else None
        if may_be_first:
            each("initial", [v, p], result)
        for stage in earlier:
            for _, function in self.entries("transfer"):
                for callee in getattr(function, "functions", ()):
                    if _needs_both_structs(callee, self.version):
                        raise NotPlainError
            stage.paths = self.paths
            before = stage.arrays([(total(*stage.rows()),)], kind)[0]
            each("transfer", [v, p, before, t.UNKNOWN], result)
        each("deriv", [array(both if self.version.is_flat else main), w, p], result)
        each("define", [array(main), w, p], auxiliary)
        each("linear", [p], main, count=1)
        derivatives = {x: p.names[f"D{x}"] for x in "xyz"[: self.dimensions - 1]}
        each("linear", [t.StructType(derivatives), p], main, count=2)
        for role in ("nfilter", "rfilter"):
            for (rows,) in self.filtered_rows(role):
                each(role, [array(rows, "complex"), p], rows)
        if not self.entries("observe"):
            self.scope.program.has_complex_outputs |= kind == "complex" or bool(
                self.get("transforms")
            )
        each("observe", [array(both, "complex" if self.get("transforms") else kind), p], None)

    def call_through_views(self, p: t.StructType, roles: Sequence[str] = CALLBACKS) -> None:
        """Note the calls of an older version, whose adapters pass a struct and MATLAB's layouts."""
        lent = dict.fromkeys(("da", "deriv", "prop"), t.UNKNOWN)
        signatures: dict[str, list[t.Type]] = {
            **{role: [t.NUMBERS, t.NUMBERS, p] for role in ("deriv", "define")},
            **{role: [t.NUMBERS, p] for role in ("initial", "observe")},
            "output": [t.CellType(None, t.NUMBERS), p],
            "project": [t.NUMBERS, t.NUMBERS, t.COUNT, p],
            "method": [t.NUMBERS, t.NUMBERS, t.StructType({**p.fields, **lent}, open=True)],
        }
        for role in roles:
            for _, function in self.entries(role):
                counts = {len(f.parameters) for f in getattr(function, "functions", ())}
                is_open = role in ("project", "method") and not self.plain
                arguments = None if is_open else signatures.get(role)
                if role in ("linear", "compare") and len(counts) == 1:
                    arguments = (
                        [p] if counts == {1} else [t.REALS if role == "compare" else t.UNKNOWN, p]
                    )
                if arguments is None or not self.version.has_old_names:
                    t.escape(function)
                    self.scope.program.has_complex_fields |= bool(getattr(function, "functions", 0))
                else:
                    if role in ("compare", "output"):
                        arguments[-1] = t.StructType({**p.fields, "t": t.REALS}, open=True)
                    self.call(role, function, arguments, None)

    def call_on_outputs(self, constants: t.StructType) -> None:
        bins = {
            n: len(x.items or ()) if isinstance(x, t.CellType) else 0
            for n, x in self.entries("binranges")
        }
        t.escape(t.cells_of(self.get(name) or t.UNKNOWN for name in ("xfunctions", "gfunction")))
        is_known = None not in bins and "probability" not in self.struct_type.fields
        for role in ("compare", "output"):
            for place, function in self.entries(role):
                # A density has an axis more for each vector of edges.
                has_rank = is_known and (not bins or (place is not None and not self.get("output")))
                has_rank &= place not in bins or bins[place] > 0 or self._has_no_bins(place)
                axes = self.dimensions - 1 + bins.get(place, 0)
                shape = (None, "time", *[None] * axes) if has_rank else None
                p = t.Engine(constants, self.output_names(shape))
                averages = t.CellType(None, Numeric(shape, "complex"), native=self.plain)
                counts = {len(f.parameters) for f in getattr(function, "functions", ())}
                if role == "compare" and self.version.has_old_names and max(counts, default=0) > 1:
                    is_plain_time = not (self.get("transforms") or self.get("xfunctions"))
                    axis = t.row(None, sign=self.time_sign if is_plain_time else t.ANY_SIGN)
                    self.call(role, function, [axis, p], None)
                else:
                    self.call(role, function, [averages, p] if role == "output" else [p], shape)

    def _has_no_bins(self, place: int | None) -> bool:
        return dict(self.entries("binranges"))[place] == t.REALS


def _needs_both_structs(transfer: ScriptFunction, version: Version) -> bool:
    """Tell whether an older ``transfer`` reads the last stage's struct, or changes its own."""
    node = transfer.node
    body = [node.body] if isinstance(node, s.Lambda) else node.body
    changes = version.is_flat and {*transfer.parameters[1:2]} & {*s.assigned_names(node)}
    return bool(changes or {*transfer.parameters[3:]} & s.free_names(*body))


def _all_real(type_: t.Type | None) -> bool:
    if isinstance(type_, t.CellType):
        return all(map(_all_real, [type_.element] if type_.items is None else type_.items))
    return isinstance(type_, Numeric) and type_.is_real
