"""The finalists of a noisy search: the points among which its answer is chosen at the end.

Under noise the record is only the lowest draw. So the swarm also keeps two running averages of its
centre (after Polyak and Juditsky, 1992). After n turns, and for each r in `_RECENCY`,

    average += r / (r + n) * (centre - average)

which spans about the last n / r turns.
"""

import jax.numpy as jnp
import numpy as np

from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import N_FINALISTS, Clock, SwarmState

_RECENCY = np.array([[10.0, 30.0]])


def tracked(setup: Setup, state: SwarmState, clock: Clock) -> SwarmState:
    """Renews the finalists: both averages, the centre, and the centre of the personal bests.

    Some personal bests fill the list, in case the swarm is split between two valleys.
    """
    if state.finalists is None:
        return state
    position = state.swarm.position
    best_position = state.swarm.best_position
    n_turns = clock.step.astype(position.dtype) * setup.method.n_turns
    recency = _RECENCY.astype(position.dtype)
    averages = state.finalists[:, : _RECENCY.size]
    centre = position.mean(1, keepdims=True)
    averages += recency / (recency + n_turns) * (centre - averages)
    some = np.arange(N_FINALISTS - _RECENCY.size - 2) % position.shape[1]
    finalists = [averages, centre, best_position.mean(1, keepdims=True), best_position[:, some]]
    return state._replace(finalists=jnp.hstack(finalists))
