"""Draw the pictures of docs/guide/gallery.md: ``python docs/draw_gallery.py [NAME...]``."""

import io
import sys
from pathlib import Path

import matplotlib
from PIL import Image

import pyxspde as xs
from pyxspde.cli.loading import load_problems
from pyxspde.cli.specs import bundled_specs

FOLDER = Path(__file__).parent / "images" / "gallery"


def draw(name: str) -> None:
    """Run a bundled problem and draw its outputs side by side."""
    from matplotlib.figure import Figure

    result = xs.simulate(load_problems(name, []))
    count = len(result.outputs)
    figure = Figure(figsize=(4.8 * count, 3.3), layout="constrained")
    result.plot(ax=list(figure.subplots(1, count, squeeze=False)[0]))
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=85)
    # A palette makes the file a third of the size.
    Image.open(drawn).convert("RGB").quantize(256).save(FOLDER / f"{name}.png", optimize=True)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for name in sys.argv[1:] or bundled_specs():
        draw(name)
