"""Variants of a built-in method: adaptive coefficients, and subclasses."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import PSO, extend
from tests.common import CENTRE, METHODS, solve

OPTIONS = {"max_iter": 8, "history": "positions"}


@pytest.mark.parametrize("name", ["inertia", "cognitive", "social", "global_pull"])
def test_an_adaptive_rule_is_the_coefficient_that_it_returns(name):
    def positions(coefficient):
        method = PSO(16, topology="subswarms", boundary="reflect", **{name: coefficient})
        return solve(method=method, **OPTIONS).history.positions

    falling = extend.adaptive(lambda swarm, context: 0.9 - 0.5 * context.progress)
    np.testing.assert_allclose(positions(falling), positions((0.9, 0.4)), atol=1e-4)


@pytest.mark.parametrize("update", ["together", "sequential"])
def test_each_particle_gets_its_own_value(update):
    only_the_third = extend.adaptive(lambda swarm, context: jnp.arange(16) == 2)
    method = PSO(16, only_the_third, 0, 0, start_velocity=("normal", 0.01), update=update)
    positions = solve(method=method, **OPTIONS).history.positions[0]
    assert np.flatnonzero((positions[-1] != positions[0]).any(1)).tolist() == [2]


def test_the_rule_sees_the_present_swarm():
    def rests_after_a_gain(swarm, context):
        return swarm.best_age > 0

    method = PSO(16, 0, 0, extend.adaptive(rests_after_a_gain))
    positions = solve(method=method, **OPTIONS).history.positions[0]
    # Every start is a gain. Evaluating it again is none, so then all but the leader move.
    assert (positions[1] == positions[0]).all()
    assert (positions[2] != positions[1]).any(1).sum() == 15


def test_a_rule_of_the_wrong_shape_says_so():
    with pytest.raises(ValueError, match="one for each of the 16 particles"):
        solve(method=PSO(16, extend.adaptive(lambda swarm, context: swarm.position[:, 0])))


def test_a_rule_without_its_mark_says_so():
    with pytest.raises(TypeError, match=r"extend\.adaptive"):
        solve(method=PSO(16, lambda swarm, context: 0.5))


def test_a_checkpoint_knows_its_rule(tmp_path):
    def half(swarm, context):
        return 0.5

    def third(swarm, context):
        return 0.3

    solve(method=PSO(16, extend.adaptive(half)), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="adaptive rule half"):
        solve(method=PSO(16, extend.adaptive(third)), checkpoint=tmp_path)


BUILT_IN = {name: method for name, method in METHODS.items() if name != "Auto"} | {
    "Memetic": jaxpso.Memetic(),
    "PSO with tables": PSO(
        3,
        inertia=(0.9, 0.4),
        topology=[[1], [0, 2], [1]],
        start_positions=np.eye(3),
        start_velocity=("uniform", -1, 1),
    ),
    "PSO with sub-swarms": PSO(16, topology="subswarms"),
}


@pytest.mark.parametrize("method", BUILT_IN.values(), ids=BUILT_IN)
def test_a_subclass_may_move_a_copy_of_itself(method):
    parent = type(method)
    moves = []

    @extend.options
    class Variant(parent):
        def move(self, swarm, context):
            moves.append(self)
            return parent.move(dataclasses.replace(self), swarm, context)

    variant = Variant(**vars(method))

    def programs(method):
        return jax.jit(lambda key: solve(method=method, key=key).x).trace(0).out_info

    assert programs(variant) == programs(method) and moves


def test_a_subclass_changes_an_option_in_each_move():
    @extend.options
    class Successful(PSO):
        least: float = 0.4

        def move(self, swarm, context):
            inertia = self.least + 0.5 * jnp.mean(swarm.best_age == 0)
            return PSO.move(dataclasses.replace(self, inertia=inertia), swarm, context)

    rule = extend.adaptive(lambda swarm, context: 0.3 + 0.5 * jnp.mean(swarm.best_age == 0))
    by_class = solve(method=Successful(topology="ring", least=0.3), **OPTIONS)
    by_rule = solve(method=PSO(topology="ring", inertia=rule), **OPTIONS)
    np.testing.assert_allclose(by_class.history.positions, by_rule.history.positions, atol=1e-4)
    np.testing.assert_allclose(solve(method=Successful()).x, CENTRE, atol=1e-3)


def test_a_subclass_of_the_default_cannot_pretend_to_move():
    @extend.options
    class Mine(jaxpso.Auto):
        def move(self, swarm, context):
            return swarm

    with pytest.raises(TypeError, match="would never move"):
        Mine()
