"""An equation with the drift that makes up for the method's calculus."""

from pyxspde.engine.discretisation.calculus.noise_terms import NoiseTerms
from pyxspde.engine.discretisation.calculus.symbolic import Symbolic, by_name
from pyxspde.engine.discretisation.equation import Equation
from pyxspde.kernels.arrays import Array
from pyxspde.problem.context import Context


def combined(first: list[Array], weight: Array, second: list[Array]) -> list[Array]:
    """Return first + weight × second, cell by cell."""
    return [x + weight * y for x, y in zip(first, second, strict=True)]


class CorrectedEquation(Equation):
    """Adds ``shift`` times C to the drift. ``None`` means that the method's calculus is unknown."""

    def __init__(self, terms: NoiseTerms, shift: float | None) -> None:
        super().__init__(terms.setup)
        self._terms, self._shift = terms, shift
        self._is_examined = False
        # The equation is converted, and its graph does not show the coefficient to be continuous.
        self.may_jump = False

    def deriv(self, fields: list[Array], noises: list[Array], p: Context) -> list[Array]:
        self._examine_once(fields, p)
        rates = self._terms.given.deriv(fields, noises, p)
        if not self._shift:
            return rates
        graph = self._terms.graph(fields)
        if graph and graph.is_additive:
            return rates
        if graph and graph.gives_correction:
            correction = graph.correction(by_name(fields, []) | {"t": p.t})
        else:
            correction = self._random_correction(fields, noises, p)
        return combined(rates, self._shift, correction)

    def _examine_once(self, fields: list[Array], p: Context) -> None:
        if not self._is_examined:
            self._examine(fields, p)
            self._is_examined = True

    def _examine(self, fields: list[Array], p: Context) -> None:
        graph, _ = self._terms.examine(fields, p)
        self._require_convertible(graph)

    def _require_convertible(self, graph: Symbolic | None) -> None:
        self._terms.require_convertible(graph, self._shift)
        self.may_jump = self._shift != 0 and (graph is None or graph.may_jump)

    def _random_correction(
        self, fields: list[Array], noises: list[Array], p: Context
    ) -> list[Array]:
        """Return g(a + h g/2) - g(a - h g/2), where g(a) = f(a, w) - f(a, 0).

        Its mean is C + O(h) for noise of any correlation in space, which keeps weak order 1.
        """
        still, rates = [0 * w for w in noises], self._terms.rates

        def noise_term(a: list[Array]) -> list[Array]:
            return combined(rates(a, noises, p), -1, rates(a, still, p))

        here = noise_term(fields)
        ahead, behind = (noise_term(combined(fields, side * p.dtr, here)) for side in (0.5, -0.5))
        return combined(ahead, -1, behind)
