"""``pyxspde port``."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from pyxspde.cli.options import XspdeVersion
from pyxspde.errors import InputError, PyxspdeWarning


def port(
    file: Annotated[Path, typer.Argument(help="An xSPDE script, FILE.m.", show_default=False)],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The Python file to write. The default is stdout."),
    ] = None,
    xspde_version: XspdeVersion = None,
) -> None:
    """Translate an xSPDE script to Python."""
    from pyxspde.matlab.translate.module import translate_script
    from pyxspde.results.atomic import replacing, require_writable

    if file.suffix.lower() != ".m":
        raise InputError(f"port translates a MATLAB file, but {file} does not end in .m.")
    if output is not None:
        if output.suffix.lower() == ".m":
            raise InputError(f"{output} would replace a MATLAB file. Name the port FILE.py.")
        require_writable(output)
    translation = translate_script(file, xspde_version)
    print(translation.assumption, file=sys.stderr)
    for note in translation.notes:
        warnings.warn(note, PyxspdeWarning, stacklevel=1)
    if output is None:
        sys.stdout.buffer.write(translation.source.encode())
        return
    with replacing(output) as written:
        written.write(translation.source.encode())
    print(f"Wrote {output}.")
