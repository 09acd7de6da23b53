"""Sums over paths of the products of two sets of rows."""

import functools
from typing import Any

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.codegen.constant_pool import address_of
from pyxspde.kernels.codegen.row_passes import doubles, fold
from pyxspde.kernels.ir import Module

# BLAS first copies its operands, which halves its speed on matrices of up to so many rows.
_FEWEST_ROWS, _MOST_ROWS = 16, 128
_HEIGHT = 4


def add_real_products(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Add Re(a bᵀ) to ``total``, which is in C order. ``a`` and ``b`` are (rows, paths)."""
    a, b = (np.ascontiguousarray(x, complex) for x in (a, b))
    target, length = jit.current_target(), 2 * a.shape[1]
    if min(total.shape) < _FEWEST_ROWS or max(total.shape) > _MOST_ROWS or length % target.width:
        total += a.view(float) @ b.conj().view(float).T
    else:
        _routine(target)(*map(address_of, (total, a, b)), len(a), len(b), length)


@functools.cache
def _routine(target: jit.Target) -> Any:
    width, module = target.width, Module()
    # Three quarters of the registers hold sums.
    kind, breadth = doubles(width), (24 if width == 8 else 12) // _HEIGHT
    f = module.function("products", ["ptr noalias"] + ["ptr"] * 2 + ["i64"] * 3)
    total, a, b, rows, columns, length = f.arguments
    signs, block = f.constant(kind, [1.0, -1.0] * (width // 2)), f.stack(kind, _HEIGHT * breadth)
    with f.loop(0, rows, _HEIGHT) as row, f.loop(0, columns, breadth) as column:
        # A block at an edge reads the last row again.
        left, right = (
            [f.offset(x, f.intrinsic("smin", first + n, end - 1) * length) for n in range(count)]
            for x, first, end, count in (
                (a, row.index, rows, _HEIGHT),
                (b, column.index, columns, breadth),
            )
        )
        with f.loop(0, length, width, carry=[f.constant(kind, 0.0)] * _HEIGHT * breadth) as paths:
            xs, sums = [f.load(kind, x, paths.index) for x in left], iter(paths.values)
            ys = (f.load(kind, y, paths.index) for y in right)
            paths.next = [f.fma(x, y, next(sums)) for y in ys for x in xs]
        for n, value in enumerate(paths.values):
            f.store(value, block, n * width)
        with (
            f.loop(0, f.intrinsic("smin", rows - row.index, _HEIGHT)) as i,
            f.loop(0, f.intrinsic("smin", columns - column.index, breadth)) as j,
        ):
            parts = f.load(kind, block, (j.index * _HEIGHT + i.index) * width) * signs
            place = (row.index + i.index) * columns + column.index + j.index
            f.store(f.load("double", total, place) + fold("add", parts, 1), total, place)
    return jit.compile_ir(str(module)).function("products", "pppiii")
