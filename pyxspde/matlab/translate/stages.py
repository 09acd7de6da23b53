"""Infers the types of each callback's arguments from the type of its parameter struct."""

from collections.abc import Sequence
from typing import Any

import attrs

from pyxspde.matlab.bridge.names import CALLBACKS, COMPUTED, NOISES, PARAMETERS, RANDOMS
from pyxspde.matlab.bridge.parameters import takes_backward_noise
from pyxspde.matlab.bridge.versions import RENAMED, Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.source import ScriptError
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.plain_structs import NotPlainError, Specified
from pyxspde.matlab.translate.scope import FunctionScope, ScriptFunction
from pyxspde.matlab.translate.subscripts import spread_values
from pyxspde.matlab.translate.types import Length, Numeric

Shape = tuple[Length, ...]
_EQUATION = ("initial", "transfer", "deriv", "derivA", "derivB", "linear", "define", "firstfb")
# Parameters whose values decide the signs, kinds or shapes of a callback's arguments.
_VECTORS = ("origins", "ensembles")
_LAYOUT = ("dimensions", "fields", "auxfields", "noises", "inrandoms", "transforms", "boundval")
_SIZE = Numeric((), "real", t.POSITIVE)


class _UnknownLayoutError(Exception):
    """The number or the rank of a callback's arguments depends on what the script computes."""


def command(
    name: str, nodes: list[s.SyntaxNode], scope: FunctionScope, count: int
) -> tuple[Code, list[t.Type]]:
    """Translate a call of ``xspde``, ``xsim``, ``xcheck``, ``xgraph`` or ``ml.problems``."""
    version = scope.program.version
    spec = nodes[-1].source[0].spec if nodes and isinstance(nodes[-1], Specified) else None
    codes = [
        scope.value(n) if isinstance(n, s.Name) else spread_values([n], scope)[0]
        for n in nodes[: len(nodes) - bool(spec)]
    ]
    inputs = [x for code in codes[name == "xcheck" :] for x in code.spread or [code.type]]
    if name == "xgraph":
        for struct_type in inputs:
            if isinstance(struct_type, t.StructType):
                t.escape(
                    t.cells_of(
                        struct_type.fields.get(n, t.UNKNOWN) for n in ("xfunctions", "gfunction")
                    )
                )
                t.escape(_constants(struct_type, version))
    elif not spec:
        visit(inputs, scope, plain=False)
    if count > (1 if version.is_flat else 2):
        for struct_type in inputs:
            t.escape(
                _constants(struct_type, version)
                if isinstance(struct_type, t.StructType)
                else struct_type
            )
    options: list[str] = []
    if spec:
        options += [f"ml.Cell([{', '.join(spec.names)}])"] if name == "xgraph" else spec.names
        options += [f"file={spec.file}"] * bool(spec.file)
        options = [*spec.names, *options[1:]] if len(spec.names) == 1 else options
    options += [f"version={c.quoted(str(version))}"] * (version != Version())
    options += [f"nargout={count}"] * (count > (name != "xgraph"))
    errors, data = t.row(None, sign=t.NOT_NEGATIVE), t.CellType(None, t.CellType(None, t.REALS))
    results = [errors, t.UNKNOWN, data] if version.is_flat else [errors, data]
    type_ = errors if count <= 1 and name != "xgraph" else t.UNKNOWN
    return Code(c.call(f"ml.{name}", *map(c.canonical, codes), *options), type_), results


def visit(inputs: Sequence[t.Type], scope: FunctionScope, *, plain: bool) -> None:
    """Note the calls that a simulation makes. With ``plain``, no adapter will stand between."""
    program = scope.program
    is_counted = not any(isinstance(x, t.CellType) and x.items is None for x in inputs)
    struct_types = [
        t.defined(item)
        for x in inputs
        for item in ((x.items or [x.element]) if isinstance(x, t.CellType) else [x])
    ]
    stages = []
    for struct_type in struct_types:
        if isinstance(struct_type, t.StructType) and not struct_type.open:
            program.parameter_names.update(struct_type.fields)
            stages.append(_StageCode(_as_set(struct_type, scope), program.version, scope, plain))
        else:
            t.escape(struct_type)
            program.loose_callbacks.add("*")
    is_from_zero_up = all(stage.starts_from_zero_up(0) for stage in stages)
    for number, stage in enumerate(stages):
        stage.time_sign = t.NOT_NEGATIVE if is_from_zero_up else t.ANY_SIGN
        # Where the order is not known, any stage may come first, or after any other.
        earlier = stages[number - 1 : number] if is_counted else stages
        try:
            if len(stages) < len(struct_types):
                raise _UnknownLayoutError
            stage.call_all(stages[0], earlier, may_be_first=number == 0)
        except _UnknownLayoutError:
            if plain and program.version.is_flat:
                raise NotPlainError from None
            t.escape(stage.struct_type)


def _as_set(struct_type: t.StructType, scope: FunctionScope) -> t.StructType:
    """Return a struct's type once ``--set`` has replaced its constants and parameters."""
    signature, fields = scope.program.signature, dict(struct_type.fields)
    constants = _constants(struct_type, scope.program.version).fields
    for name, value in signature.settings.items():
        if name in map(c.identifier, signature.names):
            continue
        type_ = t.number(value) if isinstance(value, int | float | complex) else t.UNKNOWN
        if name in constants:
            fields[name] = t.join(fields[name], type_)
        elif name in _VECTORS and isinstance(value, list | tuple):
            fields[name] = t.row(len(value), value=tuple(value))
        elif name in (*_VECTORS, *_LAYOUT):
            fields[name] = type_
    return t.StructType(fields)


def _constants(struct_type: t.StructType, version: Version) -> t.StructType:
    taken = {*PARAMETERS, *COMPUTED, *(RENAMED if version.has_old_names else ())}
    return t.StructType(
        {name: type_ for name, type_ in struct_type.fields.items() if name not in taken}
    )


@attrs.define
class _StageCode:
    struct_type: t.StructType
    version: Version
    scope: FunctionScope
    plain: bool
    paths: Length = t.PATHS
    time_sign: int = t.ANY_SIGN

    def starts_from_zero_up(self, axis: int) -> bool:
        """Tell whether no coordinate on an axis is negative. Time starts at 0 by default."""
        origins = self.get("origins")
        if not isinstance(origins, Numeric):
            return origins is None and axis == 0
        values = origins.value if isinstance(origins.value, tuple) else (origins.value,)
        return axis < len(values) and isinstance(values[axis], int | float) and values[axis] >= 0

    def get(self, name: str) -> t.Type | None:
        fields = self.struct_type.fields
        old = [k for k, new in RENAMED.items() if new == name and self.version.has_old_names]
        return next((fields[key] for key in (name, *old) if key in fields), None)

    @property
    def dimensions(self) -> int:
        count = t.whole_value(self.get("dimensions") or t.number(1))
        if count is None or not 0 < count <= 16:
            raise _UnknownLayoutError
        return count

    @property
    def lattice(self) -> Shape:
        """The axes after the components. Cells with lattices of their own have unknown lengths."""
        is_shared = isinstance(t.defined(self.get("points") or t.NUMBERS), Numeric)
        return (*(f"x{d}" if is_shared else None for d in range(1, self.dimensions)), self.paths)

    def counts(self, name: str) -> list[Shape] | None:
        """Return the components of each cell of fields or noises, if the parameter is given."""
        given = self.get(name)
        if given is None:
            return None
        items = given.items if isinstance(given, t.CellType) else [given]
        shapes: list[Shape] = []
        for item in items or [t.UNKNOWN]:
            if not isinstance(item, Numeric) or not (item.is_scalar or item.value):
                raise _UnknownLayoutError
            values = item.value if item.shape else (item.value,)
            lengths = [None if value is None else int(value) for value in values]
            if not self.version.has_noise_cells and (
                name != "fields" or self.version.has_old_names
            ):
                del lengths[1:]
            keeps_columns = self.plain or (name != "fields" and self.has_matrix_field)
            while len(lengths) > 1 + keeps_columns and lengths[-1] == 1:
                lengths.pop()
            shapes.append(tuple(lengths))
        return [] if shapes == [(0,)] else shapes

    @property
    def has_matrix_field(self) -> bool:
        return any(len(shape) > 1 for shape in self.counts("fields") or ())

    def entries_of_count(self, name: str) -> list[Length]:
        """Return an older version's ``[m, n, ...]``, with zeros up to three entries."""
        given = self.get(name)
        self.counts(name)  # This checks that the layout is known.
        if not isinstance(given, Numeric):
            return [0, 0, 0]
        values = given.value if given.shape else (given.value,)
        counts: list[Length] = [None if value is None else int(value) for value in values]
        return [*counts, 0, 0][:3]

    def one_noise(self, name: str, default: t.Type) -> t.Type:
        """Return the type of the one array that held plain and filtered rows, up to version 4.0."""
        plain, filtered, _ = self.entries_of_count(name)
        if not isinstance(self.get(name), Numeric) or (plain, filtered) == (0, 0):
            return default
        return self.arrays([(_sum(plain, filtered),)], "real" if filtered == 0 else "complex")[0]

    def arrays(self, shapes: Sequence[Shape], kind: t.Kind, sign: int = t.ANY_SIGN) -> list[t.Type]:
        flat = self.version.is_flat and self.dimensions > 1
        return [Numeric((*shape, *self.lattice), kind, sign, flat=flat) for shape in shapes]

    def randoms(
        self, names: Sequence[str], default: list[Shape]
    ) -> tuple[list[t.Type], list[Shape]]:
        gaussian, filtered, uniform = given = [self.counts(name) for name in names]
        gaussian = default if given == [None] * 3 else gaussian or []
        types = self.arrays(gaussian, "real") + self.arrays(filtered or [], "complex")
        types += self.arrays(uniform or [], "real", t.NOT_NEGATIVE)
        return types or [Numeric((), "real")], gaussian

    def entries(self, name: str) -> list[tuple[int | None, t.Type]]:
        given = t.defined(self.get(name) or t.cells_of([]))
        if not isinstance(given, t.CellType):
            return [(0, given)]
        return [(None, given.element)] if given.items is None else list(enumerate(given.items))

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
            if role in ("deriv", "initial", "observe") and (shape or self.version.has_old_names):
                self.require_arguments(role, callee, len(arguments))
            callee.accept(arguments)
            program.refresh(callee)
        results = (
            [f.results[:1] for f in function.functions]
            if isinstance(function, t.HandleType)
            else [[]]
        )
        is_real = all(r and isinstance(r[0], Numeric) and r[0].is_real for r in results) and results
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
        self, first: "_StageCode", earlier: Sequence["_StageCode"], *, may_be_first: bool
    ) -> None:
        constants = _constants(self.struct_type, self.version)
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
                        raise _UnknownLayoutError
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

    def filtered_rows(self, role: str) -> list[Shape]:
        is_own = role == "rfilter" and self.get("inrandoms")
        rows = self.entries_of_count("inrandoms" if is_own else "noises")[1]
        return [] if rows == 0 else [(rows,)]

    def rows(self) -> tuple[Length, Length]:
        """Return how many rows of an older version's one array are integrated, and auxiliary."""
        main, second, third = self.entries_of_count("fields") if self.get("fields") else (1, 0, 0)
        own = self.entries_of_count("auxfields")[0]
        return main, own if own != 0 else second if self.version.is_flat else third

    def call_on_one_array(
        self,
        kind: t.Kind,
        w: t.Type,
        v: t.Type,
        p: t.Engine,
        earlier: Sequence["_StageCode"],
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

        both = _sum(main, auxiliary)
        result = main if auxiliary == 0 else None
        if may_be_first:
            each("initial", [v, p], result)
        for stage in earlier:
            for _, function in self.entries("transfer"):
                for callee in getattr(function, "functions", ()):
                    if _needs_both_structs(callee, self.version):
                        raise NotPlainError
            stage.paths = self.paths
            before = stage.arrays([(_sum(*stage.rows()),)], kind)[0]
            each("transfer", [v, p, before, t.UNKNOWN], result)
        each("deriv", [array(both if self.version.is_flat else main), w, p], result)
        each("define", [array(main), w, p], auxiliary)
        each("linear", [p], main, count=1)
        derivatives = {x: p.names[f"D{x}"] for x in "xyz"[: self.dimensions - 1]}
        each("linear", [t.StructType(derivatives), p], main, count=2)
        for role in ("nfilter", "rfilter"):
            for (rows,) in self.filtered_rows(role):
                each(role, [array(rows, "complex"), p], rows)
        each("observe", [array(both, "complex" if self.get("transforms") else kind), p], None)

    def call_through_views(self, p: t.StructType, roles: Sequence[str] = CALLBACKS) -> None:
        """Note the calls of an older version, whose adapters pass a struct and MATLAB's layouts."""
        signatures: dict[str, list[t.Type]] = {
            **{role: [t.NUMBERS, t.NUMBERS, p] for role in ("deriv", "define")},
            **{role: [t.NUMBERS, p] for role in ("initial", "observe")},
            "output": [t.CellType(None, t.NUMBERS), p],
        }
        for role in roles:
            for _, function in self.entries(role):
                counts = {len(f.parameters) for f in getattr(function, "functions", ())}
                arguments = signatures.get(role)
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

    def output_names(self, shape: Shape | None) -> dict[str, t.Type]:
        coordinate = Numeric(shape and (1, *shape[1:]), "real")
        letters = "xyz"[: self.dimensions - 1]
        names = {k: v for k, v in self.names().items() if k not in ("field", "D", "Dx", "Dy", "Dz")}
        names |= dict.fromkeys(("t", "w", *letters, *("k" + x for x in letters)), coordinate)
        if not (self.get("transforms") or self.get("ftransforms")):
            names["t"] = coordinate.but(sign=self.time_sign)
        return names | dict.fromkeys(("r", "k"), t.CellType(None, coordinate, native=True))

    def names(self) -> dict[str, t.Type]:
        """Return the types of what the engine adds to ``p``. "field" is a row of a field."""
        dimensions, lattice = self.dimensions, self.lattice
        names: dict[str, t.Type] = {"t": Numeric((), "real", self.time_sign), "w": t.REALS}
        names |= dict.fromkeys(("dt", "dtr", "dv", "dkv", "v", "kv", "dw"), _SIZE)
        names |= dict.fromkeys(("nspace", "iterations"), Numeric((), "int", t.POSITIVE))
        names |= {"dimensions": Numeric((), "int", t.POSITIVE), "origins": t.row(dimensions)}
        names |= dict.fromkeys(("dx", "dk", "ranges", "steps"), t.row(dimensions, sign=t.POSITIVE))
        names |= {"ensembles": t.row(3, sign=t.POSITIVE), "thresholdw": _SIZE.but(sign=1)}
        names |= {"breedw": t.REALS, "field": Numeric((1, *lattice))}
        if None not in lattice:
            names["points"] = names["ranges"]
        names |= dict.fromkeys(("xc", "kc"), t.CellType(None, t.row(None), native=True))
        along = []
        for axis in range(dimensions - 1):
            shape = (1, *(n if k == axis else 1 for k, n in enumerate(lattice)))
            flat = self.version.is_flat
            along.append(Numeric((1, *lattice) if flat else shape, "real", flat=flat))
        derivatives = [x.but(kind="complex") for x in along]
        for letter, x, derivative in zip("xyz", along, derivatives, strict=False):
            sign = int(self.starts_from_zero_up(1 + "xyz".index(letter)))
            names |= {letter: x.but(sign=sign), "k" + letter: x, "D" + letter: derivative}
        for name, first, others in (
            ("r", names["t"], along),
            ("k", t.REALS, along),
            ("D", Numeric((), "real"), derivatives),
        ):
            names[name] = t.CellType((first, *others), native=True)
        return names


def _sum(first: Length, second: Length) -> Length:
    return first + second if isinstance(first, int) and isinstance(second, int) else None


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
