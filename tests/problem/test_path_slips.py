"""Code written for one path is named where it runs over the wrong axis, and only there."""

import numpy as np
import pytest
import scipy.fft
from scipy import special

import pyxspde as xs

pytestmark = pytest.mark.filterwarnings("error::pyxspde.PyxspdeWarning")
D = np.array([[0.0, 1], [0, 0]])
RATES = np.array([1.0, 2])
BRIEF = xs.Problem(ranges=0.01, points=2, initial=lambda v, p: 1 + 0.1 * v)
VECTOR = BRIEF.replace(fields=2)
MATRIX = BRIEF.replace(fields=(2, 2))
LINE = BRIEF.replace(dimensions=2, points=[2, 8], ranges=[0.01, 1])
PLANE = BRIEF.replace(dimensions=3, points=[2, 4, 4], ranges=[0.01, 1, 1])


def run(problem, deriv, paths):
    return xs.simulate(problem.replace(deriv=deriv, ensembles=[paths]), backend="numpy")


@pytest.mark.parametrize("paths", [1, 2, 8])
@pytest.mark.parametrize(
    ("problem", "deriv", "advice"),
    [
        (LINE, lambda a, w, p: np.fft.ifft(p.kx * np.fft.fft(a)), "axis=-2 for x"),
        (LINE, lambda a, w, p: scipy.fft.fft(a) if p.t < 1 else 0, "axis=-2 for x"),
        (PLANE, lambda a, w, p: np.fft.fft2(a), r"axes=\(-3, -2\)"),
        (LINE, lambda a, w, p: np.roll(a, 1, axis=-1) - a, "roll runs over"),
        (LINE, lambda a, w, p: a.cumsum(-1), "cumsum runs over"),
        (LINE, lambda a, w, p: np.diff(a, prepend=0), "diff runs over"),
        (VECTOR, lambda a, w, p: a / np.linalg.norm(a, axis=-1, keepdims=True), "axis=0"),
        (MATRIX, lambda a, w, p: D @ a, "einsum"),
        (MATRIX, lambda a, w, p: np.dot(D, 2 * a), "einsum"),
    ],
)
def test_slips_are_named_with_any_number_of_paths(problem, deriv, advice, paths):
    line = deriv.__code__.co_firstlineno
    with pytest.warns(xs.PyxspdeWarning, match=f"deriv .*slips.py, line {line}.*{advice}"):
        run(problem, deriv, paths)


@pytest.mark.parametrize(
    ("problem", "deriv"),
    [
        (VECTOR, lambda a, w, p: a * np.sum(a)),
        (VECTOR, lambda a, w, p: a / np.linalg.norm(a)),
        (VECTOR, lambda a, w, p: a * (a[0] @ a[1])),
        (VECTOR, lambda a, w, p: a * special.airy(a)[0].sum()),
        (VECTOR, lambda a, w, p: [a[1, 0], -a[0, 0]]),
        (LINE, lambda a, w, p: np.roll(a, 1) - a),
        (LINE, lambda a, w, p: np.cumsum(a).reshape(a.shape)),
        (LINE, lambda a, w, p: np.fft.fftn(a)),
    ],
)
def test_whole_array_operations_are_right_for_one_path_only(problem, deriv):
    run(problem, deriv, 1)
    with pytest.warns(xs.PyxspdeWarning, match="deriv .*paths"):
        run(problem, deriv, 8)


@pytest.mark.parametrize("paths", [1, 2])
def test_a_vector_broadcast_along_the_paths_is_named(paths):
    with pytest.warns(xs.PyxspdeWarning, match=r"v\[:, None\]"):
        run(VECTOR, lambda a, w, p: a * np.sum(RATES * a), paths)


@pytest.mark.parametrize(
    ("problem", "deriv", "advice"),
    [
        (VECTOR, lambda a, w, p: RATES * a, r"v\[:, None\]"),
        (VECTOR, lambda a, w, p: a @ D, "M @ a"),
        (MATRIX, lambda a, w, p: a @ a, "einsum"),
        (LINE, lambda a, w, p: np.diff(a), "an axis"),
        (LINE, lambda a, w, p: np.gradient(a)[1], "an axis"),
    ],
)
def test_slips_that_fail_say_what_to_write(problem, deriv, advice):
    with pytest.raises(xs.InputError, match=f"deriv .*{advice}"):
        run(problem, deriv, 1)


@pytest.mark.parametrize("paths", [1, 8])
@pytest.mark.parametrize(
    ("problem", "deriv"),
    [
        (VECTOR, lambda a, w, p: a.mean(axis=-1, keepdims=True) - a),
        (VECTOR, lambda a, w, p: a.sum(axis=-1, keepdims=True) / a.shape[-1] - a),
        (VECTOR, lambda a, w, p: a.sum(axis=-1, keepdims=True) / p.ensembles[0] - a),
        (VECTOR, lambda a, w, p: np.median(a, axis=-1, keepdims=True) * a.var()),
        (VECTOR, lambda a, w, p: np.linspace(0, 1, a.shape[-1]) + np.sin(a.mean() - a)),
        (BRIEF, lambda a, w, p: np.sin(a[0][:, None] - a[0]).sum(0) / 8),
        (LINE, lambda a, w, p: np.fft.fft(a, axis=1) - a.mean(-1, keepdims=True)),
        (MATRIX, lambda a, w, p: (D @ a.swapaxes(0, 1)).swapaxes(0, 1)),
        (MATRIX, lambda a, w, p: [D @ a[0], D @ a[1]]),
    ],
)
def test_means_over_paths_and_right_products_get_no_warning(problem, deriv, paths):
    assert np.isfinite(run(problem, deriv, paths).outputs[0].mean).all()
