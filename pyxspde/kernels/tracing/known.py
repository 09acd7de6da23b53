"""Values that are known while tracing, but must not shape the graph: parameters and step sizes."""

import math
import operator
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

# Larger results, such as functions on the lattice, become plain arrays.
_LARGEST = 512


class Known:
    """Acts as ``value``, and repeats arithmetic on ``probe``, which starts as an arbitrary number.

    A 0, a 1 or an equality counts as structure only if the probe has it too. So the real part of
    ``1j * omega`` is dropped, but ``omega = 0`` gives the same graph as any other value. A probe
    never reaches a result.
    """

    __slots__ = ("probe", "value")

    def __init__(self, value: Any, probe: Any) -> None:
        self.value = value
        self.probe = probe

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Let ``isinstance(p.omega, float)`` hold, as it does without tracing."""
        return type(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype, copy=copy or None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(_overrides(item) for item in (*inputs, *options.get("out", ()))):
            return NotImplemented
        if method == "__call__" and not options:
            return _on_both(ufunc, *inputs)
        return getattr(ufunc, method)(*concrete(inputs), **concrete(options))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in Known.__slots__:
            raise AttributeError(name)
        if name in ("real", "imag", "T"):
            return _on_both(operator.attrgetter(name), self)
        if name in ("conj", "conjugate", "reshape", "transpose") and hasattr(self.value, name):
            return lambda *args, **options: _on_both(
                operator.methodcaller(name, *args, **options), self
            )
        return getattr(self.value, name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Known, (self.value, self.probe)


class _KnownArray(Known):
    """Only arrays have items: NumPy would take a scalar that had them for a sequence."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return _on_both(operator.itemgetter(concrete(key)), self)

    def __setitem__(self, key: Any, item: Any) -> None:
        self.value[concrete(key)] = concrete(item)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if not all(issubclass(kind, np.ndarray | Known) for kind in types):
            return NotImplemented
        if function in (np.reshape, np.transpose, np.real, np.imag) and not options:
            return _on_both(function, self, *concrete(args[1:]))
        return function._implementation(*concrete(args), **concrete(options))

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Any:
        return (self[n] for n in range(len(self)))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _KnownArray, (self.value, self.probe)


def known(name: str, value: Any) -> Any:
    """Wrap a number or a small array, whose zeros do count as structure. Return others as is."""
    value = concrete(value) if isinstance(value, Known) else value
    if not _is_wrappable(value):
        return value
    probe: Any = 0.5 + zlib.crc32(name.encode()) / 2**34
    if np.iscomplexobj(value):
        probe = complex(probe, probe**2)
    if np.ndim(value):
        probe = (value != 0) * (probe + np.arange(value.size).reshape(value.shape) / 4099)
    return _wrap(value, probe)


def concrete(value: Any) -> Any:
    """Return ``value`` with every ``Known`` in it, or in its containers, replaced by its value."""
    if isinstance(value, Known):
        return value.value
    if type(value) in (list, tuple):
        return type(value)(concrete(item) for item in value)
    if type(value) is dict:
        return {key: concrete(item) for key, item in value.items()}
    return value


def stacked(items: Any) -> Any:
    """Return ``np.array(items)`` for nested lists of known values and numbers."""

    def probes(item: Any) -> Any:
        if isinstance(item, Known):
            return item.probe
        return list(map(probes, item)) if isinstance(item, list | tuple) else item

    value = np.array(concrete(items))
    return _wrap(value, np.array(probes(items))) if _is_wrappable(value) else value


def _is_wrappable(value: Any) -> bool:
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return value.dtype.kind in "ifc" and value.size <= _LARGEST
    return type(value) in (int, float, complex)


def _wrap(value: Any, probe: Any) -> Known:
    return (_KnownArray if np.ndim(value) else Known)(value, probe)


def _overrides(item: Any) -> bool:
    """Say whether an operand is a tracer, or something else with its own rules for ufuncs."""
    handler = getattr(type(item), "__array_ufunc__", np.ndarray.__array_ufunc__)
    return handler not in (np.ndarray.__array_ufunc__, Known.__array_ufunc__)


def _on_both(function: Callable[..., Any], *args: Any) -> Any:
    value = function(*concrete(args))
    if not _is_wrappable(value):
        return value
    try:
        with np.errstate(all="ignore"):
            probe = function(*(arg.probe if isinstance(arg, Known) else arg for arg in args))
    except (ArithmeticError, TypeError, ValueError):
        probe = np.full(np.shape(value), np.nan)
    return _wrap(value, probe)


def _arithmetic(function: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(*args: Any) -> Any:
        if _overrides(args[-1]):
            return NotImplemented
        return _on_both(function, *(args[::-1] if reflected else args))

    return method


def _on_value(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(*args: Any) -> Any:
        return NotImplemented if _overrides(args[-1]) else function(*concrete(args))

    return method


def _in_place(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Known, other: Any) -> Known:
        function(self.value, concrete(other))
        return self

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    setattr(Known, f"__{_name}__", _arithmetic(getattr(operator, _name)))
    setattr(Known, f"__r{_name}__", _arithmetic(getattr(operator, _name), reflected=True))
    setattr(_KnownArray, f"__i{_name}__", _in_place(getattr(operator, "i" + _name)))
for _name in ("and", "or", "xor", "lshift", "rshift"):
    setattr(Known, f"__{_name}__", _arithmetic(getattr(operator, f"__{_name}__")))
    setattr(Known, f"__r{_name}__", _arithmetic(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("neg", "pos", "abs"):
    setattr(Known, f"__{_name}__", _arithmetic(getattr(operator, _name)))
_CONVERSIONS: list[Any] = [bool, int, float, complex, hash, repr, str, format, round, divmod]
_CONVERSIONS += [math.floor, math.ceil, math.trunc, operator.index, operator.invert]
_CONVERSIONS += [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]
for _function in _CONVERSIONS:
    setattr(Known, f"__{_function.__name__}__", _on_value(_function))
