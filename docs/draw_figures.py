"""Redraw the tutorial and plotting pictures: ``python docs/draw_figures.py``."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pyxspde as xs

DOCS = Path(__file__).resolve().parent


def save(figure, name):
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=90)


def draw_examples(page, *names):
    """Run a page's own examples, so that the pictures are theirs."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for number, name in zip(plt.get_fignums(), names, strict=True):
        save(plt.figure(number), name)
    plt.close("all")


def draw_kinds():
    def density(p):
        variance = 0.1 + p.t
        return np.exp(-(p.r[1] ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    spiral = xs.Problem(
        ranges=8,
        ensembles=[20, 10],
        steps=2,
        initial=lambda v, p: 1,
        deriv=lambda a, w, p: 1j * (2 + 0.7 * w) * a,
        observe=[lambda a, p: a.real, lambda a, p: a.imag],
        compare=[lambda p, f=f: np.exp(-0.245 * p.t) * f(2 * p.t) for f in (np.cos, np.sin)],
        olabels=["Re a", "Im a"],
    )
    walk = xs.Problem(
        ranges=2,
        points=21,
        ensembles=[300, 10],
        initial=lambda v, p: 0.1**0.5 * v,
        deriv=lambda a, w, p: w,
        binranges=[[np.linspace(-4, 4, 33)]],
        compare=density,
        olabels="density",
    )
    pulse = xs.Problem(
        dimensions=2,
        ranges=[3, 12],
        points=[81, 128],
        steps=8,
        noises=0,
        initial=lambda v, p: 2 / np.cosh(p.x),
        linear=lambda p: 0.5j * p.Dx**2,
        deriv=lambda a, w, p: 1j * abs(a) ** 2 * a,
        observe=lambda a, p: abs(a),
        olabels="|a|",
    )
    ripple = xs.Problem(
        dimensions=3,
        ranges=[1.5, 14, 14],
        points=[4, 64, 64],
        noises=0,
        initial=lambda v, p: np.exp(-(p.x**2) - p.y**2),
        linear=lambda p: 0.5j * (p.Dx**2 + p.Dy**2),
        olabels="Re a",
    )
    spiral, walk, pulse, ripple = map(xs.simulate, (spiral, walk, pulse, ripple))
    panels = [
        (spiral, "lines", {}),
        (spiral, "difference", {}),
        (spiral, "parametric", {"parametric": [1, 0]}),
        (pulse, "image", {}),
        (pulse, "surface", {}),
        (ripple, "snapshots", {"imagetype": "contour"}),
        (walk, "transverse", {"transverse": 3}),
        (walk, "chi-squared", {}),
        (walk, "g-squared", {}),
    ]
    figure = plt.figure(figsize=(13, 9.5), layout="constrained")
    for place, (result, kind, graphics) in enumerate(panels, 1):
        ax = figure.add_subplot(3, 3, place, projection="3d" if kind == "surface" else None)
        result.plot(0, ax=ax, kind=kind, headers=kind, **graphics)
    save(figure, "plot-kinds")


if __name__ == "__main__":
    draw_examples(DOCS / "guide" / "tutorial.md", "tutorial-velocity", "tutorial-domains")
    draw_kinds()
