"""Whether long steps of a stiff method pass over anything but modes that have died away.

An L-stable method damps every mode that its steps do not resolve. If such a mode really oscillates
or grows, all long steps agree on a wrong answer, and no pilot shows it. The eigenvalues of the
Jacobian along the solution do.
"""

import math

import numpy as np

from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.refinability import OUTPUT_SETTINGS
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.problem.resolve import Resolution

# A mode is resolved if it turns or grows by less than this in a step, and has died away if it
# decays by this many e-folds between outputs, which leaves 2e-9 of it.
_RESOLVED, _DECAYED = 1.0, 20.0
# The relative step of the central differences, and the size below which a field counts as zero.
_SHIFT, _SMALLEST = 1e-6, 1e-3
# The Jacobian is found at this many even times, and around as many of the fastest changes.
_TIMES = 24
# The most components, and the most values of the path that are kept.
_MOST_COMPONENTS, _MOST_VALUES = 200, 1 << 16


def has_known_modes(sampler: Sampler) -> bool:
    """Say whether this is a small system without noise, all of whose rates are in ``deriv``."""
    setup, *others = sampler.meshes.setups
    is_plain = not (others or sampler.stochastic or any(setup.linear) or setup.auxiliary)
    has_rules = bool(setup.stop or setup.reflect or setup.jumps)
    is_small = len(setup.fields) == 1 and setup.fields[0].spec.size <= _MOST_COMPONENTS
    is_regular = sampler.refinability.example.can_regroup and not setup.space_dims
    return is_plain and is_small and is_regular and not has_rules


def skips_only_decayed_modes(sampler: Sampler, mesh: Mesh) -> bool:
    """Run one path, and say whether each mode along it is resolved or dies away between outputs."""
    given, total = sampler.meshes.setups[0], sampler.meshes.total_steps(mesh.steps)
    steps = max(math.ceil(total * given.fields[0].spec.size / _MOST_VALUES), 1)
    problem = sampler.refinability.problems[0].replace(
        points=math.ceil(total / steps) + 1,
        observe=[lambda a, p: a.real, lambda a, p: a.imag],
        **dict.fromkeys(OUTPUT_SETTINGS),
    )
    ensemble = sampler.runner.prepare([problem], fine=Resolution((steps,), None), paths=1)
    real, imaginary = sampler.runner.sample(ensemble, 0, 1).means[0][0]
    sampler.account.work += ensemble.work_per_path
    stage = ensemble.prepared[0]
    setup, step = stage.setup, stage.models[0].step_size
    path = (real + 1j * imaginary).reshape(-1, setup.points)
    if not stage.probes[0].specs[0].is_complex:
        path = path.real
    interval = given.duration / max(given.points - 1, 1)
    peaks = np.maximum(np.abs(path).max(axis=1, keepdims=True), 1e-300)
    fastest = np.argsort(np.abs(np.diff(path) / peaks).max(axis=0))[-_TIMES:]
    even = np.linspace(0, setup.points - 1, _TIMES).round().astype(int)
    for n in np.unique([*even, *fastest, *(fastest + 1)]):
        jacobian = _jacobian(stage, path[:, n], setup.origin + n * steps * step)
        if not np.isfinite(jacobian).all():
            return False
        rates = np.linalg.eigvals(jacobian)
        # A mode that decays faster than it turns is damped much as the method damps it.
        is_damped = (rates.real * interval < -_DECAYED) | (-rates.real > np.abs(rates.imag))
        if not np.all(is_damped | (np.abs(rates) * step < _RESOLVED)):
            return False
    return True


def _jacobian(stage: PreparedStage, field: np.ndarray, t: float) -> np.ndarray:
    """Return the Jacobian by central differences. Imaginary parts are further unknowns."""
    model, setup = stage.models[0], stage.setup
    is_complex = np.iscomplexobj(field)
    sizes = np.maximum(np.abs(field), _SMALLEST * (np.abs(field).max() or 1))
    shifts = np.diag(_SHIFT * sizes)
    shifts = np.hstack([shifts, 1j * shifts]) if is_complex else shifts
    points = field[:, np.newaxis] + np.hstack([shifts, -shifts])
    paths = points.shape[-1]
    fields = [points.reshape(setup.fields[0].spec.shape(paths))]
    noises = [np.zeros(cell.spec.shape(paths)) for cell in setup.noises.cells]
    (rates,) = model.equation.deriv(fields, noises, model.context(fields, t, paths))
    ahead, behind = np.split(np.broadcast_to(rates, fields[0].shape).reshape(-1, paths), 2, axis=1)
    columns = (ahead - behind) / (2 * np.abs(shifts).sum(axis=0))
    return np.vstack([columns.real, columns.imag]) if is_complex else columns.real
