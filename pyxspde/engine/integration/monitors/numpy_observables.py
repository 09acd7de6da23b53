"""Observables at the output times that the backend does not average itself."""

from pyxspde.engine.integration.monitors.monitor import Monitor, Visit
from pyxspde.engine.preparation.compilation import CompiledStage


class NumpyObservables(Monitor):
    """Densities, scatters, weighted observables, and those that could not be traced."""

    @staticmethod
    def is_needed(compiled: CompiledStage) -> bool:
        return bool(compiled.on_host)

    def next_stop(self, step: int) -> int | None:
        return self.stage.next_output(step)

    def visit(self, visit: Visit) -> None:
        model = self.stage.observations[visit.track].model
        t = self.setup.origin + visit.step * self.stage.models[0].step_size
        p = model.context(visit.state, t, self.task.paths, **visit.names)
        for n in self.compiled.on_host:
            if not self.setup.observables[n].transforms[0]:
                cells = model.layout.visible(visit.state)
                visit.lines[n], weights = self.record.observe(visit.track, n, cells, p)
                visit.weights = visit.weights if weights is None else weights
