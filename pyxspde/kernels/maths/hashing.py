"""A uniform number as a hash of two doubles, on NumPy and in generated code with the same bits."""

from typing import Any

import numpy as np

from pyxspde.kernels.ir import Value

# 2^64 over the golden ratio: its multiples are spread as evenly as any can be.
GOLDEN = 0x9E3779B97F4A7C15
# The multipliers of the SplitMix64 finaliser.
FIRST, SECOND = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_FRACTION, _ONE = 2**52 - 1, 0x3FF << 52


def mix(word: Any) -> Any:
    """The SplitMix64 finaliser, on unsigned words: every bit affects every other."""
    word = (word ^ (word >> 30)) * FIRST
    word = (word ^ (word >> 27)) * SECOND
    return word ^ (word >> 31)


def _from_words(key: Any, counter: Any) -> Any:
    """Return the bits of a double in [1, 2)."""
    return mix(mix(counter + GOLDEN) ^ mix(key)) & _FRACTION | _ONE


def on_arrays(key: Any, counter: Any) -> np.ndarray:
    """Return numbers in (0, 1], independent for different bits of ``key`` or ``counter``."""
    words = (np.array(x, float, ndmin=1).view(np.uint64) for x in (key, counter))
    return 2 - _from_words(*words).view(float)


def in_code(key: Value, counter: Value) -> Value:
    """Emit ``on_arrays``."""
    words = (x.cast("bitcast", "i64") for x in (key, counter))
    return 2.0 - _from_words(*words).cast("bitcast", "double")
