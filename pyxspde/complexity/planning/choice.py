"""Choosing the method and the sampling that the user left open.

Each candidate gets a planner of its own, and a survey of small pilots that prices its design in
counted seconds. The search goes on only while it costs a fraction of the best design so far. The
cheapest candidate is then planned in full, with its checks, and gives way to the next if it fails.
"""

import math
from collections.abc import Callable

from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.pilots.richardson import LOWEST_ORDER
from pyxspde.complexity.pilots.sampler import Sampler
from pyxspde.complexity.planning.candidate import MANY_STEPS, Candidate
from pyxspde.complexity.planning.damping import Need
from pyxspde.complexity.planning.linearisation import can_linearise
from pyxspde.complexity.planning.method_choice import (
    may_lose_force,
    other_methods,
    reference_methods,
)
from pyxspde.complexity.planning.planner import Planner
from pyxspde.complexity.planning.report import disagreement
from pyxspde.complexity.planning.search import Design
from pyxspde.complexity.planning.stiffness import is_stable
from pyxspde.engine.methods.method import Method
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.errors import InputError, PyxspdeWarning, RunError, SaveError
from pyxspde.results.plan import Plan

# All constants here are tuned. Times are counted seconds.
# Candidates that lose may take the first share of the cost of the best design. They take the second
# once so many have lost, since the likeliest come first, and under a budget, which they use up.
_SEARCH_SHARE, _LATE_SHARE, _LIKELY_CANDIDATES = 0.4, 0.12, 4
# A survey costs about this many preparations of a run, and two compilations.
_SURVEY_RUNS = 6
# Surveys are rough, so a candidate must promise this factor less than the one that it replaces.
_WORTH_SWITCHING = 1.4
# A survey's pilots take up to this long, or a share of the best design if that is more: the first
# for a newcomer, and the second for the best design itself, whose pilots are probably not lost.
_SURVEY_PILOT, _NEWCOMER_SHARE, _LEADER_SHARE = 0.04, 0.005, 0.02
# A candidate is dropped if it shows no convergence within this long plus this multiple of what
# the default took.
_PATIENCE, _PATIENCE_FACTOR = 1.5, 2
# A default that shows no convergence within this long may be stiff.
_STIFF_SECONDS = 0.7
# The steps at which a stable method is examined if it has no design.
_FEW_STEPS = 8

Accept = Callable[[Planner, Design], Plan]


class OutOfReach(InputError):
    """The goal would take too long with these methods."""


class Choice:
    """The candidates for a solve, of which the first is the problem as it was given."""

    def __init__(self, planner: Planner) -> None:
        self._tried: list[tuple[list[Method], bool]] = []
        # Why a stable method was first found wanting.
        self._objection: Need | None = None
        self._start(planner, is_reference=False)
        # Noise in modes that the steps do not resolve gives all but exponential methods the order
        # 1/2 at best, so no pilots are spent on showing that.
        if (
            self._methods_are_open
            and planner.sampler.stochastic
            and may_lose_force(planner.sampler)
        ):
            reference = planner.confirmation.reference
            if (
                reference
                and reference.backend == planner.sampler.backend
                and not reference_methods(reference)
            ):
                self._start(Planner(reference, planner.goal), is_reference=False)

    def _start(self, planner: Planner, is_reference: bool) -> None:
        self._default = self._leader = Candidate(planner)
        self._candidates, self._is_reference = [self._default], is_reference
        self._has_searched, self._lost, self._losers = False, 0.0, 0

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
                leader.rate(design)
                if not self._misses_no_mode(leader, design.finest):
                    self._drop_leader()
                elif planner.error_model.is_stable(design.finest) and (
                    reason or self._elect() is leader
                ):
                    planner.choice = self._describe()
                    if (need := self._obstacle) and need.cause not in planner.notes:
                        planner.notes.append(need.cause)
                    return planner, design, accept(planner, design)
            except SaveError:
                raise
            except (RunError, OutOfReach) as error:
                reason = f"{self._default.planner.sampler.method_names} found no plan."
                if isinstance(error, RunError) and self._leader is not self._default:
                    self._drop_leader()
                elif not (self._start_from_reference(reason) or self._outgrows_steps()):
                    if (need := self._obstacle) and need.cause not in str(error):
                        raise type(error)(f"{need.cause}\n{error}") from None
                    raise

    def _misses_no_mode(self, candidate: Candidate, mesh: Mesh) -> bool:
        is_sound = candidate.misses_no_mode(mesh, self._default)
        need = candidate.need
        if self._objection is None and need and need.cause and need.steps > mesh.steps:
            self._objection = need
        return is_sound

    @property
    def _obstacle(self) -> Need | None:
        """Why no stable method is in use, if that is known and overflow sets the steps."""
        leader = self._leader
        is_explicit = not all(map(is_stable, leader.methods))
        return self._objection if is_explicit and leader.overflowed >= MANY_STEPS else None

    def _outgrows_steps(self) -> bool:
        """Turn to a stable method if overflow has set the default's steps."""
        return bool(self._default.planner.error_model.unstable) and self.try_stable_methods()

    def try_stable_methods(self) -> bool:
        """Let a method that cannot overflow take the lead, and say whether one did."""
        default, before = self._default.planner, self._leader
        sampler = default.sampler
        if not (self._methods_are_open and can_linearise(sampler)):
            return False
        stable = list(filter(is_stable, other_methods(sampler, is_stiff=True)))
        if not any(method in stable for method in before.methods):
            before.cost = before.price = math.inf
        for method in stable:
            if self._leader is before:
                self._try([method] * len(before.methods), sobol=False)
        return self._leader is not before

    def _give_way(self, reason: str) -> bool:
        """Leave a leader whose limit is in doubt, and say whether there was another method."""
        if reference_methods(self._leader.planner.sampler) and self._start_from_reference(reason):
            return True
        if self._leader.methods == self._default.methods:
            return False
        self._drop_leader()
        return True

    def _start_from_reference(self, reason: str) -> bool:
        """Begin again from methods that are more credible than the default, if there are any."""
        default = self._default.planner
        reference = default.sampler.refinability.chooses_methods and default.confirmation.reference
        if not reference:
            return False
        planner = Planner(reference, default.goal)
        is_fast = may_lose_force(default.sampler)
        kept = "that follow its fast decay" if is_fast else "of the equation's own calculus"
        planner.notes.append(f"Only methods {kept} were tried. {reason}")
        # Explicit methods are compared afresh, but a stable one that failed would fail again.
        self._tried = [x for x in self._tried if is_stable(x[0][0])]
        self._start(planner, is_reference=True)
        return True

    def _drop_leader(self) -> None:
        self._candidates.remove(self._leader)
        self._leader = self._default
        if self._elect().price == math.inf:
            self._has_searched = False

    def _elect(self) -> Candidate:
        best = min(self._candidates, key=lambda candidate: candidate.price)
        if _WORTH_SWITCHING * best.price < self._leader.price:
            self._leader = best
        return self._leader

    def _describe(self) -> dict[str, str | float]:
        others = [x for x in self._candidates if x is not self._leader and x.price < math.inf]
        found: dict[str, str | float] = {"choice": str(self._leader)}
        for other in others:
            other.compare_with(self._leader)
        if second := min(others, key=lambda candidate: candidate.price, default=None):
            found |= {"runner_up": str(second), "runner_up_cost": second.price / self._leader.price}
        return found

    # The search

    @property
    def _may_search(self) -> bool:
        sampler = self._default.planner.sampler
        refinability = sampler.refinability
        # Other methods would call a callback with a memory at other times.
        is_plain = sampler.resizable or refinability.interacts or not sampler.stochastic
        is_plain &= not refinability.example.is_stateful
        is_plain &= not any(setup.backward_cells for setup in sampler.meshes.setups)
        return is_plain and not sampler.account.has_inherited

    @property
    def _methods_are_open(self) -> bool:
        return self._may_search and self._default.planner.sampler.refinability.chooses_methods

    def _search(self) -> None:
        self._has_searched = True
        default = self._default.planner
        sampler = default.sampler
        sampling_is_open = sampler.refinability.chooses_sampling and sampler.resizable
        if not (self._methods_are_open or (self._may_search and sampling_is_open)):
            return
        may_be_stiff = self._methods_are_open and can_linearise(sampler)
        design = default.survey(_SURVEY_PILOT, _seems_stiff if may_be_stiff else _after(math.inf))
        if design is None:
            self.try_stable_methods()
            patience = sampler.cost + _SEARCH_SHARE * self._leader.cost
            design = (
                default.survey(_SURVEY_PILOT, _after(patience)) if self._is_worth_trying() else None
            )
        if design is not None:
            default.usual_error = max(design.error, 1e-14)
            self._default.rate(design)
            self._elect()
        if not self._leader.steps:
            return
        leader = self._leader.planner
        is_stalled = any(x.order <= LOWEST_ORDER for x in leader.error_model.space_curves())
        if leader.has_heavy_tails or is_stalled:
            return  # No cost can be predicted.
        if self._obstacle and self._obstacle.is_avoidable:
            return  # Other explicit methods need about as many steps.
        # A scrambling's mean of a few rare events is too skewed for error bars from 16 of them.
        sampling_is_open &= not leader.allowance.least_first_paths
        sampling_is_open &= not leader.error_model.scales.zero.any()
        # Nothing that the default could not follow is followed by another explicit method.
        methods_are_open = self._methods_are_open and design is not None
        reference = default.confirmation.reference_methods
        is_slow = self._default.steps >= MANY_STEPS or may_lose_force(sampler)
        if methods_are_open and reference and is_slow:
            self._try_if_worthwhile(reference, False)
        # Sobol points gain most without a lattice. With one, the method matters more.
        if sampling_is_open and not any(setup.space_dims for setup in sampler.meshes.setups):
            self._try_if_worthwhile(self._leader.methods, True)
        sobol = self._leader.planner.sampler.sobol
        is_stiff = bool(default.error_model.unstable)
        refined = []
        for method in other_methods(sampler, is_stiff) if methods_are_open else ():
            if self._leader not in refined and self._is_worth_trying():
                refined.append(self._leader)
                self._refine_leader()
            self._try_if_worthwhile([method] * len(self._leader.methods), sobol)
        if sampling_is_open and not sobol:
            self._try_if_worthwhile(self._leader.methods, True)

    def _refine_leader(self) -> None:
        """Survey the best design again with larger pilots, since small ones overstate a cost."""
        leader = self._leader
        if (largest := min(_LEADER_SHARE * leader.stake, 1)) > 2 * _SURVEY_PILOT:
            leader.rate(leader.planner.survey(largest, _after(math.inf), leader.price))

    def _is_worth_trying(self) -> bool:
        goal, costs = self._default.planner.goal, self._default.planner.sampler.costs
        survey = _SURVEY_RUNS * costs.preparing + 2 * costs.compiling
        is_hopeful = goal.tolerance and self._losers < _LIKELY_CANDIDATES
        share = _SEARCH_SHARE if is_hopeful else _LATE_SHARE
        # The stake takes a search to find, so it is asked for last.
        needed, leader = self._lost + survey, self._leader
        return needed < share * min(leader.cost, goal.time_limit) and needed < share * leader.stake

    def _try_if_worthwhile(self, methods: list[Method], sobol: bool) -> None:
        if self._is_worth_trying():
            self._try(methods, sobol)

    def _try(self, methods: list[Method], sobol: bool) -> None:
        """Survey a candidate, unless it has been, or the engine refuses it or warns of it."""
        default, leader = self._default.planner, self._leader
        if (key := (methods, sobol or default.sampler.sobol)) in self._tried:
            return
        self._tried.append(key)
        account = default.sampler.account
        began = account.cost
        try:
            with filtered("error", PyxspdeWarning):
                sampler = default.sampler.with_methods(methods, sobol)
            if not self._is_eligible(sampler):
                return
            candidate = self._default.rival(sampler)
            for other in self._candidates:
                if other.methods == methods:
                    candidate.planner.error_model.adopt_limits(other.planner.error_model)
            patience = min(_PATIENCE + _PATIENCE_FACTOR * default.sampler.cost, leader.cost)
            gives_up = _seems_stiff if leader.cost == math.inf else _after(patience)
            largest = max(_SURVEY_PILOT, min(_NEWCOMER_SHARE * leader.stake, 1))
            while design := candidate.planner.survey(largest, gives_up, leader.price):
                candidate.rate(design)
                if methods == leader.methods:
                    # Their step errors are the same, whichever pilots show them better.
                    candidate.compare_with(leader)
                    leader.compare_with(candidate)
                is_better = _WORTH_SWITCHING * candidate.price < leader.price
                if is_better and not self._misses_no_mode(candidate, design.finest):
                    return
                if candidate.planner.error_model.is_stable(design.finest):
                    self._candidates.append(candidate)
                    return
            if self._objection is None and leader.cost == math.inf:
                # Its pilots did not converge, and what it misses at long steps may say why.
                self._misses_no_mode(candidate, Mesh(_FEW_STEPS, default.error_model.coarsest))
        except SaveError:
            raise
        except (InputError, RunError, PyxspdeWarning):
            pass
        finally:
            if self._elect() is leader:
                self._lost += account.cost - began
                self._losers += 1

    def _is_eligible(self, sampler: Sampler) -> bool:
        """Say whether a candidate runs as the default does, so that what is known of that holds."""
        own, other = (x.refinability.example for x in (self._default.planner.sampler, sampler))
        if own.methods == other.methods:
            return True
        # NumPy is worth trying only if nothing else has found a design.
        is_slower = own.backend != other.backend and self._leader.cost < math.inf
        is_alike = (own.can_regroup, own.is_stateful) == (other.can_regroup, other.is_stateful)
        return is_alike and not (is_slower or (self._is_reference and reference_methods(sampler)))


def _after(seconds: float) -> Callable[[Planner], bool]:
    return lambda planner: planner.sampler.cost > seconds


def _seems_stiff(planner: Planner) -> bool:
    error_model = planner.error_model
    lattice = error_model.coarsest
    is_long = planner.sampler.cost > _STIFF_SECONDS and not error_model.shows_convergence(lattice)
    return is_long or error_model.unstable.get(lattice, 0) >= MANY_STEPS
