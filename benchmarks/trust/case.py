"""A problem of the benchmark with its answer, and how the problems are found."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

SETS = ("first", "held-out")


@dataclass(frozen=True)
class Case:
    """A problem as its user would write it, with the answer that `solve` is not shown.

    Attributes
    ----------
    name, field, description : str
        The name of the defining function, that of its module, and its docstring's first line.
    build : callable
        Returns the `Problem` and a list with one answer for each output. An answer is a function
        of the output's coordinates, such as ``(t)`` or ``(t, x)``, which are shaped to broadcast.
        Axes of length 1 are left out. Its value broadcasts to ``(lines, time, space...)``.
    tolerance : float
        What `solve` is asked for.
    hard : str
        The feature that makes the problem hard, or "" for an ordinary one.
    set : str
        "first", or "held-out" for a problem chosen after `solve` was mended.
    options : dict
        Arguments of `solve` that are part of the model, such as ``fixed_lattice``.
    check : dict
        Parameters with which `simulate` is accurate enough to check the answer.
    """

    name: str
    field: str
    description: str
    build: Callable
    tolerance: float
    hard: str
    set: str
    options: dict
    check: dict

    def problem(self):
        """Return a new `Problem`, without `compare`."""
        return self.build()[0]

    def exact(self, result):
        """Return the true value of each output of `result`, in the shape of its mean."""
        values = []
        for answer, output in zip(self.build()[1], result.outputs, strict=True):
            axes = np.meshgrid(*output.axes.values(), indexing="ij", sparse=True)
            value = answer(*(axis for axis in axes if axis.size > 1))
            values.append(np.broadcast_to(value, output.mean.shape))
        return values


def case(*, tolerance, check, hard="", set="first", options=None):
    """Make a `Case` of a function that returns a problem and its answers."""
    if set not in SETS:
        raise ValueError(f"set is {set!r}, but must be one of {SETS}.")

    def describe(build):
        return Case(
            name=build.__name__,
            field=build.__module__.rpartition(".")[2].replace("_", " "),
            description=build.__doc__.splitlines()[0],
            build=build,
            tolerance=tolerance,
            hard=hard,
            set=set,
            options=options or {},
            check=check,
        )

    return describe


def load_cases(names=(), set=None):
    """Return the cases of `problems/` by name: all, or those among `names` and in `set`."""
    package = importlib.import_module(".problems", __package__)
    cases = {}
    for info in pkgutil.iter_modules(package.__path__):
        module = importlib.import_module(f"{package.__name__}.{info.name}")
        for item in vars(module).values():
            if isinstance(item, Case) and cases.setdefault(item.name, item) is not item:
                raise ValueError(f"Two problems are named {item.name}.")
    if unknown := [name for name in names if name not in cases]:
        raise ValueError(f"No problem is named {', '.join(unknown)}. Known: {', '.join(cases)}.")
    return {name: cases[name] for name in names or cases if set in (None, cases[name].set)}
