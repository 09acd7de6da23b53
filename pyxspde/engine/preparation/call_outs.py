"""Whether to compile a step around what cannot be traced, by counted work and never by the clock.

Prices are in nanoseconds. What the untraced code itself costs is the same either way.
"""

import math
from collections.abc import Iterator

from pyxspde.engine.preparation.graph_check import TracedPart
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.engine.preparation.traceability import Traceability
from pyxspde.kernels.call_outs import CallOut
from pyxspde.kernels.graph import LEAVES, TRANSFORMS, Node, live_nodes
from pyxspde.kernels.maths import LONG_OPERATIONS

# Tracing, compiling and checking: a fixed part, and one for each operation of the step.
_SET_UP, _SET_UP_OPERATION = 1e8, 1e6
# The checks take some 15 steps with the untraced code, however dear that is.
_FEWEST_STEPS = 300
# What NumPy spends on a step and on each call of a callback, apart from their arrays' elements.
# A callback that is called out whole still pays some of that.
_NUMPY_STEP, _NUMPY_CALL, _WHOLE_CALL = 30_000, 30_000, 10_000
# What compiled code saves on an element: of arithmetic, a function, a transform, and a third or
# fourth power, which NumPy leaves to the C library.
_ARITHMETIC, _FUNCTION, _TRANSFORM, _POWER = 0.7, 5.0, 8.0, 40.0
# A call-out, and each number that it passes either way.
_CALL_OUT, _PASSING = 20_000, 0.7
# Before tracing, a step is taken to save no more than this for each element of state and noise.
_MOST_SAVED = 200


def may_be_worthwhile(stage: PreparedStage) -> bool:
    """Say whether a run is long enough for a trace to be tried."""
    steps, paths = _steps(stage), stage.setup.sampling.paths
    saved = _on_numpy(stage) + _MOST_SAVED * paths * stage.state_per_path
    return steps >= _FEWEST_STEPS and steps * saved > _SET_UP


def worthwhile_traces(stage: PreparedStage) -> Iterator[tuple[Traceability, tuple[str, ...]]]:
    """Yield the findings to compile by, the most gainful first, with what they call out for.

    NumPy may be called for single operations or for the whole callbacks that hold them. The
    callbacks are left set for the trace that was last yielded.
    """
    traceability, options = stage.traceability, []
    callbacks = traceability.step.callbacks
    for _ in ("operations", "whole"):
        if found := traceability.with_call_outs():
            options.append((_gain(stage, found[1]), *found, [c.calls_out for c in callbacks]))
        if not (finer := [c for c in callbacks if c.calls_out == "operations"]):
            break
        for callback in finer:
            callback.calls_out = "whole"
    for gain, findings, step, ways in sorted(options, key=lambda option: -option[0]):
        # A coarse track with a set-up of its own has its own callbacks too.
        for probe in stage.probes:
            for callback, way in zip(probe.step.callbacks, ways, strict=True):
                callback.calls_out = way
        names = tuple(dict.fromkeys(call.name for call in _calls(_nodes(step))))
        if names and gain > _SET_UP and findings.confirms(step):
            yield findings, names


def _gain(stage: PreparedStage, step: TracedPart) -> float:
    """Return what a step's graph saves over the run, less what its size adds to the set-up."""
    nodes, paths = _nodes(step), stage.setup.sampling.paths
    saved = _on_numpy(stage) + paths * sum(_saving(x) * math.prod(x.sites) for x in nodes)
    saved -= sum(_CALL_OUT + _PASSING * paths * sum(call.rows) for call in _calls(nodes))
    return _steps(stage) * saved - _SET_UP_OPERATION * len(nodes)


def _calls(nodes: list[Node]) -> list[CallOut]:
    return [node.attr for node in nodes if node.op == "call_out"]


def _nodes(step: TracedPart) -> list[Node]:
    with step.trace:
        values = [node for result in step.results for node in step.trace.lower(result).nodes]
    return [node for node in live_nodes(values) if node.per_path and node.op not in LEAVES]


def _steps(stage: PreparedStage) -> int:
    """Return the steps of all tracks and sub-ensembles."""
    each = sum(stage.last_step // model.stepping.stride for model in stage.models)
    return each * stage.setup.sampling.sub_ensembles


def _on_numpy(stage: PreparedStage) -> float:
    """Return the overhead that a step saves by leaving NumPy."""
    calls = stage.traceability.step.calls.items()
    each = (n * (_NUMPY_CALL - _WHOLE_CALL * (c.calls_out == "whole")) for c, n in calls)
    return _NUMPY_STEP + sum(each)


def _saving(node: Node) -> float:
    if node.op in ("call_out", "part"):
        return 0
    if node.op in TRANSFORMS:
        return _TRANSFORM * len(node.args)
    if node.op == "multiply":
        x, y = node.args
        if y.op == "multiply" and y.args[0] is y.args[1] and x in (y, y.args[0]):
            return _POWER
    return _FUNCTION if node.op in LONG_OPERATIONS else _ARITHMETIC
