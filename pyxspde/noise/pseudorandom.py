"""Compiled pseudo-random normals and uniforms, at any position of any path.

A number's position in its array is ``step * size + element``. Each turn of the inner loop makes
a fixed count of consecutive positions for a tile; a row is one position in every lane.
"""

import functools
import math
from collections.abc import Sequence

import attrs

from pyxspde.kernels import jit
from pyxspde.kernels.ir import Function, Module, Value, vector
from pyxspde.kernels.maths import logarithms
from pyxspde.kernels.maths.series import LN2, economise, flip_sign, horner, square_root
from pyxspde.noise import hashing
from pyxspde.noise.native import FILL_ARGUMENTS, PREPARE_ARGUMENTS, Native, Record, lane_numbers

_CONTEXT = Record(word0="i64", word1="i64", word2="i64", word3="i64", arrays="ptr")
_ARRAY = Record(size="i64", offset="i64", is_uniform="i64")

# Vector registers worked on side by side, to hide the latency of the polynomials.
_INTERLEAVE = 4


@attrs.frozen
class RandomArray:
    """``size`` numbers for each step. Arrays with different labels are independent."""

    label: str
    size: int
    is_uniform: bool = False


def pseudorandom(arrays: Sequence[RandomArray], words: Sequence[int], lanes: int) -> Native:
    """Return the generator of some arrays, keyed by four words."""
    kinds = tuple(sorted({array.is_uniform for array in arrays}))
    library = jit.compile_ir(module_text(lanes, kinds, jit.current_target()))
    table = _ARRAY.pack(
        [
            {
                "size": array.size,
                "offset": hashing.derive_words(*words, array.label)[0],
                "is_uniform": array.is_uniform,
            }
            for array in arrays
        ]
    )
    fields = {f"word{n}": word for n, word in enumerate(words)}
    context = _CONTEXT.pack([{**fields, "arrays": table.ctypes.data}])
    addresses = context.ctypes.data, library.address("prepare"), library.address("fill")
    return Native(lanes, *addresses, state_bytes=16 * lanes, owned=(library, context, table))


@functools.cache
def module_text(lanes: int, kinds: tuple[bool, ...], target: jit.Target) -> str:
    """Write ``prepare``, and ``fill`` for the arrays whose ``is_uniform`` is among ``kinds``."""
    module = Module()
    f = module.function("prepare", PREPARE_ARGUMENTS)
    context, state, paths = _CONTEXT.at(f.arguments[0]), *f.arguments[1:]
    chunk = min(lanes, _INTERLEAVE * target.width)
    with f.loop(0, lanes, chunk) as lane:
        indices = f.load(vector("i64", chunk), paths, lane.index)
        f.store(hashing.key_of(indices, context.word0, context.word1), state, lane.index)
        f.store(hashing.key_of(indices, context.word2, context.word3), state, lane.index + lanes)

    f = module.function("fill", FILL_ARGUMENTS)
    array = _ARRAY.at(_CONTEXT.at(f.arguments[0]).arrays, f.arguments[2])
    for is_uniform in kinds:
        with f.when(f.compare("==", array.is_uniform, is_uniform)):
            turn = _Turn(f, lanes, target, is_uniform, array.offset)
            _write_fill(f, turn, array.size)
    return str(module)


class _Turn:
    """One loop iteration: ``rows`` rows of numbers, from a multiple of ``alignment`` onwards."""

    def __init__(
        self, f: Function, lanes: int, target: jit.Target, is_uniform: bool, offset: Value
    ) -> None:
        width = _INTERLEAVE * target.width
        self._in_halves = target.has("avx2") and not target.has("avx512dq")
        self.lanes, self._width, self._offset = lanes, width, offset
        self._words_per_path = max(1, width // lanes)
        self._is_uniform = is_uniform
        self.alignment = 1 if is_uniform else 2
        self.rows = self.alignment * self._words_per_path
        self._f, state = f, f.arguments[1]
        self._chunk = min(lanes, width)
        self._keys = []
        if lanes <= width:
            self._keys = [
                self._repeated(f.load(vector("i64", lanes), state, n)) for n in (0, lanes)
            ]

    def _repeated(self, keys: Value) -> Value:
        if keys.lanes == 1:
            return self._f.splat(keys, self._width)
        return self._f.shuffle(keys, keys, [n % keys.lanes for n in range(self._width)])

    def _counters(self, first: Value) -> Value:
        f, count = self._f, self._words_per_path
        if count > _INTERLEAVE:
            counters = hashing.mixed_counter(first + lane_numbers(f, count), self._offset)
            return f.shuffle(counters, counters, [n // self.lanes for n in range(self._width)])
        # So few are best mixed in scalar registers, which are otherwise idle.
        parts = [
            f.splat(hashing.mixed_counter(first + n, self._offset), self._chunk)
            for n in range(count)
        ]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [f.shuffle(a, b, range(2 * a.lanes)) for a, b in pairs]
        return parts[0]

    def _numbers(self, counters: Value, keys: list[Value]) -> list[Value]:
        word, turn = hashing.word_and_multiple(counters, keys[0], keys[1], self._in_halves)
        return [hashing.one_to_two(word) - 1] if self._is_uniform else box_muller(word, turn)

    def write(self, position: Value, out: Value) -> None:
        f, lanes = self._f, self.lanes
        counters = self._counters(position // self.alignment)
        if not self._keys:
            with f.loop(0, lanes, self._width) as lane:
                state = f.offset(f.arguments[1], lane.index)
                keys = [f.load(counters.type, state, key) for key in (0, lanes)]
                for row, numbers in enumerate(self._numbers(counters, keys)):
                    f.store(numbers, out, lane.index + row * lanes)
            return
        numbers, *partners = self._numbers(counters, self._keys)
        if partners:
            places = ((n // (2 * lanes), n // lanes % 2, n % lanes) for n in range(2 * self._width))
            order = [member * self._width + pair * lanes + lane for pair, member, lane in places]
            numbers = f.shuffle(numbers, partners[0], order)
        f.store(numbers, out)


def _write_fill(f: Function, turn: _Turn, size: Value) -> None:
    """Divide a request into runs of consecutive positions, and each run into turns.

    A turn writes straight to its place if all its rows are wanted and adjacent there. Otherwise
    it writes to a spare buffer, from which the wanted rows are copied.
    """
    first_step, steps, first_element, elements, out, stride = f.arguments[3:]
    lanes, rows = turn.lanes, turn.rows
    spare = f.stack("double", rows * lanes)
    whole = f.compare("==", elements, size)
    length = f.select(whole, steps * elements, elements)
    gap = stride - elements * lanes
    # How many rows lie side by side in ``out`` before each gap.
    stretch = f.select(f.compare("==", gap, 0), length, elements)

    def advanced(place: Value, room: Value, count: Value | int) -> list[Value]:
        ended = f.compare("==", room, count)
        skip = f.select(ended, gap, 0)
        return [place + count * lanes + skip, f.select(ended, stretch, room - count)]

    with f.loop(0, f.select(whole, 1, steps)) as run:
        start = (first_step + run.index) * size + first_element
        stop = start + length
        with f.loop(start & -turn.alignment, stop, rows, [run.index * stride, stretch]) as loop:
            position, (place, room) = loop.index, loop.values
            direct = (position >= start) & (room >= rows)
            turn.write(position, f.select(direct, f.offset(out, place), spare))
            after_direct, before = advanced(place, room, rows), f.block
            with f.when(~direct):
                low = f.intrinsic("smax", start - position, 0)
                high = f.intrinsic("smin", stop - position, rows)
                with f.loop(low, high, carry=[place, room]) as row:
                    numbers = f.load(vector("double", lanes), spare, row.index * lanes)
                    f.store(numbers, out, row.values[0])
                    row.next = advanced(row.values[0], row.values[1], 1)
                copied = f.block
            loop.next = [
                f.phi([(a, before), (b, copied)])
                for a, b in zip(after_direct, row.values, strict=True)
            ]


def _minus_log_series(k: int) -> float:
    return -2 / (2 * k + 1)


def _sine_series(k: int) -> float:
    return (-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1)


def _cosine_series(k: int) -> float:
    return (-1) ** k * (math.pi / 2) ** (2 * k) / math.factorial(2 * k)


def box_muller(word: Value, turn: Value) -> list[Value]:
    """Box-Muller, to about 1e-13: ±√(-ln u) (cos θ + sin θ) and ±√(-ln u) (cos θ - sin θ).

    u is uniform on (0, 1] and θ on [-π/4, π/4), so that θ + π/4 covers a quadrant, and the two
    signs choose which. Angle and signs come from ``turn``, a multiple of the word that gives u:
    the 2^64 possible pairs form an even lattice.
    """
    f = word.function
    n, m = logarithms.decompose(2 - hashing.one_to_two(word))
    s = (m - 1) / (m + 1)
    series = horner(s * s, economise(_minus_log_series, 0, logarithms.LARGEST_S_SQUARED, 6))
    radius = square_root(f.fma(s, series, n * -float(LN2)))

    angle = hashing.one_to_two(turn >> 10) - 1.5
    square = angle * angle
    sine_over_angle = horner(square, economise(_sine_series, 0, 0.25, 6))
    cosine = horner(square, economise(_cosine_series, 0, 0.25, 6))
    return [
        flip_sign(radius, turn) * f.fma(angle, sine_over_angle, cosine),
        flip_sign(radius, turn + turn) * f.fma(-angle, sine_over_angle, cosine),
    ]
