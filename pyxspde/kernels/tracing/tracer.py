"""The stand-in for an array. What each NumPy function does to it is registered by other modules."""

import inspect
import math
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.graph import Graph, Node
from pyxspde.kernels.tracing.callers import note_operation
from pyxspde.kernels.tracing.known import Known
from pyxspde.kernels.tracing.layout import Layout, full_length
from pyxspde.kernels.tracing.thread_state import active, current_caller, current_trace  # noqa: F401

Handler = TypeVar("Handler", bound=Callable[..., Any])

# By space axis: the sites that a view shows, and how many its memory has.
Window = dict[int, tuple[np.ndarray, int]]

HANDLERS: dict[Any, Callable[..., Any]] = {}


def implements(*functions: Any) -> Callable[[Handler], Handler]:
    """Register what some NumPy functions do when a tracer is among their arguments."""

    def register(handler: Handler) -> Handler:
        HANDLERS.update(dict.fromkeys(functions, handler))
        return handler

    return register


def map_nodes(function: Callable[..., Any], *arrays: np.ndarray, results: int = 1) -> Any:
    """Apply a function to each element of some object arrays, which broadcast."""
    out = np.frompyfunc(function, len(arrays), results)(*arrays)
    return np.asarray(out, object) if results == 1 else [np.asarray(x, object) for x in out]


class Memory:
    """What an array and its views share.

    Whether NumPy's ``reshape`` gives a view or a copy depends on strides, which are not always
    known. Such a result gets a twin memory: once either is written, the other cannot be read.
    """

    __slots__ = ("seen", "writes")

    def __init__(self, twin: "Memory | None" = None) -> None:
        self.writes: list[int] = twin.writes if twin else [0]
        self.seen = self.writes[0]

    def check(self) -> None:
        if self.seen != self.writes[0]:
            raise Untraceable(
                "an array was changed in place while a reshaped or broadcast form of it was in "
                "use; take a .copy() first"
            )

    def record_write(self) -> None:
        self.check()
        self.writes[0] = self.seen = self.seen + 1


class Tracer:
    """An array of nodes, with length 1 where ``layout`` says that a dimension is symbolic.

    ``stored`` holds object arrays: the real part, and for a complex dtype the imaginary one. Views
    share them, and a slice of space is a ``window`` on them. Integers are held as floats.
    """

    __slots__ = ("dtype", "is_python", "layout", "memory", "shape", "stored", "trace", "window")
    __hash__ = None  # type: ignore[assignment]

    def __init__(
        self,
        trace: Any,
        stored: list[np.ndarray],
        layout: Layout,
        dtype: Any,
        memory: Memory | None = None,
        window: Window | None = None,
    ) -> None:
        self.trace = trace
        self.stored = stored
        self.layout = layout
        self.dtype = np.dtype(dtype)
        self.memory = memory or Memory()
        self.window = window or {}
        self.shape = tuple(map(full_length, stored[0].shape, layout))
        # The time is a Python float, whose comparisons add as integers where NumPy's do not.
        self.is_python = False

    @property
    def graph(self) -> Graph:
        return self.trace.graph

    def parts(self) -> list[np.ndarray]:
        """Return the present nodes, which the caller must not change."""
        self.memory.check()
        if not self.window:
            return self.stored
        windows = [(axis, sites.tolist()) for axis, (sites, _) in self.window.items()]

        def shown(node: Node) -> Node:
            for axis, sites in windows:
                node = self.graph.take(node, axis, sites)
            return node

        return [map_nodes(shown, part) for part in self.stored]

    def view(self, stored: list[np.ndarray], layout: Layout, dtype: Any = None) -> "Tracer":
        return Tracer(self.trace, stored, layout, dtype or self.dtype, self.memory, self.window)

    def copy(self, order: str = "C") -> "Tracer":
        self.trace.has_permuted |= order == "F"
        return Tracer(self.trace, [part.copy() for part in self.parts()], self.layout, self.dtype)

    def __copy__(self) -> "Tracer":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "Tracer":
        return self.copy()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> Any:
        return self.transpose()

    @property
    def real(self) -> "Tracer":
        return self.view(self.stored[:1], self.layout, float) if self.dtype.kind == "c" else self

    @real.setter
    def real(self, value: Any) -> None:
        self.real[...] = value

    @property
    def imag(self) -> "Tracer":
        if self.dtype.kind == "c":
            return self.view(self.stored[1:], self.layout, float)
        zeros = HANDLERS[np.zeros_like](self)
        zeros.stored[0].flags.writeable = False
        return zeros

    @imag.setter
    def imag(self, value: Any) -> None:
        self.imag[...] = value

    def conjugate(self) -> Any:
        return HANDLERS[np.ufunc](np.conjugate, self) if self.dtype.kind == "c" else self

    conj = conjugate

    def astype(self, dtype: Any, *, copy: bool = True, order: str = "K") -> Any:
        return HANDLERS["astype"](self, dtype, copy=copy)

    def reshape(self, *shape: Any, order: str = "C") -> Any:
        return HANDLERS[np.reshape](self, shape[0] if len(shape) == 1 else shape, order)

    def transpose(self, *axes: Any) -> Any:
        return HANDLERS[np.transpose](self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self, order: str = "C") -> Any:
        return self.reshape(-1, order=order).copy()

    def clip(self, min: Any = None, max: Any = None, **options: Any) -> Any:
        return self.__array_function__(np.clip, (), (self, min, max), options)

    def fill(self, value: Any) -> None:
        self[...] = value

    def _fourier(self, axes: tuple[int, ...], inverse: bool) -> Any:
        return HANDLERS["fourier"](self, axes, inverse)

    def _mode_filter(self, bases: tuple[str, ...], multiplier: Any, real: bool) -> Any:
        return HANDLERS["mode_filter"](self, bases, multiplier, real)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in Tracer.__slots__:
            raise AttributeError(name)
        if name in _METHODS:
            return lambda *args, **options: getattr(np, name)(self, *args, **options)
        if hasattr(np.ndarray, name):
            raise Untraceable(f"an array's .{name} cannot be traced")
        raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return np.floor_divide(self, other), np.remainder(self, other)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[n] for n in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return HANDLERS[operator.getitem](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        HANDLERS[operator.setitem](self, key, value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(_has_own_ufuncs(item) for item in inputs):
            return NotImplemented
        name = f"{ufunc.__name__}.{method}".removesuffix(".__call__")
        is_call = method == "__call__"
        try:
            if is_call and ufunc in HANDLERS:
                return _call(name, HANDLERS[ufunc], inputs, dict(options))
            handler = HANDLERS.get(np.ufunc if is_call else f"ufunc.{method}")
            return _call(name, handler, (ufunc, *inputs), dict(options))
        except (Untraceable, ValueError) as error:
            function = ufunc if is_call else getattr(ufunc, method)
            if caller := _caller(error, options):
                return caller.call(function, inputs, options, name)
            note_operation(error, function, inputs, options if is_call else {"axis": 0} | options)
            raise

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if not all(issubclass(kind, np.ndarray | Tracer | Known) for kind in types):
            return NotImplemented
        name = f"{function.__module__}.{function.__name__}"
        try:
            return _call(name, HANDLERS.get(function), args, dict(options))
        except (Untraceable, ValueError) as error:
            if caller := _caller(error, options):
                return caller.call(function, args, options, name)
            note_operation(error, function, args, options)
            raise

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return as_plain_array(sys._getframe(1))

    def __bool__(self) -> NoReturn:
        raise Untraceable(
            "Python's if, and, or, min or max was used on a field or on the time; "
            "np.where, &, |, np.minimum and np.maximum can be traced"
        )

    def _as_number(self, *args: Any) -> NoReturn:
        raise Untraceable(
            "a field or the time was used as a Python number; NumPy's functions can be traced, "
            "and so can assignment to an array from np.zeros_like(a)"
        )

    __float__ = __int__ = __complex__ = __index__ = __round__ = __contains__ = _as_number

    def __format__(self, spec: str) -> str:
        raise Untraceable("a field or the time was formatted as text")

    def __str__(self) -> str:
        raise Untraceable("a field or the time was printed")

    def __repr__(self) -> str:
        return f"Tracer(shape={self.shape}, dtype={self.dtype})"


_METHODS = {"sum", "mean", "prod", "max", "min", "any", "all", "var", "std", "cumsum", "cumprod"}
_METHODS |= {"dot", "diagonal", "ravel", "squeeze", "swapaxes", "take", "repeat", "round"}


def as_plain_array(caller: Any) -> np.ndarray:
    """Refuse to give a tracer's numbers to the code of a frame."""
    package = caller.f_globals.get("__name__", "").partition(".")[0]
    if package == "scipy" and caller.f_code.co_name == "_matmul_dispatch":
        # A sparse matrix then leaves the product to __rmatmul__ or __rmul__.
        return np.empty((), object)
    if package in ("numpy", "scipy"):
        raise Untraceable(f"{package}'s {caller.f_code.co_name} cannot be traced")
    raise Untraceable(
        "a field was turned into a plain array; np.zeros_like(a), np.stack, lists of "
        "components, and M @ a in place of M.dot(a) can be traced"
    )


def _caller(error: Exception, options: dict[str, Any]) -> Any:
    """Return the ``calling_out.Caller`` that may leave a failed operation to NumPy, if any."""
    may_call = isinstance(error, Untraceable) and options.get("out") is None
    return current_caller() if may_call else None


def _has_own_ufuncs(item: Any) -> bool:
    """Say whether an operand, such as a tuple of cells, should handle an operation itself."""
    kind = type(item)
    return hasattr(kind, "__array_ufunc__") and not issubclass(kind, np.ndarray | Tracer | Known)


def _call(name: str, handler: Any, args: Any, options: dict[str, Any]) -> Any:
    if handler is None:
        raise Untraceable(f"{name} cannot be traced")
    out = options.pop("out", None)
    out = out[0] if isinstance(out, tuple) else out
    if out is not None and not isinstance(out, Tracer):
        raise Untraceable(
            "a plain array was updated in place with a field; start from np.zeros_like(a), "
            "or write x = x + y"
        )
    where = options.pop("where", True) if out is not None else True
    if where is not True and handler is not HANDLERS[np.ufunc]:
        raise Untraceable(f"{name} cannot be traced with where=")
    try:
        result = handler(*args, **options)
    except TypeError:
        try:
            inspect.signature(handler).bind(*args, **options)
        except TypeError as error:
            raise Untraceable(f"{name} cannot be traced with these arguments: {error}") from None
        raise
    if out is None:
        return result
    if np.ndim(result) > out.ndim:
        raise ValueError(f"output of shape {out.shape} does not match the shape {result.shape}")
    HANDLERS[np.copyto](out, result, where=where)
    return out


def _is_python(item: Any) -> bool:
    if isinstance(item, Tracer):
        return item.is_python
    return isinstance(item, int | float | complex) and not isinstance(item, np.generic)


def _operator(ufunc: np.ufunc, reflected: bool = False, counts: bool = True) -> Callable[..., Any]:
    def method(self: Tracer, *others: Any) -> Any:
        args = (*others, self) if reflected else (self, *others)
        is_python = self.is_python and all(map(_is_python, others))
        if is_python and counts and self.dtype == bool:
            args = tuple(arg.astype(int) if arg is self else arg for arg in args)
        if others and getattr(others[0], "__array_ufunc__", True) is None:
            return NotImplemented
        if any(type(arg).__module__.startswith("scipy.sparse") for arg in others):
            return _call("this use of a sparse matrix", HANDLERS.get("sparse"), (ufunc, *args), {})
        result = ufunc(*args)
        if is_python and isinstance(result, Tracer):
            result.is_python = True
        return result

    return method


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    def method(self: Tracer, other: Any) -> Any:
        # Scalars are immutable, so Python goes on to the plain operator.
        if not self.shape:
            return NotImplemented
        return ufunc(self, other, out=self)

    return method


ARITHMETIC: dict[str, Any] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide},
    **{"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power, "matmul": np.matmul},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
}
UNREFLECTED: dict[str, Any] = {
    **{"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal},
}
for _name, _ufunc in ARITHMETIC.items():
    _counts = _name not in ("and", "or", "xor")
    setattr(Tracer, f"__{_name}__", _operator(_ufunc, counts=_counts))
    setattr(Tracer, f"__r{_name}__", _operator(_ufunc, reflected=True, counts=_counts))
    setattr(Tracer, f"__i{_name}__", _in_place(_ufunc))
for _name, _ufunc in UNREFLECTED.items():
    setattr(Tracer, f"__{_name}__", _operator(_ufunc))
