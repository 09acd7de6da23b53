"""The equation near the states that a few of its paths pass through."""

import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.randomness import OUTPUT_SETTINGS
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.engine.discretisation.model import Model
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.errors import InputError
from pyxspde.problem.resolve import Resolution
from pyxspde.problem.setup import Setup

# The relative step of the central differences, and the size below which a field counts as zero.
_SHIFT, _SMALLEST = 1e-6, 1e-3
# States are taken at this many even times, and around as many of the fastest changes. With noise
# they are shared among a few paths.
_TIMES, _PATHS = 24, 4
# The relative error and the most steps of an adaptive solution.
_PRECISION, _MOST_STEPS = 1e-8, 5000
# The most unknowns of one Jacobian, and the most values of a path that are kept.
_MOST_UNKNOWNS, _MOST_VALUES = 256, 1 << 16


def can_linearise(sampler: Sampler) -> bool:
    """Say whether the paths are independent, and follow a small enough equation and no rule."""

    def is_plain(setup: Setup) -> bool:
        has_rules = setup.stop or setup.reflect or setup.jumps or setup.project or setup.auxiliary
        is_small = sum(cell.rows for cell in setup.fields) <= _MOST_UNKNOWNS
        return is_small and not (has_rules or setup.noises.uniform or setup.is_weighted)

    return sampler.refinability.example.can_regroup and all(map(is_plain, sampler.meshes.setups))


class Neighbourhood:
    """The equation of a stage near one state.

    Points near it are real arrays (sites, unknowns, paths), in which imaginary parts are further
    unknowns. If the drift couples sites, the whole lattice counts as one site.

    Attributes:
        centre: The state itself, as a point with one path.
        sizes: The largest size of each component from the first output on, in the same shape.
        jacobian: That of the drift, as (sites, unknowns, unknowns).

    Raises:
        InputError: If a callback refuses the points, or the Jacobian is too large.
    """

    def __init__(
        self, stage: PreparedStage, cells: list[np.ndarray], peaks: list[np.ndarray], t: float
    ) -> None:
        self.setup, self.t, self._stage, self._model = stage.setup, t, stage, stage.models[0]
        self.step_size = self._model.step_size
        self._is_complex = any(map(np.iscomplexobj, cells))
        self._specs = stage.probes[0].specs[: len(cells)]
        lattices = {cell.grid.size for cell in self.setup.fields}
        self._sites = min(lattices) if len(lattices) == 1 else 1
        self.centre = self._points(cells)
        if self._sites > 1 and self._couples_sites():
            self._sites = 1
            self.centre = self._points(cells)
        if self.centre.shape[1] > _MOST_UNKNOWNS * (1 + self._is_complex):
            raise InputError("The drift couples too many unknowns.")
        self.sizes = self._points([(1 + 1j) * x if self._is_complex else x for x in peaks])
        shifts = self._shifts() * np.eye(self.centre.shape[1])
        ahead, behind = np.split(self.rates(self.centre + np.dstack([shifts, -shifts])), 2, axis=-1)
        self.jacobian = (ahead - behind) / (2 * shifts.sum(axis=1, keepdims=True))

    def rates(
        self, points: np.ndarray, noise: np.random.Generator | None = None, delay: float = 0.0
    ) -> np.ndarray:
        """Return the drift, with a step's noise term if a generator is given."""
        model, fields, paths = self._model, self._cells(points), points.shape[-1]
        p = model.context(fields, self.t + delay, paths)
        draw = noise.standard_normal if noise else np.zeros
        noises = model.noises([draw(x.shape(paths)) for x in self._stage.layout.normals], [], p)
        rates = model.linear.without_fixed_ends(model.equation.deriv(fields, noises, p))
        pairs = zip(rates, fields, strict=True)
        return self._points([np.broadcast_to(rate, field.shape) for rate, field in pairs])

    def stepped(self, division: int, count: int) -> np.ndarray:
        """Return the centre after some of the method's steps on the drift, divided further."""
        setup = attrs.evolve(self.setup, linear=(None,) * len(self.setup.linear))
        steps = division * self._model.stepping.steps
        model, state = (
            Model(setup, self._model.method, Stepping(steps=steps)),
            self._cells(self.centre),
        )
        silence = [np.zeros(spec.shape(1)) for spec in self._stage.layout.normals]
        for n in range(count):
            state = model.advance(state, silence, [], self.t + n * model.step_size)
        return self._points(state)

    def solved(self, point: np.ndarray, start: float, end: float) -> np.ndarray:
        """Carry a point between two delays by the drift, with LSODA's adaptive steps."""
        from scipy.integrate import odeint

        band = point.shape[1] - 1
        with filtered("ignore"):
            path, report = odeint(
                lambda y, delay: self.rates(y.reshape(point.shape), delay=delay).ravel(),
                point.ravel(),
                [min(start, end), end],
                rtol=_PRECISION,
                atol=(_PRECISION * np.maximum(self.sizes, _SHIFT * self.sizes.max())).ravel()
                + 1e-300,
                tcrit=[end],
                ml=band,
                mu=band,
                mxstep=_MOST_STEPS,
                full_output=True,
            )
        is_done = report["message"] == "Integration successful."
        return path[-1].reshape(point.shape) if is_done else np.full_like(point, np.nan)

    def resolvent(self, s: float) -> np.ndarray:
        """Return (1 - sJ)⁻¹ at each site."""
        return np.linalg.inv(np.eye(self.centre.shape[1]) - s * self.jacobian)

    def observed(self, points: np.ndarray, example: PreparedStage) -> list[np.ndarray]:
        """Return the observables of ``example``, which must be on this lattice."""
        model, fields = example.models[0], self._cells(points)
        p = model.context(fields, self.t, points.shape[-1])
        return [np.asarray(model.observe(n, fields, p)) for n in example.setup.observables]

    def _shifts(self) -> np.ndarray:
        sizes = np.abs(self.centre)
        return _SHIFT * np.maximum(sizes, _SMALLEST * (sizes.max() or 1))

    def _couples_sites(self) -> bool:
        """Move a random half of the sites, and then the rest, and look at those left alone."""
        is_moved = np.random.default_rng(0).permutation(self._sites) % 2 == np.c_[[0, 1, 2]]
        masks = is_moved.T[:, np.newaxis]
        weights = np.linspace(1, 2, self.centre.shape[1])[:, np.newaxis]
        rates = self.rates(self.centre + masks * weights * self._shifts())
        return bool(np.any((rates != rates[..., -1:]) & ~masks))

    def _points(self, cells: list[np.ndarray]) -> np.ndarray:
        rows = np.concatenate([a.reshape(-1, self._sites, a.shape[-1]) for a in cells])
        rows = np.concatenate([rows.real, rows.imag]) if self._is_complex else rows.real
        return rows.swapaxes(0, 1)

    def _cells(self, points: np.ndarray) -> list[np.ndarray]:
        rows = points.swapaxes(0, 1)
        if self._is_complex:
            rows = rows[: len(rows) // 2] + 1j * rows[len(rows) // 2 :]
        ends = np.cumsum([spec.size // self._sites for spec in self._specs])
        return [
            (own if spec.is_complex else own.real).reshape(spec.shape(points.shape[-1]))
            for own, spec in zip(np.split(rows, ends[:-1]), self._specs, strict=True)
        ]


def neighbourhoods(sampler: Sampler, mesh: Mesh) -> Iterator[Neighbourhood]:
    """Run a few paths at a mesh's steps on the user's lattice, and yield states along them."""
    meshes, problems, strides = sampler.meshes, [], []
    stages = zip(sampler.refinability.problems, meshes.setups, meshes.steps(mesh), strict=True)
    for problem, setup, steps in stages:
        total = steps * max(setup.points - 1, 1)
        size = sum(cell.spec.size for cell in setup.fields)
        strides.append(math.ceil(total / max(_MOST_VALUES // size, _TIMES)))
        problems.append(
            problem.replace(
                points=[math.ceil(total / strides[-1]) + 1, *setup.parameters["points"][1:]],
                observe=[_parts_of_cell(setup, n) for n in range(len(setup.fields))],
                **dict.fromkeys(OUTPUT_SETTINGS),
            )
        )
    resolution = Resolution(tuple(strides), None)
    ensemble = sampler.runner.prepare(problems, fine=resolution, paths=1)
    paths = _PATHS if sampler.stochastic else 1
    by_stage = sampler.runner.sample(ensemble, 0, paths).means[0]
    sampler.account.work += paths * ensemble.work_per_path
    for stage, means in zip(ensemble.prepared, by_stage, strict=True):
        for path in range(paths):
            given, own = meshes.setups[stage.setup.stage], [values[path] for values in means]
            yield from _along_path(stage, given, own, _TIMES // paths)


def _parts_of_cell(setup: Setup, n: int) -> Callable[..., np.ndarray]:
    count, axes = setup.fields[n].rows, len(setup.fields[n].components)

    def parts(*a: np.ndarray) -> np.ndarray:
        rows = a[n].reshape(count, *a[n].shape[axes:])
        return np.concatenate([rows.real, rows.imag])

    return parts


def _along_path(
    stage: PreparedStage, given: Setup, means: list[np.ndarray], times: int
) -> Iterator[Neighbourhood]:
    """``means`` has the real and imaginary rows of each cell, as (rows, times, sites...)."""
    setup, cells, peaks = stage.setup, [], []
    first_output = math.ceil((setup.points - 1) / max(given.points - 1, 1))
    for values, spec in zip(means, stage.probes[0].specs, strict=False):
        real, imaginary = np.split(np.moveaxis(values, 1, -1), 2)
        rows = real + 1j * imaginary if spec.is_complex else real
        largest = np.abs(rows[..., first_output:]).max(
            axis=tuple(range(1, rows.ndim)), keepdims=True
        )
        cells.append(rows.reshape(spec.shape(setup.points)))
        peaks.append(np.broadcast_to(largest, (*rows.shape[:-1], 1)).reshape(spec.shape(1)))
    changes = [
        (np.abs(np.diff(a)) / np.maximum(peak, 1e-300)).reshape(-1, setup.points - 1).max(axis=0)
        for a, peak in zip(cells, peaks, strict=True)
    ]
    fastest = np.argsort(np.max(changes, axis=0))[-times:]
    even = np.linspace(0, setup.points - 1, times).round().astype(int)
    for n in np.unique([*even, first_output, *fastest, *(fastest + 1)]):
        yield Neighbourhood(stage, [a[..., n : n + 1] for a in cells], peaks, setup.times()[n])
