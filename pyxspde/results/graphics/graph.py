"""An output made ready to draw: its settings, coordinates and labels."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from pyxspde.results.error_summary import tolerance_of
from pyxspde.results.graphics.functions import graph_values
from pyxspde.results.graphics.labels import axis_label, typeset
from pyxspde.results.graphics.settings import (
    GraphSettings,
    StageSettings,
    by_output,
    is_list,
    output_settings,
    stage_settings,
    warn,
)
from pyxspde.results.output import Output
from pyxspde.results.run_data import RunData


@attrs.frozen(kw_only=True, eq=False)
class GraphAxis:
    """A coordinate of a graph, or its values. `edges` are those of a density's bins."""

    label: str
    values: np.ndarray
    limits: tuple[float, float] | None = None
    log: bool = False
    edges: np.ndarray | None = None

    def at(self, index: int) -> str:
        """Return a label for one point, such as "t = 0.5"."""
        value = self.values[index]
        is_rounding = abs(value) < 1e-12 * np.max(abs(self.values))
        return f"{self.label} = {0 if is_rounding else value:.4g}".replace("= -", "= −")


@attrs.frozen(kw_only=True, eq=False)
class OutputGraph:
    """One output with all that its figures need. Labels are already typeset.

    Attributes:
        number: The output's place in ``Result.outputs``; ``None`` if ``gfunction`` added it.
        counts: What turns a density into a count of paths, broadcast against it.
    """

    output: Output
    number: int | None
    settings: GraphSettings
    stage_settings: StageSettings
    title: str
    axes: tuple[GraphAxis, ...]
    value: GraphAxis
    tol: float | None
    counts: np.ndarray | float | None
    mincount: float

    @property
    def long_axes(self) -> list[int]:
        """The axes with more than one point."""
        return [place for place, axis in enumerate(self.axes) if len(axis.values) > 1]

    def middle(self) -> list[Any]:
        """Return an index for each axis: the last time, and the middle of every other axis."""
        return [
            len(axis.values) - 1 if name == "t" else len(axis.values) // 2
            for name, axis in zip(self.output.axes, self.axes, strict=True)
        ]

    def place_of(self, index: list[Any]) -> str:
        """Say where a cut lies on the axes that it fixes."""
        fixed = (place for place in self.long_axes if not isinstance(index[place], slice))
        return ", ".join(self.axes[place].at(index[place]) for place in fixed)

    def line_name(self, line: int) -> str | None:
        """Return the legend of a line, if it has or needs one."""
        if name := _entry(self.settings.legends, line):
            return typeset(name)
        return f"line {line}" if len(self.output.mean) > 1 else None


def stage_graphs(
    result: RunData, stage: int, parameters: Mapping[str, Any]
) -> dict[int, OutputGraph]:
    """Return the graphs of a stage by output index."""
    values = graph_values(result, stage, parameters)
    numbers = {o.index: n for n, o in enumerate(result.outputs) if o.stage == stage}
    outputs = {index: result.outputs[number] for index, number in numbers.items()}
    for index in by_output("gfunction", parameters.get("gfunction")):
        if index in values["gfunction"]:
            label = outputs[index].label if index in outputs else f"graph {index}"
            fields = values["gfunction"][index]
            outputs[index] = Output(label=label, stage=stage, index=index, **fields)
        else:
            warn("gfunction", f"of output {index} is left out: the file does not hold its values")
    common = stage_settings(parameters)
    graphs = {}
    for index, output in sorted(outputs.items()):
        settings = output_settings(parameters, index)
        mapped = {axis: v for (n, axis), v in values["xfunctions"].items() if n == index}
        edges = _bin_edges(output, parameters.get("binranges"))
        *axes, value = _axes(output, settings, common, mapped, edges)
        mincount = parameters.get("mincount")
        graphs[index] = OutputGraph(
            output=output,
            number=numbers.get(index),
            settings=settings,
            stage_settings=common,
            title=_title(result, stage, parameters.get("name"), settings),
            axes=tuple(axes),
            value=value,
            tol=tolerance_of(result.stages[output.stage]),
            counts=settings.scale or _counts(output, edges, result.paths),
            mincount=10 if mincount is None else mincount,
        )
    return graphs


def _title(result: RunData, stage: int, name: Any, settings: GraphSettings) -> str:
    if settings.headers is not None:
        parts = [typeset(settings.headers.strip())]
    else:
        parts = [typeset(str(name or "")), f"stage {stage}" if len(result.stages) > 1 else ""]
    return ", ".join(filter(None, [*parts, "partial result" if result.partial else ""]))


def _entry(entries: tuple[Any, ...], place: int) -> Any:
    return entries[place] if place < len(entries) else None


def _axes(
    output: Output,
    settings: GraphSettings,
    common: StageSettings,
    mapped: Mapping[int, np.ndarray],
    edges: Mapping[str, np.ndarray],
) -> Iterator[GraphAxis]:
    """Yield the output's axes, then one for its values."""
    for place, (name, values) in enumerate(output.axes.items()):
        label = _entry(settings.glabels, place)
        if _entry(settings.xfunctions, place) and place not in mapped:
            warn("xfunctions", f"of {output.label!r} is left out: the file lacks its values")
            label = None
        label = label or _entry(common.klabels if name[0] in "wk" else common.xlabels, place)
        yield GraphAxis(
            label=typeset(label or axis_label(name, place, bool(common.numberaxis), len(edges))),
            values=np.asarray(mapped.get(place, values), float),
            limits=_entry(settings.limits, place),
            log=bool(_entry(settings.logs, place)),
            edges=None if place in mapped else edges.get(name),
        )

    def after_axes(entries: tuple[Any, ...]) -> Any:
        """The values' entry follows the axes'; trailing axes of one point may be left out."""
        lengths = output.mean.shape[1:]
        used = max((place + 1 for place, length in enumerate(lengths) if length > 1), default=1)
        return _entry(entries, len(lengths) if len(entries) > len(lengths) else used)

    yield GraphAxis(
        label=typeset(output.label),
        values=output.mean,
        limits=after_axes(settings.limits),
        log=bool(after_axes(settings.logs)),
    )


def _bin_edges(output: Output, binranges: Any) -> dict[str, np.ndarray]:
    """Return the edges of each bin axis: those given whose midpoints are its coordinates."""
    found = {}
    for name, centres in output.axes.items():
        if name.startswith("bin"):
            widths = np.gradient(centres) if len(centres) > 1 else np.ones(1)
            found[name] = np.append(centres - widths / 2, centres[-1] + widths[-1] / 2)
            for edges in _vectors(binranges):
                if len(edges) == len(centres) + 1:
                    offsets = abs((edges[1:] + edges[:-1]) / 2 - centres)
                    if np.all(offsets <= 1e-9 * np.diff(edges)):
                        found[name] = edges
    return found


def _vectors(value: Any) -> Iterator[np.ndarray]:
    entries = list(value.values()) if isinstance(value, Mapping) else value
    if is_list(entries):
        if all(isinstance(entry, int | float | np.number) for entry in entries):
            yield np.asarray(entries, float)
        else:
            for entry in entries:
                yield from _vectors(entry)


def _counts(output: Output, edges: Mapping[str, np.ndarray], paths: int) -> np.ndarray | None:
    """Return paths × bin area for a density, whose bin axes come last."""
    if output.kind != "density":
        return None
    counts = np.array(float(paths))
    for axis_edges in edges.values():
        counts = counts[..., None] * np.diff(axis_edges)
    return counts
