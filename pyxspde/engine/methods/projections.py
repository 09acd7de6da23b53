"""Projections onto a constraint F(a) = 0, for the ``project`` parameter.

A projection is called as ``project(d, a, n, c, p)``, with ``a`` the list of field cells and ``c``
the cell to project, or as ``project(d, a, n, p)`` with one array. With g the gradient of F, it
returns g (n = 0), the tangential part d - g (g·d)/(g·g) (n = 1), the field after ``iterations``
rounds of a - g F/(g·g) (n = 2), or F (n = 3).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.errors import InputError

# Gives F, as (1, space..., paths), and its gradient, shaped like the field.
Constraint = Callable[[Any], tuple[Any, Any]]


def Quadproj(d: Any, a: Any, n: int, c: Any, p: Any = None) -> Any:
    """Project onto the quadric aᵀ ``qc`` a = 1. A number for ``qc`` gives a sphere."""
    field, cell, p = _arguments(a, c, p)
    qc = _entry(p, "qc", cell, "Quadproj")
    if qc is None:
        return _project(None, d, field, n, p)
    size = field.shape[0]
    if qc.size == 1:
        qc = qc.reshape(()) * np.eye(size)
    if qc.shape != (size, size):
        raise InputError(f"qc has shape {qc.shape}, but {size} components need ({size}, {size}).")
    symmetric = (qc + qc.T).reshape(qc.shape + (1,) * (field.ndim - 1))

    def quadric(x: Any) -> tuple[Any, Any]:
        gradient = np.sum(symmetric * x, axis=1)
        return 0.5 * _dot(x, gradient) - 1, gradient

    return _project(quadric, d, field, n, p)


def Polproj(d: Any, a: Any, n: int, c: Any, p: Any = None) -> Any:
    """Project onto the surface Σ ``vc``ᵢ aᵢ^``orderpol`` = 1."""
    field, cell, p = _arguments(a, c, p)
    vc = _entry(p, "vc", cell, "Polproj")
    orderpol = _entry(p, "orderpol", cell, "Polproj")
    if vc is None or orderpol is None:
        return _project(None, d, field, n, p)
    if vc.size not in (1, field.shape[0]):
        raise InputError(
            f"vc has {vc.size} entries, but the field has {field.shape[0]} components."
        )
    if orderpol.size != 1:
        raise InputError(f"orderpol must be one number for each cell, not {orderpol.tolist()}.")
    weights = vc.reshape((-1,) + (1,) * (field.ndim - 1))
    power = orderpol.item()

    def polynomial(x: Any) -> tuple[Any, Any]:
        terms = weights * x ** (power - 1)
        return _dot(terms, x) - 1, power * terms

    return _project(polynomial, d, field, n, p)


def Catproj(d: Any, a: Any, n: int, c: Any, p: Any = None) -> Any:
    """Project onto the catenoid a₀² + a₁² - sinh² a₂ = 1."""
    field, _, p = _arguments(a, c, p)
    if field.shape[0] != 3:
        raise InputError(f"Catproj needs a field of 3 components, not {field.shape[0]}.")

    def catenoid(x: Any) -> tuple[Any, Any]:
        value = x[0:1] ** 2 + x[1:2] ** 2 - np.sinh(x[2:3]) ** 2 - 1
        return value, np.stack([2 * x[0], 2 * x[1], -np.sinh(2 * x[2])])

    return _project(catenoid, d, field, n, p)


def _project(constraint: Constraint | None, d: Any, field: Any, n: int, p: Any) -> Any:
    if n not in (0, 1, 2, 3):
        raise InputError(
            f"A projection's n is 0 (gradient), 1 (tangent), 2 (normal) or 3 (constraint), not {n}."
        )
    if constraint is None:
        return (0 * field, d, field, 0 * field[0:1])[int(n)]
    if n == 2:
        for _ in range(p.iterations):
            value, gradient = constraint(field)
            field = field - gradient * (value / _dot(gradient, gradient))
        return field
    value, gradient = constraint(field)
    if n == 1:
        return d - gradient * (_dot(gradient, d) / _dot(gradient, gradient))
    return gradient if n == 0 else value


def _dot(left: Any, right: Any) -> Any:
    return np.sum(left * right, axis=0, keepdims=True)


def _arguments(a: Any, c: Any, p: Any) -> tuple[Any, int, Any]:
    """Return the field, its cell's index and the parameters, for either form of the call."""
    cell, p = (0, c) if p is None else (int(c), p)
    return (a[cell] if isinstance(a, list | tuple) else a), cell, p


def _entry(p: Any, name: str, cell: int, projection: str) -> np.ndarray | None:
    """Return a cell's coefficients, or None for a cell that is left free."""
    entries = [
        None if entry is None or np.size(entry) == 0 else np.asarray(entry)
        for entry in getattr(p, name) or ()
    ]
    if all(entry is None for entry in entries):
        raise InputError(f"{projection} needs the parameter {name}.")
    return entries[cell] if cell < len(entries) else None
