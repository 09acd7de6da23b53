"""The flow of da/dt = L a, with the end conditions, and the φ-functions of L."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import attrs
import numpy as np

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, Basis
from pyxspde.kernels.tracing import is_traced
from pyxspde.lattice.boundaries import Boundaries, Edges, by_row_groups, low_patch, patch, rows_of
from pyxspde.lattice.grid import Grid
from pyxspde.lattice.modes import Modes, checked_modes
from pyxspde.lattice.phi_functions import (
    joined,
    noise_factor,
    noise_factor_of_matrices,
    phi_of_numbers,
)
from pyxspde.lattice.varying_modes import TimedSymbol, VaryingModes

# Edges by axis, at equally spaced times from the start of an interval to its end.
EdgesInTime = Sequence[Mapping[int, Edges]]
# The coefficients of 1, θ, θ² and so on, where θ runs from 0 to 1 over an interval.
Polynomial = tuple[float, ...]

# As many intervals as one step of any built-in method has.
_RECENT_FLOWS = 4


class Propagator:
    """Applies exp(L s) to the rows of one field cell.

    Boundary values act on the modes as a source. With q the patch that meets them on one axis,
    L0 the value of L at k = 0 on that axis and C its coefficient of the second derivative there,

        S = Σ over axes of C q'' - (L - L0) q.

    A source Σ Sₘ θᵐ, with θ the fraction of s that has passed, adds s Σ m! φₘ₊₁(Ls) Sₘ to the
    field. So the flow is exact for the polynomial through the boundary values that it is given.
    Dirichlet sites are left for the caller to set.
    """

    def __init__(
        self,
        symbol: TimedSymbol,
        grid: Grid,
        boundaries: Boundaries,
        driven_axes: list[int],
        times: Sequence[float],
    ) -> None:
        """``driven_axes`` are the bounded axes whose boundary values may be other than zero.

        ``times`` holds one time if L is constant, and otherwise enough to show all its values.
        """
        self._keys, self._driven_axes = boundaries.bases, driven_axes
        self._modes = {
            bases: checked_modes(partial(symbol, times[0]), grid, bases)
            for bases in dict.fromkeys(self._keys)
        }
        for modes in self._modes.values():
            self._check(modes)
        self._varying = {
            bases: VaryingModes(symbol, grid, bases, self._check, times)
            for bases in self._modes
            if len(times) > 1
        }
        self._flows: dict[tuple, list[_Flow]] = {}
        self._recent: dict[tuple, tuple[Array, list[_Flow]]] = {}

    @property
    def is_plain(self) -> bool:
        """Whether L is constant and acts on each row alone."""
        return not self._varying and not any(m.is_matrix for m in self._modes.values())

    def acts_along(self, axis: int) -> bool:
        return bool(self._varying) or any(m.is_bounded(axis) for m in self._modes.values())

    def may_oscillate_along(self, axis: int) -> bool:
        """Say whether an axis's derivatives may turn some mode faster than they damp it."""
        if not self.is_plain:
            return True
        parts = (m.along(axis) for m in self._modes.values() if m.is_bounded(axis))
        return any(np.any(np.abs(part.imag) > np.abs(part.real)) for part in parts)

    def __call__(
        self, rows: Array, t: Array, duration: float, values: EdgesInTime, source: EdgesInTime = ()
    ) -> Array:
        """Propagate, given the driven axes' boundary ``values``.

        The `low_patch` of the edges in ``source`` is added to da/dt.
        """

        def propagate(bases: tuple[Basis, ...], some: slice) -> Array:
            flows = self._flows_over(bases, some, t, duration)
            moved = rows if some.start is None else rows[some]
            if len(flows) > 1 and not self._driven_axes:
                return _apply_joined(flows, 0, moved)
            for n, flow in enumerate(flows):
                moved = flow.phi(0, moved)
                drive = [
                    flow.response(
                        _Drive(axis, bases[axis], in_time, is_source),
                        (rows_of(edges[0], some), rows_of(edges[1], some)),
                    )
                    for is_source, given in ((False, values), (True, source))
                    for in_time, by_axis in zip(
                        _lagrange(len(given), n, len(flows)), given, strict=True
                    )
                    for axis, edges in by_axis.items()
                    if (bases[axis] != "periodic" if is_source else flow.modes.is_bounded(axis))
                ]
                moved = moved + sum(drive[1:], drive[0]) if drive else moved
            return moved

        return by_row_groups(self._keys, propagate)

    def phi(self, k: int, rows: Array, t: Array, duration: float) -> Array:
        """Return φₖ(Ls) rows, with boundary values of zero."""

        def apply(flows: list[_Flow], own: Array) -> Array:
            return flows[0].phi(k, own) if len(flows) == 1 else _apply_joined(flows, k, own)

        return self._by_group(apply, rows, t, duration)

    def phi_noise(self, rows: Array, t: Array, duration: float) -> Array:
        """Return `noise_factor` of Ls times rows, or φ₁ for a matrix that changes with time."""

        def apply(flows: list[_Flow], own: Array) -> Array:
            if len(flows) == 1:
                return flows[0].phi_noise(own)
            modes = flows[0].modes
            if modes.is_matrix:
                return _apply_joined(flows, 1, own)
            first, second = (flow.modes.exponent(flow.duration) for flow in flows)
            halves = (phi_of_numbers(2 * z.real, 1) for z in (first, second))
            factor = np.sqrt(joined(next(halves), next(halves), 1, modes.in_turn))
            if np.iscomplexobj(second):
                factor = factor * np.exp(1j * second.imag)
            return _apply_once(modes, factor, own)

        return self._by_group(apply, rows, t, duration)

    def _by_group(
        self, apply: Callable[[list["_Flow"], Array], Array], rows: Array, t: Array, duration: float
    ) -> Array:
        return by_row_groups(
            self._keys,
            lambda bases, some: apply(self._flows_over(bases, some, t, duration), rows[some]),
        )

    def _flows_over(
        self, bases: tuple[Basis, ...], some: slice, t: Array, duration: float
    ) -> list["_Flow"]:
        """Return the flow of the whole interval, or those of its halves if L changes with time."""
        key = (bases, some.start, duration)
        if self._varying:
            # A step asks for one interval several times. Keeping t keeps a tracer's id its own.
            timed = (*key, id(t) if is_traced(t) else float(t))
            if (found := self._recent.get(timed)) is None:
                halves = self._varying[bases].halves(t, duration)
                found = t, [_Flow(modes.of_rows(some), duration / 2) for modes in halves]
                self._recent = dict([*self._recent.items(), (timed, found)][-_RECENT_FLOWS:])
            return found[1]
        if key not in self._flows:
            self._flows[key] = [_Flow(self._modes[bases].of_rows(some), duration)]
        return self._flows[key]

    def _check(self, modes: Modes) -> None:
        modes.require_separable(self._driven_axes)
        if modes.is_matrix and len(set(self._keys)) > 1:
            groups = np.cumsum([0, *(a != b for a, b in itertools.pairwise(self._keys))])
            if np.any(modes.rates[groups[:, None] != groups]):
                raise InputError(
                    "linear is a matrix that couples components with different boundaries, which "
                    "share no modes. Put those terms in deriv; and list coupled components with "
                    "the same boundaries next to each other."
                )


@attrs.frozen
class _Drive:
    """How edges enter a flow: as boundary values or as a source, times a polynomial in time."""

    axis: int
    basis: Basis
    in_time: Polynomial
    is_source: bool


class _Flow:
    """The φ-functions of a constant L on the modes, for one duration s."""

    def __init__(self, modes: Modes, duration: float) -> None:
        self.modes, self.duration = modes, duration
        self._phis: dict[int, list[Array]] = {}
        self._multipliers: dict[tuple[int | None, bool], Array] = {}
        self._unit_responses: dict[_Drive, list[list[Array]]] = {}

    def phis(self, highest: int) -> list[Array]:
        if highest not in self._phis:
            self._phis[highest] = self.modes.phis(self.duration, highest)
        return self._phis[highest]

    def phi(self, k: int, rows: Array) -> Array:
        return self._apply(k, lambda: self.phis(k)[k], rows)

    def phi_noise(self, rows: Array) -> Array:
        factor = noise_factor_of_matrices if self.modes.is_matrix else noise_factor
        return self._apply(None, lambda: factor(self.modes.exponent(self.duration)), rows)

    def response(self, drive: _Drive, edges: Edges) -> Array:
        """Return what one axis's edges at one time add to the field."""
        varies = any(length > 1 for edge in edges for length in edge.shape[1:-1])
        if varies or self.modes.is_matrix or is_traced(self.modes.rates):
            return self._respond(drive, edges)
        if drive not in self._unit_responses:
            one = np.ones([1] * edges[0].ndim)
            units = [(one, 0 * one), (0 * one, one)]
            self._unit_responses[drive] = [self._respond(drive, unit) for unit in units]
        lower, upper = self._unit_responses[drive]
        return lower * edges[0] + upper * edges[1]

    def _apply(self, name: int | None, make: Callable[[], Array], rows: Array) -> Array:
        key = name, np.iscomplexobj(rows)
        if key not in self._multipliers:
            self._multipliers[key] = make() if key[1] else self.modes.for_real_fields(make())
        return self.modes.apply(self._multipliers[key], rows)

    def _respond(self, drive: _Drive, edges: Edges) -> Array:
        modes, axis = self.modes, drive.axis
        phis = self.phis(len(drive.in_time))
        powers = [c * math.factorial(m) * phis[m + 1] for m, c in enumerate(drive.in_time) if c]
        weight = self.duration * sum(powers[1:], powers[0])
        terms = [(0, weight if drive.is_source else modes.in_turn(-modes.along(axis), weight))]
        if drive.basis == "NN" and not drive.is_source:
            terms.append((2, modes.in_turn(modes.diffusion(axis), weight)))
        total: Array = 0.0
        for derivative, multiplier in terms:
            ends = modes.grid, axis, drive.basis, edges
            shape = low_patch(*ends) if drive.is_source else patch(*ends, derivative)
            rows = max(shape.shape[0], len(modes.rates))
            shape = np.broadcast_to(shape, (rows, *modes.grid.sites, shape.shape[-1]))
            total = total + modes.apply(modes.for_real_fields(multiplier), shape)
        return total


def _apply_joined(halves: list[_Flow], k: int, rows: Array) -> Array:
    first, second = halves
    modes = first.modes
    if k or modes.is_matrix:
        return _apply_once(modes, joined(first.phis(k), second.phis(k), k, modes.in_turn), rows)
    exponent = modes.exponent(first.duration) + second.modes.exponent(second.duration)
    return _apply_once(modes, np.exp(exponent), rows)


def _apply_once(modes: Modes, multiplier: Array, rows: Array) -> Array:
    real = not np.iscomplexobj(rows)
    return modes.apply(modes.for_real_fields(multiplier) if real else multiplier, rows)


@functools.cache
def _lagrange(points: int, part: int, parts: int) -> list[Polynomial]:
    """Return the polynomial that is 1 at each equally spaced point, over a part of the interval."""
    nodes = np.linspace(0, parts, points) - part
    others = (np.delete(nodes, n) for n in range(points))
    return [
        tuple((np.poly(roots)[::-1] / np.prod(node - roots)).tolist())
        for node, roots in zip(nodes, others, strict=True)
    ]
