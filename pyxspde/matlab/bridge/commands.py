"""``xspde``, ``xsim``, ``xcheck`` and ``xgraph``."""

import atexit
import functools
from pathlib import Path
from typing import Any

from pyxspde import api, calls
from pyxspde.matlab.bridge import returns
from pyxspde.matlab.bridge.callbacks import Adapter
from pyxspde.matlab.bridge.problems import problems, stages_of
from pyxspde.matlab.bridge.versions import LATEST, Version
from pyxspde.matlab.runtime import files
from pyxspde.matlab.runtime.registry import builtin, wanted
from pyxspde.matlab.runtime.system_io import disp, note
from pyxspde.matlab.runtime.values import Struct, text_of, whole
from pyxspde.results.result import Result, load

COMMANDS = ("xspde", "xsim", "xcheck", "xgraph")
_HDF5 = (".h5", ".hdf5")


@builtin
def xsim(*inputs: Any, version: Any = LATEST.number, nargout: int = 1) -> Any:
    """Simulate, and return the first ``nargout`` of error, data, input and raw.

    Up to version 3.2 the input comes before the data.
    """
    return _run(inputs, version, nargout)[1]


@builtin
def xspde(*inputs: Any, version: Any = LATEST.number, nargout: int = 1) -> Any:
    """Do as ``xsim`` does, and plot. Under ``pyxspde run``, its --plot option does the plotting."""
    result, returned = _run(inputs, version, nargout)
    if not calls.is_intercepted():
        _draw(result)
    return returned


@builtin
def xcheck(levels: Any, *inputs: Any, version: Any = LATEST.number, nargout: int = 1) -> Any:
    """Simulate ``levels`` times, doubling the steps; tabulate the errors and return the last."""
    return _run(inputs, version, nargout, whole(levels))[1]


def _run(inputs: Any, version: Any, nargout: int, levels: int | None = None) -> tuple[Result, Any]:
    release, stages = Version.read(version), stages_of(*inputs)
    sequence = problems(*inputs, version=version)
    if levels is None:
        result = api.simulate(sequence)
    else:
        table = api.check(sequence, levels)
        disp(str(table))
        result = table.result
    if not calls.is_intercepted():
        disp(str(result))
    if release.has_old_names and nargout > 1:
        note(f"xSPDE {release} kept the imaginary parts of averages; here the data are real parts.")
    name = text_of(stages[0].get("file", "")).strip()
    makers = {
        "error": lambda: returns.errors_of(result, release),
        "data": lambda: returns.data_of(result, release),
        "input": lambda: returns.input_of(result, stages, sequence, release),
        "raw": lambda: returns.raw_of(result, release),
    }
    if name.lower().endswith(_HDF5):
        result.save(name)
        note(f"Wrote {name} in pyxspde's HDF5 layout, which differs from xSPDE's.")
    elif name:
        path = files.save(name, {key: make() for key, make in makers.items()})
        note(f"Wrote error, data, input and raw to the MAT file {path}.")
    order = ["error", "input", "data", "raw"] if release.is_flat else list(makers)
    return result, wanted(nargout, *(makers[key]() for key in order[: max(nargout, 1)]))


@builtin
def xgraph(
    first: Any, second: Any = None, *_rest: Any, version: Any = LATEST.number, nargout: int = 0
) -> Any:
    """Plot data with its input, or a file that a simulation wrote with changes to its input.

    Asked for a value, it gives the largest difference of an output from its comparison.
    """
    release = Version.read(version)
    if not isinstance(first, str) and release.is_flat and isinstance(first, Struct):
        first, second = second, first
    data, stages = first, stages_of(Struct() if second is None else second)
    if data is None:
        data = stages[0].get("file")
    if isinstance(data, str) and data.lower().endswith(_HDF5):
        result = load(Path(data))
    else:
        if isinstance(data, str):
            stored = files.load(data, "-mat")
            changes, data = stages, stored.data
            stages = [
                fields | changes[min(n, len(changes) - 1)]
                for n, fields in enumerate(stages_of(stored.input))
            ]

        def wrap(fields: dict[str, Any]) -> Any:
            return lambda role, function, place: Adapter(role, function, place, release, fields)

        result = returns.result_of(data, stages, wrap, release)
    if not calls.draw(result):
        _draw(result)
    if not nargout:
        return None
    note(
        "The value of xgraph is here the largest difference from a comparison; xSPDE's may differ."
    )
    compared = (output for output in result.outputs if output.compare is not None)
    return max((float(abs(o.mean - o.compare).max()) for o in compared), default=0.0)


def _draw(result: Result) -> None:
    result.plot()
    _show_at_exit()


@functools.cache
def _show_at_exit() -> None:
    import matplotlib.pyplot as plt

    if plt.gcf().canvas.required_interactive_framework:
        atexit.register(plt.show)
