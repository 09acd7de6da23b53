"""An output over two axes: colour and grey images, contours and surfaces."""

from collections.abc import Sequence
from typing import Any

import attrs
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from pyxspde.results.graphics import style
from pyxspde.results.graphics.graph import GraphAxis, OutputGraph
from pyxspde.results.graphics.settings import warn

# Facets along each axis: Matplotlib draws them one by one, and more would hardly show.
_SURFACE_FACETS = 80


def draw_images(
    axes: Sequence[Axes], graph: OutputGraph, line: int, cuts: Sequence[list[Any]], image_type: str
) -> None:
    """Draw cuts of one line, each with two slices, side by side on one colour scale."""
    x, y = (a for a, entry in zip(graph.axes, cuts[0], strict=True) if isinstance(entry, slice))
    planes = np.ma.masked_invalid([graph.output.mean[(line, *index)].T for index in cuts])
    value = attrs.evolve(graph.value, values=planes.filled(np.nan))
    norm, colours = _colour_scale(value, image_type)
    font = graph.settings.font
    for ax, plane in zip(axes, planes, strict=True):
        if image_type == "surface":
            _draw_surface(ax, (x, y, value), plane, norm, colours, font)
            continue
        if image_type == "contour" and plane.count():
            is_log = isinstance(norm, LogNorm)
            levels = (np.geomspace if is_log else np.linspace)(norm.vmin, norm.vmax, 13)
            shown = np.ma.masked_less_equal(plane, 0) if is_log else plane
            look = {"levels": levels, "norm": norm}
            ax.contourf(x.values, y.values, shown, cmap=colours, extend="both", **look)
            ax.contour(x.values, y.values, shown, colors="k", linewidths=0.3, levels=levels)
        else:
            look = {"norm": norm, "cmap": colours, "rasterized": True}
            ax.pcolormesh(_edges(x), _edges(y), plane, **look)
        style.label_axis(ax, "x", x, font)
        style.label_axis(ax, "y", y, font)
        ax.grid(False)
    if image_type != "surface":
        scale = mpl.cm.ScalarMappable(norm, colours)
        bar = axes[0].figure.colorbar(scale, ax=list(axes), pad=0.02, aspect=25)
        style.label_axis(bar.ax, "y", GraphAxis(label=value.label, values=value.values), font)


def _edges(axis: GraphAxis) -> np.ndarray:
    """Return the edges of the cells around each point, ending at the first and last points."""
    if axis.edges is not None:
        return axis.edges
    points = np.where(np.isfinite(axis.values), axis.values, np.nan)
    if np.isnan(points).any():
        warn("xfunctions", f"made points of {axis.label!r} not finite; they have no width")
        known = np.flatnonzero(~np.isnan(points))
        every = np.arange(len(points))
        points = np.interp(every, known, points[known]) if known.size else every
    return np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])


def _colour_scale(value: GraphAxis, image_type: str) -> tuple[Any, Any]:
    """Choose a scale: centred on zero for values of both signs, so that zero looks neutral."""
    is_log = style.is_logarithmic(value)
    shown = value.values[value.values > 0 if is_log else np.isfinite(value.values)]
    lower, upper = (shown.min(), shown.max()) if shown.size else (0.0, 1.0)
    has_limits = value.limits is not None and (min(value.limits) > 0 or not is_log)
    if has_limits:
        lower, upper = sorted(value.limits or ())
    name = "viridis"
    if min(-lower, upper) > 0.1 * (upper - lower) and not has_limits:
        upper = max(-lower, upper)
        lower, name = -upper, "coolwarm" if image_type == "surface" else "RdBu_r"
    if upper - lower <= 1e-12 * abs(upper):
        margin = 0.05 * abs(upper) or 1.0
        lower, upper = lower - margin, upper + margin
    colours = mpl.colormaps["gray" if image_type == "grey" else name]
    return (LogNorm if is_log else Normalize)(lower, upper), colours


def _draw_surface(
    ax: Any,
    axes: tuple[GraphAxis, GraphAxis, GraphAxis],
    plane: Any,
    norm: Any,
    colours: Any,
    font: float | None,
) -> None:
    x, y, z = axes
    heights = plane.filled(np.nan)
    span = (norm.vmin, norm.vmax)
    if isinstance(norm, LogNorm):
        heights = np.where(heights > 0, heights, np.nan)
        z = attrs.evolve(z, limits=span)
        norm = Normalize(*np.log10(span))
    elif z.limits is None and np.isfinite(z.values).any():
        lower, upper = np.nanmin(z.values), np.nanmax(z.values)
        z = attrs.evolve(z, limits=(lower, upper) if lower < upper else None, log=False)
    x, y, z = map(_linear, (x, y, attrs.evolve(z, values=heights)))
    # Matplotlib does not clip in three dimensions, so crop to the limits.
    columns, rows = _within(x), _within(y)
    floor, ceiling = sorted(z.limits or (-np.inf, np.inf))
    heights = np.clip(z.values, floor, ceiling)[np.ix_(rows, columns)]
    if np.isfinite(heights).any():
        grid = np.meshgrid(x.values[columns], y.values[rows])
        counts = {"rcount": _SURFACE_FACETS, "ccount": _SURFACE_FACETS}
        look = {"cmap": colours, "norm": norm, "linewidth": 0, "antialiased": False}
        ax.plot_surface(*grid, heights, rasterized=True, **counts, **look)
    for side, axis in zip("xyz", (x, y, z), strict=True):
        style.label_axis(ax, side, axis, font)
        getattr(ax, f"{side}axis").set_major_locator(MaxNLocator(5))
        getattr(ax, f"{side}axis").set_pane_color((1, 1, 1, 0))
    ax.view_init(elev=28, azim=-125)
    ax.set_box_aspect((4, 4, 2.8), zoom=1.0)


def _linear(axis: GraphAxis) -> GraphAxis:
    """Replace a logarithmic axis by its logarithms, since surfaces have only linear scales."""
    if not style.is_logarithmic(axis):
        return attrs.evolve(axis, log=False)
    limits = None
    if axis.limits and min(axis.limits) > 0:
        limits = (np.log10(axis.limits[0]), np.log10(axis.limits[1]))
    values = np.log10(np.where(axis.values > 0, axis.values, np.nan))
    return GraphAxis(label=rf"$\log_{{10}}$ {axis.label}", values=values, limits=limits)


def _within(axis: GraphAxis) -> np.ndarray:
    lower, upper = sorted(axis.limits or (-np.inf, np.inf))
    return np.flatnonzero(
        np.isfinite(axis.values) & (axis.values >= lower) & (axis.values <= upper)
    )
