"""One stage at one resolution, as pure functions of arrays or tracers."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.discretisation.method_step import MethodStep
from pyxspde.engine.discretisation.noise_scaling import NoiseScaling, extra_cells
from pyxspde.engine.discretisation.rules import rules_for
from pyxspde.engine.discretisation.rules.jumps import Jumps
from pyxspde.engine.discretisation.rules.rule import FirstStep, StepTaken
from pyxspde.engine.discretisation.rules.stopping import stops_handed_on
from pyxspde.engine.discretisation.state import Slots, StateLayout
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.engine.methods.method import Method
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array, ArraySpec, fourier
from pyxspde.kernels.program import Events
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
        self.rules = rules_for(self.scope, stepping, step)
        wanted = [rule.uniforms(setup) for rule in self.rules]
        self._once = [own.once for own in wanted]
        self._each_step = [own.each_step for own in wanted]
        self._jumps = next((rule for rule in self.rules if isinstance(rule, Jumps)), None)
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
        """Return the first state, given what the stage before handed on."""
        setup = self.setup
        before, carried = before[: setup.cells_before], list(before[setup.cells_before :])
        p = Context(self.scope, setup.origin, paths)
        randoms = self.randoms(normals, uniforms, p) or [0.0]
        before = [cell + 0j for cell in before] if self.starts_from_complex else before
        seen = p._adding(stops_handed_on(carried))
        fields = [self.first_field(n, before, randoms, seen) for n in range(len(setup.fields))]
        slots = {"fields": fields}
        own = self._by_rule(uniforms, self._once)
        for rule, once in zip(self.rules, own, strict=True):
            slots |= rule.before_start(FirstStep(normals, uniforms, once, carried, p))
        for rule, once in zip(self.rules, own, strict=True):
            p = self._context(slots, setup.origin, paths)
            slots |= rule.start(slots, FirstStep(normals, uniforms, once, carried, p))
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
        """Return the state after a trial step, which makes at most one jump in each half."""
        if not (events := self.events()):
            return self.advance(state, normals, uniforms, t)
        early, late = (t + share * self.step_size for share in (0.25, 0.75))
        state = events.resolve(events.find(state, early), early)
        return events.resolve(self.advance(state, normals, uniforms, t), late)

    def advance(
        self, state: list[Array], normals: list[Array], uniforms: list[Array], t: Any
    ) -> list[Array]:
        """Return the state after the step that starts at t, given its raw noise, less events."""
        t = min(t, self.latest_start) if type(t) is float else t
        before = self.layout.split(state)
        fields = before["fields"]
        p = self._context(before, t, fields[0].shape[-1])
        given = uniforms[: len(self.setup.noises.uniform)]
        noises = self.noises(normals, list(map(self.stepping.own_uniforms, given)), p)
        extra = self.noises.on_lattice(normals[-1], self._extra[0], False) if self._extra else ()
        moved = self.method_step(fields, noises, extra, p)
        slots = before | {"fields": moved}
        own = self._by_rule(uniforms, self._each_step)
        for rule, smallest in zip(self.rules, own, strict=True):
            units = list(map(self.stepping.unit_uniforms, smallest))
            slots |= rule.after_step(slots, StepTaken(before, noises, units, p))
        return self.layout.join(slots)

    def events(self) -> Events | None:
        """Return the jumps, which a backend makes around ``advance``."""
        if not (jumps := self._jumps):
            return None

        def on_state(act: Callable[[Slots, Context], Slots], state: list[Array], t: Any) -> list:
            slots = self.layout.split(state)
            return self.layout.join(slots | act(slots, self._context(slots, t, state[0].shape[-1])))

        flag = self.layout.split(range(len(self.layout.specs)))["jumps"][-1]
        return Events(partial(on_state, jumps.run_clocks), partial(on_state, jumps.jump), flag)

    def handed_on(self, state: list[Array]) -> list[Array]:
        """Return what the next stage starts from: the visible cells, then what the rules carry."""
        slots = self.layout.split(state)
        return self.layout.visible(state) + [
            a for rule in self.rules for a in rule.handed_on(slots)
        ]

    def explain_failure(self, state: list[np.ndarray], time: float) -> None:
        """Raise an error if a rule's callback, and not the equation, made a path NaN."""
        slots, paths = self.layout.split(state), state[0].shape[-1]
        finite = [np.isfinite(a).reshape(-1, paths).all(axis=0) for a in slots["fields"]]
        for rule in self.rules:
            rule.explain_failure(slots, np.all(finite, axis=0), time)

    def _by_rule(self, uniforms: list[Array], wanted: list[tuple[ArraySpec, ...]]) -> list[list]:
        """Deal out the rules' own uniforms, which come after the problem's."""
        own = iter(uniforms[len(uniforms) - sum(map(len, wanted)) :])
        by_rule = [[(next(own), spec) for spec in specs] for specs in wanted]
        if any(raw.shape[:-1] != spec.shape(1)[:-1] for pairs in by_rule for raw, spec in pairs):
            raise InputError("Jumps and reflections cannot be shared between two lattices.")
        return [[raw for raw, _ in pairs] for pairs in by_rule]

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
            local |= rule.context_values(slots)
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
    # The three roundings of a step in halves cannot add up to four units of the last place.
    starts = [end - h + n * ulp / 2 for n in range(4, -9, -1)]
    return next((t for t in starts if max(t + h, t + h / 2 + h / 2) <= end), math.inf)
