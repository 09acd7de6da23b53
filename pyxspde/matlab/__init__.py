"""What ported xSPDE scripts import: ``from pyxspde import matlab as ml``.

It holds MATLAB's and xSPDE's functions under their own names, and a few helpers for the language
itself, such as ``index`` and ``at``. All follow MATLAB's rules and count from 1.
docs/guide/porting.md lists them.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    if not name.startswith("_") and name not in _PARTS:
        from pyxspde.matlab.bridge.toolboxes import quantum_functions
        from pyxspde.matlab.namespace import NAMES

        if name in (names := NAMES if name in NAMES else quantum_functions()):
            globals()[name] = names[name]
            return names[name]
    raise AttributeError(f"module 'pyxspde.matlab' has no attribute {name!r}")


def __dir__() -> list[str]:
    from pyxspde.matlab.namespace import NAMES

    return sorted(NAMES)


_PARTS = ("bridge", "differences", "loading", "namespace", "reading", "runtime", "translate")
