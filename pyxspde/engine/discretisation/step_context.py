"""The ``p`` that a method receives."""

from collections.abc import Callable
from typing import Any

import attrs

from pyxspde.engine.discretisation.linear import LinearFlow
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.problem import validation
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.cells import pack, unpack
from pyxspde.problem.context import Context
from pyxspde.problem.shapes import as_field


@attrs.define
class StepTools:
    """What the contexts of one step share."""

    equation: Any
    linear: LinearFlow
    method: Callback
    step_size: float
    extra: Array
    has_propagated: bool = False
    has_read_iterations: bool = False


class StepContext(Context):
    """A callback's ``p``, with the operations that methods are written in.

    They take and return fields as one value: an array, or ``Cells`` for several cells.
    """

    __slots__ = ("_tools",)

    def __init__(self, p: Context, t: Any, tools: StepTools) -> None:
        super().__init__(p._scope, t, p._paths, p._fields, 0, p._local)
        self._tools = tools

    def at(self, t: Any) -> "StepContext":
        return StepContext(self, t, self._tools)

    def deriv(self, a: Any, w: Any, p: Context) -> Any:
        """Return da/dt without its linear part, at the time ``p.t``."""
        return pack(self._tools.equation.deriv(self._estimate(a, p), self._noises(w), p))

    def prop(self, a: Any, fraction: float = 0.5) -> Any:
        """Carry ``a`` from the time ``p.t`` through a fraction of a step by da/dt = L a."""
        self._tools.has_propagated = True
        duration = (
            validation.number("The fraction given to p.prop", fraction) * self._tools.step_size
        )
        return pack(self._tools.linear.propagate(self._cells(a), self, duration))

    def tangent(self, d: Any, a: Any) -> Any:
        """Return the part of ``d`` that is tangent to the constraint at ``a``."""
        return self._project(self._cells(d), self._cells(a), 1)

    def normal(self, a: Any) -> Any:
        """Return ``a`` moved onto the constraint."""
        fields = self._cells(a)
        return self._project([0 * field for field in fields], fields, 2)

    def drift(self, a: Any, p: Context) -> Any:
        return pack(self._split("drift")(self._estimate(a, p), p))

    def diffusion(self, a: Any, p: Context) -> list[Any]:
        return [pack(column) for column in self._split("diffusion")(self._estimate(a, p), p)]

    def increments(self, w: Any) -> list[Array]:
        return self._split("increments")(self._noises(w), self)

    @property
    def iterations(self) -> int:
        self._tools.has_read_iterations = True
        return self.__getattr__("iterations")

    @property
    def extra(self) -> Array:
        return self._tools.extra

    def _cells(self, a: Any) -> list[Array]:
        """Return the cells of a value, each at its full shape."""
        cells, method = self._scope.setup.fields, self._tools.method
        given = list(a) if len(cells) > 1 and isinstance(a, list | tuple) else [a]
        if len(given) != len(cells):
            raise method.fail(f"made a value of {len(given)} cells, but there are {len(cells)}.")
        assert self._paths is not None
        return [as_field(method, x, c.spec, self._paths) for x, c in zip(given, cells, strict=True)]

    def _estimate(self, a: Any, p: Context) -> list[Array]:
        return self._tools.linear.with_fixed_ends(self._cells(a), p)

    def _noises(self, w: Any) -> list[Array]:
        count = len(self._scope.setup.noises.cells)
        return [] if not count else list(w) if count > 1 else unpack(w)

    def _split(self, name: str) -> Callable[..., Any]:
        if not hasattr(self._tools.equation, name):
            raise InputError(f"p.{name} needs a Method that declares splits_noise=True.")
        return getattr(self._tools.equation, name)

    def _project(self, changes: list[Array], fields: list[Array], option: int) -> Any:
        setup = self._scope.setup
        if setup.project is None:
            raise InputError("The method projects, so the parameter project is needed.")
        projected = []
        for n, (change, cell) in enumerate(zip(changes, setup.fields, strict=True)):
            value = setup.project(change, list(fields), option, n, self._seeing(fields, n))
            projected.append(as_field(setup.project, value, cell.spec, change.shape[-1]))
        return pack(projected)
