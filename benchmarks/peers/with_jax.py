"""JAX in float64: each batch is one compiled ``lax.scan``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cases import Case

from peers import Answer
from peers.array_stepper import ArrayStepper

jax.config.update("jax_enable_x64", True)


def as_noise(case: Case, normals: Any) -> Any:
    return jax.lax.complex(normals[:1], normals[1:]) if case.complex_noise else normals


def over_batches(case: Case, batch: Callable[[Any], Any]) -> Callable[[], Answer]:
    """Return a run that averages ``batch(key)``, which is compiled on the first call."""
    compiled, keys = jax.jit(batch), list(jax.random.split(jax.random.key(1), case.batches))
    return lambda: Answer(np.mean([compiled(key) for key in keys], axis=0))


def prepare(case: Case) -> Callable[[], Answer]:
    stepper = ArrayStepper(case, jnp, jnp.fft)

    def step(state: Any, key: Any) -> tuple[Any, None]:
        normals = jax.random.normal(key, (case.noises, *stepper.shape)) * stepper.noise_scale
        return stepper.step(state, as_noise(case, normals)), None

    def interval(state: Any, keys: Any) -> tuple[Any, Any]:
        state, _ = jax.lax.scan(step, state, keys)
        return state, stepper.mean(state)

    def batch(key: Any) -> Any:
        keys = jax.random.split(key, (case.outputs, case.steps))
        return jax.lax.scan(interval, stepper.initial(), keys)[1]

    return over_batches(case, batch)
