"""From a struct that sets ``phase`` to a Problem."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from pyxspde.engine.preparation.saved_state import undisturbed
from pyxspde.errors import InputError
from pyxspde.matlab.bridge import result_shapes
from pyxspde.matlab.bridge.callbacks import Adapter
from pyxspde.matlab.bridge.parameters import Wrap, keywords
from pyxspde.matlab.bridge.phase_functions import (
    COMPARISONS,
    OBSERVABLES,
    OF_NETWORK,
    SETTINGS,
    TOOLBOX,
    PhaseStage,
)
from pyxspde.matlab.bridge.plain import is_empty, numbered, plain
from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.runtime.values import MatlabError, array, padded
from pyxspde.phase.exact import GaussianMoments
from pyxspde.phase.measurements import Estimator
from pyxspde.phase.problems import WITHOUT_TIME, comparison, observable
from pyxspde.problem import validation
from pyxspde.problem.context import Context, Scope
from pyxspde.problem.indexed import Indexed
from pyxspde.problem.introspection import References
from pyxspde.problem.problem import Problem
from pyxspde.problem.resolve import resolve

REFUSED = ("counts", "gauge", "jump", "xpermutation", "quantum")
OF_TIME = ("dimensions", "points", "ranges", "steps", "checks", "order", "noises", "method")
# The last axis of a result holds the paths if it follows their number.
_TRIAL_PATHS = (7, 11)


def is_used(fields: Mapping[str, Any], version: Version) -> bool:
    """Tell whether a stage uses the toolbox. Before version 4, ``phase`` is any constant."""
    return not version.has_old_names and plain(fields.get("phase")) not in (None, 0)


def require_fresh_samples(before: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Refuse a stage that would read the samples of the one before in another ordering."""
    orderings = [plain(fields.get("phase")) for fields in (before, given)]
    if orderings[0] and orderings[0] != orderings[1] and is_empty(given.get("transfer")):
        raise MatlabError("a stage with another phase needs transfer = @Initialgaussian.")


def problem(fields: Mapping[str, Any], version: Version, wrap: Wrap, notes: list[str]) -> Problem:
    """Convert one stage. ``wrap`` prepares a callback as for any other script."""
    for name in REFUSED:
        if plain(fields.get(name)) not in (None, 0):
            raise MatlabError(f"{name} cannot be used with phase, in xSPDE either. Remove it.")
    if plain(fields.get("dimensions", 1)) not in (0, 1):
        raise MatlabError("with phase, dimensions must be 0 (no time) or 1: there is no space.")
    stage = PhaseStage.of(fields)
    network, own = stage.network, {k: v for k, v in fields.items() if k not in REFUSED}
    own |= {"modes": network.modes, **stage.vectors}
    if is_empty(own.get("initial")):
        own["initial"] = TOOLBOX.Initialgaussian
    own.setdefault("fields", network.fields)
    own.setdefault("inrandoms", network.modes * (4 if network.s else 2))
    if not stage.has_time:
        own = {name: value for name, value in own.items() if name not in OF_TIME}
    given = own | {"_stage": stage}
    digests = {name: _digest(own[name]) for name in (*OF_NETWORK, *SETTINGS) if name in own}

    def adapted(role: str, function: Any, place: int) -> Any:
        name = getattr(function, "phase_name", None)
        if role == "observe" and name in OBSERVABLES:
            estimate = _counted_from_one(stage.estimate(name, place))
            if not stage.has_time:
                return observable(estimate, has_time=False)
        if role == "compare" and not stage.has_time and place in numbered(own.get("axes")):
            observed = getattr(numbered(own.get("observe")).get(place), "phase_name", "")
            if observed == COMPARISONS.get(name or ""):  # It is wanted where the output is kept.
                estimate = _counted_from_one(stage.estimate(observed, place))
                table = np.asarray(estimate.exact(stage.compared_moments(observed)))
                return comparison(table, estimate.indexed)
        if role in ("initial", "transfer") and name == "Initialgaussian":
            return _sampler(stage.sample, digests)
        if role not in ("observe", "output", "compare", "initial", "transfer"):
            return wrap(role, function, place)
        if not callable(function):
            raise MatlabError(f"{role} must be a function handle.")
        return PhaseAdapter(role, function, place, version, given).as_function()

    notes += _inexact_comparisons(stage)
    converted = Problem(**keywords(own, adapted, notes))
    if stage.has_time:
        return converted
    converted = converted.replace(**WITHOUT_TIME)
    functions = {n: PhaseAdapter("observe", f, n, version, given) for n, f in _own(own).items()}
    return _with_axes(converted, functions)


def _counted_from_one(estimate: Estimator) -> Estimator:
    axes = {k: v + (k in ("mode", "set")) for k, v in estimate.indexed.axes.items()}
    return attrs.evolve(estimate, indexed=estimate.indexed._replace(axes=axes))


def _inexact_comparisons(stage: PhaseStage) -> list[str]:
    """Return a note if what the toolbox's comparisons ignore changes the light."""
    names = [getattr(f, "phase_name", "") for f in numbered(stage.fields.get("compare")).values()]
    for name in filter(COMPARISONS.__contains__, names):
        true, assumed = GaussianMoments.of(stage.network), stage.compared_moments(COMPARISONS[name])
        if not all(map(np.allclose, attrs.astuple(true), attrs.astuple(assumed))):
            return [
                f"{name} may not be exact here: as in xSPDE, the toolbox's comparisons ignore "
                "matrix and permute, and all but Npc ignore alpha."
            ]
    return []


@attrs.frozen(eq=False)
class PhaseAdapter(Adapter):
    """Tells a callback its number. With a ``shape``, an observable's indices are axes."""

    shape: tuple[int, ...] | None = None

    def __call__(self, *arguments: Any) -> Any:
        numbers = dict.fromkeys(("nobserve", "noutput"), self.place + 1)
        return super().__call__(*arguments[:-1], arguments[-1]._adding(numbers))

    def trial(self, *arguments: Any) -> tuple[int, ...]:
        return tuple(_as_array(self.result(*arguments)).shape)

    def lines(self, value: Any, p: Any) -> Any:
        if self.shape is None:
            return super().lines(value, p)
        value = _as_array(value)
        if padded(value.shape, len(self.shape))[: len(self.shape)] != self.shape:
            raise MatlabError("the result has different shapes on different calls.")
        return value.reshape((int(np.prod(self.shape)), -1))


def _as_array(value: Any) -> Any:
    return array(result_shapes.joined_rows(value, 2) if isinstance(value, list) else value)


def _own(fields: Mapping[str, Any]) -> dict[int, Any]:
    """Return the observables whose shapes only a trial can tell."""
    functions = numbered(fields.get("observe")).items()
    return {n: f for n, f in functions if getattr(f, "phase_name", None) not in OBSERVABLES}


def _with_axes(converted: Problem, adapters: Mapping[int, PhaseAdapter]) -> Problem:
    """Give the indices of a script's own observables as axes, counted from 1."""
    if not adapters or converted.auxfields:
        return converted
    (setup,) = resolve(converted)
    observe = {n: own.callback.function for n, own in setup.observables.items() if not own.weighted}
    scope, generator = Scope(setup, setup.dt), np.random.default_rng(0)

    def shape(adapter: PhaseAdapter, paths: int) -> tuple[int, ...]:
        cells = [generator.random(cell.spec.shape(paths)) + 0.1j for cell in setup.fields]
        with np.errstate(all="ignore"), undisturbed([setup]):
            return attrs.evolve(adapter, role="trial")(*cells, Context(scope, setup.origin, paths))

    for n in adapters.keys() & observe.keys():
        try:
            first, second = (shape(adapters[n], paths) for paths in _TRIAL_PATHS)
            has_paths = first != second
        except Exception:  # It may need exactly ensembles(1) paths.
            try:
                first = shape(adapters[n], setup.sampling.paths)
            except Exception:  # The engine will name the fault, with its line.
                continue
            has_paths = first[-1] == setup.sampling.paths
        lengths = first[:-1] if has_paths or first[-1] == 1 else first
        observe[n] = attrs.evolve(adapters[n], shape=lengths).as_function()
        axes = {f"index{d}": np.arange(1.0, length + 1) for d, length in enumerate(lengths)}
        vars(observe[n])["indexed"] = Indexed(axes)
    return converted.replace(observe=validation.numbered("observe", converted.observe) | observe)


def _digest(value: Any) -> str:
    """Return a digest of the numbers in a field, which copying and pickling leave the same."""
    numbers = value.toarray() if hasattr(value, "toarray") else value
    numbers = np.ravel(numbers) if isinstance(numbers, np.ndarray) else repr(plain(numbers))
    return "" if callable(value) else References([numbers], {}).digest


def _sampler(sample: Callable[[Any], Any], digests: Mapping[str, str]) -> Callable[..., Any]:
    def sampled(*arguments: Any) -> Any:
        constants = arguments[-1]._scope.setup.constants
        for name in OF_NETWORK + SETTINGS:
            if digests.get(name) != (_digest(constants[name]) if name in constants else None):
                raise InputError(
                    f"{name} was changed after the script had made its network. To set it from "
                    "outside, make it an argument of the script's function."
                )
        return sample(arguments[-2])

    return sampled
