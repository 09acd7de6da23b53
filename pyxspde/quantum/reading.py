"""Reading Hamiltonians, collapse operators and rates in the forms that users give them."""

import numbers
import types
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import attrs
import numpy as np
import scipy.sparse as sp

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.kernels.tracing import current_trace, traceable
from pyxspde.problem import validation
from pyxspde.quantum.equations import NOISES, Collapse
from pyxspde.quantum.operators import Dims, as_matrix, dims_of, is_function, read_dims
from pyxspde.quantum.products import Action, Sum, Summand, folded, matrix_function, scaled

# A theta that is typed to four digits counts as having modulus 1.
_THETA_TOLERANCE = 1e-3


@attrs.frozen
class OfContext:
    """A rate that is a ``function`` of the whole of ``p``, as in a script, and not of t alone."""

    function: Callable[[Any], Array]


class OperatorReader:
    """Reads the operators of one problem, which must all be on the same modes.

    Attributes:
        bosons: The modes that are known to be oscillators.
        checks: What is to be called with ``p`` at times across the range.
    """

    def __init__(self, dims: Any, origin: float) -> None:
        self.bosons: set[int] = set()
        self.checks: list[Callable[[Any], object]] = []
        self._origin = origin
        self._size: tuple[str, int] | None = None
        self._dims: tuple[str, Dims] | None = None
        if dims is not None:
            levels = read_dims("dims", dims)
            self.note("dims", int(np.prod(levels, dtype=object)), levels)

    @property
    def dims(self) -> Dims | None:
        return self._dims[1] if self._dims else (self._size[1],) if self._size else None

    def note(self, name: str, size: int, dims: Dims | None) -> None:
        """Refuse a shape that differs from those before it."""
        self._size = first, known = self._size or (name, size)
        if size != known:
            raise InputError(f"{name} has {size} states, but {first} has {known}.")
        if dims is None or (len(dims) == 1 and self._dims):
            return
        if self._dims and len(self._dims[1]) > 1 and self._dims[1] != dims:
            first, levels = self._dims
            raise InputError(
                f"{name} is on modes of {list(dims)} levels, but {first} on {list(levels)}."
            )
        self._dims = name, dims

    def matrix(self, name: str, value: Any) -> sp.csr_array:
        matrix = as_matrix(name, value)
        self.note(name, matrix.shape[0], dims_of(value))
        self.bosons |= getattr(value, "_bosons", set())
        return matrix

    def operator(self, name: str, value: Any) -> Sum:
        """Read O, [O, f], [O0, [O1, f], ...], a QobjEvo, or a function of t that returns O."""
        if value is None or (isinstance(value, numbers.Number) and value == 0):
            return ()
        if isinstance(value, Action):
            return (Summand(value),)
        if hasattr(value, "to_list") and all(map(_is_plain_term, terms := value.to_list())):
            value = terms
        if is_function(value):
            size = self.matrix(f"{name}(t)", _call(name, value, self._origin)).shape[0]
            return (Summand(matrix_function(partial(_matrix_of_time, name, value, size))),)
        if is_pair(value):
            matrix, factor = self.matrix(name, value[0]), value[1]
            if isinstance(factor, numbers.Number):
                return (Summand(matrix * factor),)
            if not is_function(factor):
                expected = "a function of t (qutip.QobjEvo converts strings and arrays)"
                validation.refuse(f"The coefficient in {name}", factor, expected)
            if _takes_args(factor):
                factor = partial(factor, args={})
            coefficient = partial(_of_time, f"The coefficient in {name}", factor)
            self.checks.append(partial(_require_number, f"The coefficient in {name}", coefficient))
            return (Summand(matrix, coefficient),)
        if is_list(value):
            terms = (self.operator(f"{name}[{n}]", item) for n, item in enumerate(value))
            return folded(summand for term in terms for summand in term)
        return (Summand(self.matrix(name, value)),)

    def collapse_operators(self, c_ops: Any, jump_operators: Any, gamma: Any) -> list[Sum]:
        """Return those of ``c_ops``, and then √(2γ) L for each L."""
        found = [self.operator(f"c_ops[{n}]", c) for n, c in enumerate(each_of(c_ops))]
        operators = each_of(jump_operators)
        if bool(operators) != bool(validation.entries(gamma)):
            raise InputError("L and gamma go together: give both, or use c_ops.")
        for n, rate in enumerate(for_each("gamma", gamma, len(operators), "L")):
            name, operator = f"gamma[{n}]", self.operator(f"L[{n}]", operators[n])
            if is_function(rate) or isinstance(rate, OfContext):
                rate = (
                    rate.function if isinstance(rate, OfContext) else partial(_of_time, name, rate)
                )
                self.checks.append(partial(require_rate, name, rate))
                found.append(scaled(operator, partial(amplitude, rate)))
            else:
                found.append(scaled(operator, np.sqrt(2 * checked_rate(name, rate))))
        return found


def channels_of(operators: list[Sum], unravel: Any, theta: Any) -> tuple[Collapse, ...]:
    """Give each collapse operator its detection, and drop those that vanish."""
    channels = []
    kinds, phases = (
        for_each(name, value, len(operators), "collapse operator")
        for name, value in (("unravel", unravel), ("theta", theta))
    )
    for given in validation.entries(unravel):
        validation.choice("unravel", given, tuple(NOISES))
    for operator, kind, given in zip(operators, kinds, phases, strict=True):
        phase = None if given is None else checked_theta("theta", given)
        implied = "jump" if phase is None else "homodyne" if phase else "heterodyne"
        kind = implied if kind is None else validation.choice("unravel", kind, tuple(NOISES))
        if phase is not None and kind != implied:
            raise InputError(f"theta={given!r} means {implied} detection, but unravel is {kind!r}.")
        if any(not sp.issparse(own) or own.count_nonzero() for own, _ in operator):
            channels.append(Collapse(folded(scaled(operator, phase or 1)), kind))
    return tuple(channels)


def checked_theta(name: str, theta: Any) -> complex:
    size: Any = abs(theta) if isinstance(theta, int | float | complex | np.number) else np.nan
    if size != 0 and not abs(size - 1) < _THETA_TOLERANCE:
        raise InputError(
            f"{name} must be 0, or have modulus 1, but it is {theta}. It is exp(iφ), not the "
            "angle φ of the quadrature."
        )
    return complex(theta / size) if size else 0


def checked_rate(name: str, rate: Any, when: str = "") -> float:
    is_real = np.ndim(rate) == 0 and np.asarray(rate).dtype.kind in "biufc" and not np.imag(rate)
    if not is_real or not 0 <= np.real(rate) < np.inf:
        fault = "is negative" if is_real and np.real(rate) < 0 else "is not a finite real number"
        raise InputError(f"The rate {name} {fault}{when}: it is {rate}.")
    return float(np.real(rate))


def require_rate(name: str, rate: Callable[[Any], Array], p: Any) -> None:
    checked_rate(name, rate(p), f" at t = {p.t:g}")


def amplitude(rate: Callable[[Any], Array], p: Any) -> Array:
    """Return √(2γ), which is NaN if γ has turned negative."""
    return np.sqrt(2.0 * np.real(rate(p)))


def for_each(name: str, value: Any, count: int, of: str) -> list[Any]:
    if not validation.is_sequence(value):
        return [value] * count
    if len(values := validation.entries(value)) != count:
        raise InputError(f"{name} has {len(values)} entries, but needs {count}: one for each {of}.")
    return values


def each_of(value: Any) -> list[Any]:
    """Return the items of a list of operators, of which one operator is the shortest."""
    if isinstance(value, Iterable) and not hasattr(value, "__len__") and not sp.issparse(value):
        value = list(value)
    return (
        [] if value is None else list(value) if is_list(value) and not is_pair(value) else [value]
    )


def is_list(value: Any) -> bool:
    """Tell a list of operators from the rows of one matrix."""
    if isinstance(value, np.ndarray):
        return value.ndim == 3 or value.dtype == object
    return type(value) in (list, tuple) and not (value and all(map(_is_row, value)))


def is_pair(value: Any) -> bool:
    """Say whether a value is an operator with its coefficient."""
    if type(value) not in (list, tuple) or len(value) != 2:
        return False
    first, second = value
    if is_function(first) or isinstance(first, numbers.Number) or is_list(first):
        return False
    if not is_function(second) or hasattr(second, "to_list"):
        return isinstance(second, numbers.Number | str) or (_is_row(second) and not _is_row(first))
    try:
        return np.size(result := second(0.0)) == 1 and dims_of(result) is None
    except Exception:  # It is called again, at the right time and with its name.
        return True


def _takes_args(function: Callable) -> bool:
    """Say whether a coefficient is written f(t, args), as QuTiP 4 required."""
    if not isinstance(function, types.FunctionType) or function.__defaults__:
        return False
    code = function.__code__
    return code.co_argcount == 2 and code.co_varnames[1] == "args"


def _is_row(value: Any) -> bool:
    return validation.is_flat(value)


def _is_plain_term(term: Any) -> bool:
    return not is_function(term[0] if isinstance(term, list) else term)


def _call(name: str, function: Callable, t: Any) -> Any:
    if current_trace():
        return traceable(function)(t)
    try:
        return function(t)
    except Exception as error:
        raise InputError(
            f"{name}, a function of t alone, failed at t = {t:g}: {type(error).__name__}: {error}"
        ) from error


def _of_time(name: str, function: Callable, p: Any) -> Array:
    return _call(name, function, p.t)


def _matrix_of_time(name: str, function: Callable, size: int, p: Any) -> sp.csr_array:
    matrix = as_matrix(f"{name}(t)", _call(name, function, p.t))
    if matrix.shape[0] != size:
        raise InputError(f"{name}(t) has {matrix.shape[0]} states at t = {p.t:g}, not {size}.")
    return matrix


def _require_number(name: str, coefficient: Callable[[Any], Array], p: Any) -> None:
    value = np.asarray(coefficient(p))
    if value.ndim or value.dtype.kind not in "biufc" or not np.isfinite(value):
        raise InputError(f"{name} must give a finite number, but at t = {p.t:g} it gave {value}.")
