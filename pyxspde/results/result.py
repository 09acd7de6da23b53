"""What a run returns.

h5py and Matplotlib are slow to import, so the modules that need them are imported on first use.
"""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pyxspde.results import display, exports
from pyxspde.results.output import Failure, Output, Stage
from pyxspde.results.run_data import RunData

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

# Pickles of released versions look for all of these classes here.
__all__ = ["Failure", "Output", "Result", "Stage", "load"]


class Result(RunData):
    """The outputs of a run, with their errors and where they came from.

    `simulate`, `solve` and `load` return one. Printing it gives a table of the errors.

    Attributes
    ----------
    outputs : list of Output
        The outputs, in the order of ``observe`` or ``output``. For a sequence, those of each stage
        follow those of the stage before.
    errors : Errors
        The overall errors: ``total``, ``step``, ``sampling``, ``comparison`` and ``chi2``.
        Its ``outputs`` has those of each output.
    stages : list of Stage
        The ``parameters`` of each stage, and its ``raw`` paths if they were kept.
    backend : {"compiled", "numpy"}
        Whether the steps ran as compiled code or on NumPy.
    work : int
        Paths × lattice sites × time steps, counting both runs of ``checks``.
    paths : int
        The number of paths that were averaged.
    sub_ensembles : int
        The number of groups of paths, whose spread gives the sampling error.
    seconds : float
        The wall time that the run took, including any part before a resume.
    notes : tuple of str
        The remarks below the summary, such as why a callback ran on NumPy.
    failures : tuple of Failure
        For each stage in which paths became NaN or infinite, how many did, and when.
    partial : bool
        Whether the run stopped early, so that the averages are over fewer paths or times.
    plan : Plan or None
        What `solve` chose and reached; ``None`` from `simulate`.
    source : str or None
        The text of the spec file or script, when the command line ran one.
    versions : mapping of str to str
        The versions of the software that made the result.
    """

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def plot(
        self,
        outputs: int | str | Sequence[int | str] | None = None,
        *,
        ax: Any = None,
        kind: str | None = None,
        **graphics: Any,
    ) -> "list[Figure]":
        """Draw the outputs with their errors and comparisons.

        Parameters
        ----------
        outputs : int, str or a list of them, optional
            Indices in ``Result.outputs``, or labels. The default is all.
        ax : matplotlib.axes.Axes or a list of them, optional
            The axes to draw on, one for each output. A single output spreads its figures over
            them, and ``outputs`` that are given one ``ax`` share it. The default is new figures.
        kind : str, optional
            Only figures of this kind: "lines", "parametric", "transverse", "difference", "image",
            "surface", "snapshots", "chi-squared" or "g-squared".
        **graphics
            Graphics parameters, such as ``diffplot=1``, in place of the problem's.

        Returns
        -------
        list of matplotlib.figure.Figure
            The figures that were drawn on.

        Raises
        ------
        InputError
            If an output or a kind is unknown, or ``ax`` or a graphics parameter is not valid.
        """
        from pyxspde.results.graphics import plot

        return plot(self, outputs, ax, kind, graphics)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to an HDF5 file, which `load` reads.

        Parameters
        ----------
        path : str or path-like
            The file to write. If writing fails, a file that was there stays whole.

        Raises
        ------
        InputError
            If ``path`` is not a place where a file can be written.
        RunError
            If writing fails on the way, as on a full disk.
        """
        from pyxspde.results import hdf5

        hdf5.save(self, path)

    def to_xarray(self) -> "xarray.DataTree":
        """Return the outputs as labelled arrays.

        Returns
        -------
        xarray.DataTree
            A dataset "0", "1", ... for each output, with its arrays on its axes.

        Raises
        ------
        ImportError
            If xarray is missing. The extra ``pyxspde[xarray]`` installs it.
        """
        return exports.to_xarray(self)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result from a file. This runs no code from the file.

    Parameters
    ----------
    path : str or path-like
        An HDF5 file that a run or `Result.save` wrote.

    Returns
    -------
    Result
        Functions among its parameters are replaced by text that describes them. Large arrays of
        raw paths stay in the file until they are indexed.

    Raises
    ------
    InputError
        If the file is missing or damaged, is not a result, or has a newer format.
    """
    from pyxspde.results import hdf5

    return hdf5.read(path, Result)
