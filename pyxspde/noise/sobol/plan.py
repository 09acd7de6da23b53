"""Decides which of a path's random numbers come from which Sobol dimension.

A channel is one series of unit normals in time: an element of an array, or a lattice's
projection on a low mode. W(n) is the sum of its first n numbers. A Brownian bridge fixes W at
some steps, the knots, with one dimension each, in order of the variance that they account for.
"""

import functools
import heapq
import itertools
import math

import attrs
import numpy as np

from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.program import NoiseLayout

# Knots are ranked by weight, so later ones carry little variance and would only enlarge tables.
DIMENSIONS = 1024
# In one dimension these are the wave numbers 0 to ±4, and in two the square up to ±1.
MODES = 9
# Above so many sites only the uniform mode is used, since a table of the others would be large.
MOST_TABULATED_SITES = 2**18

# A stretch is halved while it is longer than this fraction of the run: with an output time
# inside it, and without.
_SHORTEST_OBSERVED, _SHORTEST_UNOBSERVED = 1 / 512, 1 / 64
# An initial random ranks above the sum of a whole noise.
_INITIAL_WEIGHT = 2.0


@attrs.frozen
class Knot:
    """W(step) is drawn given W(before) and W(after). For the last step, ``after`` is None."""

    step: int
    before: int
    after: int | None
    dimension: int


@attrs.frozen(eq=False)
class Channel:
    """An element of an array or, if ``is_mode``, a mode of the component that starts there."""

    array: int
    element: int
    is_mode: bool
    steps: int
    weight: float
    knots: list[Knot] = attrs.Factory(list)


@attrs.frozen(eq=False)
class ChannelPlan:
    """Channels in order of array, component and mode, and each array's sites."""

    channels: tuple[Channel, ...]
    sites: tuple[tuple[int, ...], ...]

    @property
    def dimensions(self) -> int:
        return sum(len(channel.knots) for channel in self.channels)


def lowest_wave_numbers(sites: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return up to ``MODES`` signed mode numbers, one for each axis, by rising length."""
    found: list[tuple[int, ...]] = []
    frontier = [(0, (0,) * len(sites))]
    while frontier and len(found) < MODES:
        _, numbers = heapq.heappop(frontier)
        if numbers in found:
            continue
        found.append(numbers)
        for axis, change in itertools.product(range(len(sites)), (-1, 1)):
            moved = (*numbers[:axis], numbers[axis] + change, *numbers[axis + 1 :])
            if -(sites[axis] // 2) <= moved[axis] <= (sites[axis] - 1) // 2:
                heapq.heappush(frontier, (sum(n * n for n in moved), moved))
    return found


@functools.lru_cache(maxsize=4)
def mode_table(sites: tuple[int, ...]) -> np.ndarray:
    """Return the real orthonormal modes (cos k·x + sin k·x) / √sites, as (sites, MODES).

    A very large lattice has one row, which serves every site.
    """
    count = math.prod(sites)
    if count > MOST_TABULATED_SITES:
        return np.eye(1, MODES) / math.sqrt(count)
    table = np.zeros((count, MODES))
    axes = np.ix_(*(2 * np.pi * np.arange(length) / length for length in sites))
    for mode, numbers in enumerate(lowest_wave_numbers(sites)):
        phase = np.ravel(sum(n * x for n, x in zip(numbers, axes, strict=True)))
        table[:, mode] = (np.cos(phase) + np.sin(phase)) / math.sqrt(count)
    return table


def _candidates(
    array: int, spec: ArraySpec, in_k_space: bool, steps: int, weight: float
) -> list[Channel]:
    sites = math.prod(spec.sites)
    is_mode = sites > 1 and not in_k_space
    waves = lowest_wave_numbers(spec.sites)[
        : 1 if is_mode and sites > MOST_TABULATED_SITES else MODES
    ]
    channels = []
    for component, numbers in itertools.product(
        range(min(math.prod(spec.components), DIMENSIONS)), waves
    ):
        site = (
            int(np.ravel_multi_index(numbers, spec.sites, mode="wrap"))
            if in_k_space and sites > 1
            else 0
        )
        # Diffusion leaves a mode an amplitude that falls with k, and a variance that falls faster.
        share = weight / (1 + sum(n * n for n in numbers)) ** 2
        channels.append(Channel(array, component * sites + site, is_mode, steps, share))
    return channels


def _middle(before: int, after: int, steps: int, output_every: int) -> int | None:
    """Return where to divide a stretch, at an output time if it holds one, or None to leave it."""
    output = (before + after + output_every) // (2 * output_every) * output_every
    if before < output < after:
        return output if after - before > steps * _SHORTEST_OBSERVED else None
    return (before + after) // 2 if after - before > max(1, steps * _SHORTEST_UNOBSERVED) else None


@functools.lru_cache(maxsize=32)
def plan_dimensions(layout: NoiseLayout, output_every: int) -> ChannelPlan:
    specs = (*layout.normals, *layout.uniforms, *layout.initial_normals, *layout.initial_uniforms)
    channels = []
    for n, spec in enumerate(layout.normals if layout.steps else ()):
        channels += _candidates(n, spec, n in layout.in_k_space, layout.steps, 1.0)
    first = len(layout.normals) + len(layout.uniforms)
    for n, spec in enumerate(specs[first:]):
        # Uniforms have no modes, as their sums are not uniform.
        if n < len(layout.initial_normals) or math.prod(spec.sites) == 1:
            channels += _candidates(
                first + n, spec, n in layout.initial_in_k_space, 1, _INITIAL_WEIGHT
            )

    waiting: list[tuple[float, int, int, int, int | None]]
    waiting = [(-channel.weight, n, channel.steps, 0, None) for n, channel in enumerate(channels)]
    heapq.heapify(waiting)
    for dimension in range(DIMENSIONS):
        if not waiting:
            break
        _, n, step, before, after = heapq.heappop(waiting)
        channel = channels[n]
        channel.knots.append(Knot(step, before, after, dimension))
        for start, end in [(before, step)] if after is None else [(before, step), (step, after)]:
            middle = _middle(start, end, channel.steps, output_every)
            if middle is not None:
                # A knot's share of the run's mean of W² goes as its stretch's length squared.
                share = channel.weight * ((end - start) / channel.steps) ** 2 / 4
                heapq.heappush(waiting, (-share, n, middle, start, end))
    chosen = tuple(channel for channel in channels if channel.knots)
    return ChannelPlan(chosen, tuple(spec.sites for spec in specs))
