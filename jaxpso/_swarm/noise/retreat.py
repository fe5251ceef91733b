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

# These shares are kept of the pressure from one iteration to the next, and of the direction from
# one failure to the next. A longer memory pushes more steadily, but goes on after the need is over.
_PRESSURE_MEMORY = 0.8
_DIRECTION_MEMORY = 0.9
# The mean is pushed back by this many steps for each unit of pressure, but by one step at most.
_STEPS_PER_PRESSURE = 8
# Failures of up to this many times the usual rate are allowed, since that rate is only an estimate.
_ALLOWANCE = 1.5
# Where all points fail at times, the share of failures is itself noisy. So the excess is divided by
# 1 plus this many times the usual rate.
_DAMPING = 20
# Chance alone seldom builds up a pressure of this many times the usual rate.
_SURE_PRESSURE = 3
# After such a pressure, the steps stay narrow for this many iterations.
_NARROW_ITERATIONS = 12
# They are then at most the square of the gain divided by this, as a share of the box. Narrower
# steps come closer to the edge, but see less of the slope, so there is also a floor.
_NARROWING = 8
_NARROWEST = 0.001


class Retreat(NamedTuple):
    """What the recent failures of a descent say about where they come from.

    Attributes:
        pressure: A fading sum of the share of failed draws, less the share that is allowed.
        direction: A fading sum of the z that led away from a failure.
        n_narrow: For how many more iterations the steps stay narrow.
    """

    pressure: Array
    direction: Array
    n_narrow: Array

    @staticmethod
    def none(box: Box) -> "Retreat":
        zeros = jnp.zeros((box.n_dims, 1), box.dtype)
        return Retreat(jnp.zeros((), box.dtype), zeros, jnp.int32(0))

    def after(self, has_failed: Array, usual_rate: Array, z: Array, pairs: Pairs) -> "Retreat":
        """Takes in which particles of the pairs have failed. They were made from `z`."""
        failures = has_failed.astype(z.dtype)
        excess = (failures.mean() - _ALLOWANCE * usual_rate) / (1 + _DAMPING * usual_rate)
        pressure = jnp.maximum(_PRESSURE_MEMORY * self.pressure + excess, 0)
        away = -(pairs.odd(failures) * z).sum(1, keepdims=True)
        direction = jnp.where(away.any(), _DIRECTION_MEMORY * self.direction + away, self.direction)
        has_met_the_region = (excess > 0) & (pressure > _SURE_PRESSURE * usual_rate)
        return Retreat(
            pressure,
            direction,
            jnp.where(has_met_the_region, _NARROW_ITERATIONS, self.n_narrow - 1),
        )

    def near_an_edge(self, is_near: Array) -> "Retreat":
        """Keeps the steps narrow near an edge beyond which `keep_feasible` gives no cost."""
        return self._replace(n_narrow=jnp.where(is_near, _NARROW_ITERATIONS, self.n_narrow))

    def applied(self, descent: NoisyDescent, box: Box) -> NoisyDescent:
        """Pushes the descent back, and narrows its steps so that it can come close to the edge."""
        gaussian = descent.gaussian
        # Until a pair has lain across the edge, the way back is uphill.
        direction = _unit(_unit(self.direction) - _unit(descent.downhill) / 2)
        n_steps = jnp.minimum(_STEPS_PER_PRESSURE * self.pressure, 1) * jnp.sqrt(descent.gain)
        back = box.scale * gaussian.step * n_steps * gaussian.times(direction)
        widest = jnp.maximum(descent.gain**2 / _NARROWING, _NARROWEST)
        step = jnp.where(self.n_narrow > 0, jnp.minimum(gaussian.step, widest), gaussian.step)
        mean = jnp.where(n_steps > 0, box.clip(gaussian.mean + back), gaussian.mean)
        return descent._replace(gaussian=gaussian._replace(mean=mean, step=step))


def _unit(vector: Array) -> Array:
    return in_units(vector, jnp.linalg.norm(vector))
