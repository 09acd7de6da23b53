"""The look that all figures share. Anything else follows Matplotlib's rcParams."""

import re
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D

from pyxspde.errors import InputError
from pyxspde.results.graphics.graph import GraphAxis
from pyxspde.results.graphics.settings import warn

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666", "#8C510A")
FIGURE_SIZE = (6.0, 4.0)


def font_size(chosen: float | None) -> float:
    """Return the size of labels in points."""
    return chosen or 1.1 * mpl.rcParams["font.size"]


def label_axis(ax: Axes, side: str, axis: GraphAxis, font: float | None) -> None:
    """Give side "x", "y" or "z" of `ax` the label, scale and limits of `axis`."""
    size = font_size(font)
    if is_logarithmic(axis):
        getattr(ax, f"set_{side}scale")("log")
    if axis.limits and (min(axis.limits) > 0 or not axis.log):
        getattr(ax, f"set_{side}lim")(*axis.limits)
    elif axis.limits:
        warn("limits", f"{list(axis.limits)} are left out: a logarithmic axis needs positive ones")
    drawn = getattr(ax, f"{side}axis")
    drawn.set_label_text(axis.label, fontsize=size)
    drawn.set_tick_params(labelsize=0.85 * size)
    drawn.get_offset_text().set_fontsize(0.85 * size)
    if hasattr(formatter := drawn.get_major_formatter(), "set_powerlimits"):
        formatter.set_powerlimits((-3, 5))
        formatter.set_useMathText(True)


def is_logarithmic(axis: GraphAxis) -> bool:
    """Whether `axis` asks for a logarithmic scale and has values to show on one."""
    if axis.log and not np.any(axis.values > 0):
        warn("logs", f"is left out for {axis.label!r}, which has no positive value")
        return False
    return axis.log


def set_title(ax: Axes, parts: list[str | None], font: float | None) -> None:
    """Join the parts of a title that are not empty."""
    ax.set_title(", ".join(filter(None, parts)), fontsize=font_size(font))


def line_style(text: str) -> dict[str, Any]:
    """Return the keywords of ``plot`` for a MATLAB or Matplotlib style such as "--k" or "o"."""
    if text in ("solid", "dashed", "dotted", "dashdot"):
        return {"linestyle": text}
    if is_color_like(text) and not text.isdigit():
        return {"color": text}
    style: dict[str, Any] = {}
    for part in re.findall(r"--|-\.|C\d|\S", text):
        if part in ("-", "--", "-.", ":"):
            style["linestyle"] = part
        elif part in Line2D.markers:
            style["marker"] = part
        elif is_color_like(part):
            style["color"] = part
        else:
            raise InputError(f"linestyle got {text!r}, but needs a style such as '--k' or 'o'.")
    return {"linestyle": "none", "markersize": 4, **style} if "marker" in style else style
