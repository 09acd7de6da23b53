"""Turning a design, or a finished run, into a plan and a result."""

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from pyxspde.complexity.pilots.error_model import CLEAR_SIGNAL
from pyxspde.complexity.pilots.jackknife import Estimate
from pyxspde.complexity.pilots.level_sample import GROUPS, SCRAMBLES, Pilot
from pyxspde.complexity.pilots.meshes import Mesh
from pyxspde.complexity.planning.main_run import MainRun
from pyxspde.complexity.planning.method_choice import may_lose_force
from pyxspde.complexity.planning.path_counts import coverage
from pyxspde.complexity.planning.planner import Planner
from pyxspde.complexity.planning.sampling_laws import SamplingLaws
from pyxspde.complexity.planning.search import MARGIN, Design
from pyxspde.results.plan import Level, Plan
from pyxspde.results.result import Output, Result

# Sobol points count as hardly better than random ones below this order. Tuned, like the rest.
_USEFUL_ORDER = 0.6
# The user is told when their own lattice is this far, relatively, from the continuum.
_NOTABLE_SHIFT = 0.1
# Differences with this share of the noise of the paths themselves save little in a multilevel run.
_WEAK_COUPLING = 0.3


def predicted_plan(planner: Planner, design: Design) -> Plan:
    """Return the plan of a design that has not been run."""
    sampler, error_model = planner.sampler, planner.error_model
    levels = []
    for (fine, coarse), law, paths in zip(design.levels, design.laws, design.paths, strict=True):
        size, count = sampler.divide(fine, coarse, paths)
        work = round(size * count * law.cost)
        levels.append(_level(planner, fine, size, count, work, law.error(paths)))
    factor = coverage(np.ones(1), SCRAMBLES if sampler.sobol else GROUPS)
    bias = error_model.scales.worst(error_model.bias(design.finest) + error_model.size_bias)
    return Plan(
        tolerance=planner.goal.tolerance,
        budget=planner.goal.budget,
        seconds=planner.goal.seconds,
        outcome="planned",
        sampling="sobol" if sampler.sobol else "random",
        levels=tuple(levels),
        error=math.hypot(bias, design.noise),
        bound=MARGIN * bias + factor * design.noise,
        step_error=error_model.scales.worst(error_model.time_bias(*design.finest)),
        space_error=error_model.scales.worst(error_model.space_bias(design.finest.lattice)),
        size_error=error_model.scales.worst(error_model.size_bias),
        sampling_error=design.noise,
        orders=(orders := _orders(planner, design)),
        pilot_work=sampler.work,
        work=sampler.work + sum(level.work for level in levels),
        predicted_seconds=planner.seconds_for(design),
        notes=tuple(_notes(planner, design, orders)),
        **planner.choice,
    )


def bound_of(planner: Planner, run: MainRun) -> float:
    """Return a run's bound, with the distance to the limit of a method that is more credible."""
    now = run.assessment
    return now.bound + now.scales.worst(planner.confirmation.disagreement)


def disagreement(planner: Planner) -> str:
    """Describe how far the planner's methods are from their reference."""
    sampler, confirmation = planner.sampler, planner.confirmation
    assert confirmation.reference is not None
    own, other = sampler.method_names, confirmation.reference.method_names
    gap = planner.error_model.scales.worst(confirmation.disagreement)
    cause = (
        f"At long steps {own} loses what drives a fast decay in `linear`, and {other} does not."
        if may_lose_force(sampler)
        else "Converting the equation to another calculus fails where its noise coefficient has no "
        f"derivative, and {other} needs none."
    )
    return (
        f"{sampler.name_outputs(confirmation.disagreement > 0)} differs by {gap:.2g} of its size "
        f"between {own} and {other}, which their steps do not explain. {cause}"
    )


def result_of(planner: Planner, run: MainRun, predicted: Plan, outcome: str) -> Result:
    """Return a run's outputs, with the plan as it was carried out."""
    sampler, now, finest = planner.sampler, run.assessment, run.samples[-1]
    worst = int(np.argmax(now.errors))
    scale = now.scales.values[worst]
    plan = attrs.evolve(
        predicted,
        outcome=outcome,
        levels=tuple(
            _level(
                planner,
                sample.fine,
                sample.size,
                sample.count,
                sample.work,
                part.noises[worst] / scale,
            )
            for sample, part in zip(run.samples, now.parts, strict=True)
        ),
        error=float(now.errors[worst]),
        bound=bound_of(planner, run),
        step_error=float(now.time_bias[worst] / scale),
        space_error=float(now.space_bias[worst] / scale),
        size_error=float(now.size_bias[worst] / scale),
        sampling_error=float(now.estimate.noises[worst] / scale),
        pilot_work=sampler.work - sum(sample.work for sample in run.samples),
        work=sampler.work,
        notes=tuple(_notes(planner, run.design, predicted.orders)),
    )
    ensembles = (finest.size, finest.count, 1)
    return Result(
        outputs=_outputs(planner, run),
        stages=[
            attrs.evolve(
                stage,
                parameters={
                    **stage.parameters,
                    "ensembles": ensembles,
                    "checks": False,
                    "order": 0,
                },
            )
            for stage in finest.ensemble.records()
        ],
        backend=finest.ensemble.backend,
        work=sampler.work,
        paths=sum(sample.paths for sample in run.samples),
        sub_ensembles=sum(sample.count for sample in run.samples),
        seconds=sampler.clock.elapsed,
        notes=tuple(dict.fromkeys(finest.ensemble.notes)),
        plan=plan,
    )


def _level(planner: Planner, mesh: Mesh, size: int, count: int, work: int, error: float) -> Level:
    meshes = planner.sampler.meshes
    return Level(
        steps=meshes.steps(mesh),
        sites=meshes.sites(mesh.lattice),
        paths=size * count,
        sub_ensembles=count,
        work=work,
        sampling_error=float(error),
    )


def _outputs(planner: Planner, run: MainRun) -> list[Output]:
    sampler, error_model, now, finest = (
        planner.sampler,
        planner.error_model,
        run.assessment,
        run.samples[-1],
    )
    ensemble = finest.ensemble
    scattered = ensemble.outputs(ensemble.by_stage(finest.first))
    outputs = [
        attrs.evolve(template, mean=values[0])
        for template, values in zip(ensemble.describe(), scattered, strict=True)
    ]
    in_time = error_model.time_pilots(error_model.nearest_with_step_errors(finest.fine.lattice))
    in_space = [
        error_model.space_pilots(size)[-1] for size in error_model.lattices_with_space_errors()
    ]
    iteration = Estimate(now.iteration, []).sizes
    for n, place in enumerate(sampler.judged):
        mean = now.estimate.values[n]
        step_error = now.iteration[n] + _spread_over_points(
            in_time, n, now.time_bias[n] - iteration[n], mean
        )
        step_error += _spread_over_points(in_space, n, now.space_bias[n], mean) + now.size_bias[n]
        outputs[place] = attrs.evolve(
            outputs[place],
            mean=mean,
            step_error=step_error,
            sampling_error=np.sqrt(now.estimate.variances[n]) if sampler.stochastic else None,
        )
    return outputs


def _spread_over_points(
    halvings: Sequence[Pilot], n: int, bias: float, like: np.ndarray
) -> np.ndarray:
    """Give an RMS error the profile of the finest difference that stands clear of its noise."""
    clear = [
        halving
        for halving in halvings
        if halving.level.signals[n] > CLEAR_SIGNAL * halving.level.noises[n]
    ] or halvings
    if not clear or not clear[-1].level.sizes[n]:
        return np.full(like.shape, max(bias, 0))
    return clear[-1].changes[n] * (max(bias, 0) / clear[-1].level.sizes[n])


def _orders(planner: Planner, design: Design) -> dict[str, float]:
    error_model, (steps, lattice) = planner.error_model, design.finest
    orders = {"samples": SamplingLaws(error_model).measured_order(design.levels[0][0])}
    for name, curves, errors in [
        (
            "time",
            error_model.time_curves(error_model.nearest_with_step_errors(lattice)),
            error_model.time_bias(steps, lattice),
        ),
        ("space", error_model.space_curves(), error_model.space_bias(lattice)),
    ]:
        if curves:
            worst = curves[int(np.argmax(errors / error_model.scales.values))]
            order = worst.measured_order
            # At the cap, all that is known is that the order is at least that high.
            orders[name] = order if order and (name == "time" or order < worst.steepest) else None
    orders["sub-ensemble size"] = error_model.size_order
    return {name: float(order) for name, order in orders.items() if order}


def _notes(planner: Planner, design: Design, orders: dict[str, float]) -> Iterator[str]:
    sampler, error_model, meshes = planner.sampler, planner.error_model, planner.sampler.meshes
    yield from sampler.refinability.notes
    yield from planner.notes
    if sampler.refinability.interacts:
        yield (
            f"The paths interact, so the result is the limit of large sub-ensembles: they have "
            f"{sampler.sizes[0]} paths each, and the bias of that size is in the error. To keep a "
            "size that is part of the model, use simulate."
        )
    if error_model.scales.zero.any():
        subject = sampler.name_outputs(error_model.scales.zero)
        yield (
            f"{subject} cannot be told from zero, so its error is "
            "absolute, or relative to the spread of its paths if that is below 1."
        )
    if sampler.outputs < len(sampler.refinability.example.describe()):
        yield "Scatters are single paths, so the error does not cover them."
    if any(setup.parameters["order"] > 0 for setup in meshes.setups):
        yield "`order` is not used: solve measures the order, and does not extrapolate."
    if planner.goal.multilevel and len(design.levels) == 1:
        reason = sampler.multilevel_obstacle or _why_one_level(planner, design)
        yield f"Multilevel sampling is not used: {reason}."
    if sampler.sobol and not sampler.quasi:
        yield "Sobol points cannot raise the sampling order unless paths are independent."
    elif (
        sampler.sobol
        and not sampler.refinability.chooses_sampling
        and orders.get("samples", 1) < _USEFUL_ORDER
    ):
        yield (
            f"Sobol points hardly raise the sampling order here (it is {orders['samples']:.2f}): "
            "the outputs depend on too many random numbers, or not smoothly."
        )
    if planner.allowance.unconfirmed:
        yield "The discretisation error is extrapolated from coarser pilots."
    away = error_model.scales.worst(error_model.space_bias(meshes.user_lattice))
    if away > _NOTABLE_SHIFT and design.finest.lattice > meshes.user_lattice:
        yield (
            f"Refining the lattice moved an output by about {away:.0%}. If the sites are part of "
            "the model, or a callback picks them by index, give fixed_lattice=True."
        )


def _why_one_level(planner: Planner, design: Design) -> str:
    error_model = planner.error_model
    halving = error_model.time_pilots(error_model.nearest_with_step_errors(design.finest.lattice))[
        -1
    ]
    spreads = [
        error_model.scales.worst(summary.noises) for summary in (halving.level, halving.alone)
    ]
    if spreads[0] > _WEAK_COUPLING * spreads[1] and math.isfinite(spreads[1]):
        return (
            "paths at neighbouring steps drift apart, as chaotic paths and discontinuous "
            "observables do, so their differences are nearly as noisy as they are"
        )
    return "at this accuracy one level costs no more"
