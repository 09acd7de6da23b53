"""What may be varied in a problem, found by trying: its lattice, and the size of a sub-ensemble."""

from collections.abc import Sequence
from functools import partial

import attrs

from pyxspde.complexity.pilots.interaction import Interaction, find_interaction
from pyxspde.complexity.pilots.meshes import Mesh, Meshes
from pyxspde.complexity.pilots.randomness import is_stochastic
from pyxspde.engine.methods.method import Method
from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.engine.runner import Runner
from pyxspde.errors import InputError
from pyxspde.problem.problem import UNSET_SAMPLING, Problem
from pyxspde.problem.resolve import as_sequence, resolve
from pyxspde.problem.setup import Setup

# A sub-ensemble size other than the user's, to see whether the callbacks accept one.
_TRIAL_PATHS = 8
# Elements of state in a sub-ensemble that the engine has to run in one piece. Tuned, to
# keep it in the cache.
_UNDIVIDED_ELEMENTS = 1 << 16
# Interacting paths start in sub-ensembles of this size, which costs NumPy little more than one
# path. A large state gets fewer, to stay within these elements. Tuned.
_FIRST_SIZE, _LEAST_FIRST_SIZE, _FIRST_ELEMENTS = 256, 16, 4096
# With this many steps between outputs, one step shows the rates of most equations. Tuned.
_LINEAR_STEPS = 256


@attrs.frozen(kw_only=True, eq=False)
class Refinability:
    """A problem made ready for pilots.

    Attributes:
        problems: Its stages, each with a method.
        example: An ensemble at the user's own resolution.
        sizes: The fewest and the most paths in a sub-ensemble; equal if they cannot be changed.
        interacts: Paths interact in a way that has a limit for large sub-ensembles.
        chooses_methods, chooses_sampling: The user named no method, or no sampling.
        whole: The engine runs each sub-ensemble on its own.
        work: The work spent on finding this out.
    """

    problems: list[Problem]
    meshes: Meshes
    example: Ensemble
    stochastic: bool
    sizes: tuple[int, int]
    interacts: bool
    chooses_methods: bool
    chooses_sampling: bool
    whole: bool
    work: int
    notes: list[str]
    warnings: list[str]

    def settings(self) -> list[dict[str, str]]:
        """Return, for each stage, the parameters that ask for these methods and this sampling."""
        stages = [
            {"method": method.name} | ({"calculus": problem.calculus} if problem.calculus else {})
            for problem, method in zip(self.problems, self.example.methods, strict=True)
        ]
        if self.stochastic:
            stages[0]["sampling"] = self.example.sampling.kind
        return stages

    def with_methods(
        self, runner: Runner, methods: Sequence[Method], sobol: bool = False
    ) -> "Refinability":
        """Return the same equation, in the same calculus, with a method for each stage.

        With ``sobol`` it has Sobol points, and otherwise the sampling that it has now.
        """
        problems = []
        for problem, old, new in zip(self.problems, self.example.methods, methods, strict=True):
            # An undeclared equation has the meaning that its first method gave it.
            is_undeclared = problem.calculus is None and problem.derivA is problem.derivB is None
            keeps_meaning = is_undeclared and self.stochastic and old.calculus != new.calculus
            calculus = old.calculus if keeps_meaning else problem.calculus
            problems.append(problem.replace(method=new, calculus=calculus))
        if sobol:
            problems = [problem.replace(sampling="sobol") for problem in problems]
        recipe, paths = self.example.recipe, self.example.sampling.paths
        assert recipe.fine is not None
        example = runner.prepare(problems, fine=recipe.fine, paths=paths)
        return attrs.evolve(self, problems=problems, example=example)


def find_refinability(
    runner: Runner,
    given_problems: Problem | Sequence[Problem],
    fixed_lattice: bool,
    most_halvings: int,
) -> Refinability:
    """Check a problem, and find out how it can be refined."""
    setups = resolve(given_problems)
    # Checks and ensembles are not the user's to set here, and the engine would remark on them.
    problems = [stage.replace(checks=True) for stage in as_sequence(given_problems)]
    problems[1:] = [stage.replace(ensembles=None) for stage in problems[1:]]
    given = Meshes(setups, "fixed")
    own_size = setups[0].sampling.paths
    chooses_methods = all(problem.method is None for problem in problems)

    def prepare(paths: int, steps: int = given.user_steps) -> Ensemble:
        return runner.prepare(problems, fine=given.resolution(Mesh(steps, 1.0)), paths=paths)

    example = prepare(own_size)
    stochastic, work = is_stochastic(runner, problems, given, example)
    # xSPDE's defaults, but by whether there is noise, since the number of paths is ours to choose.
    if not stochastic and any(problem.method is None for problem in problems):
        problems = [p.replace(method="RK4") if p.method is None else p for p in problems]
        example = prepare(own_size)
    # The engine gives its reason for another default only while it is choosing.
    chosen = [m.name for p, m in zip(problems, example.methods, strict=True) if p.method is None]
    notes = [note for note in example.notes if any(f"is {name}," in note for name in chosen)]
    problems = [p.replace(method=m) for p, m in zip(problems, example.methods, strict=True)]
    scatters = max(1, *(o.scatters for setup in setups for o in setup.observables.values()))
    whole = not example.can_regroup
    sizes = (scatters, 2**50)
    if whole or not stochastic:
        sizes = (own_size, own_size) if whole else (scatters, scatters)
        try:
            if (
                stochastic
                and prepare(max(_TRIAL_PATHS + (own_size == _TRIAL_PATHS), scatters)).independent
            ):
                state = max(stage.state_per_path for stage in example.prepared)
                sizes = (scatters, max(_UNDIVIDED_ELEMENTS // state, scatters))
        except InputError:
            pass  # A callback is written for the user's own number of paths.
    interacts, warnings = False, []
    if stochastic and sizes[0] == sizes[1]:
        interaction = find_interaction(
            partial(prepare, steps=max(given.user_steps, _LINEAR_STEPS)), example
        )
        interacts = interaction is Interaction.MEAN_FIELD
        if interacts:
            state = max(stage.state_per_path for stage in example.prepared)
            least = min(_FIRST_SIZE, max(_FIRST_ELEMENTS // state, _LEAST_FIRST_SIZE))
            sizes = (max(own_size, least),) * 2
        else:
            notes.append(
                f"The paths are not known to be independent, and {interaction.value}, so "
                f"sub-ensembles keep their size of {own_size} (ensembles[0]). Any bias that comes "
                "from this size is not in the error."
            )
        if interaction is Interaction.AMBIGUOUS:
            warnings.append(
                f"{notes[-1]} Give ensembles if a mean over paths is meant, or else an axis."
            )
    meshes = given
    if not fixed_lattice and any(setup.grid.size > 1 for setup in setups):
        meshes, reason = _refinable(
            runner, problems, setups, min(max(own_size, sizes[0]), sizes[1]), most_halvings
        )
        if reason:
            notes.append(f"The lattice is kept as given, and its error is not included. {reason}")
    return Refinability(
        problems=problems,
        meshes=meshes,
        example=example,
        stochastic=stochastic,
        sizes=sizes,
        interacts=interacts,
        chooses_methods=chooses_methods,
        chooses_sampling=all(p.sampling is None or p.sampling is UNSET_SAMPLING for p in problems),
        whole=whole,
        warnings=warnings,
        work=work,
        notes=notes,
    )


def _refinable(
    runner: Runner,
    problems: Sequence[Problem],
    setups: Sequence[Setup],
    paths: int,
    most_halvings: int,
) -> tuple[Meshes, str]:
    """Return the widest choice of lattices that the engine accepts, or why it accepts none."""
    reason = ""
    for kind in ("free", "multiples"):
        meshes = Meshes(setups, kind, most_halvings)
        try:
            fine, coarse = (meshes.resolution(Mesh(2, lattice)) for lattice in (2.0, 1.0))
            runner.prepare(problems, fine=fine, coarse=coarse, paths=paths)
            if kind == "free":
                runner.prepare(problems, fine=meshes.resolution(Mesh(1, 1.25)), paths=paths)
        except InputError as error:
            reason = f"On another lattice: {error}"
        else:
            return meshes, ""
    return Meshes(setups, "fixed"), reason
