"""What must stay the same for a saved run to be resumed, and what differs if it does not."""

import hashlib
import platform
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.engine.preparation.probe import Part
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.kernels import jit
from pyxspde.problem import libraries
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.indexed import indexed_of
from pyxspde.problem.introspection import References
from pyxspde.results import storage
from pyxspde.results.provenance import self_contained_source
from pyxspde.results.result import Result
from pyxspde.version import __version__

_SETTINGS = (
    *("seed", "dimensions", "points", "ranges", "origins", "steps", "sampling", "calculus"),
    *("order", "iterations", "adapt", "iterfb", "thresholdw", "rawdata"),
)
_EQUATION_DATA = ("boundval", "qc", "vc", "orderpol")


def fingerprints_of(ensemble: Ensemble, kind: str, file: Path) -> Iterator[dict[str, Any]]:
    """Yield a pass's fingerprint, and then each that an earlier release may have put in a file."""
    yield (own := fingerprint_of(ensemble, kind))
    # Release 0.1.0 followed code into all packages but the interpreter's own, and into the
    # built-in methods where it ran from a checkout.
    for into_plugins in (False, True):
        with libraries.as_in_first_release():
            earlier = fingerprint_of(ensemble, kind, into_plugins)
        yield earlier
    # Each release translates a script in its own way, so there the text decides.
    if (text := self_contained_source()) and _holds_script(storage.load(file), text, ensemble):
        yield own | {"functions": None}


def _holds_script(stored: Result, text: str, ensemble: Ensemble) -> bool:
    """Say whether a result came from this text, with the same data from the command line."""
    return stored.source == text and all(
        repr(old.parameters.get(name)) == repr(new.parameters[name])
        for old, new in zip(stored.stages, ensemble.records(), strict=False)
        for name in _EQUATION_DATA
    )


def fingerprint_of(
    ensemble: Ensemble, kind: str = "simulate", into_plugins: bool = False
) -> dict[str, Any]:
    """Return settings as text, and digests of the functions, each by a name that users know."""
    recipe = ensemble.recipe
    settings = {
        "the number of stages": str(len(ensemble.stages)),
        "ensembles[0]": str(ensemble.sampling.paths),
        "checks": str(ensemble.prepared[0].is_check),
        "the resolution": repr((recipe.fine, recipe.coarse, recipe.stream)),
        "the kind of run": kind,
    }
    functions: dict[str, tuple[str | None, str]] = {}
    constants: dict[str, str] = {}
    for stage, method in zip(ensemble.prepared, ensemble.methods, strict=True):
        setup = stage.setup
        where = f" of stage {setup.stage}" if setup.stage else ""
        own = {name: repr(setup.parameters[name]) for name in _SETTINGS} | {
            "method": method.name,
            "fields and noises": repr(
                ([cell.spec for cell in setup.fields + setup.auxiliary], stage.layout)
            ),
            "boundaries": repr(setup.boundaries),
            "the outputs' settings": _digest(_output_settings(stage)),
        }
        if (given := setup.parameters["increments"]) is not None:
            digest = References([np.asarray(given)], {}).digest
            own |= {"sampling": "by increments", "increments": digest}
        settings |= {name + where: text for name, text in own.items()}
        functions |= {name + where: pair for name, pair in _functions(stage, into_plugins).items()}
        constants |= {
            name + where: References([value], {}, into_libraries=True).digest
            for name, value in setup.constants.items()
        }
    machine = repr((jit.current_target(), platform.platform(), np.__version__, __version__))
    return {
        "settings": settings,
        "functions": functions,
        "constants": constants,
        "machine": machine,
    }


def differences(saved: dict[str, Any], now: dict[str, Any]) -> list[str]:
    found = []
    for name, text in now["settings"].items():
        if (old := saved["settings"].get(name)) != text and old is not None:
            is_readable = max(len(old), len(text)) < 40
            found.append(
                f"{name} was {old} and is now {text}" if is_readable else f"{name} changed"
            )
    constants = [n for n, digest in now["constants"].items() if saved["constants"].get(n) != digest]
    changed = []
    if now["functions"] is None and (constants or saved["machine"].endswith(f"{__version__!r})")):
        changed.append("the script")
    for name, (graph, code) in (now["functions"] or {}).items():
        old_graph, old_code = saved["functions"].get(name, (None, None))
        # Another machine may round tables otherwise, and another release may trace otherwise.
        graph_decides = (
            graph and old_graph and (graph == old_graph or saved["machine"] == now["machine"])
        )
        if not (graph == old_graph if graph_decides else code == old_code):
            changed.append(name)
    if changed and not found:
        found = [
            f"{name} changed" for name in (*changed, *(f"the constant {n}" for n in constants))
        ]
    return found


def _functions(stage: PreparedStage, into_plugins: bool) -> dict[str, tuple[str | None, str]]:
    """Return the digest of each part's graph, if it has one, and of its code."""
    setup, traceability = stage.setup, stage.traceability

    def graph(part: Part) -> str | None:
        return None if part.obstacle or setup.backward_cells else _digest(part.signature)

    def digests(part: Part) -> tuple[str | None, str]:
        return graph(part), _code_digest(stage, part.callbacks)

    callbacks = [*traceability.step.callbacks, *setup.linear]
    data = [setup.parameters[name] for name in _EQUATION_DATA]
    return {
        "the initial field": digests(traceability.start),
        "the equation": (
            graph(traceability.step),
            _code_digest(stage, callbacks, data, into_plugins),
        ),
        "output": (None, _code_digest(stage, (request.function for request in setup.outputs))),
        **{f"observable {n}": digests(part) for n, part in traceability.observers.items()},
    }


def _code_digest(
    stage: PreparedStage,
    callbacks: Iterable[Callback | None],
    data: Iterable[Any] = (),
    into_plugins: bool = False,
) -> str:
    setup = stage.setup
    attributes = {**setup.constants, "params": setup.constants}
    attributes |= {name: setup.parameters[name] for name in _EQUATION_DATA}
    roots = [*(callback.function for callback in callbacks if callback), *data]
    return References(roots, attributes, into_libraries=True, into_plugins=into_plugins).digest


def _output_settings(stage: PreparedStage) -> list[Any]:
    observables = [
        (n, o.weighted, o.transforms, o.scatters, [edges.tolist() for edges in o.bin_edges])
        for n, o in stage.setup.observables.items()
    ]
    axes = [(t.index, {name: len(v) for name, v in t.axes.items()}) for t in stage.plan.templates]
    indexed = filter(None, map(indexed_of, stage.setup.observables.values()))
    averages = [References([own.average], {}, into_libraries=True).digest for own in indexed]
    return [observables, axes, stage.plan.selections(), *averages]


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()
