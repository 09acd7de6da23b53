"""What a toolbox adds to a problem, beyond the parameters that users have."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyxspde.kernels.arrays import Array


class Safeguards(NamedTuple):
    """They are the attribute ``safeguards`` of ``deriv``, so they go wherever that equation goes.

    Attributes:
        require: Given ``p`` at times across the stage, raises an error if it cannot be run.
        normalise: ``normalise(a, is_start)`` returns the first cell at the start and after a step.
        watch: An observable ``watch(a, p)`` that is averaged, but is no output.
        review: Given that average, as (lines, time), and the relative error of the run, returns
            what the user must be warned of.
        source: What the equation was made from, for whoever may have to make it again.
        without_jacobian: Why methods that solve with the Jacobian are refused, if they are.
    """

    require: Callable[[Sequence[Any]], None]
    normalise: Callable[[Array, bool], Array]
    watch: Callable[[Array, Any], Array] | None
    review: Callable[[np.ndarray, float], list[str]]
    source: Any = None
    without_jacobian: str | None = None


def safeguards_of(deriv: Any) -> Safeguards | None:
    found = getattr(deriv, "safeguards", None)
    return found if isinstance(found, Safeguards) else None
