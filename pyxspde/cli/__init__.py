"""The ``pyxspde`` command."""

from pyxspde.cli.app import main

__all__ = ["main"]
