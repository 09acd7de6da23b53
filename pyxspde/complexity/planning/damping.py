"""Whether long steps of a stable method pass over anything but modes that have died away.

An L-stable method damps every mode that its steps do not resolve. If such a mode really oscillates,
grows or is kept up by noise, all long steps agree on a wrong answer, and no pilot shows it. The
Jacobian J along a few paths does.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.planning.linearisation import Neighbourhood, neighbourhoods
from pyxspde.complexity.planning.stiffness import is_implicit
from pyxspde.errors import InputError

# A mode is resolved if it turns or grows by less than this in a step, and has died away if it
# decays by this many e-folds between outputs, which leaves 2e-9 of it.
_RESOLVED, _DECAYED = 1.0, 20.0
# The pilots and checks see what a mode adds unless it is this much faster than a step. Tuned.
_UNSEEN = 32
# The fluctuation of faster modes may change anything by this share of the target, and is sampled
# this many times. Tuned.
_OVERLOOKED, _SAMPLES = 0.1, 32
# A mode lags if it is this share of its field from equilibrium, and keeps this share of that after
# a step. The steps are then multiplied by the second number. Tuned.
_LAG, _CATCHING_UP = 0.1, 8
# A component below this share of the largest has no relative error of its own.
_NEGLIGIBLE = 1e-6
# An explicit method may overflow once a rate is this many times one over its step. Tuned.
_UNSTABLE = 0.25
# The drift is tried at these multiples of the fields' size, for growth without bound.
_FAR = (1e3, 1e6)

_VARIANCE = (
    "Noise keeps up a variance in a mode that decays at a rate of about {rate:.1g}, and the long "
    "steps of a stiff method would lose it. Move that decay from `deriv` to `linear`, where an "
    "exponential method keeps the variance at any step, or eliminate the mode."
)
_START = (
    "The start is sudden and nonlinear, with a rate of about {rate:.1g}, and no stiff method "
    "follows it with long steps. Start nearer to the slow motion, or use a sequence whose first "
    "stage lasts about {span:.0e}, and each later one up to 100 times longer than the last."
)
_UNDAMPED = (
    "A mode turns or grows at a rate of about {rate:.1g}, and a stiff method would wrongly damp "
    "it. If that term is linear, move it from `deriv` to `linear`."
)
_BLOW_UP = (
    "Far out, the drift points outward and grows faster than linearly, so rare paths may truly "
    "blow up. End them with `stop`, or shorten the range."
)


class Need(NamedTuple):
    """The steps that a method needs, and what it misses with fewer, with advice for the user.

    It ``is_avoidable`` if following that advice is sure to make the solve short.
    """

    steps: float
    cause: str = ""
    is_avoidable: bool = False


def steps_for_modes(sampler: Sampler, mesh: Mesh, target: float, overflowed: float) -> Need:
    """Return the steps at which a stable method misses no mode, or inf if it cannot be trusted.

    Args:
        mesh: That which the pilots chose.
        target: The relative error that is aimed at.
        overflowed: The most steps at which the default method overflowed.
    """
    example, generator = sampler.refinability.example, np.random.default_rng(0)
    damps, needed, fastest, may_blow_up = is_implicit(example.methods[0]), Need(0), 0.0, False
    decay, sudden, start = 0.0, "", ""
    # By stage and observable: what the fluctuation adds to it at each state, and its size there.
    observed = defaultdict(list)
    allowed = _OVERLOOKED * target
    try:
        for near in neighbourhoods(sampler, mesh):
            if not np.isfinite(near.jacobian).all():
                return Need(math.inf)
            stage = example.prepared[near.setup.stage]
            unit = stage.setup.dt / sampler.meshes.steps_by_stage[near.setup.stage]
            rates = np.linalg.eigvals(near.jacobian)
            # A mode that decays faster than it turns is damped much as the method damps it.
            is_damped = (rates.real * stage.setup.dt < -_DECAYED) | (-rates.real > abs(rates.imag))
            # A method that only stays bounded may pass over them while the start dies away.
            is_output_due = near.t >= stage.setup.origin + stage.setup.dt * (1 - 1e-9)
            is_damped &= damps or not is_output_due
            steps = np.abs(rates) * unit / _RESOLVED
            rate, decay = float(np.abs(rates).max()), float(-rates.real.min())
            is_decay = np.all(is_damped | (-rates.real > abs(rates.imag)))
            cause = "" if is_decay else _UNDAMPED.format(rate=rate)
            needed = max(needed, Need(steps.max(where=~is_damped, initial=0), cause))
            fastest = max(fastest, steps.max())
            unseen = unit / mesh.steps / _UNSEEN
            if is_output_due:
                is_wrong = _lags(near, unseen)
            else:
                is_sudden = near.t == stage.setup.origin and steps.max() > _UNSEEN * mesh.steps
                bend = _bend(near, unseen) if is_sudden else np.zeros(1)
                is_doubtful = is_sudden and (not damps or bool(np.any(bend > allowed * near.sizes)))
                is_wrong = is_doubtful and not _error_of_start(near, stage.setup.dt) <= allowed
                if bend.max() > allowed * np.abs(near.centre).max():
                    sudden = _START.format(rate=rate, span=100 / rate)
            start = sudden if is_wrong else start
            needed = max(needed, Need(is_wrong * _CATCHING_UP * mesh.steps))
            if not sampler.stochastic:
                continue
            may_blow_up |= _grows_without_bound(near, generator)
            moves = _fluctuation(near, unseen, generator)
            points = near.centre + np.dstack([0 * near.centre, moves, -moves])
            if not _change_of_fields(near, points) <= allowed:
                return Need(math.inf, start or _VARIANCE.format(rate=decay), True)
            for n, lines in enumerate(near.observed(points, stage)):
                change = np.abs((lines[..., 1:] - lines[..., :1]).mean(axis=-1)).max()
                observed[near.setup.stage, n].append((change, np.abs(lines).max()))
    except (InputError, np.linalg.LinAlgError):
        return Need(math.inf)
    for pairs in observed.values():
        change, size = np.nanmax(pairs, axis=0)
        if change > allowed * size:
            return Need(math.inf, start or _VARIANCE.format(rate=decay), True)
    # Overflow that these paths do not explain comes from rare ones, which may truly blow up.
    if may_blow_up and fastest < _UNSTABLE * overflowed:
        return Need(math.inf, _BLOW_UP)
    return needed if needed.cause else Need(needed.steps, start, bool(start))


def _fast_move(near: Neighbourhood, point: np.ndarray, s: float) -> np.ndarray:
    """Return the linear step to equilibrium of the modes that decay well within the time s."""
    resolvent = near.resolvent(s)
    move = resolvent @ (s * near.rates(point))
    return move - resolvent @ move


def _lags(near: Neighbourhood, s: float) -> bool:
    """Say whether a fast mode is far from equilibrium, and a linear step does not take it there.

    Under a drift such as -a³, such steps change a by a fixed factor, however long they are.
    """
    first = _fast_move(near, near.centre, s)
    second = _fast_move(near, near.centre + first, s)
    sizes = np.abs(near.centre).max(axis=0)
    return bool(np.any((abs(first) > _LAG * sizes) & (abs(second) > _LAG * abs(first))))


def _bend(near: Neighbourhood, s: float) -> np.ndarray:
    """Return the effect of the drift's curvature over a step to equilibrium."""
    move = _fast_move(near, near.centre, s)
    rest = near.rates(near.centre + move) - near.rates(near.centre) - near.jacobian @ move
    return np.abs(near.resolvent(s) @ (s * rest))


def _error_of_start(near: Neighbourhood, interval: float) -> float:
    """Return the relative error at the first output that comes from a sudden start.

    Steps that do not resolve a nonlinear transient may all end it in the same wrong place.
    """
    stepped = near.stepped(_UNSEEN, _UNSEEN)
    ends = near.solved(near.centre, 0, interval), near.solved(stepped, near.step_size, interval)
    sizes = np.maximum(near.sizes, _NEGLIGIBLE * near.sizes.max())
    return float(np.max(np.abs(ends[0] - ends[1]) / sizes))


def _fluctuation(near: Neighbourhood, longest: float, generator: np.random.Generator) -> np.ndarray:
    """Return samples of what noise keeps up in the modes that decay within ``longest``.

    With R = (1 - sJ)⁻¹ and g unit white noise's term, this is the sum of c √s R (1 - R)² g over
    s = longest/4ⁿ, each with its own noise. For c² = 2.5 ln 4 that gives a fast mode of rate λ its
    variance g²/2λ, and a slow one almost none.
    """
    points = np.repeat(near.centre, _SAMPLES, axis=-1)
    drift, moves = near.rates(near.centre), np.zeros_like(points)
    span = longest * np.abs(near.jacobian).sum(axis=-1).max()
    for n in range(math.ceil(math.log(span, 4)) + 2 if span > 1 else 0):
        s = longest / 4**n
        resolvent = near.resolvent(s)
        fast = (near.rates(points, generator) - drift) * math.sqrt(near.step_size)
        for _ in range(2):
            fast = fast - resolvent @ fast
        moves += math.sqrt(2.5 * math.log(4) * s) * (resolvent @ fast)
    return moves


def _change_of_fields(near: Neighbourhood, points: np.ndarray) -> float:
    """Return the relative variance of the moved points, or the shift that their drift causes.

    A change of the drift moves slow modes for the whole range of time, and fast ones for 1/λ.
    """
    sizes = np.maximum(np.maximum(near.sizes, np.abs(near.centre)), 1e-300)
    variance = np.mean(((points - near.centre) / sizes) ** 2, axis=-1)
    rates, step = near.rates(points), near.step_size
    force = (rates[..., 1:] - rates[..., :1]).mean(axis=-1, keepdims=True)
    resolvent = near.resolvent(step)
    first = resolvent @ (step * force)
    shift = first + near.setup.duration / step * (resolvent @ first)
    return float(np.max([variance.max(), np.abs(shift / sizes).max()]))


def _grows_without_bound(near: Neighbourhood, generator: np.random.Generator) -> bool:
    """Say whether, far out in some direction, the drift is outward and more than linear."""
    directions = near.sizes * generator.standard_normal((*near.sizes.shape[:-1], _SAMPLES))
    growths = []
    for factor in _FAR:
        points = factor * directions
        terms = points * near.rates(points)
        outward = terms.sum(axis=(0, 1)) - 1e-12 * np.abs(terms).sum(axis=(0, 1))
        growths.append(outward / (points**2).sum(axis=(0, 1)))
    return bool(np.any(growths[1] > 2 * np.maximum(growths[0], 1 / near.setup.duration)))
