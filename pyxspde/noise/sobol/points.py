"""Generated code for coordinates of Sobol points, with Owen's nested scrambling done by hashing."""

from pyxspde.kernels.ir import Module, Value, vector
from pyxspde.noise import hashing
from pyxspde.noise.sobol.records import SobolFunction

# Even, so that a product's bit depends on lower bits of the word alone; otherwise arbitrary.
_MIXERS = (hashing.GOLDEN - 1, 0x6A09E667F3BCC90A, 0xBB67AE8584CAA73E)


def _nested_scramble(digits: Value, seed: Value) -> Value:
    """Flip each bit by a hash of the bits below it, and return the word reversed."""
    digits = digits ^ digits * _MIXERS[0]
    digits = (digits + seed) * (seed >> 32 | 1)
    for mixer in _MIXERS[1:]:
        digits = digits ^ digits * mixer
    return digits.function.intrinsic("bitreverse", digits)


def write_prepare(module: Module, lanes: int) -> None:
    function = SobolFunction(module, "prepare", lanes, "ptr")
    f, context, (paths,) = function.f, function.context, function.arguments
    f.call("void", context.random_prepare, context.random_context, function.state, paths)
    cleared = function.part("known"), f.constant("i8", 0), context.end - context.known
    f.call("void", "llvm.memset.p0.i64", *cleared, f.constant("i1", False))

    indices = f.stack("i32", lanes)
    with f.loop(0, lanes) as lane:
        path, points = f.load("i64", paths, lane.index), context.points
        keys = [
            hashing.key_of(path // points, context.word0, context.word1),
            hashing.key_of(path // points, context.word2, context.word3),
        ]
        for row, key in enumerate(keys):
            f.store(key, function.part("keys", row), lane.index)
        # Shuffling the points keeps the stages of a sequence, which use the same dimensions,
        # from being locked together. Each run of 2^k points goes to another such run.
        unused = 64 - context.bits
        digits = f.intrinsic("bitreverse", path % points) >> unused
        index = _nested_scramble(digits, hashing.mix(keys[0] + keys[1])) >> unused
        f.store(index.cast("trunc", "i32"), indices, lane.index)
    index = f.load(vector("i32", lanes), indices)
    with f.loop(0, context.bits) as bit:
        mask = -(index >> bit.index.cast("trunc", "i32") & 1)
        f.store(mask, function.part("index_masks"), bit.index * lanes)


def coordinate(function: SobolFunction, dimension: Value, counter: Value) -> Value:
    """Return one coordinate of each lane's point: an odd multiple of 2^-53 in (0, 1)."""
    f, lanes, bits = function.f, function.lanes, function.context.bits
    directions = f.offset(function.context.directions, dimension * bits, "i32")
    masks, kind = function.part("index_masks"), vector("i32", lanes)
    with f.loop(0, bits, carry=[f.constant(kind, 0)]) as bit:
        term = f.load(kind, masks, bit.index * lanes) & f.load("i32", directions, bit.index)
        bit.next = [bit.values[0] ^ term]
    keys = [f.load(vector("i64", lanes), function.part("keys", row)) for row in range(2)]
    word = _nested_scramble(bit.values[0].cast("zext", "i64"), hashing.random_word(counter, *keys))
    return hashing.one_to_two(word >> 12) - (1 - 2.0**-53)
