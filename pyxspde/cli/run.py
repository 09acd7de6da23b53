"""``pyxspde run``."""

import warnings
from pathlib import Path
from typing import Annotated

import attrs
import typer
from typer import Option

from pyxspde.calls import Interceptor
from pyxspde.cli import options
from pyxspde.cli.app import print_version
from pyxspde.cli.cluster import connect
from pyxspde.cli.destinations import Destinations
from pyxspde.cli.goals import GoalOptions
from pyxspde.cli.loading import first_call, for_each_call, load
from pyxspde.cli.overrides import Overrides
from pyxspde.cli.session import Session
from pyxspde.cli.specs import locate
from pyxspde.errors import InputError, OtherRunError, PyxspdeWarning, RunError


def run(
    source: options.Source,
    settings: options.Settings = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="OUT.h5", help="Save the result and its checkpoints."),
    ] = None,
    plot: Annotated[
        Path | None, Option("--plot", metavar="OUT.png", help="Draw to a .png, .pdf or .svg file.")
    ] = None,
    json: Annotated[
        Path | None, Option("--json", metavar="OUT.jsonl", help="Write a line per simulation.")
    ] = None,
    tolerance: Annotated[
        float | None,
        Option(metavar="E", help="Choose the samples, steps and lattice for this relative error."),
    ] = None,
    budget: Annotated[
        str | None,
        Option(metavar="B", help="Or for this many path-site-steps, or a time: 30s, 5min, 2h."),
    ] = None,
    plan: Annotated[
        bool, Option("--plan", help="Print the plan for a tolerance or budget, and stop.")
    ] = False,
    multilevel: Annotated[
        bool | None,
        Option("--multilevel/--no-multilevel", help="Multilevel sampling; chosen by default."),
    ] = None,
    fixed_lattice: Annotated[
        bool, Option("--fixed-lattice", help="Keep the lattice as given for a tolerance or budget.")
    ] = False,
    time_limit: Annotated[
        str | None, Option(metavar="TIME", help="Refuse a plan longer than this; 6h by default.")
    ] = None,
    sampling: Annotated[str | None, Option(metavar="NAME", help="random or sobol.")] = None,
    backend: options.Backend = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on from the checkpoint in the output file.")
    ] = False,
    plugins: options.Plugins = None,
    xspde_version: options.XspdeVersion = None,
    version: Annotated[
        bool, typer.Option("--version", callback=print_version, is_eager=True, hidden=True)
    ] = False,
) -> None:
    """Run a spec file, an xSPDE script or a bundled problem.

    The options apply to each simulation that the file makes. After the first, simulations write
    OUT.2.h5, OUT.3.h5 and so on, and likewise for plots.
    """
    overrides = Overrides(settings or ())
    goal = GoalOptions.parse(
        tolerance, budget, time_limit, multilevel=multilevel, fixed_lattice=fixed_lattice or None
    )
    if plan and (output or plot or json or resume):
        raise InputError("--plan writes no files. Leave out -o, --plot, --json and --resume.")
    destinations = Destinations(output, plot, json)
    destinations.check(inputs=[locate(source), *(plugins or ())])
    spec = load(source, overrides, plugins, xspde_version)
    with connect(scheduler) as client:
        given = {
            "backend": backend,
            "workers": workers,
            "executor": client,
            "resume": resume or None,
        }
        session = Session(
            options={name: value for name, value in given.items() if value is not None},
            goal=goal,
            sampling=sampling,
            destinations=destinations,
            keeps_own_files=spec.is_program,
        )
        if plan:
            call = first_call(spec, overrides)
            with spec.active():
                session.plan(call)
            return
        try:
            for_each_call(spec, overrides, Interceptor(session.run, destinations.write_graph))
        except OtherRunError as refusal:
            # The first release translated more scripts with structs, and its checkpoints show it.
            reload = getattr(spec.module, "__with_structs__", None)
            if not (reload and session.count == 1):
                raise
            spec, session = attrs.evolve(spec, module=reload()), attrs.evolve(session, count=0)
            handler = Interceptor(session.run, destinations.write_graph)
            try:
                for_each_call(spec, Overrides(settings or ()), handler)
            except OtherRunError:
                raise refusal from None
    destinations.finish_plots()
    if session.count == 0:
        if output or json or (plot and not destinations.graphs):
            raise InputError(f"{source} made no simulation, so there is nothing to write.")
        warnings.warn(f"{source} made no simulation.", PyxspdeWarning, stacklevel=1)
    if session.faults:
        raise RunError(" ".join(session.faults))
