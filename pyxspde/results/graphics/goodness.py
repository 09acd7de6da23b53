"""How well an output fits its comparison, at each point of its first axis."""

import numpy as np

from pyxspde.results.error_summary import chi_squared_terms
from pyxspde.results.graphics.graph import OutputGraph


def chi_squared(graph: OutputGraph) -> np.ndarray:
    """Return χ² per point as (lines, time). With ``scale`` it is Pearson's, (O - E)²/E."""
    if not graph.settings.scale:
        return _per_point(chi_squared_terms(graph.output, graph.tol))
    observed, expected = _counts(graph)
    return _per_point((observed - expected) ** 2 / expected)


def g_squared(graph: OutputGraph) -> np.ndarray:
    """Return G² per bin as (lines, time): the mean of 2(O ln(O/E) - O + E).

    O and E are the observed and expected counts. The last two terms cancel over a whole
    distribution, and keep G²/k near 1 when only some bins are kept.
    """
    observed, expected = _counts(graph)
    ratio = np.where(observed > 0, observed / expected.filled(1.0), 1.0)
    return _per_point(2 * (observed * np.log(ratio) - observed + expected))


def _counts(graph: OutputGraph) -> tuple[np.ndarray, np.ma.MaskedArray]:
    assert graph.output.compare is not None and graph.counts is not None
    expected = graph.output.compare * graph.counts
    too_few = (expected < graph.mincount) | (expected <= 0)
    return graph.output.mean * graph.counts, np.ma.masked_array(expected, too_few)


def _per_point(terms: np.ma.MaskedArray) -> np.ndarray:
    """Average over the axes after time; a time with no point to test is masked."""
    return terms.reshape(*terms.shape[:2], -1).mean(axis=2)
