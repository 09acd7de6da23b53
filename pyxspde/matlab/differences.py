"""Saying where a script's numbers will differ from xSPDE's, because a fault of xSPDE is mended."""

import types
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from pyxspde.errors import PyxspdeWarning
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import resolve
from pyxspde.problem.setup import Setup

_CELL_BY_CELL = ("euler", "implicit", "mp", "mpadapt", "mpproj", "mpnproj", "enproj")


def report(used: Collection[str], is_old: bool, said: set[str], problems: list[Problem]) -> None:
    """Warn of each difference once. ``used`` names the library functions that the script calls."""
    setups = resolve(problems)
    for setup in setups:
        for difference in _differences(setup, setup is setups[-1], used, is_old):
            if difference not in said:
                said.add(difference)
                warnings.warn(
                    f"Differs from xSPDE 4.21: {difference}.", PyxspdeWarning, stacklevel=2
                )


def _differences(setup: Setup, is_last: bool, used: Collection[str], is_old: bool) -> Iterator[str]:
    sampling, given = setup.sampling, setup.parameters
    default = "RK4" if sampling.paths * sampling.sub_ensembles == 1 else "MP"
    method = str(given["method"] or default).lower()
    has_linear = any(setup.linear)
    if setup.steps > 1 and not is_last and not is_old:
        yield "a stage hands its field over at the end of its range; xSPDE goes steps - 1 further"
    if len(setup.fields) > 1 and method in _CELL_BY_CELL and not (setup.backward_cells or is_old):
        yield "field cells advance together; in xSPDE each sees the earlier ones already moved"
    if setup.is_weighted:
        yield "breeding halves a path's weight; xSPDE halves its logarithm"
    if sampling.seed and sampling.sub_ensembles > 1:
        yield "different seeds give independent noise; in xSPDE they share sub-ensembles"
    if sampling.paths > 1 and sampling.sub_ensembles == 1:
        yield "one sub-ensemble gets a sampling error from the spread of its paths; xSPDE gives 0"
    if method == "rkwp21" and any(_mentions(f, "t") for f in setup.derivA + setup.derivB):
        yield "RKWP21 advances the time within a step; xSPDE holds it fixed"
    if method == "rkwp21" and has_linear:
        yield "RKWP21 applies linear; xSPDE ignores it"
    if method == "enproj" and has_linear:
        yield "Enproj applies linear for the whole step; xSPDE applies it for half"
    if has_linear and not setup.space_dims and not given["setboundcell"] and not is_old:
        yield "linear works with no space axis; xSPDE stops"
    if any(_mentions(linear, "t") for linear in setup.linear):
        yield "linear follows the time; xSPDE evaluates it once"
    if setup.points == 1 and setup.constants.keys().isdisjoint(("phase", "quantum")):
        yield "points = 1 gives the initial state; xSPDE takes a step"
    # The end bins of an old script's probability are half as wide, as they were.
    inner = slice(1, -1) if is_old else slice(None)
    widths = (np.diff(e)[inner] for o in setup.observables.values() for e in o.bin_edges)
    if any(w.size and np.ptp(w) > 1e-9 * w.sum() for w in widths):
        yield "bins have the uneven edges given; xSPDE uses the first width for all"
    if any(_mentions(o.function, n) for o in setup.outputs for n in ("Int", "Ave", "D1", "D2")):
        yield "Int, Ave, D1 and D2 act on space inside output; in xSPDE they act on time"
    yield from _at_boundaries(setup, used)


def _at_boundaries(setup: Setup, used: Collection[str]) -> Iterator[str]:
    bases = {basis for ends in setup.boundaries for row in ends.bases for basis in row} - {
        "periodic"
    }
    has_values = setup.boundfun is not None or any(map(_has_nonzero, setup.boundval.values()))
    if bases and has_values and any(setup.linear):
        if _has_constant_term(setup):
            yield "the constant term of linear acts on boundary values too; in xSPDE it does not"
        if any(len(ends.bounded_axes) > 1 for ends in setup.boundaries):
            yield "boundary values hold on every bounded axis; xSPDE keeps only those of the last"
    if bases and "DS" in used:
        yield "an odd DS on a bounded axis is the true derivative; xSPDE's is not (even ones agree)"
    if any("D" in basis for basis in bases) and "D1" in used:
        yield "D1 at a Dirichlet end is a one-sided difference; xSPDE wraps round to the other end"


def _has_nonzero(values: Any) -> bool:
    return (
        any(map(_has_nonzero, values)) if isinstance(values, list | tuple) else bool(np.any(values))
    )


def _has_constant_term(setup: Setup) -> bool:
    p = Context(Scope(setup, setup.dt), setup.origin, 1)
    return any(
        _is_nonzero_at_origin(linear(p), setup.space_dims) for linear in setup.linear if linear
    )


def _is_nonzero_at_origin(symbol: Any, space_dims: int) -> bool:
    """Tell whether any entry of ``linear``, in lists nested to any depth, is not 0 at k = 0."""
    if isinstance(symbol, list | tuple):
        return any(_is_nonzero_at_origin(entry, space_dims) for entry in symbol)
    symbol = np.asarray(symbol)
    return bool(symbol[(..., *[0] * min(symbol.ndim, space_dims + 1))].any())


def _mentions(callback: Any, name: str) -> bool:
    """Tell whether a callback, or a function of the script that it calls, uses a name."""
    function = getattr(callback, "function", None)
    pending, seen = [getattr(function, "func", function)], set()
    while pending:
        function = pending.pop()
        if isinstance(function, types.FunctionType) and function not in seen:
            seen.add(function)
            code = function.__code__
            if name in code.co_names or name in code.co_consts:
                return True
            pending += [function.__globals__.get(other) for other in code.co_names]
            pending += [cell.cell_contents for cell in function.__closure__ or ()]
    return False
