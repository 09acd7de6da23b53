"""One stage at one resolution, as pure functions of arrays or tracers."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.discretisation.calculus import equation_for_method
from pyxspde.engine.discretisation.equation import evaluate_by_cell
from pyxspde.engine.discretisation.linear import LinearFlow
from pyxspde.engine.discretisation.noise_scaling import NoiseScaling, extra_cells
from pyxspde.engine.discretisation.step_context import StepContext, StepTools
from pyxspde.engine.methods.method import Method
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, ArraySpec, fourier
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.cells import pack
from pyxspde.problem.context import Context, Scope, boundval_table
from pyxspde.problem.introspection import mentions
from pyxspde.problem.setup import Setup
from pyxspde.problem.shapes import as_field, as_lines


@attrs.frozen(kw_only=True)
class Stepping:
    """How a track steps.

    Attributes:
        steps: Its steps between outputs.
        stride: Fine steps in one of its own.
        remembers: Earlier steps whose fields stay in the state, for transforms in time.
        keeps_fine_uniforms: Its uniform noise is the smallest of the fine ones, as in xSPDE's
            checks. Otherwise that is mapped back to a uniform law.
    """

    steps: int
    stride: int = 1
    remembers: int = 0
    keeps_fine_uniforms: bool = False


class Model:
    """A state is the list of field cells, auxiliary cells, remembered cells and start values."""

    def __init__(self, setup: Setup, method: Method, pace: Stepping) -> None:
        self.setup, self.method, self.pace = setup, method, pace
        self.step_size = h = setup.dt / pace.steps
        self.scope = Scope(setup, h)
        self.linear = LinearFlow(self.scope)
        self.equation = equation_for_method(self.scope, method)
        self.stepper = Callback(f"method {method.name}", method.step, ["a", "w", "p"])
        self.visible = len(setup.fields) + len(setup.auxiliary)
        self.noises = NoiseScaling(
            setup, setup.noises, h, h / pace.stride if pace.keeps_fine_uniforms else h
        )
        self.randoms = NoiseScaling(setup, setup.randoms, 1.0, 1.0)
        self._extra = extra_cells(setup, method)
        # Set when transfer stores complex values in a copy of a real field.
        self.starts_from_complex = False
        self._splits = False
        keeps_start = setup.boundfun and mentions(setup.boundfun.function, "boundval")
        self._start_edges = list(self.scope.static_edges) if keeps_start else []

    def state_specs(self) -> list[ArraySpec]:
        setup = self.setup
        specs = [cell.spec for cell in setup.fields + setup.auxiliary] * (1 + self.pace.remembers)
        for n, axis in self._start_edges:
            cell = setup.fields[n]
            sites = tuple(1 if d == axis else count for d, count in enumerate(cell.grid.sites))
            specs += [ArraySpec((cell.rows,), sites)] * 2
        return specs

    def state_specs_like(self, fine: Sequence[ArraySpec]) -> list[ArraySpec]:
        """Return this track's state, complex wherever the fine track's is."""
        cells = self.visible * (1 + self.pace.remembers)
        flags = [*fine[:cells], *fine[len(fine) - 2 * len(self._start_edges) :]]
        own = zip(self.state_specs(), flags, strict=True)
        return [attrs.evolve(spec, is_complex=other.is_complex) for spec, other in own]

    def initial(
        self, before: Sequence[Array], normals: list[Array], uniforms: list[Array], paths: int
    ) -> list[Array]:
        """Return the first state, given the visible cells at the end of the stage before."""
        setup = self.setup
        p = Context(self.scope, setup.origin, paths)
        randoms = self.randoms(normals, uniforms, p) or [0.0]
        before = [cell + 0j for cell in before] if self.starts_from_complex else before
        fields = [self.first_field(n, before, randoms, p) for n in range(len(setup.fields))]
        start_values = self._start_values(fields, p)
        auxiliary = []
        if setup.auxiliary:
            own = normals[len(setup.randoms.normal) :], uniforms[len(setup.randoms.uniform) :]
            p = self.context(start_values, setup.origin, paths)
            noises = NoiseScaling(setup, setup.noises, self.step_size, self.step_size)(*own, p)
            auxiliary = self._define(fields, noises, p)
        return (fields + auxiliary) * (1 + self.pace.remembers) + start_values

    def restarted(self, first: list[Array]) -> list[Array]:
        """Return this track's first state, given that of another on the same lattice."""
        start_values = first[len(first) - 2 * len(self._start_edges) :]
        return first[: self.visible] * (1 + self.pace.remembers) + start_values

    def first_field(
        self, n: int, before: Sequence[Array], randoms: list[Array], p: Context
    ) -> Array:
        start, spec = self.setup.start[n], self.setup.fields[n].spec
        assert p._paths is not None
        shape = spec.shape(p._paths)
        if start:
            value = start(*before, *randoms, p._seeing(None, n))
            return as_field(start, value, spec, p._paths, repeat_rows=True)
        if not self.setup.stage:
            return np.broadcast_to(0.0, shape)
        if n >= len(before) or before[n].shape != shape:
            raise InputError(
                f"Stage {self.setup.stage} needs transfer: its field cell {n} has shape "
                f"{shape[:-1]}, and the stage before has no such cell to hand on."
            )
        return before[n]

    def step(
        self, state: list[Array], normals: list[Array], uniforms: list[Array], t: Any
    ) -> list[Array]:
        setup, pace = self.setup, self.pace
        fields = state[: len(setup.fields)]
        p = self.context(state, t, fields[0].shape[-1])
        noises = self.noises(normals, list(map(self.own_uniforms, uniforms)), p)
        extra = self.noises.on_lattice(normals[-1], self._extra[0], False) if self._extra else ()
        tools = StepTools(self.equation, self.linear, self.stepper, self.step_size, extra)
        moved = self._moved(fields, noises, StepContext(p._seeing(fields), t, tools))
        auxiliary = []
        if setup.auxiliary:
            ends = [self._define(cells, noises, p) for cells in (fields, moved)]
            auxiliary = [0.5 * (before + after) for before, after in zip(*ends, strict=True)]
        remembered = state[: self.visible * pace.remembers]
        return moved + auxiliary + remembered + state[self.visible + len(remembered) :]

    def own_uniforms(self, smallest: Array) -> Array:
        """Return this track's unit uniforms, given the smallest of the fine ones in its step."""
        if self.pace.stride == 1 or self.pace.keeps_fine_uniforms:
            return smallest
        return 1 - (1 - smallest) ** self.pace.stride

    def observe(self, n: int, cells: list[Array], p: Context) -> Array:
        """Return observable n of the visible cells, as (lines, sites..., paths)."""
        setup, observable = self.setup, self.setup.observables[n]
        paths, count = cells[0].shape[-1], len(setup.fields)
        p = p._seeing(cells[:count])
        if any(observable.transforms[1:]):
            cells = self._in_k_space(cells, observable.transforms[1:])
        lattices = [setup.grid.sites, *(cell.grid.sites for cell in setup.fields)]
        return as_lines(observable.callback, observable.callback(*cells, p), lattices, paths)

    def context(self, state: list[Array], t: Any, paths: int, **local: Any) -> Context:
        if self._start_edges:
            edges = iter(state[-2 * len(self._start_edges) :])
            rows = {
                key: list(zip(next(edges), next(edges), strict=True)) for key in self._start_edges
            }
            local["boundval"] = boundval_table(rows)
        return Context(self.scope, t, paths, local=local)

    def _moved(self, fields: list[Array], noises: list[Array], p: StepContext) -> list[Array]:
        """Take the method's step, between half-step propagators if it applies none itself."""
        half, t, splits = self.step_size / 2, p.t, self._splits
        start = self.linear.propagate(fields, p, half) if splits else fields
        moved = p._cells(self.stepper(pack(start), pack(noises), p.at(t)))
        if splits and p._tools.has_propagated:
            raise self.stepper.fail("calls p.prop in some steps but not in others.")
        if splits:
            return self.linear.propagate(moved, p.at(t + half), half)
        if self.linear.is_needed and not p._tools.has_propagated:
            self._splits = True
            return self._moved(fields, noises, p)
        return self.linear.with_fixed_ends(moved, p.at(t + self.step_size))

    def _define(self, fields: list[Array], noises: list[Array], p: Context) -> list[Array]:
        return evaluate_by_cell(self.setup.define, self.setup.auxiliary, fields, noises or [0.0], p)

    def _start_values(self, fields: list[Array], p: Context) -> list[Array]:
        """Call ``boundfun`` before the origin, for the values that it reads as ``p.boundval``."""
        early = p._seeing(fields).at(self.setup.origin - self.setup.duration)
        edges = [edge for key in self._start_edges for edge in early._edges(*key)]
        specs = self.state_specs()[self.visible * (1 + self.pace.remembers) :]
        paths = fields[0].shape[-1]
        return [np.broadcast_to(e, spec.shape(paths)) for e, spec in zip(edges, specs, strict=True)]

    def _in_k_space(self, cells: list[Array], flags: tuple[bool, ...]) -> list[Array]:
        """Return dx/√(2π) times the FFT along each flagged axis that has more than one site."""
        transformed = []
        for values, cell in zip(cells, self.setup.fields + self.setup.auxiliary, strict=True):
            grid = cell.grid
            axes = [axis for axis, flag in enumerate(flags) if flag and grid.sites[axis] > 1]
            scale = math.prod(grid.axes[axis].spacing / math.sqrt(2 * math.pi) for axis in axes)
            positions = [grid.position(axis) for axis in axes]
            transformed.append(fourier(values, positions) * scale if axes else values)
        return transformed
