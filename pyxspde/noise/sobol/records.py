"""The tables that the compiled Sobol sampler reads, and the layout of a tile's state."""

from pyxspde.kernels.ir import Function, Module, Operand, Value, vector
from pyxspde.noise.native import Record

# Steps of each mode's channel that are drawn at a time.
MODE_STEPS = 16
# Steps for which a component's projections are kept, for callers that fill it piece by piece.
KEPT_PROJECTIONS = 8

# The parts of a state, after the pseudo-random generator's own. ``prepare`` clears those from
# ``known`` on, so a step is noted there as step + 1.
STATE_PARTS = (
    "keys",  # of each lane's scrambling: two rows
    "index_masks",  # for each bit of the point's index, an i32 of all ones or zeros in each lane
    "sums",  # W: a row for each knot
    "remainders",  # what is left of the sum to the next knot: a row for each channel
    "mode_values",  # MODE_STEPS rows for each mode of each component
    "projections",  # a row for each mode, KEPT_PROJECTIONS times for each component
    "known",  # a byte for each knot: whether its sum has been drawn
    "cursors",  # for each channel, its next step and the knot that ends the present stretch
    "tags",  # for each component, the first step of its mode values and those of its projections
    "end",
)

CONTEXT = Record(
    random_context="ptr",
    random_prepare="ptr",
    random_fill="ptr",
    arrays="ptr",
    components="ptr",
    channels="ptr",
    knots="ptr",
    directions="ptr",
    bits="i64",
    points="i64",
    **{f"word{n}": "i64" for n in range(4)},
    **dict.fromkeys(STATE_PARTS, "i64"),
)
# An array has channels for single elements, or components with a channel for each low mode.
ARRAY = Record(
    needs_random="i64",
    first_channel="i64",
    end_channel="i64",
    first_component="i64",
    end_component="i64",
)
COMPONENT = Record(
    array="i64",
    element="i64",
    sites="i64",
    steps="i64",
    first_channel="i64",
    modes="i64",
    table="ptr",
    table_stride="i64",
)
# ``filler`` is the pseudo-random array for the steps between knots, or -1 if there are none.
CHANNEL = Record(element="i64", first_knot="i64", last_knot="i64", filler="i64")
# W = before_weight W[before] + after_weight W[after] + deviation z. At step 0, dimension is -1.
KNOT = Record(
    step="i64",
    dimension="i64",
    counter="i64",
    is_uniform="i64",
    before="i64",
    after="i64",
    before_weight="double",
    after_weight="double",
    deviation="double",
)


class SobolFunction:
    """Emits a function of the sampler. Its first two arguments are the context and the state."""

    def __init__(self, module: Module, name: str, lanes: int, *arguments: str) -> None:
        public = name in ("prepare", "fill")
        self.f: Function = module.function(name, ["ptr", "ptr", *arguments], internal=not public)
        self.lanes, self.row_type = lanes, vector("double", lanes)
        self.context, self.state = CONTEXT.at(self.f.arguments[0]), self.f.arguments[1]
        self.arguments = self.f.arguments[2:]

    def part(self, name: str, row: Operand = 0) -> Value:
        """Return the address of a part of the state, or of one of its rows."""
        start = self.f.offset(self.state, getattr(self.context, name), "i8")
        return self.f.offset(start, row * self.lanes)

    def call(self, name: str, *arguments: Operand) -> None:
        self.f.call("void", name, *self.f.arguments[:2], *self._values(arguments))

    def fill_random(self, *arguments: Operand) -> None:
        fill, context = self.context.random_fill, self.context.random_context
        self.f.call("void", fill, context, self.state, *self._values(arguments))

    def _values(self, operands: tuple[Operand, ...]) -> list[Value]:
        return [self.f.constant("i64", operand) for operand in operands]
