"""Apply ``--set KEY=VALUE`` to a function's arguments, user constants and parameters."""

import inspect
import keyword
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyxspde.cli.literals import parse_value, value_like, whole
from pyxspde.errors import InputError, PyxspdeWarning, did_you_mean
from pyxspde.problem.introspection import References
from pyxspde.problem.problem import PARAMETERS, Problem

_TEXT_PARAMETERS = ("name", "file")


class Overrides:
    """The ``--set`` options of one command.

    Each goes to the first of these that has its name: an argument of the file's function, a user
    constant, a parameter.
    """

    def __init__(self, assignments: Iterable[str] = ()) -> None:
        self._texts: dict[str, str] = {}
        self._arguments: list[str] = []
        self._used: set[str] = set()
        for assignment in assignments:
            key, equals, text = assignment.partition("=")
            if not (equals and key.strip() and text.strip()):
                raise InputError(f"--set needs KEY=VALUE, not {assignment!r}.")
            key = key.strip()
            # A script's 'lambda' is 'lambda_' once translated.
            self._texts[f"{key}_" if keyword.iskeyword(key) else key] = text

    def values(self) -> dict[str, Any]:
        """Return the value of each override, by name."""
        return {key: parse_value(text) for key, text in self._texts.items()}

    def take_arguments(self, function: Callable[..., Any]) -> inspect.BoundArguments:
        """Return the arguments to call ``function`` with; these overrides are then used up."""
        signature = inspect.signature(function)
        named = {
            name: parameter
            for name, parameter in signature.parameters.items()
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        }
        self._arguments = list(named)
        bound = signature.bind_partial()
        for name, parameter in named.items():
            if name not in self._texts:
                continue
            text = self._texts.pop(name)
            if parameter.default is parameter.empty or parameter.default is None:
                bound.arguments[name] = whole(parse_value(text))
            else:
                bound.arguments[name] = value_like(name, text, parameter.default)
        bound.apply_defaults()
        if missing := [name for name in named if name not in bound.arguments]:
            options = " ".join(f"--set {name}=VALUE" for name in missing)
            title = getattr(function, "__name__", "The function")
            raise InputError(f"{title}() needs {', '.join(missing)}. Add {options}.")
        return bound

    def apply(self, problems: list[Problem]) -> list[Problem]:
        """Return copies of a sequence's stages with the overrides applied to each."""
        stages = [problem.replace() for problem in problems]
        for key, text in self._texts.items():
            if owners := [stage for stage in stages if key in _constants(stage)]:
                for stage in owners:
                    stage.params = {**stage.params, key: value_like(key, text, stage.params[key])}
                if key not in self._used and not any(_may_read(stage, key) for stage in owners):
                    warnings.warn(
                        f"--set {key} may have no effect: no callback reads it from its argument "
                        f"p. To use it elsewhere, make {key} an argument of the file's function.",
                        PyxspdeWarning,
                        stacklevel=2,
                    )
            elif key in PARAMETERS:
                for stage in stages:
                    present = "" if key in _TEXT_PARAMETERS else None
                    setattr(stage, key, value_like(key, text, present))
            elif key not in self._used:
                self._refuse(key, stages)
            self._used.add(key)
        return stages

    def require_used(self) -> None:
        """Refuse an override that nothing has taken."""
        for key in self._texts.keys() - self._used - set(PARAMETERS):
            self._refuse(key, [])

    def _refuse(self, key: str, stages: list[Problem]) -> None:
        constants = (str(name) for stage in stages for name in _constants(stage))
        own = list(dict.fromkeys([*self._arguments, *constants]))
        raise InputError(
            f"--set {key}: there is no argument, constant or parameter of this name."
            + did_you_mean(key, [*own, *PARAMETERS])
            + (f" The file's own names are {', '.join(own)}." if own else "")
        )


def _constants(problem: Problem) -> Mapping[str, Any]:
    return problem.params if isinstance(problem.params, Mapping) else {}


def _may_read(problem: Problem, constant: str) -> bool:
    values = [getattr(problem, name) for name in PARAMETERS]
    return References(values, {}).may_read(constant)
