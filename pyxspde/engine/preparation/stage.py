"""A stage made ready to run: its models, noise, outputs and backend."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pyxspde.engine import limits
from pyxspde.engine.backends.forward_backward import ForwardBackwardBackend
from pyxspde.engine.backends.numpy_backend import NumpyBackend, at_full_shape
from pyxspde.engine.backends.verification import agrees
from pyxspde.engine.discretisation.model import Model, Stepping
from pyxspde.engine.discretisation.noise_scaling import noise_layout
from pyxspde.engine.methods.method import Method
from pyxspde.engine.partition import Partition
from pyxspde.engine.preparation.observation import Observation
from pyxspde.engine.preparation.outputs import OutputPlan
from pyxspde.engine.preparation.probe import Probe
from pyxspde.engine.preparation.traceability import Traceability
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import ArraySpec, Untraceable
from pyxspde.kernels.program import Backend, Batch, PathProgram
from pyxspde.noise.source import NoiseSource
from pyxspde.problem.callbacks import CallbackError
from pyxspde.problem.setup import Setup

_VERIFIED_PATHS = 3
# On a lattice of more elements than this, a kernel is checked on one step of one path.
_LARGE_STATE = 1 << 14


class PreparedStage:
    """Tracks are the fine run, then the coarse one if there is one.

    Attributes:
        stride: Fine steps in a step of the coarsest track.
        end_step: The fine step at the end of the range. Spectra go on to ``last_step``.
        pairs_samples: A spectrum of the fine run samples the mean of each two steps.
        views: One for each track that is observed. ``plan`` has the fine track's outputs.
        in_backend: The observables that the backend averages. The engine does the ``on_host`` ones.
        obstacle: Why the steps are not compiled, if they were to be.
        path_steps_a_call: How much the backend does in a short time, learnt during the run.
    """

    handed_on: list[list[np.ndarray]]

    def __init__(
        self,
        setups: Sequence[Setup],
        method: Method,
        is_check: bool,
        previous: "PreparedStage | None",
        stream: int,
    ) -> None:
        """With ``is_check``, the tracks are xSPDE's two runs at the steps of one set-up."""
        self.setup = setup = setups[0]
        steps = [2 * setup.steps, setup.steps] if is_check else [each.steps for each in setups]
        if steps[0] % steps[-1]:
            raise InputError(f"{steps[0]} fine steps cannot share noise with {steps[-1]} coarse.")
        self.stride, self.output_every = steps[0] // steps[-1], steps[0]
        self.pairs_samples = is_check
        self.end_step = self.last_step = (setup.points - 1) * steps[0]
        if setup.has_spectra:
            self.last_step += steps[0] - (self.stride if is_check or self.stride == 1 else 0)
        self.layout = noise_layout(setup, method, self.last_step)
        limits.require_room_to_start(setup, self.layout)

        fine = Stepping(steps=steps[0], remembers=(self.stride - 1) * setup.has_spectra)
        coarse = Stepping(steps=steps[-1], stride=self.stride, keeps_fine_uniforms=is_check)
        self.models = [
            Model(s, method, pace) for s, pace in zip(setups, (fine, coarse), strict=False)
        ]
        before = previous.handed_on if previous else [[] for _ in setups]
        self.survey = Traceability(self.models[0], self.layout, before[0])
        self.probes = [self.survey.probe]
        for model, cells in zip(self.models[1:], before[1:], strict=True):
            specs = model.state_specs_like(self.probes[0].specs)
            self.probes.append(Probe(model, self.layout, cells, specs, self.probes[0].takes_step))
        self.handed_on = [[a[..., :1] for a in p.state[: p.model.visible]] for p in self.probes]
        limits.require_room_for_averages(setup, self.probes[0].lines)
        self.plan = OutputPlan(self.models[0].scope, self.probes[0].lines)
        self.views = [
            self._view(probe, shares_plan=is_check or not n) for n, probe in enumerate(self.probes)
        ]
        # Forward-backward iteration also shows the fine run's last iterate but one.
        self.views += self.views[: bool(setup.backward_cells)]

        sampling = setup.sampling
        # Later stages often keep the default seed, so the first stage's must reach them.
        self.seeds = (setup.parameters["seed"], stream, setup.stage, sampling.seed)
        self.noise = NoiseSource(
            self.layout,
            seed=self.seeds[0],
            stream=self.seeds[1:],
            sampling=sampling.kind,
            paths_per_scramble=sampling.paths,
            output_every=self.output_every,
        )
        self.obstacle = self.survey.step.obstacle
        if setup.backward_cells:
            self.obstacle = "forward-backward iteration keeps whole paths"
        self.is_compiled = False
        self.path_steps_a_call = 0

    @property
    def extrapolates(self) -> bool:
        return self.pairs_samples and self.setup.parameters["order"] > 0

    @property
    def work_per_path(self) -> int:
        """Site-steps for each path, over all tracks."""
        rounds = abs(self.setup.parameters["iterfb"]) if self.setup.backward_cells else 1
        by_track = (m.setup.grid.size * (self.last_step // m.pace.stride) for m in self.models)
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
        shapes = (view.plan.shapes for view in self.views)
        return sum(math.prod(shape) for by_number in shapes for shape in by_number.values())

    def plain_observables(self) -> list[int]:
        """Return the observables that are a mean over independent paths at each output time."""
        setup = self.setup
        if setup.is_weighted or setup.backward_cells:
            return []
        return [
            n
            for n, observable in setup.observables.items()
            if not (observable.bin_edges or observable.scatters or observable.transforms[0])
        ]

    def choose_backend(self, backend: str, partition: Partition) -> None:
        self.spread = partition.spread
        if backend != "numpy" and not self.obstacle:
            traced = [n for n in self.plain_observables() if not self.survey.observers[n].obstacle]
            self._use(traced)
            self.obstacle = self._compile(partition)
            self.is_compiled = not self.obstacle
        if not self.is_compiled:
            self._use(self.plain_observables())
            self.backend: Backend = self.numpy_backend

    def begin(
        self, starts: np.ndarray, sizes: np.ndarray, states: list[list[np.ndarray]] | None
    ) -> tuple[Batch, bool]:
        """Begin a batch; say whether it is on NumPy, as it is if its start proves complex."""
        on_numpy = not self.is_compiled or any(
            np.iscomplexobj(values) and not spec.is_complex
            for state, track in zip(states or (), self._program.tracks, strict=False)
            for values, spec in zip(state, track.state, strict=True)
        )
        backend = self.numpy_backend if on_numpy else self.backend
        return backend.begin(self.noise, starts, sizes, states), on_numpy

    def first_states(
        self, before: Sequence[Sequence[np.ndarray]], paths: np.ndarray
    ) -> list[list[np.ndarray]]:
        """Return each track's first state, for a backend that does not make them itself."""
        randoms, count = self.noise.initial(paths), len(paths)
        states: list[list[np.ndarray]] = []
        for track, probe in enumerate(self.probes):
            shares_start = (
                track and self.survey.start.is_stateful and self.pairs_samples and not before[0]
            )
            # A start that draws its own random numbers is called once, for both runs of a check.
            state = (
                probe.model.restarted(states[0])
                if shares_start
                else probe.model.initial(before[track], *randoms, count)
            )
            states.append(at_full_shape(state, probe.specs, count))
        return states

    def notes(self, backend: str) -> list[str]:
        if backend == "numpy":
            return []
        if self.obstacle:
            return [f"The steps ran on NumPy: {self.obstacle}"]
        parts = [self.survey.observers[n] for n in self.plain_observables()] + [self.survey.start]
        notes = [f"One callback ran on NumPy: {part.obstacle}" for part in parts if part.obstacle]
        if special := [str(n) for n in self.setup.observables if n not in self.plain_observables()]:
            notes.append(
                f"Observables {', '.join(special)} ran on NumPy, as densities, scatters, spectra "
                "in time and weighted paths do."
            )
        return notes

    def _view(self, probe: Probe, shares_plan: bool) -> Observation:
        plan = self.plan if shares_plan else OutputPlan(probe.model.scope, probe.lines)
        return Observation(
            probe.model, plan, {n: lines.shape[:-1] for n, lines in probe.lines.items()}
        )

    def _use(self, in_backend: list[int]) -> None:
        self.in_backend = in_backend
        self.on_host = [n for n in self.setup.observables if n not in in_backend]
        is_own_start = not self.setup.stage and self.survey.can_regroup
        self.starts_in_backend = is_own_start or bool(self.setup.backward_cells)
        self._program = self._program_with(self.survey.traced_specs)
        self.numpy_backend: Backend = NumpyBackend(
            self._program_with(self.probes[0].specs), spread=self.spread
        )
        if self.setup.backward_cells:
            self.numpy_backend = ForwardBackwardBackend(self.models)

    def _program_with(self, specs: list[ArraySpec]) -> PathProgram:
        tracks = tuple(
            view.as_track(specs, self.in_backend, self.starts_in_backend)
            for view in self.views[: len(self.models)]
        )
        setup = self.setup
        h = self.models[0].step_size
        return PathProgram(
            setup.space_dims, tracks, self.layout, setup.origin, h, self.output_every, setup.points
        )

    def _compile(self, partition: Partition) -> str | None:
        """Make the compiled backend, or return why it cannot be trusted."""
        from pyxspde.kernels.codegen import compile_backend

        for lifts_constants in (True, False):
            for model in self.models:
                model.scope.lifts_constants = lifts_constants
            try:
                self.backend = compile_backend(
                    self._program,
                    paths=self.survey.trace_paths,
                    unit_size=partition.unit_size,
                    units=partition.units_per_task,
                    spread=self.spread,
                )
            except (Untraceable, CallbackError) as error:
                return str(error)
            if self._agrees_with_numpy(partition):
                return None
        return "the traced functions gave other values than NumPy on the first steps"

    def _agrees_with_numpy(self, partition: Partition) -> bool:
        is_large = self.state_per_path > _LARGE_STATE
        count = min(partition.unit_size, 1 if is_large else _VERIFIED_PATHS)
        if self.survey.trace_paths == self.setup.sampling.paths and not self.survey.can_regroup:
            count = self.survey.trace_paths
        units = -(-count // partition.unit_size)
        starts = partition.unit_size * np.arange(units)
        sizes = np.minimum(partition.unit_size, count - starts)
        states = None
        if not self.starts_in_backend:
            picked = np.arange(count) % self.probes[0].paths
            states = [
                [values[..., picked % probe.paths] for values in probe.state]
                for probe in self.probes
            ]
        last = min(self.last_step, self.stride * (1 if is_large else 2))
        return agrees(
            partial(self.backend.begin, self.noise, starts, sizes, states),
            partial(self.numpy_backend.begin, self.noise, starts, sizes, states),
            sorted({0, last}),
            len(self.models),
        )
