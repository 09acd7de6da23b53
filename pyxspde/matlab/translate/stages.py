"""Calls of ``xspde`` and its kin, and the stages that they are given."""

from collections.abc import Sequence

from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.plain_structs import NotPlainError, Specified
from pyxspde.matlab.translate.scope import FunctionScope
from pyxspde.matlab.translate.stage_calls import StageCalls
from pyxspde.matlab.translate.stage_layout import (
    UnknownLayoutError,
    constants_of,
)
from pyxspde.matlab.translate.subscripts import spread_values

# Parameters whose values decide the signs, kinds or shapes of a callback's arguments.
_VECTORS = ("origins", "ensembles")
_LAYOUT = ("dimensions", "fields", "auxfields", "noises", "inrandoms", "transforms", "boundval")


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
                t.escape(constants_of(struct_type, version))
    elif not spec:
        visit(inputs, scope, plain=False)
    if count > (1 if version.is_flat else 2):  # The script can call what the input holds.
        for struct_type in spec.constants if spec else inputs:
            is_struct = isinstance(struct_type, t.StructType)
            t.escape(constants_of(struct_type, version) if is_struct else struct_type)  # type: ignore[arg-type]
    options: list[str] = []
    if spec and (cell := nodes[-1].cell):  # type: ignore[attr-defined]
        options.append(scope.value(cell).text)
    elif spec:
        is_listed = name == "xgraph" and len(spec.names) > 1
        options += [f"ml.Cell([{', '.join(spec.names)}])"] if is_listed else spec.names
        options += [f"file={spec.file}"] * bool(spec.file)
    options += [f"version={c.quoted(str(version))}"] * (version != Version())
    program = scope.program
    if program.reads_data and count > 1 + version.is_flat and name in ("xspde", "xsim"):
        is_real = program.is_plain and not program.has_complex_outputs
        options += ["complex_data=True"] * (version.has_old_names and not is_real)
    options += [f"nargout={count}"] * (count > (name != "xgraph"))
    averages = t.NUMBERS if "complex_data=True" in options else t.REALS
    errors, data = t.row(None, sign=t.NOT_NEGATIVE), t.CellType(None, t.CellType(None, averages))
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
    if (
        program.scan.quantum and not plain
    ):  # Its callbacks get arrays whose shapes only a run knows.
        program.has_complex_fields = program.has_complex_outputs = True
        for struct_type in struct_types:
            program.parameter_names.update(getattr(struct_type, "fields", ()))
            t.escape(struct_type)
        program.loose_callbacks.add("*")
        return
    stages = []
    for struct_type in struct_types:
        if isinstance(struct_type, t.StructType) and not struct_type.open:
            program.parameter_names.update(struct_type.fields)
            stages.append(StageCalls(_as_set(struct_type, scope), program.version, scope, plain))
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
                raise UnknownLayoutError
            stage.call_all(stages[0], earlier, may_be_first=number == 0)
        except UnknownLayoutError:
            if plain and program.version.is_flat:
                raise NotPlainError from None
            t.escape(stage.struct_type)


def _as_set(struct_type: t.StructType, scope: FunctionScope) -> t.StructType:
    """Return a struct's type once ``--set`` has replaced its constants and parameters."""
    signature, fields = scope.program.signature, dict(struct_type.fields)
    constants = constants_of(struct_type, scope.program.version).fields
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
