"""Each option of `PSO` does what its textbook says, checked on the moves themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxpso
from jaxpso._numerics.draws import Stream
from tests.common import CENTRE, LOWER, UPPER, Spy, numpy_bowl, solve

N = 12


def film(n_iter=6, **options):
    """Positions and velocities, shaped (iterations + 1, particles, dimensions)."""
    method = jaxpso.PSO(**{"n_particles": N, "boundary": "none", "max_velocity": None, **options})
    history = solve(method=method, max_iter=n_iter, history="positions").history
    return np.asarray(history.positions[0]), np.asarray(history.velocities[0])


def personal_bests(x, iteration):
    return x[numpy_bowl(x[: iteration + 1]).argmin(0), np.arange(x.shape[1])]


def assert_pulled_towards(goal, x, step):
    """Each coordinate went a share from 0 to 1 of the way. Returns the shares."""
    assert (np.sign(step) == np.sign(goal - x)).all()
    assert (np.abs(step) <= np.abs(goal - x) + 1e-6).all()
    return step / np.where(goal == x, np.nan, goal - x)


def test_the_worked_update_of_mccaffrey(monkeypatch):
    monkeypatch.setattr(Stream, "uniform_pair", lambda *_: (0.5, 0.6))
    starts = [[2.5, 3.6], [2.3, 3.4]]
    method = jaxpso.PSO(2, inertia=0.7, cognitive=1.4, social=1.4, start_positions=starts)
    with jax.disable_jit():
        state = jaxpso.tell(jaxpso.init(0, [-100, -100], 100, method=method), [2.0, 1.0])
        follower = state._follower
        swarm = follower.state.swarm
        swarm = swarm._replace(
            position=jnp.asarray(swarm.position).at[:, 0].set(np.array([3.0, 4.0])),
            velocity=jnp.asarray(swarm.velocity).at[:, 0].set(np.array([-1.0, -1.5])),
        )
        state = state._with(follower._replace(state=follower.state._replace(swarm=swarm)))
        state = jaxpso.tell(state, [3.0, 1.0])
    velocity = state._follower.state.swarm.velocity
    np.testing.assert_allclose(velocity[:, 0], [-1.638, -1.834], rtol=1e-6)
    np.testing.assert_allclose(jaxpso.ask(state)[0], [1.362, 2.166], rtol=1e-6)


def test_the_worked_run_of_mccaffrey():
    result = jaxpso.minimize(lambda x: 3 + x @ x, [-100, -100], 100, method=jaxpso.PSO(10))
    assert round(float(result.fun), 4) == 3 and result.nit == 1000


@pytest.mark.parametrize(
    ("inertia", "expected"),
    [
        (1, [1] * 6),
        ((0.9, 0.4), [0.9, 0.8, 0.7, 0.6, 0.5, 0.4]),
        (optax.piecewise_constant_schedule(0.8, {3: 0.5}), [0.8] * 3 + [0.4] * 3),
    ],
    ids=["constant", "pair", "schedule"],
)
def test_inertia_follows_its_schedule(inertia, expected):
    _, v = film(inertia=inertia, cognitive=0, social=0, start_velocity=("uniform", 1, 2))
    assert v[0].min() >= 1 and 1.8 < v[0].max() <= 2
    np.testing.assert_allclose((v[1:] / v[:-1]).mean((1, 2)), expected, rtol=1e-5)


def test_constriction_has_clercs_factor():
    method = jaxpso.PSO.constricted(2.05, 2.05)
    np.testing.assert_allclose([method.inertia, method.social], [0.729844, 1.49618], rtol=1e-5)


@pytest.mark.parametrize(
    ("draws", "n_values"), [("coordinate", 33), ("particle", 11), ("swarm", 1)]
)
def test_draws_are_shared_as_asked(draws, n_values):
    x, v = film(inertia=0, cognitive=0, social=1, draws=draws)
    shares = assert_pulled_towards(x[0, numpy_bowl(x[0]).argmin()], x[0], v[1])
    assert 1 + (np.diff(np.sort(shares[~np.isnan(shares)])) > 1e-6).sum() == n_values


NEIGHBORS = {
    "ring": ({"topology": "ring", "n_neighbors": 4}, lambda i: np.arange(i - 2, i + 3) % N),
    "von_neumann": (
        {"topology": "von_neumann"},
        lambda i: [*range(i - i % 3, i - i % 3 + 3), (i + 3) % N, (i - 3) % N],
    ),
    "table": ({"topology": [[5, 7]] + [[0]] * (N - 1)}, lambda i: [i, 0] if i else [0, 5, 7]),
    "subswarms": ({"topology": "subswarms", "global_pull": 0}, lambda i: range(i % 4, N, 4)),
    "global": ({}, lambda i: range(N)),
}


@pytest.mark.parametrize(("options", "neighbors"), NEIGHBORS.values(), ids=NEIGHBORS)
def test_a_particle_follows_the_best_of_its_neighbors(options, neighbors):
    x, v = film(inertia=0, cognitive=0, social=1, **options)
    for iteration in range(3):
        bests = personal_bests(x, iteration)
        leaders = [min(neighbors(i), key=lambda j: numpy_bowl(bests[j])) for i in range(N)]
        assert_pulled_towards(bests[leaders], x[iteration], v[iteration + 1])


def test_subswarms_have_a_fourth_term_towards_the_global_best():
    x, v = film(inertia=0, cognitive=0, social=0, topology="subswarms", global_pull=1)
    assert_pulled_towards(x[0, numpy_bowl(x[0]).argmin()], x[0], v[1])


def test_the_random_topology_follows_several_better_particles():
    x, v = film(inertia=0, cognitive=0, social=1, topology="random", draws="swarm")
    costs, moved = numpy_bowl(x[0]), np.flatnonzero(v[1].any(1))
    aside = np.linalg.norm(np.cross(x[0][None] - x[0][:, None], v[1][:, None]), axis=-1)
    leaders = (aside + np.eye(N)).argmin(1)[moved]
    assert aside[moved, leaders].max() < 1e-4
    assert (costs[leaders] < costs[moved]).all() and len(set(leaders)) > 1


def test_the_current_leader_forgets():
    x, v = film(inertia=1, cognitive=0, social=1, leader="current", start_velocity=("normal", 20))
    assert numpy_bowl(x[1]).min() > numpy_bowl(x[0]).min()
    assert stats.kstest(v[0].ravel() / 20, "norm").pvalue > 0.01
    leader = numpy_bowl(x[1]).argmin()
    assert_pulled_towards(x[1, leader], x[1], v[2] - v[1])


def test_sequential_particles_see_what_the_one_before_found():
    spy = Spy()
    method = jaxpso.PSO(N, inertia=0, cognitive=0, social=1, update="sequential")
    solve(jaxpso.on_host(spy), method=method, max_iter=3)
    points = spy.points
    for turn in range(N, len(points)):
        leader = points[numpy_bowl(points[:turn]).argmin()]
        assert_pulled_towards(leader, points[turn - N], points[turn] - points[turn - N])


@pytest.mark.parametrize("scale", ["box", "absolute", "position"])
def test_the_velocity_limit(scale):
    x, v = film(inertia=1, max_velocity=0.1, velocity_scale=scale, start_velocity=("normal", 1e6))
    unit = {"box": UPPER - LOWER, "absolute": 1, "position": np.abs(x[0]).max(1, keepdims=True)}
    np.testing.assert_allclose(np.abs(v[1]) / unit[scale], 0.1, rtol=1e-5)


def test_a_latin_hypercube_fills_every_slice():
    x, _ = film(start_positions="latin")
    slices = np.floor((x[0] - LOWER) / (UPPER - LOWER) * N)
    assert (np.sort(slices, axis=0) == np.arange(N)[:, None]).all()
    assert (slices[:, 0] != slices[:, 1]).any()


def test_a_users_population_is_the_start():
    population = np.linspace(LOWER, UPPER, N)
    np.testing.assert_allclose(film(start_positions=population.tolist())[0][0], population, 1e-6)
    with pytest.raises(ValueError, match=r"start_positions\[0\] is outside the box"):
        film(start_positions=population - 1)


def test_a_diverging_swarm_stays_finite_and_inside():
    method = jaxpso.PSO(N, inertia=1.8, max_velocity=None)
    x = solve(method=method, max_iter=3000, history="positions").history.positions
    assert ((x >= LOWER) & (x <= UPPER)).all()


def test_the_default_boundary_does_not_strand_a_small_swarm_on_a_wall():
    near_wall = UPPER - 0.01 * (UPPER - LOWER)
    result = solve(method=jaxpso.PSO(8), args=near_wall, n_swarms=200, max_iter=400)
    assert (result.swarms.fun < 1e-6).mean() > 0.97


def test_a_vmap_over_coefficients_equals_separate_calls():
    def cost(inertia):
        return solve(method=jaxpso.PSO(16, inertia), args=CENTRE, max_iter=10).fun

    inertias = np.float32([0.3, 0.6, 0.9])
    np.testing.assert_allclose(jax.vmap(cost)(inertias), list(map(cost, inertias)), rtol=1e-3)
