"""Several field cells that behave as one value, so that a method needs no loop over them."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from pyxspde.kernels.arrays import Array

Fields: TypeAlias = Any
"""All field or noise cells, as a method sees them: one array, or `Cells` for several."""


def _forward(operation: Callable[..., Any]) -> Any:
    return lambda self, *other: _cell_by_cell(operation, (self, *other), {})


def _reflected(operation: Callable[..., Any]) -> Any:
    return lambda self, other: _cell_by_cell(operation, (other, self), {})


class Cells(tuple):
    """A tuple of arrays on which arithmetic and NumPy functions act cell by cell."""

    __add__, __radd__ = _forward(operator.add), _reflected(operator.add)
    __sub__, __rsub__ = _forward(operator.sub), _reflected(operator.sub)
    __mul__, __rmul__ = _forward(operator.mul), _reflected(operator.mul)
    __truediv__, __rtruediv__ = _forward(operator.truediv), _reflected(operator.truediv)
    __pow__, __rpow__ = _forward(operator.pow), _reflected(operator.pow)
    __lt__, __le__ = _forward(operator.lt), _forward(operator.le)
    __gt__, __ge__ = _forward(operator.gt), _forward(operator.ge)
    __and__, __or__ = _forward(operator.and_), _forward(operator.or_)
    __neg__, __abs__ = _forward(operator.neg), _forward(operator.abs)
    __invert__ = _forward(operator.invert)
    real = property(_forward(operator.attrgetter("real")))
    imag = property(_forward(operator.attrgetter("imag")))
    conj = conjugate = _forward(operator.methodcaller("conjugate"))
    copy = _forward(operator.methodcaller("copy"))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _cell_by_cell(getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if not any(isinstance(value, Cells) for value in inputs):
            return NotImplemented
        return _cell_by_cell(function, inputs, options)


def _cell_by_cell(function: Callable[..., Any], inputs: Sequence[Any], options: Any) -> Cells:
    count = next(len(value) for value in inputs if isinstance(value, Cells))
    columns = [value if isinstance(value, Cells) else [value] * count for value in inputs]
    return Cells(function(*row, **options) for row in zip(*columns, strict=True))


def pack(cells: Sequence[Array]) -> Fields:
    """Return cells as a method sees them: one array, ``Cells`` for several, or 0 for none."""
    return Cells(cells) if len(cells) > 1 else cells[0] if cells else 0.0


def unpack(value: Fields) -> list[Array]:
    return list(value) if isinstance(value, Cells) else [value]
