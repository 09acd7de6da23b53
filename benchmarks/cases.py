"""The benchmark problems, in a form that pyxspde and the array peers share.

Each is da/dt = L a + deriv(a, force(w)), solved in float64 by the midpoint method in the
interaction picture, with one observable integrated over space and averaged over paths.
"""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

ITERATIONS = 4


@attrs.frozen
class Case:
    """A problem and its size. Arrays have components first; ``xp`` is NumPy or its JAX twin.

    Attributes:
        deriv: ``deriv(xp, a, force)``, or ``None`` if the force is all there is.
        force: What the noise contributes that does not depend on the field.
        complex_noise: Whether the two noises are given to ``force`` as w₀ + i w₁.
        initial: A function of the squared distance from the centre of the box.
        batch: Paths that an array peer takes at a time, chosen to suit the cache.
        diffusion: D in L = D ∇².
        box: The distance from the first site to the last, along each axis.
    """

    name: str
    title: str
    duration: float
    outputs: int
    batch: int
    initial: Callable[[Any], Any]
    deriv: Callable[[Any, Any, Any], Any] | None
    observe: Callable[[Any], Any]
    force: Callable[[Any], Any] = lambda w: w
    steps: int = 1
    batches: int = 1
    components: int = 1
    noises: int = 1
    is_complex: bool = False
    complex_noise: bool = False
    sites: tuple[int, ...] = ()
    box: float = 0.0
    diffusion: complex = 0.0
    dirichlet: bool = False

    @property
    def paths(self) -> int:
        return self.batch * self.batches

    @property
    def work(self) -> int:
        """Paths × sites × steps."""
        return self.paths * math.prod(self.sites) * self.outputs * self.steps

    @property
    def dt(self) -> float:
        return self.duration / (self.outputs * self.steps)

    @property
    def dx(self) -> float:
        return self.box / (self.sites[0] - 1)

    @property
    def dv(self) -> float:
        return self.dx ** len(self.sites) if self.sites else 1.0

    def scaled(self, factor: int) -> "Case":
        """Return more of the same work: more paths, or a longer time if there is no noise."""
        if self.noises:
            return attrs.evolve(self, batches=factor)
        return attrs.evolve(self, duration=self.duration * factor, outputs=self.outputs * factor)


def squared(a: Any) -> Any:
    return a.real**2 + a.imag**2


NODES = 20
NETWORK_COUPLING = sum(
    weight * np.roll(np.eye(NODES), shift, axis=1)
    for shift, weight in [(-1, 0.25), (0, 0.5), (1, 0.25)]
)
NETWORK_MIXING = 0.3 * np.cos(np.outer(np.arange(NODES), np.arange(1, 5)) * 0.7)


def network(xp: Any, a: Any, force: Any) -> Any:
    """A ring of bistable nodes: a - a³ + (left + right - 2a)/4 + B w."""
    return NETWORK_COUPLING @ a - a * a * a + force


def pendulum(xp: Any, a: Any, w: Any) -> Any:
    """A damped pendulum that is kicked hardest at the bottom of its swing."""
    x, v = a[0], a[1]
    return xp.stack([v, xp.exp(-0.5 * x * x) * w[0] - 0.5 * v - xp.sin(x)])


def heat(sites: int, batch: int) -> Case:
    return Case(
        f"heat{sites}",
        f"Heat, {sites} sites",
        duration=1,
        outputs=100,
        batch=batch,
        initial=lambda r2: 0.0,
        deriv=None,
        force=lambda w: w * math.sqrt(0.5),
        observe=lambda a: squared(a[0]),
        noises=2,
        is_complex=True,
        complex_noise=True,
        sites=(sites,),
        box=5,
        diffusion=0.5,
    )


_CASES = [
    Case(
        "kubo",
        "Kubo oscillator",
        duration=5,
        outputs=100,
        batch=8000,
        initial=lambda r2: 1.0,
        deriv=lambda xp, a, force: force * a,
        force=lambda w: 1j * w,
        observe=lambda a: a[0].real,
        is_complex=True,
    ),
    Case(
        "pendulum",
        "Noisy pendulum",
        duration=5,
        outputs=100,
        batch=8000,
        initial=lambda r2: 1.0,
        deriv=pendulum,
        observe=lambda a: a[1] ** 2,
        components=2,
    ),
    Case(
        "network",
        f"Network of {NODES}",
        duration=2,
        outputs=100,
        batch=512,
        initial=lambda r2: 0.1,
        deriv=network,
        force=lambda w: NETWORK_MIXING @ w,
        observe=lambda a: (a * a).sum(axis=0),
        components=NODES,
        noises=4,
    ),
    heat(128, batch=256),
    heat(167, batch=256),
    heat(2000, batch=16),
    Case(
        "nlse",
        "Noisy NLSE, 64²",
        duration=1,
        outputs=20,
        steps=5,
        batch=8,
        initial=lambda r2: 2 * np.exp(-r2 / 4),
        deriv=lambda xp, a, force: (-0.1 - 1j * squared(a)) * a + force,
        force=lambda w: 0.05 * w,
        observe=lambda a: squared(a[0]) ** 2,
        noises=2,
        is_complex=True,
        complex_noise=True,
        sites=(64, 64),
        box=16,
        diffusion=0.5j,
    ),
    Case(
        "dirichlet",
        "Dirichlet, 101 sites",
        duration=1,
        outputs=20,
        steps=5,
        batch=256,
        initial=lambda r2: np.cos(np.pi * np.sqrt(r2) / 5),
        deriv=lambda xp, a, force: a * (1 - a * a) + force,
        force=lambda w: 0.3 * w,
        observe=lambda a: a[0] ** 2,
        sites=(101,),
        box=5,
        diffusion=0.5,
        dirichlet=True,
    ),
    Case(
        "lattice",
        "Deterministic NLSE, 64³",
        duration=0.1,
        outputs=2,
        steps=5,
        batch=1,
        initial=lambda r2: 2 * np.exp(-r2 / 4),
        deriv=lambda xp, a, force: -1j * squared(a) * a,
        observe=lambda a: squared(a[0]) ** 2,
        noises=0,
        is_complex=True,
        sites=(64, 64, 64),
        box=16,
        diffusion=0.5j,
    ),
]
CASES = {case.name: case for case in _CASES}
