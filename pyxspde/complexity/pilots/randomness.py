"""Whether the paths of a problem differ from one another."""

from collections.abc import Callable, Sequence

import numpy as np

from pyxspde.complexity.pilots.meshes import Mesh, Meshes
from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.engine.runner import Runner
from pyxspde.errors import InputError
from pyxspde.problem.problem import Problem
from pyxspde.problem.setup import Setup

# By backend, the work of one path at which the test for noise stops adding steps. Tuned.
_MOST_TRIAL_WORK = {"compiled": 1e7, "numpy": 1e4}
# A prime, so that it shares no period with the output times.
_FEWEST_TRIAL_STEPS = 7
# A normal number beyond this is rarer than any run can show.
_FAR_DEVIATION = 6.0
OUTPUT_SETTINGS = (
    *("expect", "output", "compare", "olabels", "averages", "transforms", "ftransforms"),
    *("binranges", "scatters", "axes", "cutoffs"),
)


def is_stochastic(
    runner: Runner, problems: Sequence[Problem], meshes: Meshes, example: Ensemble
) -> tuple[bool, int]:
    """Say whether two paths differ, and give the work that it took to see.

    Noise is declared by default, so only a trial shows whether it is used. The trial looks at the
    fields too, because an observable such as a rare event may well be the same for both paths.
    """
    setups = meshes.setups
    if any(s.noises.uniform or s.randoms.uniform or s.jumps or s.is_weighted for s in setups):
        return True, 0
    is_plain = example.can_regroup and not example.is_stateful
    if is_plain and not any(setup.backward_cells for setup in setups):
        if _start_may_vary(example) or any(map(_rates_vary, example.prepared)):
            return True, 0
        has_paths = example.prepared[0].probes[0].paths > 1 and len(setups) == 1
        if has_paths and not example.prepared[0].reads_noise:
            return False, 0
    stages = [
        _observing_fields(problem, setup) for problem, setup in zip(problems, setups, strict=True)
    ]
    work, paths = 0, 1
    # Overflow hides the noise. So may very few steps, in which its effects can cancel exactly.
    enough = max(meshes.user_steps, _FEWEST_TRIAL_STEPS)
    for steps in (1, *(enough * 8**n for n in range(8))):
        resolution = meshes.resolution(Mesh(steps, 1.0))
        try:
            ensemble = runner.prepare(stages, fine=resolution, paths=paths)
        except InputError:
            paths = setups[0].sampling.paths
            ensemble = runner.prepare(stages, fine=resolution, paths=paths)
        if not ensemble.can_regroup and paths < setups[0].sampling.paths:
            paths = setups[0].sampling.paths
            ensemble = runner.prepare(stages, fine=resolution, paths=paths)
        means = [values for stage in runner.sample(ensemble, 0, 2).means[0] for values in stage]
        work += 2 * paths * ensemble.work_per_path
        if not all(np.array_equal(values[0], values[1], equal_nan=True) for values in means):
            return True, work
        finite = all(np.isfinite(values[:, :, 1:]).all() for values in means)
        # With no noise to hide, only the start or a callback could have told the paths apart.
        may_hide = len(setups) > 1 or ensemble.prepared[0].reads_noise or ensemble.is_stateful
        if (finite and steps >= enough) or not may_hide:
            return False, work
        if ensemble.work_per_path > _MOST_TRIAL_WORK[ensemble.backend] and steps >= enough:
            break
    return setups[0].sampling.paths * setups[0].sampling.sub_ensembles > 1 or not finite, work


def _start_may_vary(example: Ensemble) -> bool:
    """Say whether the first fields depend on their random numbers, if only on rare ones."""
    probe = example.prepared[0].probes[0]
    far = np.linspace(-_FAR_DEVIATION, _FAR_DEVIATION, probe.paths)
    inputs = [np.zeros_like(values) + far for values in probe.start.inputs]
    try:
        state = probe.start.function(inputs, probe.model.setup.origin, probe.paths)
    except InputError:
        return False
    return any((a != a[..., :1]).any() for a in state[: len(probe.model.setup.fields)])


def _rates_vary(stage: PreparedStage) -> bool:
    """Say whether the noise changes da/dt at the start, which long steps may hide by damping it."""
    probe, model, setup = stage.probes[0], stage.models[0], stage.setup
    state, normals = (probe.step.inputs[n:] for n in (0, len(probe.specs)))
    if not (any(setup.deriv) and hasattr(model.equation, "deriv")):
        return False
    p = model.context(state[: len(probe.specs)], setup.origin, probe.paths)
    try:
        rates = model.equation.deriv(state[: len(setup.fields)], model.noises(normals, [], p), p)
    except InputError:
        return False
    return any(np.isfinite(x).all() and (x != x[..., :1]).any() for x in map(np.atleast_1d, rates))


def _observing_fields(problem: Problem, setup: Setup) -> Problem:
    def size_of(n: int) -> Callable[..., np.ndarray]:
        axes = tuple(range(len(cells[n].components) + setup.space_dims))
        # Unequal weights on the parts and their squares keep a conserved norm from hiding noise.
        return lambda *a: np.sum(a[n].real + 0.7 * a[n].imag + 0.3 * a[n].real ** 2, axis=axes)

    cells = setup.fields + setup.auxiliary
    observe = [size_of(n) for n in range(len(cells))]
    return problem.replace(observe=observe, **dict.fromkeys(OUTPUT_SETTINGS))
