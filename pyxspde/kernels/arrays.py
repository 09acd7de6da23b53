"""What array code and the tracer share: array descriptions and the two spectral operations."""

import enum
import math
from collections.abc import Sequence
from typing import Any, Literal

import attrs
import numpy as np

# A NumPy array, a number, or a tracer that stands for one.
Array = Any

# The modes along one axis: "skip" leaves it alone; letters are the lower and upper end
# conditions, D for Dirichlet and N for Neumann.
Basis = Literal["skip", "periodic", "DD", "NN", "DN", "ND"]

# For each bounded basis: SciPy's transform, its type, and the sites that are free to move.
_BOUNDED = {
    "DD": ("dst", 1, slice(1, -1)),
    "NN": ("dct", 1, slice(None)),
    "DN": ("dst", 3, slice(1, None)),
    "ND": ("dct", 3, slice(None, -1)),
}


class Mixing(enum.IntEnum):
    """How far a graph may mix paths. If at all, its paths must be exactly one sub-ensemble."""

    NONE = 0
    # By sums, maxima and minima over them.
    TOTALS = 1
    # Also by call-outs, which may do anything.
    CALL_OUTS = 2


class Untraceable(Exception):
    """An operation cannot be recorded in a graph, so the code that used it runs on NumPy."""


@attrs.frozen
class ArraySpec:
    """Describes an array of shape (components..., sites..., paths)."""

    components: tuple[int, ...]
    sites: tuple[int, ...]
    is_complex: bool = False

    @property
    def size(self) -> int:
        """Elements for each path."""
        return math.prod(self.components) * math.prod(self.sites)

    def shape(self, paths: int) -> tuple[int, ...]:
        return (*self.components, *self.sites, paths)


def fourier(values: Array, axes: Sequence[int], inverse: bool = False) -> Array:
    """Return ``fftn(values, axes=axes)``, or ``ifftn`` with its 1/N. Axes count from the end."""
    if hasattr(values, "_fourier"):
        return values._fourier(tuple(axes), inverse)
    import scipy.fft

    return (scipy.fft.ifftn if inverse else scipy.fft.fftn)(values, axes=tuple(axes))


def mode_filter(values: Array, bases: Sequence[Basis], multiplier: np.ndarray, real: bool) -> Array:
    """Expand ``values`` in modes, multiply each by ``multiplier``, and sum them again.

    ``values`` is (..., space..., paths), with one basis for each space axis, and ``multiplier``
    broadcasts against it with a last axis of length 1. With M = sites - 1, the mode at index n
    along an axis is, at site j:

    ========  ==========================  ============
    periodic  exp(2πi n j / sites)        all n
    DD        sin(π n j / M)              1 .. M - 1
    NN        cos(π n j / M)              0 .. M
    DN        sin(π (n - 1/2) j / M)      1 .. M
    ND        cos(π (n + 1/2) j / M)      0 .. M - 1
    ========  ==========================  ============

    The value at a Dirichlet end is ignored and comes back as zero. ``real`` promises that the
    multiplier maps real fields to real ones; a real input then gives a real result.
    """
    if hasattr(values, "_mode_filter"):
        return values._mode_filter(tuple(bases), multiplier, real)
    import scipy.fft

    by_axis = dict(enumerate(bases, start=-1 - len(bases)))
    bounded = {axis: _BOUNDED[basis] for axis, basis in by_axis.items() if basis in _BOUNDED}
    periodic = [axis for axis, basis in by_axis.items() if basis == "periodic"]
    free: Any = (
        ...,
        *(bounded[n][2] if n in bounded else slice(None) for n in by_axis),
        slice(None),
    )
    sites = values.shape[-1 - len(bases) : -1]
    multiplier = np.broadcast_to(multiplier, np.broadcast_shapes(multiplier.shape, (*sites, 1)))
    stays_real = real and not np.iscomplexobj(values)

    modes, multiplier = values[free], multiplier[free]
    for axis, (name, kind, _) in bounded.items():
        modes = getattr(scipy.fft, name)(modes, type=kind, axis=axis)
    if not periodic:
        modes = modes * (multiplier.real if real else multiplier)
    elif stays_real:
        lengths = [modes.shape[axis] for axis in periodic]
        half = multiplier.take(range(lengths[-1] // 2 + 1), axis=periodic[-1])
        modes = scipy.fft.rfftn(modes, axes=periodic) * half
        modes = scipy.fft.irfftn(modes, lengths, axes=periodic, overwrite_x=True)
    else:
        modes = scipy.fft.fftn(modes, axes=periodic) * multiplier
        modes = scipy.fft.ifftn(modes, axes=periodic, overwrite_x=True)
    if not bounded:
        return modes
    for axis, (name, kind, _) in bounded.items():
        modes = getattr(scipy.fft, "i" + name)(modes, type=kind, axis=axis, overwrite_x=True)
    result = np.zeros((*modes.shape[: -1 - len(bases)], *sites, modes.shape[-1]), modes.dtype)
    result[free] = modes
    return result
