"""The files of a reproduction: figures, HDF5 data and a self-contained HTML report."""

import base64
import html
import io
from pathlib import Path
from typing import Any

import attrs
import h5py
import numpy as np

from pyxspde.complexity.reproduce import published
from pyxspde.complexity.reproduce.experiments import ErrorSeries, Study
from pyxspde.complexity.reproduce.figures import pictures
from pyxspde.complexity.reproduce.tables import Table
from pyxspde.results.atomic import replacing
from pyxspde.results.provenance import current_versions

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68em; margin: 2em auto; padding: 0 1em;
       color: #222; background: white; }
table { border-collapse: collapse; margin: 0 0 2em; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; padding-bottom: .4em; }
th, td { text-align: left; padding: .2em 1.6em .2em 0; border-bottom: 1px solid #ddd; }
figure { margin: 0 0 2.5em; }
img { max-width: 100%; }
"""
_READING = (
    "An error is the RMS over time, divided by the largest exact value, and each law is "
    "ε = ε₀ N⁻ⁿ. The measured values come from these simulations alone, each with its own seed; "
    "± is the standard error of the fit, and includes any curvature. The exact columns fit the "
    "closed-form errors of the same discrete equations, so they show what a measurement without "
    "noise would give.",
    "The paper does not say which lattices it used for the space step, so that row's range of "
    "sites is ours at every scale. As in the paper, the range is fixed while the sites vary, so "
    "part of that error is a changing period.",
)


def write_files(study: Study, tables: list[Table], cost: str, directory: Path) -> Path:
    """Write the figures, the data and the report into `directory`, and return the report's path."""
    figures = []
    for picture in pictures(study):
        image = io.BytesIO()
        picture.figure.savefig(image, format="png", dpi=130)
        with replacing(directory / f"{picture.name}.png") as file:
            file.write(image.getvalue())
        caption, data = html.escape(picture.caption), base64.b64encode(image.getvalue()).decode()
        width = round(85 * picture.figure.get_figwidth())
        figures.append(
            f'<figure><img width="{width}" alt="{caption}" src="data:image/png;base64,{data}">'
            f"<figcaption>{caption}</figcaption></figure>"
        )
    _write_data(study, tables, directory / "reproduce.h5")
    versions = ", ".join(f"{name} {version}" for name, version in current_versions().items())
    introduction = f"{published.CITATION}, at the scale “{study.scale.name}”: {cost} ({versions})."
    page = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        f"<title>The paper reproduced</title><style>{_STYLE}</style></head><body>",
        "<h1>The paper reproduced</h1>",
        *(f"<p>{html.escape(text)}</p>" for text in (introduction, *_READING)),
        *("<h2>Tables</h2>", *map(_html_table, tables)),
        *("<h2>Figures</h2>", *figures),
        *("<h2>Sizes</h2>", _html_table(_sizes(study))),
        "</body></html>\n",
    ]
    with replacing(directory / "report.html") as file:
        file.write("\n".join(page).encode())
    return directory / "report.html"


def _html_table(table: Table) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    head, *body = table.rows
    rows = "\n".join([row(head, "th"), *(row(cells, "td") for cells in body)])
    return f"<table><caption>{html.escape(table.title)}</caption>\n{rows}</table>"


def _sizes(study: Study) -> Table:
    def span(values: list[int]) -> str:
        return " to ".join(f"{value:,}" for value in sorted({min(values), max(values)}))

    rows: list[tuple[str, ...]] = [("series", "runs", "samples", "steps", "sites", "sampling")]
    for name, scaling in study.scalings.items():
        runs = scaling.runs
        spans = (span([getattr(run, n) for run in runs]) for n in ("samples", "steps", "sites"))
        rows.append((name.replace("/", ", "), str(len(runs)), *spans, runs[0].sampling))
    return Table("sizes", "The runs behind each fit", rows)


def _write_data(study: Study, tables: list[Table], path: Path) -> None:
    with replacing(path) as stream, h5py.File(stream, "w", track_order=True) as file:
        file.attrs.update(format="pyxspde reproduction", format_version=1, scale=study.scale.name)
        file.attrs.update({f"{name}_version": v for name, v in current_versions().items()})
        for name, scaling in study.scalings.items():
            _write_scaling(file.create_group(name), scaling)
        for number, curve in enumerate(study.strategies):
            group = file.create_group(f"strategies/{number}")
            _write_arrays(group, {"work": curve.work}, error=curve.error)
            group.attrs.update(attrs.asdict(curve.fit), label=curve.label)
        for method, scan in study.ratio_scans.items():
            axes = {"ratio": scan.ratios, "repeat": np.arange(scan.errors.shape[1])}
            group = file.create_group(f"kubo/{method}/ratios")
            _write_arrays(group, axes, error=scan.errors)
            group.attrs["budget"] = scan.budget
        surface, group = study.surface, file.create_group("heat/MP/surface")
        axes = {"samples": surface.samples, "steps": surface.steps}
        _write_arrays(
            group, axes | {"repeat": np.arange(surface.errors.shape[2])}, error=surface.errors
        )
        group.attrs["budget"] = surface.budget
        for table in tables:
            head, *body = table.rows
            cells = np.array(body, h5py.string_dtype())
            axes = {"row": cells[:, 0], "column": np.array(head[1:], h5py.string_dtype())}
            group = file.create_group(f"tables/{table.name}")
            _write_arrays(group, axes, text=cells[:, 1:])
            group.attrs["title"] = table.title


def _write_scaling(group: h5py.Group, scaling: ErrorSeries) -> None:
    names = ("samples", "steps", "sites")
    sizes = {name: [getattr(run, name) for run in scaling.runs] for name in names}
    axes = {"run": np.arange(len(scaling.counts))}
    _write_arrays(group, axes, count=scaling.counts, error=scaling.errors, **sizes)
    group.attrs.update(attrs.asdict(scaling.fit))


def _write_arrays(group: h5py.Group, axes: dict[str, np.ndarray], **arrays: Any) -> None:
    for name, values in axes.items():
        group.create_dataset(name, data=values).make_scale(name)
    for name, values in arrays.items():
        dataset = group.create_dataset(name, data=values)
        for dimension, axis in zip(dataset.dims, axes, strict=True):
            dimension.attach_scale(group[axis])
