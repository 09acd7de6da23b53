"""The shapes of a stage's arrays, and the names in its ``p``, from the type of its struct."""

from collections.abc import Sequence

import attrs

from pyxspde.matlab.bridge.names import COMPUTED, PARAMETERS
from pyxspde.matlab.bridge.versions import RENAMED, Version
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.scope import FunctionScope
from pyxspde.matlab.translate.types import Length, Numeric

Shape = tuple[Length, ...]
_SIZE = Numeric((), "real", t.POSITIVE)


class UnknownLayoutError(Exception):
    """The number or the rank of a callback's arguments depends on what the script computes."""


def constants_of(struct_type: t.StructType, version: Version) -> t.StructType:
    taken = {*PARAMETERS, *COMPUTED, *(RENAMED if version.has_old_names else ())}
    return t.StructType(
        {name: type_ for name, type_ in struct_type.fields.items() if name not in taken}
    )


@attrs.define
class StageLayout:
    """One stage. With ``plain``, no adapter will stand between its callbacks and the engine."""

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
        has_phase = "phase" in self.struct_type.fields and not self.version.has_old_names
        if count is None or not 0 < count <= 16 or has_phase:
            raise UnknownLayoutError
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
                raise UnknownLayoutError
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
        return self.arrays([(total(plain, filtered),)], "real" if filtered == 0 else "complex")[0]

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

    def filtered_rows(self, role: str) -> list[Shape]:
        is_own = role == "rfilter" and self.get("inrandoms")
        rows = self.entries_of_count("inrandoms" if is_own else "noises")[1]
        return [] if rows == 0 else [(rows,)]

    def rows(self) -> tuple[Length, Length]:
        """Return how many rows of an older version's one array are integrated, and auxiliary."""
        main, second, third = self.entries_of_count("fields") if self.get("fields") else (1, 0, 0)
        own = self.entries_of_count("auxfields")[0]
        return main, own if own != 0 else second if self.version.is_flat else third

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


def total(first: Length, second: Length) -> Length:
    return first + second if isinstance(first, int) and isinstance(second, int) else None
