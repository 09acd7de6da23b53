"""Uniform random numbers for draws whose count is not known ahead, on arrays and on tracers."""

import numpy as np

from pyxspde.kernels.arrays import Array
from pyxspde.kernels.maths import hashing
from pyxspde.kernels.tracing import Lowered, current_trace


def keyed_uniform(key: Array, counter: Array) -> Array:
    """Return numbers in (0, 1] that are independent for different keys or whole counters."""
    trace = current_trace()
    if trace is None:
        # Adding zero turns -0.0, whose bits differ, into 0.0.
        return hashing.on_arrays(key, np.asarray(counter) + 0.0)
    keys = trace.lower(key)
    pairs = zip(keys.re, trace.lower(counter, keys.spec).re, strict=True)
    values = [trace.graph.apply("keyed_uniform", *pair) for pair in pairs]
    return trace.from_nodes(Lowered(keys.spec, values, keys.im))
