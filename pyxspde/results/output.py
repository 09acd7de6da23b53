"""The parts of a result, as plain data: outputs, stages and failed paths."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

ARRAYS = ("mean", "step_error", "sampling_error", "compare", "compare_error")


@attrs.frozen(kw_only=True, eq=False)
class Output:
    """An averaged observable, or a function of such averages, with its errors.

    Its arrays are real, with the axes (lines, time, space..., bins...). There is a line for each
    component that was observed, so ``mean[0, -1]`` is the first component at the last time. The
    errors are absolute. An array that was not computed is ``None``.

    Attributes
    ----------
    label : str
        The name shown in the summary and on figures.
    stage : int
        The stage's place in the sequence, from 0.
    index : int
        The output's place in the stage's ``observe`` or ``output``, from 0.
    axes : dict of str to ndarray
        Coordinates for each axis after the lines, in order: "t" or "w"; "x", "y", "z", "x4" ... or
        "kx", "ky", "kz", "k4" ...; "bin0", "bin1" ... A space axis that was summed over keeps
        length 1. The measurements of `pyxspde.phase` add axes such as "mode" and "clicks".
    mean : ndarray
        The estimate at each point.
    step_error : ndarray or None
        The error due to the time step. From `simulate` it is the difference between the fine and
        the coarse run, and needs ``checks``. From `solve` it is an estimate of the error that
        remains, and includes that of the lattice.
    sampling_error : ndarray or None
        The standard error of ``mean`` due to the finite number of paths.
    compare : ndarray or None
        The values that the problem's ``compare`` gave.
    compare_error : ndarray or None
        The error bars of those values, if it gave any.
    kind : {"mean", "density", "scatter"}
        Whether ``mean`` holds averages, a probability density or single paths.
    cutoff : float
        Points where the mean or the comparison is no larger in size are left out of chi-squared.
    """

    label: str
    stage: int
    index: int
    axes: dict[str, np.ndarray]
    mean: np.ndarray
    step_error: np.ndarray | None = None
    sampling_error: np.ndarray | None = None
    compare: np.ndarray | None = None
    compare_error: np.ndarray | None = None
    kind: str = "mean"
    cutoff: float = -1e20


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Stage:
    """The parameters of one stage, and any raw paths.

    Attributes
    ----------
    parameters : mapping
        Every parameter by name, defaults filled in, with ``method`` as a name.
    raw : tuple or None
        With ``rawdata``, ``raw[run][cell]`` holds every path, as (components..., time, space...,
        paths). Run 0 is the fine one. It is an array or, if it stays in a file, is indexed as one.
    graph_values : mapping or None
        In a loaded result, what ``xfunctions`` and ``gfunction`` gave.
    calculus : str or None
        The calculus in which the noise was read: the problem's own, or else the method's. It is
        "unknown" if neither declares one, and ``None`` if the steps use no noise.
    """

    parameters: Mapping[str, Any]
    raw: tuple[tuple[Any, ...], ...] | None = None
    graph_values: Mapping[str, Any] | None = attrs.field(default=None, repr=False)
    calculus: str | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases lack the later fields.
        vars(self).update({"calculus": None} | state)


@attrs.frozen(kw_only=True)
class Failure:
    """Paths of one stage that became NaN or infinite.

    Attributes
    ----------
    stage : int
        The stage's place in the sequence, from 0.
    paths : int
        How many paths failed.
    time : float
        The first output time by which one had failed.
    """

    stage: int
    paths: int
    time: float
