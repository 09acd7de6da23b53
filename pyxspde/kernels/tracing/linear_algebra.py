"""``np.linalg`` on small matrices, which lie along the last two axes as NumPy has them.

Where NumPy would raise ``LinAlgError``, the result is NaN or infinite.
"""

import functools
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.elimination import Elimination
from pyxspde.kernels.tracing.known import concrete
from pyxspde.kernels.tracing.operands import as_tracer, operand
from pyxspde.kernels.tracing.thread_state import require_run
from pyxspde.kernels.tracing.tracer import Tracer, implements

# The graph grows as the cube of the size, and for a determinant as 2 to its power.
_LARGEST, _LARGEST_DETERMINANT = 12, 8


def _entries(a: Tracer, largest: int = _LARGEST) -> list[list[Any]]:
    require_run("np.linalg of a field")
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    if a.shape[-1] > largest:
        raise Untraceable(f"np.linalg can be traced for matrices of up to {largest} rows")
    size = range(a.shape[-1])
    return [[1.0 * a[..., i, j] for j in size] for i in size]


def _stacked(items: list[Any], axis: int) -> Any:
    shape = np.broadcast_shapes(*map(np.shape, items))
    return np.stack([np.broadcast_to(as_tracer(item), shape) for item in items], axis)


@implements(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    require_run("np.linalg.solve")
    a, b = operand(a), operand(b)
    if not isinstance(a, Tracer):
        return np.linalg.inv(concrete(a)) @ b
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    rows = [{j: entry[..., None] for j, entry in enumerate(row)} for row in _entries(a)]
    if b.shape[-2] != len(rows):
        raise ValueError(f"solve: the matrix has {len(rows)} rows, and b has {b.shape[-2]}")
    return _stacked(Elimination(rows)([b[..., i, :] for i in range(len(rows))]), -2)


@implements(np.linalg.inv)
def _inverse(a: Tracer) -> Any:
    return _solve(a, np.eye(len(_entries(a))))


@implements(np.linalg.det)
def _determinant(a: Tracer) -> Any:
    """Expand by minors. That divides by nothing, so a singular matrix gives 0."""
    entries = _entries(a, _LARGEST_DETERMINANT)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        terms = (
            (-1) ** n * entries[-len(columns)][j] * minor(columns[:n] + columns[n + 1 :])
            for n, j in enumerate(columns)
        )
        return sum(terms) if columns else 1

    return minor(tuple(range(len(entries))))


@implements(np.linalg.cholesky)
def _cholesky(a: Tracer, *, upper: bool = False) -> Any:
    """Return L, with Lᵢⱼ = (Aᵢⱼ - Σₖ Lᵢₖ L*ⱼₖ)/Lⱼⱼ over k < j, and Lⱼⱼ² as that numerator."""
    if upper:
        return np.conj(np.swapaxes(_cholesky(np.conj(np.swapaxes(a, -1, -2))), -1, -2))
    entries = _entries(a)
    lower: list[list[Any]] = [[0.0] * len(entries) for _ in entries]
    for i, row in enumerate(lower):
        for j in range(i + 1):
            rest = entries[i][j] - sum(row[k] * np.conj(lower[j][k]) for k in range(j))
            row[j] = np.sqrt(rest.real) if i == j else rest / lower[j][j]
    return _stacked([_stacked(row, -1) for row in lower], -2).astype(entries[0][0].dtype)
