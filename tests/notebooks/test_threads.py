"""Simulations in several threads leave the process, and each other, alone."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.special import jv

import pyxspde as xs


def final_mean(k):
    # A Bessel function is not traced, so every trial of a callback is made.
    problem = xs.Problem(deriv=lambda a, w, p: w - k * jv(1, a), ensembles=[16, 1], points=4)
    return xs.simulate(problem, workers=1).outputs[0].mean[0, -1]


def test_a_scan_in_threads_leaves_the_warning_filters_alone():
    in_turn = [final_mean(k) for k in range(4)]
    filters, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for _ in range(2):
            with ThreadPoolExecutor(4) as pool:
                np.testing.assert_array_equal(list(pool.map(final_mean, range(4))), in_turn)
            assert warnings.filters == filters
    finally:
        sys.setswitchinterval(interval)
