"""``pyxspde orders``: measure how a problem's errors fall with each resource."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pyxspde.cli import options
from pyxspde.errors import InputError

if TYPE_CHECKING:
    from pyxspde.complexity import Measurement
    from pyxspde.problem.problem import Problem

_PLOT_FORMATS = (".png", ".pdf", ".svg")
_TOLERANCES = (1e-2, 1e-3, 1e-4)


def orders(
    source: options.Source,
    settings: options.Settings = None,
    methods: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,...", help="Measure each of these methods, and say which is soonest."
        ),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="E", help="Predict the time to this error; by default 1e-2 to 1e-4."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the errors and their fits.")
    ] = None,
    effort: Annotated[
        float, typer.Option(metavar="X", help="Make the largest runs this many times larger.")
    ] = 1.0,
    fixed_lattice: Annotated[
        bool, typer.Option("--fixed-lattice", help="Keep the lattice, and leave out its error.")
    ] = False,
    plugins: options.Plugins = None,
    backend: options.Backend = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    xspde_version: options.XspdeVersion = None,
) -> None:
    """Measure the orders of the sampling, step and lattice errors, and the cost of a step."""
    from pyxspde.cli.cluster import connect
    from pyxspde.cli.loading import load_problems
    from pyxspde.complexity import measure
    from pyxspde.problem.validation import positive
    from pyxspde.results.display import plain

    tolerances = _TOLERANCES if tolerance is None else (positive("--tolerance", tolerance),)
    if plot is not None:
        if plot.suffix.lower() not in _PLOT_FORMATS:
            raise InputError(
                f"--plot needs a name that ends in {', '.join(_PLOT_FORMATS)}, not {plot}."
            )
        options.require_writable(plot)
    problems = load_problems(source, settings, plugins or (), xspde_version)
    variants = [[stage.replace(method=name) for stage in problems] for name in _names(methods)]
    measurements = []
    with connect(scheduler) as executor:
        for stages in variants or [problems]:
            measurement = measure(
                stages,
                effort=effort,
                fixed_lattice=fixed_lattice,
                backend=backend or "auto",
                workers=workers,
                executor=executor,
            )
            print(*map(plain, str(measurement).split("\n")), "", sep="\n", flush=True)
            measurements.append(measurement)
    print(*map(plain, _times(measurements, tolerances)), sep="\n")
    if "samples" in measurements[0].scalings and len(_calculi(variants)) > 1:
        print(
            "These methods differ in their calculus, and the problem declares none. With noise "
            "that depends on the fields they solve different equations: set calculus."
        )
    if plot is not None:
        _save_plot(measurements, plot)


def _names(methods: str | None) -> list[str]:
    from pyxspde.engine.methods.registry import find_method

    if methods is None:
        return []
    names = [find_method(name.strip()).name for name in methods.split(",") if name.strip()]
    if not names:
        raise InputError("--methods needs names with commas between them, such as MP,RK4.")
    return list(dict.fromkeys(names))


def _calculi(variants: "list[list[Problem]]") -> set[str | None]:
    from pyxspde.engine.methods.registry import find_method

    undeclared = (stage for stages in variants for stage in stages if stage.calculus is None)
    return {find_method(stage.method).calculus for stage in undeclared if stage.derivB is None}


def _times(measurements: "list[Measurement]", tolerances: tuple[float, ...]) -> list[str]:
    from pyxspde.results.plan import duration

    several = len(measurements) > 1
    rows = [["error", *(each.method for each in measurements), "soonest" * several]]
    for tolerance in tolerances:
        seconds = {each.method: each.seconds_for(tolerance) for each in measurements}
        known = {method: value for method, value in seconds.items() if value is not None}
        cells = ["unknown" if value is None else duration(value) for value in seconds.values()]
        soonest = min(known, key=known.__getitem__, default="") * several
        rows.append([f"{tolerance:g}", *cells, soonest])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return ["Time to reach an RMS error with the best allocation:", *lines]


def _save_plot(measurements: "list[Measurement]", path: Path) -> None:
    from pyxspde.results.atomic import replacing

    figure = measurements[0].plot()
    for measurement in measurements[1:]:
        measurement.plot(figure.axes)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
