"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from pyxspde.results.atomic import require_writable

__all__ = [
    "Backend",
    "Plugins",
    "Scheduler",
    "Settings",
    "Source",
    "Workers",
    "XspdeVersion",
    "require_writable",
]

Source = Annotated[
    str,
    typer.Argument(
        metavar="FILE|NAME",
        help="A spec file (.py), an xSPDE script (.m) or the name of a bundled problem.",
        show_default=False,
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Set an argument of the file's function, a constant or a parameter. Repeatable.",
    ),
]
Plugins = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE", help="Load methods from a Python file. Repeatable."),
]
Backend = Annotated[
    str | None, typer.Option("--backend", metavar="NAME", help="auto, compiled or numpy.")
]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Cores to use; all by default.")
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's cluster."),
]
XspdeVersion = Annotated[
    str | None,
    typer.Option(
        "--xspde-version",
        metavar="N",
        help="The xSPDE version that a .m script is for, such as 3.44; inferred by default.",
    ),
]
