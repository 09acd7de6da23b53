"""Random NumPy expressions, and a way to evaluate any code both traced and directly."""

import math

import numpy as np
import scipy.fft
import scipy.special
from hypothesis import strategies as st

from pyxspde.kernels.arrays import ArraySpec, fourier, mode_filter
from pyxspde.kernels.interpreter import Interpreter
from pyxspde.kernels.tracing import Trace, current_trace, traceable

PATHS = 7
TIME = 0.37
PARAMETER = 1.3

# Each keeps the shape, and is smooth and bounded enough that rounding errors stay small.
_UNARY = [
    *("-{}", "abs({})", "np.conj({})", "{}.real", "{}.imag", "np.sin({} / 4)", "np.cos({}.real)"),
    *("np.exp(1j * {}.real)", "np.exp(-abs({}) ** 2)", "np.tanh({}.real)", "({} / 2) ** 3"),
    *("np.sqrt(1 + abs({}))", "np.log1p(abs({}))", "np.arctan({}.real)", "(2 + abs({})) ** -1.5"),
    *("(1 + abs({})) ** 0.3", "np.clip({}.real, -0.5, k)", "{} * t", "k * {}", "0 * {}", "1j * {}"),
    *("{}[::-1]", "{}[[1, 1]]", "np.cumsum({}, axis=0)", "np.tensordot(M, {}, 1)"),
    *("({}.sum(axis=0) * a)", "({}.real.max(axis=0, keepdims=True) + a)"),
    "{}.reshape(2, -1)[::-1].reshape(a.shape)",
]
_UNARY_IN_SPACE = [
    *("(x * {})", "np.roll({}, 2, axis=1)", "np.flip({}, -2)", "({}.mean(axis=1)[:, None] + a)"),
    *("({}.real.min(axis=-2, keepdims=True) * a)", "({}[:, :1] - z)", "np.gradient({}, axis=1)"),
    *("np.fft.ifft({}, axis=1)", "np.fft.fft({}, axis=-2, norm='ortho')", "np.cos(x * t) * {}"),
    *("np.pad({}[:, 1:], [(0, 0), (1, 0)] + [(0, 0)] * (a.ndim - 2))", "np.where(x > 0.2, {}, t)"),
]
_BINARY = [
    *("{} + {}", "{} - {}", "{} * {} / 2", "{} / (3 + 1j + np.sin({}.real))"),
    *("np.maximum({}.real, {}.imag)", "np.hypot({}.real, {}.real)", "np.where(a > 0, {}, {})"),
    *("np.stack([{}[1], {}[0]])", "np.concatenate([{}[:1], {}[1:]])"),
]
_BINARY_IN_SPACE = ["np.concatenate([{}[:, 2:], {}[:, :2]], axis=1)"]


def expressions(space_dims, max_leaves=8):
    """Return a strategy for source text that gives an array shaped like ``a``."""
    unary = _UNARY + _UNARY_IN_SPACE * bool(space_dims)
    binary = _BINARY + _BINARY_IN_SPACE * bool(space_dims)

    def apply(template, *operands):
        return "(" + template.format(*operands) + ")"

    return st.recursive(
        st.sampled_from(["a", "z"]),
        lambda inner: (
            st.builds(apply, st.sampled_from(unary), inner)
            | st.builds(apply, st.sampled_from(binary), inner, inner)
        ),
        max_leaves=max_leaves,
    )


def evaluate(source, a, z, t, k):
    """Run statements split by ";", and return the last one's value.

    ``a`` is a real field of two components, ``z`` a complex one, and ``k`` a parameter.
    """
    names = {"np": np, "scipy": scipy, "fourier": fourier, "mode_filter": mode_filter}
    names |= {"math": math, "M": np.array([[0.0, 1.5], [-1.0, 0.25]])}
    for name, dim in zip("xy", range(1, a.ndim - 1), strict=False):
        shape = [length if n == dim else 1 for n, length in enumerate(a.shape)]
        names[name] = np.linspace(-1, 1, a.shape[dim]).reshape(shape)
    *statements, last = source.split(";")
    body = "; ".join([*map(str.strip, statements), f"return {last}"])
    exec(f"def function(a, z, t, k): {body}", names)
    function = names["function"]
    return (traceable(function) if current_trace() else function)(a, z, t, k)


def fields(sites, paths=PATHS):
    a, re, im = np.random.default_rng(1).normal(size=(3, 2, *sites, paths))
    return {"a": a, "z": re + 1j * im}


def record(source, sites=(), k=PARAMETER):
    """Return a trace of the source, and its value."""
    with Trace(len(sites), PATHS) as trace:
        a = trace.array("a", ArraySpec((2,), sites))
        z = trace.array("z", ArraySpec((2,), sites, is_complex=True))
        return trace, evaluate(source, a, z, trace.scalar("t"), trace.known("k", k))


def interpret(tracer, inputs):
    """Return the array that a tracer stands for, whatever its layout."""
    parts = tracer.parts()
    space_dims = tracer.trace.space_dims
    runs = [run for dim in tracer.layout for run in dim]
    lengths = [dict(runs).get(axis, 1) for axis in (*range(space_dims), -1)]
    nodes = [node for part in parts for node in part.flat]
    values = [np.broadcast_to(x, lengths) for x in Interpreter(tracer.graph, nodes)(inputs)]
    values = np.reshape(values, (len(parts), *parts[0].shape, *lengths))
    whole = values[0].astype(tracer.dtype)
    if len(parts) == 2:
        whole.imag = values[1]
    order = []
    for dim, dim_runs in enumerate(tracer.layout):
        order += [dim, *(tracer.ndim + run.axis % (space_dims + 1) for run in dim_runs)]
    order += [dim for dim in range(whole.ndim) if dim not in order]
    return whole.transpose(order).reshape(tracer.shape)
