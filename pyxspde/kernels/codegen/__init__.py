"""The compiled backend: a ``PathProgram`` as vector code that runs many steps in one call."""

from pyxspde.kernels.codegen.backend import CompiledBackend, compile_backend

__all__ = ["CompiledBackend", "compile_backend"]
