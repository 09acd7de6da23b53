"""What is known about how the noise enters an equation, and the refusal when that is too little."""

from typing import NoReturn

import numpy as np

from pyxspde.engine.discretisation.calculus.ito_form import ItoForm
from pyxspde.engine.discretisation.calculus.sampled import Sampled
from pyxspde.engine.discretisation.calculus.symbolic import Symbolic, by_name
from pyxspde.engine.discretisation.equation import Equation
from pyxspde.engine.discretisation.pure_trace import pure_trace
from pyxspde.engine.methods.method import Method
from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.shapes import as_field


class NoiseTerms:
    """The given equation as a method moves by it, with its graph where it has a sound one."""

    def __init__(self, scope: Scope, given: Equation, method: Method, declared: str) -> None:
        self.scope, self.given, self.method, self.declared = scope, given, method, declared
        self.setup = setup = scope.setup
        noisy = setup.derivB + setup.derivA if isinstance(given, ItoForm) else setup.deriv
        self._callbacks = [callback for callback in noisy if callback]
        self._graphs: dict[tuple[int, ...], Symbolic | None] = {}
        self._trusts_graph = True
        if setup.noises.uniform:
            raise InputError(
                f"The method {method.name} needs the equation rewritten, which is not possible "
                "with uniform noise. Use a method of the equation's own calculus, such as Euler "
                "for Ito or MP for Stratonovich."
            )

    def rates(self, fields: list[Array], noises: list[Array], p: Context) -> list[Array]:
        """Return da/dt, less what Dirichlet ends or the method's projection would undo."""
        setup, paths = self.setup, fields[0].shape[-1]
        rates = self.given.deriv(fields, noises, p)
        for n, (cell, ends) in enumerate(zip(setup.fields, setup.boundaries, strict=True)):
            for _, _, mask in ends.fixed_ends(cell.grid):
                by_row = np.broadcast_to(mask, (cell.rows, *mask.shape[1:]))
                rates[n] = np.where(by_row.reshape(*cell.components, *mask.shape[1:]), 0, rates[n])
            if self.method.projects and setup.project:
                tangent = setup.project(rates[n], list(fields), 1, n, p._seeing(fields, n))
                rates[n] = as_field(setup.project, tangent, cell.spec, paths)
        return rates

    def examine(self, fields: list[Array], p: Context) -> tuple[Symbolic | None, Sampled]:
        """Check the graph against the callbacks, on arrays, and refuse noise that is not linear."""
        sampled = Sampled(self.setup, self.rates, fields, p)
        # The callbacks' own errors come first, and they fill their caches.
        paths = fields[0].shape[-1]
        self.rates(fields, [np.zeros(c.spec.shape(paths)) for c in self.setup.noises.cells], p)
        graph = self.graph(fields)
        if graph:
            replay = graph.rates
            if not sampled.matches(lambda a, w, q: replay(by_name(a, w) | {"t": q.t})):
                graph, self._trusts_graph = None, False
        if not (graph or isinstance(self.given, ItoForm) or sampled.is_linear()):
            self.refuse(
                "is not linear in its noise, or gives different values when called again",
                "Such an equation has no Ito or Stratonovich form: leave calculus unset, and use "
                "a method that takes deriv as it stands, such as Euler or MP.",
            )
        return graph, sampled

    def graph(self, fields: list[Array]) -> Symbolic | None:
        """Return the graph for fields like these, if it exists and is linear in the noise."""
        paths, is_complex = fields[0].shape[-1], [np.iscomplexobj(field) for field in fields]
        key = (paths, *is_complex)
        if self._trusts_graph and key not in self._graphs:
            graph = pure_trace(
                self.setup, lambda: Symbolic(self.scope, self.rates, paths, is_complex)
            )
            self._graphs[key] = graph if graph and graph.is_linear else None
        return self._graphs[key] if self._trusts_graph else None

    def require_convertible(self, graph: Symbolic | None, shift: float | None) -> None:
        if shift == 0 or (graph and graph.is_additive):
            return
        if shift is None:
            self.refuse(
                f"is declared {self.declared}, and its noise may depend on the fields",
                "The method does not declare its own calculus, so the drift cannot be corrected. "
                "Give it as Method(calculus=...), or use another method.",
            )

    def refuse(self, fault: str, advice: str) -> NoReturn:
        complaint = (
            f"{fault}, so it cannot be rewritten for the method {self.method.name}. {advice}"
        )
        raise self._callbacks[0].fail(complaint) if self._callbacks else InputError(complaint)
