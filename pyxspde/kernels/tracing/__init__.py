"""Records NumPy code as a graph, by running it on stand-ins for arrays.

Shapes, dtypes, views and errors are NumPy's. What mixes paths, or is not supported, raises
``Untraceable``.
"""

# These modules register what they implement with the tracer.
from pyxspde.kernels.tracing import (  # noqa: F401
    indexing,
    joining,
    linear_algebra,
    operands,
    pointwise,
    products,
    reductions,
    shapes,
    ufuncs,
)
from pyxspde.kernels.tracing.calling_out import Caller
from pyxspde.kernels.tracing.copies import traceable
from pyxspde.kernels.tracing.known import Known, concrete
from pyxspde.kernels.tracing.operands import holds_tracers, is_traced
from pyxspde.kernels.tracing.substitutes import as_one_operation
from pyxspde.kernels.tracing.thread_state import current_trace
from pyxspde.kernels.tracing.trace import Lowered, Trace
from pyxspde.kernels.tracing.tracer import Tracer

assemble = as_one_operation(operands.assemble)

__all__ = [
    "Caller",
    "Known",
    "Lowered",
    "Trace",
    "Tracer",
    "assemble",
    "concrete",
    "current_trace",
    "holds_tracers",
    "is_traced",
    "traceable",
]
