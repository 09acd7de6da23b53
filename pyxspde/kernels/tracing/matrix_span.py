"""Writing the matrices that one line makes at each stage time as combinations of a few of them."""

import numpy as np

from pyxspde.kernels.tracing.matrix_sums import MOST_TERMS

# An error may be a few roundings of the largest element. It must also be small beside the element's
# own values, though not so small that terms which nearly cancel in it would exceed that.
_ROUNDING, _OWN_ERROR = 4e-15, 1e-10
# Larger coefficients would magnify the rounding errors of the matrices that they multiply.
_LARGEST_TOTAL = 8.0


class MatrixSpan:
    """Holds H₀ + f(t) H₁ + ... by a few of its values, the ``members``, and coefficients.

    A matrix that needs large coefficients becomes a member, and any member that the others then
    give is dropped. So members end up far apart, though the first ones differ by one step alone.

    Attributes:
        members: Flat, each divided by a power of two so that its largest element is about 1.
        is_open: Whether it takes further matrices, which it stops doing if they need many members.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.is_open = shape, True
        self.members = np.empty((0, shape[0] * shape[1]), dtype)
        self._coefficients: list[np.ndarray] = []
        self._fit, self._last = _Fit(self.members), np.empty(0)

    def add(self, matrix: np.ndarray) -> int | None:
        """Return the number of a matrix's coefficients, or ``None`` if it cannot be held."""
        if not self.is_open:
            return None
        x = matrix.ravel()
        if np.array_equal(x, self._last):
            return len(self._coefficients) - 1
        self._last, largest = x.copy(), np.abs(x).max()
        if not (largest == 0 or 1e-290 < largest < 1e290):
            self.is_open = False
            return None
        scale = 2.0 ** np.frexp(largest)[1]
        x = x * (1 / scale)
        found = self._fit.coefficients(x)
        if found is None and (found := self._admit(x)) is None:
            self.is_open = False
            return None
        self._coefficients.append(found * scale)
        return len(self._coefficients) - 1

    def matrix(self, number: int) -> np.ndarray:
        return (self._coefficients[number] @ self.members).reshape(self.shape)

    def coefficients(self, numbers: list[int]) -> np.ndarray:
        """Return them as (numbers, members)."""
        return np.array([self._coefficients[n] for n in numbers])

    def _admit(self, x: np.ndarray) -> np.ndarray | None:
        members, count = np.vstack([self.members, x]), len(self.members)
        # Takes the old members and x to the new members.
        change = np.eye(count + 1, dtype=x.dtype)
        for n in reversed(range(count)):
            others = np.delete(members, n, axis=0)
            if (own := _Fit(others).coefficients(members[n])) is not None:
                members, change = others, np.delete(change, n, axis=1) + np.outer(change[:, n], own)
        if len(members) > MOST_TERMS:
            return None
        if self._coefficients:
            self._coefficients = list(np.array(self._coefficients) @ change[:-1])
        self.members, self._fit = members, _Fit(members)
        return change[-1]


class _Fit:
    """Finds coefficients from the pivots of Gaussian elimination, and checks every element."""

    def __init__(self, members: np.ndarray) -> None:
        self._members, rest, self._pivots = members, members.copy(), []
        self._bound = np.minimum(_ROUNDING, _OWN_ERROR * np.abs(members).max(axis=0, initial=0))
        for n, row in enumerate(rest):
            self._pivots.append(pivot := np.abs(row).argmax())
            if row[pivot]:
                rest[n + 1 :] -= np.outer(rest[n + 1 :, pivot] / row[pivot], row)

    def coefficients(self, x: np.ndarray) -> np.ndarray | None:
        try:
            found = np.linalg.solve(self._members[:, self._pivots].T, x[self._pivots])
        except np.linalg.LinAlgError:
            return None
        if not np.abs(found).sum() <= _LARGEST_TOTAL:
            return None
        return found if np.all(np.abs(found @ self._members - x) <= self._bound) else None
