"""What a method makes of a rate that its step does not resolve, and whether ``linear`` has one.

Methods declare nothing of this, so each is tried for one step on a scalar equation.
"""

import functools
import math
from typing import Any

import numpy as np

from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.engine.discretisation.linear_symbol import LinearSymbol
from pyxspde.engine.discretisation.model import Model
from pyxspde.engine.discretisation.stepping import Stepping
from pyxspde.engine.methods.method import Method
from pyxspde.errors import InputError
from pyxspde.problem.context import Scope
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import resolve

# The rate of the trial equations, in steps. It is far from resolved, and overflows no method.
_RATE = 1e3
# A mode that decays by this many e-folds in a step keeps under a tenth of a force that acts at the
# start of the step.
_UNRESOLVED = 4
# A `linear` that changes with time is read at this many times.
_TIMES = 8


def _one_step(method: Method, **equation: Any) -> float:
    """Return the field after a step of length 1 from a = 1, or NaN if the method refuses."""
    try:
        (setup,) = resolve(Problem(ranges=1, points=2, noises=0, **equation))
        model = Model(setup, method, Stepping(steps=1))
        return float(np.real(model.advance([np.ones((1, 1))], [], [], 0.0)[0]).item())
    except InputError:
        return math.nan


@functools.lru_cache(maxsize=64)
def _decayed(method: Method) -> float:
    return abs(_one_step(method, deriv=lambda a, w, p: -_RATE * a))


@functools.lru_cache(maxsize=64)
def _forced(method: Method) -> float:
    return _one_step(method, linear=lambda p: -_RATE, deriv=lambda a, w, p: _RATE + 0 * a)


def is_stable(method: Method) -> bool:
    """Say whether a method stays bounded at any step, as implicit and tamed ones do."""
    return _decayed(method) < 10


def is_implicit(method: Method) -> bool:
    """Say whether a method takes a fast mode of ``deriv`` to its equilibrium."""
    return _decayed(method) < 0.1


def is_exponential(method: Method) -> bool:
    """Say whether a method gives a fast mode of ``linear`` its true response to a force."""
    return abs(_forced(method) - 1) < 0.01


def drops_force(method: Method) -> bool:
    """Say whether that response is lost at all long steps alike, so that no pilot misses it."""
    return not _forced(method) > 0.5


def steps_for_linear(sampler: Sampler) -> float:
    """Return the steps that resolve each decay in ``linear`` that may be driven.

    The lattice is the user's, and steps are counted as a ``Mesh`` counts them.
    """
    steps = 0.0
    for setup, factor in zip(sampler.meshes.setups, sampler.meshes.steps_by_stage, strict=True):
        for n, linear in enumerate(setup.linear):
            if linear and (setup.deriv[n] or setup.derivA[n] or setup.derivB[n]):
                symbol = LinearSymbol(Scope(setup, setup.dt), linear, n, setup.dt)
                axes = zip(setup.fields[n].grid.axes, setup.boundaries[n].of(0), strict=True)
                k = [axis.wave_numbers(basis) for axis, basis in axes]
                times = symbol.times[:: -(-len(symbol.times) // _TIMES)]
                decay = max(_fastest_decay(np.asarray(symbol(t, k)), len(k)) for t in times)
                steps = max(steps, decay * setup.dt / (factor * _UNRESOLVED))
    return steps


def _fastest_decay(rates: np.ndarray, space_dims: int) -> float:
    rates = np.where(np.isfinite(rates), rates, 0)
    if rates.ndim == space_dims + 3:
        rates = np.linalg.eigvals(np.moveaxis(rates, (0, 1), (-2, -1)))
    return float(-rates.real.min())
