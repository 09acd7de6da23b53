"""One step of a method, with the linear part that it leaves to the engine."""

import math
import warnings

from pyxspde.engine.discretisation.calculus import equation_for_method, require_enough_iterations
from pyxspde.engine.discretisation.jacobian import Jacobian
from pyxspde.engine.discretisation.linear import LinearFlow
from pyxspde.engine.discretisation.step_context import StepContext, StepTools
from pyxspde.engine.methods.method import Method
from pyxspde.errors import PyxspdeWarning
from pyxspde.kernels.arrays import Array
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.cells import pack
from pyxspde.problem.context import Context, Scope


class MethodStep:
    """Calls a method's step on the field cells, with the ``p`` that methods are written for."""

    def __init__(self, scope: Scope, method: Method, step_size: float) -> None:
        self._setup, self.method, self._step_size = scope.setup, method, step_size
        # A projection would act on the source too, and uniform noise has no value that is silence.
        takes_wall_source = not (method.projects or scope.setup.noises.uniform)
        self.linear = LinearFlow(scope, step_size, takes_wall_source)
        self.equation = equation_for_method(scope, method)
        self.callback = Callback(f"method {method.name}", method.step, ["a", "w", "p"])
        self._jacobian = Jacobian(scope, self._free_rates)
        self._splits = False

    def __call__(
        self, fields: list[Array], noises: list[Array], extra: Array, p: Context
    ) -> list[Array]:
        """Return the fields a step after ``p.t``. ``extra`` holds the method's own normals."""
        tools = StepTools(
            self.equation,
            self.linear,
            self._jacobian,
            self.callback,
            self._step_size,
            noises,
            extra,
        )
        tools.source = self.linear.wall_source(
            fields, lambda a, q: self.equation.deriv(a, tools.no_noise(), q), p
        )
        moved = self._moved(fields, noises, StepContext(p._seeing(fields), p.t, tools))
        if "iterations" in tools.names_read:
            require_enough_iterations(self._setup, self.method)
        if "dt" in tools.names_read and "dtr" not in tools.names_read:
            self._warn_of_output_interval()
        return moved

    def _warn_of_output_interval(self) -> None:
        if not math.isclose(self._setup.dt, self._step_size):
            warnings.warn(
                f"The method {self.method.name} reads p.dt, the time between outputs, and never "
                "p.dtr, the time step. They differ in this run, so its results are probably wrong.",
                PyxspdeWarning,
                stacklevel=1,
            )

    def _free_rates(self, fields: list[Array], noises: list[Array], p: Context) -> list[Array]:
        """Return da/dt at the sites that are free to move, as a function of those alone."""
        rates = self.equation.deriv(self.linear.with_fixed_ends(fields, p), noises, p)
        return self.linear.without_fixed_ends(rates)

    def _moved(self, fields: list[Array], noises: list[Array], p: StepContext) -> list[Array]:
        """Take the method's step, between half-step propagators if it applies none itself."""
        half, t, splits, source = self._step_size / 2, p.t, self._splits, p._tools.source
        start = self.linear.propagate(fields, p, half, source) if splits else fields
        moved = p._cells(self.callback(pack(start), pack(noises), p.at(t)))
        if splits and p._tools.has_propagated:
            raise self.callback.fail("calls p.prop in some steps but not in others.")
        if splits:
            return self.linear.propagate(moved, p.at(t + half), half, source)
        if self.linear.is_needed and not p._tools.has_propagated:
            self._splits = True
            return self._moved(fields, noises, p)
        return self.linear.with_fixed_ends(moved, p.at(t + self._step_size))
