"""A result as a line of JSON or as an xarray tree."""

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pyxspde.results.output import ARRAYS, Output
from pyxspde.results.run_data import RunData

if TYPE_CHECKING:
    import xarray


def json_line(result: RunData) -> str:
    """Return the errors and outputs as one line of strict JSON, without the line end.

    Arrays are flattened in C order. What was not computed, or is not finite, is ``null``.
    """
    errors = result.errors
    overall = [errors.total, errors.step, errors.sampling, errors.comparison, errors.chi2]
    sequence = [
        [_json_output(output) for output in result.outputs if output.stage == stage]
        for stage in range(len(result.stages))
    ]
    return json.dumps({"errors": _flat(overall), "sequence": sequence}, separators=(",", ":"))


def _json_output(output: Output) -> dict[str, Any]:
    names = ("mean", "step_error", "sampling_error", "compare")
    arrays = {name: _flat(getattr(output, name)) for name in names}
    return {"output": int(output.index) + 1, "shape": list(output.mean.shape), **arrays}


def _flat(values: Any) -> list[float | None] | None:
    if values is None:
        return None
    return [value if math.isfinite(value) else None for value in np.ravel(values).tolist()]


def to_xarray(result: RunData) -> "xarray.DataTree":
    """Return a tree with a node "0", "1", ... for each output, as in the file's ``outputs``."""
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs xarray: pip install 'pyxspde[xarray]'") from None

    def dataset(output: Output) -> xarray.Dataset:
        coordinates = {"line": np.arange(len(output.mean)), **output.axes}
        arrays = {name: getattr(output, name) for name in ARRAYS}
        return xarray.Dataset(
            {name: (list(coordinates), a) for name, a in arrays.items() if a is not None},
            coords=coordinates,
            attrs={name: getattr(output, name) for name in ("label", "stage", "index", "kind")},
        )

    tree = xarray.DataTree.from_dict({str(n): dataset(o) for n, o in enumerate(result.outputs)})
    tree.attrs.update(backend=result.backend, paths=result.paths, partial=int(result.partial))
    return tree
