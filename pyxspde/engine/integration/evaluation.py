"""Evaluating an observable on NumPy at several times or frequencies, in one call where it may."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyxspde.engine.preparation.observation import Unusable
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.problem.callbacks import CallbackError

# Elements of state in one call. Larger temporaries leave the cache, and take fresh pages.
_JOINED = 1 << 16


class Evaluator:
    """An observable that takes each path alone and ignores the time sees times as further paths."""

    def __init__(self, stage: PreparedStage) -> None:
        self._stage, traceability = stage, stage.traceability
        self._joins_times = {
            n: part.takes_any_paths
            and not part.obstacle
            and not any(op == "input" and attr[0] == "t" for op, _, attr, _ in part.signature[0])
            for n, part in traceability.observers.items()
        }

    def most_times(self, state: Sequence[np.ndarray]) -> int:
        """Return how many times of a state to evaluate together."""
        # The order in which callbacks with state are called is part of the result.
        if self._stage.traceability.is_stateful:
            return 1
        return max(1, _JOINED // sum(values.size for values in state))

    def lines(
        self,
        track: int,
        n: int,
        states: Sequence[np.ndarray],
        times: Sequence[float],
        names: Mapping[str, np.ndarray],
    ) -> np.ndarray:
        """Return observable n as (lines, times, sites..., paths).

        The arrays of ``states``, and the further ``names`` of ``p``, have the times as first axis.
        Those names have a second, with a value for each equal part of the paths.
        """
        parts = max((values.shape[1] for values in names.values()), default=1)
        if len(times) * parts > 1 and self._joins_times[n]:
            state = [np.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1) for a in states]
            try:
                lines = self._call(track, n, state, Unusable(), dict.fromkeys(names, Unusable()))
                return np.moveaxis(lines.reshape(*lines.shape[:-1], len(times), -1), -2, 1)
            except (CallbackError, TypeError):  # A true fault shows again at its own time.
                self._joins_times[n] = False
        each = []
        for m, t in enumerate(times):
            by_part = zip(*(np.split(a[m], parts, axis=-1) for a in states), strict=True)
            own = [
                self._call(track, n, list(state), t, {k: v[m, part] for k, v in names.items()})
                for part, state in enumerate(by_part)
            ]
            each.append(np.concatenate(own, axis=-1) if parts > 1 else own[0])
        return np.stack(each, axis=1) if len(each) > 1 else each[0][:, np.newaxis]

    def _call(
        self, track: int, n: int, state: list[np.ndarray], t: Any, names: dict[str, Any]
    ) -> np.ndarray:
        observation = self._stage.observations[track]
        p = observation.model.context(state, t, state[0].shape[-1], **names)
        return observation.lines(n, observation.model.layout.visible(state), p)
