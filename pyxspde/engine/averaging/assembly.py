"""Building a ``Result`` from a collector, and warning of what went wrong in it."""

import inspect
import warnings
from collections.abc import Iterator

import attrs
import numpy as np

from pyxspde.engine.averaging.collectors import MomentCollector
from pyxspde.engine.averaging.raw_paths import RawPaths
from pyxspde.errors import PyxspdeWarning
from pyxspde.results.result import Output, Result

# The notes that are also warnings begin so.
_UNTRUSTED = "The sampling error cannot be trusted"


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
    notes += _sampling_notes(collector, outputs)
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


def _sampling_notes(collector: MomentCollector, outputs: list[Output]) -> Iterator[str]:
    """Name the outputs with heavy tails, degenerate weights, or an event that no path met."""
    ensemble, paths = collector.ensemble, collector.paths_averaged
    by_place = {(output.stage, output.index): output for output in outputs}
    for setup, tails in zip(ensemble.stages, collector.tails(), strict=True):
        plain = {request.index for request in setup.outputs if not request.function}
        for n, tail in zip(setup.observables, tails, strict=True):
            if tail is None:
                continue
            output = by_place.get((setup.stage, n))
            name = f"output {output.label!r}" if output else f"the outputs that use observable {n}"
            name += f" of stage {setup.stage}" if len(ensemble.stages) > 1 else ""
            if weights := tail.degenerate_weights(ensemble.sampling.paths):
                yield (
                    f"{_UNTRUSTED} for {name}: at t = {weights[0]:g}, the weights leave in effect "
                    f"{weights[1]:.1f} of the {ensemble.sampling.paths} paths of a sub-ensemble, "
                    "which biases the mean. Raise thresholdw or ensembles[0]."
                )
            elif heavy := tail.heavy_tail():
                line = f"line {heavy.line} of " if tail.lines.any() else ""
                yield (
                    f"{_UNTRUSTED} for {line}{name}, which has heavy tails: {heavy}. Paths too "
                    "rare to have been drawn may move the mean by many error bars, and more paths "
                    "help only slowly. Observe a logarithm or a bounded function, shorten the "
                    "range, or check with more steps that these paths are not unstable."
                )
            if not (output and n in plain and output.sampling_error is not None):
                continue
            # An observable with axes of its own has more lines than its output.
            shown = [line for line in tail.event_lines if line < len(output.mean)]
            if unmet := [line for line in shown if not output.sampling_error[line].any()]:
                line = f"line {', '.join(map(str, unmet))} of " if len(output.mean) > 1 else ""
                yield (
                    f"All paths gave the same value for {line}{name}, so its sampling error is 0. "
                    f"An event that none of {paths} paths met may still have a probability of up "
                    f"to 3/{paths} = {3 / paths:.2g} (at 95% confidence)."
                )


def warn_of_failures(result: Result) -> None:
    """Warn of paths and outputs that are not finite, and of error bars that cannot be trusted."""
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
    for note in () if result.failures else result.notes:
        if note.startswith(_UNTRUSTED):
            _warn(note)


def _warn(message: str) -> None:
    """Warn at the line that called this package, however deep within it the call now is."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "pyxspde":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, PyxspdeWarning, stacklevel=level)
