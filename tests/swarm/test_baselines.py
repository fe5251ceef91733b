"""The methods that papers compare with, beside plain versions of them.

Draws differ between two programs, so whole samples of final costs are compared by a rank test.
"""

import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpso

N_RUNS, N_PARTICLES, N_DIMS, N_ITER = 200, 20, 10, 60


def sphere(x):
    return ((x - 1) ** 2).sum(-1)


def assert_alike(ours, theirs):
    assert stats.mannwhitneyu(ours, theirs).pvalue > 1e-4


def plain_runs(draw):
    """`draw(rng, x, own_bests, leader, progress)` gives the next positions of all runs."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-5, 5, (N_RUNS, N_PARTICLES, N_DIMS))
    bests = x
    for iteration in range(N_ITER):
        leader = bests[np.arange(N_RUNS), sphere(bests).argmin(1)][:, None]
        x = draw(rng, x, bests, leader, iteration / (N_ITER - 1)).clip(-5, 5)
        bests = np.where((sphere(x) < sphere(bests))[..., None], x, bests)
    return sphere(bests).min(1)


def final_costs(method):
    box = [(-5, 5)] * N_DIMS
    return jaxpso.minimize(sphere, box, method=method, n_swarms=N_RUNS, max_iter=N_ITER).swarms.fun


def test_qpso():
    def draw(rng, x, bests, leader, progress):
        phi, u, side = rng.random((3, *x.shape))
        length = (1 - progress / 2) * np.abs(bests.mean(1, keepdims=True) - x)
        return phi * bests + (1 - phi) * leader + np.sign(side - 0.5) * length * np.log(1 / u)

    theirs = plain_runs(draw)
    assert_alike(final_costs(jaxpso.QPSO(boundary="clip")), theirs)
    slower = final_costs(jaxpso.QPSO(contraction=(1.1, 0.6), boundary="clip"))
    assert stats.mannwhitneyu(slower, theirs).pvalue < 1e-4  # so the test can tell them apart


@pytest.mark.parametrize("staying", [0, 0.5])
def test_bare_bones(staying):
    def draw(rng, x, bests, leader, progress):
        drawn = rng.normal((bests + leader) / 2, np.abs(bests - leader))
        return np.where(rng.random(x.shape) < staying, bests, drawn)

    assert_alike(final_costs(jaxpso.BareBones(staying=staying, boundary="clip")), plain_runs(draw))


def test_the_best_of_n_random_points_has_the_beta_distribution():
    method = jaxpso.RandomSearch(10)
    result = jaxpso.minimize(lambda x: x, 0, 1, method=method, n_swarms=500, max_evals=200)
    assert stats.kstest(result.swarms.fun, stats.beta(1, 200).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("space", "count"), [(jaxpso.Permutation(3), 6), (jaxpso.Subset(6, 3), 20)]
)
def test_random_search_draws_every_order_and_subset_equally_often(space, count):
    options = {"method": jaxpso.RandomSearch(200), "max_iter": 99, "history": "positions"}
    points = jaxpso.minimize(lambda x: 1.0 * x[0], space, **options).history.positions
    _, counts = np.unique(np.reshape(points, (-1, 3)), axis=0, return_counts=True)
    assert len(counts) == count and stats.chisquare(counts).pvalue > 1e-4


def test_binary_pso_ends_like_that_of_pyswarms(tmp_path):
    weights = np.random.default_rng(0).normal(size=40)
    with contextlib.chdir(tmp_path):  # pyswarms writes a log
        from pyswarms.discrete import BinaryPSO

        class WithOwnDraws(BinaryPSO):
            """In pyswarms, unlike in the paper, all particles share the draw for a bit."""

            def _compute_position(self, swarm):
                return 1 * (np.random.random(swarm.velocity.shape) < self._sigmoid(swarm.velocity))

        def one_run(seed):
            np.random.seed(seed)
            options = {"w": 0.9, "c1": 2, "c2": 2, "k": 20, "p": 1}
            swarm = WithOwnDraws(20, 40, options, velocity_clamp=(-4, 4))
            swarm.swarm.velocity[:] = 0
            return swarm.optimize(lambda x: x @ weights, iters=21, verbose=False)[0]

        theirs = list(map(one_run, range(100)))
    bits = jaxpso.Integer(0, 1, shape=40)
    method = jaxpso.BinaryPSO(inertia=0.9, max_velocity=4)
    ours = jaxpso.minimize(lambda x: x @ weights, bits, method=method, n_swarms=200, max_iter=20)
    assert_alike(ours.swarms.fun, theirs)


@given(st.lists(st.booleans(), min_size=6, max_size=6))
def test_binary_pso_takes_anything_with_two_values(goal):
    space = {"whole": jaxpso.Integer(3, 4, shape=5), "choice": jaxpso.Choice([-1.0, 7.0])}

    def mismatches(x, goal):
        return jnp.abs(x["whole"] - 3 - goal[:5]).sum() + ((x["choice"] > 0) != goal[5])

    args = (np.int32(goal),)
    result = jaxpso.minimize(mismatches, space, args=args, method=jaxpso.BinaryPSO(), max_iter=200)
    assert result.fun == 0


@pytest.mark.parametrize(
    "space",
    [[(0, 1)] * 3, jaxpso.Integer(0, 2, shape=3), jaxpso.Subset(5, 2), jaxpso.Permutation(2)],
)
def test_binary_pso_refuses_other_spaces(space):
    with pytest.raises(ValueError, match="space of bits"):
        jaxpso.minimize(jnp.sum, space, method=jaxpso.BinaryPSO())
