"""Jumps at rates, and by changes, that depend on the fields and the time."""

import functools
import math

import numpy as np

from pyxspde.engine.discretisation.method_step import MethodStep
from pyxspde.engine.discretisation.rules.barriers import chosen
from pyxspde.engine.discretisation.rules.rule import FirstStep, RuleUniforms, StepRule, StepTaken
from pyxspde.engine.discretisation.state import Slots
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.kernels.keyed_uniforms import keyed_uniform
from pyxspde.kernels.tracing import is_traced
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.jumps import DELAY, JumpChannel
from pyxspde.problem.setup import Setup
from pyxspde.problem.shapes import as_field

# More jumps than this in half a step mean that the process explodes, and the run would not end.
_MOST_JUMPS = 1e6
# A rate is taken for zero if half a step of it is no further below: it may be rounding.
_ROUNDING = 1e-12


class Jumps(StepRule):
    """Runs the jumps exactly for half a step before the method's step, and half a step after it.

    That is Strang's splitting, of weak order 2, and exact if only jumps move the fields and the
    rates do not depend on the time. Rates and changes see the middle of their half step.

    Each kind of jump has a clock, a unit exponential number that runs down at its rate. It jumps
    when that reaches zero, and draws another (the next reaction method). The n-th clock and size
    of a kind depend on the path and on n alone, so the fine and the coarse track share them.

    The slot "jumps" holds, for each kind and site, the key of those numbers, the count of jumps
    and the clock; then, for each site, whether a clock is negative, so that a jump is due.
    """

    def __init__(self, scope: Scope, stepping: Stepping, method_step: MethodStep) -> None:
        super().__init__(scope, stepping, method_step)
        self._channels = self.setup.jumps
        self._one = ArraySpec((1,), self.setup.grid.sites)
        self._normals = max(channel.normals for channel in self._channels)

    @staticmethod
    def is_needed(setup: Setup, stepping: Stepping) -> bool:
        return bool(setup.jumps)

    @staticmethod
    def uniforms(setup: Setup) -> RuleUniforms:
        keys = ArraySpec((len(setup.jumps),), setup.grid.sites)
        return RuleUniforms(once=(keys,) * bool(setup.jumps))

    def slots(self) -> dict[str, list[ArraySpec]]:
        return {"jumps": [*self.uniforms(self.setup).once * 3, self._one]}

    def start(self, state: Slots, first: FirstStep) -> Slots:
        (keys,) = first.own
        slots = {"jumps": [keys, 0 * keys, -np.log1p(-keys), 0 * keys[:1]]}
        if not any(map(is_traced, [*state["fields"], keys])):
            self._require_rates(state, first.p.at(first.p.t + self.step_size / 4))
        return slots

    def run_clocks(self, state: Slots, p: Context) -> Slots:
        """Run the clocks down for half a step at the present rates."""
        keys, counts, clocks, _ = state["jumps"]
        return self._with_clocks(keys, counts, clocks - self._rates(state, p) * (self.h() / 2))

    def after_step(self, state: Slots, step: StepTaken) -> Slots:
        return self.run_clocks(state, step.p.at(step.p.t + 0.75 * self.h()))

    def jump(self, state: Slots, p: Context) -> Slots:
        """Make the earliest jump that is due at each site, and go on from it at the new rates."""
        keys, counts, clocks, is_due = state["jumps"]
        fields, rates, is_due = state["fields"], self._rates(state, p), is_due > 0
        # How long ago each clock reached zero.
        ago = np.where((clocks < 0) & (rates > 0), -clocks / rates, 0)
        rest = np.max(ago, axis=0, keepdims=True)
        is_earliest = (ago == rest) & (ago > 0)
        # With one kind, the draw need not wait for the rates.
        key, count = (
            np.sum(np.where(is_earliest, own, 0), axis=0, keepdims=True) if len(keys) > 1 else own
            for own in (keys, counts)
        )
        next_clock, sizes = self._draw(key, count)

        # The fields stand at the start of the step in its first half, and at the end in its second.
        steps = (p.t - self.setup.origin) / self.h()
        delay = np.where(steps - np.floor(steps) < 0.5, self.h() / 2, 0) - rest
        changed, at_jump = fields, p._adding({DELAY: delay})
        for n, channel in enumerate(self._channels):
            changes = self._changes(channel, fields, sizes[: channel.normals], at_jump)
            jumped = [a if d is None else a + d for a, d in zip(fields, changes, strict=True)]
            changed = [
                a if d is None else np.where(is_earliest[n], new, a)
                for a, new, d in zip(changed, jumped, changes, strict=True)
            ]
        axes = tuple(range(1, rest.ndim - 1))
        latest = np.max(rest, axis=axes, keepdims=True) if axes else rest
        fixed = self.method_step.linear.with_fixed_ends(changed, p)
        state = state | {
            "fields": changed if fixed is changed else chosen(latest > 0, fixed, fields)
        }
        for rule in self.others:
            state |= rule.after_jump(state, latest > 0, p.t + self.h() / 4 - latest, p)

        rewound = np.where(is_earliest, next_clock, np.maximum(clocks + rates * rest, 0))
        for rule in self.others:
            p = p._adding(rule.context_values(state))
        clocks = np.where(is_due, rewound - self._rates(state, p) * rest, clocks)
        return state | self._with_clocks(keys, np.where(is_earliest, counts + 1, counts), clocks)

    def explain_failure(self, state: Slots, is_sound: np.ndarray, time: float) -> None:
        for channel, clocks in zip(self._channels, state["jumps"][2], strict=True):
            if np.any(np.isnan(clocks) & is_sound):
                raise self._refusal(channel, f"by t = {time:g}")

    def _with_clocks(self, keys: Array, counts: Array, clocks: Array) -> Slots:
        is_due = np.any(clocks < 0, axis=0, keepdims=True)
        return {"jumps": [keys, counts, clocks, np.where(is_due, 1.0, 0.0)]}

    def _rate(self, channel: JumpChannel, fields: list[Array], p: Context) -> Array:
        value = channel.rate(*fields, p._seeing(fields))
        return as_field(channel.rate, value, self._one, fields[0].shape[-1])

    def _rates(self, state: Slots, p: Context) -> Array:
        """Return the rates as (kinds, sites..., paths), with NaN for one that cannot be used."""
        rates = np.concatenate([self._rate(c, state["fields"], p).real for c in self._channels])
        half = self.h() / 2
        is_usable = (rates > -_ROUNDING / half) & (rates < _MOST_JUMPS / half)
        rates = np.where(is_usable, rates, np.nan)
        running = functools.reduce(np.logical_and, (r.is_running(state) for r in self.others), True)
        return rates if np.ndim(running) == 0 else np.where(running, rates, 0)

    def _draw(self, key: Array, count: Array) -> tuple[Array, Array]:
        """Return the next clock, and unit normals by Box and Muller's formula."""
        first = count * (1 + 2 * self._normals)
        uniforms = [keyed_uniform(key, first + n) for n in range(1 + 2 * self._normals)]
        normals = [
            np.sqrt(-2 * np.log(radial)) * np.cos(2 * math.pi * angular)
            for radial, angular in zip(uniforms[1::2], uniforms[2::2], strict=True)
        ]
        return -np.log(uniforms[0]), np.concatenate(normals) if normals else key[:0]

    def _changes(
        self, channel: JumpChannel, fields: list[Array], sizes: Array, p: Context
    ) -> list[Array | None]:
        paths = fields[0].shape[-1]
        return [
            change and as_field(change, change(*fields, sizes, p._seeing(fields, n)), c.spec, paths)
            for n, (change, c) in enumerate(zip(channel.changes, self.setup.fields, strict=True))
        ]

    def _require_rates(self, state: Slots, p: Context) -> None:
        fields = state["fields"]
        if not all(np.isfinite(a).all() for a in fields):
            return
        for channel, rates in zip(self._channels, self._rates(state, p), strict=True):
            if np.isnan(rates).any():
                raise self._refusal(channel, "at the start")
            jumps = self._rate(channel, fields, p) * self.step_size / 2
            if np.any(abs(jumps.imag) > _ROUNDING * (1 + abs(jumps))):
                raise channel.rate.fail("returned a complex rate. Take its .real or abs.")

    def _refusal(self, channel: JumpChannel, when: str) -> Exception:
        return channel.rate.fail(
            f"gave a rate that is negative, is not finite, or makes over {2 * _MOST_JUMPS:.0e} "
            f"jumps in a step, {when}. If the fields can stray to where it is negative, write it "
            "as np.maximum(rate, 0)."
        )
