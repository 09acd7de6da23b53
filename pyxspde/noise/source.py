"""The raw random numbers of an ensemble, as a function of the seed, the stream and the path."""

import operator
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.program import NoiseLayout
from pyxspde.noise.hashing import derive_words
from pyxspde.noise.native import Native
from pyxspde.noise.pseudorandom import RandomArray, pseudorandom

LANES = (1, 2, 4, 8, 16, 32, 64)

_KINDS = ("normals", "uniforms", "initial_normals", "initial_uniforms")
# Paths drawn side by side for NumPy: four registers of AVX-512, as ``pseudorandom`` interleaves.
_TILE = 32

RandomNumbers = tuple[list[np.ndarray], list[np.ndarray]]


class NoiseSource:
    """Implements ``kernels.program.Noise``. Threads may share one, and it can be pickled.

    The arguments come from a ``Setup``, so they are already checked.

    Args:
        seed: Any whole number that is not negative.
        sampling: "random" or "sobol".
        stream: Sources that differ in this, or in the seed, are independent.
        paths_per_scramble: For Sobol sampling, path n is point ``n % paths_per_scramble`` of
            the independent scrambling ``n // paths_per_scramble``.
        output_every: Steps between output times, where Sobol sampling fixes a path first.
    """

    def __init__(
        self,
        layout: NoiseLayout,
        *,
        seed: int,
        stream: tuple[int, ...] = (),
        sampling: str = "random",
        paths_per_scramble: int = 1,
        output_every: int = 1,
    ) -> None:
        self.layout, self.sampling = layout, sampling
        self.seed = int(seed)
        self.stream = tuple(map(operator.index, stream))
        self.paths_per_scramble = int(paths_per_scramble)
        self.output_every = int(output_every)
        self._arrays = [
            (kind, n, spec) for kind in _KINDS for n, spec in enumerate(getattr(layout, kind))
        ]
        if any(spec.is_complex for _, _, spec in self._arrays):
            raise ValueError("Raw random numbers are real: ask for two in place of a complex one")
        self._natives: dict[tuple[int, jit.Target], Native] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_natives": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def initial(self, paths: np.ndarray) -> RandomNumbers:
        """Return the initial normals and uniforms, each (components..., sites..., paths)."""
        normals, uniforms = (self._draw(kind, paths, 0, 1) for kind in _KINDS[2:])
        return [array[0] for array in normals], [array[0] for array in uniforms]

    def steps(self, paths: np.ndarray, first: int, count: int) -> RandomNumbers:
        """Return the normals and uniforms of some fine steps, with a leading axis of ``count``."""
        first, count = int(first), int(count)
        if not 0 <= first <= first + count <= self.layout.steps:
            raise ValueError(f"Steps {first} to {first + count} are not within {self.layout.steps}")
        return self._draw("normals", paths, first, count), self._draw(
            "uniforms", paths, first, count
        )

    def native(self, lanes: int) -> Native:
        """Return the entry points through which generated code draws the same numbers."""
        if lanes not in LANES:
            raise ValueError(f"lanes must be one of {LANES}, not {lanes}")
        key = lanes, jit.current_target()
        with self._lock:
            if key not in self._natives:
                self._natives[key] = self._compile(lanes)
            return self._natives[key]

    def _compile(self, lanes: int) -> Native:
        if not self._arrays:
            return Native(lanes)
        arrays = [
            RandomArray(f"{kind} {n}", spec.size, "uniforms" in kind)
            for kind, n, spec in self._arrays
        ]
        words = derive_words(self.seed, *self.stream)
        if self.sampling == "random":
            return pseudorandom(arrays, words, lanes)
        from pyxspde.noise.sobol import plan_dimensions, quasirandom

        plan = plan_dimensions(self.layout, self.output_every)
        return quasirandom(plan, arrays, words, lanes, self.paths_per_scramble)

    def _draw(
        self, kind: str, paths: Sequence[int] | np.ndarray, first: int, count: int
    ) -> list[np.ndarray]:
        paths = np.ascontiguousarray(paths, np.int64)
        drawn = []
        for array, (its_kind, _, spec) in enumerate(self._arrays):
            if its_kind == kind:
                along_sites = len(paths) < _TILE <= spec.size
                native = self.native(1 if along_sites else _TILE)
                numbers = native.draw(array, spec.size, paths, first, count)
                drawn.append(numbers.reshape(count, *spec.shape(len(paths))))
        return drawn
