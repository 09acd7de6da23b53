"""Respelling what one version of xSPDE spells in its own way, before a script is translated."""

from pyxspde.matlab.bridge.names import NOISES, RANDOMS
from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate.parameter_scan import Function, ParameterScan
from pyxspde.matlab.translate.version_evidence import takes_derivatives_first


def respell(scan: ParameterScan, version: Version) -> None:
    """Change the script's functions in place."""
    if version.has_old_names:
        _drop_spare_arguments(scan, version)
    if version.has_noise_cells:
        _drop_empty_noises(scan)

    def replace(node: s.SyntaxNode) -> s.SyntaxNode | None:
        if not (isinstance(node, s.Index) and node.braces and isinstance(node.base, s.Field)):
            return None
        field, is_own = node.base, node.base.name in scan.written
        if field.name == "x" and version.has_old_names and not is_own:
            coordinates = s.Field(field.base, "r", line=node.line)
            return s.Index(coordinates, node.arguments, braces=True, line=node.line)
        is_shared = not scan.is_cell("points")  # Otherwise each cell has a volume of its own.
        return field if field.name == "dv" and version.number == 4 and is_shared else None

    for function in scan.sources.functions:
        function.body = s.rewrite(function.body, replace)


def _drop_spare_arguments(scan: ParameterScan, version: Version) -> None:
    """The adapters tell signatures apart by their length, so ``@(p, ~)`` must become ``@(p)``."""
    for linear in scan.functions("linear"):
        count = 1 + takes_derivatives_first(scan, linear)
        if not any(scan.use_of(linear, k) for k in range(count, len(linear.parameters))):
            del linear.parameters[count:]
    for compare in () if version.is_flat else scan.functions("compare"):
        uses = [scan.use_of(compare, k) for k in range(len(compare.parameters))]
        if uses[:1] != ["number"] and not any(uses[1:]):
            del compare.parameters[1:]


def _drop_empty_noises(scan: ParameterScan) -> None:
    """xSPDE passes an empty argument for a kind of noise whose count is 0, and a Problem none."""

    def is_zero(name: str) -> bool:
        values = scan.whole_values(name)
        return bool(values) and all(isinstance(x, s.Number) and x.value == 0 for x in values)

    fields = max(scan.cell_count("fields"), 1) + scan.cell_count("fieldsb")
    before = {"deriv": fields, "define": fields, "initial": 0}
    before["transfer"] = fields + scan.cell_count("auxfields")
    done: set[Function] = set()
    for role, count in before.items():
        kinds = NOISES if role in ("deriv", "define") else RANDOMS
        is_empty = [is_zero(name) for name in kinds for _ in range(scan.cell_count(name))]
        if all(is_empty) or not any(is_empty) or (role == "initial" and "fieldsb" in scan.fields):
            continue
        for function in {*scan.functions(role)} - done:
            if len(function.parameters) > count + len(is_empty):
                done.add(function)
                for place in reversed([count + k for k, empty in enumerate(is_empty) if empty]):
                    _drop_argument(function, place)


def _drop_argument(function: Function, place: int) -> None:
    name = function.parameters.pop(place)
    if isinstance(function, s.Lambda):
        function.body = s.rewrite(
            function.body,
            lambda x: s.MatrixLiteral([]) if isinstance(x, s.Name) and x.name == name else None,
        )
    elif name in s.free_names(*function.body):
        function.body.insert(0, s.Assign([s.Name(name)], s.MatrixLiteral([]), line=function.line))
