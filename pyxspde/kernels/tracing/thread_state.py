"""What the present thread is tracing, and for what purpose."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from pyxspde.kernels.arrays import Mixing, Untraceable

active = threading.local()


def current_trace() -> Any:
    """Return the innermost ``Trace`` that this thread has entered, or ``None``."""
    return getattr(active, "trace", None)


def current_caller() -> Any:
    """Return the ``calling_out.Caller`` for operations that cannot be traced, or ``None``."""
    trace = current_trace()
    return getattr(active, "caller", None) if trace and trace.mixing is Mixing.CALL_OUTS else None


@contextlib.contextmanager
def differentiated() -> Iterator[None]:
    """Declare that the graph of the callback that is being traced is to be differentiated."""
    outer, active.is_differentiated = getattr(active, "is_differentiated", False), True
    try:
        yield
    finally:
        active.is_differentiated = outer


def require_run(operation: str) -> None:
    """Refuse an operation in a graph that is to be differentiated.

    A derivative that has no graph is estimated, and to give it one would change a seed's numbers.
    """
    if getattr(active, "is_differentiated", False):
        raise Untraceable(f"{operation} cannot be differentiated")
