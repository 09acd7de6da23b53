"""The states that generated code keeps on its way, for monitors that need them at regular steps."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.engine.integration.monitors import Breeding, Monitor
from pyxspde.engine.integration.monitors.monitor import Visit
from pyxspde.engine.integration.routines.recorder import Recorder
from pyxspde.engine.integration.routines.tally import Tally
from pyxspde.engine.integration.routines.tile_spectra import TileSpectra
from pyxspde.engine.preparation.compilation import CompiledStage
from pyxspde.kernels.hooks import TiledBatch, Tiles
from pyxspde.kernels.program import Batch


@attrs.frozen
class Recording:
    """What hooks leave at some ``steps``, by track.

    Attributes:
        states: The states, if a monitor reads them.
        replaced: The numbers of paths that breeding replaced, by sub-ensemble first.
        sums: What the ``tally`` has added up, if the steps hold an output time.
        spectra: What has made the spectra, if the steps are those of the whole stage.
    """

    steps: range
    states: list[list[np.ndarray]] | None
    replaced: np.ndarray | None
    tally: Tally | None
    sums: list[dict[int, np.ndarray]] | None
    spectra: TileSpectra | None

    def visit(self, batch: Batch, track: int, step: int) -> Visit:
        history = self.states[track] if self.states else []
        state = [a[-1] for a in history] if history and step in self.steps else batch.state(track)
        visit = Visit(track, step, state, self.steps, history)
        if self.replaced is not None:
            visit.names["breedw"] = self.replaced[:, track].T / (
                state[0].shape[-1] // len(self.replaced)
            )
        if self.tally and self.sums:
            own = self.sums[track].items()
            visit.tallies = {n: self.tally.averages(track, n, sums) for n, sums in own}
        if self.spectra:
            visit.spectra = self.spectra.averages(track)
        return visit


class Recordings:
    """Has a batch record, tally and breed its paths, as need be, in place of stopping.

    Attributes:
        every: The fine steps between recorded states.
        most_times: How many states one call may record, if it keeps any.
        makes_spectra: A call through the whole stage needs no states, as a hook makes the spectra.
    """

    def __init__(
        self, batch: TiledBatch, tiles: Tiles, compiled: CompiledStage, monitors: Sequence[Monitor]
    ) -> None:
        self._batch, self._tiles, self._stage = batch, tiles, compiled.stage
        self._compiled, self._task = compiled, (task := monitors[0].task)
        self.makes_spectra = bool(compiled.spectral) and tiles.take_turns
        self.every = math.gcd(*(monitor.every for monitor in monitors))
        keeps_states = any(monitor.every and monitor.reads_history for monitor in monitors)
        self._recorder = Recorder(tiles, task.paths) if keeps_states else None
        self._breeder = next((m.breeder for m in monitors if isinstance(m, Breeding)), None)
        weights = self._breeder.weights if self._breeder else None
        self._tally = Tally(compiled, tiles, task.sizes, weights) if compiled.tallied else None
        self.most_times = self._recorder.most_times if self._recorder else None

    @classmethod
    def of(
        cls, batch: Batch, compiled: CompiledStage, monitors: Sequence[Monitor]
    ) -> "Recordings | None":
        """Return ``None`` where nothing is to be recorded, or the batch must stop instead."""
        stage = compiled.stage
        # Callbacks that keep state must be called in the order of the times.
        if stage.traceability.is_stateful or not any(monitor.every for monitor in monitors):
            return None
        if not stage.last_step or not isinstance(batch, TiledBatch):
            return None
        if not (tiles := batch.tiles()):
            return None
        if stage.setup.is_weighted and tiles.memory is None:
            return None
        return cls(batch, tiles, compiled, monitors)

    @property
    def hid_failure(self) -> bool:
        """Whether the last call bred over a path that was not finite."""
        return bool(self._breeder and self._breeder.has_replaced_failure)

    def begin(self, step: int, target: int, makes_spectra: bool) -> Recording:
        """Return the recording that the batch fills on its way from one step to another."""
        stage, steps = self._stage, _multiples(self.every, step, target)
        hook = states = replaced = sums = spectra = None
        if makes_spectra:
            first = [m.layout.visible(self._batch.state(n)) for n, m in enumerate(stage.models)]
            spectra = TileSpectra(self._compiled, self._tiles, self._task.sizes, first)
            hook = spectra.hook
        elif self._recorder:
            hook, states = self._recorder.hook(steps)
        outputs = _multiples(stage.output_every, step, min(target, stage.end_step))
        if self._tally and outputs:
            hook, sums = self._tally.hook(outputs, hook)
        if self._breeder:
            hook, replaced = self._breeder.hook(self._tiles, stage.stride, hook, steps)
        self._batch.set_hook(hook)
        return Recording(steps, states, replaced, self._tally, sums, spectra)

    def end(self) -> None:
        self._batch.set_hook(None)


def _multiples(every: int, after: int, last: int) -> range:
    return range(after // every * every + every, last + 1, every)
