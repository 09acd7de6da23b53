"""Building a ``Result`` from a collector, and warning of what went wrong in it."""

import warnings

import attrs
import numpy as np

from pyxspde.engine.averaging.collectors import MomentCollector
from pyxspde.engine.averaging.raw_paths import RawPaths
from pyxspde.errors import PyxspdeWarning
from pyxspde.results.result import Result


def result_of(collector: MomentCollector, raw: RawPaths | None, seconds: float) -> Result:
    ensemble = collector.ensemble
    stages = ensemble.records()
    if raw:
        stages = [
            attrs.evolve(stage, raw=raw.of_stage(n, collector.paths))
            for n, stage in enumerate(stages)
        ]
    with np.errstate(all="ignore"):
        outputs = collector.outputs()
    notes = ensemble.notes
    sampling = ensemble.sampling
    if sampling.sub_ensembles == 1 and sampling.paths > 1 and not ensemble.partition.spread:
        why = "Sobol paths are not" if sampling.kind == "sobol" else "The paths may not be"
        notes.append(
            f"{why} independent, so a sampling error needs several sub-ensembles: set ensembles[1]."
        )
    return Result(
        outputs=outputs,
        stages=stages,
        backend=ensemble.backend,
        work=collector.paths * ensemble.work_per_path,
        paths=collector.paths_averaged,
        sub_ensembles=collector.sub_ensembles,
        seconds=seconds,
        notes=tuple(dict.fromkeys(notes)),
        failures=collector.failures(),
    )


def warn_of_failures(result: Result) -> None:
    for failure in result.failures:
        where = f" of stage {failure.stage}" if len(result.stages) > 1 else ""
        _warn(
            f"{failure.paths} of {result.paths} paths{where} became NaN or infinite, the first by "
            f"t = {failure.time:g}. They stay in the averages. More steps may help."
        )
    for output in () if result.failures else result.outputs:
        if count := np.count_nonzero(~np.isfinite(output.mean)):
            _warn(
                f"Output {output.label!r} is NaN or infinite at {count} of its {output.mean.size} "
                "points, though all paths are finite."
            )


def _warn(message: str) -> None:
    warnings.warn(message, PyxspdeWarning, stacklevel=5)
