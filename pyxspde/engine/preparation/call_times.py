"""The times at which backends call a track's functions, rounded just as they round them."""

import math
from collections.abc import Callable

import numpy as np

from pyxspde.engine.discretisation.model import Model

# How many there are, and the time for each of their numbers.
Times = tuple[int, Callable[[np.ndarray], np.ndarray]]


def step_times(model: Model, fine_steps: int, latest: float = math.inf) -> Times:
    """Return the starts of the steps."""
    return _every(model, model.stepping.stride, fine_steps // model.stepping.stride, latest)


def output_times(model: Model, latest: float = math.inf) -> Times:
    stepping = model.stepping
    return _every(model, stepping.stride * stepping.steps, model.setup.points, latest)


def event_times(model: Model, fine_steps: int, halves: int) -> Times:
    """Return the middles of the first halves of the steps, or with ``halves=2`` of both."""
    count, start = step_times(model, fine_steps)
    length = model.stepping.stride * _fine_step(model)
    return halves * count, lambda n: start(n // halves) + (0.25 + 0.5 * (n % halves)) * length


def _every(model: Model, fine_steps: int, count: int, latest: float) -> Times:
    origin, h = model.setup.origin, _fine_step(model)
    return count, lambda n: np.minimum(origin + (n * fine_steps) * h, latest)


def _fine_step(model: Model) -> float:
    return model.setup.dt / (model.stepping.steps * model.stepping.stride)
