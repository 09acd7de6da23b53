"""The values of ``xfunctions`` and ``gfunction``, which a file stores in place of the functions."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from pyxspde.errors import InputError
from pyxspde.results.graphics.settings import by_output, output_settings
from pyxspde.results.output import Output
from pyxspde.results.run_data import RunData


def graph_values(result: RunData, stage: int, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Evaluate a stage's graphics functions, or recall the values that its file held.

    Returns:
        ``{"gfunction": {index: fields of an Output}, "xfunctions": {(index, axis): values}}``.
    """
    stored = result.stages[stage].graph_values or {}
    outputs = {output.index: output for output in result.outputs if output.stage == stage}
    p = SimpleNamespace(**{**parameters, **(parameters.get("params") or {})})
    derived, coordinates = {}, {}
    for index in by_output("gfunction", parameters.get("gfunction")):
        function = output_settings(parameters, index).gfunction
        if callable(function):
            derived[index] = _derive(function, index, outputs, p)
        elif index in stored.get("gfunction", {}):
            derived[index] = stored["gfunction"][index]
    for index in by_output("xfunctions", parameters.get("xfunctions")):
        if index not in derived and index not in outputs:
            continue
        axes = derived[index]["axes"] if index in derived else outputs[index].axes
        functions = output_settings(parameters, index).xfunctions
        for axis, (function, values) in enumerate(zip(functions, axes.values(), strict=False)):
            if callable(function):
                coordinates[index, axis] = _map_axis(function, values, p)
            elif function and (index, axis) in stored.get("xfunctions", {}):
                coordinates[index, axis] = stored["xfunctions"][index, axis]
    return {"gfunction": derived, "xfunctions": coordinates}


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return np.real(np.asarray(function(*arguments))).astype(float)
    except Exception as error:
        raise InputError(f"{name} raised {type(error).__name__}: {error}") from error


def _map_axis(function: Callable[..., Any], values: np.ndarray, p: Any) -> np.ndarray:
    mapped = _call("xfunctions", function, values.copy(), p).ravel()
    if mapped.size != values.size:
        raise InputError(f"xfunctions returned {mapped.size} values for {values.size} points.")
    return mapped


class _WatchedList(list[Any]):
    """A list that notes which of its entries were read."""

    def __init__(self, entries: list[Any]) -> None:
        super().__init__(entries)
        self.read: set[int] = set()

    def __getitem__(self, index: Any) -> Any:
        self.read.update(np.atleast_1d(range(len(self))[index]).tolist())
        return super().__getitem__(index)


def _derive(
    function: Callable[..., Any], index: int, outputs: Mapping[int, Output], p: Any
) -> dict[str, Any]:
    """Apply g to the means d. Its error is √Σₙ (g(d + eₙ) - g(d))², eₙ being output n's error."""

    def means(changed: Mapping[int, Any]) -> _WatchedList:
        count = max(outputs, default=-1) + 1
        current = {n: changed.get(n, output.mean).copy() for n, output in outputs.items()}
        return _WatchedList([current.get(n) for n in range(count)])

    data = means({})
    mean = _call("gfunction", function, data, p)
    used = {n: output for n, output in outputs.items() if n in data.read} or outputs
    candidates = [*([outputs[index]] if index in outputs else []), *used.values()]
    for like in candidates:
        shape = like.mean.shape[1:]
        if shape in (mean.shape, mean.shape[1:]):
            break
    else:
        raise InputError(
            f"gfunction returned shape {mean.shape}, but needs (lines, time, space...) with the "
            f"axes of an output: {[output.mean.shape for output in candidates]}."
        )

    def value(changed: Mapping[int, Any]) -> np.ndarray:
        return _call("gfunction", function, means(changed), p).reshape(-1, *shape)

    fields: dict[str, Any] = {"axes": like.axes, "mean": mean.reshape(-1, *shape)}
    for name in ("step_error", "sampling_error"):
        shifts = [
            value({n: output.mean + error}) - fields["mean"]
            for n, output in used.items()
            if (error := getattr(output, name)) is not None
        ]
        fields[name] = abs(np.hypot.reduce(shifts)) if shifts else None
    if all(output.compare is not None for output in used.values()):
        fields["compare"] = value({n: output.compare for n, output in used.items()})
    return fields
