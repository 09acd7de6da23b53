"""Lane-by-lane calls to the C maths library, for rare functions and rare arguments."""

from pyxspde.kernels.ir import Value
from pyxspde.kernels.maths.series import rarely


def each_lane(name: str, *arguments: Value) -> Value:
    f, kind, lanes = arguments[0].function, arguments[0].type, arguments[0].lanes
    if lanes == 1:
        return f.call("double", name, *arguments)
    slots = [f.stack("double", lanes) for _ in arguments]
    for argument, slot in zip(arguments, slots, strict=True):
        f.store(argument, slot)
    with f.loop(0, lanes) as lane:
        scalars = [f.load("double", slot, lane.index) for slot in slots]
        f.store(f.call("double", name, *scalars), slots[0], lane.index)
    return f.load(kind, slots[0])


def where(needed: Value, name: str, x: Value, otherwise: Value) -> Value:
    """Return name(x) in the lanes that need it, at no cost if there are none."""
    return rarely(needed, lambda: each_lane(name, x), otherwise)
