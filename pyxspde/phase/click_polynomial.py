"""The probability of each number of clicks in a group of detectors, as compiled code."""

import functools
from typing import Any

import numpy as np

from pyxspde.kernels import jit, maths
from pyxspde.kernels.ir import Module, vector


def click_polynomial(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Return the coefficients of Π (1 - κ + κ z), with κ = 1 - exp(-ν), as (modes + 1, paths).

    The arguments are the two parts of the photon numbers ν, each (modes, paths).
    """
    target = jit.current_target()
    lanes, (modes, paths) = target.width, real.shape
    padded = -(-paths // lanes) * lanes
    numbers = np.empty((2, modes, padded))
    numbers[0, :, :paths], numbers[1, :, :paths], numbers[..., paths:] = real, imaginary, 0
    coefficients = np.empty((modes + 1, padded), complex)
    # One vector more leaves room to start on a whole one, so that none straddles cache lines.
    scratch = np.empty((4 * modes + 3) * lanes)
    aligned = scratch.ctypes.data + -scratch.ctypes.data % (8 * lanes)
    _routine(target)(numbers.ctypes.data, coefficients.ctypes.data, aligned, modes, padded)
    return coefficients[:, :paths]


@functools.cache
def _routine(target: jit.Target) -> Any:
    lanes, module = target.width, Module()
    kind = vector("double", lanes)
    f = module.function("clicks", ["ptr noalias"] * 3 + ["i64"] * 2)
    numbers, result, weights, modes, paths = f.arguments
    terms = f.offset(weights, 2 * lanes * modes)
    zero, one = f.constant(kind, 0.0), f.constant(kind, 1.0)

    def load(pointer: Any, row: Any) -> list[Any]:
        return [f.load(kind, pointer, row * (2 * lanes) + part * lanes) for part in (0, 1)]

    def store(pair: list[Any], pointer: Any, row: Any) -> None:
        for part, value in enumerate(pair):
            f.store(value, pointer, row * (2 * lanes) + part * lanes)

    with f.loop(0, paths, lanes) as tile:
        with f.loop(0, modes) as mode:
            x, y = (
                f.load(kind, numbers, (mode.index + n) * paths + tile.index) for n in (0, modes)
            )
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
            f.store(pairs, result, 2 * (count.index * paths + tile.index))
    return jit.compile_ir(str(module)).function("clicks", "pppii")
