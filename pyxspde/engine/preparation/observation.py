"""One track of a stage as it is observed, and as a backend is given it."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import attrs
import numpy as np

from pyxspde.engine.discretisation.model import Model
from pyxspde.engine.preparation.call_times import Times, event_times, output_times, step_times
from pyxspde.engine.preparation.outputs import OutputPlan
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.kernels.program import Track
from pyxspde.kernels.tracing import is_traced
from pyxspde.kernels.tracing.timetable import timetable
from pyxspde.problem.context import Context
from pyxspde.problem.indexed import indexed_of


class Unusable:
    """Stands for a value of ``p`` that differs between the times of one call. Any use fails."""

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("This value differs between the paths")

    __array__ = __bool__ = __eq__ = __repr__ = _refuse


@attrs.frozen
class Observation:
    """A track's model with its outputs.

    ``shapes`` are those of the observables when they were probed, less the path axis.
    """

    model: Model
    plan: OutputPlan
    shapes: Mapping[int, tuple[int, ...]]

    def lines(self, n: int, cells: list[Array], p: Context) -> Array:
        """Return observable n of the visible cells, at the sites that its output keeps."""
        setup = self.model.setup
        lines = self.model.observe(n, cells, p)
        if lines.shape[:-1] != self.shapes[n]:
            raise setup.observables[n].callback.fail(
                "returned different shapes on different calls."
            )
        for axis, indices in self.plan.early[n]:
            lines = np.take(lines, indices, axis=axis)
        if (indexed := indexed_of(setup.observables[n])) and indexed.average:
            return lines
        return lines if self.plan.has_functions or setup.is_weighted else lines.real

    def as_track(
        self,
        fine: Mapping[str, Sequence[ArraySpec]],
        observed: Sequence[int],
        starts: bool,
        fine_steps: int,
    ) -> Track:
        """With ``starts``, the backend makes the first state itself."""
        model, events = self.model, self.model.events()
        if events:
            find = _called_at(event_times(model, fine_steps, 1), events.find)
            resolve = _called_at(event_times(model, fine_steps, 2), events.resolve)
            events = attrs.evolve(events, find=find, resolve=resolve)
        return Track(
            state=tuple(self.model.specs_like(fine)),
            stride=self.model.stepping.stride,
            step=_called_at(step_times(model, fine_steps), self._step),
            observe=_called_at(output_times(model), partial(self._observe, observed)),
            initial=self._initial if starts else None,
            events=events,
        )

    def alone(self, n: int) -> Callable[[list[Array], Any], Array]:
        """Return observable n as a function of the state and the time, without ``p.breedw``."""
        setup = self.model.setup

        def observe(state: list[Array], t: Any) -> Array:
            names = {"breedw": Unusable()} if setup.is_weighted else {}
            if setup.observables[n].transforms[0]:
                names["w"] = self._frequency(t)
            return self._observe([n], state, t, **names)[0]

        return _called_at(output_times(self.model), observe)

    def _frequency(self, t: Any) -> Any:
        """Return the frequency that has the same place in a spectrum as t among the times."""
        setup, lifted = self.model.setup, self.model.scope.lifted
        place = np.rint((t - lifted("first time", setup.origin)) / lifted("output step", setup.dt))
        return lifted("frequency step", setup.dw) * (place - setup.points // 2)

    def _initial(self, normals: list[Array], uniforms: list[Array]) -> list[Array]:
        paths = next((raw.shape[-1] for raw in normals + uniforms), 1)
        with timetable():
            return self.model.initial([], normals, uniforms, paths)

    def _step(
        self, state: list[Array], normals: list[Array], uniforms: list[Array], t: Any
    ) -> list[Array]:
        return self.model.advance(
            state, normals, uniforms, self._at_most(t, self.model.latest_start)
        )

    def _at_most(self, t: Any, latest: float) -> Any:
        """Limit a traced time. The model limits numbers only, as checkpoints hold its graph."""
        if not is_traced(t) or latest == math.inf:
            return t
        limited = np.minimum(t, self.model.scope.lifted("latest time", latest))
        limited.is_python = True
        return limited

    def _observe(
        self, observed: Sequence[int], state: list[Array], t: Any, **names: Any
    ) -> list[Array]:
        t = self._at_most(t, self.model.setup.end)
        p = self.model.context(state, t, state[0].shape[-1], **names)
        return [self.lines(n, self.model.layout.visible(state), p) for n in observed]


def _called_at(times: Times, function: Callable[..., Any]) -> Callable[..., Any]:
    """Tell a trace of a function which values its last argument, the time, will take."""

    def call(*arguments: Any) -> Any:
        if not is_traced(arguments[-1]):
            return function(*arguments)
        with timetable(arguments[-1], *times):
            return function(*arguments)

    return call
