"""``pyxspde plot``."""

from pathlib import Path
from typing import Annotated

import typer

from pyxspde.cli.messages import printable
from pyxspde.results.result import load


def plot(
    file: Annotated[Path, typer.Argument(metavar="FILE.h5", help="A saved result.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "--plot",
            "-o",
            metavar="OUT.png",
            help="A .png, .pdf or .svg file; FILE.png by default.",
        ),
    ] = None,
) -> None:
    """Draw a saved result, and list the files written."""
    from pyxspde.results.graphics import save_figures

    for path in save_figures(load(file), output or file.with_suffix(".png")):
        print(printable(str(path)))
