"""The problems behind tests/compatibility/data.

A checkpoint holds a digest of its callbacks' code and a pickle holds their names, so add to this
file but change nothing in it.
"""

import numpy as np

import pyxspde as xs


def unit_start(w, p):
    return 1


def kubo_rate(a, w, p):
    return 1j * (p.omega + w) * a


def euler_step(a, w, p):
    return a + p.dtr * p.deriv(a, w, p)


def own_method():
    return xs.Method(name="Own", step=euler_step, calculus="ito", order=1, weak_order=1)


def kubo(**changes):
    return xs.Problem(
        ranges=2,
        points=4,
        steps=3,
        ensembles=[64, 4],
        params={"omega": 0.5},
        initial=unit_start,
        deriv=kubo_rate,
    ).replace(**changes)


def sphere(**changes):
    return kubo(fields=3, method="MPproj", project=xs.Quadproj, qc=1, **changes)


def field(**changes):
    return xs.Problem(
        dimensions=2,
        ranges=[1, 6],
        points=[4, 8],
        steps=6,
        ensembles=[4, 3],
        initial=lambda v, p: np.exp(-(p.x**2)) + 0.1 * v,
        linear=lambda p: 0.5 * p.Dx**2,
        deriv=lambda a, w, p: -(a**3) + 0.1 * w,
    ).replace(**changes)


def weighted(**changes):
    return kubo(
        fields=[1, 1],
        noises=1,
        ensembles=[50, 3],
        thresholdw=0.5,
        initial=None,
        deriv=[lambda x, g, w, p: w] * 2,
        expect=lambda x, g, p: x,
        observe={1: lambda x, g, p: p.breedw},
    ).replace(**changes)


def with_auxiliary(**changes):
    return kubo(
        auxfields=1,
        define=lambda a, w, p: a + 0.1 * w,
        observe=[lambda a, b, p: b, lambda a, b, p: abs(b) ** 2],
        transforms=[0, 1],
    ).replace(**changes)


def with_start_values(**changes):
    return field(
        boundaries={1: [[1, 1]]},
        boundfun=lambda a, c, d, p: [[0.3, 0.1]] if p.t < 0 else p.boundval[1],
    ).replace(**changes)


# One for each kind of noise and of sampling.
SEEDED = {
    "gaussian": kubo,
    "seed": lambda: kubo(seed=12345, checks=False),
    "one sub-ensemble": lambda: kubo(ensembles=200),
    "initial normals": lambda: kubo(initial=lambda v, p: v),
    "uniform": lambda: kubo(unoises=1, deriv=lambda a, w, p: (w < 1) / p.dtr, method="Euler"),
    "initial uniforms": lambda: kubo(urandoms=1, initial=lambda v, p: v),
    "extra normals": lambda: kubo(
        fields=2, method="RKWP21", calculus="ito", deriv=lambda a, w, p: a[::-1] * w
    ),
    "converted": lambda: kubo(calculus="ito"),
    "auxiliary": with_auxiliary,
    "breeding": weighted,
    "lattice": field,
    "filtered": lambda: field(
        knoises=1, krandoms=1, nfilter=lambda w, p: w * np.exp(-(p.kx**2)), rfilter=lambda v, p: v
    ),
    "bounded": lambda: field(boundaries={1: [[1, -1]]}),
    "start values": with_start_values,
    "sequence": lambda: [kubo(), kubo(initial=None)],
    "sobol": lambda: kubo(sampling="sobol", initial=lambda v, p: v),
    "sobol lattice": lambda: field(sampling="sobol"),
    "sobol uniform": lambda: kubo(sampling="sobol", unoises=1, deriv=lambda a, w, p: w / 9),
}

# Each is stopped part of the way through a task.
INTERRUPTED = {
    "sub-ensembles": lambda: kubo(ensembles=[300, 8]),
    "one-sub-ensemble": lambda: kubo(ensembles=3000, output=lambda o, p: abs(o[0])),
    "sobol": lambda: kubo(sampling="sobol"),
    "raw": lambda: field(ensembles=1, rawdata=True),
    "sequence": lambda: [field(transforms=[1, 0]), field(rawdata=True)],
    "auxiliary": with_auxiliary,
    "start-values": with_start_values,
    "breeding": weighted,
    "untraced": lambda: kubo(
        method=own_method(), deriv=lambda a, w, p: np.vectorize(np.tanh)(-a) + w
    ),
}

SOLVED = {
    "solve": lambda: (kubo(ensembles=None, steps=None), {"tolerance": 0.01}),
    "solve-multilevel": lambda: (
        kubo(ensembles=None, steps=None, sampling="sobol"),
        {"tolerance": 0.003, "multilevel": True},
    ),
}
