"""The code and data that a call of some functions can use.

``References`` is fixed by the checkpoints that hold its digest. This leaves out the methods and
attributes that no code names, and follows base classes, properties and compiled functions.
"""

import dis
import functools
import random
import sys
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from pyxspde.problem.introspection import References

# With these, code can use an attribute without naming it.
_BY_STRING = {"getattr", "setattr", "vars", "__dict__", "attrgetter", "methodcaller", "eval"}
# Their compiled functions keep no state that is hidden from Python.
_TRANSPARENT = {"numpy", "scipy", "pyxspde", "numba", *sys.stdlib_module_names} - {
    "ctypes",
    "_ctypes",
}
# With these, code can tell a tracer from the number or array that it stands for.
_ASKING_TYPES = {"isinstance", "issubclass", "type", "__class__", "hasattr", "getattr", "isscalar"}
_ASKING_TYPES |= {"iterable", "callable", "dir", "repr", "singledispatch"}
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Reach(References):
    """What some functions can use when they are called.

    Attributes
    ----------
    foreign : list of str
        The compiled functions and libraries among it, whose code cannot be read.
    draws_in_compiled_code : bool
        A function that Numba compiles names ``random``.
    """

    def __init__(self, roots: Iterable[Any], attributes: Mapping[str, Any]) -> None:
        roots = list(roots)
        self._named: set[str] = set()
        # Each attribute that is followed may name more, so go round until none is added.
        while True:
            self.foreign: list[str] = []
            self.draws_in_compiled_code = False
            self._left_out: set[str] = set()
            super().__init__(roots, attributes)
            if not any(map(self.may_use, self._left_out)):
                break
            self._named |= self.names

    def may_use(self, attribute: str) -> bool:
        return attribute in self.names or attribute in self._named or self._uses_any(attribute)

    @property
    def may_notice_tracers(self) -> bool:
        return self._has_unread_code or self.notices_tracers

    @property
    def notices_tracers(self) -> bool:
        """Whether the code that was read catches errors or asks about types."""
        codes = (value for value in self.objects if isinstance(value, types.CodeType))
        return any(map(may_notice_tracers, codes))

    @property
    def has_hidden_generator(self) -> bool:
        """Whether numbers come from a generator that ``generator_states`` cannot see."""
        return self.draws_in_compiled_code or self._seeds_afresh

    def generator_states(self) -> str:
        """Return a digest of the random generators that are reached, and of the global ones."""
        own = [value for value in self.objects if isinstance(value, _GENERATORS)]
        shared = [np.random.get_state(legacy=False), hash(random.getstate()[1])]
        return References([own, shared], {}).digest

    def _uses_any(self, attribute: str) -> bool:
        is_special = attribute.startswith("__") and attribute not in _NEVER_CALLED
        return is_special or not _BY_STRING.isdisjoint(self.names | self._named)

    def _used(self, members: Mapping[str, Any]) -> list[Any]:
        used = [name for name in members if self.may_use(name)]
        self._left_out.update(members.keys() - used)
        return [members[name] for name in used]

    def _contents(self, value: Any) -> Iterable[Any]:
        if _is_foreign(value):
            self.foreign.append(getattr(value, "__name__", type(value).__name__))
        return super()._contents(value)

    def _of_function(self, function: types.FunctionType) -> Iterator[Any]:
        yield from super()._of_function(function)
        if "params" in self.names:
            yield self._used(self._attributes)

    def _of_object(self, value: Any) -> list[Any]:
        kind = type(value)
        if _package(kind) == "numba":
            source = getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)
            self.draws_in_compiled_code |= "random" in Reach([source], {}).names
            return [source]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property | functools.cached_property):
            return [getattr(value, name, None) for name in ("fget", "fset", "func")]
        if isinstance(value, types.ModuleType) and _package(value) not in _TRANSPARENT:
            return [value.__name__, *filter(_is_foreign, self._used(_public(vars(value))))]
        if isinstance(value, type):
            if not self._note_module(value.__module__):
                return [value.__name__]
            members = {n: v for n, v in vars(value).items() if n[:2] != "__" or _is_method(n, v)}
            return [value.__name__, value.__bases__, *self._of_members(value, members)]
        if self.is_own(value) and not isinstance(value, (*_GENERATORS, types.ModuleType)):
            return [kind, *self._of_members(kind, attributes_of(value))]
        return super()._of_object(value)

    def is_own(self, value: Any) -> bool:
        """Say whether a value is an instance of one of the user's classes, or a namespace."""
        return type(value) is types.SimpleNamespace or self.is_own_module(type(value).__module__)

    def is_own_module(self, name: str) -> bool:
        return not name.startswith("pyxspde_plugins.") and self._note_module(name)

    def _of_members(self, kind: type, members: Mapping[str, Any]) -> list[Any]:
        # A base class from a library may call any method.
        bases = (base.__module__ for base in kind.__mro__)
        is_read = all(m in ("builtins", "abc", "types") or self._note_module(m) for m in bases)
        return self._used(members) if is_read else list(members.values())


_NEVER_CALLED = {"__init__", "__post_init__", "__new__", "__repr__", "__eq__", "__hash__"}


def may_notice_tracers(code: types.CodeType) -> bool:
    """Say whether some code catches errors or asks about types."""
    operations = code.co_code[::2]
    handlers, withs, matches = (
        operations.count(dis.opmap[name])
        for name in ("PUSH_EXC_INFO", "WITH_EXCEPT_START", "MATCH_CLASS")
    )
    catches = handlers > withs or "suppress" in code.co_names
    return catches or matches > 0 or not _ASKING_TYPES.isdisjoint(code.co_names)


def attributes_of(value: Any) -> dict[str, Any]:
    """Return what an instance holds in its ``__dict__`` and its slots."""
    slots = (
        name
        for kind in type(value).__mro__
        for name, member in vars(kind).items()
        if isinstance(member, types.MemberDescriptorType) and name[:2] != "__"
    )
    held = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    return held | dict(getattr(value, "__dict__", {}))


def _is_method(name: str, member: Any) -> bool:
    return isinstance(member, types.FunctionType) and name not in _NEVER_CALLED


def _public(members: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in members.items() if name[:2] != "__"}


def _package(value: Any) -> str:
    name = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    return str(name or "builtins").partition(".")[0]


def _is_foreign(value: Any) -> bool:
    """Say whether a value calls machine code from outside Python, NumPy and SciPy."""
    kind = type(value)
    if any(_package(base) in ("ctypes", "_cffi_backend") for base in kind.__mro__):
        return callable(value) or kind.__name__.endswith(("DLL", "Lib"))
    if kind.__name__ in ("fortran", "FFILibrary"):
        return True
    is_compiled = kind is types.BuiltinFunctionType or "cython_function" in kind.__name__
    return is_compiled and _package(value) not in _TRANSPARENT
