"""The parameter struct that users fill in."""

# Annotations stay as written, so that help() shows the names of the types.
from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import attrs
from numpy.typing import ArrayLike

from pyxspde.errors import InputError, did_you_mean
from pyxspde.kernels.arrays import Array
from pyxspde.notebook import parameters_html
from pyxspde.problem.attribute_docs import lists_attributes
from pyxspde.problem.jumps import Jump
from pyxspde.problem.parameter_types import (
    Components,
    EndRows,
    FilePath,
    Flag,
    Function,
    Functions,
    Labels,
    Number,
    Numbered,
    Numbers,
    Selection,
    Vector,
)

if TYPE_CHECKING:
    from pyxspde.engine.methods.method import Method

_Class = TypeVar("_Class", bound=type)

_NOT_COVERED = {
    **dict.fromkeys(("quantum", "jump"), "belongs to xSPDE's quantum toolbox: see pyxspde.quantum"),
    "phase": "belongs to xSPDE's phase-space toolbox: see pyxspde.phase",
    **dict.fromkeys(
        ("grid", "prop", "propfactor", "path", "noisegen", "randomgen", "setbound", "breed"),
        "replaces a part of xSPDE's engine, which is not supported",
    ),
}


class _Unset(str):
    """A default that reads as its text, but that ``solve`` can tell from the same text given."""

    __slots__ = ()

    def __reduce__(self) -> str:
        return "UNSET_SAMPLING"


UNSET_SAMPLING = _Unset("random")


class Comparison(NamedTuple):
    """What ``compare`` returns when the comparison has an error bar of its own.

    Parameters
    ----------
    value : array_like
        The comparison, in any form that ``compare`` may return.
    error : array_like
        Its standard error, which counts in chi-squared.
    """

    value: Array
    error: Array


class UnknownParameterError(InputError, AttributeError):
    """A name is neither a parameter nor a user constant."""


def _suggests_names(cls: _Class) -> _Class:
    """Answer an unknown keyword with the nearest parameter, and keep the typed signature."""
    generated = vars(cls)["__init__"]

    @functools.wraps(generated)
    def checked(self: object, **parameters: object) -> None:
        _require_known(parameters)
        generated(self, **parameters)

    cls.__init__ = checked  # type: ignore[misc]
    return cls


@lists_attributes
@_suggests_names
@attrs.define(slots=False, repr=False, eq=False, kw_only=True)
class Problem:
    """One stage of a simulation, with xSPDE's parameter names, defaults and meanings.

    Give parameters as keywords, or set them as attributes. ``None`` means the default. Values are
    checked when a run starts. Indices count from 0; axis 0 is time and axis 1 is x.

    Fields have the axes (components, space..., paths). Most problems have one array of fields
    ``a`` and one of noise ``w``. If there are several, called cells, a callback takes an argument
    for each; ``observe``, ``expect`` and ``transfer`` take the auxiliary cells after the fields.
    A callback's last argument ``p`` holds the time, the lattice, the parameters and your
    constants: see `pyxspde.problem.context.Context`.

    In the types below, ``Numbers``, ``Labels`` and ``Vector`` mean a list, or its first entry
    alone. ``Functions`` and ``Numbered`` mean an item for each cell or output: give a list with
    ``None`` for a default, a dict ``{n: item}``, or the first item alone.

    Parameters
    ----------
    {attributes}

    Raises
    ------
    InputError
        If a name is not a parameter. The message suggests the nearest one.

    Examples
    --------
    The Kubo oscillator, da/dt = i a w, whose mean is exp(-t/2):

    >>> import numpy as np
    >>> import pyxspde as xs
    >>> kubo = xs.Problem(
    ...     ensembles=[100, 10],
    ...     initial=lambda v, p: 1,
    ...     deriv=lambda a, w, p: 1j * a * w,
    ...     compare=lambda p: np.exp(-p.t / 2),
    ... )
    >>> kubo.ranges = 5
    >>> finer = kubo.replace(steps=4)
    >>> finer.ranges, finer.steps
    (5, 4)
    """

    name: str | None = None
    """The title of the summary and of the figures."""
    params: dict[str, Any] = attrs.Factory(dict)
    """Your own constants, which callbacks read as ``p.name``."""

    # Grid and sampling
    dimensions: Number | None = 1
    """The number of axes: time, and those of space."""
    points: Numbers | Sequence[Numbers] = None
    """Output points on each axis, time first; by default [51, 35, ...]. A list of vectors gives
    each field cell its own.
    """
    ranges: Numbers = None
    """The distance from the first point to the last on each axis; by default 10."""
    origins: Numbers = None
    """The first point on each axis. By default time starts at 0 and space is centred on 0. A
    later stage starts at the time when the one before ends.
    """
    steps: Numbers = None
    """Time steps between output times; by default 1. An entry s for a space axis refines it to
    1 + (points - 1) s sites.
    """
    ensembles: Numbers = None
    """The paths in a sub-ensemble, then the number of sub-ensembles; by default one path. As in
    xSPDE, a third entry multiplies the second.
    """
    seed: Number | None = 0
    """Selects the random numbers. Different seeds share none, and ``None`` draws a fresh one."""
    sampling: str | None = UNSET_SAMPLING
    """"random", or "sobol" for quasi-random noise. If it is not given, `solve` may choose."""

    # Fields and noise
    fields: Components = 1
    """The field's components: a count, a tuple for a matrix, or a list for several cells."""
    auxfields: Components = None
    """The components of the auxiliary cells, which ``define`` computes."""
    fieldsb: Components = None
    """The components of the cells that run backward in time."""
    noises: Components = None
    """Real Gaussian noises of variance 1/(``p.dtr`` ``p.dv``). If no kind of noise is given,
    there is one for each component.
    """
    knoises: Components = None
    """Gaussian noises that ``nfilter`` correlates in space. They are complex."""
    unoises: Components = None
    """Noises that are uniform on [0, 1/(``p.dtr`` ``p.dv``))."""
    inrandoms: Components = None
    """Initial Gaussian randoms of variance 1/``p.dv``. If no kind is given, as many as
    ``noises``.
    """
    krandoms: Components = None
    """Initial Gaussian randoms that ``rfilter`` shapes in k-space."""
    urandoms: Components = None
    """Initial randoms that are uniform on [0, 1/``p.dv``)."""
    nfilter: Functions = None
    """``nfilter(w, p)`` returns the ``knoises`` filtered in k-space."""
    rfilter: Functions = None
    """``rfilter(v, p)`` returns the ``krandoms`` filtered in k-space."""

    # Equation
    initial: Functions = None
    """``initial(v, p)`` returns the first field from the initial randoms v; by default 0."""
    transfer: Functions = None
    """``transfer(a, v, p)`` returns a later stage's first field, given the last fields of the
    stage before. By default they are handed on unchanged.
    """
    deriv: Functions = None
    """``deriv(a, w, p)`` returns da/dt, including the noise w but not the part in ``linear``."""
    derivA: Functions = None
    """``derivA(a, p)`` returns the drift A of the Itô equation da = A dt + B dW."""
    derivB: Functions = None
    """``derivB(a, p)`` returns the noise coefficient B that goes with ``derivA``: a value for
    each component, or a matrix over components and noises.
    """
    linear: Functions = None
    """``linear(p)`` returns L in da/dt = L a + ``deriv``, written with ``p.Dx``, ``p.Dy``, ...
    It may read ``p.t``, and a nested n × n list is a matrix over n components.
    """
    define: Functions = None
    """``define(a, w, p)`` returns an auxiliary cell."""
    calculus: str | None = None
    """"ito" or "stratonovich": how the equation is meant. By default, as the method takes it."""
    boundaries: EndRows = None
    """Each end's condition: 1 or "dirichlet", -1 or "neumann", or by default 0 or "periodic".
    Give ``{axis: [lower, upper]}``, or a list of such pairs with one for each component.
    """
    boundval: EndRows = None
    """The values at Dirichlet ends and the slopes at Neumann ends, in the same form as
    ``boundaries``; by default 0.
    """
    boundfun: Function | None = None
    """``boundfun(a, c, d, p)`` returns the boundary values of cell c on axis d at ``p.t``."""
    firstfb: Functions = None
    """``firstfb(p)`` returns the first guess at the paths of a forward-backward problem."""
    stop: Function | None = None
    """``stop(a, p)`` returns one or more barriers: smooth functions that are positive where paths
    may go, such as ``1 - a``. A path stops where one reaches zero.
    """
    restart: Functions = None
    """``restart(a, p)`` returns the field from which a path that has stopped goes on."""
    reflect: Function | None = None
    """``reflect(a, p)`` returns barriers, as ``stop`` does. A path that would cross one is pushed
    back along its gradient.
    """
    jumps: Jump | Sequence[Jump] | None = None
    """The kinds of jump, each a `Jump`."""
    increments: ArrayLike | None = None
    """Wiener increments to use in place of random ones, shaped as `increments` returns them."""

    # Integration
    method: str | Method | Function | None = None
    """A method's name, a `Method` or a step function. The default is RK4 for one path and MP for
    an ensemble, or Euler if the noise term needs it. With a tolerance, `solve` chooses.
    """
    checks: Vector[Flag] = True
    """Also run at half the time step with the same noise, to estimate the step error. The run
    with the shorter step is the one reported.
    """
    order: Number | None = 0
    """If above 0, the order with which to extrapolate to a time step of zero. It needs checks."""
    iterations: Number | None = 4
    """Iterations in a midpoint or implicit step, and in a projection."""
    adapt: Number | None = 1
    """The method MPadapt steps 1/a where ``abs(a)**2`` is above this."""
    project: Function | None = None
    """``project(d, a, n, c, p)`` projects onto a constraint, as `Quadproj` does."""
    qc: Numbered[ArrayLike] = None
    """The matrix of `Quadproj`'s constraint aᵀ qc a = 1, or a number for a sphere."""
    vc: Numbered[ArrayLike] = None
    """The coefficients of `Polproj`'s constraint Σ vcᵢ aᵢ^orderpol = 1."""
    orderpol: Numbered[Number] = None
    """The power in `Polproj`'s constraint."""
    iterfb: Number | None = 1
    """Forward-backward iterations. If it is negative, the backward cells go first."""
    thresholdw: Number | None = 0
    """If above 0, the last field cell is a log-weight, and paths whose weight falls below this
    fraction of the mean are replaced by breeding.
    """

    # Outputs
    observe: Functions = None
    """``observe(a, p)`` returns what to average over the paths; by default the first cell."""
    expect: Functions = None
    """As ``observe``, but averaged with the paths' weights."""
    output: Functions = None
    """``output(o, p)`` returns a function of the averages ``o[n]`` of one sub-ensemble."""
    compare: Functions = None
    """``compare(p)`` returns the known answer for an output, or a `Comparison`."""
    olabels: Numbered[str] = None
    """The label of each output."""
    averages: Numbers = None
    """The numbers of the observables to compute; by default all."""
    transforms: Numbered[Vector[Flag]] = None
    """For each observable, the axes on which to Fourier transform the fields, as flags."""
    ftransforms: Numbered[Vector[Flag]] = None
    """For each output, the axes to label as transformed; by default ``transforms``."""
    binranges: Numbered[Numbers | Sequence[Numbers]] = None
    """For each observable, vectors of bin edges, which make it a probability density."""
    scatters: Numbered[Number] = None
    """For each observable, how many single paths to show in place of the mean."""
    axes: Numbered[Vector[Selection]] = None
    """For each output and axis, the points to keep: 0 all, -1 the middle, -2 the last, or
    indices.
    """
    rawdata: Flag | None = False
    """Keep every path at the output times, in ``result.stages[s].raw``."""
    relerr: Flag | None = True
    """Divide each output's summary errors by its largest value."""
    tol: Number | None = 1e-20
    """Errors below this count as rounding. At its default, it is relative to each output."""
    cutoff: Number | None = -1e20
    """Points where the mean or comparison is no larger in size are left out of chi-squared."""
    cutoffs: Numbered[Number] = None
    """A ``cutoff`` for each output."""
    mincount: Number | None = 10
    """Bins with no more counts than this are left out of chi-squared."""
    file: FilePath | None = None
    """The HDF5 file for the result and its checkpoints."""
    verbose: Number | None = 0
    """-1 hides the progress bar."""

    # Graphics
    xlabels: Labels = None
    """A label for each axis."""
    klabels: Labels = None
    """A label for each axis when it is transformed."""
    glabels: Numbered[Labels] = None
    """For each output, axis labels that replace ``xlabels`` and ``klabels``."""
    legends: Numbered[Labels] = None
    """For each output, a name for each line and then for the comparisons."""
    headers: Numbered[str] = None
    """For each output, the title; by default ``name``."""
    limits: Numbered[Vector[Numbers]] = None
    """For each output, ``[lower, upper]`` for each axis and then for the values."""
    logs: Numbered[Vector[Flag]] = None
    """For each output, 1 for a logarithmic scale, for each axis and then for the values."""
    linestyle: Numbered[Labels] = None
    """For each output, a style such as "--k" for each line."""
    linewidth: Numbered[Number] = None
    """For each output, the width of lines in points; by default 1.6."""
    font: Numbered[Number] = None
    """For each output, the size of text in points; by default 11."""
    minbar: Numbered[Number] = None
    """Error bars under this fraction of the values' range are not drawn; by default 0.01."""
    esample: Numbered[Number] = None
    """The sampling band's half-width in standard errors; if negative, it is added to the bars."""
    diffplot: Numbered[Number] = None
    """1 also draws the difference from the comparison; 2 draws it in units of the error."""
    chisqplot: Numbered[Flag] = None
    """1 draws chi-squared against time."""
    gsqplot: Numbered[Flag] = None
    """1 draws the likelihood-ratio statistic G² against time."""
    images: Numbered[Number] = None
    """For each output, the number of times at which to draw an image over two axes."""
    imagetype: Numbered[Number | str] = None
    """1 or "surface", 2 or "grey", 3 or "contour", or by default 4 or "colour"."""
    transverse: Numbered[Number] = None
    """For each output, the number of times at which to draw a profile in space or over bins."""
    pdimension: Numbered[Number] = None
    """For each output, the most axes in one figure; by default 3."""
    parametric: Numbered[Numbers] = None
    """For each output, ``[output, axis]``: draw it against that output in place of that axis."""
    xfunctions: Numbered[Vector[Function]] = None
    """For each output and axis, ``f(values, p)`` returns the coordinates to draw."""
    gfunction: Functions = None
    """For each output, ``g(d, p)`` returns the values to draw from the outputs' means ``d[n]``."""
    graphs: Numbers = None
    """The numbers of the outputs to draw; by default all."""
    scale: Numbered[Number] = None
    """For each output, the factor that turns it into counts for ``chisqplot`` and ``gsqplot``."""
    numberaxis: Flag | None = None
    """1 labels the space axes x₁, x₂, ..."""
    savefig: Flag | None = None
    """Not honoured, since only MATLAB writes ``.fig`` files."""
    savegraph: Flag | None = None
    """1 also writes the figures to ``graph0.pdf``, ``graph1.pdf``, ..."""

    # Accepted as in xSPDE, with no effect
    octave: object = None
    """No effect: xSPDE's switch for running in Octave."""
    version: object = None
    """No effect: xSPDE's version label."""
    date: object = None
    """No effect: xSPDE's date label."""
    rng: object = None
    """No effect: xSPDE's choice of random generator."""
    setboundcell: object = None
    """No effect: an internal switch of xSPDE's boundaries."""

    # A type checker that saw this method would let any attribute be set.
    if not TYPE_CHECKING:

        def __setattr__(self, name: str, value: object) -> None:
            _require_known([name])
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Parameters that are newer than the pickle get their defaults."""
        vars(self).update(vars(Problem()) | state)

    def __repr__(self) -> str:
        given = (
            f"{field.name}={value!r}"
            for field in attrs.fields(Problem)
            if (value := getattr(self, field.name)) is not field.default
        )
        return f"Problem({', '.join(given)})"

    def _repr_html_(self) -> str:
        values = ((field, getattr(self, field.name)) for field in attrs.fields(Problem))
        return parameters_html({f.name: value for f, value in values if value is not f.default})

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with some parameters changed.

        Parameters
        ----------
        **changes
            New values, by parameter name.

        Returns
        -------
        Problem
            The copy. It shares no list or dict, such as ``params``, with the original.

        Raises
        ------
        InputError
            If a name is not a parameter.
        """
        current = {name: _copy_containers(getattr(self, name)) for name in PARAMETERS}
        return Problem(**(current | changes))

    __copy__ = replace


PARAMETERS = tuple(field.name for field in attrs.fields(Problem))
GRAPHICS = PARAMETERS[PARAMETERS.index("xlabels") : PARAMETERS.index("savegraph") + 1]


def _require_known(names: Iterable[str]) -> None:
    for name in names:
        if name in _NOT_COVERED:
            raise UnknownParameterError(f"{name!r} {_NOT_COVERED[name]}.")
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
