"""Points that averages recommend, where any single cost may be luck."""

import jax.numpy as jnp
import numpy as np
from jax import Array

N_FINALISTS = 7
# The averages span about the last tenth, and the last thirtieth, of the turns so far.
_RECENCY = np.array([[10.0, 30.0]])


def first_finalists(position: Array) -> Array:
    return jnp.tile(position[:, :1], (1, N_FINALISTS))


def finalists(before: Array, position: Array, best_position: Array, n_turns: Array) -> Array:
    """Running averages of the swarm's centre (after Polyak and Juditsky, 1992), that centre, the
    centre of the personal bests, and some of those for a swarm that lies in several valleys."""
    recency, averages = _RECENCY.astype(position.dtype), before[:, : _RECENCY.size]
    centre = position.mean(1, keepdims=True)
    averages += recency / (recency + n_turns) * (centre - averages)
    some = np.arange(N_FINALISTS - _RECENCY.size - 2) % position.shape[1]
    return jnp.hstack(
        [averages, centre, best_position.mean(1, keepdims=True), best_position[:, some]]
    )
