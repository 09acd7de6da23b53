"""One stage at one resolution, as pure functions of arrays or tracers."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.discretisation.method_step import MethodStep
from pyxspde.engine.discretisation.noise_scaling import NoiseScaling, extra_cells
from pyxspde.engine.discretisation.rules import rules_for
from pyxspde.engine.discretisation.rules.rule import StepTaken
from pyxspde.engine.discretisation.state import Slots, StateLayout
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.engine.methods.method import Method
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, ArraySpec, fourier
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.setup import Setup
from pyxspde.problem.shapes import as_field, as_lines


class Model:
    """A state is a flat list of arrays: the field cells, then the slots of the step rules."""

    def __init__(self, setup: Setup, method: Method, stepping: Stepping) -> None:
        self.setup, self.method, self.stepping = setup, method, stepping
        self.step_size = h = setup.dt / stepping.steps
        self.scope = Scope(setup, h)
        self.method_step = step = MethodStep(self.scope, method, h)
        self.linear, self.equation, self.stepper = step.linear, step.equation, step.callback
        self.noises = NoiseScaling(
            setup, setup.noises, h, h / stepping.stride if stepping.keeps_fine_uniforms else h
        )
        self.randoms = NoiseScaling(setup, setup.randoms, 1.0, 1.0)
        self.rules = rules_for(self.scope, stepping)
        slots = {"fields": [cell.spec for cell in setup.fields]}
        for rule in self.rules:
            slots |= rule.slots()
        self.layout = StateLayout(slots)
        # Spectra go on for a step beyond the range.
        is_bounded = setup.points > 1 and not setup.has_spectra
        self.latest_start = _latest_start(setup.end, h) if is_bounded else math.inf
        self._extra = extra_cells(setup, method)
        # Set when transfer stores complex values in a copy of a real field.
        self.starts_from_complex = False

    def specs_like(self, fine: Mapping[str, Sequence[ArraySpec]]) -> list[ArraySpec]:
        """Return this track's state, complex wherever the fine track's slots are."""
        return [
            attrs.evolve(spec, is_complex=other.is_complex)
            for name, specs in self.layout.split(self.layout.specs).items()
            for spec, other in zip(specs, fine[name], strict=False)
        ]

    def initial(
        self, before: Sequence[Array], normals: list[Array], uniforms: list[Array], paths: int
    ) -> list[Array]:
        """Return the first state, given the visible cells at the end of the stage before."""
        setup = self.setup
        p = Context(self.scope, setup.origin, paths)
        randoms = self.randoms(normals, uniforms, p) or [0.0]
        before = [cell + 0j for cell in before] if self.starts_from_complex else before
        fields = [self.first_field(n, before, randoms, p) for n in range(len(setup.fields))]
        slots = {"fields": fields}
        for rule in self.rules:
            slots |= rule.start(slots, normals, uniforms, self._context(slots, setup.origin, paths))
        return self.layout.join(slots)

    def restarted(self, fine: Slots) -> list[Array]:
        """Return this track's first state, given that of the fine one on the same lattice."""
        own = self.layout.split(self.layout.specs)
        return self.layout.join({name: fine[name][: len(own[name])] for name in own})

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
        """Return the state after the step that starts at t, given that step's raw noise."""
        t = min(t, self.latest_start) if type(t) is float else t
        before = self.layout.split(state)
        fields = before["fields"]
        p = self._context(before, t, fields[0].shape[-1])
        noises = self.noises(normals, list(map(self.stepping.own_uniforms, uniforms)), p)
        extra = self.noises.on_lattice(normals[-1], self._extra[0], False) if self._extra else ()
        moved = self.method_step(fields, noises, extra, p)
        slots, taken = before | {"fields": moved}, StepTaken(before, noises, p)
        for rule in self.rules:
            slots |= rule.after_step(slots, taken)
        return self.layout.join(slots)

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
        """Return the ``p`` that goes with a state. ``local`` adds names to it."""
        t = min(t, self.setup.end) if type(t) is float else t
        return self._context(self.layout.split(state), t, paths, **local)

    def _context(self, slots: Slots, t: Any, paths: int, **local: Any) -> Context:
        for rule in self.rules:
            local |= rule.names(slots)
        return Context(self.scope, t, paths, local=local)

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


def _latest_start(end: float, h: float) -> float:
    """Return the last time from which a step, whole or in halves, does not round past the end."""
    ulp = math.ulp(max(abs(end), h))
    start = end - h + 2 * ulp
    while max(start + h, start + h / 2 + h / 2) > end:
        start -= ulp / 2 if start - ulp / 2 < start else ulp
    return start
