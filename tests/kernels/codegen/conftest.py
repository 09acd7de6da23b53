import attrs
import numpy as np
import pytest

from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.codegen import compile_backend
from pyxspde.kernels.program import NoiseLayout, PathProgram, Track
from pyxspde.noise.source import NoiseSource


@attrs.frozen
class Case:
    """A program, with ways to run it compiled and in plain NumPy."""

    program: PathProgram

    @classmethod
    def of(
        cls, step, *, state, observe=None, initial=None, steps=4, every=2, strides=(1,), **noise
    ):
        """``step(state, normals, uniforms, t)``; the state starts random and is observed whole."""
        sites = state[0].sites
        if initial is None:
            noise["initial_normals"] = tuple(ArraySpec((2, *x.components), x.sites) for x in state)

            def initial(normals, uniforms):
                pairs = zip(normals, state, strict=True)
                return [w[0] + 1j * w[1] if spec.is_complex else w[0] for w, spec in pairs]

        observe = observe or (lambda a, t: list(a))
        tracks = tuple(Track(tuple(state), stride, step, observe, initial) for stride in strides)
        layout = NoiseLayout(steps, **noise)
        return cls(PathProgram(len(sites), tracks, layout, 0.25, 0.125, every, steps // every + 1))

    @property
    def noise(self):
        return NoiseSource(self.program.noise, seed=7, stream=(0,), paths_per_scramble=1)

    def backend(self, unit_size, units, spread=True):
        return compile_backend(
            self.program, paths=3, unit_size=unit_size, units=units, spread=spread
        )

    def begin(self, backend, sizes, first=0, states=None):
        return backend.begin(self.noise, first + np.cumsum(sizes) - sizes, np.array(sizes), states)

    def reference(self, track, paths):
        """Return the last state, and each observable as (lines, times, sites..., paths)."""
        program, indices = self.program, np.arange(paths)
        track = program.tracks[track]

        def whole(state):
            pairs = zip(state, track.state, strict=True)
            return [np.broadcast_to(x, spec.shape(paths)) + 0.0 for x, spec in pairs]

        state, seen = whole(track.initial(*self.noise.initial(indices))), []
        for n in range(0, program.noise.steps + 1, track.stride):
            t = program.origin + n * program.step_size
            if n % program.output_every == 0:
                seen.append([x + np.zeros(paths) for x in track.observe(state, t)])
            if n < program.noise.steps:
                normals, uniforms = self.noise.steps(indices, n, track.stride)
                normals = [w.sum(axis=0) / np.sqrt(track.stride) for w in normals]
                state = whole(track.step(state, normals, [u.min(axis=0) for u in uniforms], t))
        return state, [np.stack(values, axis=1) for values in zip(*seen, strict=True)]

    def check(self, sizes, backend=None, threads=1, tolerance=1e-11):
        """Assert that states, means and spreads are NumPy's."""
        batch = self.begin(backend or self.backend(sizes[0], len(sizes)), sizes)
        results = batch.advance(self.program.noise.steps, threads)

        def assert_close(found, expected):
            assert found.shape == expected.shape
            bound = tolerance * (1e-3 + np.abs(expected).max(initial=0))
            np.testing.assert_allclose(found, expected, rtol=0, atol=bound)

        for track, averages in enumerate(results):
            state, observed = self.reference(track, sum(sizes))
            for found, expected in zip(batch.state(track), state, strict=True):
                assert_close(found, expected)
            for found, values in zip(averages, observed, strict=True):
                units = np.split(values, np.cumsum(sizes)[:-1], axis=-1)
                assert_close(found.mean, np.array([x.mean(axis=-1) for x in units]))
                if track == 0:
                    spreads = [x.real.var(axis=-1) * x.shape[-1] for x in units]
                    assert_close(found.spread, np.array(spreads))
                else:
                    assert found.spread is None


@pytest.fixture(scope="session")
def case():
    return Case.of
