"""Methods, topologies and boundary rules written with public names alone."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import extend
from tests.common import assert_same_bits, solve


@extend.options
class Sampler(extend.Method):
    n_particles: int = extend.static(default=16)
    clips: bool = extend.static(default=True)
    width: float = 1.0

    def move(self, swarm, context):
        leader = swarm.best_position[:, context.leader, None]
        noise = context.stream.normal(swarm.position.shape, context.box.dtype)
        steps = self.width * context.box.scale * 1e-4**context.progress * noise
        position = leader + steps
        return swarm._replace(position=context.box.clip(position) if self.clips else position)


def test_a_users_method_gets_every_feature(tmp_path):
    options = {
        "method": Sampler(),
        "n_swarms": 4,
        "devices": 2,
        "history": True,
        "constraints": lambda x: 2 - x[0],
    }
    solve(checkpoint=tmp_path, callback=lambda _: True, **options)
    result = solve(checkpoint=tmp_path, **options)
    assert_same_bits(result, solve(**options))
    np.testing.assert_allclose(result.x, [2, -2, 0.5], atol=0.05)


@pytest.mark.parametrize(
    ("method", "failure"), [(Sampler(clips=False), "left the box"), (Sampler(width=0), "missed")]
)
def test_the_contract_check_names_what_is_broken(method, failure):
    with pytest.raises(AssertionError, match=failure):
        extend.check_method(method, max_iter=20)


def test_a_users_topology_and_boundary_rule_equal_the_built_in_ones():
    def ring(n_particles, n_neighbors):
        return [[(i + 1) % n_particles, (i - 1) % n_particles] for i in range(n_particles)]

    def clip(position, velocity, box, stream):
        return jnp.clip(position + velocity, box.lower, box.upper), velocity

    own, built_in = (
        solve(method=jaxpso.PSO(16, topology=t, boundary=b), max_iter=8)
        for t, b in ((ring, clip), ("ring", "clip"))
    )
    np.testing.assert_allclose(own.x, built_in.x, atol=1e-4)


def test_a_method_without_the_decorator_is_named():
    class Bare(extend.Method):
        n_particles = 4

    with pytest.raises(TypeError, match=r"extend\.options"):
        solve(method=Bare())
