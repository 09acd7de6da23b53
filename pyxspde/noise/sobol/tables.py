"""Packs a plan into the tables that the compiled Sobol sampler reads."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.kernels import jit
from pyxspde.noise.hashing import derive_words
from pyxspde.noise.native import Native
from pyxspde.noise.pseudorandom import RandomArray, pseudorandom
from pyxspde.noise.sobol import records
from pyxspde.noise.sobol.directions import BITS, direction_numbers
from pyxspde.noise.sobol.entry import module_text
from pyxspde.noise.sobol.plan import MODES, Channel, ChannelPlan, mode_table

Row = dict[str, Any]


def quasirandom(
    plan: ChannelPlan, arrays: Sequence[RandomArray], words: Sequence[int], lanes: int, points: int
) -> Native:
    """Return the sampler of some arrays, in scramblings of ``points`` paths each."""
    if not plan.channels:
        return pseudorandom(arrays, words, lanes)
    tables = _tables(plan, tuple(arrays))
    random = pseudorandom([*arrays, *tables.fillers], words, lanes)
    library = jit.compile_ir(module_text(lanes, len(tables.components) > 0, jit.vector_width()))
    points = min(points, 2**BITS)
    bits = max(1, (points - 1).bit_length())
    directions = direction_numbers(plan.dimensions, bits)
    offsets = _state_offsets(tables, lanes, random.state_bytes)
    fields = {
        "random_context": random.context,
        "random_prepare": random.prepare,
        "random_fill": random.fill,
        "arrays": tables.arrays.ctypes.data,
        "components": tables.components.ctypes.data,
        "channels": tables.channels.ctypes.data,
        "knots": tables.knots.ctypes.data,
        "directions": directions.ctypes.data,
        "bits": bits,
        "points": points,
        **{f"word{n}": word for n, word in enumerate(derive_words(*words, "scrambling"))},
    }
    context = records.CONTEXT.pack([fields | offsets])
    addresses = context.ctypes.data, library.address("prepare"), library.address("fill")
    return Native(lanes, *addresses, offsets["end"], (library, random, context, tables, directions))


class _Tables:
    """All that depends on neither the seed nor the lanes."""

    def __init__(self, plan: ChannelPlan, arrays: Sequence[RandomArray]) -> None:
        self.fillers: list[RandomArray] = []
        self.mode_tables: list[np.ndarray] = []
        array_rows: list[Row] = []
        components: list[Row] = []
        channels: list[Row] = []
        knots: list[Row] = []
        for number, array in enumerate(arrays):
            own = [channel for channel in plan.channels if channel.array == number]
            first_channel, first_component = len(channels), len(components)
            for _, group in itertools.groupby(own, lambda channel: channel.element):
                members = list(group)
                if members[0].is_mode:
                    components.append(self._component(members, len(channels), plan.sites[number]))
                for channel in members:
                    filler = -1
                    if len(channel.knots) < channel.steps:
                        filler = len(arrays) + len(self.fillers)
                        self.fillers.append(RandomArray(f"channel {len(channels)}", 1))
                    first_knot = len(knots)
                    knots += _knot_rows(channel, first_knot, array.is_uniform)
                    span = {"first_knot": first_knot, "last_knot": len(knots) - 1}
                    channels.append({"element": channel.element, "filler": filler, **span})
            elements = sum(not channel.is_mode for channel in own)
            array_rows.append(
                {
                    "needs_random": elements < array.size,
                    "first_channel": first_channel,
                    "end_channel": first_channel + elements,
                    "first_component": first_component,
                    "end_component": len(components),
                }
            )
        self.arrays = records.ARRAY.pack(array_rows)
        self.components = records.COMPONENT.pack(components)
        self.channels = records.CHANNEL.pack(channels)
        self.knots = records.KNOT.pack(knots)

    def _component(self, modes: list[Channel], first_channel: int, sites: tuple[int, ...]) -> Row:
        table = mode_table(sites)
        self.mode_tables.append(table)
        return {
            "array": modes[0].array,
            "element": modes[0].element,
            "sites": math.prod(sites),
            "steps": modes[0].steps,
            "first_channel": first_channel,
            "modes": len(modes),
            "table": table.ctypes.data,
            "table_stride": MODES if len(table) > 1 else 0,
        }


_tables = functools.lru_cache(maxsize=16)(_Tables)


def _knot_rows(channel: Channel, first: int, is_uniform: bool) -> list[Row]:
    """List a channel's knots in time, from W(0) = 0.

    Between knots at a and b, W(n) has mean ((b - n) W(a) + (n - a) W(b)) / (b - a) and variance
    (n - a)(b - n) / (b - a). The last has mean 0 and variance n.
    """
    knots = sorted(channel.knots, key=lambda knot: knot.step)
    place = {0: first} | {knot.step: n for n, knot in enumerate(knots, first + 1)}
    origin = dict.fromkeys(("step", "counter", "before_weight", "after_weight", "deviation"), 0)
    rows: list[Row] = [origin | {"dimension": -1, "is_uniform": 0, "before": first, "after": first}]
    for knot in knots:
        elapsed = knot.step - knot.before
        fraction = 0.0 if knot.after is None else elapsed / (knot.after - knot.before)
        rows.append(
            {
                "step": knot.step,
                "dimension": knot.dimension,
                "counter": derive_words("dimension", knot.dimension)[0],
                "is_uniform": is_uniform,
                "before": place[knot.before],
                "after": place[knot.after or 0],
                "before_weight": 1 - fraction,
                "after_weight": fraction,
                "deviation": math.sqrt(elapsed * (1 - fraction)),
            }
        )
    return rows


def _state_offsets(tables: _Tables, lanes: int, start: int) -> dict[str, int]:
    row, components = 8 * lanes, len(tables.components)
    sizes = {
        "keys": 2 * row,
        "index_masks": BITS * 4 * lanes,
        "sums": len(tables.knots) * row,
        "remainders": len(tables.channels) * row,
        "mode_values": components * MODES * records.MODE_STEPS * row,
        "projections": components * MODES * records.KEPT_PROJECTIONS * row,
        "known": len(tables.knots),
        "cursors": 16 * len(tables.channels),
        "tags": 8 * components * (records.KEPT_PROJECTIONS + 1),
        "end": 0,
    }
    offsets = {}
    for part in records.STATE_PARTS:
        offsets[part] = start + -start % 64
        start = offsets[part] + sizes[part]
    return offsets
