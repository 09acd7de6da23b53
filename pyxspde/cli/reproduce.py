"""``pyxspde reproduce``."""

from pathlib import Path
from typing import Annotated

import typer

from pyxspde.cli.cluster import connect
from pyxspde.cli.messages import printable, tell
from pyxspde.cli.options import Backend, Scheduler, Workers
from pyxspde.errors import InputError, did_you_mean


def reproduce(
    scale: Annotated[
        str,
        typer.Option(metavar="NAME", help="quick (a minute), standard (minutes) or paper (days)."),
    ] = "quick",
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="Where the report, figures and finished runs go."
        ),
    ] = Path("reproduction"),
    estimate: Annotated[
        bool, typer.Option("--estimate", help="Only say how long it would take.")
    ] = False,
    backend: Backend = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Recompute the paper's tables and figures by simulation, and write an HTML report."""
    from pyxspde.complexity.reproduce import reproduction, tables
    from pyxspde.complexity.reproduce.scales import SCALES

    if (chosen := SCALES.get(scale.lower())) is None:
        raise InputError(
            f"Unknown scale {scale!r}.{did_you_mean(scale, SCALES)} "
            f"The scales are {', '.join(SCALES)}."
        )
    with connect(scheduler) as executor:
        options = {"backend": backend or "auto", "workers": workers, "executor": executor}
        if estimate:
            print(printable(reproduction.estimate(chosen, output, **options)))
            return
        done = reproduction.reproduce(chosen, output, tell, **options)
    print("\n\n".join(map(tables.as_text, done.tables)))
    print(printable(f"\nReport: {done.report}"))
