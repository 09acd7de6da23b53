"""The compiled Sobol sampler's module, with the same entry points as the pseudo-random one."""

import functools

from pyxspde.kernels.ir import Module
from pyxspde.noise.native import FILL_ARGUMENTS
from pyxspde.noise.sobol.bridge import write_bridge
from pyxspde.noise.sobol.modes import write_modes
from pyxspde.noise.sobol.points import write_prepare
from pyxspde.noise.sobol.records import ARRAY, CHANNEL, COMPONENT, SobolFunction


@functools.cache
def module_text(lanes: int, has_modes: bool, register_width: int) -> str:
    module = Module()
    write_prepare(module, lanes)
    write_bridge(module, lanes)

    function = SobolFunction(module, "fill", lanes, *FILL_ARGUMENTS[2:])
    f, context = function.f, function.context
    number, first_step, steps, first_element, elements, out, stride = function.arguments
    array = ARRAY.at(context.arrays, number)
    with f.when(array.needs_random > 0):
        function.fill_random(*function.arguments)

    with f.loop(array.first_channel, array.end_channel) as channel:
        row = CHANNEL.at(context.channels, channel.index).element - first_element
        with f.when((row >= 0) & (row < elements) & (steps > 0)):
            place = f.offset(out, row * lanes)
            function.call("series", channel.index, first_step, steps, place, stride)

    if has_modes:
        write_modes(module, lanes, register_width)
        with f.loop(array.first_component, array.end_component) as each:
            component = COMPONENT.at(context.components, each.index)
            start = f.intrinsic("smax", component.element, first_element)
            stop = f.intrinsic(
                "smin", component.element + component.sites, first_element + elements
            )
            with f.when(start < stop), f.loop(0, steps) as step:
                place = f.offset(out, step.index * stride + (start - first_element) * lanes)
                piece = (start - component.element, stop - start, place)
                function.call("replace_modes", each.index, first_step + step.index, *piece)
    return str(module)
