"""The ``p`` that a method receives."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.discretisation.jacobian import Jacobian
from pyxspde.engine.discretisation.linear import LinearFlow
from pyxspde.engine.discretisation.wall_source import WallSource
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.problem import validation
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.cells import pack, unpack
from pyxspde.problem.context import Context
from pyxspde.problem.safeguards import safeguards_of
from pyxspde.problem.shapes import as_field


@attrs.define
class StepTools:
    """What the contexts of one step share."""

    equation: Any
    linear: LinearFlow
    jacobian: Jacobian
    method: Callback
    step_size: float
    noises: list[Array]
    extra: Array
    source: WallSource | None = None
    has_propagated: bool = False
    names_read: set[str] = attrs.Factory(set)

    def no_noise(self) -> list[Array]:
        if self.equation.setup.noises.uniform:
            raise self.method.fail(
                "takes the drift apart from the noise, which is not possible with uniform noise. "
                "Use a method that takes deriv as it stands, such as Euler or MP."
            )
        return [np.zeros_like(w) for w in self.noises]


class _NoExtraNormals(tuple[()]):
    """The empty ``p.extra`` of a method that asked for no normals."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return ()
        raise InputError("p.extra is empty. Ask for normals with Method(extra_normals=...).")


class _Hideable:
    """An operation that a constant of the same name hides, as it did before the operation came."""

    def __init__(self, operation: Callable[..., Any]) -> None:
        self._operation, self.__doc__ = operation, operation.__doc__

    def __get__(self, p: "StepContext | None", owner: type) -> Any:
        name = self._operation.__name__
        if p is not None and p._can_hide and name in p._scope.setup.constants:
            return p.__getattr__(name)
        return self._operation.__get__(p, owner)


class StepContext(Context):
    """A callback's ``p``, with the operations that methods are written in.

    They take and return fields as one value: an array, or ``Cells`` for several cells.
    """

    __slots__ = ("_can_hide", "_tools")

    def __init__(self, p: Context, t: Any, tools: StepTools, can_hide: bool = True) -> None:
        super().__init__(p._scope, t, p._paths, p._fields, 0, p._local)
        self._tools, self._can_hide = tools, can_hide

    def at(self, t: Any) -> "StepContext":
        return StepContext(self, t, self._tools, self._can_hide)

    @_Hideable
    def with_operations(self) -> "StepContext":
        """Return a ``p`` on which no constant, such as one named ``phi``, hides an operation."""
        return StepContext(self, self.t, self._tools, can_hide=False)

    def deriv(self, a: Any, w: Any, p: Context) -> Any:
        """Return da/dt without its linear part, at the time ``p.t``."""
        return self._rest(self._tools.equation.deriv(self._estimate(a, p), self._noises(w), p), p)

    def prop(self, a: Any, fraction: float = 0.5) -> Any:
        """Carry ``a`` from the time ``p.t`` through a fraction of a step by da/dt = L a."""
        tools, duration = self._tools, self._duration("prop", fraction)
        return pack(tools.linear.propagate(self._cells(a), self, duration, tools.source))

    @_Hideable
    def phi(self, k: int, d: Any, fraction: float = 1.0) -> Any:
        """Return φₖ(Ls) d for a rate of change d, where s is a fraction of a step from ``p.t``.

        s φₖ(Ls) d is what the force d θᵏ⁻¹/(k - 1)! adds to the field, as θ runs from 0 to 1.
        """
        if not isinstance(k, int | np.integer) or k < 0:
            raise InputError(f"p.phi(k, d) needs a whole number k of 0 or more, not {k!r:.40}.")
        duration = self._duration("phi", fraction)
        return pack(self._tools.linear.phi(int(k), self._cells(d), self, duration))

    @_Hideable
    def phi_noise(self, g: Any, fraction: float = 1.0) -> Any:
        """Return what stands for φ₁(Ls) g if g is white noise: it has the exact variance."""
        duration = self._duration("phi_noise", fraction)
        return pack(self._tools.linear.phi_noise(self._cells(g), self, duration))

    @_Hideable
    def jvp(self, a: Any, v: Any, w: Any = None) -> Any:
        """Return J v, for the Jacobian J at ``a`` of the drift, or of deriv with noise ``w``."""
        tools = self._tools
        noises = tools.no_noise() if w is None else self._noises(w)
        return pack(tools.jacobian.product(self._cells(a), self._cells(v), noises, w is None, self))

    @_Hideable
    def resolvent(self, a: Any, s: Any) -> Callable[[Any], Any]:
        """Return the function v ↦ (1 - s J)⁻¹ v, for the Jacobian J of the drift at ``a``."""
        tools, safeguards = self._tools, safeguards_of(self._scope.setup.parameters["deriv"])
        if safeguards and safeguards.without_jacobian:
            raise tools.method.fail(f"solves with the Jacobian, but {safeguards.without_jacobian}")
        solve = tools.jacobian.resolvent(self._cells(a), tools.no_noise(), s, self)
        return lambda v: pack(solve(tools.linear.without_fixed_ends(self._cells(v))))

    @_Hideable
    def inner(self, a: Any, b: Any) -> Any:
        """Return Re Σ a* b over the components at each site, of all cells on one lattice."""
        cells = self._scope.setup.fields
        totals: dict[tuple[int, ...], Array] = {}
        for x, y, cell in zip(self._cells(a), self._cells(b), cells, strict=True):
            own = np.sum((np.conj(x) * y).real, tuple(range(len(cell.components))))
            totals[cell.grid.sites] = totals.get(cell.grid.sites, 0.0) + own
        return pack([totals[cell.grid.sites] for cell in cells])

    def tangent(self, d: Any, a: Any) -> Any:
        """Return the part of ``d`` that is tangent to the constraint at ``a``."""
        return self._project(self._cells(d), self._cells(a), 1)

    def normal(self, a: Any) -> Any:
        """Return ``a`` moved onto the constraint."""
        fields = self._cells(a)
        return self._project([0 * field for field in fields], fields, 2)

    def drift(self, a: Any, p: Context) -> Any:
        """Return da/dt without its linear part or its noise, at the time ``p.t``."""
        equation, fields = self._tools.equation, self._estimate(a, p)
        if hasattr(equation, "drift"):
            return self._rest(equation.drift(fields, p), p)
        return self._rest(equation.deriv(fields, self._tools.no_noise(), p), p)

    def diffusion(self, a: Any, p: Context) -> list[Any]:
        return [pack(column) for column in self._split("diffusion")(self._estimate(a, p), p)]

    def increments(self, w: Any) -> list[Array]:
        return self._split("increments")(self._noises(w), self)

    @property
    def extra(self) -> Array:
        extra = self._tools.extra
        return _NoExtraNormals() if isinstance(extra, tuple) and not extra else extra

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        self._tools.names_read.add(name)
        return value

    def _cells(self, a: Any) -> list[Array]:
        """Return the cells of a value, each at its full shape."""
        cells, method = self._scope.setup.fields, self._tools.method
        given = list(a) if len(cells) > 1 and isinstance(a, list | tuple) else [a]
        if len(given) != len(cells):
            raise method.fail(f"made a value of {len(given)} cells, but there are {len(cells)}.")
        assert self._paths is not None
        return [as_field(method, x, c.spec, self._paths) for x, c in zip(given, cells, strict=True)]

    def _duration(self, name: str, fraction: float) -> float:
        self._tools.has_propagated = True
        return (
            validation.number(f"The fraction given to p.{name}", fraction) * self._tools.step_size
        )

    def _rest(self, rates: list[Array], p: Context) -> Any:
        return pack(self._tools.linear.without_source(rates, p, self._tools.source))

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
