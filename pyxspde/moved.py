"""Modules that pickles of released versions name, and where their contents are now."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "pyxspde.complexity.solver": "pyxspde.complexity.solve",
    "pyxspde.convergence": "pyxspde.results.convergence",
    "pyxspde.engine.method": "pyxspde.engine.methods.method",
    "pyxspde.engine.projections": "pyxspde.engine.methods.projections",
    "pyxspde.engine.stopping": "pyxspde.engine.parallel.signals",
    "pyxspde.results.trees": "pyxspde.results.records",
}


class _MovedModule(ModuleType):
    """Imports the present module only when a name is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


def register() -> None:
    """Let ``pickle`` find the former names."""
    sys.modules.update({name: _MovedModule(name) for name in _MOVED})
