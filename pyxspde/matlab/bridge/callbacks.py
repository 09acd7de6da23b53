"""Letting the engine call a script's functions, with the signatures of xSPDE 4."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.methods import projections
from pyxspde.engine.methods.registry import find_method
from pyxspde.matlab.bridge import result_shapes
from pyxspde.matlab.bridge.versions import LATEST, Version
from pyxspde.matlab.bridge.view import (
    CURRENT_CALL,
    ScriptCall,
    StructView,
    context_for_step,
    context_of,
    script_value,
)
from pyxspde.matlab.runtime.calling import call
from pyxspde.matlab.runtime.lazy_reshape import Folded
from pyxspde.matlab.runtime.registry import FUNCTIONS
from pyxspde.matlab.runtime.values import (
    EMPTY,
    Cell,
    MatlabError,
    Struct,
    array,
    scalar,
    shape_of,
    whole,
)
from pyxspde.problem.cells import pack, unpack

METHODS = {
    **{name: name for name in ("Euler", "Implicit", "MP", "MPadapt", "RK2", "RK4", "RKWP21")},
    **{name: name for name in ("Enproj", "MPproj", "MPnproj")},
    **{"x" + name: name for name in ("Euler", "Implicit", "MP", "MPadapt", "RK2", "RK4")},
    **{"xEtn": "Enproj", "xMPt": "MPproj", "xMPtn": "MPnproj"},
}
PROJECTIONS = {
    spelling: name
    for name in ("Quadproj", "Polproj", "Catproj")
    for spelling in (name, "x" + name.lower())
}


def field_shape(p: Any, cell: int, group: str = "fields") -> tuple[int, ...]:
    """Return the shape (components..., sites..., paths) of a cell, as the callback sees it."""
    return tuple(getattr(p._scope.setup, group)[cell].spec.shape(p._paths))


@attrs.frozen(eq=False)
class Adapter:
    """A script's function in the place ``role[place]`` of a Problem."""

    role: str
    func: Any
    place: int = 0
    version: Version = LATEST
    given: Mapping[str, Any] = attrs.Factory(dict)

    def as_function(self) -> Callable[..., Any]:
        """Return a closure, in which the engine can find the script's function and trace it."""
        function, adapter = self.func, attrs.evolve(self, func=None)

        def adapted(*arguments: Any) -> Any:
            return attrs.evolve(adapter, func=function)(*arguments)

        adapted.__name__ = adapted.__qualname__ = str(function.__name__).strip("<>")
        vars(adapted)["func"] = function
        return adapted

    def __call__(self, *arguments: Any) -> Any:
        token = CURRENT_CALL.set(ScriptCall(self.given, self.version, arguments[-1]))
        try:
            return getattr(self, self.role)(*arguments)
        finally:
            CURRENT_CALL.reset(token)

    def view(self, p: Any) -> StructView:
        return StructView(p, self.version, self.given)

    def result(self, *arguments: Any) -> Any:
        return call(self.func, *arguments)

    def field(self, value: Any, p: Any, group: str = "fields") -> Any:
        shape = field_shape(p, self.place, group)
        return result_shapes.as_field(value, shape, paths_first=self.version.paths_first)

    def deriv(self, *arguments: Any) -> Any:
        return self.field(self.result(*arguments), arguments[-1])

    initial = transfer = derivA = deriv

    def derivB(self, *arguments: Any) -> Any:
        value = self.result(*arguments)
        is_matrix = np.ndim(value) > len(field_shape(arguments[-1], self.place))
        return value if is_matrix else self.field(value, arguments[-1])

    def define(self, *arguments: Any) -> Any:
        return self.field(self.result(*arguments), arguments[-1], "auxiliary")

    def firstfb(self, p: Any) -> Any:
        return result_shapes.as_output(self.result(p), 3, [])

    def linear(self, p: Any) -> Any:
        return self.symbol(self.result(p), p)

    def symbol(self, value: Any, p: Any) -> Any:
        shape = p._scope.setup.fields[self.place].spec.shape(1)
        if len(shape) == 2 and not isinstance(value, list) and shape_of(value) == (shape[0],) * 2:
            return [list(row) for row in array(value)]  # With no space axis, it may be a matrix.
        return result_shapes.as_field(value.data if isinstance(value, Folded) else value, shape)

    def nfilter(self, noise: Any, p: Any) -> Any:
        value = self.result(noise, p)
        return result_shapes.as_field(value, noise.shape, paths_first=self.version.paths_first)

    rfilter = nfilter

    def observe(self, *arguments: Any) -> Any:
        return self.lines(self.result(*arguments), arguments[-1])

    def expect(self, *arguments: Any) -> Any:
        return self.observe(*arguments)

    def lines(self, value: Any, p: Any) -> Any:
        sites = p._scope.setup.grid.sites
        return result_shapes.as_lines(value, sites, p._paths, paths_first=self.version.paths_first)

    def output(self, averages: Any, p: Any) -> Any:
        known = [average for average in averages if average is not None]
        value = self.result(Cell(EMPTY if o is None else o for o in averages), p)
        return result_shapes.as_output(value, 1 + p.dimensions, known)

    def compare(self, p: Any) -> Any:
        return result_shapes.as_comparison(self.result(p), np.ndim(p.t))

    def boundfun(self, cells: Any, cell: int, axis: int, p: Any) -> Any:
        value = self.result(Cell(cells), cell + 1, axis + 1, self.view(p))
        return result_shapes.as_ends(value, len(field_shape(p, cell)))

    def project(self, change: Any, cells: Any, option: int, cell: int, p: Any) -> Any:
        value = self.result(change, Cell(cells), option, cell + 1, self.view(p))
        return result_shapes.as_field(value, field_shape(p, cell))

    def xfunctions(self, values: Any, p: Any) -> Any:
        return np.ravel(call(self.func, values, plot_parameters(vars(p), self.given)))

    def gfunction(self, means: Any, p: Any) -> Any:
        means = means.values() if isinstance(means, Mapping) else means
        cell = Cell(EMPTY if mean is None else mean for mean in means)
        value = call(self.func, cell, plot_parameters(vars(p), self.given))
        model = cell[self.place if self.place < len(cell) else 0]
        return result_shapes.as_output(value, np.ndim(model), [])

    def method(self, a: Any, w: Any, p: Any) -> Any:
        """Take a step with a method that works on cells and calls ``p.deriv{c}`` and ``p.prop``."""
        count = len(unpack(a))

        def fields(cells: Any) -> Any:
            cells = cells if isinstance(cells, Cell) else [cells]
            if len(cells) != count:
                raise MatlabError(f"the method made {len(cells)} cells, but there are {count}.")
            return pack([result_shapes.as_field(x, field_shape(p, c)) for c, x in enumerate(cells)])

        def slope(cell: int) -> Callable[..., Any]:
            def deriv(*arguments: Any) -> Any:
                *values, now = arguments
                noises = pack(values[count:])
                estimate = fields(Cell(values[:count]))
                return unpack(p.deriv(estimate, noises, context_for_step(now)))[cell]

            return deriv

        def prop(cells: Any, now: Any) -> Any:
            moved = unpack(context_of(now).prop(fields(cells), self.share_of_step(p)))
            return Cell(moved) if isinstance(cells, Cell) else moved[0]

        def step(method: Any, cells: Any, noises: Any, now: Any) -> Any:
            noises = pack(list(noises)) if isinstance(noises, Cell) else noises
            moved = unpack(method.step(fields(cells), noises, now))
            return Cell(moved) if isinstance(cells, Cell) else moved[0]

        slopes = Cell(map(slope, range(count)))
        view = self.view(p)._lend(deriv=slopes, prop=prop, fieldcells=count, _step=step)
        return fields(self.take_step(Cell(unpack(a)), Cell(unpack(w)), view))

    def take_step(self, a: Any, w: Any, view: StructView) -> Any:
        return call(self.func, a, w, view)

    def share_of_step(self, p: Any) -> float:
        return 1 / scalar(getattr(p, "ipsteps", 2))


def plot_parameters(parameters: Mapping[str, Any], given: Mapping[str, Any]) -> Struct:
    """Return the struct that a graphics function is given."""
    filled = {name: script_value(value) for name, value in parameters.items() if name != "params"}
    return Struct(**filled | dict(given))


class BuiltinMethod:
    """A handle such as ``@MP``. A script's own method may call it."""

    def __init__(self, name: str) -> None:
        self.method_name = self.__name__ = name

    def __call__(self, a: Any, w: Any, p: Any) -> Any:
        if not isinstance(p, StructView) or "_step" not in vars(p):
            raise MatlabError(f"{self.method_name} needs the struct that a method was given.")
        now = context_for_step(p, ("dtr", "iterations", "adapt", "deriv", "da", "prop"))
        return p._step(find_method(self.method_name), a, w, now)


class BuiltinProjection:
    """A handle such as ``@Quadproj``, called as ``(d, {a...}, n, c, p)`` or ``(d, a, n, p)``."""

    def __init__(self, name: str) -> None:
        self.projection_name = self.__name__ = name

    def __call__(self, change: Any, cells: Any, option: Any, *rest: Any) -> Any:
        p, cell = context_of(rest[-1]), whole(rest[0]) - 1 if len(rest) > 1 else 0
        shape = field_shape(p, cell)
        field = result_shapes.as_field(cells[cell] if isinstance(cells, Cell) else cells, shape)
        project = getattr(projections, self.projection_name)
        return project(result_shapes.as_field(change, shape), field, whole(option), cell, p)


FUNCTIONS.update({spelling: BuiltinMethod(name) for spelling, name in METHODS.items()})
FUNCTIONS.update({spelling: BuiltinProjection(name) for spelling, name in PROJECTIONS.items()})
