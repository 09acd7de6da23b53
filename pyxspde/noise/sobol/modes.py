"""Generated code that gives white noise on a lattice the low modes that Sobol points chose.

With free normals ξ, orthonormal modes φ_m and their channels η_m, the result is
ξ - Σ φ_m (φ_m·ξ - η_m), which is white again; the bracket is a mode's excess. Sums run over sites
in order, so the bits do not depend on the lanes or on how the lattice is divided.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from pyxspde.kernels.ir import Module, Value, vector
from pyxspde.noise.sobol.plan import MODES
from pyxspde.noise.sobol.records import COMPONENT, KEPT_PROJECTIONS, MODE_STEPS, SobolFunction

# Sites drawn at a time to project on the modes: few enough for a buffer on the stack.
_STREAMED_SITES = 128


def write_modes(module: Module, lanes: int, register_width: int) -> None:
    """Write ``replace_modes(component, step, first_site, sites, values)``, which works in place."""
    piece = ("i64", "i64", "i64", "ptr", "ptr")
    width = min(lanes, register_width)
    _write_project(SobolFunction(module, "project", lanes, *piece), width)
    _write_subtract(SobolFunction(module, "subtract", lanes, *piece), width)
    _write_replace(SobolFunction(module, "replace_modes", lanes, "i64", "i64", "i64", "i64", "ptr"))


@contextmanager
def _registers(function: SobolFunction, width: int) -> Iterator[tuple[Value, Value, list[Value]]]:
    """For each register of a tile, give the addresses of values and excesses, and the excesses."""
    f = function.f
    with f.loop(0, function.lanes, width) as lane:
        values, excesses = (f.offset(pointer, lane.index) for pointer in function.arguments[3:])
        kind = vector("double", width)
        yield values, excesses, [f.load(kind, excesses, m * function.lanes) for m in range(MODES)]


def _table(function: SobolFunction) -> tuple[Value, Value]:
    """Return the modes at the first site of a piece, and the distance from site to site."""
    component = COMPONENT.at(function.context.components, function.arguments[0])
    stride = component.table_stride
    return function.f.offset(component.table, function.arguments[1] * stride), stride


def _write_project(function: SobolFunction, width: int) -> None:
    """Add φ_m·ξ over a piece of the lattice to each excess."""
    f, (table, stride) = function.f, _table(function)
    with _registers(function, width) as (values, place, excesses):
        with f.loop(0, function.arguments[2], carry=excesses) as site:
            x = f.load(excesses[0].type, values, site.index * function.lanes)
            modes = f.offset(table, site.index * stride)
            site.next = [
                f.fma(x, f.load("double", modes, m), total) for m, total in enumerate(site.values)
            ]
        for m, total in enumerate(site.values):
            f.store(total, place, m * function.lanes)


def _write_subtract(function: SobolFunction, width: int) -> None:
    f, (table, stride) = function.f, _table(function)
    with (
        _registers(function, width) as (values, _, excesses),
        f.loop(0, function.arguments[2]) as site,
    ):
        x = f.load(excesses[0].type, values, site.index * function.lanes)
        modes = f.offset(table, site.index * stride)
        for m, excess in enumerate(excesses):
            x = f.fma(-excess, f.load("double", modes, m), x)
        f.store(x, values, site.index * function.lanes)


def _write_replace(function: SobolFunction) -> None:
    f, lanes = function.f, function.lanes
    number, step, first_site, sites, values = function.arguments
    component = COMPONENT.at(function.context.components, number)
    tags = f.offset(function.part("tags"), number * (KEPT_PROJECTIONS + 1))
    kept = step % KEPT_PROJECTIONS
    excesses = function.part("projections", (number * KEPT_PROJECTIONS + kept) * MODES)

    with f.when(f.compare("!=", f.load("i64", tags, kept + 1), step + 1)):
        f.store(step + 1, tags, kept + 1)
        chosen = _mode_values(function, tags)
        with f.loop(0, component.modes) as mode:
            value = f.load(function.row_type, chosen, mode.index * (MODE_STEPS * lanes))
            f.store(-value, excesses, mode.index * lanes)
        with f.when(f.compare("==", sites, component.sites)):
            function.call("project", number, 0, sites, values, excesses)
        with f.when(sites < component.sites):
            spare = f.stack("double", _STREAMED_SITES * lanes)
            with f.loop(0, component.sites, _STREAMED_SITES) as piece:
                count = f.intrinsic("smin", component.sites - piece.index, _STREAMED_SITES)
                element = component.element + piece.index
                function.fill_random(component.array, step, 1, element, count, spare, count * lanes)
                function.call("project", number, piece.index, count, spare, excesses)
        with f.loop(component.modes, MODES) as unused:
            f.store(f.constant(function.row_type, 0.0), excesses, unused.index * lanes)
    function.call("subtract", number, first_site, sites, values, excesses)


def _mode_values(function: SobolFunction, tag: Value) -> Value:
    """Return the address of the first mode's value at this step, drawing some steps if need be."""
    f, lanes = function.f, function.lanes
    number, step = function.arguments[:2]
    component = COMPONENT.at(function.context.components, number)
    store = function.part("mode_values", number * (MODES * MODE_STEPS))
    first = step - step % MODE_STEPS
    with f.when(f.compare("!=", f.load("i64", tag), first + 1)):
        f.store(first + 1, tag)
        count = f.intrinsic("smin", component.steps - first, MODE_STEPS)
        with f.loop(0, component.modes) as mode:
            out = f.offset(store, mode.index * (MODE_STEPS * lanes))
            function.call("series", component.first_channel + mode.index, first, count, out, lanes)
    return f.offset(store, (step - first) * lanes)
