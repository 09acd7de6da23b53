"""``pyxspde problems``."""

import ast
from typing import Annotated

import typer

from pyxspde.cli.messages import print_table
from pyxspde.cli.specs import bundled_specs
from pyxspde.errors import InputError, did_you_mean
from pyxspde.problem.source_files import read_source


def problems(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Print this problem's spec file.")
    ] = None,
) -> None:
    """List the bundled problems, or print one to start your own from."""
    specs = bundled_specs()
    if name is None:
        print_table([(known, _title(read_source(path))) for known, path in specs.items()])
    elif path := specs.get(name.lower().replace("-", "_")):
        print(read_source(path), end="")
    else:
        raise InputError(
            f"There is no bundled problem {name!r}.{did_you_mean(name, specs)} "
            f"The problems are {', '.join(specs)}."
        )


def _title(source: str) -> str:
    return (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
