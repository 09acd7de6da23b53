"""Lines with their error bands, step-error bars and comparisons."""

from collections.abc import Sequence
from typing import Any

import attrs
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pyxspde.results.graphics import style
from pyxspde.results.graphics.graph import GraphAxis, OutputGraph
from pyxspde.results.graphics.labels import typeset
from pyxspde.results.output import ARRAYS

# More error bars would hide the curve, and a longer legend would hide the axes.
_MOST_BARS = 30
_MOST_LEGENDS = 12
# Light enough that curves show through overlapping bands.
_BAND_OPACITY = 0.25


@attrs.frozen(kw_only=True, eq=False)
class Curve:
    """One line of a plot. `shade` from 0 to 1 orders the snapshots of one quantity."""

    x: np.ndarray
    mean: np.ndarray
    step_error: np.ndarray | None = None
    sampling_error: np.ndarray | None = None
    compare: np.ndarray | None = None
    compare_error: np.ndarray | None = None
    compare_x: np.ndarray | None = None
    name: str | None = None
    line: int = 0
    shade: float | None = None


def cut(graph: OutputGraph, line: int, index: Sequence[Any], x: np.ndarray, **look: Any) -> Curve:
    """Return the curve of one line at `index`, which has a slice for the axis that it follows."""
    arrays: dict[str, Any] = {
        name: np.atleast_1d(values[(line, *index)])
        for name in ARRAYS
        if (values := getattr(graph.output, name)) is not None
    }
    return Curve(x=x, line=line, **arrays, **look)


def draw_curves(
    ax: Axes, graph: OutputGraph, curves: list[Curve], x: GraphAxis, y: GraphAxis
) -> None:
    """Draw `curves`, and a legend for all that is visible."""
    settings = graph.settings
    is_scatter = graph.output.kind == "scatter"
    values = np.concatenate([curve.mean for curve in curves])
    finite = values[np.isfinite(values)]
    height = (np.ptp(finite) or np.max(abs(finite))) if finite.size else 0.0
    names: list[tuple[Any, str]] = []
    keys: dict[str, Any] = {}
    for curve in curves:
        look = _look(graph, curve, len(curves))
        handle = _draw_line(ax, curve.x, curve.mean, x.edges, look)
        if curve.name and (settings.legends or not is_scatter):
            names.append((handle, curve.name))
        least_bar = settings.minbar * (abs(curve.mean) if y.log else height)
        keys |= _draw_errors(ax, curve, x.edges, look["color"], settings.esample, least_bar)
        if curve.compare is not None:
            keys |= _draw_comparison(ax, graph, curve, look, alone=len(curves) == 1)
    if len(curves) == 1:
        for key in keys.values():
            if isinstance(key, Patch):
                key.set_facecolor(look["color"])
    if finite.size < values.size:
        keys[f"{values.size - finite.size} points not finite"] = Line2D([], [], linestyle="none")
    is_coordinate = x.values.ndim == 1
    ax.margins(x=0 if is_coordinate else 0.05)
    style.label_axis(ax, "x", x, settings.font)
    style.label_axis(ax, "y", y, settings.font)
    if is_coordinate and len(x.values) == 1:
        ax.set_xticks(x.values)
    ax.grid(True, linewidth=0.5, alpha=0.3)
    if len(names) > _MOST_LEGENDS and not settings.legends:
        names = names[:: -(-len(names) // _MOST_LEGENDS)]
    if entries := [*names, *((handle, name) for name, handle in keys.items())]:
        handles, texts = zip(*entries, strict=True)
        size = 0.8 * style.font_size(settings.font)
        columns = 1 + (len(entries) > 7)
        box: dict[str, Any] = {
            "framealpha": 0.6,
            "edgecolor": "none",
            "handlelength": 1.6,
            "labelspacing": 0.35,
        }
        ax.legend(handles, texts, fontsize=size, ncols=columns, **box)


def _look(graph: OutputGraph, curve: Curve, count: int) -> dict[str, Any]:
    settings = graph.settings
    look: dict[str, Any] = {"linewidth": 0.8 if graph.output.kind == "scatter" else 1.6}
    if settings.linewidth:
        look["linewidth"] = settings.linewidth
    look["color"] = style.COLOURS[curve.line % len(style.COLOURS)]
    if graph.output.kind != "scatter" and curve.shade is None and count > len(style.COLOURS):
        look["color"] = mpl.colormaps["viridis"](0.85 * curve.line / count)
    if len(curve.x) == 1:
        look["marker"] = "o"
    if settings.linestyle and (text := settings.linestyle[curve.line % len(settings.linestyle)]):
        look |= style.line_style(text)
    if curve.shade is not None:
        look["color"] = mpl.colormaps["viridis"](0.85 * (1 - curve.shade))
    return look


def _draw_line(
    ax: Axes, x: np.ndarray, y: np.ndarray, edges: np.ndarray | None, look: dict[str, Any]
) -> Line2D:
    if edges is None or "marker" in look:
        return ax.plot(x, y, **look)[0]
    return ax.plot(edges, np.append(y, y[-1]), drawstyle="steps-post", **look)[0]


def _draw_band(
    ax: Axes, x: np.ndarray, y: np.ndarray, half: np.ndarray, edges: np.ndarray | None, colour: Any
) -> None:
    look: dict[str, Any] = {"color": colour, "alpha": _BAND_OPACITY, "linewidth": 0}
    if len(x) == 1:
        ax.vlines(x, y - half, y + half, color=colour, alpha=_BAND_OPACITY, linewidth=12)
    elif edges is None:
        ax.fill_between(x, y - half, y + half, **look)
    else:
        y, half = np.append(y, y[-1]), np.append(half, half[-1])
        ax.fill_between(edges, y - half, y + half, step="post", **look)


def _draw_errors(
    ax: Axes, curve: Curve, edges: np.ndarray | None, colour: Any, sigmas: float, least_bar: Any
) -> dict[str, Any]:
    """Draw the sampling error as a band and the step error as bars; return their legend keys."""
    keys: dict[str, Any] = {}
    bars, bar_name = curve.step_error, "step error"
    if curve.sampling_error is not None and np.any(curve.sampling_error > 0) and sigmas:
        half = abs(sigmas) * curve.sampling_error
        name = rf"$\pm{abs(sigmas):g}\sigma$ sampling"
        if sigmas > 0:
            _draw_band(ax, curve.x, curve.mean, half, edges, colour)
            keys[name] = Patch(facecolor="0.3", alpha=_BAND_OPACITY, linewidth=0)
        else:
            bar_name = name if bars is None else f"step and {name}"
            bars = half if bars is None else bars + half
    if bars is not None:
        # Keep the largest bar of each stretch, so that thinning them out hides none.
        sizes = np.where(np.isfinite(bars) & (bars > least_bar), bars, 0.0)
        stretches = np.array_split(np.arange(len(bars)), min(len(bars), _MOST_BARS))
        shown = [points[np.argmax(sizes[points])] for points in stretches if sizes[points].any()]
        if shown:
            look = {"ecolor": colour, "elinewidth": 0.8, "capsize": 1.5, "fmt": "none"}
            ax.errorbar(curve.x[shown], curve.mean[shown], bars[shown], **look)
            keys[bar_name] = Line2D([], [], color="0.3", marker="|", markersize=9, linestyle="none")
    return keys


def _draw_comparison(
    ax: Axes, graph: OutputGraph, curve: Curve, line_look: dict[str, Any], alone: bool
) -> dict[str, Any]:
    assert curve.compare is not None
    colour = "black" if alone else tuple(0.45 * np.array(to_rgb(line_look["color"])))
    look: dict[str, Any] = {"linestyle": (0, (4, 3)), "linewidth": 0.7 * line_look["linewidth"]}
    if len(curve.x) == 1:
        look = {"linestyle": "none", "marker": "x"}
    x = curve.x if curve.compare_x is None else curve.compare_x
    (handle,) = ax.plot(x, curve.compare, color=colour, zorder=3, **look)
    if curve.compare_error is not None:
        _draw_band(ax, x, curve.compare, curve.compare_error, None, "0.4")
    # Legends beyond those of the lines name their comparisons, one for all or one for each.
    names = graph.settings.legends[len(graph.output.mean) :]
    if len(names) > max(curve.line, 1) and (name := names[curve.line]):
        return {typeset(name): handle}
    name = names[0] if len(names) == 1 else None
    return {typeset(name or "comparison"): Line2D([], [], color="black", **look)}
