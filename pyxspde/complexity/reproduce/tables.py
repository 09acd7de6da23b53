"""The paper's tables, with its values beside ours."""

import math
from typing import NamedTuple

from pyxspde.complexity.reproduce import published
from pyxspde.complexity.reproduce.experiments import Study, exact_scaling, predicted_ratio
from pyxspde.complexity.reproduce.scales import METHODS, SCALES
from pyxspde.complexity.theory import allocate, complexity_order

_RESOURCES = {"time": "time step", "samples": "sampling", "space": "space step"}
_FIT_HEAD = ("", "paper", "measured", "exact, these sizes", "exact, paper's sizes")


class Table(NamedTuple):
    """A titled table of text, whose first row is its head."""

    name: str
    title: str
    rows: list[tuple[str, ...]]


def tables(study: Study) -> list[Table]:
    """Return Tables 1 to 3, the optimal counts that the paper gives in its text, and more."""
    kubo = [
        row
        for method in METHODS
        for resource in ("time", "samples")
        for row in _fit_rows(study, f"kubo/{method}/{resource}", f"{method} ")
    ]
    heat = [row for r in ("samples", "time", "space") for row in _fit_rows(study, f"heat/MP/{r}")]
    return [
        Table("table1", "Table 1. Kubo oscillator: step and sampling errors", [_FIT_HEAD, *kubo]),
        Table(
            "table2",
            "Table 2. Kubo oscillator: complexity order c",
            [
                ("", "paper", "measured", "from the fitted orders", "from the limiting orders"),
                *(_complexity_row(study, f"kubo/{method}", method) for method in METHODS),
            ],
        ),
        Table("table3", "Table 3. Heat equation: the error of each resource", [_FIT_HEAD, *heat]),
        Table(
            "table3_total",
            "Table 3, last row. Heat equation: complexity order c",
            [
                ("", "paper", "measured", "from the fitted orders", "from the limiting orders"),
                _complexity_row(study, "heat/MP", "MP"),
            ],
        ),
        Table(
            "optimum",
            f"The optimum that the fits predict for N = {published.BUDGET:.0e}",
            [("", "paper", "here"), *_optimum_rows(study)],
        ),
        Table(
            "strategies",
            "Beyond the paper. Kubo oscillator: complexity order c of each strategy",
            [
                ("", "measured"),
                *((c.label, with_error(c.fit.order, c.fit.order_error)) for c in study.strategies),
            ],
        ),
    ]


def as_text(table: Table) -> str:
    """Return a table with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    lines = ("  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in table.rows)
    return "\n".join([table.title, *lines])


def with_error(value: float, error: float) -> str:
    """Return "value ± error", to two digits of a small error and at most four decimals."""
    decimals = min(4, max(2, 1 - math.floor(math.log10(error)))) if error > 0 else 4
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _fit_rows(study: Study, name: str, prefix: str = "") -> list[tuple[str, ...]]:
    fit, law = study.scalings[name].fit, published.LAWS[name]
    exact = [exact_scaling(name, s.series[name]).fit for s in (study.scale, SCALES["paper"])]
    label = prefix + _RESOURCES[name.rpartition("/")[2]]
    order = with_error(fit.order, fit.order_error)
    constant = with_error(fit.log_constant, fit.log_constant_error)
    return [
        (f"{label}: order", law.order, order, *(f"{e.order:.3f}" for e in exact)),
        (
            f"{label}: ln ε₀",
            law.log_constant or "",
            constant,
            *(f"{e.log_constant:.3f}" for e in exact),
        ),
    ]


def _complexity_row(study: Study, subject: str, label: str) -> tuple[str, ...]:
    fit = study.scalings[f"{subject}/total"].fit
    return (
        label,
        published.LAWS[f"{subject}/total"].order,
        with_error(fit.order, fit.order_error),
        f"{complexity_order(study.laws(subject)):.3f}",
        f"{complexity_order(published.LIMITING_ORDERS[subject]):.3f}",
    )


def _optimum_rows(study: Study) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    nouns = {"samples": "samples", "time": "steps", "space": "sites"}
    for subject, printed in published.COUNTS.items():
        problem, method = subject.split("/")
        label = f"{problem.capitalize()}, {method}"
        laws = study.laws(subject)
        for name, count in allocate(laws, published.BUDGET).counts.items():
            ours = f"{count:.0f}" if count < 1e5 else f"{count:.1e}".replace("e+0", "e")
            rows.append((f"{label}: {nouns[name]}", printed[name], ours))
        if problem == "kubo":
            ratio = predicted_ratio(laws, published.BUDGET)
            power = math.floor(math.log10(ratio.value))
            ours = f"({ratio.value / 10**power:.2f} ± {ratio.error / 10**power:.2f})e{power:03d}"
            rows.append((f"{label}: steps/samples", published.RATIOS[method], ours))
    return rows
