"""The parameter struct that users fill in."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import attrs

from pyxspde.errors import InputError, did_you_mean

_NOT_COVERED = {
    **dict.fromkeys(("quantum", "jump"), "belongs to xSPDE's quantum toolbox"),
    "phase": "belongs to xSPDE's phase-space toolbox",
    **dict.fromkeys(
        ("grid", "prop", "propfactor", "path", "noisegen", "randomgen", "setbound", "breed"),
        "replaces a part of xSPDE's engine",
    ),
}


class Comparison(NamedTuple):
    """What ``compare`` returns when the comparison has an error bar of its own."""

    value: Any
    error: Any


class UnknownParameterError(InputError, AttributeError):
    """A name is neither a parameter nor a user constant."""


@attrs.define(init=False, slots=False, repr=False, eq=False, kw_only=True)
class Problem:
    """One stage of a simulation, with xSPDE's parameter names, defaults and meanings.

    Give parameters as keywords, or set them as attributes. ``None`` means the default. Values are
    checked when a run starts. docs/parameters.md describes each one.
    """

    name: Any = None
    params: dict[str, Any] = attrs.Factory(dict)

    # Grid and sampling
    dimensions: Any = 1
    points: Any = None
    ranges: Any = None
    origins: Any = None
    steps: Any = None
    ensembles: Any = None
    seed: Any = 0
    sampling: Any = "random"

    # Fields and noise
    fields: Any = 1
    auxfields: Any = None
    fieldsb: Any = None
    noises: Any = None
    knoises: Any = None
    unoises: Any = None
    inrandoms: Any = None
    krandoms: Any = None
    urandoms: Any = None
    nfilter: Any = None
    rfilter: Any = None

    # Equation
    initial: Any = None
    transfer: Any = None
    deriv: Any = None
    derivA: Any = None
    derivB: Any = None
    linear: Any = None
    define: Any = None
    calculus: Any = None
    boundaries: Any = None
    boundval: Any = None
    boundfun: Any = None
    firstfb: Any = None

    # Integration
    method: Any = None
    checks: Any = True
    order: Any = 0
    iterations: Any = 4
    adapt: Any = 1
    project: Any = None
    qc: Any = None
    vc: Any = None
    orderpol: Any = None
    iterfb: Any = 1
    thresholdw: Any = 0

    # Outputs
    observe: Any = None
    expect: Any = None
    output: Any = None
    compare: Any = None
    olabels: Any = None
    averages: Any = None
    transforms: Any = None
    ftransforms: Any = None
    binranges: Any = None
    scatters: Any = None
    axes: Any = None
    rawdata: Any = False
    relerr: Any = True
    tol: Any = 1e-20
    cutoff: Any = -1e20
    cutoffs: Any = None
    mincount: Any = 10
    file: Any = None
    verbose: Any = 0

    # Graphics
    xlabels: Any = None
    klabels: Any = None
    glabels: Any = None
    legends: Any = None
    headers: Any = None
    limits: Any = None
    logs: Any = None
    linestyle: Any = None
    linewidth: Any = None
    font: Any = None
    minbar: Any = None
    esample: Any = None
    diffplot: Any = None
    chisqplot: Any = None
    gsqplot: Any = None
    images: Any = None
    imagetype: Any = None
    transverse: Any = None
    pdimension: Any = None
    parametric: Any = None
    xfunctions: Any = None
    gfunction: Any = None
    graphs: Any = None
    scale: Any = None
    numberaxis: Any = None
    savefig: Any = None
    savegraph: Any = None

    # Accepted as in xSPDE, with no effect
    octave: Any = None
    version: Any = None
    date: Any = None
    rng: Any = None
    setboundcell: Any = None

    def __init__(self, **parameters: Any) -> None:
        _require_known(parameters)
        self.__attrs_init__(**parameters)

    def __setattr__(self, name: str, value: Any) -> None:
        _require_known([name])
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        given = (
            f"{field.name}={value!r}"
            for field in attrs.fields(Problem)
            if (value := getattr(self, field.name)) is not field.default
        )
        return f"Problem({', '.join(given)})"

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some parameters changed. Lists and ``params`` are not shared."""
        current = {name: _copy_containers(getattr(self, name)) for name in PARAMETERS}
        return Problem(**(current | changes))

    __copy__ = replace


PARAMETERS = tuple(field.name for field in attrs.fields(Problem))
GRAPHICS = PARAMETERS[PARAMETERS.index("xlabels") : PARAMETERS.index("savegraph") + 1]


def _require_known(names: Iterable[str]) -> None:
    for name in names:
        if name in _NOT_COVERED:
            raise UnknownParameterError(f"{name!r} {_NOT_COVERED[name]}, which is not supported.")
        if name not in PARAMETERS:
            raise UnknownParameterError(
                f"Unknown parameter {name!r}.{did_you_mean(name, PARAMETERS)} "
                f"A constant of your own goes in params={{{name!r}: ...}}."
            )


def _copy_containers(value: Any) -> Any:
    if type(value) is list:
        return [_copy_containers(item) for item in value]
    if type(value) is dict:
        return {key: _copy_containers(item) for key, item in value.items()}
    return value
