"""The parts of a result, as plain data: outputs, stages and failed paths."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

ARRAYS = ("mean", "step_error", "sampling_error", "compare", "compare_error")


@attrs.frozen(kw_only=True, eq=False)
class Output:
    """An averaged observable, or a function of such averages, with its errors.

    Its arrays are (lines, time, space..., bins...). One that was not computed is ``None``.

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
        length 1.
    mean : ndarray
        The estimate at each point.
    step_error : ndarray or None
        The error due to the time step, from the fine and the coarse paths. It needs ``checks``.
    sampling_error : ndarray or None
        The standard error of ``mean`` due to the finite number of paths.
    compare : ndarray or None
        The values that the problem's ``compare`` gave.
    compare_error : ndarray or None
        The error bars of those values, if it gave any.
    kind : {"mean", "density", "scatter"}
        Whether ``mean`` holds averages, a probability density or single paths.
    cutoff : float
        Points where the mean or the comparison is no larger are left out of chi-squared.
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
        With ``rawdata``, ``raw[track][cell]`` is (components..., time, space..., all paths), track
        0 being the fine one. It is an array, or reads like one from a file.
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
    """Paths of one stage that became NaN or infinite: how many, and the first output time."""

    stage: int
    paths: int
    time: float
