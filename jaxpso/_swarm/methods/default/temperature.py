"""The temperature T of annealing, which has the unit of the cost.

It is steered so that a wanted share of the jumps that lose is accepted, as in the schedule of Lam
and Delosme (1988). That share falls in each cycle, and both ends of a run are cold:

    wanted = _FIRST_SHARE * exp(-_COOLING * (phase of the cycle, from 0 to 1))
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A hotter start leaves deeper basins, and undoes more of what has been gained.
_FIRST_SHARE = 0.25
_COOLING = 3.0  # The wanted share falls by this many e-folds in a cycle.
# Losses are accepted between these shares of the run. What follows is enough to find the bottom of
# the last basin.
_WARM_FROM = 0.02
_WARM_UNTIL = 0.8
_CONTROL_GAIN = 0.3  # The logarithm of T rises by at most this in an iteration.
_MOST_FALL = 2  # It falls by at most this many times as much.


class CoolingSchedule(NamedTuple):
    """What the schedule asks of `Annealing` at one moment of the run.

    Attributes:
        is_warm: Whether a loss may be accepted.
        share: The share of losing jumps that T should accept. While it is cold, this is the share
            at the start of a cycle, so that T is kept ready for that.
    """

    is_warm: Array
    share: Array

    @staticmethod
    def at(progress: Array, n_cycles: Array | float) -> "CoolingSchedule":
        phase = (progress - _WARM_FROM) / (_WARM_UNTIL - _WARM_FROM)
        is_warm = (phase > 0) & (phase < 1)
        cooled = jnp.where(is_warm, phase * n_cycles % 1, 0)
        return CoolingSchedule(is_warm, _FIRST_SHARE * jnp.exp(-_COOLING * cooled))

    def steered(self, temperature: Array, losses: Array, is_counted: Array) -> Array:
        """Moves the temperature towards one that would accept `share` of the counted `losses`.

        It is 0 until a loss has been counted, and then starts from the least of them.
        """
        chances = jnp.exp(-jnp.where(is_counted, losses, 0) / temperature)
        error = jnp.where(is_counted, 1 - chances / self.share, 0).mean()
        steered = temperature * jnp.exp(_CONTROL_GAIN * jnp.maximum(error, -_MOST_FALL))
        least_loss = jnp.where(is_counted.any(), jnp.where(is_counted, losses, jnp.inf).min(), 0)
        return jnp.where(temperature > 0, steered, least_loss * _FIRST_SHARE)
