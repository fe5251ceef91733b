"""The temperature T of annealing, which has the unit of the cost.

It is steered so that a wanted share of the jumps that lose is accepted, as in the schedule of Lam
and Delosme (1988). That share falls in each cycle, and both ends of a run are cold:

    wanted = _FIRST_SHARE * exp(-_COOLING * (phase of the cycle, from 0 to 1))
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_FIRST_SHARE = 0.25
_COOLING = 3.0
# The progress of the run. What follows is enough to find the bottom of the last basin.
_WARM_FROM = 0.02
_WARM_UNTIL = 0.8
_GAIN = 0.3  # of the control: the logarithm of T rises by at most this in an iteration
_MOST_FALL = 2  # times that


class CoolingSchedule(NamedTuple):
    """What is wanted at one moment of the run."""

    is_warm: Array
    share: Array  # while it is cold, T is kept ready for the start of a cycle

    @staticmethod
    def at(progress: Array, n_cycles: Array) -> "CoolingSchedule":
        phase = (progress - _WARM_FROM) / (_WARM_UNTIL - _WARM_FROM)
        is_warm = (phase > 0) & (phase < 1)
        cooled = jnp.where(is_warm, phase * n_cycles % 1, 0)
        return CoolingSchedule(is_warm, _FIRST_SHARE * jnp.exp(-_COOLING * cooled))

    def steered(self, temperature: Array, losses: Array, counts: Array) -> Array:
        """The temperature after those `losses` that count. It is 0 until there has been one."""
        chances = jnp.exp(-jnp.where(counts, losses, 0) / temperature)
        error = jnp.where(counts, 1 - chances / self.share, 0).mean()
        steered = temperature * jnp.exp(_GAIN * jnp.maximum(error, -_MOST_FALL))
        least_loss = jnp.where(counts.any(), jnp.where(counts, losses, jnp.inf).min(), 0)
        return jnp.where(temperature > 0, steered, least_loss * _FIRST_SHARE)
