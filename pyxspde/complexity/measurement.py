"""The orders that ``measure`` found, as numbers, a table and a plot."""

import math
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from pyxspde.complexity.scaling import Scaling
from pyxspde.complexity.theory import Resource, allocate, complexity_order
from pyxspde.problem.validation import positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = {"samples": "paths", "time": "time steps", "space": "lattice sites"}


@attrs.frozen(kw_only=True, eq=False)
class Measurement:
    """How a problem's errors fall with its samples, time steps and lattice sites.

    Errors are those that a tolerance bounds: RMS over an output's points, divided by its largest
    value, for the worst output.

    Attributes
    ----------
    method : str
        The name of the method, or those of a sequence's methods.
    scalings : dict of str to Scaling
        The measured errors, and the verdict on them, for each of "samples", "time" and "space"
        that the problem has.
    fewest : dict of str to float
        The smallest count of each that can be run.
    step_cost : float
        N_A, in seconds for each path-site-step. It alone depends on the machine's speed.
    work : int
        The path-site-steps that the measurement took.
    notes : tuple of str
        What the errors do not cover, and where an order was measured.
    """

    method: str
    scalings: dict[str, Scaling]
    fewest: dict[str, float]
    step_cost: float
    work: int
    notes: tuple[str, ...] = ()

    @property
    def resources(self) -> dict[str, Resource]:
        """The resources whose errors are power laws, ready for ``allocate``."""
        return {name: x.fit.resource(name) for name, x in self.scalings.items() if x.fit}

    @property
    def order(self) -> float | None:
        """The complexity order, or ``None`` unless each resource is a power law or better."""
        known = all(x.verdict in ("power law", "exact", "spectral") for x in self.scalings.values())
        return (
            complexity_order([math.inf, *(x.order for x in self.resources.values())])
            if known
            else None
        )

    def seconds_for(self, tolerance: float) -> float | None:
        """Return the time in which the paper's allocation reaches an RMS error, if it is known.

        A resource that is not a power law is held where its error was seen to be small.

        Parameters
        ----------
        tolerance : float
            The relative RMS error to reach.

        Returns
        -------
        float or None
            The seconds, or ``None`` if a resource without a power law was never seen to have so
            small an error.

        Raises
        ------
        InputError
            If the tolerance is not positive and finite.
        """
        tolerance = positive("tolerance", tolerance)
        resources, cost = self.resources, self.step_cost
        for name, scaling in self.scalings.items():
            if name not in resources:
                small = scaling.counts[scaling.errors + 2 * scaling.noises <= tolerance / 4]
                if not small.size:
                    return None
                cost *= (
                    self.fewest[name]
                    if small[0] == scaling.counts[0] and scaling.verdict == "exact"
                    else small[0]
                )
        cost *= self.fewest.get("space", 1) if "space" not in self.scalings else 1
        fixed: dict[str, float] = {}
        while len(fixed) < len(resources):
            best = allocate(resources, tolerance=tolerance, step_cost=cost, fixed=fixed)
            short = {
                n: self.fewest[n]
                for n, count in best.counts.items()
                if count < 0.999 * self.fewest[n]
            }
            if not short:
                return best.cost
            fixed |= short
        return cost * math.prod(fixed.values())

    def plot(self, axes: Any = None) -> Any:
        """Draw the errors and their fits against the counts.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            One for each entry of `scalings`. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the axes.
        """
        from matplotlib.figure import Figure

        from pyxspde.results.graphics.labels import typeset

        if axes is None:
            figure = Figure(figsize=(4 * len(self.scalings), 3.6), layout="constrained")
            axes = figure.subplots(1, len(self.scalings))
        axes = np.ravel(axes)
        for ax, (name, scaling) in zip(axes, self.scalings.items(), strict=False):
            _draw(ax, scaling, typeset(self.method))
            ax.set(xscale="log", yscale="log", xlabel=_COUNTS[name], ylabel="relative error")
            ax.legend(frameon=False, fontsize="small")
        return axes[0].figure

    def __str__(self) -> str:
        lines = [f"Method {self.method}", f"  {'resource':9}{'order':16}{'ln constant':16}counts"]
        for name, scaling in self.scalings.items():
            if fit := scaling.fit:
                used = scaling.counts[scaling.fitted]
                order = f"{fit.order:.3f} ± {fit.order_error:.3f}"
                constant = f"{fit.log_constant:.2f} ± {fit.log_constant_error:.2f}"
                lines.append(f"  {name:9}{order:16}{constant:16}{used[0]:,.0f} to {used[-1]:,.0f}")
            else:
                lines.append(f"  {name:9}{scaling.verdict}: {scaling.note}")
        if (order_of_all := self.order) is not None and math.isfinite(order_of_all):
            lines.append(f"Complexity order: {order_of_all:.3f}")
        lines.append(f"Cost of a step: {1e9 * self.step_cost:.3g} ns for each path and site")
        return "\n".join([*lines, *self.notes])


def _draw(ax: "Axes", scaling: Scaling, method: str) -> None:
    fit = scaling.fit
    finding = f"order {fit.order:.2f} ± {fit.order_error:.2f}" if fit else scaling.verdict
    # A change that is lost in its noise is drawn as an upper limit.
    limits = scaling.errors <= 2 * scaling.noises
    values = np.maximum(
        np.where(limits, scaling.errors + 2 * scaling.noises, scaling.errors), 1e-17
    )
    bars = np.where(limits, values / 2, scaling.noises)
    drawn = ax.errorbar(
        scaling.counts,
        values,
        bars,
        uplims=limits,
        fmt="o",
        markersize=4,
        label=f"{method}: {finding}",
    )
    if fit:
        used = scaling.counts[scaling.fitted]
        ax.plot(used, fit.constant * used**-fit.order, color=drawn[0].get_color(), linewidth=1)
