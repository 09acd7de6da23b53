"""Everything that a user's function can reach: its code, closure, globals and their contents.

A digest of that shows whether a function changes state when it is called, and whether a resumed
run has the same equation.
"""

import dis
import functools
import hashlib
import itertools
import random
import sys
import types
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from pyxspde.problem.callbacks import names_in
from pyxspde.problem.libraries import is_library_file

# Bounds the time spent on a callback that can reach a large data structure.
_MOST_OBJECTS = 200_000
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic)
_SEEDED_GENERATORS = {"default_rng", "RandomState", "Generator", "Random"}
# Their functions never read a user's constant from p.
_KNOWN_PACKAGES = ("numpy", "scipy", "math", "pyxspde")


class References:
    """The code and data that some functions refer to, directly or through each other.

    Attributes
    ----------
    digest : str
        A hash of all of it. Checkpoints store it, so what goes into it must not change.
    names : set of str
        The globals and attributes that the user's code names.
    user_modules : set of module
        The user's own modules among it, which workers must be sent.
    objects, arrays : list
        All of it but numbers and strings, with the arrays of numbers apart.
    numbers : set of float
        The real numbers among it.
    """

    def __init__(
        self,
        roots: Iterable[Any],
        attributes: Mapping[str, Any],
        *,
        into_libraries: bool = False,
        into_plugins: bool = False,
    ) -> None:
        """Follow the references of ``roots``, which can read ``attributes`` from ``p``.

        ``into_libraries`` includes the state of objects from installed packages. That tells two
        equations apart, but such objects fill caches, which would look like a change of state.
        ``into_plugins`` includes the code of the built-in methods, wherever they are installed.
        """
        self.names: set[str] = set()
        self._seeds_afresh = False
        self.numbers: set[float] = set()
        self.arrays: list[np.ndarray] = []
        self.user_modules: set[types.ModuleType] = set()
        self._attributes, self._into_libraries = attributes, into_libraries
        self._into_plugins = into_plugins
        digest = hashlib.sha256()
        # Holding the objects keeps their ids from being used again.
        seen: dict[int, Any] = {}
        waiting = deque(roots)
        for _ in range(_MOST_OBJECTS):
            if not waiting:
                break
            value = waiting.popleft()
            if isinstance(value, _PLAIN):
                digest.update(repr(value).encode(errors="backslashreplace"))
                if isinstance(value, int | float):
                    self.numbers.add(value)
            elif isinstance(value, np.ndarray) and value.dtype != object:
                digest.update(repr(value.shape).encode() + value.tobytes())
                self.arrays.append(value)
            elif id(value) not in seen:
                seen[id(value)] = value
                digest.update(type(value).__name__.encode())
                waiting.extend(self._contents(value))
        self.digest = digest.hexdigest()
        self.objects = list(seen.values())
        # A partial hides nothing, since its function and arguments have been followed.
        others = [value for value in self.objects if type(value) is not functools.partial]
        self._has_partials = len(others) < len(self.objects)
        self._has_unread_code = bool(waiting) or any(map(_may_hide_code, others))

    def may_read(self, constant: str) -> bool:
        """Say whether the functions could read ``p.<constant>``. If in doubt, they could."""
        # Stored checkpoints take a partial to read every constant.
        is_in_doubt = self._has_unread_code or self._has_partials
        return is_in_doubt or not self.names.isdisjoint({constant, "params", "getattr"})

    @property
    def draws_unseen(self) -> bool:
        """Whether the code uses a global or unseeded random generator, which the digest misses.

        Trial calls cannot be relied on to show that, as rare events give the same zeros every time.
        """
        is_global = "random" in self.names and not self.names & _SEEDED_GENERATORS
        return is_global or "rvs" in self.names or self._seeds_afresh

    def _contents(self, value: Any) -> Iterable[Any]:
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, types.CodeType):
            self._seeds_afresh |= _makes_unseeded_generator(value)
            constants = [c for c in value.co_consts if not isinstance(c, str) or len(c) < 64]
            return [value.co_code, *value.co_names, *constants]
        if isinstance(value, types.MethodType | types.BuiltinMethodType):
            return [value.__name__, getattr(value, "__func__", None), value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, dict):
            return [len(value), *(part for item in value.items() for part in item)]
        if isinstance(value, list | tuple | deque):
            return [len(value), *value]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, np.ndarray):
            return value.ravel().tolist()
        return self._of_object(value)

    def _of_function(self, function: types.FunctionType) -> Iterator[Any]:
        is_plugin = str(function.__module__).startswith("pyxspde_plugins.")
        if not self._into_plugins if is_plugin else is_library_file(function.__code__.co_filename):
            yield function.__qualname__
        else:
            self._note_module(function.__module__)
            names = sorted(names_in(function.__code__))
            self.names.update(names)
            yield from (function.__code__, vars(function))
            for value in (function.__globals__[n] for n in names if n in function.__globals__):
                yield value
                if isinstance(value, types.ModuleType) and self._note_module(value.__name__):
                    yield [vars(value)[name] for name in names if name in vars(value)]
            yield [self._attributes[name] for name in names if name in self._attributes]
        yield from (function.__defaults__, function.__kwdefaults__)
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:
                continue

    def _of_object(self, value: Any) -> list[Any]:
        if isinstance(value, np.random.Generator):
            return [value.bit_generator.state]
        if isinstance(value, np.random.RandomState):
            return [value.get_state(legacy=False)]
        if isinstance(value, random.Random):
            return [hash(value.getstate()[1])] if type(value) is random.Random else []
        if isinstance(value, types.GeneratorType):
            frame = value.gi_frame
            return [frame.f_lasti, dict(frame.f_locals)] if frame else []
        if isinstance(value, Iterator):
            hint = getattr(value, "__length_hint__", None)
            return [hint() if hint else "" if " at 0x" in repr(value) else repr(value)]
        if isinstance(value, types.ModuleType | np.ufunc):
            return [value.__name__]
        kind = value if isinstance(value, type) else type(value)
        is_own = self._note_module(kind.__module__) or kind is types.SimpleNamespace
        if isinstance(value, type):
            members = vars(value).items() if is_own else ()
            return [value.__name__, *(v for n, v in members if n == "__call__" or n[:2] != "__")]
        if not (is_own or self._into_libraries):
            return []
        slots = [getattr(value, name, None) for name in getattr(kind, "__slots__", ())]
        return [kind, getattr(value, "__dict__", None), *slots]

    def _note_module(self, name: str | None) -> bool:
        """Say whether a module is the user's own, and remember it if workers must be sent it."""
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        path = getattr(module, "__file__", None)
        if path is None or is_library_file(path):
            return False
        self.user_modules.add(module)
        return True


def mentions(function: Any, name: str) -> bool:
    """Say whether a function, or one that it can reach, uses a name."""
    return name in References([function], {}).names


def _may_hide_code(value: object) -> bool:
    """Say whether a value may lead to code that is given ``p`` but whose names are not read."""
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] not in _KNOWN_PACKAGES
    if isinstance(value, types.FunctionType):
        is_known = str(value.__module__).partition(".")[0] in _KNOWN_PACKAGES
        return not is_known and is_library_file(value.__code__.co_filename)
    return callable(value) and not str(type(value).__module__).startswith(("numpy", "builtins"))


def _makes_unseeded_generator(code: types.CodeType) -> bool:
    """Say whether code holds a call such as ``default_rng()``, with no arguments."""
    if _SEEDED_GENERATORS.isdisjoint(code.co_names):
        return False
    steps = [step for step in dis.get_instructions(code) if step.opname != "PUSH_NULL"]
    return any(
        load.opcode in dis.hasname
        and load.argval in _SEEDED_GENERATORS
        and "CALL" in call.opname
        and not call.arg
        for load, call in itertools.pairwise(steps)
    )
