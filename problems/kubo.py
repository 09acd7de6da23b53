"""The Kubo oscillator: a phase that diffuses, the paper's first test problem.

    da/dt = i (ω + w) a             (Stratonovich)
    da = (i ω - 1/2) a dt + i a dW  (Ito)

From a = 1, the mean of Re a is exp(-t/2) cos(ω t). As in the paper, the error is found from this
result; ``--set checks=true`` estimates the step error too.
"""

import numpy as np

import pyxspde as xs


def problem(method="MP", samples=200_000, steps=100, frequency=0.0, calculus="stratonovich"):
    if not isinstance(samples, int) or samples < 1:
        raise xs.InputError(f"samples must be a positive whole number, not {samples!r}.")
    # Ten or more equal sub-ensembles give an error bar; the paper's have 2000 paths each.
    size = max(n for n in range(1, min(2000, max(samples // 10, 1)) + 1) if samples % n == 0)
    kubo = xs.Problem(
        name="Kubo oscillator",
        ranges=5,
        points=steps + 1,
        ensembles=[size, 1, samples // size],
        checks=False,
        method=method,
        calculus=calculus,
        params={"omega": frequency},
        initial=lambda v, p: 1,
        observe=lambda a, p: a.real,
        compare=lambda p: np.exp(-p.t / 2) * np.cos(p.omega * p.t),
        olabels="Re a",
    )
    if str(calculus).lower() == "ito":
        kubo.derivA = lambda a, p: (1j * p.omega - 0.5) * a
        kubo.derivB = lambda a, p: 1j * a
    else:
        kubo.deriv = lambda a, w, p: 1j * (p.omega + w) * a
    return kubo
