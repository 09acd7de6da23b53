"""A result's summary for the terminal and for notebooks. Labels are always shown as text."""

import html
import unicodedata
from typing import NamedTuple

from pyxspde.notebook import block_html, table_html
from pyxspde.results.output import Output
from pyxspde.results.run_data import RunData


class _Summary(NamedTuple):
    title: str
    facts: list[str]
    table: list[list[str]]
    remarks: list[str]


def plain(text: object) -> str:
    """Escape control characters, so that text cannot move the cursor or reorder a line."""

    def is_control(character: str) -> bool:
        reorders = "\u202a" <= character <= "\u202e" or "\u2066" <= character <= "\u2069"
        return reorders or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")

    return "".join(ascii(c)[1:-1] if is_control(c) else c for c in str(text))


def as_text(result: RunData) -> str:
    """Return the summary as plain text with aligned columns."""
    summary = _summarise(result)
    widths = [max(map(_width, column)) for column in zip(*summary.table, strict=True)]

    def aligned(row: list[str]) -> str:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        numbers = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
        return "  ".join(["", row[0] + gaps[0], *numbers]).rstrip()

    table = map(aligned, summary.table)
    return "\n".join([summary.title, *summary.facts, "", *table, "", *summary.remarks])


def as_html(result: RunData) -> str:
    """Return the summary as an HTML fragment."""
    summary = _summarise(result)
    facts = "<br>".join(map(html.escape, summary.facts))
    remarks = "\n".join(map(html.escape, summary.remarks))
    return block_html(
        f"<p><strong>{html.escape(summary.title)}</strong><br>{facts}</p>"
        f"{table_html(summary.table)}"
        f'<pre style="white-space:pre-wrap">{remarks}</pre>'
    )


def _summarise(result: RunData) -> _Summary:
    names = [stage.parameters.get("name") for stage in result.stages]
    title = plain(next((name for name in names if name), "Simulation"))
    if result.partial:
        title += " (partial result)"
    return _Summary(title, _facts(result), _table(result), _remarks(result))


def _facts(result: RunData) -> list[str]:
    methods = dict.fromkeys(plain(m) for s in result.stages if (m := s.parameters.get("method")))
    paths = _count(result.paths, "path")
    if result.sub_ensembles > 1:
        paths += f" in {_count(result.sub_ensembles, 'sub-ensemble')}"
    run = [" then ".join(methods), paths]
    if calculi := dict.fromkeys(plain(s.calculus).title() for s in result.stages if s.calculus):
        run.append(f"{' then '.join(calculi)} calculus")
    if len(result.stages) > 1:
        run.insert(0, _count(len(result.stages), "stage"))
    seconds = f"{result.seconds:.2f}" if result.seconds < 100 else f"{result.seconds:,.0f}"
    cost = f"{result.backend} backend, {result.work:.3g} path-site-steps in {seconds} s"
    return [", ".join(filter(None, run)), plain(cost)]


def _table(result: RunData) -> list[list[str]]:
    errors = result.errors
    some_relative = any(row.scale is not None for row in errors.outputs)
    table = [["output", "step", "sampling", "comparison", "chi-squared"]]
    for number, (output, row) in enumerate(zip(result.outputs, errors.outputs, strict=True)):
        label = f"{number}  {_label(output, len(result.stages))}"
        cells = [_number(value, ".2e") for value in (row.step, row.sampling, row.comparison)]
        if some_relative and row.scale is None and set(cells) != {"-"}:
            label += " (absolute)"
        table.append([label, *cells, _number(row.chi2, ".3g")])
    if len(result.outputs) > 1:
        overall = [f"{value:.2e}" for value in (errors.step, errors.sampling, errors.comparison)]
        overall.append(f"{errors.chi2:.3g}")
        computed = [any(row[column] != "-" for row in table[1:]) for column in range(1, 5)]
        table.append(["all", *(c if ok else "-" for c, ok in zip(overall, computed, strict=True))])
    return table


def _remarks(result: RunData) -> list[str]:
    errors = result.errors
    estimated = any(
        value is not None
        for row in errors.outputs
        for value in (row.step, row.sampling, row.comparison)
    )
    if estimated or errors.total != 0:
        relative = any(row.scale is not None for row in errors.outputs)
        meaning = "relative to each output's largest value" if relative else "absolute"
        remarks = [f"Total error: {errors.total:.2e} (RMS, {meaning})"]
    else:
        remarks = ["No error was estimated: that needs checks, several paths or a comparison."]
    if result.paths == 1 and any(stage.calculus for stage in result.stages) and not result.partial:
        remarks.append("This is one noisy path. For averages, set ensembles or give a tolerance.")
    if any(row.step is None and row.chi2 for row in errors.outputs) and not result.partial:
        remarks.append("With checks off, chi-squared does not allow for the error of the step.")
    if result.partial:
        remarks.append("The run stopped early, so the averages are over fewer paths or times.")
    for failure in result.failures:
        stage = f" of stage {failure.stage}" if len(result.stages) > 1 else ""
        remarks.append(
            f"Warning: {_count(failure.paths, 'path')}{stage} became NaN or infinite, "
            f"first seen at t = {failure.time:.6g}."
        )
    plan = [] if result.plan is None else str(result.plan).split("\n")
    notes = [f"Note: {note}" for note in result.notes if note not in plan]
    return [plain(line) for line in (*remarks, *notes, *plan)]


def _label(output: Output, stages: int) -> str:
    return (f"stage {output.stage}: " if stages > 1 else "") + plain(output.label)


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _width(text: str) -> int:
    """Return the number of terminal columns that `text` takes."""
    spacing = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)
