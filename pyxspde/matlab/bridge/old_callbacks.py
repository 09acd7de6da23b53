"""The callback signatures and array layouts of xSPDE 2, 3 and 4.0."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.methods.method import Method
from pyxspde.engine.methods.registry import find_method
from pyxspde.matlab.bridge import result_shapes
from pyxspde.matlab.bridge.callbacks import Adapter, field_shape
from pyxspde.matlab.bridge.plain import as_list, numbered
from pyxspde.matlab.bridge.view import context_for_step, context_of
from pyxspde.matlab.runtime.calling import call, declared_count
from pyxspde.matlab.runtime.indexing import index
from pyxspde.matlab.runtime.lazy_reshape import Folded
from pyxspde.matlab.runtime.operators import mtimes
from pyxspde.matlab.runtime.values import Struct, array, concrete, padded, shape_of
from pyxspde.problem.cells import pack, unpack


def _joined(arrays: Sequence[Any]) -> Any:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


@attrs.frozen(eq=False)
class OneNoiseAdapter(Adapter):
    """For xSPDE 4.0, where filtered noise is further rows of the one noise array."""

    def result(self, *arguments: Any) -> Any:
        *values, p = arguments
        p = context_of(p)
        setup = p._scope.setup
        kinds = {"deriv": "noises", "define": "noises", "initial": "randoms", "transfer": "randoms"}
        randoms = getattr(setup, kinds[self.role]) if self.role in kinds else None
        if randoms and randoms.filtered and randoms.gaussian:
            values[-2:] = [_joined(values[-2:])]
        return call(self.func, *values, self.view(p))


@attrs.frozen(eq=False)
class OldAdapter(Adapter):
    """For xSPDE 3.44 and earlier, where all fields are one array, and so are all noises."""

    previous: Mapping[str, Any] = attrs.Factory(dict)

    def result(self, *arguments: Any) -> Any:
        *values, p = arguments
        return call(self.func, *map(self.laid_out, values), self.view(p))

    def laid_out(self, value: Any) -> Any:
        if self.version.is_flat and getattr(value, "ndim", 0) > 2:
            return Folded(value, value.shape[1:], self.version.paths_first)
        return value

    def field(self, value: Any, p: Any, group: str = "fields") -> Any:
        """Take this cell's rows from a result that has those of the weight, or auxiliary ones."""
        cells = getattr(p._scope.setup, group)
        first, rows = sum(cell.rows for cell in cells[: self.place]), cells[self.place].rows
        if not isinstance(value, list) and shape_of(value)[0] > rows:
            extra = sum(cell.rows for cell in p._scope.setup.auxiliary) * (group == "fields")
            if shape_of(value)[0] - sum(cell.rows for cell in cells) in (0, extra):
                value = index(value, np.arange(first, first + rows) + 1.0, ":")
        return super().field(value, p, group)

    def noise(self, cells: Sequence[Any], p: Any, count: str, filter_: str) -> Any:
        """Return the one noise array. Up to 3.0 its filtered rows are copies of its first ones."""
        counts = as_list(self.given.get(count, self.given.get("noises")))
        if self.version.number > 3 or len(counts) < 2 or not counts[1]:
            return _joined(cells)
        copies, axes = cells[0][: counts[1]], tuple(range(1, cells[0].ndim - 1))
        if filter_ in self.given:
            shaper = attrs.evolve(self, role=filter_, func=numbered(self.given[filter_])[0])
            copies = np.fft.ifftn(shaper(np.fft.fftn(copies, axes=axes), p), axes=axes)
        return _joined([cells[0], copies])

    def split(self, arguments: Sequence[Any]) -> tuple[Any, Any, Any]:
        *values, p = arguments
        count = len(p._scope.setup.fields)
        return _joined(values[:count]), self.noise(values[count:], p, "noises", "nfilter"), p

    def deriv(self, *arguments: Any) -> Any:
        a, w, p = self.split(arguments)
        if self.version.is_flat and p._scope.setup.auxiliary:
            define = attrs.evolve(self, role="define", func=numbered(self.given["define"])[0])
            a = _joined([a, np.broadcast_to(define(*arguments), field_shape(p, 0, "auxiliary"))])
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
        before = self.view(p)
        vars(before).update(self.previous)
        return self.field(
            call(self.func, self.laid_out(v), self.view(p), self.laid_out(a), before), p
        )

    def observe(self, *arguments: Any) -> Any:
        *cells, p = arguments
        return self.lines(self.result(_joined(cells), p), p)

    def linear(self, p: Any) -> Any:
        if declared_count(self.func) != 2:
            return super().linear(p)
        view = self.view(p)
        derivatives = Struct(**{x: getattr(view, "D" + x) for x in "xyz"[: p.dimensions - 1]})
        return self.symbol(call(self.func, derivatives, view), p)

    def nfilter(self, noise: Any, p: Any) -> Any:
        if declared_count(self.func) != 1:
            return result_shapes.as_field(self.result(noise, p), noise.shape)
        return noise * result_shapes.as_field(self.result(p), noise.shape, paths_first=True)

    rfilter = nfilter

    def compare(self, p: Any) -> Any:
        if declared_count(self.func) != 2:
            return result_shapes.as_comparison(call(self.func, self.view(p)), np.ndim(p.t))
        flags = as_list(numbered(self.given.get("transforms")).get(self.place, 0))
        first_axis = (p.w if flags[0] else p.t).reshape(1, -1)
        return result_shapes.as_comparison(call(self.func, first_axis, self.view(p)), np.ndim(p.t))

    def boundfun(self, cells: Any, cell: int, axis: int, p: Any) -> Any:
        named_axis = [] if declared_count(self.func) == 2 else [axis + 1]
        value = call(self.func, cells[0], *named_axis, self.view(p))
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
            shapes = [cell.spec.shape(p._paths) for cell in p._scope.setup.noises.cells]
            starts = np.cumsum([0, *(shape[0] for shape in shapes)])
            parts = [
                result_shapes.as_field(index(noise, np.arange(shape[0]) + start + 1.0, ":"), shape)
                for start, shape in zip(starts, shapes, strict=False)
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


@attrs.frozen(eq=False)
class _MatrixFlow:
    """A method's ``p`` whose propagator is the exponential of a matrix."""

    p: Any
    matrix: np.ndarray

    def __getattr__(self, name: str) -> Any:
        return getattr(self.p, name)

    def at(self, t: Any) -> "_MatrixFlow":
        return _MatrixFlow(self.p.at(t), self.matrix)

    def prop(self, a: Any, fraction: float = 0.5) -> Any:
        import scipy.linalg

        flow = scipy.linalg.expm(self.matrix * fraction * float(self.p.dtr))
        return array(mtimes(flow, self.p.prop(a, fraction))).reshape(a.shape)


def with_matrix_flow(method: Any, linear: Adapter) -> Method:
    """Return a method that exponentiates ``linear``, as xSPDE 3.44 does with no space axis."""
    inner = find_method(method)

    def step(a: Any, w: Any, p: Any) -> Any:
        matrix = concrete(call(linear.func, linear.view(p)))
        if 1 in matrix.shape:
            matrix = np.diag(np.broadcast_to(matrix.ravel(), a.shape[:1]))
        return inner.step(a, w, _MatrixFlow(p, matrix))

    return attrs.evolve(inner, step=step)
