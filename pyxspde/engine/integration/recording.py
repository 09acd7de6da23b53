"""The states that generated code keeps on its way, for monitors that need them at regular steps."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.engine.integration.monitors import Breeding, Monitor
from pyxspde.engine.integration.monitors.monitor import Visit
from pyxspde.engine.integration.routines.recorder import Recorder
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.kernels.hooks import TiledBatch, Tiles
from pyxspde.kernels.program import Batch


@attrs.frozen
class Recording:
    """The ``states`` by track at some ``steps``, and the paths that breeding ``replaced``."""

    steps: range
    states: list[list[np.ndarray]]
    replaced: np.ndarray | None = None

    def visit(self, batch: Batch, track: int, step: int) -> Visit:
        history = self.states[track]
        state = [a[-1] for a in history] if step in self.steps else batch.state(track)
        visit = Visit(track, step, state, self.steps, history)
        if self.replaced is not None:
            visit.names["breedw"] = self.replaced[track] / state[0].shape[-1]
        return visit


class Recordings:
    """Has a batch record its paths, and breed them if need be, in place of stopping.

    Attributes:
        every: The fine steps between recorded states.
        most_times: How many states one call may record.
    """

    def __init__(
        self, batch: TiledBatch, tiles: Tiles, stride: int, paths: int, monitors: Sequence[Monitor]
    ) -> None:
        self._batch, self._tiles, self._stride = batch, tiles, stride
        self.every = math.gcd(*(monitor.every for monitor in monitors))
        self._recorder = Recorder(tiles, paths)
        self._breeder = next((m.breeder for m in monitors if isinstance(m, Breeding)), None)
        self.most_times = self._recorder.most_times

    @classmethod
    def of(
        cls, batch: Batch, stage: PreparedStage, paths: int, monitors: Sequence[Monitor]
    ) -> "Recordings | None":
        """Return ``None`` where nothing is to be recorded, or the batch must stop instead."""
        # Callbacks that keep state must be called in the order of the times.
        if stage.traceability.is_stateful or not any(monitor.every for monitor in monitors):
            return None
        if not stage.last_step or not isinstance(batch, TiledBatch):
            return None
        if not (tiles := batch.tiles()):
            return None
        if stage.setup.is_weighted and tiles.memory is None:
            return None
        return cls(batch, tiles, stage.stride, paths, monitors)

    @property
    def hid_failure(self) -> bool:
        """Whether the last call bred over a path that was not finite."""
        return bool(self._breeder and self._breeder.has_replaced_failure)

    def begin(self, step: int, target: int) -> Recording:
        """Return the recording that the batch fills on its way from one step to another."""
        every, replaced = self.every, None
        steps = range(step // every * every + every, target + 1, every)
        hook, states = self._recorder.hook(steps)
        if self._breeder:
            hook, replaced = self._breeder.hook(self._tiles, self._stride, hook, steps)
        self._batch.set_hook(hook)
        return Recording(steps, states, replaced)

    def end(self) -> None:
        self._batch.set_hook(None)
