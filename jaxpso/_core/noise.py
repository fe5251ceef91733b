"""Points that averages recommend, where any single cost may be luck."""

import jax.numpy as jnp
import numpy as np

from jaxpso._core.setup import Setup
from jaxpso._core.state import N_FINALISTS, Clock, SwarmState

# The averages span about the last tenth, and the last thirtieth, of the turns so far.
_RECENCY = np.array([[10.0, 30.0]])


def tracked(setup: Setup, state: SwarmState, clock: Clock) -> SwarmState:
    """The finalists are running averages of the swarm's centre (after Polyak and Juditsky, 1992),
    that centre, the centre of the personal bests, and some of those, for a swarm in two valleys."""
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
