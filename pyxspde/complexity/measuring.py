"""Measuring the order of each resource, from differences between runs that share their noise."""

import contextlib
import math
import time
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.complexity.measurement import Measurement
from pyxspde.complexity.pilots.allowance import power_below
from pyxspde.complexity.pilots.level_sample import SCRAMBLES, LevelSample, Pilot
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.refinement import Refiner
from pyxspde.complexity.pilots.refusals import NoConvergence
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.scaling import ROUNDING, Scaling, of_differences, of_errors
from pyxspde.engine.runner import Runner
from pyxspde.errors import InputError, RunError
from pyxspde.options import Goal, RunOptions
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import as_sequence, resolve
from pyxspde.problem.validation import flag, positive

# Resolutions or sizes behind each order, and the relative noise sought in each difference. Tuned,
# to give orders within a few hundredths.
_FIT_POINTS = 5
_PRECISION = 0.02
# Sub-ensembles behind each sampling error, which is then known within about a tenth.
_REPEATS = 64
# The error of Sobol points falls unevenly from one power of two to the next.
_UNEVENNESS = 0.15
# With this limit, errors that do not converge are followed to pilots of about a second.
_TIME_LIMIT = 10.0


def measure(
    problem: Problem | Sequence[Problem],
    *,
    effort: float = 1.0,
    fixed_lattice: bool = False,
    backend: str = "auto",
    workers: int | None = None,
    executor: Any = None,
) -> Measurement:
    """Measure how a problem's errors fall with its samples, time steps and lattice sites.

    No ``compare`` is needed. The output times, and the box of a lattice, stay as they are.

    Parameters
    ----------
    problem : Problem or sequence of Problem
        A problem, or the stages of one sequence.
    effort : float, default 1
        Scales the size of the largest runs, which take about a second each at 1.
    fixed_lattice : bool, default False
        Keep the problem's lattice, and leave out its error.
    backend, workers, executor : optional
        As for `pyxspde.simulate`.

    Returns
    -------
    Measurement
        The errors and fitted orders. An error that does not converge is reported there, not
        raised.

    Raises
    ------
    InputError
        If the problem or an argument is invalid, or every output is a scatter.
    RunError
        If the paths become infinite or NaN at every step size tried.
    """
    effort, fixed_lattice = positive("effort", effort), flag("fixed_lattice", fixed_lattice)
    runner = Runner(RunOptions(backend=backend, workers=workers, executor=executor, progress=False))
    goal = Goal(
        tolerance=1e-9,
        multilevel=False,
        fixed_lattice=fixed_lattice,
        time_limit=_TIME_LIMIT * effort,
    )

    def start(problems: Problem | Sequence[Problem], fixed: bool) -> _Measuring:
        sampler = Sampler.of(runner, problems, fixed, most_halvings=30)
        sampler.short_effort *= effort
        return _Measuring(Refiner(sampler, goal, step_sensitivity=0.12))

    with runner, np.errstate(all="ignore"):
        found = start(problem, fixed_lattice).run()
        if found.scalings["time"].verdict != "hidden by noise":
            return found
        # Longer steps show larger changes, but need fewer output times.
        with contextlib.suppress(InputError, RunError):
            if sparse := _with_fewer_times(problem):
                in_time, work = start(sparse, not _is_rough(found.scalings.get("space"))).in_time()
                found = attrs.evolve(found, work=found.work + work)
                if in_time.fit:
                    note = (
                        "The time order was measured with fewer output times, to clear the noise."
                    )
                    scalings = found.scalings | {"time": in_time}
                    return attrs.evolve(found, scalings=scalings, notes=(*found.notes, note))
        return found


def _is_rough(in_space: Scaling | None) -> bool:
    """Say whether a finer lattice adds modes that matter, which may lower the time order."""
    return in_space is not None and in_space.verdict not in ("exact", "spectral")


def _with_fewer_times(problem: Problem | Sequence[Problem]) -> list[Problem] | None:
    """Return the stages with about ten output intervals, if the outputs keep their meaning."""
    setups = resolve(problem)
    factor = min(setup.points - 1 for setup in setups) // 10
    tied = any(
        setup.has_spectra
        or len({cell.grid for cell in setup.fields}) > 1
        or any(o.axes for o in setup.outputs)
        for setup in setups
    )
    if factor < 2 or tied:
        return None
    return [
        stage.replace(points=[1 + (setup.points - 1) // factor, *setup.parameters["points"][1:]])
        for stage, setup in zip(as_sequence(problem), setups, strict=True)
    ]


class _Measuring:
    def __init__(self, refiner: Refiner) -> None:
        self._refiner, self._error_model = refiner, refiner.error_model
        self._sampler, self._meshes = refiner.sampler, refiner.sampler.meshes
        self._on_finer_lattice: dict[Mesh, Pilot] = {}

    def run(self) -> Measurement:
        sampler, meshes = self._sampler, self._meshes
        self._establish()
        in_space = self._space() if meshes.refines_lattice else None
        is_rough = _is_rough(in_space)
        lattice = self._lattice_for_time(is_rough)
        in_time, least = self._time(lattice, is_rough)
        plain = max(meshes.user_lattice, self._error_model.coarsest)
        steps = self._usable_halvings(plain)[0].fine.steps
        in_samples = self._samples(Mesh(steps, plain)) if sampler.stochastic else None
        scalings = {"samples": in_samples, "time": in_time, "space": in_space}
        notes = list(sampler.refinability.notes)
        if meshes.refines_lattice:
            notes.append(
                f"The time order is that on {'×'.join(map(str, meshes.sites(lattice)[0]))} sites."
            )
        return Measurement(
            method=sampler.method_names,
            scalings={name: scaling for name, scaling in scalings.items() if scaling},
            fewest={
                "samples": 1,
                "time": least,
                "space": self._meshes.intervals(self._error_model.coarsest),
            },
            step_cost=self._step_cost(Mesh(8 * steps, plain)),
            work=sampler.work,
            notes=tuple(notes),
        )

    def in_time(self) -> tuple[Scaling, int]:
        """Return the scaling of the step error alone, and the work that it took."""
        self._establish()
        is_rough = self._meshes.refines_lattice
        return self._time(self._lattice_for_time(is_rough), is_rough)[0], self._sampler.work

    def _establish(self) -> None:
        # Errors that do not converge are a finding here, not a failure.
        with contextlib.suppress(NoConvergence):
            while self._refiner.establish():
                pass

    def _space(self) -> Scaling:
        refiner, error_model = self._refiner, self._error_model
        while error_model.lattices_with_space_errors():
            self._establish()
            if refiner.lattices.refine_comparison_steps(math.inf):
                continue
            lattices = error_model.lattices_with_space_errors()
            size = error_model.scales.worst(error_model.space_difference(lattices[-1])[0])
            enough = len(lattices) >= _FIT_POINTS and lattices[-1] >= min(
                self._meshes.user_lattice, 2**_FIT_POINTS
            )
            exact = size <= ROUNDING and lattices[-1] >= self._meshes.user_lattice
            if (
                enough
                or exact
                or not refiner.lattices.is_step_independent(lattices[-1])
                or not refiner.lattices.refine(math.inf)
            ):
                break
        lattices = [
            size
            for size in error_model.lattices_with_space_errors()
            if refiner.lattices.is_step_independent(size)
        ]
        for lattice in lattices:
            for pilot in error_model.space_pilots(lattice):
                self._reduce_noise(pilot)
        changes = [error_model.space_difference(lattice) for lattice in lattices]
        counts = np.array([self._meshes.intervals(lattice / 2) for lattice in lattices])
        factor = self._meshes.intervals(2.0**10) / self._meshes.intervals(2.0**9)
        return of_differences(counts, *self._worst(changes), factor=factor, may_be_spectral=True)

    def _lattice_for_time(self, is_rough: bool) -> float:
        """Look for a lattice so fine that a finer one has the same step errors."""
        error_model = self._error_model
        lattice = max(self._meshes.user_lattice, error_model.coarsest)
        while is_rough:
            halvings = self._usable_halvings(lattice)
            top = self._reduce_noise(halvings[min(_FIT_POINTS, len(halvings)) - 1])
            finer = Mesh(top.fine.steps, 2 * lattice)
            paths = self._refiner.allowance.first_paths(finer, finer.halved)
            is_affordable = self._sampler.is_short(finer, finer.halved, 4 * paths)
            if not (is_affordable and self._grows_with_lattice(top)):
                break
            lattice *= 2
        return lattice

    def _grows_with_lattice(self, halving: Pilot) -> bool:
        """Say whether halving the step changes the outputs by more on twice the sites."""
        (steps, lattice), scales = halving.fine, self._error_model.scales.values
        # Where stability sets the steps, a finer lattice would only set more of them.
        if self._usable_halvings(lattice)[0].fine.steps > 2:
            return False
        if (finer := Mesh(steps, 2 * lattice)) not in self._on_finer_lattice:
            paths = max(self._refiner.allowance.first_paths(finer, finer.halved), halving.paths / 2)
            self._on_finer_lattice[finer] = self._sampler.pilot(finer, finer.halved, paths)
        other = self._on_finer_lattice[finer]
        if other.overflowed or np.any(other.level.sizes > 2 * scales):
            return False
        gain = other.level.signals - 1.04 * halving.level.signals - 2 * other.level.noises
        return bool(np.any(gain > ROUNDING * scales))

    def _usable_halvings(self, lattice: float) -> list[Pilot]:
        """Halve the step from the longest stable one. Return the pilots past any that diverged."""
        refiner, error_model = self._refiner, self._error_model
        with contextlib.suppress(NoConvergence):
            while refiner.steps.refine(lattice, 2):
                pass
        if lattice not in error_model.lattices_with_step_errors():
            return self._usable_halvings(error_model.nearest_with_step_errors(lattice))
        while True:
            halvings = error_model.time_pilots(lattice)
            diverged = [
                n
                for n, x in enumerate(halvings)
                if np.any(x.level.sizes > 2 * error_model.scales.values)
            ]
            usable = halvings[min(diverged[-1] + 1, len(halvings) - 1) :] if diverged else halvings
            if not diverged and refiner.steps.coarsen(lattice):
                continue
            if len(usable) >= _FIT_POINTS or not refiner.steps.refine_to(lattice, math.inf):
                return usable

    def _time(self, lattice: float, is_rough: bool) -> tuple[Scaling, int]:
        """Return the scaling of the step error, and the fewest stable steps."""
        scaling = None
        halvings = self._usable_halvings(lattice)
        if self._meshes.refines_lattice:
            halvings = halvings[:_FIT_POINTS]
        for _ in range(2 * _FIT_POINTS):
            halvings = [self._reduce_noise(halving) for halving in halvings]
            scaling = self._scaling_of(halvings)
            finer = Mesh(2 * halvings[-1].fine.steps, halvings[-1].fine.lattice)
            # A fit that had to leave out coarse steps may still be short of the limit.
            is_short = scaling.fitted is not None and not scaling.fitted[-_FIT_POINTS:].all()
            precise = scaling.noises[-1] < 2 * _PRECISION * scaling.errors[-1]
            if scaling.verdict != "not a power law" and not (
                is_short and precise and not self._meshes.refines_lattice
            ):
                break
            if not (
                self._error_model.latest(finer, finer.halved)
                or self._refiner.steps.refine_to(finer.lattice, math.inf)
            ):
                break
            if (halving := self._error_model.latest(finer, finer.halved)) is None:
                break
            halvings.append(halving)
        assert scaling is not None
        # Steps that resolve a lattice's fastest modes show that lattice's order, which is higher.
        while is_rough and scaling.fitted is not None:
            last = int(np.flatnonzero(scaling.fitted)[-1])
            if not self._grows_with_lattice(halvings[last]):
                break
            if (scaling := self._scaling_of(halvings[:last])).fit is None:
                note = "the step error still grows with the sites; raise effort, or fix the lattice"
                scaling = attrs.evolve(scaling, verdict="not a power law", note=note)
        return scaling, int(scaling.counts[0])

    def _scaling_of(self, halvings: list[Pilot]) -> Scaling:
        counts = np.array([self._meshes.total_steps(x.fine.steps // 2) for x in halvings], float)
        changes = self._worst([(x.level.signals, x.level.noises) for x in halvings])
        return of_differences(counts, *changes, factor=2, may_be_spectral=False)

    def _samples(self, mesh: Mesh) -> Scaling:
        """Measure the sampling error at several sizes, from the spread of many sub-ensembles."""
        sampler = self._sampler
        least, most = sampler.sizes
        largest = max(power_below(self._affordable(mesh, None) / _REPEATS), 4 * least)
        if sampler.resizable:
            largest = min(largest, most)
            factor = 4 if largest >= 4**_FIT_POINTS * least else 2
            sizes = [largest // factor**n for n in range(_FIT_POINTS)][::-1]
            runs = [(size, _REPEATS, SCRAMBLES) for size in sizes if size >= least]
        else:
            runs = [(least, count, count) for count in (_REPEATS, 4 * _REPEATS, 16 * _REPEATS)]
        counts, errors = [], []
        for size, count, counted in runs:
            sample = LevelSample(sampler, mesh, None, size)
            sample.add(count)
            self._error_model.record_result(mesh, summary := sample.summarise().alone)
            counts.append(size * counted)
            errors.append(summary.noises * math.sqrt(count / counted))
        worst = np.array([self._error_model.scales.worst(error) for error in errors])
        return of_errors(
            np.array(counts, float), worst, worst / math.sqrt(2 * (_REPEATS - 1)), _UNEVENNESS
        )

    def _step_cost(self, mesh: Mesh) -> float:
        sampler = self._sampler
        paths = self._affordable(mesh, None) / 3
        if not sampler.stochastic:
            mesh = Mesh(
                mesh.steps * max(power_below(paths / sampler.least_paths(mesh, None)), 1),
                mesh.lattice,
            )
        size, count = sampler.divide(mesh, None, paths, pilot=True)
        sample = LevelSample(sampler, mesh, None, size)
        began = time.perf_counter()
        sample.add(count)
        return (time.perf_counter() - began) / max(sample.work, 1)

    def _reduce_noise(self, pilot: Pilot) -> Pilot:
        fine, coarse = pilot.fine, pilot.coarse
        while True:
            shortfall = min(self._refiner.allowance.shortfall(pilot, _PRECISION, ROUNDING / 10), 8)
            paths = power_below(min(2 * shortfall**2 * pilot.paths, self._affordable(fine, coarse)))
            if shortfall <= 1 or self._sampler.pilot_paths(fine, coarse, paths) < 2 * pilot.paths:
                return pilot
            larger = self._sampler.pilot(fine, coarse, paths)
            if larger.overflowed:
                return pilot
            self._error_model.record(pilot := larger)

    def _affordable(self, fine: Mesh, coarse: Mesh | None) -> float:
        """Return the paths of the largest run."""
        many = 10**6 if self._sampler.stochastic else self._sampler.least_paths(fine, coarse)
        return many * self._sampler.short_effort / self._sampler.effort(fine, coarse, many)

    def _worst(self, changes: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """Return the relative changes and noises of the output that changes most."""
        if not changes:
            return np.zeros(0), np.zeros(0)
        sizes, noises = np.moveaxis(np.array(changes) / self._error_model.scales.values, 1, 0)
        clear = np.maximum(sizes - 2 * noises, 0)[-3:]
        output = int(np.argmax(np.sqrt(clear).sum(axis=0) + 1e-6 * noises[-1]))
        return sizes[:, output], noises[:, output]
