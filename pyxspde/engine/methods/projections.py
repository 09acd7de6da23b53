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
from pyxspde.kernels.arrays import Array
from pyxspde.problem.cells import Fields
from pyxspde.problem.context import Context

# Gives F, as (1, space..., paths), and its gradient, shaped like the field.
Constraint = Callable[[Array], tuple[Array, Array]]


def Quadproj(d: Array, a: Fields, n: int, c: Any, p: Any = None) -> Array:
    """Project onto the quadric aᵀ ``qc`` a = 1. A number for ``qc`` gives a sphere.

    Give it to a problem as ``project``. Below, F(a) = 0 is the constraint and g its gradient.

    Parameters
    ----------
    d : array
        The change to project, if n = 1.
    a : array or list of arrays
        The field, or the list of field cells.
    n : {0, 1, 2, 3}
        What to return.
    c : int
        The cell to project. It may be left out, with ``p`` in its place.
    p : Context
        The callback's last argument.

    Returns
    -------
    array
        g (n = 0), the part of d tangent to the surface (n = 1), the field moved onto the surface
        (n = 2), or F (n = 3).

    Raises
    ------
    InputError
        If ``qc`` is missing or does not fit the field, or n is out of range.
    """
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

    def quadric(x: Array) -> tuple[Array, Array]:
        gradient = np.sum(symmetric * x, axis=1)
        return 0.5 * _dot(x, gradient) - 1, gradient

    return _project(quadric, d, field, n, p)


def Polproj(d: Array, a: Fields, n: int, c: Any, p: Any = None) -> Array:
    """Project onto the surface Σ ``vc``ᵢ aᵢ^``orderpol`` = 1.

    Give it to a problem as ``project``. Below, F(a) = 0 is the constraint and g its gradient.

    Parameters
    ----------
    d : array
        The change to project, if n = 1.
    a : array or list of arrays
        The field, or the list of field cells.
    n : {0, 1, 2, 3}
        What to return.
    c : int
        The cell to project. It may be left out, with ``p`` in its place.
    p : Context
        The callback's last argument.

    Returns
    -------
    array
        g (n = 0), the part of d tangent to the surface (n = 1), the field moved onto the surface
        (n = 2), or F (n = 3).

    Raises
    ------
    InputError
        If ``vc`` or ``orderpol`` is missing or does not fit the field, or n is out of range.
    """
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

    def polynomial(x: Array) -> tuple[Array, Array]:
        terms = weights * x ** (power - 1)
        return _dot(terms, x) - 1, power * terms

    return _project(polynomial, d, field, n, p)


def Catproj(d: Array, a: Fields, n: int, c: Any, p: Any = None) -> Array:
    """Project onto the catenoid a₀² + a₁² - sinh² a₂ = 1.

    Give it to a problem as ``project``. Below, F(a) = 0 is the constraint and g its gradient.

    Parameters
    ----------
    d : array
        The change to project, if n = 1.
    a : array or list of arrays
        The field, or the list of field cells.
    n : {0, 1, 2, 3}
        What to return.
    c : int
        The cell to project. It may be left out, with ``p`` in its place.
    p : Context
        The callback's last argument.

    Returns
    -------
    array
        g (n = 0), the part of d tangent to the surface (n = 1), the field moved onto the surface
        (n = 2), or F (n = 3).

    Raises
    ------
    InputError
        If the field does not have 3 components, or n is out of range.
    """
    field, _, p = _arguments(a, c, p)
    if field.shape[0] != 3:
        raise InputError(f"Catproj needs a field of 3 components, not {field.shape[0]}.")

    def catenoid(x: Array) -> tuple[Array, Array]:
        value = x[0:1] ** 2 + x[1:2] ** 2 - np.sinh(x[2:3]) ** 2 - 1
        return value, np.stack([2 * x[0], 2 * x[1], -np.sinh(2 * x[2])])

    return _project(catenoid, d, field, n, p)


def _project(constraint: Constraint | None, d: Array, field: Array, n: int, p: Context) -> Array:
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


def _dot(left: Array, right: Array) -> Array:
    return np.sum(left * right, axis=0, keepdims=True)


def _arguments(a: Fields, c: Any, p: Any) -> tuple[Array, int, Context]:
    """Return the field, its cell's index and the parameters, for either form of the call."""
    cell, p = (0, c) if p is None else (int(c), p)
    return (a[cell] if isinstance(a, list | tuple) else a), cell, p


def _entry(p: Context, name: str, cell: int, projection: str) -> np.ndarray | None:
    """Return a cell's coefficients, or None for a cell that is left free."""
    entries = [
        None if entry is None or np.size(entry) == 0 else np.asarray(entry)
        for entry in getattr(p, name) or ()
    ]
    if all(entry is None for entry in entries):
        raise InputError(f"{projection} needs the parameter {name}.")
    return entries[cell] if cell < len(entries) else None
