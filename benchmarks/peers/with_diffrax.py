"""diffrax with its quickest Brownian path, and the midpoint method as a solver of our own.

diffrax has no iterated midpoint method and no interaction picture, so the solver supplies both.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from cases import Case

from peers import Answer
from peers.array_stepper import ArrayStepper
from peers.with_jax import as_noise, over_batches

warnings.filterwarnings("ignore", "Complex dtype support")


def prepare(case: Case) -> Callable[[], Answer]:
    return over_batches(case, _compiled)


@functools.cache
def _compiled(case: Case) -> Any:
    stepper = ArrayStepper(case, jnp, jnp.fft)

    class Noise(diffrax.AbstractTerm):
        path: diffrax.AbstractPath

        def vf(self, t: Any, y: Any, args: Any) -> Any:
            return y

        def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
            return self.path.evaluate(t0, t1) / (case.dt * case.dv**0.5)

        def prod(self, vf: Any, control: Any) -> Any:
            return vf

    class Midpoint(diffrax.Euler):
        def step(self, terms: Any, t0: Any, t1: Any, y0: Any, *unused: Any) -> Any:
            y1 = stepper.step(y0, as_noise(case, terms.contr(t0, t1)))
            return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    steps = case.outputs * case.steps
    times = jnp.arange(steps + 1) * case.dt

    def batch(key: Any) -> Any:
        shape = jax.ShapeDtypeStruct((case.noises, *stepper.shape), jnp.float64)
        return diffrax.diffeqsolve(
            Noise(diffrax.UnsafeBrownianPath(shape, key)),
            Midpoint(),
            times[0],
            times[-1],
            None,
            stepper.initial(),
            saveat=diffrax.SaveAt(steps=case.steps, fn=lambda t, y, args: stepper.mean(y)),
            stepsize_controller=diffrax.StepTo(times),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
            throw=False,
        ).ys

    return jax.jit(batch).lower(jax.random.key(0)).compile()
