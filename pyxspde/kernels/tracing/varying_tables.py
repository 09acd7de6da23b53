"""Tables whose values depend on the time, and whose index on a field."""

from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.graph import live_nodes
from pyxspde.kernels.interpreter import Interpreter
from pyxspde.kernels.tracing.array_store import MOST_NUMBERS, TOO_LARGE
from pyxspde.kernels.tracing.layout import span
from pyxspde.kernels.tracing.lookups import ascending, elements, interval_of, looked_up
from pyxspde.kernels.tracing.operands import as_tracer
from pyxspde.kernels.tracing.thread_state import require_run
from pyxspde.kernels.tracing.timetable import current_timetable
from pyxspde.kernels.tracing.tracer import Tracer


def _by_time(vector: Tracer) -> tuple[np.ndarray, Any]:
    """Return a vector's values in rows, without repeats in turn, and the present time's row."""
    require_run("a table of the time")
    times, graph = current_timetable(), vector.graph
    nodes = [graph.as_float(graph.settled(node)) for part in vector.parts() for node in part.flat]
    inputs = {node.attr[0] for node in live_nodes(nodes) if node.op == "input"}
    if not (times and times.has_time and vector.ndim == 1 and inputs <= {"t"}):
        raise Untraceable("the values of a table depend on a field")
    if times.count * vector.size > MOST_NUMBERS:
        raise Untraceable(TOO_LARGE)
    shape = span(vector.layout[0]), times.count
    values = [
        np.broadcast_to(np.reshape(own, (-1, np.shape(own)[-1] if np.ndim(own) else 1)), shape)
        for own in Interpreter(graph, nodes)({"t": times.times})
    ]
    real, *imaginary = np.concatenate(values).reshape(-1, vector.size, times.count)
    table = (real + 1j * imaginary[0] if imaginary else real).T
    is_new = np.append(True, (table[1:] != table[:-1]).any(axis=1))
    times.landmarks.add(float(times.times[0]))
    return table[is_new], looked_up(np.cumsum(is_new) - 1.0, times.row)


def element_at(vector: Tracer, index: Any) -> Any:
    """Return ``vector[index]``."""
    table, row = _by_time(vector)
    return elements(table.astype(vector.dtype), (row.astype(int), index))


def interpolated_at(x: Any, xp: Any, fp: Tracer, left: Any, right: Any) -> Any:
    """Return ``np.interp``."""
    (table, row), knots = _by_time(fp), ascending(xp)
    if not (table.shape[1] == len(knots) > 1 and np.isfinite(table).all() and np.diff(knots).all()):
        raise Untraceable("a table of the time is not finite, or has one point or repeated ones")
    # The last knot begins an interval too, so that its value holds exactly.
    slopes = np.diff(table, append=table[:, -1:]) / np.diff(knots, append=np.inf)
    held = np.clip(as_tracer(x), knots[0], knots[-1])
    interval, offset = interval_of(np.append(knots, knots[-1]), held)
    place = row * len(knots) + interval
    result = looked_up(table.ravel(), place) + looked_up(slopes.ravel(), place) * offset
    result = result if left is None else np.where(x < knots[0], left, result)
    return result if right is None else np.where(x > knots[-1], right, result)
