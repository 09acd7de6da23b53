"""The probability of each number of clicks in a group of detectors, as compiled code."""

import functools
from typing import Any

import numpy as np

from pyxspde.kernels import jit, maths
from pyxspde.kernels.codegen.constant_pool import address_of, aligned
from pyxspde.kernels.codegen.tables import joined
from pyxspde.kernels.ir import Module, Value, vector
from pyxspde.problem.indexed import TiledLines

# Factors in one sweep over the coefficients. With AVX-512, all that they need is in registers.
_FACTORS = 4
# A brighter mode is as sure to click, to rounding. So a sweep multiplies by less than 1e70.
_BRIGHTEST = 40.0
_WIDEST = 1e60


class ClickPolynomial:
    """Π (1 - κ + κ z) over a group among so many modes, where κ = 1 - exp(-ν) and ν = αβ."""

    def __init__(self, group: np.ndarray, modes: int) -> None:
        # A sweep that has too few modes reads the last again, and gives it no weight.
        filled = np.append(group, np.full(-len(group) % _FACTORS, group[-1]))
        self._weights = 1.0 * (np.arange(len(filled)) < len(group))
        self._rows = np.add.outer(filled, modes * np.array([0, 2, 1, 3]), dtype=np.int64)
        self._degree = len(group)

    def __call__(self, a: np.ndarray | TiledLines) -> np.ndarray:
        """Return the coefficients as (counts, paths). ``a`` has the rows α and then β."""
        target = jit.current_target()
        width, paths = target.width, a.shape[1]
        if not isinstance(a, TiledLines) or a.lanes % width:
            a = TiledLines.of(np.asarray(a), 4 * width)
        skipped = a.paths.start % width
        length = -(-(skipped + paths) // width) * width
        coefficients = aligned(2 * (self._degree + 1) * length).view(complex).reshape(-1, length)
        offsets, scratch = self._rows * a.lanes, aligned(2 * (len(self._rows) + 1) * width)
        addresses = map(address_of, (a.tiles, offsets, self._weights, coefficients, scratch))
        place = a.paths.start - skipped, length, a.lanes, a.tiles.strides[0] // 8
        _routine(target)(*addresses, self._degree, *place)
        return coefficients[:, skipped : skipped + paths]


def _times(first: list[Value], second: list[Value]) -> list[Value]:
    (p, q), (r, s), f = first, second, first[0].function
    return [f.fma(p, r, -(q * s)), f.fma(p, s, q * r)]


@functools.cache
def _routine(target: jit.Target) -> Any:
    width, module = target.width, Module()
    kind = vector("double", width)
    f = module.function("clicks", ["ptr noalias"] * 5 + ["i64"] * 5)
    tiles, offsets, weights, result, terms, modes, first, paths, lanes, stride = f.arguments
    zero, one = f.constant(kind, 0.0), f.constant(kind, 1.0)

    def load(count: Any) -> list[Value]:
        return [f.load(kind, terms, count * (2 * width) + part * width) for part in (0, 1)]

    def store(pair: list[Value], count: Any) -> None:
        for part, value in enumerate(pair):
            f.store(value, terms, count * (2 * width) + part * width)

    def amplitude(start: Value, index: Value) -> Value:
        address = f.offset(start, f.load("i64", offsets, index))
        # The rows are too far apart for the CPU to foresee the next tile's.
        flags = (f.constant("i32", n) for n in (0, 2, 1))
        f.call("void", "llvm.prefetch.p0", f.offset(address, stride), *flags)
        return f.load(kind, address)

    def growths(start: Value, mode: Value) -> list[list[Value]]:
        """Return exp(ν) for the modes of a sweep."""
        p, q, r, s = (
            joined([amplitude(start, 4 * (mode + n) + part) for n in range(_FACTORS)])
            for part in range(4)
        )
        weight = joined(
            [f.splat(f.load("double", weights, mode + n), width) for n in range(_FACTORS)]
        )
        x, y = (part * weight for part in _times([p, q], [r, s]))
        size = maths.apply("exp", f.select(x > _BRIGHTEST, _BRIGHTEST, x))
        parts = [size * maths.apply(name, y) for name in ("cos", "sin")]
        return [
            [f.shuffle(part, part, range(n * width, (n + 1) * width)) for part in parts]
            for n in range(_FACTORS)
        ]

    with f.loop(0, paths, width) as path:
        number = first + path.index
        start = f.offset(tiles, number // lanes * stride + number % lanes)
        store([one, zero], 0)
        with f.loop(0, modes, _FACTORS, carry=[one, zero]) as mode:
            factors, length = growths(start, mode.index), mode.index + (_FACTORS + 1)
            for n in range(_FACTORS):
                store([zero, zero], mode.index + (n + 1))
            odds = [(x - 1.0, y) for x, y in factors]
            # Each factor takes c(k) to c(k) + (exp(ν) - 1) c(k - 1).
            with f.loop(0, length, carry=[zero] * 2 * _FACTORS) as count:
                x, y = load(count.index)
                for n, (u, v) in enumerate(odds):
                    p, q = count.values[2 * n : 2 * n + 2]
                    count.next[2 * n : 2 * n + 2] = x, y
                    x, y = f.fma(-v, q, f.fma(u, p, x)), f.fma(v, p, f.fma(u, q, y))
                store([x, y], count.index)
            # The division by Π exp(ν) waits until the end, or until the range demands it.
            x, y = functools.reduce(_times, factors, mode.values)
            size = abs(x) + abs(y)
            divides = f.any((size > _WIDEST) | (size < 1 / _WIDEST)) | (length > modes)
            with f.when(divides):
                p, q = x / size, y / size
                scale = 1.0 / (f.fma(p, p, q * q) * size)
                inverse = [p * scale, -q * scale]
                with f.loop(0, length) as count:
                    store(_times(load(count.index), inverse), count.index)
            mode.next = [f.select(divides, one, x), f.select(divides, zero, y)]
        with f.loop(0, modes + 1) as count:
            order = [n + part * width for n in range(width) for part in (0, 1)]
            x, y = load(count.index)
            f.store(f.shuffle(x, y, order), result, 2 * (count.index * paths + path.index))
    return jit.compile_ir(str(module)).function("clicks", "pppppiiiii")
