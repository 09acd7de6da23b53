"""The callback signatures and array layouts of xSPDE 2, 3 and 4.0."""

import contextlib
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar

import attrs
import numpy as np

from pyxspde.matlab.bridge import result_shapes
from pyxspde.matlab.bridge.callbacks import Adapter
from pyxspde.matlab.bridge.plain import as_list, numbered
from pyxspde.matlab.bridge.view import StructView, context_for_step, context_of
from pyxspde.matlab.runtime.calling import call, declared_count
from pyxspde.matlab.runtime.indexing import index
from pyxspde.matlab.runtime.lazy_reshape import Folded
from pyxspde.matlab.runtime.values import (
    Cell,
    MatlabError,
    Struct,
    array,
    padded,
    scalar,
    shape_of,
)
from pyxspde.problem import shapes
from pyxspde.problem.cells import pack, unpack


def _joined(arrays: Sequence[Any]) -> Any:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


@attrs.frozen(eq=False)
class OneNoiseAdapter(Adapter):
    """For xSPDE 4.0, where filtered noise is further rows of the one noise array."""

    def result(self, *arguments: Any) -> Any:
        *values, p = arguments
        context = context_of(p)
        kinds = {"deriv": "noises", "define": "noises", "initial": "randoms", "transfer": "randoms"}
        randoms = getattr(context._scope.setup, kinds[self.role]) if self.role in kinds else None
        if randoms and randoms.filtered and randoms.gaussian:
            values[-2:] = [_joined(values[-2:])]
        return call(self.func, *values, p)


@attrs.frozen(eq=False)
class DeclaringMethodAdapter(OneNoiseAdapter):
    """For a method of xSPDE 4.0. ``declared`` holds what it has said of itself."""

    declared: dict[str, float] = attrs.Factory(dict)

    def take_step(self, a: Any, w: Any, view: StructView) -> Any:
        """Ask the method for ``ipsteps``, which it returns after the field and its two orders."""
        if "ipsteps" not in self.declared:
            self.declared["ipsteps"] = 1 / super().share_of_step(context_of(view))
            with contextlib.suppress(MatlabError):
                self.declared["ipsteps"] = scalar(call(self.func, a, w, view, nargout=4)[3])
        return call(self.func, a, w, view)

    def share_of_step(self, p: Any) -> float:
        return 1 / self.declared["ipsteps"]


@attrs.frozen(eq=False)
class OldAdapter(Adapter):
    """For xSPDE 3.44 and earlier, where all fields are one array, and so are all noises.

    A checkpoint's digest covers an adapter's fields, so any further ones belong in a subclass.

    Attributes:
        previous: The fields of the stage before, for ``transfer``.
        keeps_layouts: The function takes NumPy's arrays and the engine's ``p``, as a port's does.
    """

    previous: Mapping[str, Any] = attrs.Factory(dict)
    keeps_layouts: ClassVar[bool] = False

    def result(self, *arguments: Any) -> Any:
        *values, p = arguments
        return call(self.func, *map(self.laid_out, values), self.struct(p))

    def struct(self, p: Any) -> Any:
        return p if self.keeps_layouts else self.view(p)

    def laid_out(self, value: Any) -> Any:
        if self.version.is_flat and getattr(value, "ndim", 0) > 2 and not self.keeps_layouts:
            return Folded(value, value.shape[1:], self.version.paths_first)
        return value

    def field(self, value: Any, p: Any, group: str = "fields") -> Any:
        """Take this cell's rows from a result that has those of the weight, or auxiliary ones."""
        setup = p._scope.setup
        cells = getattr(setup, group)
        first, rows = sum(cell.rows for cell in cells[: self.place]), cells[self.place].rows
        total = sum(cell.rows for cell in cells)
        counts = {total, total + sum(cell.rows for cell in setup.auxiliary) * (group == "fields")}
        if isinstance(value, list) and max(counts) > rows:
            block = result_shapes.joined_rows(value, 2 + setup.space_dims)
            return [block[first : first + rows]] if block.shape[0] in counts else value
        if not isinstance(value, list) and rows < shape_of(value)[0] in counts:
            value = index(value, np.arange(first, first + rows) + 1.0, ":")
        return super().field(value, p, group)

    def noise(self, cells: Sequence[Any], p: Any, count: str, filter_: str) -> Any:
        """Return the one noise array. Up to 3.0 its filtered rows are copies of its first ones."""
        counts = as_list(self.given.get(count, self.given.get("noises")))
        if not self.version.copies_noise or len(counts) < 2 or not counts[1]:
            return _joined(cells)
        copies, axes = cells[0][: counts[1]], tuple(range(1, cells[0].ndim - 1))
        if filter_ in self.given:
            shaper = attrs.evolve(self, role=filter_, func=numbered(self.given[filter_])[0])
            copies = np.fft.ifftn(shaper(np.fft.fftn(copies, axes=axes), p), axes=axes)
        return _joined([cells[0][: counts[0]], copies] if counts[0] else [copies])

    def split(self, arguments: Sequence[Any]) -> tuple[Any, Any, Any]:
        *values, p = arguments
        count = len(p._scope.setup.fields)
        return _joined(values[:count]), self.noise(values[count:], p, "noises", "nfilter"), p

    def deriv(self, *arguments: Any) -> Any:
        a, w, p = self.split(arguments)
        setup = p._scope.setup
        if self.version.is_flat and setup.auxiliary:
            defined = setup.define[0].function(*arguments)
            spec = setup.auxiliary[0].spec
            a = _joined([a, shapes.as_field(setup.define[0], defined, spec, p._paths)])
        return self.field(self.result(a, w, p), p)

    def define(self, *arguments: Any) -> Any:
        a, w, p = self.split(arguments)
        return self.field(self.result(a, w, p), p, "auxiliary")

    def initial(self, *arguments: Any) -> Any:
        *randoms, p = arguments
        return self.field(self.result(self.noise(randoms, p, "randoms", "rfilter"), p), p)

    def transfer(self, *arguments: Any) -> Any:
        *values, p = arguments
        count = max(len(p._scope.setup.randoms.cells), 1)
        a, v = _joined(values[:-count]), self.noise(values[-count:], p, "randoms", "rfilter")
        now, before = self.struct(p), self.view(p)
        vars(before).update(self.previous)
        return self.field(call(self.func, self.laid_out(v), now, self.laid_out(a), before), p)

    def observe(self, *arguments: Any) -> Any:
        *cells, p = arguments
        return self.lines(self.result(_joined(cells), p), p)

    def linear(self, p: Any) -> Any:
        if declared_count(self.func) != 2:
            return super().linear(p)
        now = self.struct(p)
        derivatives = Struct(**{x: getattr(now, "D" + x) for x in "xyz"[: p.dimensions - 1]})
        return self.symbol(call(self.func, derivatives, now), p)

    def nfilter(self, noise: Any, p: Any) -> Any:
        if declared_count(self.func) != 1:
            return super().nfilter(noise, p)
        return noise * result_shapes.as_field(self.result(p), noise.shape, paths_first=True)

    rfilter = nfilter

    def compare(self, p: Any) -> Any:
        """Up to 3.2, compare as a function of the plotted first axis, at the centre of the rest."""
        if declared_count(self.func) < 2:
            return result_shapes.as_comparison(call(self.func, self.struct(p)), np.ndim(p.t))
        parameters, first_axis = p._scope.setup.parameters, np.ravel(p.t)
        maps = parameters["xfunctions"]
        if isinstance(maps, Mapping) and callable(mapping := (maps.get(self.place) or [None])[0]):
            first_axis = mapping(first_axis, SimpleNamespace(**{**parameters, **p.params}))
        given = first_axis if self.keeps_layouts else first_axis.reshape(1, -1)
        value = array(call(self.func, given, self.struct(p)))
        value = value.T if value.shape == (first_axis.size, 1) else value
        value = result_shapes.as_comparison(value, np.ndim(p.t))
        for coordinate in p._local["r"][1:]:
            is_centre = np.arange(coordinate.size) == coordinate.size // 2
            value = np.where(is_centre.reshape(coordinate.shape), value, np.nan)
        return value

    def boundfun(self, cells: Any, cell: int, axis: int, p: Any) -> Any:
        named_axis = [] if declared_count(self.func) == 2 else [axis + 1]
        value = call(self.func, cells[0], *named_axis, self.view(p))
        if isinstance(value, Cell):
            return result_shapes.as_ends(value, cells[0].ndim)
        ends = value.full() if isinstance(value, Folded) else array(value)
        ends = ends.reshape(padded(ends.shape, cells[0].ndim))
        sides = [np.take(ends, [place], axis) for place in (0, ends.shape[axis] - 1)]
        return [[side[row : row + 1] for side in sides] for row in range(ends.shape[0])]

    def project(self, change: Any, cells: Any, option: int, cell: int, p: Any) -> Any:
        return self.field(self.result(change, cells[cell], option, p), p)

    def method(self, a: Any, w: Any, p: Any) -> Any:
        """Take a step with a method that works on arrays and calls ``r.da`` and ``r.prop``."""
        cells = range(len(unpack(a)))

        def fields(value: Any) -> Any:
            return pack([attrs.evolve(self, place=cell).field(value, p) for cell in cells])

        def merged(value: Any) -> Any:
            return self.laid_out(_joined(unpack(value)))

        def noises(noise: Any) -> Any:
            sizes = [cell.spec.shape(p._paths) for cell in p._scope.setup.noises.cells]
            starts = np.cumsum([0, *(shape[0] for shape in sizes)])
            parts = [
                result_shapes.as_field(index(noise, np.arange(shape[0]) + start + 1.0, ":"), shape)
                for start, shape in zip(starts, sizes, strict=False)
            ]
            return pack(parts)

        def deriv(estimate: Any, noise: Any, now: Any) -> Any:
            return merged(p.deriv(fields(estimate), noises(noise), context_for_step(now)))

        def step(method: Any, value: Any, noise: Any, now: Any) -> Any:
            return merged(method.step(fields(value), noises(noise), now))

        def prop(value: Any, now: Any) -> Any:
            return merged(context_of(now).prop(fields(value), self.share_of_step(p)))

        view = self.view(p)._lend(da=deriv, deriv=deriv, prop=prop, _step=step)
        return fields(call(self.func, merged(a), merged(w), view))


class LayoutKeepingAdapter(OldAdapter):
    """For an older version's function in a Problem that a port writes out."""

    keeps_layouts = True


@attrs.frozen(eq=False)
class TransferAdapter(OldAdapter):
    """For ``transfer``. ``unchanged`` has the constants that it changes, as they are before."""

    unchanged: Mapping[str, Any] = attrs.Factory(dict)

    def struct(self, p: Any) -> Any:
        view = self.view(p)
        vars(view).update(self.unchanged)
        return view
