"""Products and solves with the Jacobian of an equation: from its trace, or by differences.

A complex field counts as its real and imaginary parts, so the equation need not be analytic.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pyxspde.engine.discretisation.calculus.symbolic import Rates
from pyxspde.engine.discretisation.pure_trace import pure_trace
from pyxspde.engine.discretisation.traced_jacobian import TracedJacobian
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, ArraySpec, Untraceable
from pyxspde.kernels.elimination import Elimination, Row, elimination_cost
from pyxspde.kernels.tracing import current_trace
from pyxspde.problem.context import Context, Scope

# A real-linear function, from cells to cells or from their real planes to real planes.
LinearMap = Callable[[list[Array]], list[Array]]

# A difference of this relative size balances rounding against curvature.
_DIFFERENCE = 1e-7
# An unknown near zero is moved as if it were this fraction of the largest at its site.
_SMALLEST_SCALE = 1e-6
# Elimination of more products than this, a full matrix of 12 rows, is left to LAPACK.
_MOST_PRODUCTS = 12**3
# A Jacobian over all sites takes 8 MB a path at this size, and some 50 ms to build and invert.
_MOST_COUPLED_UNKNOWNS = 1024
# Entries of the full Jacobians of all the paths in a call: 256 MB, of which a solve makes copies.
_MOST_ENTRIES = 1 << 25


class Jacobian:
    """J = ∂f/∂a for ``rates`` f. Like the equation, it is called on arrays before tracers."""

    def __init__(self, scope: Scope, rates: Rates) -> None:
        self._scope, self._setup, self._rates = scope, scope.setup, rates
        self._graphs: dict[tuple, TracedJacobian | None] = {}
        self._trusts_graph = True

    def product(
        self, fields: list[Array], v: list[Array], noises: list[Array], is_quiet: bool, p: Context
    ) -> list[Array]:
        """Return J v. ``is_quiet`` says that the noises are zero."""
        rates = self._rates(fields, noises, p)
        fields = _widened(fields, rates, v)
        if graph := self._graph(fields, noises, is_quiet, rates, p):
            return graph.product(fields, v, noises, p.t)
        # One step for each path: no unknown moves by more than its own difference.
        pairs = zip(self._differences(fields, rates, p), self._planes(v, fields), strict=True)
        ratios = (np.max(np.abs(x) / size, tuple(range(size.ndim - 1))) for size, x in pairs)
        largest = functools.reduce(np.maximum, ratios)
        step = 1 / np.where(largest > 0, largest, 1.0)
        ahead = self._rates([a + step * x for a, x in zip(fields, v, strict=True)], noises, p)
        return [(x - y) / step for x, y in zip(ahead, rates, strict=True)]

    def resolvent(
        self, fields: list[Array], still: list[Array], scale: Array, p: Context
    ) -> LinearMap:
        """Return the map from v to (1 - scale J)⁻¹ v, where the noises ``still`` are zero."""
        rates = self._rates(fields, still, p)
        fields = _widened(fields, rates)
        graph = self._graph(fields, still, True, rates, p)
        change = (
            (
                lambda v: self._planes(
                    graph.product(fields, self._cells(v, fields), still, p.t), fields
                )
            )
            if graph
            else functools.partial(self._change, fields, still, rates, p)
        )
        planes = self._planes(fields, fields)
        sizes = [1.0] * len(planes) if graph else self._differences(fields, rates, p)
        if not self._is_local(graph, fields, still, p):
            solve = self._coupled_solver(planes, sizes, change, scale)
        else:
            rows = graph.rows(fields, p.t) if graph else _local_rows(planes, sizes, change)
            solve = _local_solver(rows, scale)

        def resolvent(v: list[Array]) -> list[Array]:
            x = self._cells(solve(self._planes(v, fields)), fields)
            turning = [
                np.iscomplexobj(u) > np.iscomplexobj(a) for u, a in zip(v, fields, strict=True)
            ]
            if not any(turning):
                return x
            # Complex noise is moving a real field off the real axis, where J is not yet known.
            return [
                y + 1j * u.imag if turns else y for y, u, turns in zip(x, v, turning, strict=True)
            ]

        return resolvent

    def _graph(
        self,
        fields: list[Array],
        noises: list[Array],
        is_quiet: bool,
        rates: list[Array],
        p: Context,
    ) -> TracedJacobian | None:
        """Return the graph for arrays like these, if it gives the values that the callbacks do."""
        paths = fields[0].shape[-1]
        key = (paths, self._specs(fields), self._specs(noises), is_quiet)
        if self._trusts_graph and key not in self._graphs:
            graph = pure_trace(self._setup, lambda: TracedJacobian(self._scope, self._rates, *key))
            if graph and not current_trace():
                for x, y in zip(graph.rates(fields, noises, p.t), rates, strict=True):
                    finite = np.isfinite(y)
                    slack = 1e-6 * np.max(np.abs(y), where=finite, initial=0)
                    self._trusts_graph &= bool(np.all(np.abs(x - y) <= slack, where=finite))
            elif not current_trace():
                self._require_repeatable(self._rates(fields, noises, p), rates)
                self._require_independent_paths(fields, noises, rates, p)
            self._graphs[key] = graph
        return self._graphs[key] if self._trusts_graph else None

    def _require_repeatable(self, again: list[Array], rates: list[Array]) -> None:
        if not all(np.array_equal(x, y, equal_nan=True) for x, y in zip(again, rates, strict=True)):
            raise InputError(
                "deriv gives different values when it is called again, so it has no Jacobian for "
                "the method to use. Take random numbers from its noise argument."
            )

    def _require_independent_paths(
        self, fields: list[Array], noises: list[Array], rates: list[Array], p: Context
    ) -> None:
        """Refuse rates that feel other paths: differences would take that for their own slope."""
        paths = fields[0].shape[-1]
        for half in range(2 if paths > 1 else 0):
            moves = np.arange(paths) % 2 == half
            moved = [a + moves * _DIFFERENCE * (np.abs(a) + (a == 0)) for a in fields]
            pairs = zip(self._rates(moved, noises, p), rates, strict=True)
            if not all(np.all((x == y) | moves | np.isnan(y)) for x, y in pairs):
                raise InputError(
                    "deriv couples the paths, as a mean over them does, but the method takes a "
                    "Jacobian for each path alone. Move the fast rate into linear, and use a "
                    "method that needs no Jacobian, such as ETD2."
                )

    def _is_local(
        self, graph: TracedJacobian | None, fields: list[Array], still: list[Array], p: Context
    ) -> bool:
        """Say whether each site has a system of its own: without a graph, by moving some sites."""
        lattices = {cell.grid.sites for cell in self._setup.fields}
        sites = max(lattices, key=math.prod)
        if math.prod(sites) == 1:
            return True
        if len(lattices) > 1:
            return False
        if graph:
            return graph.is_local
        if current_trace():
            raise Untraceable("the Jacobian of deriv is found by differences")
        moves = np.random.default_rng(0).permutation(math.prod(sites)).reshape(*sites, 1) % 2 == 0
        moved = [a + moves * _DIFFERENCE * (np.abs(a) + (a == 0)) for a in fields]
        results = zip(self._rates(moved, still, p), self._rates(fields, still, p), strict=True)
        return all(np.all((x == y) | moves | np.isnan(y)) for x, y in results)

    def _coupled_solver(
        self, planes: list[Array], sizes: list[Array], change: LinearMap, scale: Array
    ) -> LinearMap:
        """Solve over all sites at once, with a full matrix that is built column by column."""
        counts = [math.prod(plane.shape[:-1]) for plane in planes]
        if sum(counts) > _MOST_COUPLED_UNKNOWNS:
            raise InputError(
                f"deriv couples the sites of the lattice, so its Jacobian is a full matrix of "
                f"{sum(counts)} rows, and at most {_MOST_COUPLED_UNKNOWNS} can be solved. Move the "
                "derivatives into linear, or use a method that needs no Jacobian, such as ETD4."
            )
        if (paths := planes[0].shape[-1]) * sum(counts) ** 2 > _MOST_ENTRIES:
            raise InputError(
                f"deriv couples the sites of the lattice, so its Jacobian is a full matrix of "
                f"{sum(counts)} rows, too large for {paths} paths at once. Move the derivatives "
                f"into linear, or keep ensembles[0] to {_MOST_ENTRIES // sum(counts) ** 2} and "
                "take more sub-ensembles."
            )
        if current_trace():
            raise Untraceable("deriv couples sites, so the method solves with a full Jacobian")

        def flat(arrays: Sequence[Array]) -> np.ndarray:
            full = (np.broadcast_to(x, y.shape) for x, y in zip(arrays, planes, strict=True))
            return np.concatenate([x.reshape(-1, x.shape[-1]) for x in full])

        def shaped(values: np.ndarray) -> list[Array]:
            parts = np.split(values, np.cumsum(counts)[:-1])
            return [x.reshape(y.shape) for x, y in zip(parts, planes, strict=True)]

        def columns() -> Iterator[np.ndarray]:
            for j, size in enumerate(steps := flat(sizes)):
                step = np.zeros_like(steps)
                step[j] = size
                yield flat(change(shaped(step))) / size

        solve = _full_solver(np.stack(list(columns()), axis=1), scale)
        return lambda v: shaped(solve(flat(v)))

    def _change(
        self,
        fields: list[Array],
        still: list[Array],
        rates: list[Array],
        p: Context,
        v: list[Array],
    ) -> list[Array]:
        moved = [a + x for a, x in zip(fields, self._cells(v, fields), strict=True)]
        pairs = zip(self._rates(moved, still, p), rates, strict=True)
        return self._planes([x - y for x, y in pairs], fields)

    def _differences(self, fields: list[Array], rates: list[Array], p: Context) -> list[Array]:
        """Return how far to move each plane, from its size and from its change in a step."""
        pairs = zip(self._planes(fields, fields), self._planes(rates, fields), strict=True)
        sizes = [
            np.abs(a) + np.minimum(p.dtr * np.abs(_finite(f)), 1 + np.abs(a)) for a, f in pairs
        ]
        peaks = (np.max(size, tuple(range(size.ndim - 1))) for size in sizes)
        largest = functools.reduce(np.maximum, peaks)
        floor = np.where(largest > 0, _SMALLEST_SCALE * largest, 1.0)
        return [_DIFFERENCE * (size + floor) for size in sizes]

    def _specs(self, cells: list[Array]) -> tuple[ArraySpec, ...]:
        split = -1 - self._setup.space_dims
        return tuple(
            ArraySpec(a.shape[:split], a.shape[split:-1], np.iscomplexobj(a)) for a in cells
        )

    def _planes(self, cells: list[Array], like: list[Array]) -> list[Array]:
        """Return real arrays (sites..., paths): each cell's real parts, then any imaginary ones."""
        return [
            part[index]
            for values, spec in zip(cells, self._specs(like), strict=True)
            for part in ((values.real, values.imag) if spec.is_complex else (values.real,))
            for index in np.ndindex(spec.components)
        ]

    def _cells(self, planes: list[Array], like: list[Array]) -> list[Array]:
        remaining = iter(planes)

        def part(spec: ArraySpec, shape: tuple[int, ...]) -> Array:
            rows = [next(remaining) for _ in range(math.prod(spec.components))]
            own = shape[len(spec.components) :]
            return np.stack([np.broadcast_to(row, own) for row in rows]).reshape(shape)

        return [
            part(spec, a.shape) + 1j * part(spec, a.shape)
            if spec.is_complex
            else part(spec, a.shape)
            for a, spec in zip(like, self._specs(like), strict=True)
        ]


def _widened(fields: list[Array], *others: list[Array]) -> list[Array]:
    """Return the fields, complex wherever something that moves them is."""
    return [
        a + 0j if any(map(np.iscomplexobj, rest)) and not np.iscomplexobj(a) else a
        for a, *rest in zip(fields, *others, strict=True)
    ]


def _local_rows(planes: list[Array], sizes: list[Array], change: LinearMap) -> list[Row]:
    columns = [
        [x / size for x in change([size * float(i == j) for i in range(len(planes))])]
        for j, size in enumerate(sizes)
    ]
    return [dict(enumerate(row)) for row in zip(*columns, strict=True)]


def _local_solver(rows: list[Row], scale: Array) -> LinearMap:
    if elimination_cost(rows) <= _MOST_PRODUCTS:
        matrix = [{j: -scale * _finite(entry) for j, entry in row.items()} for row in rows]
        return Elimination([row | {i: 1 + row.get(i, 0.0)} for i, row in enumerate(matrix)])
    if current_trace():
        raise Untraceable(f"the method solves with a Jacobian of {len(rows)} rows")
    zero = np.zeros(next(entry.shape for row in rows for entry in row.values()))
    solve = _full_solver(
        np.array([[r.get(j, zero) for j in range(len(rows))] for r in rows]), scale
    )
    return lambda v: list(solve(np.stack(v)))


def _full_solver(jacobian: np.ndarray, scale: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the solver for Jacobians (rows, columns, ...), and right-hand sides (rows, ...)."""
    matrix = np.eye(len(jacobian)) - scale * np.moveaxis(_finite(jacobian), (0, 1), (-2, -1))

    def solve(v: np.ndarray) -> np.ndarray:
        try:
            return np.moveaxis(
                np.linalg.solve(matrix, np.moveaxis(v, 0, -1)[..., None])[..., 0], -1, 0
            )
        except np.linalg.LinAlgError:
            # As in elimination, a singular matrix shows as paths that are not finite.
            return np.full(v.shape, np.nan)

    return solve


def _finite(values: Array) -> Array:
    """Take an infinite slope, as of √a at 0, as none: such a term is then stepped explicitly."""
    return np.where(np.abs(values) < np.inf, values, 0.0)
