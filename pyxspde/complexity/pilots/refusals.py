"""Giving up on a problem, with what the pilots saw and what ended the search."""

from collections.abc import Iterable, Sequence
from typing import NoReturn

import numpy as np

from pyxspde.complexity.pilots.error_model import ErrorModel
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.errors import RunError

# This many differences are enough to show a trend.
_QUOTED = 5


class NoConvergence(RunError):
    """Finite differences between resolutions do not fall."""


def quote_changes(changes: Iterable[np.ndarray], scales: np.ndarray, outputs: np.ndarray) -> str:
    """List the last few differences of the worst of some outputs, relative to its scale."""
    worst = [np.max((change / scales)[outputs]) for change in changes]
    return ", ".join(f"{value:.2g}" for value in worst[-_QUOTED:])


def refuse_steps(error_model: ErrorModel, lattice: float, reason: str) -> NoReturn:
    """Say that the time step showed no limit. ``reason`` says why no smaller one was tried."""
    sampler, halvings = error_model.sampler, error_model.time_pilots(lattice)
    most = halvings[-1].fine.steps if len(halvings) > 1 else error_model.unstable.get(lattice, 1)
    reached = f"{sampler.meshes.steps(Mesh(most, lattice))[0]} steps between outputs"
    if len(halvings) < 2:
        raise RunError(
            f"With {sampler.method_names}, the paths or observables become infinite or NaN with "
            f"every step size tried, up to {reached}. {reason} The solution may blow up. If the "
            "equation is only stiff, give more `steps` to start from."
        )
    curves = error_model.time_curves(lattice)
    failing = np.array([not curve.converging for curve in curves])
    subject = sampler.name_outputs(failing) if failing.any() else "The solution"
    failing |= not failing.any()
    changes = quote_changes((x.level.sizes for x in halvings), error_model.scales.values, failing)
    if all(curve.falling for curve, fails in zip(curves, failing, strict=True) if fails):
        verdict, cause = "converges too slowly", "A method of higher order may do better"
    else:
        verdict = "does not converge"
        cause = (
            "Changes that do not fall come from chaos, a singularity, a dependence on the step "
            "itself, or detail that these steps do not resolve yet"
        )
    raise NoConvergence(
        f"{subject} {verdict} as the time step shrinks, up to {reached} of "
        f"{sampler.method_names}: the last halvings changed it by {changes} of its size. {reason} "
        f"{cause}. If it only needs more steps, give more `steps` to start from."
    )


def refuse_lattice(error_model: ErrorModel, outputs: Sequence[bool], reason: str) -> NoReturn:
    """Say that some outputs showed no limit as the lattice was refined."""
    sampler, lattices = error_model.sampler, error_model.lattices_with_space_errors()
    sites = sampler.meshes.sites(lattices[-1])[0]
    changes = quote_changes(
        (error_model.space_difference(size)[0] for size in lattices),
        error_model.scales.values,
        np.array(outputs),
    )
    raise NoConvergence(
        f"{sampler.name_outputs(outputs)} does not converge as the lattice is refined, up to "
        f"{'×'.join(map(str, sites))} sites: the last doublings changed it by {changes} of its "
        f"size. {reason} With white noise it may have no continuum limit. Give fixed_lattice=True "
        "(--fixed-lattice) to keep your lattice, or more `points` to start from."
    )
