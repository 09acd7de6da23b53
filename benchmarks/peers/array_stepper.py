"""The midpoint method on arrays (components, paths, space...), for NumPy and JAX alike.

It takes the shortcuts that an expert would. The state stays in k-space between steps, so a step
costs two transforms and an output one more; a derivative that ignores the field is not iterated;
and the noise term is worked out once a step.
"""

from typing import Any

import numpy as np
from cases import ITERATIONS, Case


class ArrayStepper:
    def __init__(self, case: Case, xp: Any, fft: Any) -> None:
        self.case, self.xp, self.fft = case, xp, fft
        self.axes = tuple(range(-len(case.sites), 0))
        self.noise_scale = (case.dt * case.dv) ** -0.5
        x = k = np.zeros(0)
        if case.sites:
            x = np.linspace(-case.box / 2, case.box / 2, case.sites[0])
            k = 2 * np.pi * np.fft.fftfreq(len(x), case.dx)
        if case.dirichlet:
            x, n = x[1:-1], np.arange(1, len(x) - 1)
            k = np.pi * n / case.box
            # At this size a product with the matrix of sines is quicker than a library's DST.
            self.sines = np.sin(np.pi * np.outer(n, n) / (len(n) + 1)) * (2 / (len(n) + 1)) ** 0.5
        self.shape = (case.batch, *[len(x)] * len(case.sites))
        self.half_step = np.exp(-case.diffusion * self._squared_length(k) * case.dt / 2)
        self._first = np.asarray(case.initial(self._squared_length(x)))

    def _squared_length(self, along_axis: np.ndarray) -> Any:
        return sum(x**2 for x in np.meshgrid(*[along_axis] * len(self.axes), sparse=True))

    def _to_modes(self, a: Any) -> Any:
        if not self.axes:
            return a
        return a @ self.sines if self.case.dirichlet else self.fft.fftn(a, axes=self.axes)

    def _to_sites(self, a: Any) -> Any:
        if not self.axes:
            return a
        return a @ self.sines if self.case.dirichlet else self.fft.ifftn(a, axes=self.axes)

    def initial(self) -> Any:
        kind = complex if self.case.is_complex else float
        return self._to_modes(self.xp.full((self.case.components, *self.shape), self._first, kind))

    def step(self, state: Any, noise: Any) -> Any:
        case = self.case
        force = case.force(noise)
        start = self._to_sites(state * self.half_step) if self.axes else state
        if case.deriv is None:
            a = start + case.dt * force
        else:
            a = start
            for fraction in [0.5] * (ITERATIONS - 1) + [1.0]:
                a = case.deriv(self.xp, a, force)
                a *= fraction * case.dt
                a += start
        if self.axes:
            a = self._to_modes(a)
            a *= self.half_step
        return a

    def mean(self, state: Any) -> Any:
        return self.case.observe(self._to_sites(state)).sum() * (self.case.dv / self.case.batch)
