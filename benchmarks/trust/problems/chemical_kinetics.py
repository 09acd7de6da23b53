"""Reactions as rate equations, chemical Langevin equations and jumps."""

import numpy as np

import pyxspde as xs

from ..case import case
from ..references import master_equation, ode


@case(tolerance=1e-2, check={"method": "RKWP21", "steps": 4, "ensembles": [2500, 20]})
def gene_expression():
    """Chemical Langevin equation of mRNA and protein: the protein's mean and variance."""
    transcription, mrna_decay, translation, protein_decay = 50.0, 1.0, 4.0, 0.2
    start = [50.0, 200.0]

    def deriv(a, w, p):
        m, n = a[0], a[1]
        return [
            transcription - mrna_decay * m + np.sqrt(transcription + mrna_decay * m) * w[0],
            translation * m
            - protein_decay * n
            + np.sqrt(translation * m + protein_decay * n) * w[1],
        ]

    problem = xs.Problem(
        fields=2,
        noises=2,
        ranges=15,
        points=16,
        calculus="ito",
        initial=lambda v, p: start,
        deriv=deriv,
        observe=[lambda a, p: a[1], lambda a, p: a[1] ** 2],
        output=[lambda o, p: o[0], lambda o, p: o[1] - o[0] ** 2],
    )

    def cumulants(t, y):
        """These close, since the propensities are linear."""
        m, n, mm, mn, nn = y
        return [
            transcription - mrna_decay * m,
            translation * m - protein_decay * n,
            transcription + mrna_decay * (m - 2 * mm),
            translation * mm - (mrna_decay + protein_decay) * mn,
            translation * (m + 2 * mn) + protein_decay * (n - 2 * nn),
        ]

    return problem, [lambda t, n=n: ode(cumulants, [*start, 0, 0, 0], t)[n] for n in (1, 4)]


@case(tolerance=5e-3, check={"steps": 100, "ensembles": [500, 20]})
def dimerisation():
    """Reversible dimerisation of 100 molecules, one jump at a time, by its master equation."""
    total, binding, splitting = 100, 1e-3, 1e-2

    def propensities(dimers):
        free = total - 2 * dimers
        return binding * free * (free - 1) / 2, splitting * dimers

    def deriv(a, w, p):
        up, down = propensities(a[0])
        return (1.0 * (w[0] < up) - 1.0 * (w[1] < down)) / p.dtr

    # A jump is drawn once in a step, so the model needs Euler's method.
    problem = xs.Problem(unoises=2, ranges=50, points=26, method="Euler", deriv=deriv)
    dimers = np.arange(total // 2 + 1)
    return problem, [lambda t: dimers @ master_equation(lambda _: propensities(dimers), 0, t)]


@case(tolerance=1e-6, check={"steps": 40})
def brusselator():
    """The Brusselator's rate equations, on their way to the limit cycle."""

    def rate(t, y):
        return [1 + y[0] ** 2 * y[1] - 4 * y[0], 3 * y[0] - y[0] ** 2 * y[1]]

    problem = xs.Problem(
        fields=2,
        noises=0,
        ranges=20,
        points=101,
        initial=lambda v, p: [1.5, 3],
        deriv=lambda a, w, p: rate(p.t, a),
    )
    return problem, [lambda t: ode(rate, [1.5, 3], t)]


@case(tolerance=1e-2, set="held-out", check={"ensembles": [1000, 20]})
def schlogl_switch():
    """Schlögl's bistable reaction, molecule by molecule, against its master equation."""

    def made(n):
        return 3 + 0.18 * n * (n - 1)

    def lost(n):
        return 1.9 * n + 0.005 * n * (n - 1) * (n - 2)

    problem = xs.Problem(
        ranges=4,
        points=9,
        initial=lambda v, p: 10,
        jumps=[
            xs.Jump(lambda n, p: made(n), lambda n, v, p: 1),
            xs.Jump(lambda n, p: lost(n), lambda n, v, p: -1),
        ],
    )

    def mean(t):
        from scipy.linalg import expm

        n = np.arange(120.0)
        rates = np.diag(made(n[:-1]), -1) + np.diag(lost(n[1:]), 1)
        generator = rates - np.diag(rates.sum(axis=0))
        return np.array([n @ expm(generator * time)[:, 10] for time in t])

    return problem, [mean]
