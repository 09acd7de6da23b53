"""The true error of a result, the outcome of a run, and the table of outcomes."""

from collections import Counter, defaultdict
from statistics import median

import numpy as np

OUTCOMES = ("solved", "warned", "refused", "too slow", "crashed", "falsely met")


def true_error(means, exact, relative=True):
    """Return the worst output's RMS error over its points, divided by its largest true value."""
    errors = [
        np.sqrt(np.mean((mean - value) ** 2)) / (np.abs(value).max() if relative else 1)
        for mean, value in zip(means, exact, strict=True)
    ]
    return float(np.max(errors)) if np.isfinite(errors).all() else np.inf


def outcome(record):
    """Return which of `OUTCOMES` a run had.

    A false claim counts as one even with a warning, which may be about something else.
    """
    if record["end"] != "returned":
        return record["end"]
    if record["met"] and not record["ratio"] <= 1:
        return "falsely met"
    if record["seconds"] > record["limit"]:
        return "too slow"
    return "solved" if record["met"] and not record["warnings"] else "warned"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def problem_row(case, records):
    counts = Counter(map(outcome, records))
    ratios = [record["ratio"] for record in records if "ratio" in record]
    seconds = [record["seconds"] for record in records if "seconds" in record]
    return [
        case.name,
        case.hard,
        f"{case.tolerance:g}",
        ", ".join(f"{counts[name]} {name}" for name in OUTCOMES if counts[name]),
        f"{median(ratios):.2f}, {max(ratios):.2f}" if ratios else "",
        f"{median(seconds):.1f}" if seconds else "",
        ", ".join(sorted({record["method"] for record in records if "method" in record})),
    ]


def total_row(label, records):
    counts = Counter(map(outcome, records))
    factors = [record["ratio"] for record in records if outcome(record) == "falsely met"]
    shares = [f"{counts[name]} ({counts[name] / len(records):.0%})" for name in OUTCOMES]
    return [label, len(records), *shares, f"{max(factors):.2f}" if factors else ""]


def table(cases, records):
    """Return Markdown tables of the runs of `cases`, by problem and in total."""
    runs, groups = defaultdict(list), defaultdict(list)
    for record in records:
        case = cases[record["name"]]
        runs[case.name].append(record)
        for label in (case.set, "hard" if case.hard else "ordinary", "all"):
            groups[label].append(record)
    by_problem = markdown(
        [
            "Problem",
            "Hard feature",
            "Tolerance",
            "Outcomes",
            "Error/tolerance: median, worst",
            "Median CPU seconds",
            "Method",
        ],
        [problem_row(case, runs[name]) for name, case in cases.items() if name in runs],
    )
    labels = [name for name in ("ordinary", "hard", "first", "held-out", "all") if name in groups]
    totals = markdown(
        ["Problems", "Runs", *map(str.capitalize, OUTCOMES), "Worst false factor"],
        [total_row(label, groups[label]) for label in labels],
    )
    return f"{by_problem}\n\n{totals}"
