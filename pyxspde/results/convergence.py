"""What ``check`` returns."""

from collections.abc import Callable

import attrs
import numpy as np

from pyxspde.notebook import report_html
from pyxspde.results.display import plain
from pyxspde.results.error_summary import comparison_gaps
from pyxspde.results.result import Output, Result


@attrs.frozen(eq=False, repr=False)
class Convergence:
    """Runs of one problem, each with twice the time steps of the one before.

    The arrays are (runs, outputs). Each entry is the largest absolute value over the output's
    points, or NaN where it was not computed. Printing it gives a table for each output.

    Attributes
    ----------
    results : list of Result
        The runs, from the coarsest to the finest.
    result : Result
        The last and finest run.
    differences : ndarray
        The differences between the means and their comparisons.
    step_errors : ndarray
        The errors due to the time step.
    sampling_errors : ndarray
        The errors due to the finite number of paths.
    """

    results: list[Result]

    @property
    def result(self) -> Result:
        """The last and finest run."""
        return self.results[-1]

    @property
    def differences(self) -> np.ndarray:
        """The differences between the means and their comparisons."""
        return self._largest(comparison_gaps)

    @property
    def step_errors(self) -> np.ndarray:
        """The step errors."""
        return self._largest(lambda output: output.step_error)

    @property
    def sampling_errors(self) -> np.ndarray:
        """The sampling errors."""
        return self._largest(lambda output: output.sampling_error)

    def _largest(self, values_of: Callable[[Output], np.ndarray | None]) -> np.ndarray:
        def largest(output: Output) -> float:
            values = values_of(output)
            return np.nan if values is None else float(np.max(np.abs(values), initial=0))

        return np.array([[largest(output) for output in run.outputs] for run in self.results])

    def __repr__(self) -> str:
        errors = np.stack([self.differences, self.step_errors, self.sampling_errors], axis=-1)
        lines = []
        for number, output in enumerate(self.result.outputs):
            lines.append(f"Largest errors of {plain(output.label)}")
            lines.append(f"{'steps':>8}{'comparison':>13}{'step':>13}{'sampling':>13}")
            for run, row in zip(self.results, errors[:, number], strict=True):
                steps = np.ravel(run.stages[output.stage].parameters["steps"])[0]
                cells = ("-" if np.isnan(value) else f"{value:.3e}" for value in row)
                lines.append(f"  {steps:>6}" + "".join(f"{cell:>13}" for cell in cells))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return report_html(repr(self))
