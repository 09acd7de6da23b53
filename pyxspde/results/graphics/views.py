"""Which figures an output gets, and what each one shows."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from matplotlib.axes import Axes

from pyxspde.errors import InputError
from pyxspde.results.graphics import goodness, style
from pyxspde.results.graphics.curves import Curve, cut, draw_curves
from pyxspde.results.graphics.graph import GraphAxis, OutputGraph
from pyxspde.results.graphics.images import draw_images
from pyxspde.results.graphics.settings import warn

KINDS = (
    *("lines", "parametric", "transverse", "difference"),
    *("image", "surface", "snapshots", "chi-squared", "g-squared"),
)
# An output with very many lines must not open a figure for each.
_MOST_FIGURES = 8
# More times than this could not be told apart in one figure.
_MOST_SNAPSHOTS = 36
_ALL = slice(None)


@attrs.frozen
class View:
    """One figure. `draw` takes its `panels` axes, or fewer for the last panels only."""

    kind: str
    graph: OutputGraph
    draw: Callable[[Sequence[Axes]], None]
    panels: int = 1
    is_3d: bool = False


def views_of(graph: OutputGraph, siblings: Mapping[int, OutputGraph]) -> list[View]:
    """Return the figures of a graph, the main one first. `siblings` are its stage's graphs."""
    settings, long = graph.settings, graph.long_axes
    across = [place for place in long if place > 0]
    shows_time = 0 in long and (graph.output.kind != "density" or not across)
    views: list[View] = []
    if len(across) >= 2 and settings.pdimension >= 3:
        views += _image_views(graph, "snapshots", across[:2], _or(settings.images, 1))
    elif settings.images:
        _left_out("images", graph, "needs two space or bin axes, and pdimension of at least 3")
    if len(long) >= 2 and settings.pdimension >= 2:
        if len(across) == 1 or shows_time:
            views += _image_views(graph, "image", long[:2], 1)
        elif not views:
            views += _image_views(graph, "snapshots", across[:2], 1)

    curves: list[View] = []
    if shows_time or not long:
        curves += _curve_views(graph, siblings, 0, 1)
    if across:
        along = next((place for place in across if graph.axes[place].edges is not None), across[0])
        is_traced = settings.parametric is not None and settings.parametric[1] == along
        count = _or(settings.transverse, int(not shows_time or is_traced))
        curves += _curve_views(graph, siblings, along, count)
    elif settings.transverse:
        _left_out("transverse", graph, "needs a space or bin axis")
    if settings.parametric and not any(view.kind == "parametric" for view in curves):
        _left_out("parametric", graph, f"finds no line along axis {settings.parametric[1]}")
    if settings.diffplot and graph.output.compare is None:
        _left_out("diffplot", graph, "needs a comparison")
    # A density's main figure is its last profile, which shows the errors and the comparison.
    is_profile = graph.output.kind == "density" and len(across) == 1
    return [*(curves + views if is_profile else views + curves), *_goodness_views(graph)]


def warn_of_idle_settings(graphs: Sequence[OutputGraph], views: Sequence[Sequence[View]]) -> None:
    """Name each setting that was given for all outputs, but suits none."""
    made = {view.kind for group in views for view in group}
    kinds = {
        "images": {"snapshots"},
        "transverse": {"transverse", "parametric"},
        "diffplot": {"difference"},
        "chisqplot": {"chi-squared"},
        "gsqplot": {"g-squared"},
    }
    for name, wanted in kinds.items():
        asked = any(name in g.settings.shared and getattr(g.settings, name) for g in graphs)
        if asked and not made & wanted:
            warn(name, "is left out: no output has the axes or the comparison that it needs")


def _or(value: int | None, default: int) -> int:
    return default if value is None else value


def _left_out(parameter: str, graph: OutputGraph, reason: str) -> None:
    if parameter not in graph.settings.shared:
        warn(parameter, f"of {graph.output.label!r} is left out: it {reason}")


def _cuts(graph: OutputGraph, along: Sequence[int], count: int) -> list[list[Any]]:
    """Return indices that follow the axes `along`, at `count` evenly spread times."""
    index = [_ALL if place in along else entry for place, entry in enumerate(graph.middle())]
    times = len(graph.axes[0].values)
    if count == 1 or 0 in along:
        return [index][:count]
    if min(count, times) > _MOST_SNAPSHOTS:
        warn("images" if len(along) == 2 else "transverse", f"is cut to {_MOST_SNAPSHOTS} times")
    spread = np.linspace(0, times - 1, min(count, times, _MOST_SNAPSHOTS))
    return [[int(time), *index[1:]] for time in np.rint(spread)]


def _lines_with_own_figure(graph: OutputGraph) -> range:
    lines = len(graph.output.mean)
    if lines > _MOST_FIGURES:
        warn(repr(graph.output.label), f"has {lines} lines; {_MOST_FIGURES} get an image")
    return range(min(lines, _MOST_FIGURES))


def _image_views(graph: OutputGraph, kind: str, along: Sequence[int], count: int) -> Iterator[View]:
    cuts = _cuts(graph, along, count)
    image_type, font = graph.settings.imagetype, graph.settings.font

    def draw(line: int, axes: Sequence[Axes]) -> None:
        shown = cuts[-len(axes) :]
        draw_images(axes, graph, line, shown, image_type)
        heading = [graph.title, graph.line_name(line) if len(graph.output.mean) > 1 else None]
        if len(axes) > 1:
            axes[0].figure.suptitle(", ".join(filter(None, heading)), size=style.font_size(font))
            heading = []
        for ax, index in zip(axes, shown, strict=True):
            style.set_title(ax, [*heading, graph.place_of(index)], font)

    is_3d = image_type == "surface"
    for line in _lines_with_own_figure(graph) if cuts else ():
        name = "surface" if is_3d and kind == "image" else kind
        yield View(name, graph, functools.partial(draw, line), len(cuts), is_3d)


def _curve_views(
    graph: OutputGraph, siblings: Mapping[int, OutputGraph], along: int, count: int
) -> Iterator[View]:
    """Yield the lines along one axis: all in one figure, or one figure of snapshots for each."""
    cuts = _cuts(graph, [along], count)
    if not cuts:
        return
    x = graph.axes[along]
    kind = "lines" if along == 0 or graph.long_axes == [along] else "transverse"
    groups: list[tuple[list[Curve], list[str | None]]] = []
    if len(cuts) == 1:
        lines = range(len(graph.output.mean))
        curves = [cut(graph, n, cuts[0], x.values, name=graph.line_name(n)) for n in lines]
        groups.append((curves, [graph.title, graph.place_of(cuts[0])]))
    else:
        for line in _lines_with_own_figure(graph):
            curves = [
                cut(graph, line, index, x.values, name=graph.axes[0].at(index[0]), shade=shade)
                for index, shade in zip(cuts, np.linspace(0, 1, len(cuts)), strict=True)
            ]
            place = graph.place_of([_ALL, *cuts[0][1:]])
            groups.append((curves, [graph.title, graph.line_name(line), place]))
    for curves, title in groups:
        if graph.settings.parametric and graph.settings.parametric[1] == along:
            traced, other = _parametric(graph, siblings, curves, cuts)
            yield _curves_view("parametric", graph, traced, other, graph.value, title)
        else:
            yield _curves_view(kind, graph, curves, x, graph.value, title)
        if graph.settings.diffplot and graph.output.compare is not None:
            yield _difference_view(graph, curves, x, title)


def _curves_view(
    kind: str,
    graph: OutputGraph,
    curves: list[Curve],
    x: GraphAxis,
    y: GraphAxis,
    title: list[str | None],
    guides: Sequence[float] = (),
) -> View:
    """Return a view of curves. The first of `guides` is the expected level, the rest bound it."""

    def draw(axes: Sequence[Axes]) -> None:
        for number, level in enumerate(guides):
            axes[0].axhline(level, color="0.3", linewidth=0.8, linestyle=":" if number else "-")
        draw_curves(axes[0], graph, curves, x, y)
        style.set_title(axes[0], title, graph.settings.font)

    return View(kind, graph, draw)


def _parametric(
    graph: OutputGraph,
    siblings: Mapping[int, OutputGraph],
    curves: list[Curve],
    cuts: list[list[Any]],
) -> tuple[list[Curve], GraphAxis]:
    """Put another output on the horizontal axis, pairing lines in order."""
    assert graph.settings.parametric is not None
    number, along = graph.settings.parametric
    if number not in siblings:
        raise InputError(f"parametric names output {number}, but the stage has {[*siblings]}.")
    other = siblings[number]
    if other.output.mean.shape[1:] != graph.output.mean.shape[1:]:
        raise InputError(
            f"parametric needs outputs with the same axes, but output {graph.output.index} has "
            f"shape {graph.output.mean.shape} and output {number} has {other.output.mean.shape}."
        )
    traced = []
    for place, curve in enumerate(curves):
        line = curve.line % len(other.output.mean)
        across = cut(other, line, cuts[place % len(cuts)], curve.x)
        traced.append(attrs.evolve(curve, x=across.mean, compare_x=across.compare))
    own = graph.axes[along]
    return traced, attrs.evolve(other.value, limits=own.limits, log=own.log)


def _difference_view(
    graph: OutputGraph, curves: list[Curve], x: GraphAxis, title: list[str | None]
) -> View:
    output = graph.output
    errors = ("step_error", "sampling_error", "compare_error")
    in_errors = graph.settings.diffplot == 2
    if in_errors and all(getattr(output, name) is None for name in errors):
        warn("diffplot", f"of {output.label!r} is not normalised: the output has no errors")
        in_errors = False

    def difference(curve: Curve) -> Curve:
        assert curve.compare is not None
        gap = curve.mean - curve.compare
        if not in_errors:
            return attrs.evolve(curve, mean=gap, compare=None, compare_error=None)
        error = np.hypot.reduce([e for name in errors if (e := getattr(curve, name)) is not None])
        # A point without an error, such as the start, has no normalised difference.
        kept = ~(error <= 1e-10 * np.max(error, where=np.isfinite(error), initial=0))
        ratio = gap[kept] / error[kept]
        return Curve(
            x=curve.x[kept], mean=ratio, name=curve.name, line=curve.line, shade=curve.shade
        )

    with np.errstate(all="ignore"):
        gaps = [difference(curve) for curve in curves]
    unit = " in units of the error" if in_errors else ""
    y = GraphAxis(label=f"{graph.value.label}\nminus comparison{unit}", values=output.mean)
    x = attrs.evolve(x, edges=None)
    return _curves_view("difference", graph, gaps, x, y, title, (0, -1, 1) if in_errors else (0,))


def _goodness_views(graph: OutputGraph) -> Iterator[View]:
    tests = (
        ("chisqplot", "chi-squared", r"$\chi^2$ per point", goodness.chi_squared),
        ("gsqplot", "g-squared", "$G^2$ per bin", goodness.g_squared),
    )
    for parameter, kind, label, test in tests:
        if not getattr(graph.settings, parameter):
            continue
        if graph.output.compare is None:
            _left_out(parameter, graph, "needs a comparison")
        elif parameter == "gsqplot" and graph.counts is None:
            _left_out(parameter, graph, "needs a density, or scale to turn the output into counts")
        else:
            x, values = graph.axes[0], test(graph)
            curves = [
                Curve(x=x.values[kept], mean=row.data[kept], line=line, name=graph.line_name(line))
                for line, (row, kept) in enumerate(
                    zip(values, ~np.ma.getmaskarray(values), strict=True)
                )
            ]
            y = GraphAxis(label=f"{graph.value.label}\n{label}", values=values)
            yield _curves_view(kind, graph, curves, x, y, [graph.title], (1,))
