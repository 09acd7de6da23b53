"""A stage that has been tried on a few paths: its models, noise and outputs."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyxspde.engine import limits
from pyxspde.engine.backends.numpy_backend import at_full_shape
from pyxspde.engine.discretisation.calculus import given_equation
from pyxspde.engine.discretisation.model import Model
from pyxspde.engine.discretisation.noise_scaling import noise_layout
from pyxspde.engine.discretisation.rules import uniforms_of_rules
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.engine.methods.method import Method
from pyxspde.engine.preparation.increments import normals_from
from pyxspde.engine.preparation.observation import Observation
from pyxspde.engine.preparation.outputs import OutputPlan
from pyxspde.engine.preparation.precedents import Precedents
from pyxspde.engine.preparation.probe import Probe
from pyxspde.engine.preparation.traceability import Traceability
from pyxspde.errors import InputError
from pyxspde.kernels.program import Noise
from pyxspde.noise.given import GivenNoise
from pyxspde.noise.source import NoiseSource
from pyxspde.problem.indexed import indexed_of
from pyxspde.problem.setup import Setup

# With this many steps, a negative rate or a NaN barrier is put down to its callback.
_STEPS_BEYOND_DOUBT = 4096


class PreparedStage:
    """Lists are by track: the fine one, then the coarse one if there is one.

    Attributes:
        stride: Fine steps in a step of the coarsest track.
        end_step: The fine step at the end of the range. Spectra go on to ``last_step``.
        is_check: The tracks are xSPDE's two runs. A spectrum of the fine one then samples the mean
            of each two steps.
        observations: One for each track that is observed. ``plan`` has the fine track's outputs.
        obstacle: Why the steps cannot be traced, if they cannot.
    """

    handed_on: list[list[np.ndarray]]

    def __init__(
        self,
        setups: Sequence[Setup],
        method: Method,
        is_check: bool,
        previous: "PreparedStage | None",
        stream: int,
        is_last: bool,
        is_pilot: bool,
        precedents: Precedents | None = None,
    ) -> None:
        """With ``is_check``, the tracks are xSPDE's two runs at the steps of one set-up."""
        self.setup = setup = setups[0]
        self.is_last = is_last
        steps = [2 * setup.steps, setup.steps] if is_check else [each.steps for each in setups]
        if steps[0] % steps[-1]:
            raise InputError(f"{steps[0]} fine steps cannot share noise with {steps[-1]} coarse.")
        self.stride, self.output_every = steps[0] // steps[-1], steps[0]
        self.is_check = is_check
        self.end_step = self.last_step = (setup.points - 1) * steps[0]
        if setup.has_spectra:
            self.last_step += steps[0] - (self.stride if is_check or self.stride == 1 else 0)
        # A pilot's long steps may be all that is wrong, and then it only has to fail.
        self.explains_failures = not is_pilot or self.last_step >= _STEPS_BEYOND_DOUBT
        self.layout = noise_layout(setup, method, self.last_step, *uniforms_of_rules(setup))
        limits.free_earlier_runs(setup)
        limits.require_room_to_start(setup, self.layout)

        fine = Stepping(steps=steps[0], remembered_steps=(self.stride - 1) * setup.has_spectra)
        coarse = Stepping(steps=steps[-1], stride=self.stride, keeps_fine_uniforms=is_check)
        self.models = [
            Model(s, method, stepping) for s, stepping in zip(setups, (fine, coarse), strict=False)
        ]
        before = previous.handed_on if previous else [[] for _ in setups]
        examine = precedents.traceability if precedents else Traceability
        self.traceability = examine(self.models[0], self.layout, before[0])
        self.probes = [self.traceability.probe]
        for model, cells in zip(self.models[1:], before[1:], strict=True):
            specs = model.specs_like(self.models[0].layout.split(self.probes[0].specs))
            self.probes.append(Probe(model, self.layout, cells, specs, self.probes[0].takes_step))
            self.traceability.confirm_with(self.probes[-1])
        self.handed_on = [[a[..., :1] for a in p.model.handed_on(p.state)] for p in self.probes]
        limits.require_room_for_averages(setup, self.probes[0].lines)
        self.plan = OutputPlan(self.models[0].scope, self.probes[0].lines)
        self.observations = [
            self._observation(probe, shares_plan=is_check or not n)
            for n, probe in enumerate(self.probes)
        ]
        # Forward-backward iteration also shows the fine track's last iterate but one.
        self.observations += self.observations[: bool(setup.backward_cells)]

        sampling = setup.sampling
        # Later stages often keep the default seed, so the first stage's must reach them.
        self.seeds = (setup.parameters["seed"], stream, setup.stage, sampling.seed)
        self.noise: Noise = NoiseSource(
            self.layout,
            seed=self.seeds[0],
            stream=self.seeds[1:],
            sampling=sampling.kind,
            paths_per_scramble=sampling.paths,
            output_every=self.output_every,
        )
        if (given := setup.parameters["increments"]) is not None:
            normals = normals_from(given, setup, self.last_step, self.models[0].step_size)
            self.noise = GivenNoise(normals, self.noise)
        self.obstacle = self.traceability.step.obstacle
        if setup.backward_cells:
            self.obstacle = "forward-backward iteration keeps whole paths"

    @property
    def extrapolates(self) -> bool:
        return self.is_check and self.setup.parameters["order"] > 0

    @property
    def reads_noise(self) -> bool:
        return bool(self.setup.jumps) or self._steps_read_noise

    @cached_property
    def _steps_read_noise(self) -> bool:
        """Whether the steps use their noise. If they cannot be traced, it is assumed."""
        step = self.traceability.step
        if step.obstacle or self.setup.backward_cells:
            return len(step.inputs) > len(self.probes[0].specs)
        state = {f"input{n}" for n in range(len(self.probes[0].specs))} | {"t"}
        return any(op == "input" and attr[0] not in state for op, _, attr, _ in step.signature[0])

    @property
    def calculus(self) -> str | None:
        """The calculus in which the noise is read, if there is noise."""
        method = self.models[0].method
        declared = given_equation(self.setup, method)[1]
        return (declared or method.calculus or "unknown") if self._steps_read_noise else None

    @property
    def work_per_path(self) -> int:
        """Site-steps for each path, over all tracks."""
        rounds = abs(self.setup.parameters["iterfb"]) if self.setup.backward_cells else 1
        by_track = (m.setup.grid.size * (self.last_step // m.stepping.stride) for m in self.models)
        return rounds * sum(by_track)

    @property
    def state_per_path(self) -> int:
        """Elements of state and of one step's noise, for each path."""
        state = sum(spec.size for probe in self.probes for spec in probe.specs)
        return state + sum(spec.size for spec in self.layout.normals + self.layout.uniforms)

    @property
    def history_per_path(self) -> int:
        """Elements kept until the stage ends, for spectra, raw paths or iteration."""
        setup = self.setup
        if setup.backward_cells:
            return 2 * self.last_step * self.state_per_path
        cells = sum(cell.spec.size for cell in setup.fields + setup.auxiliary)
        samples = self.last_step * setup.has_spectra + setup.points * setup.parameters["rawdata"]
        return cells * samples * len(self.models)

    @property
    def averages_per_unit(self) -> int:
        shapes = (observation.plan.shapes for observation in self.observations)
        return sum(math.prod(shape) for by_number in shapes for shape in by_number.values())

    def next_output(self, step: int) -> int | None:
        """Return the first fine step, from ``step`` on, that ends at an output time."""
        found = -(-step // self.output_every) * self.output_every
        return found if found <= self.end_step else None

    def spectrum_samples(self, track: int) -> tuple[int, float]:
        """Return the number of samples in a transform in time, and their spacing over √(2π)."""
        setup, is_paired = self.setup, self.is_check and not track
        length = setup.points * self.models[track].stepping.steps // (1 + is_paired)
        return length, setup.points * setup.dt / (length * math.sqrt(2 * math.pi))

    def plain_observables(self) -> list[int]:
        """Return the observables that are a mean over independent paths at each output time."""
        setup = self.setup
        if setup.is_weighted or setup.backward_cells:
            return []
        return [
            n
            for n, observable in setup.observables.items()
            if not (observable.bin_edges or observable.scatters or observable.transforms[0])
            and not ((indexed := indexed_of(observable)) and indexed.average)
        ]

    def first_states(
        self, before: Sequence[Sequence[np.ndarray]], paths: np.ndarray
    ) -> list[list[np.ndarray]]:
        """Return each track's first state, for a backend that does not make them itself."""
        randoms, count = self.noise.initial(paths), len(paths)
        states: list[list[np.ndarray]] = []
        for track, probe in enumerate(self.probes):
            shares_start = (
                track and self.traceability.start.is_stateful and self.is_check and not before[0]
            )
            # A start that draws its own random numbers is called once, for both runs of a check.
            state = (
                probe.model.restarted(self.models[0].layout.split(states[0]))
                if shares_start
                else probe.model.initial(before[track], *randoms, count)
            )
            states.append(at_full_shape(state, probe.specs, count))
        return states

    def _observation(self, probe: Probe, shares_plan: bool) -> Observation:
        plan = self.plan if shares_plan else OutputPlan(probe.model.scope, probe.lines)
        return Observation(
            probe.model, plan, {n: lines.shape[:-1] for n, lines in probe.lines.items()}
        )
