"""Methods and objectives that tests share. Sharing them also shares their compiled programs."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso

ROOT = Path(__file__).parent.parent
PSO = jaxpso.PSO(n_particles=16)
METHODS = {
    "PSO": PSO,
    "sequential": jaxpso.PSO(n_particles=16, update="sequential"),
    "CLPSO": jaxpso.CLPSO(n_particles=16),
    "FIPS": jaxpso.FIPS(n_particles=16),
    "SPSO2011": jaxpso.SPSO2011(n_particles=16),
    "EigenPSO": jaxpso.EigenPSO(n_particles=16),
    "Restarting": jaxpso.Restarting(PSO, patience=20),
    "CSO": jaxpso.CSO(n_particles=16),
    "Differential": jaxpso.Differential(n_particles=16),
    "QPSO": jaxpso.QPSO(n_particles=16),
    "BareBones": jaxpso.BareBones(n_particles=16),
    "Auto": jaxpso.Auto(n_particles=16),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)

LOWER, UPPER = np.array([-5.0, -4.0, -3.0]), np.array([5.0, 4.0, 3.0])
CENTRE = np.array([1.0, -2.0, 0.5])


def bowl(x, centre=None):
    # A new view: JAX would keep one conversion of `CENTRE` for tests in both precisions.
    centre = CENTRE.view() if centre is None else centre
    return jnp.sum((x - centre) ** 2)


def numpy_bowl(x):
    return np.sum((x - CENTRE) ** 2, axis=-1)


def solve(fun=bowl, lower=LOWER, upper=UPPER, **options):
    return jaxpso.minimize(fun, lower, upper, **{"method": PSO, "max_iter": 100, **options})


def assert_same_bits(first, second):
    leaves = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    for a, b in leaves:
        np.testing.assert_array_equal(a, b, strict=True)


def python(*arguments, **options):
    """Starts a process that imports this checkout."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen([sys.executable, *arguments], env=environment, text=True, **options)


class Spy:
    """A plain Python objective that keeps every point it is asked about."""

    def __init__(self, fun=numpy_bowl):
        self.fun, self.batches = fun, []

    def __call__(self, x):
        self.batches.append(np.atleast_2d(x).copy())
        return self.fun(x)

    @property
    def points(self):
        return np.concatenate(self.batches)
