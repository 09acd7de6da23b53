"""Making a result's figures, on the screen or in a file."""

import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import imsave

from pyxspde.errors import InputError, did_you_mean
from pyxspde.results.atomic import PathLike, replacing, require_writable
from pyxspde.results.graphics import style
from pyxspde.results.graphics.graph import OutputGraph, stage_graphs
from pyxspde.results.graphics.settings import (
    NAMES,
    PER_OUTPUT,
    by_output,
    is_list,
    is_one_item,
    warn,
)
from pyxspde.results.graphics.views import KINDS, View, views_of, warn_of_idle_settings
from pyxspde.results.run_data import RunData

# Sharp on a screen, and still a small file.
_DOTS_PER_INCH = 150
# Asking for a kind of figure switches on what makes it.
_SWITCHES: dict[str, dict[str, Any]] = {
    "surface": {"imagetype": "surface"},
    "difference": {"diffplot": 1},
    "transverse": {"transverse": 1},
    "chi-squared": {"chisqplot": 1},
    "g-squared": {"gsqplot": 1},
}


def plot(
    result: RunData, outputs: Any, ax: Any, kind: str | None, overrides: Mapping[str, Any]
) -> list[Figure]:
    """Do the work of `Result.plot`."""
    axes = None if ax is None else list(np.ravel(np.asarray(ax, object)))
    if axes is not None:
        if not axes or not all(isinstance(item, Axes) for item in axes):
            raise InputError(f"ax needs Matplotlib axes, or a list of them, but got {ax!r}.")
        if all(item.name == "3d" for item in axes):
            overrides = {"imagetype": "surface", **overrides}
    groups = _views(result, outputs, kind, overrides)
    if axes is not None:
        return _draw_on(axes, groups, all_needed=outputs is not None)

    import matplotlib.pyplot as plt

    views = [view for group in groups for view in group]
    figures = [_figure(view, plt.figure) for view in views]
    _save_if_asked(views, figures)
    return figures


def require_picture_path(path: PathLike) -> None:
    """Raise `InputError` unless `save_figures` can write `path`."""
    require_writable(path)
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot write {path}: the name must end in .png, .pdf or .svg.")


def save_figures(results: RunData | Iterable[RunData], path: PathLike) -> list[Path]:
    """Write all figures to `path`: side by side in a PNG or SVG, or a page each in a PDF."""
    require_picture_path(path)
    views = [
        view
        for result in ([results] if isinstance(results, RunData) else results)
        for group in _views(result, None, None, {})
        for view in group
    ]
    picture = io.BytesIO()
    _WRITERS[Path(path).suffix.lower()](views, picture)
    with replacing(path) as file:
        file.write(picture.getbuffer())
    return [Path(path), *_save_if_asked(views, (_figure(view, Figure) for view in views))]


def _views(
    result: RunData, outputs: Any, kind: str | None, overrides: Mapping[str, Any]
) -> list[list[View]]:
    """Return the views of each chosen output that has any."""
    for name in overrides:
        if name not in NAMES:
            raise InputError(f"Unknown graphics parameter {name!r}.{did_you_mean(name, NAMES)}")
    if kind is not None and kind not in KINDS:
        raise InputError(f"kind got {kind!r}, but needs one of {', '.join(KINDS)}.")
    numbers = None if outputs is None else _output_numbers(result, outputs)
    chosen: list[tuple[OutputGraph, dict[int, OutputGraph]]] = []
    for stage, record in enumerate(result.stages):
        indices = [o.index for n in numbers or () if (o := result.outputs[n]).stage == stage]
        if numbers is None or indices:
            graphs = stage_graphs(result, stage, _merged(record.parameters, overrides, indices))
            chosen += [(graphs[index], graphs) for index in indices or _listed(graphs)]
    if numbers is not None:
        chosen.sort(key=lambda pair: numbers.index(pair[0].number or 0))
    groups = [views_of(_switched(graph, kind), graphs) for graph, graphs in chosen]
    if kind is None:
        warn_of_idle_settings([graph for graph, _ in chosen], groups)
    groups = [[view for view in group if kind in (None, view.kind)] for group in groups]
    if kind is not None and not any(groups):
        raise InputError(f"No chosen output has a figure of kind {kind!r}.")
    return [group for group in groups if group]


def _output_numbers(result: RunData, outputs: Any) -> list[int]:
    labels = [output.label for output in result.outputs]
    numbers = []
    for item in outputs if is_list(outputs) else [outputs]:
        if isinstance(item, str) and item in labels:
            numbers += [number for number, label in enumerate(labels) if label == item]
        elif isinstance(item, int | np.integer) and -len(labels) <= item < len(labels):
            numbers.append(int(item) % len(labels))
        else:
            raise InputError(
                f"There is no output {item!r}. Give a number below {len(labels)}, "
                f"or one of the labels {labels}."
            )
    return numbers


def _merged(
    parameters: Mapping[str, Any], overrides: Mapping[str, Any], indices: Sequence[int]
) -> dict[str, Any]:
    """Apply overrides. Where outputs were chosen, a lone item is meant for those."""
    merged = {**parameters, **overrides}
    for name, value in overrides.items():
        if indices and name in PER_OUTPUT and is_one_item(name, value):
            merged[name] = by_output(name, parameters.get(name)) | dict.fromkeys(indices, value)
    return merged


def _listed(graphs: Mapping[int, OutputGraph]) -> list[int]:
    listed = next((graph.stage_settings.graphs for graph in graphs.values()), None)
    if missing := [index for index in listed or () if index not in graphs]:
        warn("graphs", f"lists {missing}, but the stage's outputs are {[*graphs]}")
    return [index for index in (graphs if listed is None else listed) if index in graphs]


def _switched(graph: OutputGraph, kind: str | None) -> OutputGraph:
    settings = graph.settings
    for name, value in _SWITCHES.get(kind or "", {}).items():
        if name == "imagetype" or not getattr(settings, name):
            settings = attrs.evolve(settings, **{name: value}, shared=settings.shared | {name})
    return attrs.evolve(graph, settings=settings)


def _draw_on(axes: list[Any], groups: list[list[View]], all_needed: bool) -> list[Figure]:
    """Draw the main view of each output on its own axes, or a lone output's views in order."""
    if len(groups) == 1 and groups[0][0].panels == len(axes):
        pairs = [(groups[0][0], axes)]
    else:
        views = groups[0] if len(groups) == 1 else [group[0] for group in groups]
        pairs = [(view, [ax]) for view, ax in zip(views, axes, strict=False)]
    if len(groups) > len(axes):
        if all_needed and len(axes) > 1:
            raise InputError(f"ax has {len(axes)} axes for {len(groups)} outputs.")
        if all_needed:
            pairs = [(group[0], axes) for group in groups]
    for view, targets in pairs:
        if view.is_3d != (targets[0].name == "3d"):
            needed = "projection='3d'" if view.is_3d else "two dimensions"
            raise InputError(f"A figure of kind {view.kind!r} needs an ax with {needed}.")
        view.draw(targets)
    return list(dict.fromkeys(ax.figure.figure for ax in axes))


def _grid(view: View) -> tuple[int, int]:
    columns = view.panels if view.panels <= 3 else math.ceil(math.sqrt(view.panels))
    return math.ceil(view.panels / columns), columns


def _size(view: View) -> tuple[float, float]:
    zoom = max(1.0, style.font_size(view.graph.settings.font) / 14)
    if view.panels == 1:
        return zoom * style.FIGURE_SIZE[0], zoom * style.FIGURE_SIZE[1]
    rows, columns = _grid(view)
    side = 3.8 if view.is_3d else 3.0
    return zoom * (side * columns + 0.9), zoom * (0.9 * side * rows + 0.5)


def _figure(view: View, new_figure: Callable[..., Figure]) -> Figure:
    figure = new_figure(figsize=_size(view), layout="constrained")
    _draw_in(figure, view)
    return figure


def _draw_in(figure: FigureBase, view: View) -> None:
    grid = figure.add_gridspec(*_grid(view))
    projection = "3d" if view.is_3d else None
    view.draw([figure.add_subplot(grid[n], projection=projection) for n in range(view.panels)])


def _figures_or_notice(views: Sequence[View]) -> Iterable[Figure]:
    if views:
        return (_figure(view, Figure) for view in views)
    notice = Figure(figsize=(3, 1))
    notice.text(0.5, 0.5, "No output to plot", ha="center", va="center")
    return [notice]


def _write_pdf(views: Sequence[View], file: io.BytesIO) -> None:
    from matplotlib.backends.backend_pdf import PdfPages

    with PdfPages(file) as pages:
        for figure in _figures_or_notice(views):
            pages.savefig(figure, dpi=2 * _DOTS_PER_INCH)


def _write_png(views: Sequence[View], file: io.BytesIO) -> None:
    tiles = []
    for figure in _figures_or_notice(views):
        figure.set_dpi(_DOTS_PER_INCH)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        tiles.append(
            np.pad(canvas.buffer_rgba(), [(12, 12), (12, 12), (0, 0)], constant_values=255)
        )
    area = sum(tile.shape[0] * tile.shape[1] for tile in tiles)
    width = max(1.25 * math.sqrt(area), 2 * min(t.shape[1] for t in tiles))
    places, left, top, bottom = [], 0, 0, 0
    for tile in tiles:
        if left and left + tile.shape[1] > width:
            left, top = 0, bottom
        places.append(np.s_[top : top + tile.shape[0], left : left + tile.shape[1]])
        left, bottom = left + tile.shape[1], max(bottom, top + tile.shape[0])
    sheet = np.full((bottom, max(columns.stop for _, columns in places), 4), 255, np.uint8)
    for tile, place in zip(tiles, places, strict=True):
        sheet[place] = tile
    imsave(file, sheet, format="png", dpi=_DOTS_PER_INCH)


def _write_svg(views: Sequence[View], file: io.BytesIO) -> None:
    if len(views) < 2:
        (sheet,) = _figures_or_notice(views)
    else:
        widths, heights = zip(*map(_size, views), strict=True)
        sheet = Figure(figsize=(max(widths), sum(heights)), layout="constrained")
        parts = sheet.subfigures(len(views), squeeze=False, height_ratios=heights)
        for part, view in zip(parts.flat, views, strict=True):
            _draw_in(part, view)
    sheet.savefig(file, format="svg", dpi=_DOTS_PER_INCH)


_WRITERS = {".png": _write_png, ".pdf": _write_pdf, ".svg": _write_svg}


def _save_if_asked(views: Sequence[View], figures: Iterable[Figure]) -> list[Path]:
    """Honour ``savegraph``, with a file for each figure in the working directory."""
    if any(view.graph.stage_settings.savefig for view in views):
        warn("savefig", "is left out: only MATLAB writes .fig files. Use savegraph for PDF files")
    written = []
    if any(view.graph.stage_settings.savegraph for view in views):
        for number, (view, figure) in enumerate(zip(views, figures, strict=True)):
            if view.graph.stage_settings.savegraph:
                written.append(Path(f"graph{number}.pdf"))
                with replacing(written[-1]) as file:
                    figure.savefig(file, format="pdf", dpi=2 * _DOTS_PER_INCH)
    return written
