"""The built-in integration methods. Each module here is a complete plugin.

In their formulae h is the step, f is ``deriv`` with the step's noise, and P(s) is the linear
propagator exp(L s).
"""

import importlib
import pkgutil

import pyxspde as xs


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    modules = [importlib.import_module(f"{__name__}.{name}") for name in names]
    return [method for module in modules for method in module.pyxspde_methods()]
