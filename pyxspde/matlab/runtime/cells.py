"""Functions over the elements of cells and arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyxspde.matlab.runtime.calling import call
from pyxspde.matlab.runtime.indexing import index
from pyxspde.matlab.runtime.registry import builtin, define, wanted
from pyxspde.matlab.runtime.shaping import horzcat, reshape, vertcat
from pyxspde.matlab.runtime.values import (
    Cell,
    MatlabError,
    MatlabValue,
    count_of,
    describe,
    shape_of,
)


def _each(value: MatlabValue) -> list[Any]:
    return [index(value, place + 1) for place in range(count_of(value))]


def _mapping(items_of: Callable[[Any], list[Any]]) -> Callable[..., Any]:
    def apply(function: Any, *arguments: Any, nargout: int = 1) -> Any:
        uniform = True
        if len(arguments) > 2 and isinstance(arguments[-2], str):
            if not "uniformoutput".startswith(arguments[-2].lower()):
                raise MatlabError(f"the option {arguments[-2]!r} is not supported.")
            arguments, uniform = arguments[:-2], bool(arguments[-1])
        shape = shape_of(arguments[0])
        if any(shape_of(argument) != shape for argument in arguments):
            raise MatlabError(f"sizes do not match: {' and '.join(map(describe, arguments))}.")
        groups = zip(*map(items_of, arguments), strict=True)
        results = [call(function, *group, nargout=nargout) for group in groups]
        if any(result is None for result in results):
            return None
        outputs = [[r[k] for r in results] for k in range(nargout)] if nargout > 1 else [results]
        return wanted(nargout, *(_collected(values, shape, uniform) for values in outputs))

    return apply


def _collected(values: list[Any], shape: tuple[int, ...], uniform: bool) -> Any:
    if not uniform:
        return Cell(values, shape)
    if any(count_of(value) != 1 for value in values):
        raise MatlabError("a result is not a scalar. Pass 'UniformOutput', false.")
    return reshape(horzcat(*values), np.array(shape))


define("cellfun", _mapping(list))
define("arrayfun", _mapping(_each))
define("bsxfun", lambda function, left, right: call(function, left, right))
define("num2cell", lambda value: Cell(_each(value), shape_of(value)))
define("cellstr", lambda value: value if isinstance(value, Cell) else Cell([value]))
define("iscellstr", lambda c: isinstance(c, Cell) and all(isinstance(x, str) for x in c))


@builtin
def cell2mat(cell: MatlabValue) -> MatlabValue:
    if len(cell.shape) > 2:
        raise MatlabError("cell2mat is supported for cells with two axes.")
    return vertcat(*(horzcat(*index(cell, row + 1, ":")) for row in range(cell.shape[0])))
