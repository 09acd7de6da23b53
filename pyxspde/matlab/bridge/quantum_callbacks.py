"""A quantum script's functions, as operators and callbacks of ``pyxspde.quantum``."""

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyxspde.kernels.arrays import Array, Untraceable
from pyxspde.kernels.tracing import current_trace, traceable
from pyxspde.kernels.tracing.matrix_products import matrix_product
from pyxspde.matlab.bridge import result_shapes
from pyxspde.matlab.bridge.names import PARAMETERS
from pyxspde.matlab.bridge.plain import as_list
from pyxspde.matlab.bridge.quantum_terms import OfTime, OperatorSum, as_sum, chosen, formulas_of
from pyxspde.matlab.bridge.time_formulas import Formula, applied, over_branches
from pyxspde.matlab.bridge.versions import Version
from pyxspde.matlab.bridge.view import CURRENT_CALL, ScriptCall, StructView
from pyxspde.matlab.runtime.calling import call
from pyxspde.matlab.runtime.sparse_matrices import compressed
from pyxspde.matlab.runtime.sparse_storage import SparseMatrix
from pyxspde.matlab.runtime.values import (
    MatlabError,
    Struct,
    concrete,
    count_of,
    describe,
    is_traced,
    numbers,
    padded,
    shape_of,
    simplest,
    trimmed,
)
from pyxspde.quantum.products import Action, Summand, tidy
from pyxspde.quantum.system import MOST_TRIED_STATES, matrix_at

# A matrix with more rows than this, whose elements depend on time, takes seconds to trace.
_MOST_TRACED_ROWS = 12


class NeedsRunError(BaseException):
    """A function read what only a run knows. It is no fault for a script to ``catch``."""


class ConstantsOnly(Struct):
    """The struct before a run, which has the script's constants but no time or step."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "ranges" and (given := as_list(self._stage.given.get(name))):  # As in a sweep.
            return self._stage.read.setdefault(name, given[0])
        raise NeedsRunError


class QuantumStage(NamedTuple):
    """A stage's fields, and the form in which its script sees a state.

    ``read`` collects the parameters that have gone into its matrices.
    """

    given: Mapping[str, Any]
    version: Version
    levels: tuple[int, ...]
    is_mixed: bool
    has_functions: bool
    read: dict[str, Any]

    @property
    def size(self) -> int:
        return math.prod(self.levels)

    def before_run(self) -> Struct:
        known = {k: v for k, v in self.given.items() if k not in PARAMETERS}
        return ConstantsOnly(**known, _stage=self)

    def at_any_time(self) -> Struct:
        return ConstantsOnly(**vars(self.before_run()) | {"t": OfTime()})


def call_with(stage: QuantumStage, function: Any, arguments: tuple, p: Any) -> Any:
    """Call a script's function, with its view of ``p`` as the last argument."""
    function = traceable(function) if current_trace() else function
    if isinstance(p, SimpleNamespace):  # A time to look at, before there is a run.
        p = Struct(**{**stage.given, "t": p.t})
    if isinstance(p, Struct):
        return call(function, *arguments, p)
    token = CURRENT_CALL.set(ScriptCall(stage.given, stage.version, p))
    try:
        return call(function, *arguments, StructView(p, stage.version, stage.given))
    finally:
        CURRENT_CALL.reset(token)


def seen(stage: QuantumStage, psi: Array) -> Any:
    """Return wave functions as the script has them: with an axis for each mode, or as columns."""
    if not stage.has_functions or len(psi) != stage.size:
        return psi
    count = len(stage.levels)
    by_mode = psi.reshape((*stage.levels[::-1], psi.shape[-1]))
    return by_mode.transpose((*reversed(range(count)), count))


def columns(stage: QuantumStage, value: Any, paths: int) -> Array:
    """Return a script's wave functions as (states, paths), or one for all paths."""
    value, levels, size = numbers(value), stage.levels, stage.size
    count, elements = len(levels), math.prod(value.shape)
    if elements == size and value.shape in ((size, 1), (1, size)):
        return value.reshape(size, 1)
    if value.shape == (size, paths):
        return value
    shape = padded(value.shape, count + 1)
    lengths = (*levels, paths if shape[-1] > 1 else 1)
    if stage.has_functions and len(shape) == count + 1:
        if all(n in (1, m) for n, m in zip(shape, lengths, strict=True)):
            full = np.broadcast_to(value.reshape(shape), lengths)
            return full.transpose((*reversed(range(count)), count)).reshape(size, lengths[-1])
    elif value.shape in ((1, 1), (1, paths)):
        return np.broadcast_to(value, (size, value.shape[1]))
    needed = trimmed(levels if stage.has_functions else (size,))
    raise MatlabError(f"the state is {describe(value)}, but nmax and modes make it {needed}.")


def density_matrix(stage: QuantumStage, value: Any) -> np.ndarray:
    """Return a matrix as it is, and a wave function as its projector."""
    value, size = concrete(value), stage.size
    if value.shape in ((size, 1), (1, size)):
        return np.outer(value, value.conj())
    if value.shape not in ((size, size), (1, 1)):
        raise MatlabError(f"the density matrix is {describe(value)}, but there are {size} states.")
    return np.broadcast_to(value, (size, size))


def first_state(stage: QuantumStage, function: Any, v: Array, p: Any) -> Array:
    return _state_from(stage, function, (v,), p)


def next_state(stage: QuantumStage, function: Any, state: Array, w: Array, p: Any) -> Array:
    """Call ``transfer`` or ``deriv``."""
    return _state_from(stage, function, (state, w), p)


def observed(stage: QuantumStage, function: Any, state: Array, p: Any) -> Array:
    if not stage.is_mixed:
        value = call_with(stage, function, (seen(stage, state),), p)
        return result_shapes.as_lines(value, (), p._paths)
    values = (call_with(stage, function, own, p) for own in _each_path((state,), p))
    return np.stack([concrete(value).ravel(order="F") for value in values], axis=-1)


def observable(function: Any, levels: Any, version: Version) -> Callable[[Array, Any], Array]:
    """Return ``observed`` for a port, which has no struct."""
    stage = QuantumStage({}, version, tuple(round(n) for n in levels), False, True, {})
    return partial(_observed_as_given, stage, function)


def _observed_as_given(stage: QuantumStage, function: Any, state: Array, p: Any) -> Array:
    return observed(stage._replace(is_mixed=state.ndim == 3), function, state, p)


def _state_from(stage: QuantumStage, function: Any, arrays: tuple, p: Any) -> Array:
    if not stage.is_mixed:
        arrays = (*(seen(stage, state) for state in arrays[:-1]), arrays[-1])
        return columns(stage, call_with(stage, function, arrays, p), p._paths) + 0j
    values = (call_with(stage, function, own, p) for own in _each_path(arrays, p))
    return np.stack([density_matrix(stage, value) for value in values], axis=-1) + 0j


def _each_path(arrays: tuple, p: Any) -> list[tuple]:
    """Return the arguments for one path at a time, since a density matrix has no path axis."""
    if current_trace():
        raise Untraceable("a script's density matrix has no axis for the paths")
    return [
        tuple(x[..., n] if np.ndim(x) > 2 else x[:, [n]] if np.ndim(x) else x for x in arrays)
        for n in range(p._paths)
    ]


def operator_of(stage: QuantumStage, name: str, function: Any, modes: Any = None) -> Any:
    """Return ``H``, ``expect`` or, with ``modes``, an ``L``: in constant matrices if it can be."""
    if not callable(function):
        if stage.has_functions and count_of(function) > 1:
            raise MatlabError(f"{name} must be a function handle, not {describe(function)}.")
        return _sparse(stage, name, function)
    # Any true fault comes again below, where the function is called on numbers.
    with contextlib.suppress(Exception, NeedsRunError):
        return _as_terms(stage, function, modes)
    if not stage.has_functions:
        made = partial(call_with, stage, function, () if modes is None else (modes,))
        try:
            return _sparse(stage, name, made(stage.before_run()))
        except NeedsRunError:
            return Action(
                *(partial(_multiplied, stage, name, made, flag) for flag in (False, True))
            )
    if modes is None:
        action = Action(*[partial(_applied, stage, function)] * 2)
    else:
        action = Action(*(partial(_applied_to_modes, stage, function, k) for k in (modes, -modes)))
    try:
        return _as_matrix(stage, action) if stage.size <= MOST_TRIED_STATES else action
    except NeedsRunError:
        return action


def _as_terms(stage: QuantumStage, function: Any, modes: Any) -> Any:
    """Return Σ f(t) M, or raise an error if the function is not of that form."""
    leading = [] if modes is None else [modes]
    state = [OperatorSum.state(stage.levels)] if stage.has_functions else []

    def read() -> OperatorSum:
        value = call(function, *leading, *state, *[stage.at_any_time()] * (not (leading and state)))
        if count_of(value) == 1 and (not state or value == 0):
            value = value * (state[0] if state else SparseMatrix(sp.eye_array(stage.size)))
        value = as_sum(value)
        if value.shape != (state[0].shape if state else (stage.size,) * 2) or bool(state) != bool(
            value.levels
        ):
            raise Untraceable("it has another shape than the state")
        return value

    return over_branches(read, chosen).mapped(tidy).as_pairs()


def rates_of_time(stage: QuantumStage, function: Any) -> np.ndarray | None:
    """Return the formula of each rate, if the function can be read so."""

    def choose(test: Formula, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.frompyfunc(partial(applied, np.where, test), 2, 1)(first, second)

    with contextlib.suppress(Exception, NeedsRunError):
        return over_branches(
            lambda: formulas_of(numbers(call(function, stage.at_any_time()))), choose
        )
    return None


def _as_matrix(stage: QuantumStage, action: Action) -> Any:
    """Return an action's matrix, unless it is not linear, as a mean field is not."""
    p, generator = stage.before_run(), np.random.default_rng(0)
    psi = generator.standard_normal((stage.size, 4)).view(complex)
    moved, matrix = action.apply(psi, p), tidy(matrix_at((Summand(action),), stage.size, p))
    return matrix if np.allclose(matrix @ psi, moved, 0, 1e-12 * abs(moved).max()) else action


def _sparse(stage: QuantumStage, name: str, value: Any) -> sp.csr_array:
    if count_of(value) == 1:
        return tidy(concrete(value).item() * sp.eye_array(stage.size))
    _require_square(stage, name, value)
    return tidy(compressed(value))


def _require_square(stage: QuantumStage, name: str, matrix: Any) -> None:
    if shape_of(matrix) != (stage.size,) * 2:
        raise MatlabError(
            f"{name} gives {describe(matrix)}, but nmax and modes make {stage.size} states."
        )


def _multiplied(
    stage: QuantumStage, name: str, made: Callable, is_adjoint: bool, x: Array, p: Any
) -> Array:
    if current_trace() and stage.size > _MOST_TRACED_ROWS:
        raise Untraceable(f"{name} makes a large matrix anew at each time")
    matrix = made(p)
    matrix = matrix if isinstance(matrix, SparseMatrix) else numbers(matrix)
    matrix = np.conj(matrix).T if is_adjoint else matrix
    if matrix.shape == (1, 1):
        return simplest(matrix) * x
    _require_square(stage, name, matrix)
    if is_traced(matrix):
        return np.tensordot(matrix, x, 1)
    return matrix_product(compressed(matrix), x)


def _applied(stage: QuantumStage, function: Any, psi: Array, p: Any) -> Array:
    value = call_with(stage, function, (seen(stage, psi),), p)
    return np.broadcast_to(columns(stage, value, psi.shape[-1]), psi.shape)


def _applied_to_modes(stage: QuantumStage, function: Any, modes: Any, psi: Array, p: Any) -> Array:
    value = call(traceable(function) if current_trace() else function, modes, seen(stage, psi))
    return np.broadcast_to(columns(stage, value, psi.shape[-1]), psi.shape)
