"""What a run returns."""

import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from pyxspde.results.error_summary import Errors, summarise_errors
from pyxspde.results.provenance import current_source, current_versions

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

ARRAYS = ("mean", "step_error", "sampling_error", "compare", "compare_error")


@attrs.frozen(kw_only=True, eq=False)
class Output:
    """One output of one stage. Its arrays are (lines, time, space..., bins...).

    Attributes:
        stage: The stage's place in the sequence.
        index: The output's place in the stage's ``observe`` or ``output``.
        axes: Coordinates for each axis after the lines, in order: "t" or "w"; "x", "y", "z", "x4"
            ... or "kx", "ky", "kz", "k4" ...; "bin0", "bin1" ... A space axis that was summed
            over keeps length 1.
        kind: "mean", "density" or "scatter".
        cutoff: Points where the mean or the comparison is no larger are left out of chi-squared.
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


@attrs.frozen(kw_only=True, eq=False)
class Stage:
    """The record of one stage.

    Attributes:
        parameters: Every parameter by name, defaults filled in, with ``method`` as a name.
        raw: With ``rawdata``, ``raw[run][cell]`` is (components..., time, space..., all paths),
            run 0 being the fine one. It is an array, or reads like one from a file.
        graph_values: In a loaded result, what ``xfunctions`` and ``gfunction`` gave.
    """

    parameters: Mapping[str, Any]
    raw: tuple[tuple[Any, ...], ...] | None = None
    graph_values: Mapping[str, Any] | None = attrs.field(default=None, repr=False)


@attrs.frozen(kw_only=True)
class Failure:
    """Paths of one stage that became NaN or infinite: how many, and the first output time."""

    stage: int
    paths: int
    time: float


@attrs.frozen(kw_only=True, eq=False, slots=False, repr=False)
class Result:
    """The outputs of a run, with their errors and where they came from.

    Attributes:
        outputs: One flat list over the whole sequence.
        backend: "compiled" or "numpy".
        work: Path-site-steps taken.
        paths: Paths averaged.
        sub_ensembles: Sub-ensembles averaged.
        notes: What the summary tells the user, such as why a callback ran on NumPy.
        partial: The run stopped early, so the averages are over fewer paths or times.
        plan: What ``solve`` chose and reached.
        source: The text of the spec file or script, when the command line ran one.
        versions: The versions of the software that made the result.
    """

    outputs: list[Output]
    stages: list[Stage]
    backend: str
    work: int
    paths: int
    sub_ensembles: int
    seconds: float
    notes: tuple[str, ...] = ()
    failures: tuple[Failure, ...] = ()
    partial: bool = False
    plan: Any = None
    source: str | None = attrs.Factory(current_source)
    versions: Mapping[str, str] = attrs.Factory(current_versions)

    @functools.cached_property
    def errors(self) -> Errors:
        """The overall errors: ``total``, ``step``, ``sampling``, ``comparison`` and ``chi2``."""
        return summarise_errors(self)

    def __repr__(self) -> str:
        from pyxspde.results.display import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from pyxspde.results.display import as_html

        return as_html(self)

    def plot(
        self, outputs: Any = None, *, ax: Any = None, kind: str | None = None, **graphics: Any
    ) -> "list[Figure]":
        """Draw the outputs with their errors and comparisons, and return the figures.

        Args:
            outputs: A place in ``outputs`` or a label, or a list of them. The default is all.
            ax: Matplotlib axes to draw on, or a list with one for each output.
            kind: Only figures of this kind: "lines", "parametric", "transverse", "difference",
                "image", "surface", "snapshots", "chi-squared" or "g-squared".
            graphics: Graphics parameters, such as ``diffplot=1``, in place of the problem's.
        """
        from pyxspde.results.graphics import plot

        return plot(self, outputs, ax, kind, graphics)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to an HDF5 file. A failed write leaves an existing file whole."""
        from pyxspde.results import storage

        storage.save(self, path)

    def to_xarray(self) -> "xarray.DataTree":
        """Return a tree with a dataset "0", "1", ... for each output. Needs the xarray extra."""
        from pyxspde.results.exports import to_xarray

        return to_xarray(self)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result from the HDF5 file that a run or `Result.save` wrote. This runs no code."""
    from pyxspde.results import storage

    return storage.load(path)
