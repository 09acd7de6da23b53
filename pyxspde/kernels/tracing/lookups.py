"""Tables whose index is traced."""

import functools
import math
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.operands import dtype_of, operand, supported, widest
from pyxspde.kernels.tracing.thread_state import require_run
from pyxspde.kernels.tracing.tracer import Tracer, implements, map_nodes

# Each column of a table is a look-up of its own.
_MOST_COLUMNS = 64


def looked_up(table: np.ndarray, index: Any) -> Any:
    """Return the elements of a vector. The index is truncated, and held within the vector."""
    graph, dtype, nodes = index.graph, widest(table.dtype), index.parts()[0]
    parts = []
    for values in (table.real, table.imag) if dtype.kind == "c" else (table,):
        slot = graph.lookup(values, nodes.flat[0]).attr if values.any() else None

        def element(node: Any, slot: Any = slot) -> Any:
            if slot is None:
                return graph.zero
            return graph.node("lookup", (node,), slot, node.sites, node.per_path)

        parts.append(map_nodes(element, nodes))
    if dtype.kind == "b":
        parts = [map_nodes(graph.as_bool, parts[0])]
    return Tracer(index.trace, parts, index.layout, dtype)


def _knot_next_to(knots: np.ndarray, x: Any) -> Any:
    """Return the number of the last knot that is not above x, or of the first that is."""
    x = x * 1.0
    nodes = x.parts()[0]
    slot = x.graph.lookup(knots, nodes.flat[0], "search").attr
    found = map_nodes(lambda n: x.graph.node("search", (n,), slot, n.sites, n.per_path), nodes)
    return Tracer(x.trace, [found], x.layout, np.dtype(float))


def count_below(knots: np.ndarray, x: Any, inclusive: bool = True) -> Any:
    """Return how many of some ascending knots lie below x, as a float. NaN has none."""
    knots = knots if inclusive else np.nextafter(knots, np.inf)
    near = _knot_next_to(knots, x)
    before = looked_up(np.arange(len(knots), dtype=float), near)
    return np.where(looked_up(knots, near) <= x, before + 1, before)


def interval_of(knots: np.ndarray, x: Any) -> tuple[Any, Any]:
    """Return the interval that holds x, or the nearest one, and x less the start of that."""
    interval = count_below(knots[1:-1], x) if len(knots) > 2 else np.zeros_like(x, float)
    return interval, x - looked_up(knots[:-1], interval)


def piecewise_polynomial(
    knots: np.ndarray, powers: np.ndarray, x: Any, is_smooth: bool = False
) -> Any:
    """Return Σₖ powers[-1 - k, i] (x - knots[i])ᵏ in the interval i of x, or the nearest one.

    If the pieces join, so that ``is_smooth``, even knots need no search.
    """
    knots, last = ascending(knots), len(knots) - 2
    if not np.isfinite(powers).all() or last < 0:
        raise Untraceable("a table has one point only, or is not finite")
    if is_smooth and (spacing := _even_spacing(knots)):
        place = (x - float(knots[0])) * float(1 / spacing)
        interval = np.floor(np.clip(place, 0, last))
        offset = place - interval
        powers = powers * spacing ** np.arange(len(powers))[::-1, None]
    else:
        interval, offset = interval_of(knots, x)
    terms = (looked_up(row, interval) for row in powers)
    return functools.reduce(lambda total, term: total * offset + term, terms)


def _even_spacing(knots: np.ndarray) -> float:
    """Return the spacing of knots that are even to rounding, and else 0."""
    even, spacing = np.linspace(knots[0], knots[-1], len(knots), retstep=True)
    return float(spacing) * (np.max(abs(knots - even)) <= 4 * np.spacing(np.max(abs(even))))


def _between(x: Any, low: float, high: float) -> Any:
    """Return ``np.clip``, in fewer instructions."""
    return np.where(x < low, low, np.where(x > high, high, x))


def _broken_line(knots: np.ndarray, values: np.ndarray, x: Any) -> Any:
    """Interpolate linearly with the fewest look-ups. The ends' values hold beyond them, exactly."""
    rises = np.append(np.diff(values), 0)
    if spacing := _even_spacing(knots):
        place = _between((x - float(knots[0])) * (1 / spacing), 0, len(knots) - 1)
        return looked_up(values, place) + looked_up(rises, place) * (place - np.floor(place))
    widths = np.diff(knots, append=np.inf)
    slopes, near = rises / np.where(widths, widths, np.inf), _knot_next_to(knots, x)
    offset = _between(x, float(knots[0]), float(knots[-1])) - looked_up(knots, near)
    slope = np.where(offset < 0, looked_up(np.roll(slopes, 1), near), looked_up(slopes, near))
    return looked_up(values, near) + slope * offset


def in_double_precision(xp: Any, fp: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and values of a table as ``np.interp`` reads them."""
    return np.asarray(xp, float), np.asarray(fp, complex if np.iscomplexobj(fp) else float)


def interpolated(x: Any, xp: Any, fp: Any, left: Any, right: Any, period: Any) -> Any:
    """Return ``np.interp`` for a table of any length."""
    require_run("np.interp with more than 64 points")
    xp, fp = in_double_precision(xp, fp)
    if period is not None:
        period, left, right = abs(concrete(period)), None, None
        order = np.argsort(xp % period)
        x, xp, fp = x % period, xp[order] % period, fp[order]
        xp = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
        fp = np.concatenate([fp[-1:], fp, fp[:1]])
    if len(xp) < 2 or not np.isfinite(fp).all():
        raise Untraceable("a table has one point only, or is not finite")
    result = _broken_line(ascending(xp), fp, x)
    if left is not None or xp[0] == xp[1]:
        result = np.where(x < xp[0], fp[0] if left is None else left, result)
    return result if right is None else np.where(x > xp[-1], right, result)


def ascending(knots: Any) -> np.ndarray:
    if isinstance(knots, Tracer):
        raise Untraceable("the points of a table depend on a field or on the time")
    knots = np.asarray(knots)
    is_vector = knots.ndim == 1 and knots.size and knots.dtype.kind in "iuf"
    if not (is_vector and np.isfinite(knots).all() and np.all(knots[1:] >= knots[:-1])):
        raise Untraceable("the points of a table are not a finite, ascending vector")
    return knots.astype(float)


@implements(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    require_run("np.searchsorted")
    knots = ascending(a)
    if v.dtype.kind == "c":
        raise Untraceable("np.searchsorted cannot be traced for complex values")
    return np.where(v == v, count_below(knots, v, side == "right"), len(knots)).astype(int)


@implements(np.digitize)
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return _searchsorted(bins, x, "left" if right else "right")


def elements(table: np.ndarray, key: Any) -> Any:
    """Return ``table[key]`` for adjacent traced integers. An index out of range gives NaN."""
    items = list(key) if isinstance(key, tuple) else [key]
    if not any(np.ndim(item) for item in items if isinstance(item, Tracer)):
        # When it is tabulated instead, a wrong index raises NumPy's error.
        raise Untraceable("the time was used as an index")
    places = [n for n, item in enumerate(items) if not isinstance(item, slice)]
    indices = [operand(items[n]) for n in places]
    is_block = places == list(range(places[0], places[-1] + 1))
    if (
        not is_block
        or table.dtype.kind not in "ifc"
        or any(dtype_of(i).kind != "i" for i in indices)
    ):
        raise Untraceable("a table can be indexed by a field only with adjacent whole numbers")
    table = table[tuple(item if isinstance(item, slice) else slice(None) for item in items)]
    flat, is_inside = 0, True
    for index, length in zip(indices, table.shape[places[0] :], strict=False):
        flat = flat * length + np.where(index < 0, index + length, index)
        is_inside = is_inside & (index >= -length) & (index < length)
    rest = table.shape[: places[0]], table.shape[places[-1] + 1 :]
    if math.prod(rest[0] + rest[1]) > _MOST_COLUMNS:
        raise Untraceable(f"a field picks rows of more than {_MOST_COLUMNS} numbers from a table")

    def picked(part: np.ndarray, before: int, after: int) -> Any:
        if before:
            return np.stack([picked(row, before - 1, after) for row in part])
        if after:
            return np.stack([picked(row, 0, after - 1) for row in np.moveaxis(part, -1, 0)], -1)
        values = np.where(is_inside, looked_up(part.ravel(), flat), np.nan)
        return values.astype(supported(table.dtype))

    return picked(table, *map(len, rest))
