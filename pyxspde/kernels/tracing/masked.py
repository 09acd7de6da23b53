"""``x[mask]`` for a traced mask. Its length is unknown, so it serves only to assign through it."""

from typing import Any, NoReturn

import numpy as np

from pyxspde.kernels.arrays import Untraceable


class Masked(np.lib.mixins.NDArrayOperatorsMixin):
    """The elements of ``values`` where ``mask`` holds. Arithmetic is done on all of them."""

    def __init__(self, values: Any, mask: Any) -> None:
        self._values = values
        self._mask = mask

    @classmethod
    def of(cls, values: Any, mask: Any) -> "Masked":
        if mask.shape != values.shape:
            _refuse()
        return cls(values.copy(), mask.copy())

    def assigned(self, value: Any) -> Any:
        """Return the whole array after ``value`` is assigned to these elements."""
        return np.where(self._mask, self._whole(value), self._values)

    def _whole(self, other: Any) -> Any:
        if not isinstance(other, Masked):
            return other if np.ndim(other) == 0 else _refuse()
        mine, theirs = self._mask, other._mask
        if mine.layout != theirs.layout or not np.array_equal(mine.stored[0], theirs.stored[0]):
            _refuse()
        return other._values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", (None,))[0]
        if (
            method != "__call__"
            or options
            or ufunc.signature
            or (out is not None and out is not self)
        ):
            _refuse()
        values = ufunc(*map(self._whole, inputs))
        if out is None:
            return Masked(values, self._mask)
        np.copyto(self._values, values)
        return self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in ("real", "imag"):
            _refuse()
        return Masked(getattr(self._values, name), self._mask)

    def _unsupported(self, *args: Any, **options: Any) -> NoReturn:
        _refuse()

    __array__ = __array_function__ = __len__ = __bool__ = __getitem__ = _unsupported


def _refuse() -> NoReturn:
    raise Untraceable("elements were picked by a condition on a field; np.where can be traced")
