"""An observable by itself as generated code, which a hook can call on a tile."""

from collections.abc import Callable, Sequence
from typing import Any

from pyxspde.kernels.arrays import ArraySpec, Untraceable
from pyxspde.kernels.codegen.arithmetic import cheapen
from pyxspde.kernels.codegen.constants import fold_constants
from pyxspde.kernels.codegen.frame import POINTERS, Build
from pyxspde.kernels.codegen.passes import emit_routine
from pyxspde.kernels.codegen.routines import Packing, Routine, state_name
from pyxspde.kernels.graph import TRANSFORMS, live_nodes
from pyxspde.kernels.ir import Value
from pyxspde.kernels.tracing import Trace


def trace_observer(
    observe: Callable[[list[Any], Any], Any],
    state: Sequence[ArraySpec],
    dims: int,
    paths: int,
    as_written: bool = True,
) -> Routine:
    """Trace ``observe(state, t)``, or raise ``Untraceable``.

    With its arithmetic left ``as_written``, a value on the edge of a bin falls as on NumPy.
    """
    with Trace(dims, paths, keeps_arrays=True) as trace:
        arrays = [trace.array(state_name(n), spec) for n, spec in enumerate(state)]
        seen = trace.lower(observe(arrays, trace.scalar("t")))
    values = fold_constants(trace.graph, list(seen.nodes))
    if any(node.op in TRANSFORMS for node in live_nodes(values)):
        raise Untraceable("a hook has no scratch memory for transforms")
    values = values if as_written else cheapen(trace.graph, values)
    return Routine(trace.graph, values, Packing((seen.spec,)), Packing(tuple(state)))


def call_observer(build: Build, routine: Routine, time: Value, **pointers: Value) -> None:
    """Emit a routine and a call of it, with ``state``, ``out``, ``work`` and the whole ``pool``."""
    f, name = time.function, f"observe_{len(build.routines)}"
    emit_routine(build, name, routine, [])
    function, section = build.routines[name]
    pointers["pool"] = f.offset(pointers["pool"], section)
    arguments = [pointers.get(each, Value(f, "ptr", "null")) for each in POINTERS]
    f.call("void", function, *arguments, time, f.constant("i64", 1))
