"""Warning filters that act in one thread, as those of ``warnings.catch_warnings`` do not."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any, Literal

_lock = threading.Lock()
_thread = threading.local()
# The list of filters that each open block added to.
_open: list[Any] = []


class _ChosenByThread(type):
    """Makes a category that covers whatever the present thread has chosen for its action."""

    action: str

    def __subclasscheck__(cls, category: type) -> bool:
        action, chosen = getattr(_thread, "choice", (None, ()))
        return action == cls.action and issubclass(category, chosen)


_FILTERS: list[Any] = [
    (action, None, _ChosenByThread("InThisThread", (Warning,), {"action": action}), None, 0)
    for action in ("error", "ignore")
]


@contextlib.contextmanager
def filtered(
    action: Literal["error", "ignore"], category: type[Warning] = Warning
) -> Iterator[None]:
    """Raise or ignore a category of warnings in this thread, and change nothing for others."""
    outer = getattr(_thread, "choice", (None, ()))
    with _lock:
        filters: Any = warnings.filters
        if filters[: len(_FILTERS)] != _FILTERS:
            filters[:] = _FILTERS + [item for item in filters if item not in _FILTERS]
        # The filter is there already. This makes Python forget which warnings it has shown.
        warnings.simplefilter(_FILTERS[0][0], _FILTERS[0][2], append=True)
        _open.append(filters)
    _thread.choice = action, category
    try:
        yield
    finally:
        _thread.choice = outer
        with _lock:
            del _open[next(n for n, other in enumerate(_open) if other is filters)]
            if not any(other is filters for other in _open):
                filters[:] = [item for item in filters if item not in _FILTERS]
