"""A costly function that the tests share. The search for it compiles nothing."""

import numpy as np

import jaxpso
from tests.common import CENTRE, LOWER, UPPER

TILT = np.array([[1, 0.5, 0], [0, 8, 3], [2, 0, 20]])


def valley(x):
    return float(np.sum((TILT @ (x - CENTRE)) ** 2))


def search(fun=valley, lower=LOWER, upper=UPPER, max_evals=60, host=None, **options):
    """`host` has the options of `on_host`."""
    plain = jaxpso.on_host(fun, **host or {})
    return jaxpso.minimize(plain, lower, upper, max_evals=max_evals, **options)
