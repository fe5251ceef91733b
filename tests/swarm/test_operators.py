"""Boundary rules and the ranking of candidates, against their definitions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.operators import boundaries

BOX = Box(*np.float32([0, 10, 0, 10]).reshape(4, 1, 1))


@functools.partial(jax.jit, static_argnums=0)
def move(rule, position, velocity):
    arrays = jnp.full((1, 1), position, float), jnp.full((1, 1), velocity, float)
    stream = Stream(jnp.uint32(1), jnp.uint32(2))
    return jnp.ravel(jnp.stack(boundaries.RULES[rule](*arrays, BOX, stream)))


@pytest.mark.parametrize(
    ("rule", "position", "velocity"),
    [("clip", 10, 5), ("midpoint", 9, 1), ("reflect", 7, -5), ("wrap", 3, 5), ("none", 13, 5)],
)
def test_a_step_of_5_from_8_in_a_box_of_10(rule, position, velocity):
    assert move(rule, 8.0, 5.0).tolist() == [position, velocity]


@pytest.mark.parametrize("rule", boundaries.RULES)
def test_a_step_inside_the_box_is_left_alone(rule):
    assert move(rule, 8.0, -5.0).tolist() == [3, -5]


@pytest.mark.parametrize("rule", ["clip", "midpoint", "reflect", "wrap", "redraw"])
@given(position=st.floats(0, 10, width=32), velocity=st.floats(width=32))
def test_no_velocity_leaves_the_box(rule, position, velocity):
    assert 0 <= move(rule, position, velocity)[0] <= 10


@given(position=st.floats(0, 10, width=32))
def test_fold_undoes_unfold(position):
    assert _there_and_back(position) == pytest.approx(position, abs=1e-5)


@jax.jit
def _there_and_back(position):
    return boundaries.fold(boundaries.unfold(position, BOX), BOX)[0, 0]


@jax.jit
def _rank(cost, violation):
    score = Score(cost, violation).cleaned()
    return score.ranks(), score.argbest()


@pytest.mark.parametrize("size", [7, 130], ids=["pairwise", "sorted"])
@given(seed=st.integers(0, 999))
def test_ranks_put_feasible_first_then_violation_then_cost(size, seed):
    rng = np.random.default_rng(seed)
    cost = rng.choice([-1, 0, 2, np.nan, np.inf, -np.inf], size)
    violation = rng.choice([0, 0, 1, 3], size) * 1.0
    keys = [(v, c) if np.isfinite(c) else (np.inf,) for c, v in zip(cost, violation, strict=True)]
    order = sorted(range(size), key=keys.__getitem__)
    ranks, best = _rank(cost, violation)
    assert np.argsort(ranks).tolist() == order and best == order[0]
