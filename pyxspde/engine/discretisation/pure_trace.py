"""Tracing an equation in order to differentiate it."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from pyxspde.kernels.arrays import Untraceable
from pyxspde.problem.callbacks import CallbackError
from pyxspde.problem.introspection import References
from pyxspde.problem.setup import Setup


class _Signed(Protocol):
    @property
    def signature(self) -> object: ...


_Graph = TypeVar("_Graph", bound=_Signed)


def pure_trace(setup: Setup, trace: Callable[[], _Graph]) -> _Graph | None:
    """Return ``trace()``, unless it fails, changes the callbacks' state or differs if repeated."""
    functions = [callback.function for callback in setup.equation_callbacks()]
    before = References(functions, setup.constants).digest
    try:
        first, second = trace(), trace()
    except (CallbackError, Untraceable):
        return None
    is_pure = before == References(functions, setup.constants).digest
    return first if is_pure and first.signature == second.signature else None
