"""The barriers g(a, t) of ``stop`` and ``reflect``: their values, gradients and diffusion.

Along a path, g moves by Σⱼ (∇g·Bⱼ) dWⱼ, so its variance grows at the rate σ² = Σⱼ (∇g·Bⱼ)². On a
lattice a barrier is either one number for the whole path, or one for each site that uses that site
alone.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from pyxspde.engine.discretisation.calculus import given_equation
from pyxspde.engine.discretisation.calculus.noise_terms import NoiseTerms
from pyxspde.engine.discretisation.calculus.symbolic import by_name, lowered_like
from pyxspde.engine.discretisation.noise_scaling import NoiseScaling
from pyxspde.engine.discretisation.rules.rule import StepRule, StepTaken, per_path
from pyxspde.kernels.adjoints import gradient
from pyxspde.kernels.arrays import Array, Mixing, Untraceable
from pyxspde.kernels.queries import is_affine, is_pointwise
from pyxspde.kernels.replay import Replay
from pyxspde.kernels.tracing import Caller, Trace, current_trace, is_traced
from pyxspde.problem.callbacks import Callback, CallbackError
from pyxspde.problem.context import Context
from pyxspde.problem.introspection import References
from pyxspde.problem.shapes import as_field, as_lines, unwrapped

# Keeps 0/0 out of a quotient, and changes no other.
TINY = 1e-300
# The relative step of a central difference: the cube root of the rounding error.
_DIFFERENCE = 6e-6
# What a projection is asked for.
_TANGENT, _ONTO_SURFACE = 1, 2

# A vector in the space of fields, by cell. A complex number stands for two coordinates.
Vector = list[Array]
# The columns Bⱼ or, where there are many, the function v ↦ Σⱼ (v·Bⱼ) Bⱼ.
Columns = list[Vector] | Callable[[Vector], Vector]


class Spreading(NamedTuple):
    """A barrier's ``rate`` σ², and the ``direction`` Σⱼ (∇g·Bⱼ) Bⱼ in which noise carries it."""

    rate: Array
    direction: Vector


class _Gradients(NamedTuple):
    replay: Replay
    are_flat: bool


class Barriers:
    """The barriers that a callback returns, each as (1, sites..., paths)."""

    def __init__(self, rule: StepRule, callback: Callback) -> None:
        self.callback, self._rule, self._scope = callback, rule, rule.scope
        self._setup = setup = rule.setup
        method = rule.method_step.method
        self.projects = bool(method.projects and setup.project)
        self._given, declared = given_equation(setup, method)
        self._terms = None
        # The graph knows neither the uniform noise nor a filter.
        if not (setup.noises.uniform or any(setup.noises.filters)):
            self._terms = NoiseTerms(rule.scope, self._given, method, str(declared))
        names = ("stopped", "elapsed") if setup.stop else ()
        self._stop_names = [name for name in names if name not in setup.constants]
        self._traced: dict[tuple[int, ...], _Gradients | None] = {}
        if setup.noises.filtered and setup.grid.size > 1:
            raise callback.fail(
                "needs white noise on a lattice, so it cannot be used with knoises."
            )

    def values(self, fields: Vector, p: Context) -> list[Array]:
        setup, paths = self._setup, fields[0].shape[-1]
        returned = unwrapped(self.callback(*fields, p._seeing(fields)))
        lattices = [setup.grid.sites, *(cell.grid.sites for cell in setup.fields)]
        barriers = []
        for n, item in enumerate(returned if isinstance(returned, list | tuple) else [returned]):
            if getattr(item, "dtype", None) == np.bool_:
                raise self.callback.fail(
                    "returned True or False, but a barrier is a smooth number that is positive "
                    "where paths may go: for a < 1, return 1 - a."
                )
            block = as_lines(self.callback, item, lattices, paths, (n,))
            barriers += [block[row : row + 1].real for row in range(block.shape[0])]
        if not barriers:
            raise self.callback.fail("returned an empty list.")
        return barriers

    def require_finite(self, fields: Vector, p: Context) -> None:
        """Refuse, on arrays, barriers that are complex or not finite where the fields are."""
        if any(map(is_traced, [*fields, p.t])) or not all(np.isfinite(a).all() for a in fields):
            return
        if not all(np.isfinite(barrier).all() for barrier in self.values(fields, p)):
            raise self.callback.fail(f"returned a barrier that is not finite, at t = {p.t:g}.")
        returned = unwrapped(self.callback(*fields, p._seeing(fields)))
        for item in returned if isinstance(returned, list | tuple) else [returned]:
            if np.any(abs(np.imag(item)) > 1e-12 * (1 + np.abs(item))):
                raise self.callback.fail(
                    "returned a complex barrier. Take its .real, .imag or abs."
                )

    def are_flat(self, fields: Vector) -> bool:
        """Say whether all barriers are known to be linear in the fields."""
        traced = self._gradients_by_trace(fields)
        return bool(traced and traced.are_flat)

    def gradients(self, fields: Vector, p: Context) -> list[Vector]:
        if traced := self._gradients_by_trace(fields):
            stops = {name: getattr(p, name)[np.newaxis] for name in self._stop_names}
            cells, count = traced.replay(by_name(fields, []) | stops | {"t": p.t}), len(fields)
            return [cells[n : n + count] for n in range(0, len(cells), count)]
        if self._setup.grid.size > 1:
            raise self.callback.fail(
                "must be traceable on a lattice, with no Fourier transform and no state, and each "
                "barrier must be one number for the path, or at each site use that site alone."
            )
        return self._gradients_by_differences(fields, p)

    def allowed(self, direction: Vector, fields: Vector, p: Context) -> Vector:
        """Return the part of a direction that Dirichlet ends and a projection leave."""
        direction = self._rule.method_step.linear.without_fixed_ends(direction)
        return self._projected(direction, fields, _TANGENT, p) if self.projects else direction

    def on_surface(self, fields: Vector, p: Context) -> Vector:
        """Return the fields, moved onto the surface if the method projects."""
        if not self.projects:
            return fields
        return self._projected([0 * a for a in fields], fields, _ONTO_SURFACE, p)

    def noise_columns(self, step: StepTaken) -> Columns:
        """Return each Bⱼ at the start of a step. On a lattice, one column serves all the sites."""
        setup, fields, p = self._setup, step.before["fields"], step.p
        count = len(fields)
        if not setup.noises.normal:
            return []
        graph = self._terms.graph(fields) if self._terms else None
        if graph and all(node is graph._graph.zero for node in graph._noise_term):
            return []
        if graph and graph.is_local and graph.has_many_noises:
            return functools.partial(graph.covariance, fields, p.t)
        if graph and graph.is_local:
            cells = graph.columns(by_name(fields, []) | {"t": p.t})
            return [cells[n : n + count] for n in range(0, len(cells), count)]
        if graph and setup.grid.size > 1:
            raise self.callback.fail("needs a noise term that at each site uses that site alone.")
        return [self.allowed(own, fields, p) for own in self._columns_by_differences(step)]

    def spreading(self, barrier: Array, normal: Vector, columns: Columns) -> Spreading:
        if callable(columns):
            carried = columns(normal)
            variance = sum(_dot(n, c, 0) for n, c in zip(normal, carried, strict=True))
            return Spreading(np.maximum(variance, 0), carried)
        rate: Array = 0.0
        direction: Vector = [0.0] * len(normal)
        for column in columns:
            pairs = zip(normal, column, strict=True)
            along: Array = sum(_dot(n, b, self._setup.space_dims) for n, b in pairs)
            rate = rate + self.total(barrier, along * along)
            direction = [d + along[0] * b for d, b in zip(direction, column, strict=True)]
        return Spreading(rate, direction)

    def length_squared(self, barrier: Array, normal: Vector) -> Array:
        return sum(self.total(barrier, _dot(n, n, self._setup.space_dims)) for n in normal)

    def total(self, barrier: Array, terms: Array) -> Array:
        """Sum over the space axes along which a barrier has a single value."""
        axes = tuple(d for d in range(1, barrier.ndim - 1) if barrier.shape[d] < terms.shape[d])
        return np.sum(terms, axis=axes, keepdims=True) if axes else terms

    def end_of_step(self, fields: Vector, step: StepTaken) -> Vector:
        """Return the fields, or Euler's where the method's estimates left the equation's domain.

        A coefficient such as √a is often undefined beyond the barrier that keeps paths from there.
        """
        method_step, before = self._rule.method_step, step.before["fields"]
        if method_step.linear.is_needed or self._setup.grid.size > 1:
            return fields
        trace, callbacks = current_trace(), self._setup.equation_callbacks()
        if trace and trace.mixing is Mixing.CALL_OUTS and any(c.calls_out for c in callbacks):
            # A graph would pay for the untraced code once more in every step.
            values, context = step.p._apart()

            def on_arrays(a: Vector, start: Vector, w: Vector, own: tuple[Any, ...]) -> Vector:
                return self._where_defined(a, start, w, context(*own))

            given = fields, before, step.noises, values
            return Caller().call(on_arrays, given, {}, "a check for NaN", is_operation=False)
        return self._where_defined(fields, before, step.noises, step.p)

    def _where_defined(self, fields: Vector, before: Vector, noises: Vector, p: Context) -> Vector:
        if not any(map(is_traced, fields)) and not any(np.isnan(a).any() for a in fields):
            return fields
        rates = self._given.deriv(before, noises, p)
        return [
            np.where(a == a, a, start + self._rule.h() * rate)
            for a, start, rate in zip(fields, before, rates, strict=True)
        ]

    def _projected(self, direction: Vector, fields: Vector, kind: int, p: Context) -> Vector:
        project, paths = self._setup.project, fields[0].shape[-1]
        assert project is not None
        return [
            as_field(
                project, project(d, list(fields), kind, n, p._seeing(fields, n)), c.spec, paths
            )
            for n, (d, c) in enumerate(zip(direction, self._setup.fields, strict=True))
        ]

    def _gradients_by_trace(self, fields: Vector) -> _Gradients | None:
        key = (fields[0].shape[-1], *map(np.iscomplexobj, fields))
        if key not in self._traced:
            roots = [self.callback.function], self._setup.constants
            before = References(*roots)
            try:
                traced = self._trace(key[0], key[1:])
            except (CallbackError, Untraceable):
                traced = None
            is_pure = before.digest == References(*roots).digest and not before.draws_unseen
            self._traced[key] = traced if is_pure else None
        return self._traced[key]

    def _trace(self, paths: int, is_complex: tuple[int, ...]) -> _Gradients | None:
        cells = zip(self._setup.fields, is_complex, strict=True)
        specs = by_name([attrs.evolve(c.spec, is_complex=bool(flag)) for c, flag in cells], [])
        with Trace(self._setup.space_dims, paths, keeps_arrays=True) as trace:
            fields = [trace.array(name, spec) for name, spec in specs.items()]
            specs |= dict.fromkeys(self._stop_names, per_path(self._setup))
            stops = {name: trace.array(name, specs[name])[0] for name in self._stop_names}
            p = Context(self._scope, trace.scalar("t"), paths, local=stops)
            values = self.values(fields, p)
            barriers = [trace.lower(barrier).re[0] for barrier in values]
            inputs = [trace.lower(field) for field in fields]
        sources = [node for cell in inputs for node in cell.nodes]
        if any(math.prod(g.sites) > 1 and not is_pointwise([g], sources) for g in barriers):
            return None
        results = []
        for barrier in barriers:
            results += lowered_like(inputs, gradient(trace.graph, barrier, sources))
        return _Gradients(Replay(trace, specs, results), is_affine(barriers, sources))

    def _gradients_by_differences(self, fields: Vector, p: Context) -> list[Vector]:
        gradients: list[Vector] = [[0 * a for a in fields] for _ in self.values(fields, p)]
        for n, (a, cell) in enumerate(zip(fields, self._setup.fields, strict=True)):
            for unit in _unit_vectors(cell.components, a.ndim):
                size = _difference_step(_dot(unit, abs(a), self._setup.space_dims))
                for change in (unit, 1j * unit) if np.iscomplexobj(a) else (unit,):
                    ahead, behind = (
                        self.values([*fields[:n], a + side * size[0] * change, *fields[n + 1 :]], p)
                        for side in (1, -1)
                    )
                    for own, high, low in zip(gradients, ahead, behind, strict=True):
                        own[n] = own[n] + ((high - low) / (2 * size))[0] * change
        return gradients

    def _columns_by_differences(self, step: StepTaken) -> list[Vector]:
        """Return f(a, w) - f(a, 0) for each Gaussian noise in turn, at its usual size."""
        noises, h, fields, p = (
            self._setup.noises,
            self._rule.step_size,
            step.before["fields"],
            step.p,
        )
        scaled = NoiseScaling(self._setup, noises, h, h)
        uniform = step.noises[len(noises.normal) :]
        still = [np.zeros(cell.spec.shape(fields[0].shape[-1])) for cell in noises.normal]
        drift, columns = self._given.deriv(fields, scaled(still, [], p) + uniform, p), []
        for n, cell in enumerate(noises.normal):
            for unit in _unit_vectors(cell.components, still[n].ndim):
                loud = scaled([*still[:n], still[n] + unit, *still[n + 1 :]], [], p)
                rates = zip(self._given.deriv(fields, loud + uniform, p), drift, strict=True)
                columns.append([(rate - own) * math.sqrt(h) for rate, own in rates])
        return columns


def _difference_step(magnitude: Array) -> Array:
    """Return each path's step for a central difference, in the units of the field.

    Signs alternate, so that a mean over the paths, which one path cannot move, stays as it is.
    """
    if is_traced(magnitude) and magnitude.trace.mixing is Mixing.CALL_OUTS:
        return Caller().call(_difference_step, [magnitude], {}, "the slope of a barrier")
    if is_traced(magnitude) and magnitude.trace.mixing:
        raise Untraceable("the slope of a barrier is found by differences")
    if is_traced(magnitude):
        return _DIFFERENCE * (1e-3 + magnitude)
    typical = np.median(np.nan_to_num(magnitude)) or 1e-3
    return _DIFFERENCE * np.maximum(typical, magnitude) * (-1.0) ** np.arange(magnitude.shape[-1])


def moved(fields: Vector, distance: Array, direction: Vector) -> Vector:
    """Return fields + distance × direction, for a distance that is shaped like a barrier."""
    return [a + distance[0] * d for a, d in zip(fields, direction, strict=True)]


def chosen(condition: Array, first: Vector, second: Vector) -> Vector:
    return [np.where(condition[0], a, b) for a, b in zip(first, second, strict=True)]


def _dot(left: Array, right: Array, space_dims: int) -> Array:
    """Return Re Σ left* right over components, as (1, sites..., paths)."""
    product = (np.conj(left) * right).real
    return np.sum(product, axis=tuple(range(product.ndim - 1 - space_dims)))[np.newaxis]


def _unit_vectors(components: tuple[int, ...], rank: int) -> list[np.ndarray]:
    shape = (*components, *[1] * (rank - len(components)))
    return [row.reshape(shape) for row in np.eye(math.prod(components))]
