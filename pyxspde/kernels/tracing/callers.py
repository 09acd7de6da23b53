"""Which call of the user's an error of tracing came from."""

import sys
from typing import Any, NamedTuple

_INNER = ("pyxspde.kernels.tracing.", "numpy.", "scipy.")


class FailedOperation(NamedTuple):
    """The call that an error of tracing came from, which the error holds as ``operation``."""

    function: Any
    args: Any
    options: dict[str, Any]
    is_users: bool


def calling_frame() -> Any:
    """Return the innermost frame outside the tracer, NumPy and SciPy, unless it is pyxspde's."""
    frame: Any = sys._getframe(1)
    while frame and (name := str(frame.f_globals.get("__name__")) + ".").startswith(_INNER):
        frame = frame.f_back
    return None if not frame or name.startswith(("pyxspde.", "pyxspde_plugins.")) else frame


def note_operation(error: Any, function: Any, args: Any, options: dict[str, Any]) -> None:
    error.operation = FailedOperation(function, args, options, calling_frame() is not None)
