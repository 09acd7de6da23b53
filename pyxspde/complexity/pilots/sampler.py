"""Running a problem on any mesh, or pair of meshes, and counting the work."""

import math
from collections.abc import Sequence

import numpy as np

from pyxspde.complexity.pilots.account import Account
from pyxspde.complexity.pilots.costs import Costs
from pyxspde.complexity.pilots.inheritance import Inheritance
from pyxspde.complexity.pilots.level_sample import GROUPS, SCRAMBLES, LevelSample, Pilot
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.refinability import Refinability, find_refinability
from pyxspde.engine.methods.method import Method
from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.engine.runner import Runner
from pyxspde.errors import InputError
from pyxspde.problem.problem import Problem

# A large pilot without a lattice to refine has this many, for an error bar within 9%.
_PILOT_GROUPS = 64
# Sub-ensembles are multiples of this many paths, so that no vector lane is idle.
_LANES = 32
# A difference whose smallest sub-ensemble takes this much work has half as many of them. Tuned.
_COSTLY_WORK = 100_000
# By backend: elements that a step costs even if there are fewer, and the effort of about a second.
# Tuned to typical timings, and fixed so that plans do not depend on the machine.
_WIDTH = {"compiled": _LANES, "numpy": 2000}
_EFFORT_PER_SECOND = {"compiled": 1.5e8, "numpy": 2e7}
# The same width for nominal seconds, which decide when to give up. Tuned to the cheapest equation,
# since giving up too early refuses a problem that can be solved.
_NOMINAL_WIDTH = {"compiled": 2, "numpy": 500}
# A declared weak order holds only for smooth coefficients and observables. Until pilots show one,
# it is taken to lie midway between 1 and the 1/2 of barriers and square roots.
_UNMEASURED_WEAK_ORDER = 0.75


class Sampler:
    """A problem with its methods, which can be run at any resolution.

    Attributes:
        judged: Where the outputs that have an error lie among all outputs: scatters have none.
        sizes: The fewest and the most paths in a sub-ensemble; equal unless paths are independent.
        pilot_size: Where paths interact, the fewest that show the step errors of many.
        quasi: Sobol points are in use, and their number can be raised.
        short_effort: The effort of about a second.
        cost: The counted seconds of its runs so far, with those of preparing them.
        multilevel_obstacle: Why multilevel sampling cannot be used, if it cannot.
    """

    def __init__(self, account: Account, refinability: Refinability) -> None:
        self.account, self.runner, self.clock = account, account.runner, account.clock
        self.refinability, self.sizes = refinability, refinability.sizes
        self.pilot_size = self.sizes[0]
        self.meshes, self.stochastic = refinability.meshes, refinability.stochastic
        self.inheritance = Inheritance(self)
        self.backend = refinability.example.backend

        setups = self.meshes.setups
        templates = refinability.example.describe()
        self.judged = [n for n, output in enumerate(templates) if output.kind != "scatter"]
        if not self.judged:
            raise InputError(
                "Every output is a scatter of single paths, which has no error to control. Observe "
                "an average too, or use simulate."
            )
        self.labels = [templates[n].label for n in self.judged]
        self.relative = np.array(
            [setups[templates[n].stage].parameters["relerr"] for n in self.judged]
        )
        self.outputs = len(self.judged)

        self.resizable = refinability.sizes[0] < refinability.sizes[1]
        # Each sub-ensemble then pays NumPy's cost for each step, however few paths it has.
        self._pays_by_step = refinability.whole and self.backend == "numpy"
        self.sobol = self.stochastic and refinability.example.sampling.kind == "sobol"
        self.quasi = self.sobol and self.resizable
        self.costs, self.cost = Costs(refinability.example, self.meshes, self.sobol), 0.0
        self.short_effort = _EFFORT_PER_SECOND[self.backend] / self.costs.weight
        self._compiled: set[tuple[float, ...]] = set()
        self.multilevel_obstacle = ""
        if not self.stochastic:
            self.multilevel_obstacle = "the problem has no noise"
        elif not self.resizable:
            self.multilevel_obstacle = "the paths are not known to be independent"

        methods = refinability.example.methods
        if self.stochastic:
            self.expected_order = _UNMEASURED_WEAK_ORDER
            declared = min(method.weak_order or 1 for method in methods)
            # Weak noise lets a method show its deterministic order, but only at long steps.
            without_noise = min(method.order or 2 for method in methods)
            self.steepest_order = max(declared, min(without_noise, 2))
        else:
            self.expected_order = min(method.order or 1 for method in methods)
            self.steepest_order = max(min(method.order or 4 for method in methods), 2)

    @classmethod
    def of(
        cls,
        runner: Runner,
        problems: Problem | Sequence[Problem],
        fixed_lattice: bool,
        most_halvings: int = 4,
    ) -> "Sampler":
        """Check a problem, find out how it can be refined, and open an account for its work."""
        refinability = find_refinability(runner, problems, fixed_lattice, most_halvings)
        return cls(Account(runner, refinability.work), refinability)

    def with_methods(self, methods: Sequence[Method], sobol: bool = False) -> "Sampler":
        """Return the same equation with a method for each stage, on the same account."""
        self.account.cost += self.costs.preparing + self.costs.compiling
        return Sampler(self.account, self.refinability.with_methods(self.runner, methods, sobol))

    def charge(self, ensemble: Ensemble, fine: Mesh, coarse: Mesh | None, paths: int) -> None:
        """Count the cost of preparing and running a pass."""
        kind = (fine.lattice, *([coarse.lattice] if coarse else []))
        # Unstable steps may fail their comparison with NumPy, and then run on it.
        is_usual = ensemble.backend == self.backend
        costs = self.costs if is_usual else Costs(ensemble, self.meshes, self.sobol)
        cost = costs.seconds(fine, coarse, paths) + self.costs.preparing
        cost += self.costs.compiling * (kind not in self._compiled)
        self._compiled.add(kind)
        self.cost += cost
        self.account.cost += cost

    @property
    def work(self) -> int:
        """The path-site-steps taken so far, with any method."""
        return self.account.work

    @property
    def method_names(self) -> str:
        """The methods of the stages, for a message."""
        return ", ".join(dict.fromkeys(method.name for method in self.refinability.example.methods))

    def name_outputs(self, chosen: Sequence[bool] | np.ndarray) -> str:
        """Name some outputs, as the subject of a sentence in the singular."""
        names = [repr(label) for label, flag in zip(self.labels, chosen, strict=True) if flag]
        return (
            f"Output {names[0]}" if len(names) == 1 else f"Each of the outputs {', '.join(names)}"
        )

    def least_count(self, fine: Mesh, coarse: Mesh | None) -> int:
        """Return the fewest sub-ensembles that a level can have."""
        if not self.stochastic:
            return 1
        is_costly = coarse and self.meshes.work(fine) * self.sizes[0] > _COSTLY_WORK
        return SCRAMBLES // 2 if is_costly or (coarse and self._pays_by_step) else SCRAMBLES

    def least_paths(self, fine: Mesh, coarse: Mesh | None) -> int:
        """Return the fewest paths that a level can have."""
        return self.sizes[0] * self.least_count(fine, coarse)

    def divide(
        self, fine: Mesh, coarse: Mesh | None, paths: float, pilot: bool = False
    ) -> tuple[int, int]:
        """Return a size and a count of sub-ensembles that make about ``paths``."""
        sub_ensembles = SCRAMBLES if self.sobol else GROUPS
        if pilot and not self.sobol:
            sub_ensembles = (
                _PILOT_GROUPS
                if paths >= _PILOT_GROUPS * _LANES and not self.meshes.refines_lattice
                else SCRAMBLES
            )
        if self._pays_by_step:
            sites = self.meshes.work(fine) / max(self.meshes.total_steps(fine.steps), 1)
            filled = int(paths * sites / _WIDTH["numpy"])
            sub_ensembles = min(sub_ensembles, max(filled, self.least_count(fine, coarse)))
        least, most = self.sizes
        if pilot and self.refinability.interacts:
            least = self.pilot_size
        if not self.stochastic:
            return least, 1
        size = min(max(int(paths / sub_ensembles), 1), most)
        if self.sobol:
            size = 1 << size.bit_length() - 1
        elif size > _LANES:
            size -= size % _LANES
        size = max(size, least)
        return size, max(round(paths / size), self.least_count(fine, coarse))

    def pilot_paths(self, fine: Mesh, coarse: Mesh | None, paths: float) -> int:
        """Return the number of paths that a pilot of about ``paths`` would have."""
        return math.prod(self.divide(fine, coarse, paths, pilot=True))

    def pilot(self, fine: Mesh, coarse: Mesh | None, paths: float) -> Pilot:
        """Run a pilot, and keep only its summary."""
        size, count = self.divide(fine, coarse, paths, pilot=True)
        if (sample := self.inheritance.pilot(fine, coarse, size * count)) is None:
            sample = LevelSample(self, fine, coarse, size)
            sample.add(count)
        return sample.summarise()

    def effort(self, fine: Mesh, coarse: Mesh | None, paths: float) -> float:
        """Return the work of a run, with a step of few elements counted as a full vector."""
        return self._padded_work(fine, coarse, paths, _WIDTH[self.backend])

    def _padded_work(self, fine: Mesh, coarse: Mesh | None, paths: float, width: int) -> float:
        sites = self.meshes.work(fine) / max(self.meshes.total_steps(fine.steps), 1)
        batch = self.divide(fine, coarse, paths)[0] if self.refinability.whole else paths
        padding = max(width / (batch * sites), 1)
        return paths * self.meshes.work(fine, coarse) * padding

    def is_short(self, fine: Mesh, coarse: Mesh | None, paths: float) -> bool:
        """Say, without reading a clock, whether a run takes no more than about a second."""
        return self.effort(fine, coarse, paths) <= self.short_effort

    def nominal_seconds(self, fine: Mesh, coarse: Mesh | None, paths: float) -> float:
        """Return the time of a run at a fixed rate of work, whatever the machine and its load."""
        work = self._padded_work(fine, coarse, paths, _NOMINAL_WIDTH[self.backend])
        return work / _EFFORT_PER_SECOND[self.backend]

    def seconds_for(self, fine: Mesh, coarse: Mesh | None, paths: float) -> float:
        """Predict the time of a run from the timings of earlier ones."""
        effort = self.effort(fine, coarse, paths)
        return self.clock.seconds_for(effort, self.meshes.work(fine, coarse))
