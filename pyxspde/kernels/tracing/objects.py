"""Views of the user's objects and classes, through which their methods are traceable too."""

import builtins
import functools
import sys
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any, NoReturn

from pyxspde.kernels.arrays import Untraceable

View = Callable[[Any], Any]

_LEFT_ALONE = {"numpy", "scipy", "pyxspde", *sys.stdlib_module_names}
_PLAIN_BASES = {"object", "tuple", "ABC", "Generic", "Protocol", "SimpleNamespace"}
# The special methods that a view has of its own, or must not have.
_NOT_PASSED_ON = {"__new__", "__init__", "__del__", "__getattr__", "__getattribute__"}
_NOT_PASSED_ON |= {"__setattr__", "__class__", "__init_subclass__", "__subclasshook__"}
_NOT_PASSED_ON |= {"__get__", "__set__", "__set_name__", "__class_getitem__"}
# Longer containers hold data, and are not searched for functions.
_LONGEST_SEARCHED = 256


def is_left_alone(module: str | None) -> bool:
    return module != "__main__" and (module or "").partition(".")[0] in _LEFT_ALONE


def view_of(value: Any, view: View) -> Any:
    """Return what stands for an object, class or container, with ``view`` of what it holds."""
    kind: Any = type(value)
    if kind in _CONTAINERS:
        if len(value) > _LONGEST_SEARCHED:
            return value
        items = list(value.values() if kind is dict else value)
        seen = list(map(view, items))
        if all(x is y for x, y in zip(items, seen, strict=True)):
            return value
        return _CONTAINERS[kind](zip(value, seen, strict=True) if kind is dict else seen)
    if issubclass(kind, _ObjectView):
        return value
    if issubclass(kind, type):
        return _ClassView(value, view) if _is_own(value) else value
    return _view_class(kind)(value, view) if kind is SimpleNamespace or _is_own(kind) else value


def viewed(value: Any) -> Any:
    """Undo ``view_of`` for an object or a class."""
    is_view = issubclass(type(value), _ObjectView)
    return object.__getattribute__(value, "_held")[0] if is_view else value


@functools.lru_cache(maxsize=256)
def _is_own(kind: type) -> bool:
    """Say whether a class and its bases are the user's. A library's code might refuse a view."""
    return not is_left_alone(kind.__module__) and all(
        base.__name__ in _PLAIN_BASES or not is_left_alone(base.__module__) for base in kind.__mro__
    )


class _ObjectView:
    __slots__ = ("_held",)

    def __init__(self, value: Any, view: View) -> None:
        object.__setattr__(self, "_held", (value, view))

    def __getattribute__(self, name: str) -> Any:
        value, view = object.__getattribute__(self, "_held")
        if name in ("__class__", "__dict__"):
            return getattr(value, name)
        member = getattr(type(value), name, None)
        if type(member) is property and member.fget:
            return view(view(member.fget)(self))
        return view(getattr(value, name))

    def __setattr__(self, name: str, item: Any) -> None:
        setattr(viewed(self), name, viewed(item))


class _ClassView(_ObjectView):
    __slots__ = ()

    def __call__(self, *args: Any, **options: Any) -> Any:
        kind, view = object.__getattribute__(self, "_held")
        return view(kind(*args, **options))

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, viewed(self))

    def __eq__(self, other: object) -> bool:
        return viewed(self) == viewed(other)

    def __hash__(self) -> int:
        return hash(viewed(self))


@functools.lru_cache(maxsize=256)
def _view_class(kind: type) -> type:
    """Return a class of views with the special methods of ``kind``, which Python finds by type."""

    def passed_on(name: str) -> Callable[..., Any]:
        def method(self: Any, *args: Any, **options: Any) -> Any:
            value, view = object.__getattribute__(self, "_held")
            member = getattr(kind, name)
            if type(member) is FunctionType and name not in ("__eq__", "__hash__"):
                return view(member)(self, *args, **options)
            return view(member(value, *map(viewed, args), **options))

        return method

    names = [n for n in dir(kind) if n.startswith("__") and n not in _NOT_PASSED_ON]
    methods = {name: passed_on(name) for name in names if callable(getattr(kind, name, None))}
    return type(kind.__name__, (_ObjectView,), {"__slots__": (), **methods})


class _SuperView:
    __slots__ = ("_held",)

    def __init__(self, kind: type, value: Any, view: View) -> None:
        object.__setattr__(self, "_held", (super(kind, value), view))

    def __getattribute__(self, name: str) -> Any:
        parent, view = object.__getattribute__(self, "_held")
        return view(getattr(parent, name))


def super_through(view: View) -> Callable[..., Any]:
    """Return a ``super`` whose methods are seen through ``view``."""

    def parent(*args: Any) -> Any:
        if not args:
            frame = sys._getframe(1)
            names = frame.f_locals
            args = names["__class__"], names[frame.f_code.co_varnames[0]]
        return _SuperView(viewed(args[0]), viewed(args[1]), view)

    return parent


def builtins_through(view: View) -> dict[str, Any]:
    """Return Python's built-in names, with imported modules seen through ``view``."""
    return vars(builtins) | {
        "__import__": lambda *args, **options: view(builtins.__import__(*args, **options))
    }


def _refuse_change(*args: Any, **options: Any) -> NoReturn:
    raise Untraceable("it changes a list or dictionary of functions or objects")


_CHANGES = {"__setitem__", "__delitem__", "__iadd__", "__imul__", "__ior__", "append", "clear"}
_CHANGES |= {"extend", "insert", "pop", "popitem", "remove", "reverse", "setdefault", "sort"}
# A change to a copy would be lost, and the state that it shows would go unnoticed.
_CONTAINERS: dict[type, Any] = {tuple: tuple} | {
    kind: type(kind.__name__, (kind,), dict.fromkeys((*_CHANGES, "update"), _refuse_change))
    for kind in (list, dict)
}
