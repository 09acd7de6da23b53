"""Load what a command names, and hand each of its simulations to a function."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import attrs

from pyxspde.calls import Call, Interceptor, intercepted
from pyxspde.cli.overrides import Overrides
from pyxspde.cli.specs import Spec, load_spec, locate
from pyxspde.engine.methods.method import EVALUATION_POINT
from pyxspde.engine.methods.registry import find_method, load_plugin_file
from pyxspde.errors import InputError, PyxspdeWarning
from pyxspde.problem.problem import Problem
from pyxspde.problem.source_files import read_source
from pyxspde.results.provenance import recording_source
from pyxspde.results.result import Result


class _Found(BaseException):
    """Ends a program at its first simulation, past any ``except Exception`` in it."""


def load(
    source: str, overrides: Overrides, plugins: Iterable[Path] | None, xspde_version: str | None
) -> Spec:
    """Load the plugin files, then a spec file, an xSPDE script or a bundled problem."""
    path = locate(source)
    suffix = path.suffix.lower()
    if suffix in (".h5", ".hdf5"):
        raise InputError(
            f"{path} is named as a result. 'pyxspde plot {path}' draws it, and "
            f"'pyxspde run SPEC -o {path} --resume' goes on with its run."
        )
    for plugin in plugins or ():
        load_plugin_file(plugin)
    if suffix == ".m":
        from pyxspde.matlab.loading import load_script

        module = load_script(path, overrides.values(), xspde_version)
        return Spec(path, _script_text(path), module)
    if xspde_version is not None:
        raise InputError(f"--xspde-version is for .m scripts, and {source} is not one.")
    return load_spec(path)


def _script_text(path: Path) -> str:
    # The translator has said what there is to say about the encoding.
    with warnings.catch_warnings(action="ignore"):
        return read_source(path)


def for_each_call(spec: Spec, overrides: Overrides, handler: Interceptor) -> None:
    """Give ``handler`` each simulation of a spec or program, with the overrides applied."""

    def with_overrides(call: Call) -> Result:
        problems = overrides.apply(call.problems)
        # A translated script says here where its results will differ from xSPDE's.
        if review := getattr(spec.module, "__review__", None):
            review(problems)
        result = handler.run(attrs.evolve(call, problems=problems))
        for written, changed, ran in zip(call.problems, problems, result.stages, strict=False):
            _warn_of_other_calculus(written, changed, ran.calculus)
        return result

    is_self_contained = getattr(spec.module, "__self_contained__", False)
    with spec.active(), recording_source(spec.text, is_self_contained):
        if spec.is_program:
            with intercepted(Interceptor(with_overrides, handler.draw)):
                spec.run_main(overrides)
        else:
            with_overrides(Call(problems=spec.problems(overrides)))
    overrides.require_used()


def _warn_of_other_calculus(written: Problem, changed: Problem, used: str | None) -> None:
    """Warn if ``--set method`` has changed the meaning of a noisy equation, not just its steps."""
    is_declared = changed.calculus or changed.derivA or changed.derivB
    if is_declared or changed.method is written.method or used not in EVALUATION_POINT:
        return
    try:
        meant = find_method(written.method or "MP").calculus
    except InputError:  # The file's own method need not be installed.
        return
    if meant not in (None, used):
        keep = f" Add --set calculus={meant} to keep the file's." * (meant != "backward-ito")
        warnings.warn(
            f"--set method has changed the calculus from {meant} to {used}. If the noise depends "
            f"on the fields, that is another equation.{keep}",
            PyxspdeWarning,
            stacklevel=2,
        )


def first_call(spec: Spec, overrides: Overrides) -> Call:
    """Return the first simulation that a spec or program asks for, without running it."""

    def stop(call: Call) -> Result:
        raise _Found(call)

    try:
        for_each_call(spec, overrides, Interceptor(stop, draw=lambda result: None))
    except _Found as found:
        return found.args[0]
    raise InputError(f"{spec.path} makes no simulation.")


def load_problems(
    source: str,
    assignments: Iterable[str] | None,
    plugins: Iterable[Path] | None = (),
    xspde_version: str | None = None,
) -> list[Problem]:
    """Return the stages of the first simulation that ``source`` makes."""
    overrides = Overrides(assignments or ())
    return first_call(load(source, overrides, plugins, xspde_version), overrides).problems
