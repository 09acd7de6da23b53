"""Warning where a callback's own state or random numbers cannot have one meaning."""

import warnings

from pyxspde.engine.preparation.probe import Part
from pyxspde.engine.preparation.stage import PreparedStage
from pyxspde.errors import InputError, PyxspdeWarning
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.setup import Setup


def warn_of_state(stage: PreparedStage, sub_ensembles: int) -> None:
    """Warn for each part whose state is shared by calls that are not one history."""
    traceability = stage.traceability
    for part in (traceability.step, *traceability.observers.values()):
        suspects = part.keeps_state
        if part.state_use == "draws":
            suspects = [c for c in suspects if c not in _outcomes(stage.setup)]
        if part.state_use and suspects:
            callback = max(suspects, key=lambda c: part.calls.get(c, 0))
            if complaint := _complaint(stage, part, callback, sub_ensembles):
                message = f"{callback.name} ({callback.place()}) {complaint}"
                warnings.warn(message, PyxspdeWarning, stacklevel=2)


def _outcomes(setup: Setup) -> list[Callback]:
    """Return what gives the fields after an event. These may draw: an event uses one call."""
    changes = (change for channel in setup.jumps for change in channel.changes)
    return [callback for callback in (*changes, *setup.restart) if callback]


def _triggers(setup: Setup) -> list[Callback]:
    """Return what decides when there is an event."""
    rates = (channel.rate for channel in setup.jumps)
    return [callback for callback in (*rates, setup.stop, setup.reflect) if callback]


def _complaint(
    stage: PreparedStage, part: Part, callback: Callback, sub_ensembles: int
) -> str | None:
    calls, method = part.calls.get(callback, 0), stage.models[0].method.name
    is_trigger = callback in _triggers(stage.setup)
    if part.state_use == "draws":
        if is_trigger:
            raise InputError(
                f"{callback.name} ({callback.place()}) draws its own random numbers, but is called "
                "several times to find one event, and must give the same value each time. Keep "
                "the random quantity in a field."
            )
        if calls < 2:
            return None
        return (
            f"draws its own random numbers, and the method {method} calls it {calls} times in a "
            "step. Each call draws afresh, so the noise comes out too weak or in the wrong "
            "calculus, and no error bar shows it. Use the noise argument w, or method='Euler'."
        )
    serves_events = is_trigger or callback in _outcomes(stage.setup)
    reasons = {
        "it is called for all paths, whether or not they have an event": serves_events,
        f"the method {method} calls it {calls} times in a step (method='Euler' calls it once)": (
            calls > 1 and part.state_use == "counts" and not serves_events
        ),
        "a fine and a coarse run call it in turn (checks=False has one run)": len(stage.models) > 1,
        "each sub-ensemble starts again from the first time": sub_ensembles > 1,
    }
    if not any(reasons.values()):
        return None
    return (
        "keeps state between calls, but its calls are not one history: "
        f"{'; '.join(reason for reason, holds in reasons.items() if holds)}. Compute the value "
        "from p.t, or keep the state in a field."
    )
