"""Checks for the author of a method plugin."""

from pyxspde.testing.checks import MethodReport, check_method

__all__ = ["MethodReport", "check_method"]
