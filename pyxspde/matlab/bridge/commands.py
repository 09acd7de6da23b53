"""``xspde``, ``xsim``, ``xcheck`` and ``xgraph``."""

import atexit
import functools
from pathlib import Path
from typing import Any

import attrs

from pyxspde import api, calls
from pyxspde.matlab.bridge import returns
from pyxspde.matlab.bridge.callbacks import Adapter
from pyxspde.matlab.bridge.complex_data import ComplexCall
from pyxspde.matlab.bridge.plain import items_of
from pyxspde.matlab.bridge.problems import numbered_from_one, problems, stages_of
from pyxspde.matlab.bridge.versions import LATEST, Version
from pyxspde.matlab.runtime import files
from pyxspde.matlab.runtime.registry import builtin, wanted
from pyxspde.matlab.runtime.system_io import disp, note
from pyxspde.matlab.runtime.values import Cell, MatlabError, Struct, text_of, whole
from pyxspde.problem.problem import Problem
from pyxspde.results.error_summary import comparison_gaps
from pyxspde.results.result import Result, load

COMMANDS = ("xspde", "xsim", "xcheck", "xgraph")
_HDF5 = (".h5", ".hdf5")

# The last simulation's data, the name of its file and its Result. Up to 3.2 the data have no plane
# for the comparison, so xgraph takes it from here.
_latest: list[Any] = [None, None, None]


@builtin
def xsim(
    *inputs: Any,
    version: Any = LATEST.number,
    file: Any = None,
    complex_data: bool = False,
    nargout: int = 1,
) -> Any:
    """Simulate structs or Problems, and return the first ``nargout`` of error, data, input, raw.

    Up to version 3.2 the input comes before the data. ``file`` stands for a struct's field. With
    ``complex_data`` the data keep their imaginary parts, as up to 3.44, which takes a second run.
    """
    return _run(inputs, version, file, nargout, complex_data=complex_data)[1]


@builtin
def xspde(
    *inputs: Any,
    version: Any = LATEST.number,
    file: Any = None,
    complex_data: bool = False,
    nargout: int = 1,
) -> Any:
    """Do as ``xsim`` does, and plot. Under ``pyxspde run``, its --plot option does the plotting."""
    result, returned = _run(
        inputs, version, file, nargout, complex_data=complex_data, is_drawn=True
    )
    if not calls.is_intercepted():
        _draw(result)
    return returned


@builtin
def xcheck(
    levels: Any, *inputs: Any, version: Any = LATEST.number, file: Any = None, nargout: int = 1
) -> Any:
    """Simulate ``levels`` times, doubling the steps; tabulate the errors and return the last."""
    return _run(inputs, version, file, nargout, levels=whole(levels))[1]


def _run(
    inputs: Any,
    version: Any,
    file: Any,
    nargout: int,
    *,
    levels: int | None = None,
    complex_data: bool = False,
    is_drawn: bool = False,
) -> tuple[Result, Any]:
    release = Version.read(version)
    sequence = [item for given in inputs for item in items_of(given)]
    if sequence and all(isinstance(item, Problem) for item in sequence):
        stages = [returns.fields_from(problem) for problem in sequence]
    else:
        sequence, stages = problems(*inputs, version=version), stages_of(*inputs)
    if file is not None:
        stages[0]["file"] = file
    sequence = [numbered_from_one(problem) for problem in sequence]
    call = (ComplexCall if complex_data else calls.Call)(problems=sequence, is_drawn=is_drawn)
    if levels is None:
        result = call.submit()
    else:
        table = api.check(sequence, levels)
        disp(str(table))
        result = table.result
    if not calls.is_intercepted():
        disp(str(result))
    name = text_of(stages[0].get("file", "")).strip()
    makers: dict[str, Any] = {
        "error": lambda: returns.errors_of(result, release),
        "data": functools.cache(
            lambda: returns.data_of(result, release, getattr(call, "imaginary", None))
        ),
        "input": lambda: returns.input_of(result, stages, sequence, release),
        "raw": lambda: returns.raw_of(result, release),
    }
    if name.lower().endswith(_HDF5):
        result.save(name)
        note(f"Wrote {name} in pyxspde's HDF5 layout, which differs from xSPDE's.")
    elif name:
        path = files.save(name, {key: make() for key, make in makers.items()})
        real = ", whose averages are real parts" * (release.has_old_names and not complex_data)
        note(f"Wrote error, data, input and raw to the MAT file {path}{real}.")
    order = ["error", "input", "data", "raw"] if release.is_flat else list(makers)
    values = {key: makers[key]() for key in order[: max(nargout, 1)]}
    _latest[:] = (values.get("data"), name, result) if release.is_flat else (None, None, None)
    return result, wanted(nargout, *values.values())


@builtin
def xgraph(
    first: Any,
    second: Any = None,
    *_rest: Any,
    version: Any = LATEST.number,
    file: Any = None,
    nargout: int = 0,
) -> Any:
    """Plot data with its input, or a file that a simulation wrote with changes to its input.

    Asked for a value, it gives the largest difference of an output from its comparison.
    """
    release = Version.read(version)
    if _is_input(first) and not _is_input(second):
        first, second = second, first
    given = items_of(Struct() if second is None else second)
    if all(isinstance(item, Problem) for item in given):
        given = [Struct(**returns.fields_from(item) | {"file": file or ""}) for item in given]
    data, stages = first, stages_of(*given)
    if data is None or (isinstance(data, str) and not data.strip()):
        data = text_of(stages[0].get("file", "")).strip()
    if isinstance(data, str) and not data:
        raise MatlabError("xgraph needs data, or the name of a file: set file before xsim.")
    is_latest = data == _latest[1] if isinstance(data, str) else data is _latest[0]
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
        if is_latest:
            result = attrs.evolve(result, outputs=_relabelled(_latest[2], result))
    if not calls.draw(result):
        _draw(result)
    if not nargout:
        return None
    note(
        "The value of xgraph is here the largest difference from a comparison; xSPDE's may differ."
    )
    gaps = (gap for gap in map(comparison_gaps, result.outputs) if gap is not None)
    return max((float(abs(gap).max()) for gap in gaps), default=0.0)


def _is_input(value: Any) -> bool:
    items = value if isinstance(value, Cell) and len(value) else [value]
    return all(isinstance(item, Struct) for item in items)


def _relabelled(simulated: Result, drawn: Result) -> list[Any]:
    pairs = zip(simulated.outputs, drawn.outputs, strict=True)
    return [attrs.evolve(output, label=other.label) for output, other in pairs]


def _draw(result: Result) -> None:
    result.plot()
    _show_at_exit()


@functools.cache
def _show_at_exit() -> None:
    import matplotlib.pyplot as plt

    if plt.gcf().canvas.required_interactive_framework:
        atexit.register(plt.show)
