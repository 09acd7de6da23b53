"""Random words as a function of keys and a counter, so that no generator state is carried."""

import hashlib
import struct

from pyxspde.kernels.ir import Operand, Value
from pyxspde.kernels.maths.hashing import FIRST, GOLDEN, SECOND, mix
from pyxspde.kernels.maths.series import from_bits
from pyxspde.noise.halves import Halves


def derive_words(*labels: int | str) -> tuple[int, ...]:
    """Return four signed 64-bit words. Different labels give unrelated ones."""
    text = ",".join(label if isinstance(label, str) else hex(label) for label in labels)
    return struct.unpack("<4q", hashlib.blake2b(text.encode(), digest_size=32).digest())


def key_of(index: Value, first_word: Value, second_word: Value) -> Value:
    """Return a key for a path or a scrambling. No two indices share one."""
    return mix(mix(index * GOLDEN + first_word) ^ second_word)


def mixed_counter(position: Value, offset: Operand) -> Value:
    return mix(position * GOLDEN + offset)


def random_word(counter: Value, first_key: Value, second_key: Value) -> Value:
    """Combine a mixed counter with two keys.

    All three are already well mixed, so two multiplications are enough. The second key keeps one
    path's words from being another's in a different order.
    """
    word = (counter ^ first_key) * FIRST
    word = (word ^ (word >> 32) ^ second_key) * SECOND
    return word ^ (word >> 32)


def word_and_multiple(
    counter: Value, first_key: Value, second_key: Value, in_halves: bool
) -> tuple[Value, Value]:
    """Return ``random_word`` and its product with ``GOLDEN``. ``in_halves`` changes no bit."""
    if not in_halves:
        word = random_word(counter, first_key, second_key)
        return word, word * GOLDEN
    halves = Halves.of(counter ^ first_key) * FIRST
    halves = ((halves.folded() ^ Halves.of(second_key)) * SECOND).folded()
    return halves.words(), halves.words_times(GOLDEN)


def one_to_two(word: Value) -> Value:
    """Return the number in [1, 2) whose fraction is the low 52 bits of a word."""
    return from_bits((word & (2**52 - 1)) | (0x3FF << 52))
