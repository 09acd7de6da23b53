"""The probability of each number of clicks in a group of detectors, as compiled code."""

import functools
from typing import Any

import numpy as np

from pyxspde.kernels import jit, maths
from pyxspde.kernels.ir import Module, vector

# Two registers of paths at once halve the cost of the loops, and still leave the terms in cache.
_REGISTERS = 2


def click_polynomial(a: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the coefficients of Π (1 - κ + κ z) over a group's modes, as (counts, paths).

    ``a`` has the rows α and then β, and κ = 1 - exp(-αβ).
    """
    target = jit.current_target()
    lanes, paths = _REGISTERS * target.width, a.shape[1]
    if paths < lanes:
        return click_polynomial(np.pad(a, [(0, 0), (0, lanes - paths)]), group)[:, :paths]
    if a.dtype != complex or a.strides[1] != a.itemsize:
        a = np.ascontiguousarray(a, complex)
    offsets = np.add.outer(group, [0, len(a) // 2], dtype=np.int64) * (a.strides[0] // 8)
    coefficients = np.empty((len(group) + 1, paths), complex)
    # One vector more leaves room to start on a whole one, so that none straddles cache lines.
    scratch = np.empty((4 * len(group) + 3) * lanes)
    aligned = scratch.ctypes.data + -scratch.ctypes.data % (8 * lanes)
    addresses = (array.ctypes.data for array in (a, offsets, coefficients))
    _routine(target)(*addresses, aligned, len(group), paths)
    return coefficients


@functools.cache
def _routine(target: jit.Target) -> Any:
    lanes, module = _REGISTERS * target.width, Module()
    kind = vector("double", lanes)
    f = module.function("clicks", ["ptr noalias"] * 4 + ["i64"] * 2)
    a, offsets, result, weights, modes, paths = f.arguments
    terms = f.offset(weights, 2 * lanes * modes)
    zero, one = f.constant(kind, 0.0), f.constant(kind, 1.0)

    def load(pointer: Any, row: Any) -> list[Any]:
        return [f.load(kind, pointer, row * (2 * lanes) + part * lanes) for part in (0, 1)]

    def store(pair: list[Any], pointer: Any, row: Any) -> None:
        for part, value in enumerate(pair):
            f.store(value, pointer, row * (2 * lanes) + part * lanes)

    def amplitude(row: Any, first: Any) -> list[Any]:
        pairs = f.load(vector("double", 2 * lanes), a, f.load("i64", offsets, row) + 2 * first)
        return [f.shuffle(pairs, pairs, range(part, 2 * lanes, 2)) for part in (0, 1)]

    with f.loop(0, paths, lanes) as tile:
        # The last tile overlaps the one before, so that all are whole.
        first = f.intrinsic("smin", tile.index, paths - lanes)
        with f.loop(0, modes) as mode:
            (p, q), (r, s) = (amplitude(2 * mode.index + n, first) for n in (0, 1))
            x, y = f.fma(p, r, -(q * s)), f.fma(p, s, q * r)
            size = maths.apply("exp", -x)
            weight = [1.0 - size * maths.apply("cos", y), size * maths.apply("sin", y)]
            store(weight, weights, mode.index)
        store([one, zero], terms, 0)
        with f.loop(0, modes) as mode:
            u, v = load(weights, mode.index)
            store([zero, zero], terms, mode.index + 1)
            # Each factor takes c(k) to c(k) + κ (c(k - 1) - c(k)).
            with f.loop(0, mode.index + 2, carry=[zero, zero]) as count:
                x, y = count.next = load(terms, count.index)
                dx, dy = count.values[0] - x, count.values[1] - y
                moved = [f.fma(-v, dy, f.fma(u, dx, x)), f.fma(v, dx, f.fma(u, dy, y))]
                store(moved, terms, count.index)
        with f.loop(0, modes + 1) as count:
            x, y = load(terms, count.index)
            pairs = f.shuffle(x, y, [n + part * lanes for n in range(lanes) for part in (0, 1)])
            f.store(pairs, result, 2 * (count.index * paths + first))
    return jit.compile_ir(str(module)).function("clicks", "ppppii")
