"""A second look at outputs that halving the step did not change at all.

Such an output may be exact, or count a rare event. But steps that are far too long give the same
picture: the fields diverge without overflowing, and a bounded observable, such as an indicator or a
count of stops, is then the same on every path and mesh. So does a narrow feature that all the steps
pass over. One small run with many more steps tells these apart.
"""

import numpy as np

from pyxspde.complexity.pilots.allowance import LEAST_GROWTH, Allowance, power_below
from pyxspde.complexity.pilots.level_sample import Pilot
from pyxspde.complexity.pilots.meshes import Mesh

# All constants here are tuned.
# The run has these paths, and up to these steps between outputs within these counted seconds.
_PATHS, _MOST_STEPS, _SECONDS = 256, 2**14, 0.02
# Under a budget it is made only if the pilots could afford this many such runs.
_BUDGET_TIMES = 10
# A change below this share of an output is rounding.
_ROUNDING = 1e-12
# The standard errors by which the run must differ. One path that meets a rare event gives 1.
_SIGNIFICANT = 4


class UnchangedOutputs:
    """Rules out the steps of pilots whose unchanged outputs a much finer run contradicts."""

    def __init__(self, allowance: Allowance) -> None:
        self._allowance, self._error_model = allowance, allowance.error_model
        self._finer: Pilot | None = None

    def refute(self) -> bool:
        """Compare the finest pilot with the finer run, and say whether it had to be dropped."""
        error_model = self._error_model
        halvings = error_model.time_pilots(error_model.coarsest)
        if not halvings:
            return False
        top, own = halvings[-1], halvings[-1].alone
        # A random start gives noise even to an output that is the same on all paths afterwards.
        is_unchanged = top.level.sizes <= _ROUNDING * own.sizes * (own.noises == 0)
        finer = self._run(top.fine) if is_unchanged.any() else None
        if finer is None:
            return False
        # More steps give fields that diverge the time to overflow.
        if not finer.overflowed:
            gaps = np.abs(finer.alone.sizes - own.sizes)
            # Few paths may miss the rare ones that make the noise, which the pilot did meet.
            noises = np.maximum(finer.alone.noises, own.noises * np.sqrt(top.paths / finer.paths))
            allowed = _SIGNIFICANT * np.hypot(noises, own.noises)
            allowed += error_model.target * own.sizes + _ROUNDING
            if not np.any(is_unchanged & (gaps > allowed)):
                return False
        error_model.reject(top.fine)
        return True

    def _run(self, pilot: Mesh) -> Pilot | None:
        """Return the finer run, if one with far more steps than a pilot's can be afforded."""
        allowance, sampler = self._allowance, self._allowance.sampler
        if self._finer is None or self._finer.fine.lattice != pilot.lattice:
            most = Mesh(_MOST_STEPS, pilot.lattice)
            paths = sampler.pilot_paths(most, None, _PATHS)
            share = min(_SECONDS / sampler.costs.seconds(most, None, paths), 1)
            # An odd number of steps does not share the pilots' times.
            mesh = Mesh(power_below(share * _MOST_STEPS) + 1, pilot.lattice)
            times = 1 if allowance.goal.tolerance else _BUDGET_TIMES
            is_finer = mesh.steps > LEAST_GROWTH * pilot.steps
            if not (is_finer and allowance.allows(mesh, None, paths, times=times)):
                return None
            self._finer = sampler.pilot(mesh, None, paths)
        return self._finer if self._finer.fine.steps > LEAST_GROWTH * pilot.steps else None
