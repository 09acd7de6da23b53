"""Compiled transforms, with entry points that other generated code can call."""

import functools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.arrays import Basis
from pyxspde.kernels.ir import Module
from pyxspde.kernels.transforms import separable
from pyxspde.kernels.transforms.axes import is_plain
from pyxspde.kernels.transforms.axis_passes import (
    Pointers,
    TransformSchedule,
    filter_schedule,
    fourier_schedule,
)
from pyxspde.kernels.transforms.fft import Machine
from pyxspde.kernels.transforms.lines import LANES, Writer, aligned_zeros

# Room for the lattices of a whole ``solve``, while a long scan cannot keep code without bound.
CACHED_PLANS = 64


@attrs.frozen
class TransformPass:
    """A step of a transform, made of ``items`` pieces of work that are independent of each other.

    ``address`` is that of a function that does the items from ``first`` to ``last - 1``::

        void f(double *source_re, double *source_im, double *target_re, double *target_im,
               double *table, double *shared, double *private, int64 first, int64 last)

    Threads may divide the items in any way, which changes no bit, but must all finish one pass
    before any starts the next. The target may be the source; otherwise the source is unchanged.
    """

    address: int
    items: int
    call: Callable[..., None]


class TransformPlan:
    """A transform of planes laid out [site][lane]. Its code lives as long as this object.

    Attributes:
        passes: To be run in order, with the same pointers.
        shared_size: Doubles of scratch for each transform that is under way.
        private_size: Doubles of scratch for each thread.
    """

    def __init__(
        self, schedule: TransformSchedule, shape: tuple[int, ...], real_in: bool, real_out: bool
    ) -> None:
        self._shape, self._real_in, self._real_out = shape, real_in, real_out
        self._table = schedule.table
        self._constants: list[np.ndarray] = []
        self.shared_size, self.private_size = schedule.shared_size, 0
        library = jit.compile_ir(self._write(schedule))
        self.passes = tuple(
            TransformPass(
                library.address(f"pass{n}"), items, library.function(f"pass{n}", "pppppppii")
            )
            for n, (items, _) in enumerate(schedule.passes)
        )

    def _write(self, schedule: TransformSchedule) -> str:
        module = Module()
        for n, (items, axis_passes) in enumerate(schedule.passes):
            f = module.function(f"pass{n}", ["ptr"] * 7 + ["i64"] * 2)
            source_re, source_im, target_re, target_im, table, shared, private = f.arguments[:7]
            pointers = Pointers(
                (source_re, None if self._real_in else source_im),
                (target_re, None if self._real_out else target_im),
                table,
                shared,
            )
            with f.loop(f.arguments[7], f.arguments[8]) as item:
                for axis_pass in axis_passes:
                    w = Writer(f, private, schedule.lanes, jit.vector_width())
                    share = axis_pass.lines // items
                    with w.repeat(share) as line:
                        axis_pass.write(w, pointers, item.index * share + line)
                    self._constants += w.constants
                    self.private_size = max(self.private_size, w.scratch_used)
        return str(module)

    def table(self, multiplier: np.ndarray) -> np.ndarray:
        """Return what a filter's passes read for a multiplier that broadcasts to the sites."""
        if self._table is None:
            raise TypeError("Only a filter has a table")
        with np.errstate(all="ignore"):
            return self._table(_on_sites(multiplier, self._shape[:-1]))

    def apply(self, values: np.ndarray, table: np.ndarray | None = None) -> np.ndarray:
        """Return the transform of an array (sites..., lanes)."""
        if values.shape != self._shape or (table is None) != (self._table is None):
            raise ValueError(f"This plan takes the shape {self._shape}, and a table if it filters")
        re, im = aligned_zeros(self._shape), aligned_zeros(self._shape)
        re[...], im[...] = values.real, values.imag
        scratch = [aligned_zeros((size,)) for size in (self.shared_size, self.private_size)]
        arrays = (re, im, re, im, table, *scratch)
        for step in self.passes:
            step.call(*(x if x is None else x.ctypes.data for x in arrays), 0, step.items)
        if self._real_out:
            return re
        result = re.astype(complex)
        result.imag = im
        return result


def machine_of(target: jit.Target, sites: Sequence[int] = (), lanes: int = LANES) -> Machine:
    registers = 16 if target.is_x86 and not target.has("avx512f") else 32
    return Machine(registers, spare_lanes=target.width if len(sites) == lanes == 1 else 1)


def _check(sites: Sequence[int], lanes: int) -> None:
    if lanes not in (1, LANES) or not sites or math.prod(sites) < 1:
        raise ValueError(f"No transform has the sites {tuple(sites)} and {lanes} lanes")


def filter_plan(
    sites: Sequence[int],
    bases: Sequence[Basis],
    lanes: int = LANES,
    real_in: bool = False,
    real_out: bool = False,
    multipliers: Sequence[np.ndarray] = (),
) -> TransformPlan:
    """Return the code for ``mode_filter``. A real result needs a real input.

    If ``multipliers`` are given, the plan may be a quicker one that takes only their like.
    """
    _check(sites, lanes)
    if real_out and not real_in:
        raise ValueError("A filter of complex values cannot have a real result")
    shape, kinds = _without_single_sites(sites, bases)
    is_separable = bool(multipliers) and separable.suits(kinds)
    with np.errstate(all="ignore"):
        is_separable = is_separable and all(
            separable.factors_of(_on_sites(x, sites).reshape(shape), kinds, real_out)
            for x in multipliers
        )
    options = lanes, real_in, real_out, is_separable, jit.current_target()
    return _filter_plan(tuple(sites), tuple(bases), *options)


def _on_sites(multiplier: np.ndarray, sites: Sequence[int]) -> np.ndarray:
    return np.broadcast_to(np.asarray(multiplier, np.result_type(multiplier, float)), sites)


def _without_single_sites(
    sites: Sequence[int], bases: Sequence[Basis]
) -> tuple[list[int], list[Basis]]:
    """Leave out the axes of one site, which would leave lanes empty."""
    kept = [n for n, count in enumerate(sites) if count > 1 or not is_plain(bases[n], 1)] or [0]
    return [sites[n] for n in kept], [bases[n] for n in kept]


def fourier_plan(
    sites: Sequence[int],
    axes: Sequence[int],
    inverse: bool = False,
    lanes: int = LANES,
    real_in: bool = False,
) -> TransformPlan:
    """Return the code for ``fourier`` along some of the space axes, counted from 0."""
    _check(sites, lanes)
    if not all(0 <= axis < len(sites) for axis in axes):
        raise ValueError(f"The axes {tuple(axes)} are not among those of {tuple(sites)}")
    return _fourier_plan(tuple(sites), tuple(axes), inverse, lanes, real_in, jit.current_target())


@functools.lru_cache(CACHED_PLANS)
def _filter_plan(
    sites: tuple[int, ...],
    bases: tuple[Basis, ...],
    lanes: int,
    real_in: bool,
    real_out: bool,
    is_separable: bool,
    target: jit.Target,
) -> TransformPlan:
    shape, kinds = _without_single_sites(sites, bases)
    make = separable.separable_schedule if is_separable else filter_schedule
    schedule = make(shape, kinds, lanes, real_out, machine_of(target, shape, lanes))
    return TransformPlan(schedule, (*sites, lanes), real_in, real_out)


@functools.lru_cache(CACHED_PLANS)
def _fourier_plan(
    sites: tuple[int, ...],
    axes: tuple[int, ...],
    inverse: bool,
    lanes: int,
    real_in: bool,
    target: jit.Target,
) -> TransformPlan:
    schedule = fourier_schedule(sites, axes, inverse, lanes, machine_of(target, sites, lanes))
    return TransformPlan(schedule, (*sites, lanes), real_in, False)
