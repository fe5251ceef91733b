"""Keeps a descent out of a region in which draws fail.

No cost can stand for a failure: a small one would let the descent in, and a large one would drown
the slope. So the mean is pushed back directly, for as long as more draws fail than is usual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._swarm.noise.descent import NoisyDescent
from jaxpso._swarm.noise.pairs import Pairs
from jaxpso._swarm.noise.sizes import in_units

_MEMORY = 0.8  # of the pressure, from one iteration to the next
_DIRECTION_MEMORY = 0.9  # from one failure to the next
_STEPS_PER_PRESSURE = 8
_ALLOWANCE = 1.5  # times the usual rate, which is only an estimate
_DAMPING = 20  # where all points fail at times, the share of failures is itself noisy
_SURELY = 3  # times the usual rate: chance alone seldom builds up such a pressure
_NARROW_FOR = 12  # iterations
_NARROWEST = 0.001  # of the box


class Retreat(NamedTuple):
    """What the recent failures of a descent say about where they come from."""

    pressure: Array  # a fading sum of the share of failed draws, less the share that is allowed
    direction: Array  # a fading sum of the z that led away from a failure
    n_narrow: Array  # iterations for which the steps stay narrow, since the region was met

    @staticmethod
    def none(box: Box) -> "Retreat":
        zeros = jnp.zeros((box.n_dims, 1), box.dtype)
        return Retreat(jnp.zeros((), box.dtype), zeros, jnp.int32(0))

    def after(self, has_failed: Array, usual_rate: Array, z: Array, pairs: Pairs) -> "Retreat":
        """Takes in which particles of the pairs have failed. They were made from `z`."""
        failures = has_failed.astype(z.dtype)
        excess = (failures.mean() - _ALLOWANCE * usual_rate) / (1 + _DAMPING * usual_rate)
        pressure = jnp.maximum(_MEMORY * self.pressure + excess, 0)
        away = -(pairs.odd(failures) * z).sum(1, keepdims=True)
        direction = jnp.where(away.any(), _DIRECTION_MEMORY * self.direction + away, self.direction)
        has_met = (excess > 0) & (pressure > _SURELY * usual_rate)
        return Retreat(pressure, direction, jnp.where(has_met, _NARROW_FOR, self.n_narrow - 1))

    def near_an_edge(self, is_near: Array) -> "Retreat":
        """Narrows the steps too where `keep_feasible` gives no cost beyond an edge."""
        return self._replace(n_narrow=jnp.where(is_near, _NARROW_FOR, self.n_narrow))

    def applied(self, descent: NoisyDescent, box: Box) -> NoisyDescent:
        """The descent, pushed back. Its steps narrow, so that it can come close to the edge."""
        gaussian = descent.gaussian
        # Until a pair has lain across the edge, the way back is uphill.
        direction = _unit(_unit(self.direction) - _unit(descent.downhill) / 2)
        n_steps = jnp.minimum(_STEPS_PER_PRESSURE * self.pressure, 1) * jnp.sqrt(descent.gain)
        back = box.scale * gaussian.step * n_steps * gaussian.times(direction)
        widest = jnp.maximum(descent.gain**2 / 8, _NARROWEST)
        step = jnp.where(self.n_narrow > 0, jnp.minimum(gaussian.step, widest), gaussian.step)
        mean = jnp.where(n_steps > 0, box.clip(gaussian.mean + back), gaussian.mean)
        return descent._replace(gaussian=gaussian._replace(mean=mean, step=step))


def _unit(vector: Array) -> Array:
    return in_units(vector, jnp.linalg.norm(vector))
