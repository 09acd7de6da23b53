"""Everything that ``pyxspde.matlab`` offers to a port."""

import copy as _copy
import keyword
from typing import Any

from pyxspde import calls
from pyxspde.errors import RunError
from pyxspde.matlab.bridge import callbacks, commands, lattice, problems, toolboxes, view
from pyxspde.matlab.bridge.faults import in_script_terms
from pyxspde.matlab.bridge.phase_functions import TOOLBOX
from pyxspde.matlab.bridge.real_first import real_first
from pyxspde.matlab.runtime import (
    assigning,
    calling,
    cells,
    elementary,
    files,
    histograms,
    indexing,
    numerics,
    operators,
    sparse_matrices,
    structs,
    system_io,
    values,
)
from pyxspde.matlab.runtime.registry import FUNCTIONS

# These only add to FUNCTIONS.
_LIBRARY = (callbacks, cells, commands, elementary, lattice, histograms, numerics, sparse_matrices)
calls.wrappers += [real_first, toolboxes.with_present_constants, in_script_terms]


def copy(value: Any) -> Any:
    """Return a value that can be changed without changing the original. Only structs need it."""
    return _copy.copy(value) if isinstance(value, values.Struct) else value


CORE: dict[str, Any] = {
    member.__name__: member
    for member in (
        *(values.Struct, values.Cell, values.String, copy, view.fold),
        *(indexing.index, indexing.content, indexing.contents, indexing.end, structs.field),
        *(assigning.at, operators.truth, indexing.columns, indexing.matches, system_io.caught),
        *(calling.outputs, calling.count_given, calling.argument, system_io.show, files.save),
        *(problems.callback, problems.problems, problems.quantum_stages),
    )
}
CORE["phase"] = TOOLBOX
# What ``catch`` catches: the faults of a script or of its run, but not an interruption.
CORE["errors"] = (
    *(ArithmeticError, AttributeError, LookupError, NameError),
    *(OSError, RunError, TypeError, ValueError),
)
NAMES = {
    name + "_" * keyword.iskeyword(name): f for name, f in FUNCTIONS.items() if "." not in name
} | CORE
