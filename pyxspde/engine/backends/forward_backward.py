"""Forward-backward problems, solved by iterating on whole paths."""

from collections.abc import Sequence

import numpy as np

from pyxspde.engine.backends.numpy_backend import over_steps, path_indices
from pyxspde.engine.discretisation.model import Model
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.program import Averages, Noise
from pyxspde.problem.context import Context
from pyxspde.problem.shapes import as_field

# For each cell, its values at every step: (steps + 1, components..., paths).
Histories = list[np.ndarray]


def iterate(
    model: Model, randoms: tuple[list, list], noises: tuple[list, list], paths: int
) -> tuple[Histories, Histories]:
    """Return the last iterate and the one before it, given the raw noise of every fine step.

    A step is P(h/2)(P(h/2) a + h f). Here f sees the previous iterate averaged over the step's two
    ends, and for a backward cell it is the rate in reversed time.
    """
    setup = model.setup
    steps, stride = (setup.points - 1) * model.stepping.steps, model.stepping.stride
    forward = range(len(setup.fields) - setup.backward_cells)
    backward = range(len(forward), len(setup.fields))
    directions = [(forward, backward, 1), (backward, forward, -1)]
    start = model.randoms(*randoms, Context(model.scope, setup.origin, paths)) or [0.0]

    current = previous = _first_guess(model, steps, paths)
    for _ in range(abs(setup.parameters["iterfb"])):
        previous, current = current, list(current)
        for cells, others, sign in directions[:: 1 if setup.parameters["iterfb"] > 0 else -1]:
            at = 0 if sign > 0 else steps
            p = Context(model.scope, min(setup.origin + at * model.step_size, setup.end), paths)
            fields = [history[at] for history in current]
            ends = [fields[n] for n in others]
            for n in cells:
                fields[n] = model.first_field(n, ends, start, p)
            reached = [fields]
            for here in range(at, at + sign * steps, sign):
                p = p.at(min(setup.origin + here * model.step_size, setup.end))
                means = [(history[here] + history[here + sign]) / 2 for history in previous]
                normals, smallest = over_steps(*noises, min(here, here + sign) * stride, stride)
                uniforms = list(map(model.stepping.own_uniforms, smallest))
                rates = model.equation.deriv(means, model.noises(normals, uniforms, p), p)
                half = model.linear.propagate(reached[-1], p, model.step_size / 2)
                kicked = [a + model.step_size * rate for a, rate in zip(half, rates, strict=True)]
                reached.append(model.linear.propagate(kicked, p, model.step_size / 2))
            for n in cells:
                current[n] = np.stack([fields[n] for fields in reached[::sign]])
    return current, previous


def _first_guess(model: Model, steps: int, paths: int) -> Histories:
    setup = model.setup
    specs = [ArraySpec(cell.components, (steps + 1,)) for cell in setup.fields]
    p = Context(model.scope, setup.origin, paths, local={"fbsize": [s.shape(paths) for s in specs]})
    guesses = [
        as_field(first, first(p), spec, paths, repeat_rows=True)
        if first
        else np.zeros(spec.shape(paths))
        for first, spec in zip(setup.firstfb, specs, strict=True)
    ]
    return [np.moveaxis(guess, -2, 0) for guess in guesses]


class ForwardBackwardBackend:
    """Its tracks are the fine run, the coarse one if any, and the fine run's previous iterate."""

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = models

    def begin(
        self,
        noise: Noise,
        starts: np.ndarray,
        sizes: np.ndarray,
        states: Sequence[Sequence[np.ndarray]] | None = None,
    ) -> "SolvedBatch":
        paths = path_indices(starts, sizes)
        randoms = noise.initial(paths)
        noises = noise.steps(paths, 0, noise.layout.steps)
        iterates = [
            (model.stepping.stride, *iterate(model, randoms, noises, len(paths)))
            for model in self._models
        ]
        return SolvedBatch([*((stride, last) for stride, last, _ in iterates), (1, iterates[0][2])])

    def restore(
        self,
        noise: Noise,
        starts: np.ndarray,
        sizes: np.ndarray,
        step: int,
        snapshot: Sequence[np.ndarray],
    ) -> "SolvedBatch":
        batch = self.begin(noise, starts, sizes)
        batch.advance(step)
        return batch


class SolvedBatch:
    """Finished paths, read step by step. The engine observes them itself."""

    def __init__(self, tracks: list[tuple[int, Histories]]) -> None:
        self._tracks, self._step = tracks, 0

    def advance(self, step: int, threads: int = 1) -> list[list[Averages]]:
        self._step = step
        return [[] for _ in self._tracks]

    def state(self, track: int) -> list[np.ndarray]:
        stride, histories = self._tracks[track]
        return [history[self._step // stride] for history in histories]

    def set_state(self, track: int, state: Sequence[np.ndarray]) -> None:
        raise TypeError("The paths of a forward-backward problem cannot be changed.")

    def all_finite(self) -> bool:
        return all(np.isfinite(a).all() for n in range(len(self._tracks)) for a in self.state(n))

    def snapshot(self) -> list[np.ndarray]:
        return []
