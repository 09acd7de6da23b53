"""The values printed in the paper. They are only displayed: no run depends on them."""

from typing import NamedTuple

CITATION = "Teh, Thenabadu and Drummond, “Complexity order of multiple resource algorithms”"


class PublishedFit(NamedTuple):
    """A published fit: the order and ln ε₀, each with its error, as printed."""

    order: str
    log_constant: str | None = None


LAWS = {
    "kubo/MP/time": PublishedFit("1.035 ± 0.004", "-0.09 ± 0.02"),
    "kubo/MP/samples": PublishedFit("0.484 ± 0.011", "-0.78 ± 0.17"),
    "kubo/RK4/time": PublishedFit("2.04 ± 0.09", "-0.97 ± 0.31"),
    "kubo/RK4/samples": PublishedFit("0.483 ± 0.011", "-0.80 ± 0.18"),
    "kubo/KPW2/time": PublishedFit("2.05 ± 0.07", "-0.94 ± 0.25"),
    "kubo/KPW2/samples": PublishedFit("0.480 ± 0.011", "-0.83 ± 0.17"),
    "kubo/MP/total": PublishedFit("0.32 ± 0.05"),
    "kubo/RK4/total": PublishedFit("0.44 ± 0.04"),
    "kubo/KPW2/total": PublishedFit("0.38 ± 0.04"),
    "heat/MP/samples": PublishedFit("0.56 ± 0.05", "-0.76 ± 0.47"),
    "heat/MP/time": PublishedFit("0.51 ± 0.01", "-1.20 ± 0.03"),
    "heat/MP/space": PublishedFit("1.00 ± 0.06", "-0.96 ± 0.24"),
    "heat/MP/total": PublishedFit("0.23 ± 0.04"),
}

# The orders that the paper takes as each resource's limit, which give its predicted c.
LIMITING_ORDERS = {
    "kubo/MP": (1, 0.5),
    "kubo/RK4": (2, 0.5),
    "kubo/KPW2": (2, 0.5),
    "heat/MP": (0.5, 0.5, 1),
}

# The optimum that the paper predicts for this budget.
BUDGET = 1e10
RATIOS = {"MP": "(9.7 ± 3.1)e-04", "RK4": "(1.03 ± 0.49)e-06", "KPW2": "(1.02 ± 0.40)e-06"}
COUNTS = {
    "kubo/MP": {"samples": "3.2e6", "time": "3120"},
    "kubo/RK4": {"samples": "9.8e7", "time": "102"},
    "kubo/KPW2": {"samples": "9.9e7", "time": "101"},
    "heat/MP": {"samples": "8006", "time": "7440", "space": "167"},
}
