"""Where a result came from: the text that defined the run, and the software that made it."""

import contextlib
import platform
import sys
from collections.abc import Iterator
from contextvars import ContextVar

_source: ContextVar[tuple[str | None, bool]] = ContextVar("pyxspde_source", default=(None, False))


@contextlib.contextmanager
def recording_source(text: str | None, is_self_contained: bool = False) -> Iterator[None]:
    """Give every result made inside the block this spec file's or script's text."""
    token = _source.set((text, is_self_contained))
    try:
        yield
    finally:
        _source.reset(token)


def current_source() -> str | None:
    """Return the text set by the innermost `recording_source`."""
    return _source.get()[0]


def self_contained_source() -> str | None:
    """Return the current source, if it is a script that takes nothing from outside."""
    text, is_self_contained = _source.get()
    return text if is_self_contained else None


def current_versions() -> dict[str, str]:
    """Return the versions of Python and of the numerical packages that this process has loaded."""
    versions = {"python": platform.python_version()}
    for name in ("pyxspde", "numpy", "scipy", "llvmlite"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = str(version)
    return versions
