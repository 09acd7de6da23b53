"""xSPDE's ``Int``, ``Ave``, ``D1``, ``D2`` and ``DS``, and their older forms, with ``p`` last."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.lattice import derivatives, integrals
from pyxspde.matlab.bridge import result_shapes
from pyxspde.matlab.bridge.versions import LATEST, Version
from pyxspde.matlab.bridge.view import context_of, version_of
from pyxspde.matlab.runtime.lazy_reshape import Folded
from pyxspde.matlab.runtime.registry import builtin, define
from pyxspde.matlab.runtime.values import (
    MatlabError,
    array,
    concrete,
    count_of,
    elements,
    numbers,
    padded,
    simplest,
    whole,
    wholes,
)


def option_names(name: str, count: int, version: Version) -> list[str] | None:
    """Return what the ``count`` arguments between the array and ``p`` mean, if that is valid."""
    if name == "Int":
        is_cell = count == 2 and 4 <= version.number < 4.2
        names = ["dx", "cell"] if is_cell else ["dx", "bounds", "cell"]
    elif name == "Ave":
        names = ["flags"]
    else:
        last = ["cell", "components"] if version.number >= 4.2 else ["components", "cell"]
        names = [*["order"] * (name == "DS"), "axis", *last]
    return names[:count] if count <= len(names) else None


def _option(name: str, value: Any, dimensions: int) -> Any:
    if name in ("dx", "flags"):
        return [*elements(value).tolist(), *[0] * dimensions][:dimensions]
    if name == "bounds":
        return concrete(value) if count_of(value) > 1 else None
    if name == "components":
        return [component - 1 for component in wholes(value)]
    return whole(value) - (name != "order")


def _on_lattice(value: Any, p: Any, version: Version, cell: int | None = None) -> Any:
    frame = p._frame()
    if frame.paths is None:
        return result_shapes.as_output(value, 1 + p.dimensions, [])
    sites = (frame.grid if cell is None else frame.grids[cell]).sites
    return result_shapes.as_lines(value, sites, frame.paths, paths_first=version.paths_first)


def _as_returned(result: Any, p: Any, version: Version) -> Any:
    """Up to 3.2 a result is flat, and one that was summed is tiled back to the whole lattice."""
    frame = p._frame()
    if version.is_flat and frame.paths is not None:
        return Folded(result, (*frame.grid.sites, frame.paths), version.paths_first)
    return simplest(result)


def _helper(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(value: Any, *rest: Any) -> Any:
        if not rest and name == "Ave":
            return _mean_of_all(value)
        version = version_of(rest[-1]) if rest else LATEST
        names = option_names(name, len(rest) - 1, version) if rest else None
        if names is None:
            raise MatlabError(f"{name} was given {len(rest) + 1} arguments. The last must be p.")
        p = context_of(rest[-1], ("dx", "boundaries", "boundval"))
        options = {n: _option(n, v, p.dimensions) for n, v in zip(names, rest, strict=False)}
        for weights in {"dx", "flags"} & options.keys() if version.has_old_names else ():
            options[weights][0] = 0  # These versions never sum over time.
        values = _on_lattice(value, p, version, options.get("cell"))
        return _as_returned(function(values * 1.0, p, **options), p, version)

    return apply


def _mean_of_all(value: Any) -> Any:
    """Average each row over space and the sub-ensemble, as ``xave(o)`` did up to 3.2."""
    values = value.full() if isinstance(value, Folded) else numbers(value)
    mean = np.mean(values, axis=tuple(range(1, values.ndim)), keepdims=True)
    return value.holding(mean) if isinstance(value, Folded) else np.broadcast_to(mean, values.shape)


HELPERS = {"xint": "Int", "xave": "Ave", "xd1": "D1", "xd2": "D2"}
HELPERS |= {name: name for name in ("Int", "Ave", "D1", "D2", "DS")}
# These take p too, but pyxspde has no helper of its own for them.
OTHER_HELPERS = ("xd", "xgraphicsfft", "xshape")
for _spelling, _name in HELPERS.items():
    _module = integrals if _name in ("Int", "Ave") else derivatives
    define(_spelling, _helper(_name, getattr(_module, _name)))


@builtin
def xd(value: Any, multiplier: Any, p: Any) -> Any:
    """Multiply each Fourier mode by a factor such as ``r.Dx``."""
    version, context = version_of(p), context_of(p)
    values = _on_lattice(value, context, version)
    factor = multiplier.data if isinstance(multiplier, Folded) else array(multiplier)
    axes = tuple(range(1, values.ndim - 1))
    modes = np.fft.fftn(values, axes=axes) * factor.reshape(padded(factor.shape, values.ndim))
    return _as_returned(np.fft.ifftn(modes, axes=axes), context, version)


@builtin
def xgraphicsfft(value: Any, flags: Any, p: Any) -> Any:
    """Transform along each flagged space axis as ``transforms`` does, with k ascending."""
    version, context = version_of(p), context_of(p)
    values = _on_lattice(value, context, version)
    sites = context._frame().grid.sites
    values = np.broadcast_to(values, (values.shape[0], *sites, values.shape[-1]))
    for axis, flag in enumerate(_option("flags", flags, context.dimensions)[1:], 1):
        if flag:
            modes = np.fft.fft(values, axis=axis) * (context.dx[axis] / np.sqrt(2 * np.pi))
            values = np.roll(modes, sites[axis - 1] // 2, axis)
    return _as_returned(values, context, version)


@builtin
def xshape(value: Any, cell: Any, _kind: Any, p: Any) -> Any:
    """Give a flat (rows, sites × paths) array the axes of a cell's lattice."""
    return simplest(_on_lattice(value, context_of(p), LATEST, whole(cell) - 1))
