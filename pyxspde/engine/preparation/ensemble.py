"""A sequence of stages made ready to run, with one or two tracks that share their noise."""

import itertools
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np

from pyxspde.engine import limits
from pyxspde.engine.moments import Moments
from pyxspde.engine.partition import JACKKNIFE_GROUPS, Demands, choose_partition, in_whole_tiles
from pyxspde.engine.preparation.compilation import compile_stage
from pyxspde.engine.preparation.given_samples import review_samples, seed_to_go_on
from pyxspde.engine.preparation.method_choice import with_fitting_method
from pyxspde.engine.preparation.precedents import Precedents
from pyxspde.engine.preparation.saved_state import undisturbed
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.engine.preparation.watched import require_safe, watching
from pyxspde.errors import InputError
from pyxspde.problem.problem import Problem
from pyxspde.problem.recording import recorded
from pyxspde.problem.resolve import Resolution, as_sequence, resolve
from pyxspde.results.result import Output, Stage


@attrs.frozen(kw_only=True)
class Recipe:
    """All that is needed to make an ensemble again, here or on a worker.

    With ``uses_checks``, the problem's ``checks`` decides whether there is a coarse track.
    """

    problems: list[Problem]
    backend: str
    fine: Resolution | None = None
    coarse: Resolution | None = None
    uses_checks: bool = True
    stream: int = 0


class Ensemble:
    """Flat lists of observables and of outputs run over all stages.

    Attributes:
        recipe: The recipe with its methods looked up, so that a worker needs no plugins.
        stages: The fine track's set-ups. ``prepared`` and ``compiled`` are by stage too.
        independent: Paths do not interact, so their spread gives a sampling error.
    """

    def __init__(self, recipe: Recipe, precedents: Precedents | None = None) -> None:
        self._precedents = precedents
        self._make(recipe)
        pairs = zip(self.prepared, self.compiled, strict=True)
        if any(stage.traceability.precedent and not c.is_compiled for stage, c in pairs):
            # The callbacks act otherwise at these steps.
            self._precedents = None
            self._make(recipe)

    def _make(self, recipe: Recipe) -> None:
        self._notes: list[str] = []
        self.stages = resolve(recipe.problems, recipe.fine)
        with np.errstate(all="ignore"), undisturbed(self.stages):
            require_safe(self.stages)
            self._prepare(recipe)
            if (seed := seed_to_go_on(self.prepared[0])) is not None:
                note = (
                    f"The run starts where one with the seed {self.sampling.seed} ended, so it "
                    f"took the seed {seed}, lest each path get the same noise again."
                )
                first, *others = as_sequence(recipe.problems)
                recipe = attrs.evolve(recipe, problems=[first.replace(seed=seed), *others])
                self.stages = resolve(recipe.problems, recipe.fine)
                self._prepare(recipe)
                self._notes.append(note)
            self._notes += review_samples(self.prepared[0])
            self._divide_and_compile()

    def _prepare(self, recipe: Recipe) -> None:
        self.sampling = self.stages[0].sampling
        if recipe.fine and any(s.parameters["increments"] is not None for s in self.stages):
            raise InputError(
                "increments fixes the steps and the paths, so they cannot be chosen or refined. "
                "Use simulate."
            )
        is_check = recipe.uses_checks and self.sampling.checks
        by_track = [self.stages] * (1 + is_check)
        if recipe.coarse:
            by_track.append(resolve(recipe.problems, recipe.coarse))
        self.prepared: list[PreparedStage] = []
        self._notes = []
        for setups in zip(*by_track, strict=True):
            prepare = partial(
                PreparedStage,
                setups,
                is_check=is_check,
                previous=self.prepared[-1] if self.prepared else None,
                stream=recipe.stream,
                is_pilot=not recipe.uses_checks,
                precedents=self._precedents,
                is_last=len(self.prepared) + 1 == len(self.stages),
            )
            stage, notes = with_fitting_method(setups[0], prepare)
            self.prepared.append(stage)
            self._notes += notes
        self.methods = [stage.models[0].method for stage in self.prepared]
        pairs = zip(as_sequence(recipe.problems), self.methods, strict=True)
        self.recipe = attrs.evolve(recipe, problems=[p.replace(method=m) for p, m in pairs])

    @property
    def tracks(self) -> int:
        return len(self.prepared[0].observations)

    @property
    def work_per_path(self) -> int:
        return sum(stage.work_per_path for stage in self.prepared)

    @property
    def backend(self) -> str:
        """The backend's name, which is "numpy" if any part of a step needs that, and the GIL."""
        is_compiled = all(stage.is_compiled and not stage.called_out for stage in self.compiled)
        return "compiled" if is_compiled else "numpy"

    @property
    def is_stateful(self) -> bool:
        return any(stage.traceability.is_stateful for stage in self.prepared)

    @property
    def can_regroup(self) -> bool:
        """Whether paths may be run in batches of any size."""
        return all(stage.traceability.can_regroup for stage in self.prepared)

    @cached_property
    def independent(self) -> bool:
        with np.errstate(all="ignore"):
            return all(stage.traceability.paths_are_independent() for stage in self.prepared)

    @property
    def scatters(self) -> list[bool]:
        return [bool(o.scatters) for setup in self.stages for o in setup.observables.values()]

    @property
    def notes(self) -> list[str]:
        notes = list(self._notes)
        for setup, compiled in zip(self.stages, self.compiled, strict=True):
            where = f"Stage {setup.stage}: " if len(self.stages) > 1 else ""
            notes += [where + note for note in compiled.notes()]
            notes += setup.notes
        paths = self.sampling.paths
        if self.sampling.kind == "sobol" and paths & (paths - 1):
            notes.append(
                f"Sobol points are most even when ensembles[0] is a power of two, and {paths} is "
                "not. The averages are unbiased all the same."
            )
        return notes

    def describe(self) -> list[Output]:
        """Return the outputs with their axes and comparisons, and NaN for their means."""
        return [template for stage in self.prepared for template in stage.plan.templates]

    def records(self) -> list[Stage]:
        return [
            Stage(
                parameters=recorded({**stage.setup.parameters, "method": method.name}),
                calculus=stage.calculus,
            )
            for stage, method in zip(self.prepared, self.methods, strict=True)
        ]

    def by_stage(self, flat: Sequence[Any]) -> list[list[Any]]:
        """Divide a flat list with an item for each observable."""
        items = iter(flat)
        return [list(itertools.islice(items, len(setup.observables))) for setup in self.stages]

    def outputs(self, means: Sequence[Sequence[np.ndarray]], track: int = 0) -> list[np.ndarray]:
        """Return the outputs, given a track's averages by stage and observable.

        Every array has sub-ensembles along its first axis.
        """
        with np.errstate(all="ignore"):
            by_stage = [
                stage.observations[track].plan.apply(own)
                for stage, own in zip(self.prepared, means, strict=True)
            ]
        return [values for outputs in by_stage for values in outputs]

    def watched(self, means: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
        """Return the averages that no output shows, given a track's by stage and observable."""
        return [means[setup.stage][-1] for setup in watching(self.stages)]

    @property
    def watched_count(self) -> int:
        return len(watching(self.stages))

    def moments(self, means: Sequence[Sequence[np.ndarray]]) -> list[Moments]:
        """Reduce sub-ensembles, given their averages by track and observable.

        The list holds the outputs' values, then for each further track its errors of the step.
        With ``order`` = q, the coarse track's e = (fine - coarse)/(2^q - 1) is added to the value.
        The watched averages come last.
        """
        templates = self.describe()
        values, *others = (
            self.outputs(self.by_stage(own), track) for track, own in enumerate(means)
        )
        changes = [[a - b for a, b in zip(values, other, strict=True)] for other in others]
        for n, template in enumerate(templates):
            if self.prepared[template.stage].extrapolates:
                order = self.stages[template.stage].parameters["order"]
                changes[0][n] = changes[0][n] / (2**order - 1)
                values[n] = values[n] + changes[0][n]
        return [
            Moments.of(own, None if track else 0.0, is_first=template.kind == "scatter")
            for track, arrays in enumerate([values, *changes])
            for own, template in zip(arrays, templates, strict=True)
        ] + [Moments.of(own) for own in self.watched(self.by_stage(means[0]))]

    def bytes_per_task(self) -> int:
        partition = self.partition
        per_path = max(
            stage.state_per_path * limits.BYTES_PER_STATE_ELEMENT // 2 + stage.history_per_path * 16
            for stage in self.prepared
        )
        averages = sum(stage.averages_per_unit for stage in self.prepared)
        return partition.paths_per_task * per_path + partition.units_per_task * averages * 16

    def bytes_per_result(self, reduces: bool) -> int:
        partition = self.partition
        averages = sum(stage.averages_per_unit for stage in self.prepared)
        raw = partition.paths_per_task * self.raw_bytes_per_path()
        return 16 * averages * (1 if reduces else partition.units_per_task) + raw

    def raw_bytes_per_path(self) -> int:
        return sum(
            spec.size * (16 if spec.is_complex else 8) * stage.setup.points
            for stage in self.prepared
            if stage.setup.parameters["rawdata"]
            for probe in stage.probes
            for spec in probe.specs[: len(stage.setup.fields)]
        )

    def _divide_and_compile(self) -> None:
        sampling, stages, backend = self.sampling, self.prepared, self.recipe.backend
        is_alone = self.recipe.uses_checks and sampling.sub_ensembles == 1 and sampling.paths > 1
        spread = is_alone and sampling.kind == "random" and self.independent
        self.has_jackknife = spread and any(
            stage.plan.has_functions or stage.extrapolates for stage in stages
        )
        is_compiled = backend != "numpy" and not any(stage.obstacle for stage in stages)
        demands = Demands(
            work=self.work_per_path,
            state=max(stage.state_per_path for stage in stages),
            history=sum(stage.history_per_path for stage in stages),
            averages=sum(stage.averages_per_unit for stage in stages),
            has_lattice=any(setup.grid.size > 1 for setup in self.stages),
            calls_numpy=any(
                len(stage.plain_observables()) < len(stage.setup.observables)
                or stage.setup.parameters["rawdata"]
                for stage in stages
                if not stage.setup.is_weighted
            ),
            is_compiled=is_compiled,
            can_regroup=self.can_regroup,
            can_join=is_compiled
            and all(s.traceability.can_join_sub_ensembles(s.plain_observables()) for s in stages),
            least_unit=max(1, *(o.scatters for s in self.stages for o in s.observables.values())),
            groups=JACKKNIFE_GROUPS if self.has_jackknife else 1,
        )
        self.partition = choose_partition(sampling.paths, sampling.sub_ensembles, demands, spread)
        limits.require_memory(
            self.bytes_per_task(),
            f"Running {self.partition.paths_per_task:.4g} path(s) together",
            "Reduce ensembles[0] (and raise ensembles[1]), points or steps.",
        )
        usual = (
            self.partition if self.recipe.uses_checks else in_whole_tiles(self.partition, demands)
        )
        self.compiled = [compile_stage(stage, backend, usual) for stage in stages]
        for stage in self.compiled:
            if backend == "compiled" and stage.obstacle:
                raise InputError(
                    f"The problem cannot be compiled: {stage.obstacle.rstrip('.')}. "
                    "backend='auto' runs it on NumPy."
                )
