"""Finding operations that run over the axis of paths, in code that was written for one path.

A mean over paths is deliberate. It is told apart by trial: neither the order of the other paths nor
the number of copies of them changes it. With one path no trial can show a slip, so the tracer is
asked which operation met the axis of paths.
"""

import contextlib
import inspect
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyxspde.engine.preparation.graph_check import TracedPart
from pyxspde.engine.preparation.probe import Part, Probe
from pyxspde.engine.preparation.saved_state import reach_of
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.tracing import Tracer
from pyxspde.kernels.tracing.callers import FailedOperation
from pyxspde.kernels.tracing.layout import PATH, axes_in
from pyxspde.problem.callbacks import Callback, CallbackError
from pyxspde.problem.setup import Setup

_TOTALS = {"sum", "nansum", "prod", "norm", "vector_norm", "reduce", "trapezoid", "vecdot"}
_ORDERED = {"cumsum", "cumprod", "accumulate", "diff", "gradient", "roll", "flip", "unwrap"}
_ELEMENTWISE = {"add", "subtract", "multiply", "divide", "power"}
# The path whose result is watched. It has others on both sides.
_WATCHED = 2
# Far above what a change in the order of a sum does.
_TOLERANCE = 1e-7


def find_slips(part: Part, specs: list[ArraySpec], probe: Probe) -> None:
    """Set ``slip`` on each callback of a part that mixes paths, other than by a mean."""
    setup = probe.model.setup
    paths, size = setup.sampling.paths, probe.unusual_sizes[0]
    culprit, place, operation = _first_failure(part, specs, setup, size)
    can_try = probe.paths == size or (probe.paths == 1 and paths >= size)
    for callback in part.callbacks:
        own = operation if callback is culprit else None
        if callback is probe.model.stepper or callback.slip or (paths == 1 and not own):
            continue
        mixing = _mixing(callback, part, setup.origin, size) if can_try else None
        complaint = _complaint(own, mixing, callback, setup)
        if complaint:
            callback.slip = f"{callback.name} ({place if own else callback.place()}): {complaint}"


def _first_failure(
    part: Part, specs: list[ArraySpec], setup: Setup, paths: int
) -> tuple[Callback | None, str, FailedOperation | None]:
    """Trace at a fixed time, so that branches on it pass, and return what stops the trace."""
    try:
        TracedPart.of(part, specs, setup.space_dims, paths, setup.origin)
    except CallbackError as error:
        operation = getattr(error.__cause__, "operation", None)
        if error.callback and operation and operation.is_users:
            return error.callback, error.callback.place(error.__cause__), operation
    except Exception:  # Whatever else stops a trace says nothing about paths.
        pass
    return None, "", None


def _complaint(
    operation: FailedOperation | None, mixing: str | None, callback: Callback, setup: Setup
) -> str | None:
    paths, reach = setup.sampling.paths, reach_of([callback], setup)
    # A sum may be divided by the number of paths, given as a constant. Small ones abound in code.
    may_divide = "ensembles" in reach.names or (paths > 2 and paths in reach.numbers)
    if operation and operation.function.__name__ in _ELEMENTWISE and paths == 1:
        return _broadcast_complaint(operation)
    if operation and (extent := _extent(operation)):
        if _is_ordered(operation.function.__name__):
            # Over every axis, it is right for one path, and for many if its inverse follows.
            is_slip = extent == "instead" or (paths > 1 and mixing != "none")
            return _advice(operation, setup) if is_slip else None
        if _is_total(operation) and mixing == "total":
            is_slip = paths > 1 if extent == "as well" else not may_divide
            return _advice(operation, setup) if is_slip and (paths > 1 or extent != "all") else None
    if paths == 1 or mixing in (None, "none") or (mixing == "total" and may_divide):
        return None
    effect = "the order" if mixing == "order" else "the number"
    return (
        f"its result for one path depends on {effect} of the other paths, so a sum, product, "
        f"transform or index runs over the last axis. {_axes_of_fields(setup)} Name the axis that "
        "is meant, as in np.sum(a * b, axis=0); for a mean over paths write np.mean(a, axis=-1)."
    )


def _is_ordered(name: str) -> bool:
    return name in _ORDERED or "fft" in name or name in ("dct", "idct", "dst", "idst")


def _is_total(operation: FailedOperation) -> bool:
    name = operation.function.__name__
    return name in _TOTALS and (name != "reduce" or operation.function.__self__ is np.add)


def _extent(operation: FailedOperation) -> str | None:
    """Say how a function runs over the paths of its first argument, if it does.

    They are "all" that the array has, or it takes them "instead" of other axes, or "as well".
    """
    array = operation.args[0] if operation.args else None
    if not isinstance(array, Tracer):
        return None
    given = dict(operation.options)
    with contextlib.suppress(TypeError, ValueError):
        bound = inspect.signature(operation.function).bind(*operation.args, **operation.options)
        bound.apply_defaults()
        given = bound.arguments | given
    named = given.get("axis", given.get("axes"))
    axes = np.arange(array.ndim) if named is None else np.atleast_1d(named)
    if axes.dtype.kind != "i" or PATH not in axes_in(array.layout[n] for n in axes):
        return None
    if array.size == array.trace.paths:
        return "all"
    # fft2 takes the last two axes, of which only one is in space.
    misses_space = operation.function.__name__.endswith("fft2") and len(axes_in(array.layout)) > 2
    is_alone = math.prod(array.shape[n] for n in axes) == array.trace.paths
    return "instead" if is_alone or misses_space else "as well"


def _axes_of_fields(setup: Setup) -> str:
    names = ["components", *["space"] * bool(setup.space_dims), "paths"]
    return f"A field has the axes ({', '.join(names)}), even with one path."


def _advice(operation: FailedOperation, setup: Setup) -> str:
    name, dims = operation.function.__name__, setup.space_dims
    space = tuple(range(-1 - dims, -1))
    if name.endswith(("fft2", "fftn")):
        choice = f"axes={space} for space"
    else:
        choice = "axis=0 for components" + (f", or axis={space[0]} for x" if dims else "")
    mean = " For a mean over paths write np.mean(a, axis=-1)." if _is_total(operation) else ""
    return f"{name} runs over the paths. {_axes_of_fields(setup)} Write {choice}.{mean}"


def _broadcast_complaint(operation: FailedOperation) -> str | None:
    """Catch a vector as long as an axis of a field, which with one path gives an outer product."""
    fields = [x for x in operation.args if isinstance(x, Tracer)]
    shapes = [np.shape(x) for x in operation.args if not isinstance(x, Tracer)]
    if len(fields) != 1 or len(shapes) != 1 or len(shapes[0]) != 1:
        return None
    (length,), field = shapes[0], fields[0]
    if length not in field.shape[:-1] or PATH not in axes_in(field.layout[-1:]):
        return None
    index = ", None" * (field.ndim - 1 - field.shape.index(length))
    return (
        f"a vector v of length {length} is broadcast along the paths, the last axis of a field, "
        f"which gives every pair of elements. Write v[:{index}]."
    )


def _mixing(callback: Callback, part: Part, t: float, size: int) -> str | None:
    """Say whether a path's result depends on the "order" or the "total" of the others, or "none".

    The answer is None if the callback cannot be tried.
    """
    try:
        with filtered("ignore"):
            few, many = (_arguments(callback, part, t, paths) for paths in (size, 2 * size))
            if few is None or many is None:
                return None

            def watched(
                arguments: list[Any], order: Sequence[int], path: int = _WATCHED
            ) -> list[np.ndarray]:
                generator = np.random.default_rng(4)
                result = callback(*(_with_paths(x, size, order, generator) for x in arguments))
                return list(_watched(result, len(order), path))

            every, alone = list(range(size)), [_WATCHED] * size
            others = [n for n in every if n != _WATCHED]
            turned = [*others[1 : _WATCHED + 1], _WATCHED, *others[_WATCHED + 1 :], others[0]]
            usual, of_copies = watched(few, every), watched(few, alone)
            if not _differ(usual, of_copies):
                return "none"
            if _differ(usual, watched(few, turned)):
                return "order"
            if _differ(of_copies, watched(few, alone, 0)):
                # Each path has a constant of its own, which more paths would change.
                return "none"
            # Either test alone would take a variance with ddof=1, or a division by one, for a sum.
            grows = _differ(usual, watched(many, 2 * every))
            return "total" if grows and _differ(of_copies, watched(many, 2 * alone)) else "none"
    except (CallbackError, TypeError, ValueError):
        return None


def _arguments(callback: Callback, part: Part, t: float, paths: int) -> list[Any] | None:
    """Return what a callback is first given when its part is called with a number of paths."""
    inputs = [values[..., np.arange(paths) % values.shape[-1]] for values in part.inputs]
    seen: list[tuple[Any, ...]] = []
    callback.arguments_seen = seen
    try:
        part.function(inputs, t, paths)
    finally:
        callback.arguments_seen = None
    return list(seen[0]) if seen else None


def _with_paths(value: Any, size: int, order: Sequence[int], generator: Any) -> Any:
    """Return an argument with its first ``size`` paths made unlike, and taken in some order."""
    if type(value) is list:
        return [_with_paths(item, size, order, generator) for item in value]
    if not isinstance(value, np.ndarray) or value.shape[-1:] != (len(order),):
        return value
    first = value[..., :size]
    return (first + 0.1 * generator.random(first.shape))[..., order]


def _watched(result: Any, paths: int, path: int) -> Iterator[np.ndarray]:
    if isinstance(result, list | tuple) or getattr(result, "dtype", None) == np.dtype(object):
        for item in result:
            yield from _watched(item, paths, path)
        return
    array = np.array(result, complex)
    has_paths = array.ndim and not array.shape[-1] % paths
    yield array.reshape(-1, paths)[:, path] if has_paths else array.ravel()


def _differ(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return any(
        a.shape == b.shape
        and np.any(
            np.abs(a - b) > _TOLERANCE * np.max(np.abs(a), where=np.isfinite(a), initial=1e-6)
        )
        for a, b in zip(first, second, strict=True)
    )
