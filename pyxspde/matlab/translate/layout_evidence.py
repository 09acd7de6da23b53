"""The order of the axes that a script expects, in its own arrays and in those that it gets back.

Version 2 has paths before space, and the kind of value before time. Later ones have both last.
"""

from collections.abc import Iterator

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate.parameter_scan import ParameterScan

# A value is followed through so many variables, which also ends a cycle such as x = x{1}.
_LONGEST_CHAIN = 4
# The mean, the step error and the sampling error.
_KINDS = (1, 2, 3)
# No script does these over its paths.
_ALONG_SPACE = ("fft", "ifft", "fftshift", "ifftshift", "circshift", "diff", "cumsum", "flip")


def layouts(scan: ParameterScan) -> Iterator[tuple[bool, str]]:
    """Yield, for each sign, whether it is of version 2's order, and the reason in words."""
    for subscripts, is_squeezed in _subscripts(scan, returned_names(scan, 2), 2):
        # squeeze takes away the axis of lines, of which there is usually one.
        *_, last = axes = subscripts[not is_squeezed :] or [s.Colon()]
        if len(axes) > 1 and _is_kind(axes[0]) and not _is_kind(last):
            yield True, "it indexes data with the kind of value second"
        elif len(axes) > 1 and not _is_kind(axes[0]) and (_is_kind(last) or not is_squeezed):
            yield False, "it indexes data with time second"
    for sizes in (s.arguments_of(x)[1:] for x in scan.nodes if s.called_name(x) == "reshape"):
        order = _order_of_sizes(scan, sizes)
        if len(set(order)) > 1 and order[0] == "paths":
            yield True, "it reshapes an array with the paths before space"
        elif len(set(order)) > 1 and order[-1] == "paths":
            yield False, "it reshapes an array with space before the paths"
    for function in scan.sources.functions:
        yield from _after_reshape_to_d(function)
    for subscripts, is_squeezed in _subscripts(scan, returned_names(scan, 3), 1):
        # The last time is of interest, and the last path is not.
        ends = [isinstance(x, s.End) for x in subscripts[not is_squeezed :]]
        if len(ends) == 2 and ends[0] != ends[1]:
            yield ends[1], f"it indexes raw with time {'third' if ends[1] else 'second'}"


def returned_names(scan: ParameterScan, place: int) -> set[str]:
    """Return the variables that take one of a simulation's returned values."""
    targets = (getattr(x, "targets", ())[place : place + 1] for x in scan.simulations)
    return {target.name for one in targets for target in one if isinstance(target, s.Name)}


def brace_depths(
    scan: ParameterScan, node: s.SyntaxNode, names: set[str], chain: int = _LONGEST_CHAIN
) -> set[int]:
    """Return how many pairs of braces may lead from one of these variables to a value."""
    if isinstance(node, s.Index) and node.braces:
        return {depth + 1 for depth in brace_depths(scan, node.base, names, chain)}
    if not isinstance(node, s.Name):
        return set()
    values = _values(scan, node) if chain else []
    depths = {depth for x in values for depth in brace_depths(scan, x, names, chain - 1)}
    return depths | {0} if node.name in names else depths


def _values(scan: ParameterScan, use: s.Name) -> list[s.SyntaxNode]:
    """Return what a variable is set to. A callback's argument only shares its name."""
    values = scan.values_of(use.name)
    takers = (x for x in scan.nodes if use.name in getattr(x, "parameters", ()))
    return [] if values and any(use in s.walk(x) for x in takers) else values


def _subscripts(
    scan: ParameterScan, names: set[str], depth: int
) -> Iterator[tuple[list[s.SyntaxNode], bool]]:
    """Yield the subscripts of each array so deep in a returned cell, and whether it is squeezed."""
    for x in scan.nodes if names else ():
        if isinstance(x, s.Index) and not x.braces:
            values = _values(scan, x.base) if isinstance(x.base, s.Name) else [x.base]
            found = [_unwrapped(value) for value in values]
            if found and all(depth in brace_depths(scan, array, names) for array, _ in found):
                yield x.arguments, any(is_squeezed for _, is_squeezed in found)


def _unwrapped(node: s.SyntaxNode) -> tuple[s.SyntaxNode, bool]:
    """Return the array inside calls that keep the order of its axes, and whether one squeezes."""
    is_squeezed = False
    while s.called_name(node) in ("squeeze", "real", "imag", "abs") and s.arguments_of(node):
        is_squeezed |= s.called_name(node) == "squeeze"
        node = s.arguments_of(node)[0]
    return node, is_squeezed


def _is_kind(subscript: s.SyntaxNode) -> bool:
    return isinstance(subscript, s.Number) and subscript.value in _KINDS


def _order_of_sizes(scan: ParameterScan, sizes: list[s.SyntaxNode]) -> list[str]:
    """Return "paths" or "space" for each size that counts either. ``[]`` counts the other one."""
    if len(sizes) == 1 and isinstance(sizes[0], s.Name):
        sizes = scan.values_of(sizes[0].name)[:1]
    if len(sizes) == 1 and isinstance(sizes[0], s.MatrixLiteral):
        sizes = [*s.children(sizes[0])]
    is_open = [isinstance(x, s.MatrixLiteral) and not x.rows for x in sizes]
    # Beside [], a bare number is too often equal to one of the counts by chance.
    counted = [_counted(scan, x, by_number=not any(is_open)) for x in sizes]
    has_both = "ensembles" in scan.fields and "dimension" in scan.fields
    missing = {"paths", "space"}.difference(*counted) if has_both else set()
    kinds = (missing if gap else own for gap, own in zip(is_open, counted, strict=True))
    return [min(kind) for kind in kinds if len(kind) == 1]


def _counted(
    scan: ParameterScan, size: s.SyntaxNode, *, by_number: bool, chain: int = _LONGEST_CHAIN
) -> set[str]:
    """Return which of "paths" and "space" a size is made from."""
    match size:
        case s.Index(base=s.Field(name="points"), arguments=[s.Number(value=1)]):
            return set()
        case s.Field(name="points" | "nspace"):
            return {"space"}
        case s.Field(name="ensembles"):
            return {"paths"}
    parts = [*s.children(size)] if not isinstance(size, s.Index) else [size.base]
    parts += s.arguments_of(size) if s.called_name(size) == "prod" else []
    parts += scan.values_of(size.name) if isinstance(size, s.Name) and chain > 0 else []
    found = {kind for x in parts for kind in _counted(scan, x, by_number=False, chain=chain - 1)}
    given = {
        "paths": [row[0] for row in scan.entries("ensembles")] + scan.whole_values("ensembles"),
        "space": [x for row in scan.entries("points") for x in row[1:]],
    }
    key = _key(size) if by_number or isinstance(size, s.Name) else None
    return found | {kind for kind, values in given.items() if key and key in map(_key, values)}


def _key(size: s.SyntaxNode) -> object:
    if isinstance(size, s.Number):
        return size.value != 1 and size.value
    return isinstance(size, s.Name) and size.name


def _after_reshape_to_d(function: s.FunctionDefinition) -> Iterator[tuple[bool, str]]:
    """After a reshape to ``r.d.a``, axis 2 holds the paths in version 2 and space in version 3."""
    calls = [(s.called_name(x), s.arguments_of(x)) for x in s.walk(function)]
    sizes = s.walk(*(size for name, given in calls if name == "reshape" for size in given[1:]))
    if not any(isinstance(x, s.Field) and getattr(x.base, "name", "") == "d" for x in sizes):
        return
    axes = [given[-1] for name, given in calls if name in _ALONG_SPACE and len(given) > 1]
    if any(isinstance(axis, s.Number) and axis.value == 2 for axis in axes):
        yield False, "it has space on the second axis of a reshaped array"
    yield True, "it reshapes its arrays to the sizes in d"
