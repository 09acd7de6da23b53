"""The entry points through which generated code draws random numbers, and their data."""

import functools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import attrs
import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.ir import Function, Module, Operand, Value, vector

PREPARE_ARGUMENTS = ("ptr", "ptr", "ptr")
FILL_ARGUMENTS = ("ptr", "ptr", "i64", "i64", "i64", "i64", "i64", "ptr", "i64")

# Doubles drawn at a time for NumPy: they stay in the first-level cache until they are copied out.
_BUFFER = 2048


@attrs.frozen(eq=False)
class Native:
    """Addresses that are valid while this object lives, for tiles of ``lanes`` paths.

    ``prepare(context, state, paths)`` turns ``state``, which is ``state_bytes`` of one thread's
    scratch memory, to the tile of ``lanes`` int64 path indices at ``paths``.

    ``fill(context, state, array, first_step, steps, first_element, elements, out, step_stride)``
    then writes the doubles ``out[step * step_stride + element * lanes + lane]``. ``array`` counts
    through a layout's normals, uniforms, initial normals and initial uniforms; an initial array
    has one step. Elements are in C order. Every way of asking for a number gives the same bits.
    """

    lanes: int
    context: int = 0
    prepare: int = 0
    fill: int = 0
    state_bytes: int = 0
    owned: tuple[Any, ...] = ()

    def draw(self, array: int, size: int, paths: np.ndarray, first: int, count: int) -> np.ndarray:
        """Return some steps of an array of ``size`` elements, as (count, size, paths)."""
        out = np.empty((count, size, len(paths)))
        if out.size:
            padded = np.resize(paths, len(paths) + -len(paths) % self.lanes)
            scratch = np.empty(_BUFFER + self.state_bytes // 8 + 9)
            buffer = scratch.ctypes.data + -scratch.ctypes.data % 64
            elements = min(size, _BUFFER // self.lanes)
            steps = _BUFFER // self.lanes // elements
            _gatherer(self.lanes, jit.current_target())(
                *(self.prepare, self.fill, self.context, buffer + 8 * _BUFFER, buffer),
                *(padded.ctypes.data, out.ctypes.data, len(paths), array, size, first, count),
                *(steps - (steps > 1 and steps % 2), elements),
            )
        return out


@functools.cache
def _gatherer(lanes: int, target: jit.Target) -> Any:
    """Compile the loop over tiles and pieces that puts the path axis last."""
    module = Module()
    f = module.function("gather", ["ptr"] * 7 + ["i64"] * 7)
    prepare, fill, context, state, buffer, paths, out = f.arguments[:7]
    path_count, array, size, first, count, most_steps, most_elements = f.arguments[7:]
    with f.loop(0, path_count, lanes) as tile:
        f.call("void", prepare, context, state, f.offset(paths, tile.index))
        wanted = lane_numbers(f, lanes) < path_count - tile.index
        with f.loop(0, count, most_steps) as step, f.loop(0, size, most_elements) as element:
            steps = f.intrinsic("smin", most_steps, count - step.index)
            elements = f.intrinsic("smin", most_elements, size - element.index)
            piece = (first + step.index, steps, element.index, elements)
            f.call("void", fill, context, state, array, *piece, buffer, elements * lanes)
            first_row = step.index * size + element.index
            with f.loop(0, steps * elements) as row:
                numbers = f.load(vector("double", lanes), buffer, row.index * lanes)
                place = (first_row + row.index) * path_count + tile.index
                f.store(numbers, out, place, mask=wanted if lanes > 1 else None)
    return jit.compile_ir(str(module)).function("gather", "p" * 7 + "i" * 7)


def lane_numbers(f: Function, lanes: int) -> Value:
    return f.constant(vector("i64", lanes), list(range(lanes)))


class Record:
    """A structure of 8-byte fields, which Python packs and generated code reads by name."""

    def __init__(self, **fields: str) -> None:
        self._kinds = fields
        formats = {"i64": "i8", "ptr": "u8", "double": "f8"}
        self._dtype = np.dtype([(name, formats[kind]) for name, kind in fields.items()])

    def pack(self, rows: Sequence[dict[str, Any]]) -> np.ndarray:
        return np.array([tuple(row[name] for name in self._kinds) for row in rows], self._dtype)

    def at(self, table: Value, index: Operand = 0) -> "Fields":
        return Fields(self._kinds, table.function.offset(table, index * len(self._kinds)))


class Fields:
    """One record in memory. Reading an attribute emits a load."""

    def __init__(self, kinds: dict[str, str], pointer: Value) -> None:
        self._kinds, self.address = kinds, pointer

    def loaded(self) -> SimpleNamespace:
        """Load every field now, so that a loop need not."""
        return SimpleNamespace(**{name: getattr(self, name) for name in self._kinds})

    def __getattr__(self, name: str) -> Value:
        place = list(self._kinds).index(name)
        return self.address.function.load(self._kinds[name], self.address, place)
