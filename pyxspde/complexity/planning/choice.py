"""Choosing the method and the sampling that the user left open.

Each candidate gets a planner of its own, and a survey of small pilots that prices its design in
counted seconds. The search goes on only while it costs a fraction of the best design so far. The
cheapest candidate is then planned in full, with its checks, and gives way to the next if it fails.
"""

import math
from collections.abc import Callable, Sequence

import attrs

from pyxspde.complexity.pilots.richardson import LOWEST_ORDER
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.planning.damping import has_known_modes, skips_only_decayed_modes
from pyxspde.complexity.planning.method_choice import is_implicit, other_methods, reference_for
from pyxspde.complexity.planning.planner import Planner
from pyxspde.complexity.planning.report import disagreement
from pyxspde.complexity.planning.search import Design
from pyxspde.engine.methods.method import Method
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.errors import InputError, PyxspdeWarning, RunError, SaveError
from pyxspde.results.plan import Plan

# All constants here are tuned. Times are counted seconds.
# Candidates that lose may take this share of the cost of the best design.
_SEARCH_SHARE = 0.4
# A survey costs about this many preparations of a run, and two compilations.
_SURVEY_RUNS = 6
# Surveys are rough, so a candidate must promise this factor less than the one that it replaces.
_WORTH_SWITCHING = 1.4
# A survey's pilots take up to this long, or this share of the best design if that is more.
_SURVEY_PILOT, _SURVEY_PILOT_SHARE = 0.04, 0.002
# A candidate is dropped if it shows no convergence within this long plus this multiple of what
# the default took.
_PATIENCE, _PATIENCE_FACTOR = 1.5, 2
# A default that shows no convergence within this long may be stiff.
_STIFF_SECONDS = 0.7
# A conversion that needs this many steps may be singular, so a method without one goes first.
_MANY_STEPS = 1024

Accept = Callable[[Planner, Design], Plan]


class OutOfReach(InputError):
    """The goal would take too long with these methods."""


@attrs.define(eq=False)
class _Candidate:
    """A planner, with the counted seconds, the levels and the steps of its latest design."""

    planner: Planner
    cost: float = math.inf
    multilevel: bool = False
    steps: int = 0

    def price(self, design: Design | None) -> None:
        if design is not None:
            self.cost = math.inf if self.planner.unreachable else self.planner.cost(design)
            self.multilevel, self.steps = len(design.levels) > 1, design.finest.steps

    def __str__(self) -> str:
        """Return the arguments of ``solve`` that ask for this candidate."""
        sampler = self.planner.sampler
        changes = [
            ", ".join(f"{name}={value!r}" for name, value in settings.items())
            for settings in sampler.refinability.settings()
        ]
        stages = [f"stages[{n}].replace({own})" for n, own in enumerate(changes)]
        problem = f"[{', '.join(stages)}]" if stages[1:] else f"problem.replace({changes[0]})"
        return problem + f", multilevel={self.multilevel}" * sampler.stochastic


class Choice:
    """The candidates for a solve, of which the first is the problem as it was given."""

    def __init__(self, planner: Planner) -> None:
        self._default = self._leader = _Candidate(planner)
        self._candidates, self._native = [self._default], False
        self._has_searched, self._lost = False, 0.0

    def settle(self, accept: Accept, *, short: bool) -> tuple[Planner, Design, Plan]:
        """Return the best candidate's planner and design, and what ``accept`` makes of them."""
        while True:
            try:
                if not self._has_searched:
                    self._search()
                leader = self._leader
                planner = leader.planner
                design = planner.settle(short=short)
                reason = disagreement(planner) if planner.confirmation.disagreement.any() else ""
                if reason and self._give_way(reason):
                    continue
                leader.price(design)
                if not self._skips_safely(planner, design):
                    self._drop_leader()
                elif reason or self._elect() is leader:
                    planner.choice = self._describe()
                    return planner, design, accept(planner, design)
            except SaveError:
                raise
            except (RunError, OutOfReach) as error:
                names = self._default.planner.sampler.method_names
                reason = f"{names}, for which the equation is converted, found no plan."
                if isinstance(error, RunError) and self._leader is not self._default:
                    self._drop_leader()
                elif not self._start_unconverted(reason):
                    raise

    def _give_way(self, reason: str) -> bool:
        """Leave a leader whose limit is in doubt, and say whether there was another method."""
        leader, default = self._leader.planner.sampler, self._default.planner.sampler
        if reference_for(leader) and self._start_unconverted(reason):
            return True
        if leader.method_names == default.method_names:
            return False
        self._drop_leader()
        return True

    def _start_unconverted(self, reason: str) -> bool:
        """Begin again from a method of the equation's own calculus, if the default is not one."""
        default = self._default.planner
        reference = default.confirmation.reference
        if reference is None or not default.sampler.refinability.chooses_methods:
            return False
        planner = Planner(reference, default.goal)
        planner.notes.append(f"Only methods of the equation's own calculus were tried. {reason}")
        self._default = self._leader = _Candidate(planner)
        self._candidates, self._native = [self._default], True
        self._has_searched, self._lost = False, 0.0
        return True

    def _drop_leader(self) -> None:
        self._candidates.remove(self._leader)
        self._leader = self._default
        self._elect()

    def _elect(self) -> _Candidate:
        best = min(self._candidates, key=lambda candidate: candidate.cost)
        if _WORTH_SWITCHING * best.cost < self._leader.cost:
            self._leader = best
        return self._leader

    def _describe(self) -> dict[str, str | float]:
        others = [x for x in self._candidates if x is not self._leader and x.cost < math.inf]
        found: dict[str, str | float] = {"choice": str(self._leader)}
        if second := min(others, key=lambda candidate: candidate.cost, default=None):
            found |= {"runner_up": str(second), "runner_up_cost": second.cost / self._leader.cost}
        return found

    # The search

    def _search(self) -> None:
        self._has_searched = True
        default = self._default.planner
        sampler, refinability = default.sampler, default.sampler.refinability
        # Other methods would call a callback with a memory at other times.
        is_plain = sampler.resizable or not sampler.stochastic
        is_plain &= not refinability.example.is_stateful
        is_plain &= not any(setup.backward_cells for setup in sampler.meshes.setups)
        methods_are_open = refinability.chooses_methods
        sampling_is_open = refinability.chooses_sampling and sampler.stochastic
        is_open = is_plain and (methods_are_open or sampling_is_open)
        if not (default.goal.tolerance and is_open) or sampler.account.has_inherited:
            return
        may_be_stiff = methods_are_open and has_known_modes(sampler)
        design = default.survey(_SURVEY_PILOT, _STIFF_SECONDS if may_be_stiff else math.inf)
        tried = []
        if design is None:
            tried = [method for method in other_methods(sampler, True) if is_implicit(method)]
            for method in tried:
                self._try([method], False)
            if self._leader is not self._default:
                return
            design = default.survey(_SURVEY_PILOT, math.inf)
        self._default.price(design)
        is_stalled = any(x.order <= LOWEST_ORDER for x in default.error_model.space_curves())
        if default.has_heavy_tails or is_stalled:
            return  # No cost can be predicted.
        # A scrambling's mean of a few rare events is too skewed for error bars from 16 of them.
        sampling_is_open &= not default.allowance.least_first_paths
        sampling_is_open &= not default.error_model.scales.zero.any()
        reference = default.confirmation.reference
        is_slow = methods_are_open and self._default.steps >= _MANY_STEPS
        if reference and is_slow and self._is_worth_trying():
            tried = reference.refinability.example.methods
            self._try(tried, False)
        before = self._leader
        # Sobol points gain most without a lattice. With one, the method matters more.
        sobol_first = not any(setup.space_dims for setup in sampler.meshes.setups)
        if sampling_is_open and sobol_first and self._is_worth_trying():
            self._try(self._leader.planner.sampler.refinability.example.methods, True)
        sobol = self._leader.planner.sampler.sobol
        is_stiff = bool(default.error_model.unstable)
        for method in other_methods(sampler, is_stiff) if methods_are_open else ():
            if method not in tried and self._is_worth_trying():
                self._try([method] * len(refinability.problems), sobol)
        leader = self._leader.planner.sampler
        is_new = leader.method_names != before.planner.sampler.method_names or not sobol_first
        if sampling_is_open and is_new and not sobol and self._is_worth_trying():
            self._try(leader.refinability.example.methods, True)

    def _is_worth_trying(self) -> bool:
        costs = self._default.planner.sampler.costs
        survey = _SURVEY_RUNS * costs.preparing + 2 * costs.compiling
        stake = min(self._leader.cost, self._default.planner.goal.time_limit)
        return self._lost + survey < _SEARCH_SHARE * stake

    def _try(self, methods: Sequence[Method], sobol: bool) -> None:
        """Survey a candidate, unless the engine refuses it or warns of it."""
        default, stake = self._default.planner, self._leader.cost
        account = default.sampler.account
        began = account.cost
        try:
            with filtered("error", PyxspdeWarning):
                sampler = default.sampler.with_methods(methods, sobol)
            if not self._is_eligible(sampler):
                return
            candidate = _Candidate(self._planner_for(sampler))
            patience = _PATIENCE + _PATIENCE_FACTOR * default.sampler.cost
            largest = max(_SURVEY_PILOT, min(_SURVEY_PILOT_SHARE * stake, 1))
            candidate.price(candidate.planner.survey(largest, min(patience, stake), stake))
            self._candidates.append(candidate)
        except SaveError:
            raise
        except (InputError, RunError, PyxspdeWarning):
            pass
        finally:
            leader = self._leader
            self._lost += (account.cost - began) * (self._elect() is leader)

    def _is_eligible(self, sampler: Sampler) -> bool:
        """Say whether a candidate runs as the default does, so that what is known of that holds."""
        own, other = (x.refinability.example for x in (self._default.planner.sampler, sampler))
        is_alike = all(
            getattr(own, name) == getattr(other, name)
            for name in ("backend", "can_regroup", "is_stateful")
        )
        return is_alike and not (self._native and reference_for(sampler))

    def _planner_for(self, sampler: Sampler) -> Planner:
        """Return a candidate's planner, whose checks use what is known of the default."""
        default = self._default.planner
        planner = Planner(sampler, default.goal)
        planner.notes += default.notes
        if sampler.method_names == default.sampler.method_names:
            return planner
        confirmation = planner.confirmation
        trusted = default.confirmation.reference or default.sampler
        if confirmation.reference is None and trusted.method_names != sampler.method_names:
            methods = trusted.refinability.example.methods
            confirmation.reference = default.sampler.with_methods(methods, sampler.sobol)
        confirmation.default_steps = self._default.steps
        if not has_known_modes(sampler):
            confirmation.resolved = default.error_model
        return planner

    def _skips_safely(self, planner: Planner, design: Design) -> bool:
        """Say whether a method that replaces the default damps no mode that matters."""
        sampler = planner.sampler
        if self._leader is self._default or not has_known_modes(sampler):
            return True
        try:
            return skips_only_decayed_modes(sampler, design.finest)
        except InputError:
            return False  # The callback refuses fields next to the solution.
