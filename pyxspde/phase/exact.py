"""Exact means and distributions of a Gaussian state, where they are quick to find."""

import functools
import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.phase.network import Network

# Clicks of correlated modes need a determinant for every subset. These take under a second.
_MOST_CORRELATED_MODES = 12
_MOST_DETERMINANTS = 200_000
# Relative to the largest variance, a smaller covariance is rounding in the network's matrix.
_ROUNDING = 1e-12


@attrs.frozen(eq=False)
class GaussianMoments:
    """The means (modes, 2) of Re a and Im a, and their covariances (modes, 2, modes, 2).

    The covariances are normally ordered, so the vacuum's are zero and squeezing makes some
    negative. A method returns ``None`` where no exact value is within reach.
    """

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, network: Network) -> "GaussianMoments":
        matrix, modes = network.matrix, network.modes
        columns = np.hstack([matrix, 1j * matrix])
        real = np.stack([columns.real, columns.imag], axis=1).reshape(2 * modes, -1)
        variances = np.concatenate([network.n + network.m, network.n - network.m]) / 2
        mean = matrix @ network.alpha
        covariance = ((real * variances) @ real.T).reshape(modes, 2, modes, 2)
        return cls(np.stack([mean.real, mean.imag], axis=1), covariance)

    def quadratures(self, angle: float, power: int) -> np.ndarray:
        """Return ⟨x⟩ or ⟨x²⟩ of each mode, for x = a exp(-i angle) + a† exp(i angle)."""
        direction = 2 * np.array([math.cos(angle), math.sin(angle)])
        mean = self.mean @ direction
        if power == 1:
            return mean
        return 1 + mean**2 + np.einsum("jajb,a,b->j", self.covariance, direction, direction)

    def photon_numbers(self) -> np.ndarray:
        return np.einsum("jaja->j", self.covariance) + np.sum(self.mean**2, axis=1)

    def photon_products(self, sets: Sequence[Sequence[int]]) -> np.ndarray | None:
        """Return ⟨n(i) n(j) ...⟩ of independent modes, or of pairs by Wick's theorem."""
        numbers, c, mean = self.photon_numbers(), self.covariance, self.mean
        products = np.array([math.prod(numbers[list(own)]) for own in sets])
        if self._are_independent([[mode] for mode in {*itertools.chain(*sets)}]):
            return products
        if max(map(len, sets)) > 2:
            return None
        pairs = 2 * np.sum(c**2, axis=(1, 3)) + 4 * np.einsum("ia,iajb,jb->ij", mean, c, mean)
        return products + [pairs[tuple(own)] if len(own) == 2 else 0 for own in sets]

    def photon_counts(self, groups: Sequence[Sequence[int]], most: int) -> np.ndarray | None:
        """Return the joint distribution of the photons in independent groups."""
        if not self._are_independent(groups):
            return None
        return functools.reduce(np.multiply.outer, [self._photons_in(g, most) for g in groups])

    def click_rates(self) -> np.ndarray:
        return 1 - self._no_clicks(np.arange(len(self.mean))[:, np.newaxis])

    def click_products(self, sets: Sequence[Sequence[int]]) -> np.ndarray | None:
        """Return the probability that all of a set click: Σ (-1)^|S| P(none of S), over subsets."""
        if self._are_independent([[mode] for mode in {*itertools.chain(*sets)}]):
            rates = self.click_rates()
            return np.array([math.prod(rates[list(own)]) for own in sets])
        sizes = np.array(list(map(len, sets)))
        if sizes.max() > _MOST_CORRELATED_MODES or np.sum(2**sizes) > _MOST_DETERMINANTS:
            return None
        products = np.ones(len(sets))
        for size in set(sizes):
            places = np.flatnonzero(sizes == size)
            modes = np.array([sets[place] for place in places.tolist()])
            for count in range(1, size + 1):
                subsets = modes[:, list(itertools.combinations(range(size), count))]
                products[places] += (-1) ** count * self._no_clicks(subsets).sum(axis=1)
        return products

    def click_counts(self, groups: Sequence[Sequence[int]]) -> np.ndarray | None:
        """Return the joint distribution of the clicks in groups.

        Its generating function is Σ P(none of S) Π (1 - z) Π z over the subsets S, where the first
        product has the z of the group of each mode in S, and the second those of the others.
        """
        modes = np.concatenate(groups)
        if self._are_independent(modes[:, np.newaxis].tolist()):
            factors = np.stack([1 - self.click_rates(), self.click_rates()], axis=1)
            each = [functools.reduce(np.convolve, factors[list(group)]) for group in groups]
            return functools.reduce(np.multiply.outer, each)
        if len(modes) > _MOST_CORRELATED_MODES:
            return None
        sizes = list(map(len, groups))
        membership = np.repeat(np.eye(len(groups), dtype=int), sizes, axis=0)
        table = np.zeros([size + 1 for size in sizes])
        table.flat[0] = 1
        for count in range(1, len(modes) + 1):
            subsets = np.array(list(itertools.combinations(range(len(modes)), count)))
            by_group = tuple(membership[subsets].sum(axis=1).T)
            np.add.at(table, by_group, self._no_clicks(modes[subsets]))
        for size in sizes:
            powers = np.zeros((size + 1, size + 1))
            for dark in range(size + 1):
                powers[dark, size - dark :] = np.poly(np.ones(dark))
            table = np.tensordot(table, powers, (0, 0))
        return table

    def _are_independent(self, groups: Sequence[Sequence[int]]) -> bool:
        modes = np.concatenate(groups)
        labels = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        sizes = abs(self.covariance).max(axis=(1, 3))[np.ix_(modes, modes)]
        return bool(np.all(sizes[labels[:, np.newaxis] != labels] <= _ROUNDING * sizes.max()))

    def _of_modes(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean vector and the covariance matrix of each set along the last axis."""
        rows = (2 * modes[..., np.newaxis] + np.arange(2)).reshape(*modes.shape[:-1], -1)
        covariance = self.covariance.reshape(self.mean.size, -1)
        return self.mean.ravel()[rows], covariance[rows[..., np.newaxis], rows[..., np.newaxis, :]]

    def _no_clicks(self, modes: np.ndarray) -> np.ndarray:
        """Return exp(-μ (1 + 2C)⁻¹ μ) / √det(1 + 2C), the probability that a set is dark."""
        mean, covariance = self._of_modes(modes)
        matrix = np.eye(mean.shape[-1]) + 2 * covariance
        shift = np.sum(mean * np.linalg.solve(matrix, mean[..., np.newaxis])[..., 0], axis=-1)
        return np.exp(-shift - np.linalg.slogdet(matrix)[1] / 2)

    def _photons_in(self, group: Sequence[int], most: int) -> np.ndarray:
        """Return the coefficients of G = Π exp(-u μ²/(1 + 2cu)) / √(1 + 2cu), for u = 1 - z.

        The product is over the eigenvalues c of the covariance. G' = G (log G)' gives each
        coefficient from those before.
        """
        mean, covariance = self._of_modes(np.array(group))
        c, directions = np.linalg.eigh(covariance)
        q, shifts = 2 * c / (1 + 2 * c), (mean @ directions) ** 2 / (1 + 2 * c)
        k = np.arange(1, most + 1)[:, np.newaxis]
        slope = np.sum(q ** (k - 1) * (q / 2 + k * shifts * (1 - q)), axis=1)
        # The first coefficient of bright light underflows, so its logarithm is kept apart.
        log_scale, terms = -np.sum(shifts + np.log1p(2 * c) / 2), np.ones(most + 1)
        for count in range(1, most + 1):
            terms[count] = slope[:count] @ terms[count - 1 :: -1] / count
            if (size := terms[count]) > 1:
                terms[: count + 1] /= size
                log_scale += math.log(size)
        return terms * math.exp(log_scale)
