"""The compiled backend: a ``PathProgram`` as vector code that takes whole paths through time."""

from pyxspde.kernels.paths.walker import CompiledWalker, compile_walker

__all__ = ["CompiledWalker", "compile_walker"]
