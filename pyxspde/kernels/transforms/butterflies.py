"""Short Fourier transforms as straight-line code, with each step one addition or one FMA."""

import functools
import math
from collections.abc import Callable, Sequence

from pyxspde.kernels.ir import Value

# A real quantity as (scale, node), or None for zero. Scales are carried along unapplied, so
# that c a + d b = c (a + d/c b) costs one fused multiply-add.
Term = tuple[float, int] | None
Pair = tuple[Term, Term]


def _snapped(number: float) -> float:
    """Remove the rounding error from a number that stands for 0 or ±1."""
    return float(round(number)) if abs(number - round(number)) < 1e-14 else number


def _scaled(term: Term, factor: float) -> Term:
    return None if term is None or factor == 0 else (_snapped(term[0] * factor), term[1])


def _root(k: int, n: int) -> tuple[float, float]:
    """Return the cosine and sine of 2π k / n, from the smallest angle that gives them."""
    quarter = round(4 * k / n)
    angle = math.pi * (4 * k - quarter * n) / (2 * n)
    cos, sin = math.cos(angle), math.sin(angle)
    return [(cos, sin), (-sin, cos), (-cos, -sin), (sin, -cos)][quarter % 4]


def smallest_factor(n: int) -> int:
    return next((p for p in range(2, math.isqrt(n) + 1) if n % p == 0), n)


class ButterflyNetwork:
    """A real linear map. The first nodes are its inputs; each other is a + ratio · b."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.steps: dict[int, tuple[int, int, float]] = {}
        self.outputs: list[Term] = []
        self._known: dict[tuple[int, int, float], int] = {}

    def add(self, first: Term, second: Term) -> Term:
        if first is None or second is None:
            return first or second
        (scale, a), (other, b) = sorted((first, second), key=lambda x: (abs(x[0]) != 1, x[1]))
        ratio = _snapped(other / scale)
        node = self._known.setdefault((a, b, round(ratio, 12)), self.inputs + len(self.steps))
        self.steps.setdefault(node, (a, b, ratio))
        return scale, node

    def _plus(self, x: Pair, y: Pair, factor: float = 1) -> Pair:
        return self.add(x[0], _scaled(y[0], factor)), self.add(x[1], _scaled(y[1], factor))

    def _rotated(self, x: Pair, k: int, n: int) -> Pair:
        cos, sin = _root(k, n)
        return (
            self.add(_scaled(x[0], cos), _scaled(x[1], -sin)),
            self.add(_scaled(x[0], sin), _scaled(x[1], cos)),
        )

    def dft(self, x: Sequence[Pair], sign: int) -> list[Pair]:
        """Return y_k = Σ_j x_j exp(sign 2πi j k / n)."""
        n = len(x)
        prime = smallest_factor(n)
        if n == 1:
            return list(x)
        if n == 2:
            return [self._plus(x[0], x[1]), self._plus(x[0], x[1], -1)]
        if n == prime:
            return self._odd_dft(x, sign)
        power = math.gcd(n, prime**n)
        if power < n:
            return self._coprime_dft(x, sign, power, n // power)
        outer = 4 if n % 16 == 0 else prime
        inner = n // outer
        parts = [self.dft(x[j::outer], sign) for j in range(outer)]
        columns = [
            self.dft([self._rotated(parts[j][k], sign * j * k, n) for j in range(outer)], sign)
            for k in range(inner)
        ]
        return [columns[k % inner][k // inner] for k in range(n)]

    def _coprime_dft(self, x: Sequence[Pair], sign: int, p: int, q: int) -> list[Pair]:
        """Good and Thomas's index map, which needs no twiddle factors."""
        rows = [self.dft([x[(q * i + p * j) % (p * q)] for i in range(p)], sign) for j in range(q)]
        columns = [self.dft([row[i] for row in rows], sign) for i in range(p)]
        return [columns[k % p][k % q] for k in range(p * q)]

    def _odd_dft(self, x: Sequence[Pair], sign: int) -> list[Pair]:
        """Pair x_j with x_-j: y_±k = x_0 + Σ cos · (x_j + x_-j) ± i Σ sin · (x_j - x_-j)."""
        n, half = len(x), range(1, len(x) // 2 + 1)
        sums = {j: self._plus(x[j], x[-j]) for j in half}
        differences = {j: self._plus(x[j], x[-j], -1) for j in half}
        y = [functools.reduce(self._plus, sums.values(), x[0])] * n
        for k in half:
            even: Pair = x[0]
            odd: Pair = (None, None)
            for j in half:
                cos, sin = _root(sign * j * k, n)
                even, odd = self._plus(even, sums[j], cos), self._plus(odd, differences[j], sin)
            odd = self._rotated(odd, 1, 4)
            y[k], y[-k] = self._plus(even, odd), self._plus(even, odd, -1)
        return y

    def transposed(self, weights: Sequence[float]) -> "ButterflyNetwork":
        """Return the transpose, applied to its inputs times ``weights``."""
        result = ButterflyNetwork(len(self.outputs))
        sums: dict[int, Term] = {}
        for index, term in enumerate(self.outputs):
            if term is not None:
                sums[term[1]] = result.add(sums.get(term[1]), (term[0] * weights[index], index))
        for node, (a, b, ratio) in reversed(self.steps.items()):
            sums[a] = result.add(sums.get(a), sums.get(node))
            sums[b] = result.add(sums.get(b), _scaled(sums.get(node), ratio))
        result.outputs = [sums.get(node) for node in range(self.inputs)]
        return result

    def emit(self, read: Callable[[int], Value]) -> list[Value | None]:
        """Write the steps that the outputs need, asking for each input when it is first used."""
        live = {term[1] for term in self.outputs if term}
        for node, (a, b, _) in reversed(self.steps.items()):
            if node in live:
                live |= {a, b}
        values: dict[int, Value] = {}

        def value(node: int) -> Value:
            if node not in values:
                values[node] = read(node)
            return values[node]

        for node, (a, b, ratio) in self.steps.items():
            if node in live:
                x, y = value(a), value(b)
                if abs(ratio) == 1:
                    values[node] = x + y if ratio > 0 else x - y
                else:
                    values[node] = x.function.fma(y, ratio, x)

        def applied(scale: float, node: int) -> Value:
            x = value(node)
            return x if scale == 1 else -x if scale == -1 else x * scale

        return [applied(*term) if term else None for term in self.outputs]


def kept_modes(radix: int, real: bool) -> int:
    """How many outputs of a butterfly are kept: for real input the rest are their conjugates."""
    return radix // 2 + 1 if real else radix


@functools.cache
def butterfly(radix: int, real: bool, inverse: bool) -> ButterflyNetwork:
    """Return the DFT of ``radix`` points, without a factor 1/radix either way.

    Inputs and outputs alternate real and imaginary parts, also on the side that is real.
    """
    if real and inverse:
        # A mode that stands for its conjugate too counts twice.
        counts = [1 if 2 * k % radix == 0 else 2 for k in range(kept_modes(radix, real))]
        return butterfly(radix, True, False).transposed([n for n in counts for _ in range(2)])
    network = ButterflyNetwork(2 * radix)
    points: list[Pair] = [((1, 2 * j), None if real else (1, 2 * j + 1)) for j in range(radix)]
    modes = network.dft(points, 1 if inverse else -1)[: kept_modes(radix, real)]
    network.outputs = [part for mode in modes for part in mode]
    return network
