"""What can be measured on the outputs: quadratures, photons and clicks."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from pyxspde.engine import limits
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.phase import joint
from pyxspde.phase.click_polynomial import ClickPolynomial
from pyxspde.phase.exact import GaussianMoments
from pyxspde.phase.network import Network
from pyxspde.problem import validation
from pyxspde.problem.indexed import Indexed

# So many products are held for every path, which lets the engine look for heavy tails in them.
_MOST_HELD_PRODUCTS = 64
# A set of modes takes about this much as a tuple, and as the averages of its product.
_BYTES_PER_SET = 200
# From this many modes on, it is quicker to average the product of two halves' polynomials than to
# form it for each path, since a mean needs only its real part.
_FEWEST_HALVED = 32


@attrs.frozen(kw_only=True, eq=False)
class Estimator:
    """How one measurement is found from the samples of one network.

    Attributes:
        values: From the fields to each path's values, as (points of the axes, paths).
        lines: From the fields to what ``indexed.average`` takes, if there is one.
    """

    label: str
    indexed: Indexed
    values: Callable[[Array], Array]
    exact: Callable[[GaussianMoments], np.ndarray | None]
    lines: Callable[[Array], Array] | None = None
    is_distribution: bool = False


@attrs.frozen
class Detection:
    """An entry for the ``observe`` of ``gaussian``, which supplies the network."""

    name: str
    estimate: Callable[[Network], Estimator] = attrs.field(repr=False)


def quadratures(angle: float = 0.0, power: int = 1) -> Detection:
    """Measure the quadrature a exp(-i angle) + a† exp(i angle) of each mode.

    Parameters
    ----------
    angle : float
        0 gives x, and π/2 gives y.
    power : {1, 2}
        Gives the mean, or the mean square, which is 1 for the vacuum.

    Returns
    -------
    Detection
        An entry for the ``observe`` of `gaussian`, in any ordering.
    """
    angle, power = validation.number("angle", angle), validation.count("power", power, most=2)
    name = {0.0: "x", math.pi / 2: "y"}.get(angle, f"x({angle:.3g})")
    turn = -1j if name == "y" else complex(np.exp(-1j * angle))

    def estimate(network: Network) -> Estimator:
        modes, s = network.modes, network.s

        def values(a: Array) -> Array:
            alpha, beta = _amplitudes(a, modes, s)
            x = turn * alpha + turn.conjugate() * beta
            return x if power == 1 else x * x + (1 - 2 * s)

        return Estimator(
            label=f"<{name}{'^2' * (power - 1)}>",
            indexed=Indexed({"mode": np.arange(modes, dtype=float)}),
            values=values,
            exact=lambda moments: moments.quadratures(angle, power),
        )

    return Detection("quadratures", estimate)


def photons(*, groups: Any = None, most: int | None = None, products: Any = None) -> Detection:
    """Measure the mean photon number of each mode, their products, or a distribution of counts.

    Parameters
    ----------
    groups : list of int, or list of list of int, optional
        Gives the joint distribution of the photons in each group, and needs positive P. A group
        is a number of consecutive modes or a list of modes, counted from 0.
    most : int, optional
        The largest count in that distribution. Without `groups`, all the modes are one group.
    products : int, or list of list of int, optional
        Gives ⟨n(i) n(j) ...⟩ for each list of different modes, or for all sets of this size in
        the order of ``itertools.combinations``.

    Returns
    -------
    Detection
        An entry for the ``observe`` of `gaussian`.
    """
    if groups is not None and most is None:
        raise InputError("photons with groups needs most, the largest count to keep.")
    _require_one("photons", most, products)
    top = None if most is None else validation.count("most", most, least=0, most=10**6)

    def estimate(network: Network) -> Estimator:
        numbers = _photon_numbers(network)
        if top is not None:
            _require_positive_p(network, "A distribution of photon counts")
            return _photon_counts(numbers, read_groups(groups, network.modes), top)
        if products is not None:
            sets = _sets(products, network.modes)
            return _products("photon correlation", numbers, sets, GaussianMoments.photon_products)
        return _by_mode("photon number", numbers, network, GaussianMoments.photon_numbers)

    return Detection("photons", estimate)


def clicks(*, groups: Any = None, products: Any = None) -> Detection:
    """Measure how often each mode's detector clicks, coincidences, or a distribution of counts.

    A detector clicks if it receives one photon or more. All three need positive P.

    Parameters
    ----------
    groups : list of int, or list of list of int, optional
        Gives the joint distribution of the clicks in each group. A group is a number of
        consecutive modes or a list of modes, counted from 0. Modes may be left out.
    products : int, or list of list of int, optional
        Gives the probability that all of a list of modes click, for each list, or for all sets of
        this size in the order of ``itertools.combinations``.

    Returns
    -------
    Detection
        An entry for the ``observe`` of `gaussian`.
    """
    _require_one("clicks", groups, products)

    def estimate(network: Network) -> Estimator:
        _require_positive_p(network, "Counting clicks")
        numbers = _photon_numbers(network)
        if groups is not None:
            return _click_counts(read_groups(groups, network.modes), network.fields)

        def weights(a: Array) -> Array:
            return 1 - np.exp(-numbers(a))

        if products is not None:
            sets = _sets(products, network.modes)
            return _products(
                "coincidence probability", weights, sets, GaussianMoments.click_products
            )
        return _by_mode("click probability", weights, network, GaussianMoments.click_rates)

    return Detection("clicks", estimate)


def _amplitudes(a: Array, modes: int, s: float) -> tuple[Array, Array]:
    return a[:modes], np.conj(a[:modes]) if s else a[modes : 2 * modes]


def _photon_numbers(network: Network) -> Callable[[Array], Array]:
    modes, s = network.modes, network.s

    def numbers(a: Array) -> Array:
        alpha, beta = _amplitudes(a, modes, s)
        return alpha * beta - s if s else alpha * beta

    return numbers


def _by_mode(label: str, values: Callable, network: Network, exact: Callable) -> Estimator:
    indexed = Indexed({"mode": np.arange(network.modes, dtype=float)})
    return Estimator(label=label, indexed=indexed, values=values, exact=exact)


def _products(
    label: str, weights: Callable[[Array], Array], sets: Sequence[Sequence[int]], exact: Callable
) -> Estimator:
    def values(a: Array) -> Array:
        by_mode = weights(a)
        return np.stack([np.prod(by_mode[list(modes)], axis=0) for modes in sets]).real

    table = np.array(list(itertools.zip_longest(*sets, fillvalue=-1))).T

    def average(lines: np.ndarray, spread: bool) -> joint.Averaged:
        return joint.mean_of_products(lines, table, spread)

    is_held = len(sets) <= _MOST_HELD_PRODUCTS
    return Estimator(
        label=label,
        indexed=Indexed({"set": np.arange(len(sets), dtype=float)}, None if is_held else average),
        values=values,
        exact=lambda moments: exact(moments, sets),
        lines=None if is_held else weights,
    )


def _click_counts(groups: list[list[int]], fields: int) -> Estimator:
    def factors_of(own: Sequence[Any]) -> Callable[[np.ndarray], list[np.ndarray]]:
        polynomials = [ClickPolynomial(np.array(group), fields // 2) for group in own]
        return lambda a: [polynomial(a) for polynomial in polynomials]

    whole = _distribution(
        "clicks",
        [len(group) for group in groups],
        lambda a: a.reshape(fields, a.shape[-1]),
        factors_of(groups),
        lambda moments: moments.click_counts(groups),
    )
    plain = average = whole.indexed.average
    if plain and len(groups) == 1 and len(groups[0]) >= _FEWEST_HALVED:
        halves = np.array_split(groups[0], 2)
        factors, shape = factors_of(halves), [len(half) + 1 for half in halves]

        def average(a: np.ndarray, spread: bool) -> joint.Averaged:
            if spread:
                return plain(a, spread)
            return joint.mean_of_sum(joint.mean_of_outer(factors, shape, a, False)[0]), None

    return attrs.evolve(whole, indexed=Indexed(whole.indexed.axes, average, reads_tiles=True))


def _photon_counts(
    numbers: Callable[[Array], Array], groups: list[list[int]], most: int
) -> Estimator:
    def totals(a: Array) -> Array:
        by_mode = numbers(a)
        return np.stack([np.sum(by_mode[group], axis=0) for group in groups])

    def factors(lines: np.ndarray) -> list[np.ndarray]:
        from scipy.special import gammaln

        counts = np.arange(most + 1.0)[:, np.newaxis]
        # S^c exp(-S)/c! by its logarithm, as each factor alone overflows for bright light.
        sums = np.where(lines == 0, np.finfo(float).tiny, lines + 0j)
        return [np.exp(counts * np.log(total) - total - gammaln(counts + 1)) for total in sums]

    return _distribution(
        "photons",
        [most] * len(groups),
        totals,
        factors,
        lambda moments: moments.photon_counts(groups, most),
    )


def _distribution(
    counted: str,
    tops: list[int],
    lines: Callable[[Array], Array],
    factors: Callable[[np.ndarray], list[np.ndarray]],
    exact: Callable,
) -> Estimator:
    """``factors`` gives each group's distribution for every path, from the ``lines``."""
    shape = [top + 1 for top in tops]
    size = math.prod(shape)
    what = f"A joint distribution of {size:.3g} probabilities"
    limits.require_memory(size * limits.BYTES_PER_AVERAGE, what, "Take fewer groups.")
    names = [counted] if len(tops) == 1 else [f"{counted}{n}" for n in range(len(tops))]
    axes = {name: np.arange(top + 1.0) for name, top in zip(names, tops, strict=True)}
    return Estimator(
        label=f"probability of {counted}",
        indexed=Indexed(axes, partial(joint.mean_of_outer, factors, shape)),
        values=lambda a: joint.outer(factors(np.asarray(lines(a)))).real,
        exact=exact,
        lines=lines,
        is_distribution=True,
    )


def _require_one(name: str, distribution: Any, products: Any) -> None:
    if distribution is not None and products is not None:
        raise InputError(f"{name} gives a distribution or products, not both: observe it twice.")


def _require_positive_p(network: Network, what: str) -> None:
    if network.s:
        raise InputError(
            f"{what} needs the positive-P representation (ordering='+P', or phase = 1 in a "
            "script), whose samples give normally ordered means."
        )


def _modes(name: str, value: Any, modes: int) -> list[int]:
    if not validation.is_sequence(value) or not len(value):
        validation.refuse(f"An entry of {name}", value, "a list of one or more modes")
    label = f"A mode in {name}, counted from 0,"
    return [validation.count(label, mode, least=0, most=modes - 1) for mode in value]


def read_groups(value: Any, modes: int) -> list[list[int]]:
    """Return the modes of each group, given their sizes or their lists."""
    value = [modes] if value is None else value if validation.is_sequence(value) else [value]
    if not len(value):
        validation.refuse("groups", value, "a list of sizes, or of lists of modes")
    if validation.is_flat(value):
        ends = [0, *itertools.accumulate(validation.count("A size in groups", n) for n in value)]
        if ends[-1] > modes:
            raise InputError(f"The sizes of the groups add up to {ends[-1]}, but modes is {modes}.")
        return [list(range(*pair)) for pair in itertools.pairwise(ends)]
    groups = [_modes("groups", group, modes) for group in value]
    if len({*itertools.chain(*groups)}) < sum(map(len, groups)):
        raise InputError("The groups overlap: a mode has one detector, so may be listed only once.")
    return groups


def _sets(value: Any, modes: int) -> Sequence[Sequence[int]]:
    if not validation.is_sequence(value):
        size = validation.count("products", value, most=modes)
        count = math.comb(modes, size)
        what = f"Taking every set of {size} among {modes} modes"
        limits.require_memory(count * _BYTES_PER_SET, what, "List the sets that you want.")
        return list(itertools.combinations(range(modes), size))
    sets = [_modes("products", own, modes) for own in value]
    if not sets or any(len(set(own)) < len(own) for own in sets):
        validation.refuse("products", value, "lists of modes, none of which repeats a mode")
    return sets
