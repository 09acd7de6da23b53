"""JAX in float64: each batch is one compiled ``lax.scan``."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np
from cases import Case

from peers import Answer
from peers.array_stepper import ArrayStepper

jax.config.update("jax_enable_x64", True)


def as_noise(case: Case, normals: Any) -> Any:
    return jax.lax.complex(normals[:1], normals[1:]) if case.complex_noise else normals


def over_batches(case: Case, compiled: Callable[[Case], Any]) -> Callable[[], Answer]:
    """Return a run that averages the function of a key that ``compiled`` gives for one batch."""
    batch = compiled(attrs.evolve(case, batches=1))
    keys = list(jax.random.split(jax.random.key(1), case.batches))
    return lambda: Answer(np.mean([batch(key) for key in keys], axis=0))


def prepare(case: Case) -> Callable[[], Answer]:
    return over_batches(case, _compiled)


@functools.cache
def _compiled(case: Case) -> Any:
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

    return jax.jit(batch).lower(jax.random.key(0)).compile()
