"""Gather the commands, and turn errors and warnings into messages and an exit status."""

import functools
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from pyxspde import __version__
from pyxspde.cli.messages import tell
from pyxspde.errors import InputError, PyxspdeWarning, RunError

FAILED_RUN = 1
BAD_INPUT = 2

# Each command is the function of this name in the module of this name.
COMMANDS = ("run", "port", "plot", "orders", "reproduce", "methods", "problems")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a label may not fit the encoding
    if arguments and arguments[0].lower().endswith((".m", ".py")):
        tell(f"Error: a command must come first, as in 'pyxspde run {arguments[0]}'.")
        return BAD_INPUT
    with warnings.catch_warnings():
        warnings.simplefilter("default", PyxspdeWarning)
        warnings.showwarning = _show_warning
        try:
            _application(arguments)(arguments, prog_name="pyxspde")
        except SystemExit as stop:
            if isinstance(stop.code, int | None):
                return stop.code or 0
            tell(str(stop.code))
            return FAILED_RUN
    return 0


def _application(arguments: list[str]) -> typer.Typer:
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    application.callback()(_top_level)
    # Only the command that was asked for is imported, to start quickly.
    for name in [name for name in arguments[:1] if name in COMMANDS] or COMMANDS:
        command = getattr(importlib.import_module(f"pyxspde.cli.{name}"), name)
        application.command(name)(_reporting(command))
    return application


def print_version(asked: bool) -> None:
    """Answer ``--version``."""
    if asked:
        print(f"pyxspde {__version__}")
        raise typer.Exit


def _top_level(
    version: Annotated[
        bool,
        typer.Option("--version", callback=print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Ensembles of stochastic ordinary and partial differential equations.

    The exit status is 0 for success, 2 for bad input and 1 for a run that failed or was stopped.
    """


def _reporting(command: Callable[..., Any]) -> Callable[..., None]:
    @functools.wraps(command)
    def reported(*positional: Any, **keywords: Any) -> None:
        try:
            command(*positional, **keywords)
            sys.stdout.flush()
        except (InputError, RunError, MemoryError) as error:
            if os.environ.get("PYXSPDE_TRACEBACK"):
                raise
            tell(f"Error: {'Out of memory. ' if isinstance(error, MemoryError) else ''}{error}")
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED_RUN) from None
        except KeyboardInterrupt as stop:
            tell(str(stop) or "Stopped.")
            raise typer.Exit(FAILED_RUN) from None

    return reported


def _show_warning(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    place = "" if issubclass(category, PyxspdeWarning) else f"{filename}, line {lineno}: "
    tell(f"Warning: {place}{message}")
