"""Puts the user's guesses in the place of a swarm's first candidates."""

import jax.numpy as jnp
from jax import Array

from jaxpso._swarm.core.setup import Setup, n_candidates, step_size
from jaxpso._swarm.core.state import Clock
from jaxpso._swarm.methods.swarm import Swarm, columns


def substituted(setup: Setup, clock: Clock, points: Array) -> Array:
    """Returns `points`, with the guesses that are due in this turn in their places."""
    if setup.guesses is None:
        return points
    index = _index(setup, clock)
    last = setup.guesses.shape[1] - 1
    guesses = columns(jnp.asarray(setup.guesses), jnp.minimum(index, last))
    return jnp.where((index <= last)[None], guesses, points)


def adopted(setup: Setup, swarm: Swarm, clock: Clock, points: Array) -> Swarm:
    """Moves each particle to the guess that was evaluated for it."""
    if setup.guesses is None:
        return swarm
    turn = clock.particles(setup)
    was_guess = _index(setup, clock) < setup.guesses.shape[1]
    position = jnp.where(was_guess[None], setup.box.unsnap(points), turn.take(swarm.position))
    return swarm._replace(position=turn.put(swarm.position, position))


def _index(setup: Setup, clock: Clock) -> Array:
    """Returns the numbers of this turn's candidates, counted from the start of the run.

    The count stops rising after the last step with guesses, so that it cannot overflow.
    """
    n = n_candidates(setup.method)
    before = jnp.minimum(clock.step, setup.n_guess_steps) * step_size(setup.method)
    return before + n * (0 if clock.turn is None else clock.turn) + jnp.arange(n, dtype=jnp.int32)
