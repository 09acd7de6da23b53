"""The compiled backend: a ``PathProgram`` as vector code that takes whole paths through time."""

from pyxspde.kernels.codegen.backend import CompiledBackend, compile_backend

__all__ = ["CompiledBackend", "compile_backend"]
