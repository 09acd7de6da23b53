"""Figures of a result. docs/guide/plotting.md describes them and their parameters."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyxspde.results.graphics.figures import plot, require_picture_path, save_figures

__all__ = ["plot", "require_picture_path", "save_figures"]


def __getattr__(name: str) -> Any:
    """Load Matplotlib only to draw, and not to check settings."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pyxspde.results.graphics import figures

    return getattr(figures, name)
