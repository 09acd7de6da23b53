"""Find integration methods by name, among installed plugins and plugin files."""

import inspect
import math
import numbers
import threading
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pluggy

from pyxspde.engine.methods.method import EVALUATION_POINT, Method
from pyxspde.errors import InputError, PyxspdeWarning, did_you_mean
from pyxspde.problem.parameter_types import FilePath
from pyxspde.problem.source_files import read_source, run_source

GROUP = "pyxspde"
HOOK = "pyxspde_methods"
_OWN_METHODS = " Load one of your own with --plugin FILE, or give its Method in place of a name."


class _Hooks:
    @pluggy.HookspecMarker(GROUP)
    def pyxspde_methods(self) -> Iterable[Method]:
        """Return the methods that this plugin provides."""
        raise NotImplementedError


class RegisteredMethod(NamedTuple):
    """A method and the name of the plugin that provides it."""

    method: Method
    plugin: str


class Registry:
    """Methods by name. Where names clash, the first keeps the name; built-in ones load first."""

    def __init__(self) -> None:
        self.entries: list[RegisteredMethod] = []
        self.faults: list[str] = []
        self._by_name: dict[str, RegisteredMethod] = {}
        self._files: set[Path] = set()

    def add_installed(self) -> None:
        """Add every plugin in the entry-point group. pluggy's loader would stop at a broken one."""
        from importlib.metadata import entry_points

        points = [
            (point.dist.name if point.dist else "", point) for point in entry_points(group=GROUP)
        ]
        points.sort(key=lambda item: (item[0] != GROUP, item[0], item[1].name))
        for distribution, point in points:
            name = "built-in" if distribution == GROUP else f"{point.name} ({distribution})"
            try:
                plugin = point.load()
            except (Exception, SystemExit) as error:
                self.faults.append(f"Plugin {name} was skipped: {type(error).__name__}: {error}")
            else:
                self.add(plugin, name)

    def add_file(self, path: FilePath) -> None:
        """Add a plugin file, once. A file that cannot be read is an error."""
        text = read_source(path)
        if (resolved := Path(path).resolve()) in self._files:
            return
        self._files.add(resolved)
        try:
            plugin = run_source(text, path)
        except (Exception, SystemExit) as error:
            self.faults.append(f"Plugin {path} was skipped: {error}")
        else:
            self.add(plugin, str(path))

    def add(self, plugin: object, name: str) -> None:
        """Add the methods of a module or object that implements the hook."""
        try:
            methods = _call_hook(plugin, name)
        except InputError as error:
            self.faults.append(f"Plugin {name} was skipped: {error}")
            return
        except (Exception, SystemExit) as error:
            self.faults.append(f"Plugin {name} was skipped: {type(error).__name__}: {error}")
            return
        for method in methods:
            if fault := record_fault(method):
                self.faults.append(f"Plugin {name}: a method was skipped. {fault}")
            else:
                self._claim_names(RegisteredMethod(method, name))

    def find(self, name: str) -> Method:
        """Return the method of this name or alias, in any letter case."""
        if entry := self._by_name.get(name.strip().removeprefix("@").casefold()):
            return entry.method
        methods = [entry.method for entry in self.entries]
        known = [known for method in methods for known in (method.name, *method.aliases)]
        raise InputError(
            f"Unknown method {name!r}.{did_you_mean(name, known)} "
            f"The methods are {', '.join(method.name for method in methods) or 'not installed'}."
            + ("".join(f" {fault}" for fault in self.faults) or _OWN_METHODS)
        )

    def _claim_names(self, entry: RegisteredMethod) -> None:
        for name in (entry.method.name, *entry.method.aliases):
            owner = self._by_name.setdefault(name.casefold(), entry)
            if owner is entry:
                continue
            self.faults.append(
                f"Plugin {entry.plugin}: the method name {name!r} clashes with "
                f"{owner.method.name} of plugin {owner.plugin}, which keeps it. Choose another."
            )
            if name == entry.method.name:
                return
        self.entries.append(entry)


def _call_hook(plugin: object, name: str) -> list[Any]:
    # A manager for each plugin keeps one plugin's exception from hiding the others' methods.
    manager = pluggy.PluginManager(GROUP)
    manager.add_hookspecs(_Hooks)
    manager.register(plugin, name)
    try:
        manager.check_pending()
    except pluggy.PluginValidationError:
        unknown = next(hook for hook in vars(manager.hook) if hook != HOOK)
        raise InputError(f"unknown hook {unknown!r}. The hook is named {HOOK!r}.") from None
    if not manager.hook.pyxspde_methods.get_hookimpls():
        raise InputError(f"it has no function {HOOK}() marked with @pyxspde.hookimpl.")
    returned = next(iter(manager.hook.pyxspde_methods()), None)
    if isinstance(returned, Method):
        return [returned]
    if isinstance(returned, str) or not isinstance(returned, Iterable):
        raise InputError(f"{HOOK}() must return a list of pyxspde.Method, not {returned!r}.")
    return list(returned)


def record_fault(method: Any) -> str | None:
    """Return what is wrong with a method's record, or None."""
    if not isinstance(method, Method):
        return f"Expected a pyxspde.Method, not {method!r}."
    title = f"Method {method.name!r}"
    if not isinstance(method.aliases, tuple | list):
        return f"{title}: aliases must be a tuple of names, not {method.aliases!r}."
    for name in (method.name, *method.aliases):
        if not isinstance(name, str) or not name or name != name.strip():
            return f"{title}: a name must be text with no space around it, not {name!r}."
    if not _takes_three_arguments(method.step):
        return f"{title}: step must be a function step(a, w, p)."
    if method.calculus not in (None, *EVALUATION_POINT):
        return (
            f"{title}: calculus must be one of {', '.join(map(repr, EVALUATION_POINT))} or None, "
            f"not {method.calculus!r}.{did_you_mean(str(method.calculus), EVALUATION_POINT)}"
        )
    for field in ("order", "weak_order"):
        order = getattr(method, field)
        if order is not None and not (
            isinstance(order, numbers.Real) and 0 < float(order) < math.inf
        ):
            return f"{title}: {field} must be a positive number or None, not {order!r}."
    if method.extra_normals is not None and not callable(method.extra_normals):
        return f"{title}: extra_normals must be a function of the number of noises."
    return None


def _takes_three_arguments(step: Any) -> bool:
    try:
        inspect.signature(step).bind("a", "w", "p")
    except TypeError:
        return False
    except ValueError:  # compiled functions may have no signature
        pass
    return True


_lock = threading.RLock()
_shared: Registry | None = None


def _registry(plugin_file: FilePath | None = None) -> Registry:
    """Return this process's registry, and warn once of each fault found in loading it."""
    global _shared
    with _lock:
        reported = len(_shared.faults) if _shared else 0
        if _shared is None:
            _shared = Registry()
            _shared.add_installed()
        for fault in _shared.faults[reported:]:
            warnings.warn(fault, PyxspdeWarning, stacklevel=3)
        if plugin_file is not None:
            reported = len(_shared.faults)
            _shared.add_file(plugin_file)
            for fault in _shared.faults[reported:]:
                warnings.warn(fault, PyxspdeWarning, stacklevel=3)
        return _shared


def load_plugin_file(path: FilePath) -> None:
    """Make the methods of a plugin file available by name."""
    _registry(path)


def all_entries() -> list[RegisteredMethod]:
    """Return every registered method with the name of its plugin."""
    return list(_registry().entries)


def all_methods() -> list[Method]:
    """Return every registered method."""
    return [entry.method for entry in all_entries()]


def find_method(method: Any) -> Method:
    """Return the record for a name, a ``Method`` or a bare step function."""
    if isinstance(method, str):
        return _registry().find(method)
    if not isinstance(method, Method):
        if not callable(method):
            raise InputError(
                f"method must be a name, a pyxspde.Method or a step function, not {method!r}."
            )
        registered = (known for known in all_methods() if known.step is method)
        name = getattr(method, "__name__", type(method).__name__)
        method = next(registered, Method(name=name, step=method))
    if fault := record_fault(method):
        raise InputError(fault)
    return method
