"""What one swarm gives to the board at the end of a round, and takes from it at the start."""

import jax.numpy as jnp
from jax import Array

from jaxpso._numerics.draws import GOLDEN
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import EXCHANGES, SwarmState
from jaxpso._swarm.methods.board import Board, Entries
from jaxpso._swarm.methods.hooks import RoundContext
from jaxpso._swarm.methods.swarm import columns

# A personal best has converged if it lies within this fraction of the box from the leader.
_CONVERGED = 1e-3
# This is the chance that a swarm gets a migrant in a round. At a higher rate, all swarms soon
# search the same valley.
_MIGRATION_RATE = 0.2
# A migrant's place on the board is a uniform draw to this power. A higher power favours the very
# best points, and a lower one keeps the swarms more diverse.
_MIGRANT_BIAS = 3
# The board remembers this many points on which swarms have converged.
_N_OPTIMA = 64


def report(setup: Setup, state: SwarmState, step: Array) -> Board:
    """Returns what a swarm posts to the board at the end of a round.

    That is its record, and also its leader if most personal bests have converged on that. The
    method may change the report.
    """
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

    The migrant is evaluated like any other candidate, so each swarm applies its own ranking and
    noise. `index` is the number of the swarm within its problem.
    """
    box = setup.box
    stream = state.stream.fold(EXCHANGES).fold(step)
    # Multiples of the golden ratio, modulo 1, are evenly spread. `GOLDEN` is 2**32 divided by
    # that ratio, and the top 24 bits of the product are exact in float32.
    top_bits = index.astype(jnp.uint32) * GOLDEN >> 8
    quantile = top_bits.astype(box.dtype) / 2**24
    swarm = setup.method.receive(
        state.swarm, board, RoundContext(box, stream, setup.progress(step), quantile)
    )
    if state.under_noise is not None:
        # The method may be paused, so the board's best point also enters the next race.
        best = board.elite.at(0)
        shortlist = state.under_noise.shortlist.with_rival(
            box.snap(best.position[:, None]), best.score.cost < jnp.inf
        )
        state = state._replace(under_noise=state.under_noise._replace(shortlist=shortlist))
    if not setup.method.takes_migrants:
        return state._replace(swarm=swarm)
    draw, rank = stream.fold(-1).uniform_pair((), box.dtype)
    place = rank**_MIGRANT_BIAS * board.elite.count.astype(box.dtype)
    migrant = board.elite.at(place.astype(jnp.int32))
    migrates = (draw < _MIGRATION_RATE) & (migrant.score.cost < jnp.inf)
    is_first = (jnp.arange(setup.method.n_particles) == 0)[None]
    position = jnp.where(is_first & migrates, migrant.position[:, None], swarm.position)
    return state._replace(swarm=swarm._replace(position=position))
