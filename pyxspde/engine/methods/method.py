"""The record that a method plugin hands to the engine."""

from collections.abc import Callable
from typing import Any

import attrs
import pluggy

hookimpl = pluggy.HookimplMarker("pyxspde")

# Where in a step each calculus evaluates the noise coefficient, as a fraction of the step.
EVALUATION_POINT = {"ito": 0.0, "stratonovich": 0.5, "backward-ito": 1.0}


@attrs.frozen(kw_only=True)
class Method:
    """An integration method: a step function and the facts declared about it.

    Attributes:
        name: What ``method=`` calls it, in any letter case.
        step: ``step(a, w, p)`` returns the fields one step ``p.dtr`` after the time ``p.t``.
        calculus: ``"ito"``, ``"stratonovich"`` or ``"backward-ito"``; ``None`` if unknown.
        order: Order of convergence without noise.
        weak_order: Order of convergence of averages, for any noise.
        aliases: Other names.
        projects: The step calls ``p.tangent`` or ``p.normal``, so it needs ``project``.
        splits_noise: The step calls ``p.drift`` and ``p.diffusion`` instead of ``p.deriv``.
        extra_normals: How many unit normals the step reads from ``p.extra``, given the number
            of noises.
    """

    name: str
    step: Callable[[Any, Any, Any], Any]
    calculus: str | None = None
    order: float | None = None
    weak_order: float | None = None
    aliases: tuple[str, ...] = ()
    projects: bool = False
    splits_noise: bool = False
    extra_normals: Callable[[int], int] | None = None
