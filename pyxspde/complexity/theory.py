"""How to split work between resources whose errors are power laws.

Resource i, used N_i times, leaves the error ε_i = ε₀ᵢ N_i^(-n_i). The errors combine as
ε = (Σ ε_i^p)^(1/p) and the cost is N = N_A Π N_i (Teh, Thenabadu and Drummond, "Complexity order
of multiple resource algorithms", section II). Sums and products are taken in logarithms, since
small orders give astronomical counts.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from pyxspde.errors import InputError, did_you_mean
from pyxspde.problem.validation import exactly_one, positive


@attrs.frozen
class Resource:
    """Something whose count N leaves the error ``constant * N**-order``.

    Attributes
    ----------
    name : str
        What is counted, such as "samples", "time" or "space".
    order : float
        The order of convergence n.
    constant : float
        The error ε₀ at a count of 1.
    order_error, log_constant_error : float, default 0
        The standard errors of the order and of ln(constant).
    covariance : float, default 0
        The covariance of the order and ln(constant).

    Raises
    ------
    InputError
        If the name is not text, the order or constant is not positive and finite, a standard error
        is negative, or the covariance exceeds the product of the standard errors.
    """

    name: str
    order: float
    constant: float
    order_error: float = attrs.field(default=0.0, kw_only=True)
    log_constant_error: float = attrs.field(default=0.0, kw_only=True)
    covariance: float = attrs.field(default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"A resource's name comes first and is text, not {self.name!r}.")
        for field in ("order", "constant"):
            value = positive(f"The {field} of {self.name!r}", getattr(self, field))
            object.__setattr__(self, field, value)
        for field in ("order_error", "log_constant_error"):
            if getattr(self, field) != 0:
                positive(f"The {field} of {self.name!r}", getattr(self, field))
        if not abs(self.covariance) <= self.order_error * self.log_constant_error * (1 + 1e-9):
            raise InputError(
                f"The covariance of {self.name!r} exceeds order_error × log_constant_error."
            )

    @property
    def log_constant(self) -> float:
        """The natural logarithm of the constant, as the paper tabulates it."""
        return math.log(self.constant)

    def error(self, count: float) -> float:
        """Return the error left by ``count`` uses.

        Parameters
        ----------
        count : float
            The count N.

        Returns
        -------
        float
            ε₀ N⁻ⁿ.

        Raises
        ------
        InputError
            If the count is not positive and finite.
        """
        return _exp(self.log_constant - self.order * math.log(positive("count", count)))


Resources = Iterable[Resource] | Mapping[str, Resource]


@attrs.frozen(kw_only=True)
class Allocation:
    """Counts for each resource, and what they give.

    Attributes
    ----------
    counts : dict of str to float
        The count of each resource, by name, not rounded.
    errors : dict of str to float
        The error that each leaves, by name.
    error : float
        The total error ε.
    cost : float
        N = N_A Π N_i.
    order : float
        The exponent c in ε → prefactor · N^(-c) as this strategy is given more work.
    prefactor : float
        The constant in that law. With `order` 0 it is the floor of the error.
    """

    counts: dict[str, float]
    errors: dict[str, float]
    error: float
    cost: float
    order: float
    prefactor: float


@attrs.frozen
class Ratio:
    """The best ratio of two counts, with its standard error.

    Attributes
    ----------
    value : float
        The ratio N₁/N₂.
    error : float
        Its standard error, from those of the two error laws.
    """

    value: float
    error: float


def complexity_order(orders: Iterable[float] | Resources) -> float:
    """Return c = 1/Σ(1/n_i), for orders or resources. An exact resource has the order ``inf``.

    Parameters
    ----------
    orders : iterable of float or Resource, or mapping of str to either
        The order n_i of each resource.

    Returns
    -------
    float
        The exponent c with which the least error falls with the cost, ε ∝ N^(-c). It is ``inf`` if
        every resource is exact.

    Raises
    ------
    InputError
        If there is no order, or one is not positive.
    """
    values = [
        item.order if isinstance(item, Resource) else positive("An order", item, infinite=True)
        for item in _items(orders)
    ]
    total = sum(1 / order for order in values)
    return 1 / total if total else math.inf


def allocate(
    resources: Resources,
    budget: float | None = None,
    tolerance: float | None = None,
    norm: float = 2,
    *,
    step_cost: float = 1,
    fixed: Mapping[str, float] | None = None,
) -> Allocation:
    """Return the counts with the least error for a budget, or the least cost for a tolerance.

    At the optimum n_i ε_i^p is the same for all i, so ε_i = ε (c/n_i)^(1/p). Multiplying the
    counts that give these errors yields ε = ε₀ N^(-c), with
    ε₀ = N_A^c Π (ε₀ᵢ (n_i/c)^(1/p))^(c/n_i).

    Parameters
    ----------
    resources : iterable of Resource, or mapping of str to Resource
        The error law of each resource. Their names must differ.
    budget : float, optional
        The cost N to spend. Give this or `tolerance`.
    tolerance : float, optional
        The total error ε to reach.
    norm : float, default 2
        The power p: 2 adds errors in quadrature, 1 gives a bound, and ``inf`` takes the largest.
    step_cost : float, default 1
        N_A, the cost of one step of the method.
    fixed : mapping of str to float, optional
        Counts to hold, by name: the paper's fixed-resource strategy. The other resources share the
        rest of the work in the best way.

    Returns
    -------
    Allocation
        The counts, not rounded, with their errors and cost.

    Raises
    ------
    InputError
        Unless exactly one of `budget` and `tolerance` is given; if a number is not positive or a
        name is unknown or repeated; if every resource is fixed, or the fixed counts alone exceed
        the tolerance.
    """
    listed = _listed(resources)
    goal, amount = exactly_one(budget=budget, tolerance=tolerance)
    norm = positive("norm", norm, infinite=True)
    step_cost = positive("step_cost", step_cost)
    logs = _log_counts(listed, fixed or {}, "fixed")
    free = [resource for resource in listed if resource.name not in logs]
    if not free:
        raise InputError("Every resource is fixed, so there is nothing to allocate.")
    held = [r.error(math.exp(logs[r.name])) for r in listed if r.name in logs]
    floor = _combine(held, norm) if held else 0.0

    order = complexity_order(free)
    scaled = {r.name: r.log_constant + math.log(r.order / order) / norm for r in free}
    log_prefactor = order * (
        math.log(step_cost) + sum(logs.values()) + sum(scaled[r.name] / r.order for r in free)
    )
    if goal == "budget":
        log_error = log_prefactor - order * math.log(amount)
    elif amount > floor:
        log_error = math.log(amount) + math.log1p(-((floor / amount) ** norm)) / norm
    else:
        raise InputError(
            f"The fixed counts alone leave an error of {floor:.3g}, so no amount of work reaches "
            f"the tolerance {amount:.3g}."
        )
    logs |= {r.name: (scaled[r.name] - log_error) / r.order for r in free}
    law = (0.0, floor) if held else (order, _exp(log_prefactor))
    return _allocation(listed, logs, norm, step_cost, *law)


def fixed_ratio(
    resources: Resources,
    proportions: Mapping[str, float],
    budget: float | None = None,
    tolerance: float | None = None,
    norm: float = 2,
    *,
    step_cost: float = 1,
) -> Allocation:
    """Return the counts that keep the given proportions, for a budget or a tolerance.

    With d resources each count grows as N^(1/d), so the order is min(n_i)/d: 1/4 for an SDE.

    Parameters
    ----------
    resources : iterable of Resource, or mapping of str to Resource
        The error law of each resource. Their names must differ.
    proportions : mapping of str to float
        A number for each resource, such as ``{"time": r, "samples": 1}``.
    budget : float, optional
        The cost N to spend. Give this or `tolerance`.
    tolerance : float, optional
        The total error ε to reach.
    norm : float, default 2
        The power p: 2 adds errors in quadrature, 1 gives a bound, and ``inf`` takes the largest.
    step_cost : float, default 1
        N_A, the cost of one step of the method.

    Returns
    -------
    Allocation
        The counts, not rounded, with their errors and cost.

    Raises
    ------
    InputError
        Unless exactly one of `budget` and `tolerance` is given; if a number is not positive, or
        `proportions` does not name exactly the resources.
    """
    listed = _listed(resources)
    goal, amount = exactly_one(budget=budget, tolerance=tolerance)
    norm = positive("norm", norm, infinite=True)
    step_cost = positive("step_cost", step_cost)
    shape = _log_counts(listed, proportions, "proportions", complete=True)
    log_unit_cost = math.log(step_cost) + sum(shape.values())
    at_unit = {r.name: r.log_constant - r.order * shape[r.name] for r in listed}

    if goal == "budget":
        growth = (math.log(amount) - log_unit_cost) / len(listed)
    else:
        from scipy.optimize import brentq

        def reaching(log_error: float) -> float:
            return max((at_unit[r.name] - log_error) / r.order for r in listed)

        def excess(growth: float) -> float:
            errors = [_exp(at_unit[r.name] - r.order * growth - math.log(amount)) for r in listed]
            return _combine(errors, norm) - 1

        # The largest error lies between the total and the total divided by d^(1/p).
        low = reaching(math.log(amount) + 0.1)
        high = reaching(math.log(amount) - math.log(len(listed)) / norm - 0.1)
        growth = brentq(excess, low, high, xtol=1e-13)

    lowest = min(r.order for r in listed)
    order = lowest / len(listed)
    slowest = [_exp(at_unit[r.name] + order * log_unit_cost) for r in listed if r.order == lowest]
    logs = {name: value + growth for name, value in shape.items()}
    return _allocation(listed, logs, norm, step_cost, order, _combine(slowest, norm))


def optimal_ratio(
    first: Resource, second: Resource, budget: float, norm: float = 2, *, step_cost: float = 1
) -> Ratio:
    """Return the best r = N₁/N₂ for a budget, with the uncertainty of the two laws carried over.

    (n₁ + n₂) ln r = 2 ln(ε₀₁/ε₀₂) + (2/p) ln(n₁/n₂) + (n₂ - n₁) ln(N/N_A). The error is
    propagated to first order. It includes each resource's ``covariance``; where that is 0 it is
    the paper's formula.

    Parameters
    ----------
    first, second : Resource
        The resources with the counts N₁ and N₂.
    budget : float
        The cost N to spend.
    norm : float, default 2
        The power p: 2 adds errors in quadrature, 1 gives a bound, and ``inf`` takes the largest.
    step_cost : float, default 1
        N_A, the cost of one step of the method.

    Returns
    -------
    Ratio
        The ratio r and its standard error.

    Raises
    ------
    InputError
        If a number is not positive, or the two resources have the same name.
    """
    counts = allocate([first, second], budget, norm=norm, step_cost=step_cost).counts
    variance = 0.0
    for resource in (first, second):
        # Up to a common factor ±2/(n₁ + n₂), ∂ln r/∂ln ε₀ is 1 and ∂ln r/∂n is this.
        by_order = 1 / (norm * resource.order) - math.log(counts[resource.name])
        variance += (
            resource.log_constant_error**2
            + (by_order * resource.order_error) ** 2
            + 2 * by_order * resource.covariance
        )
    ratio = counts[first.name] / counts[second.name]
    return Ratio(ratio, ratio * 2 * math.sqrt(max(variance, 0)) / (first.order + second.order))


def rescale(
    counts: Mapping[str, float], orders: Mapping[str, float] | Resources, factor: float
) -> dict[str, float]:
    """Return the best counts for ``factor`` times the work, given the best counts now.

    N_i becomes N_i λ^(c/n_i), and the error falls by λ^(-c). No constants are needed, so
    ``orders`` may be a mapping from names to numbers.

    Parameters
    ----------
    counts : mapping of str to float
        The best count of each resource at the present cost.
    orders : mapping of str to float, or resources as for `allocate`
        The order of each resource.
    factor : float
        λ, the new cost divided by the present one.

    Returns
    -------
    dict of str to float
        The new counts, by name, not rounded.

    Raises
    ------
    InputError
        If a number is not positive, or `counts` and `orders` name different resources.
    """
    if isinstance(orders, Mapping) and not any(isinstance(v, Resource) for v in orders.values()):
        orders = [Resource(name, order, 1) for name, order in orders.items()]  # type: ignore[arg-type]
    listed = _listed(orders)  # type: ignore[arg-type]
    logs = _log_counts(listed, counts, "counts", complete=True)
    growth = complexity_order(listed) * math.log(positive("factor", factor))
    return {r.name: _exp(logs[r.name] + growth / r.order) for r in listed}


def total_error(resources: Resources, counts: Mapping[str, float], norm: float = 2) -> float:
    """Return ε = (Σ ε_i^p)^(1/p) for any counts, given by name.

    Parameters
    ----------
    resources : iterable of Resource, or mapping of str to Resource
        The error law of each resource. Their names must differ.
    counts : mapping of str to float
        The count of each resource.
    norm : float, default 2
        The power p: 2 adds errors in quadrature, 1 gives a bound, and ``inf`` takes the largest.

    Returns
    -------
    float
        The total error ε.

    Raises
    ------
    InputError
        If a number is not positive, or `counts` does not name exactly the resources.
    """
    listed = _listed(resources)
    _log_counts(listed, counts, "counts", complete=True)
    norm = positive("norm", norm, infinite=True)
    return _combine([r.error(counts[r.name]) for r in listed], norm)


def _allocation(
    resources: list[Resource],
    logs: Mapping[str, float],
    norm: float,
    step_cost: float,
    order: float,
    prefactor: float,
) -> Allocation:
    errors = {r.name: _exp(r.log_constant - r.order * logs[r.name]) for r in resources}
    return Allocation(
        counts={r.name: _exp(logs[r.name]) for r in resources},
        errors=errors,
        error=_combine(list(errors.values()), norm),
        cost=_exp(math.log(step_cost) + sum(logs.values())),
        order=order,
        prefactor=prefactor,
    )


def _combine(errors: list[float], norm: float) -> float:
    largest = max(errors)
    if largest in (0, math.inf) or norm == math.inf:
        return largest
    return largest * sum((error / largest) ** norm for error in errors) ** (1 / norm)


def _exp(value: float) -> float:
    try:
        return math.exp(value)
    except OverflowError:
        return math.inf


def _items(collection: Any) -> list[Any]:
    if isinstance(collection, Mapping):
        collection = collection.values()
    if not isinstance(collection, Iterable):
        raise InputError(f"Expected a list with an entry for each resource, not {collection!r}.")
    items = list(collection)
    if not items:
        raise InputError("At least one resource is needed.")
    return items


def _listed(resources: Resources) -> list[Resource]:
    listed = _items(resources)
    names = set()
    for resource in listed:
        if not isinstance(resource, Resource):
            raise InputError(f"Expected Resource(name, order, constant), not {resource!r}.")
        if resource.name in names:
            raise InputError(f"Two resources are named {resource.name!r}.")
        names.add(resource.name)
    return listed


def _log_counts(
    resources: list[Resource], counts: Mapping[str, float], what: str, *, complete: bool = False
) -> dict[str, float]:
    if not isinstance(counts, Mapping):
        raise InputError(f"{what} must map names of resources to numbers, not {counts!r}.")
    names = [resource.name for resource in resources]
    for name in counts:
        if name not in names:
            raise InputError(
                f"{what} names {name!r}, which is not a resource.{did_you_mean(str(name), names)}"
            )
    missing = [name for name in names if name not in counts]
    if complete and missing:
        raise InputError(f"{what} has no entry for {missing[0]!r}.")
    return {name: math.log(positive(f"{what}[{name!r}]", n)) for name, n in counts.items()}
