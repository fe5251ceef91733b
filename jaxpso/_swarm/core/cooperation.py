"""What one swarm gives to the board at the end of a round, and takes from it at the start."""

import jax.numpy as jnp
from jax import Array

from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import EXCHANGES, SwarmState
from jaxpso._swarm.methods.board import Board, Entries
from jaxpso._swarm.methods.hooks import RoundContext
from jaxpso._swarm.methods.swarm import columns

_CONVERGED = 1e-3  # as a fraction of the box
_MIGRATION_RATE = 0.2  # in each round; at a higher rate, all swarms soon search the same valley
_N_OPTIMA = 64


def report(setup: Setup, state: SwarmState, step: Array) -> Board:
    """The swarm's record, and its leader if half of the personal bests have converged on that."""
    box = setup.box
    swarm = state.swarm
    leader = state.swarm.best_score.argbest()
    position = columns(swarm.best_position, leader)
    offsets = box.shortest(swarm.best_position - position)
    is_close = jnp.abs(box.in_units(offsets)).max(0) < _CONVERGED
    has_converged = 2 * is_close.sum() > max(len(is_close), 2)
    optimum = Entries(position[:, 0], swarm.best_score.at(leader), size=_N_OPTIMA)
    usual = Board(
        Entries(box.unsnap(state.record.position[:, None])[:, 0], state.record.score),
        optimum.where(has_converged),
    )
    return setup.method.report(swarm, usual, box, state.stream.fold(EXCHANGES).fold(-step))


def receive(setup: Setup, state: SwarmState, board: Board, step: Array, index: Array) -> SwarmState:
    """Lets the method act on the board. A migrant may also replace the first candidate.

    The migrant is evaluated like any other, so each swarm applies its own ranking and noise.
    """
    box = setup.box
    stream = state.stream.fold(EXCHANGES).fold(step)
    # Multiples of the golden ratio, modulo 1, are evenly spread.
    quantile = (index.astype(jnp.uint32) * jnp.uint32(0x9E3779B9) >> 8).astype(box.dtype) / 2**24
    swarm = setup.method.receive(
        state.swarm, board, RoundContext(box, stream, setup.progress(step), quantile)
    )
    if (
        state.under_noise is not None
    ):  # the method may be resting, so the next race gets the best too
        best = board.elite.at(0)
        shortlist = state.under_noise.shortlist.with_rival(
            box.snap(best.position[:, None]), best.score.cost < jnp.inf
        )
        state = state._replace(under_noise=state.under_noise._replace(shortlist=shortlist))
    if not setup.method.takes_migrants:
        return state._replace(swarm=swarm)
    draw, rank = stream.fold(-1).uniform_pair((), box.dtype)
    migrant = board.elite.at((rank**3 * board.elite.count.astype(box.dtype)).astype(jnp.int32))
    migrates = (draw < _MIGRATION_RATE) & (migrant.score.cost < jnp.inf)
    is_first = (jnp.arange(setup.method.n_particles) == 0)[None]
    position = jnp.where(is_first & migrates, migrant.position[:, None], swarm.position)
    return state._replace(swarm=swarm._replace(position=position))
