"""Spec files: Python files that define ``problem``, or programs that define ``main``."""

import contextlib
import importlib.util
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs

from pyxspde.cli.overrides import Overrides
from pyxspde.errors import InputError, did_you_mean
from pyxspde.problem.problem import Problem
from pyxspde.problem.source_files import blaming, importing_beside, read_source, run_source


def bundled_specs() -> dict[str, Path]:
    """Return the spec files that come with pyxspde, by name."""
    package = importlib.util.find_spec("pyxspde_problems")
    files = Path(package.origin).parent.glob("[a-z]*.py") if package and package.origin else ()
    return {file.stem: file for file in sorted(files)}


def locate(source: str) -> Path:
    """Return the file that a path or the name of a bundled problem stands for."""
    path, bundled = Path(source), bundled_specs()
    try:
        is_folder, exists = path.is_dir(), path.exists()
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    if exists and not is_folder:
        return path
    if file := bundled.get(source.lower().replace("-", "_")):
        return file
    if is_folder:
        raise InputError(f"{source!r} is a directory. Give a spec file or an xSPDE script.")
    nearby = [str(file) for kind in ("*.py", "*.m") for file in path.parent.glob(kind)]
    raise InputError(
        f"{source!r} is neither a file nor a bundled problem."
        f"{did_you_mean(source, [*bundled, *nearby])} 'pyxspde problems' lists the bundled ones."
    )


@attrs.frozen
class Spec:
    """A file that has been loaded: its path, its text and the module made from it."""

    path: Path
    text: str
    module: types.ModuleType

    @property
    def is_program(self) -> bool:
        """Whether the file defines ``main``, and so makes its own simulations."""
        return callable(getattr(self.module, "main", None))

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Let the file's functions import its neighbours within the block."""
        with importing_beside(self.path):
            yield

    def run_main(self, overrides: Overrides) -> None:
        """Call a program's ``main`` with the arguments that were set."""
        self._call(self.module.main, overrides)

    def problems(self, overrides: Overrides) -> list[Problem]:
        """Return the stages that ``problem`` defines, given the arguments that were set."""
        if not hasattr(self.module, "problem"):
            found = [name for name, item in vars(self.module).items() if isinstance(item, Problem)]
            raise InputError(
                f"{self.path} defines neither 'problem' nor 'main'. "
                + (f"Add 'problem = {found[0]}'." if found else "Add 'problem = xs.Problem(...)'.")
            )
        defined, verb = self.module.problem, "is"
        if callable(defined):
            defined, verb = self._call(defined, overrides), "returned"
        stages = list(defined) if isinstance(defined, list | tuple) and defined else [defined]
        for stage in stages:
            if not isinstance(stage, Problem):
                raise InputError(
                    f"{self.path}: 'problem' must be a Problem, a list of them or a function "
                    f"that returns one, but it {verb} {defined!r:.80}."
                )
        return stages

    def _call(self, function: Any, overrides: Overrides) -> Any:
        arguments = overrides.take_arguments(function)
        with blaming(self.path):
            return function(*arguments.args, **arguments.kwargs)


def load_spec(path: Path) -> Spec:
    """Run a Python spec file and return what it defines."""
    text = read_source(path)
    if not text.strip():
        raise InputError(f"{path} is empty. A spec file defines 'problem = xs.Problem(...)'.")
    return Spec(path, text, run_source(text, path))
