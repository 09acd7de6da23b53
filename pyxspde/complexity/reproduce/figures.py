"""The paper's figures, drawn from a study, and one that compares its strategies with newer ones."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pyxspde.complexity.reproduce import published, work_precision
from pyxspde.complexity.reproduce.experiments import Study, exact_scaling, predicted_ratio
from pyxspde.complexity.reproduce.scales import METHODS
from pyxspde.complexity.reproduce.tables import with_error
from pyxspde.complexity.theory import allocate, total_error
from pyxspde.results.graphics.style import COLOURS

_BLUE, _RED = COLOURS[:2]
_COUNTS = {
    "time": "time steps $N_T$",
    "samples": "samples $N_S$",
    "space": "sites $N_D$",
    "total": "total work $N$",
}


class Picture(NamedTuple):
    """A figure with its file name and caption."""

    name: str
    caption: str
    figure: Figure


def pictures(study: Study) -> Iterator[Picture]:
    """Yield the paper's six figures in its order, then the sampling fits and the strategies."""

    def scalings(*names: str) -> Figure:
        figure, axes = _panels(len(names))
        for ax, name in zip(axes, names, strict=True):
            _draw_scaling(ax, study, name)
        return figure

    yield Picture(
        "figure1-kubo-steps",
        "Figure 1. Kubo oscillator: the comparison error against the number of time steps.",
        scalings(*(f"kubo/{method}/time" for method in METHODS)),
    )
    figure, axes = _panels(len(METHODS))
    for ax, method in zip(axes, METHODS, strict=True):
        _draw_ratio_scan(ax, study, method)
    yield Picture(
        "figure2-kubo-ratios",
        "Figure 2. Kubo oscillator: the mean comparison error of runs of equal work, with its "
        "standard error. The grey line is the predicted optimum, with dashes one error away. The "
        "fitted laws predict an RMS over repeats, which lies a little above their mean.",
        figure,
    )
    yield Picture(
        "figure3-kubo-complexity",
        "Figure 3. Kubo oscillator: the comparison error of each run with the optimal counts.",
        scalings(*(f"kubo/{method}/total" for method in METHODS)),
    )
    yield Picture(
        "figure4-heat-steps",
        "Figure 4. Heat equation: the comparison error against time steps and lattice sites.",
        scalings("heat/MP/time", "heat/MP/space"),
    )
    yield Picture(
        "figure5-heat-surface",
        "Figure 5. Heat equation: the total error at equal work, the sites taking what samples and "
        "steps leave. Left, from the fitted laws; right, simulated. The circle is the predicted "
        "optimum.",
        _surface_figure(study),
    )
    yield Picture(
        "figure6-heat-complexity",
        "Figure 6. Heat equation: the comparison error of each run with the optimal counts.",
        scalings("heat/MP/total"),
    )
    yield Picture(
        "sampling",
        "The sampling errors behind Tables 1 and 3, which the paper fits but does not draw.",
        scalings(*(f"kubo/{method}/samples" for method in METHODS), "heat/MP/samples"),
    )
    yield Picture(
        "strategies",
        "Beyond the paper: the true error of the Kubo oscillator against work, with the paper's "
        "strategies beside Sobol and multilevel sampling.",
        _strategies_figure(study),
    )


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure = Figure(figsize=(4.2 * columns + 0.6, 3.7 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _finish(ax: Axes, title: str, x: str, y: str) -> None:
    """Label a log-log plot, with plain numbers on an axis that spans little."""
    ax.set(xscale="log", yscale="log", xlabel=x, ylabel=y)
    ax.set_title(title, fontsize="medium")
    for axis in (ax.xaxis, ax.yaxis):
        lower, upper = axis.get_view_interval()
        if upper < 40 * lower:
            marks = (1, 2, 5) if upper > 5 * lower else (1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 8)
            axis.set_major_locator(LogLocator(subs=marks))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    ax.grid(True, linewidth=0.5, alpha=0.3)


def _draw_scaling(ax: Axes, study: Study, name: str) -> None:
    problem, method, resource = name.split("/")
    scaling = study.scalings[name]
    fit, counts = scaling.fit, np.unique(scaling.counts)
    opacity = 0.5 if resource == "total" else 1
    ax.plot(
        scaling.counts,
        scaling.errors,
        "o",
        color=_BLUE,
        ms=4.5,
        mew=0,
        alpha=opacity,
        label="simulated",
    )
    label = f"fit: order {with_error(fit.order, fit.order_error)}"
    ax.plot(counts, fit.constant * counts**-fit.order, color=_RED, lw=1.3, label=label, zorder=1)
    if resource == "total":
        laws = study.laws(f"{problem}/{method}")
        expected, label = [allocate(laws, count).error for count in counts], "predicted RMS"
    else:
        expected, label = list(exact_scaling(name, scaling.runs).errors), "exact"
    ax.plot(counts, expected, color="black", ls=(0, (4, 3)), lw=1, label=label)
    ax.plot([], [], " ", label=f"paper: order {published.LAWS[name].order}")
    error = "sampling error" if resource == "samples" else "comparison error"
    _finish(ax, f"{problem.capitalize()}, {method}", _COUNTS[resource], error)
    ax.legend(fontsize="small", loc="lower left", edgecolor="none")


def _draw_ratio_scan(ax: Axes, study: Study, method: str) -> None:
    scan, laws = study.ratio_scans[method], study.laws(f"kubo/{method}")
    spread = scan.errors.std(axis=1, ddof=1) / np.sqrt(scan.errors.shape[1])
    ax.errorbar(
        scan.ratios,
        scan.errors.mean(axis=1),
        spread,
        fmt="o-",
        color=_BLUE,
        ms=4,
        lw=1.2,
        label="simulated",
    )
    ratios = np.geomspace(scan.ratios.min(), scan.ratios.max())
    steps = np.sqrt(ratios * scan.budget)
    model = [total_error(laws, {"time": count, "samples": scan.budget / count}) for count in steps]
    ax.plot(ratios, model, "--", color=_RED, label="fitted laws")
    best = predicted_ratio(laws, scan.budget)
    ax.axvline(best.value, color="0.5", label="predicted optimum")
    for bound in (best.value - best.error, best.value + best.error):
        if bound > 0:
            ax.axvline(bound, color="0.5", ls="--", lw=0.8)
    _finish(ax, f"Kubo, {method}, {_work(scan.budget)}", "$r = N_T/N_S$", "comparison error")
    ax.legend(fontsize="small", loc="upper right", edgecolor="none")


def _work(budget: float) -> str:
    digits, power = f"{budget:.1e}".split("e")
    factor = "" if digits == "1.0" else rf"{float(digits):g} \times "
    return f"$N = {factor}10^{{{int(power)}}}$"


def _surface_figure(study: Study) -> Figure:
    surface, laws = study.surface, study.laws("heat/MP")
    budget, best = surface.budget, allocate(laws, surface.budget)

    def model(samples: float, steps: float) -> float:
        counts = {"samples": samples, "time": steps, "space": budget / (samples * steps)}
        return total_error(laws, counts)

    fine = np.meshgrid(*(np.geomspace(c[0], c[-1], 40) for c in (surface.samples, surface.steps)))
    coarse = np.meshgrid(surface.samples, surface.steps)
    panels = {
        "fitted laws": (fine, np.vectorize(model)(*fine)),
        "simulated, RMS of repeats": (coarse, np.sqrt(np.mean(surface.errors**2, axis=2)).T),
    }
    top = max(errors.max() for _, errors in panels.values())
    figure = Figure(figsize=(10.5, 4.4))
    figure.subplots_adjust(left=0, right=0.95, bottom=0.04, top=0.93, wspace=0.05)
    for place, (title, (grid, errors)) in enumerate(panels.items(), 1):
        ax: Any = figure.add_subplot(1, 2, place, projection="3d", computed_zorder=False)
        x, y = (np.log10(counts / budget) for counts in grid)
        look = {"cmap": "viridis", "vmin": 0, "vmax": top, "edgecolor": "w", "linewidth": 0.15}
        ax.plot_surface(x, y, errors, alpha=0.9, **look)
        optimum = (np.log10(best.counts[name] / budget) for name in ("samples", "time"))
        ax.plot(*optimum, best.error, "o", ms=9, mfc="none", mec="red", mew=1.8, zorder=10)
        ax.set(xlabel=r"$\log_{10}(N_S/N)$", ylabel=r"$\log_{10}(N_T/N)$", zlim=(0, top))
        ax.set_zlabel("total error", labelpad=8)
        ax.set_title(f"Heat, {_work(budget)}: {title}", fontsize="medium")
        ax.locator_params(nbins=4)
        ax.view_init(elev=24, azim=-35)
        ax.set_box_aspect((4, 4, 2.8), zoom=0.95)
    return figure


def _strategies_figure(study: Study) -> Figure:
    figure = Figure(figsize=(7.5, 4.8), layout="constrained")
    ax = figure.subplots()
    work_precision.draw(study.strategies, ax)
    ax.set_title("Kubo, by MP unless another method is named", fontsize="medium")
    ax.grid(True, linewidth=0.5, alpha=0.3)
    return figure
