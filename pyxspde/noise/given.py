"""Noise whose first arrays of normals are the user's own."""

import functools
import threading
from collections.abc import Sequence

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.ir import Module
from pyxspde.kernels.program import Noise
from pyxspde.noise.native import FILL_ARGUMENTS, PREPARE_ARGUMENTS, Native, Record

_CONTEXT = Record(context="ptr", prepare="ptr", fill="ptr", count="i64", paths="i64", arrays="ptr")
_ARRAY = Record(numbers="ptr", size="i64")


class GivenNoise:
    """Implements ``Noise``. Each of ``normals`` is (steps, components..., sites..., all paths).

    All other numbers come from ``rest``.
    """

    def __init__(self, normals: Sequence[np.ndarray], rest: Noise) -> None:
        self.layout, self._rest = rest.layout, rest
        self._normals = [np.ascontiguousarray(values, float) for values in normals]
        self._natives: dict[tuple[int, jit.Target], Native] = {}
        self._lock = threading.Lock()

    def initial(self, paths: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return self._rest.initial(paths)

    def steps(
        self, paths: np.ndarray, first: int, count: int
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        normals, uniforms = self._rest.steps(paths, first, count)
        given = [own[first : first + count].take(paths, -1, mode="clip") for own in self._normals]
        return given + normals[len(given) :], uniforms

    def native(self, lanes: int) -> Native:
        key = lanes, jit.current_target()
        with self._lock:
            if key not in self._natives:
                self._natives[key] = self._compile(lanes)
            return self._natives[key]

    def _compile(self, lanes: int) -> Native:
        rest, paths = self._rest.native(lanes), self._normals[0].shape[-1]
        library = jit.compile_ir(_module_text(lanes))
        arrays = _ARRAY.pack(
            [{"numbers": own.ctypes.data, "size": own[0].size // paths} for own in self._normals]
        )
        entries = {name: getattr(rest, name) for name in ("context", "prepare", "fill")}
        sizes = {"count": len(self._normals), "paths": paths, "arrays": arrays.ctypes.data}
        context = _CONTEXT.pack([entries | sizes])
        return Native(
            lanes,
            context.ctypes.data,
            library.address("prepare"),
            library.address("fill"),
            state_bytes=rest.state_bytes + 8 * _own_words(lanes),
            owned=(library, context, arrays, rest, self._normals),
        )


def _own_words(lanes: int) -> int:
    """Return the words of state before those of the other generator, which stay aligned."""
    return max(lanes, 8)


@functools.cache
def _module_text(lanes: int) -> str:
    """Write ``prepare``, which keeps a tile's path indices, and ``fill``, which looks them up."""
    module = Module()
    f = module.function("prepare", PREPARE_ARGUMENTS)
    context, state, paths = _CONTEXT.at(f.arguments[0]), *f.arguments[1:]
    with f.loop(0, lanes) as lane:
        index = f.intrinsic("smin", f.load("i64", paths, lane.index), context.paths - 1)
        f.store(index, state, lane.index)
    f.call("void", context.prepare, context.context, f.offset(state, _own_words(lanes)), paths)

    f = module.function("fill", FILL_ARGUMENTS)
    context, state, number = _CONTEXT.at(f.arguments[0]), *f.arguments[1:3]
    first_step, steps, first_element, elements, out, stride = f.arguments[3:]
    with f.when(number >= context.count):
        others = f.offset(state, _own_words(lanes))
        f.call("void", context.fill, context.context, others, *f.arguments[2:])
    with f.when(number < context.count):
        array = _ARRAY.at(context.arrays, number)
        with f.loop(0, steps) as step, f.loop(0, elements) as element, f.loop(0, lanes) as lane:
            row = (first_step + step.index) * array.size + first_element + element.index
            place = row * context.paths + f.load("i64", state, lane.index)
            target = step.index * stride + element.index * lanes + lane.index
            f.store(f.load("double", array.numbers, place), out, target)
    return str(module)
