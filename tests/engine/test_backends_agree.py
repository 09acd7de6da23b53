"""Problems drawn from the whole range of features give the same numbers on both backends."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import pyxspde as xs

DERIVS = [
    lambda a, w, p: 0.3 * w - a**3,
    lambda a, w, p: 0.3j * w * a + np.cos(p.t) * a[::-1],
    lambda a, w, p: np.tanh(a) + 0.1 * xs.Ave(a * w, p),
]
SPACE_DERIVS = [
    lambda a, w, p: 0.05 * xs.D2(a, p) - 0.1 * a * xs.D1(a, p) + 0.2 * w,
    lambda a, w, p: 0.05 * xs.DS(a, p) + 0.05 * xs.DS(a, p, order=1) + np.sin(p.x) * w,
]
LINEARS = [
    None,
    lambda p: -0.3 + 0.1 * sum(d**2 for d in p.D),
    lambda p: 0.2j * p.D[-1] ** 2,
]
OBSERVES = [
    lambda a, p: a,
    lambda a, p: [xs.Int(abs(a[0]) ** 2, p), xs.Ave(a[-1].imag, p) + p.t],
]
ENDS = [[0, 0], [0, 0], [1, 1], [-1, -1], [1, -1], [-1, 1]]


@st.composite
def stages(draw):
    def pick(options):
        return draw(st.sampled_from(options))

    space = pick([0, 1, 1, 2, 3])
    sites = [pick([3, 4, 5, 6, 7, 8, 9, 13, 16, 23][: 12 // space]) for _ in range(space)]
    ends = {axis + 1: pick(ENDS) for axis in range(space)}
    first = xs.Problem(
        dimensions=1 + space,
        ranges=[0.3, *(0.8 * count for count in sites)],
        points=[pick([2, 3, 4]), *sites],
        steps=pick([1, 2, 3]),
        fields=pick([1, 2, 3]),
        ensembles=[pick([1, 2, 5, 8, 9, 33]), pick([1, 2, 3, 9])],
        checks=pick([True, False]),
        sampling=pick(["random", "random", "sobol"]),
        method=pick(["Euler", "Implicit", "RK2", "MP", "MPadapt", "RK4"]),
        boundaries=ends,
        boundval={axis: [0.5, -0.2] for axis in ends if any(ends[axis]) and pick([True, False])},
        initial=lambda v, p: 0.4 + 0.1 * v,
        deriv=pick(DERIVS + SPACE_DERIVS * bool(space)),
        linear=pick(LINEARS),
        observe=[pick(OBSERVES), pick(OBSERVES)],
        transforms=[None, [pick([0, 0, 0, 1]), *(pick([0, 1]) for _ in sites)]],
        axes=[[0, *(pick([0, 0, -1]) for _ in sites)]],
        output=pick([None, None, {2: lambda o, p: o[0] ** 2}]),
    )
    return [first, first.replace(method="MP")][: pick([1, 1, 2])]


@settings(max_examples=15)
@given(stages())
def test_compiled_code_gives_what_numpy_gives(problems):
    compiled, reference = (xs.simulate(problems, backend=b) for b in ("compiled", "numpy"))
    for found, expected in zip(compiled.outputs, reference.outputs, strict=True):
        bound = 1e-10 * np.abs(expected.mean).max() + 1e-14
        for name in ("mean", "step_error", "sampling_error"):
            assert (getattr(found, name) is None) == (getattr(expected, name) is None)
            if getattr(expected, name) is not None:
                np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 0, bound)
