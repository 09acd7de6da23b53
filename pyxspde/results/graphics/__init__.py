"""Figures of a result. docs/plotting.md describes them and their parameters."""

from pyxspde.results.graphics.figures import plot, require_picture_path, save_figures

__all__ = ["plot", "require_picture_path", "save_figures"]
