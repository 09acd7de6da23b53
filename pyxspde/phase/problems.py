"""A Gaussian network as a ``Problem``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.phase.exact import GaussianMoments
from pyxspde.phase.measurements import Detection, Estimator, clicks, photons, quadratures
from pyxspde.phase.network import Network, read_network
from pyxspde.problem import validation
from pyxspde.problem.indexed import Indexed
from pyxspde.problem.problem import Problem

WITHOUT_TIME: dict[str, Any] = {"points": 1, "checks": False, "noises": 0, "method": "Euler"}
_OF_TIME = ("deriv", "derivA", "derivB", "linear", "jumps", "ranges", "points")
# Smaller probabilities come from a few rare samples, so their error bars would spoil chi-squared.
_CUTOFF = 1e-7


def gaussian(
    modes: int | None = None,
    *,
    sqz: Any = None,
    thermal: Any = None,
    alpha: Any = None,
    matrix: Any = None,
    tr: Any = None,
    permute: Any = None,
    ordering: str = "+P",
    observe: Any = None,
    **parameters: Any,
) -> Problem:
    """Return the problem of sampling Gaussian light after a lossy linear network.

    Parameters
    ----------
    modes : int, optional
        The number M of inputs and outputs. By default, that of `matrix` or the longest vector.
    sqz : array_like, optional
        The real squeezing r of each input, filled with 0. Positive r stretches x.
    thermal : float or array_like, optional
        The share of the squeezing's correlation that is lost, for all inputs or for each. With 1
        an input is thermal, with sinh² r photons.
    alpha : array_like, optional
        The coherent amplitude of each input, filled with 0.
    matrix : array_like, optional
        The M × M network, with a row for each output. By default the identity.
    tr : array_like, optional
        The amplitude transmission of each output, filled with 1.
    permute : array_like of int, optional
        Output j is row ``permute[j]`` of diag(`tr`) times `matrix`, counting from 0.
    ordering : {"+P", "Wigner", "Q"}
        The representation. The fields are α for each mode and then, for positive P, β.
    observe : list, optional
        Entries from `quadratures`, `photons` and `clicks`, or functions ``f(a, p)``. By default
        ``photons()``.
    **parameters
        Any parameters of a ``Problem``. Without an equation, ``ranges`` or ``points`` there is one
        time, and outputs get their exact values as comparisons where those can be found.

    Returns
    -------
    Problem

    Raises
    ------
    InputError
        If the network amplifies, a shape does not fit, groups overlap, or counts are asked for
        without positive P.
    """
    network = read_network(modes, sqz, thermal, alpha, matrix, tr, permute, ordering)
    for name in ("fields", "initial", "inrandoms", "dimensions"):
        if name in parameters:
            raise InputError(f"gaussian sets {name} itself, from the network: leave it out.")
    has_time = any(parameters.get(name) is not None for name in _OF_TIME)
    entries = validation.numbered("observe", photons() if observe is None else observe)
    for kind in (quadratures, photons, clicks):
        if any(entry is kind for entry in entries.values()):
            raise InputError(f"observe takes the result of a call: write {kind.__name__}().")
    estimates = {n: m.estimate(network) for n, m in entries.items() if isinstance(m, Detection)}
    entries |= {n: observable(own, has_time) for n, own in estimates.items()}

    changed = {*validation.numbered("output", parameters.get("output"))}
    changed |= {*validation.numbered("scatters", parameters.get("scatters"))}
    if parameters.get("binranges") is not None:
        bins = parameters["binranges"]
        changed |= {0} if len(entries) == 1 else {*validation.numbered("binranges", bins)}
    plain = {n: own for n, own in estimates.items() if n not in changed}
    defaults: dict[str, Any] = {"olabels": {n: own.label for n, own in plain.items()}}
    if not has_time and "compare" not in parameters:
        moments = GaussianMoments.of(network)
        tables = {n: own.exact(moments) for n, own in plain.items()}
        parameters["compare"] = {
            n: comparison(table, plain[n].indexed)
            for n, table in tables.items()
            if table is not None
        }
    if "cutoff" not in parameters:
        defaults["cutoffs"] = {n: _CUTOFF for n, own in plain.items() if own.is_distribution}
    for name, own in defaults.items():
        parameters[name] = own | validation.numbered(name, parameters.get(name)) or None
    return Problem(observe=entries, **_start(network, has_time) | parameters)


def _start(network: Network, has_time: bool) -> dict[str, Any]:
    """Return the parameters that sample a network, in the first stage or afresh in a later one."""
    sample, normals = network.sampler()

    def initial(v: Array, p: Any) -> Array:
        return sample(v)

    def transfer(*arguments: Any) -> Array:
        return sample(arguments[-2])

    start = {"fields": network.fields, "inrandoms": normals, "initial": initial}
    return start | {"transfer": transfer} | ({} if has_time else WITHOUT_TIME)


def observable(estimate: Estimator, has_time: bool) -> Callable[[Array, Any], Array]:
    """Return a measurement's function. Beside a time axis modes are lines, as they are drawn."""
    lines, average = estimate.lines or estimate.values, estimate.indexed.average

    def measured(a: Array, p: Any) -> Array:
        return lines(a)

    if average or not has_time:
        vars(measured)["indexed"] = estimate.indexed
    return measured


def comparison(table: np.ndarray, indexed: Indexed) -> Callable[[Any], np.ndarray]:
    """Return a ``compare`` that looks up exact values at the coordinates that an output keeps."""
    axes = list(indexed.axes.values())

    def exact(p: Any) -> np.ndarray:
        return table[tuple(map(np.searchsorted, axes, p.r[1:]))]

    return exact
