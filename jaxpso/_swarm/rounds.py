"""What cooperating swarms do between two rounds, as pure functions of a batch of them.

`exchange` calls these in a direct call, and `inside_jit` within its loop.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.stopping import Status
from jaxpso._swarm.core import cooperation
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import begin
from jaxpso._swarm.loop import Run
from jaxpso._swarm.methods.board import Board


def empty_board(setup: Setup) -> Board:
    """Returns a board with nothing on it, in the shape of the method's reports."""

    def report(setup: Setup) -> Board:
        return cooperation.report(setup, begin(setup, jnp.zeros(2, jnp.uint32), 0), jnp.int32(0))

    return jax.eval_shape(report, setup).emptied()


def post(setup: Setup, board: Board, runs: Run, step: Array) -> Board:
    """Adds the reports of the swarms along the leading axis of `runs` that ran this round."""

    def report(run: Run) -> Board:
        is_real = run.counters.running & (run.counters.steps > 0)
        posted = cooperation.report(setup, run.state, step)
        return posted.each_list(lambda entry: entry.where(is_real))

    return board.merged(jax.vmap(report)(runs), setup.box)


def receive(setup: Setup, board: Board, runs: Run, step: Array, indices: Array) -> Run:
    """Lets each swarm of `runs` act on the board. `indices` number them within their problem."""

    def one(run: Run, index: Array) -> Run:
        return run._replace(state=cooperation.receive(setup, run.state, board, step, index))

    return jax.vmap(one)(runs, indices)


def ended_together(runs: Run) -> Run:
    """Ends all the cooperating swarms if one of them has reached the target."""
    reached = (runs.counters.status == int(Status.TARGET)).any()
    return runs._replace(counters=runs.counters.ended(reached, Status.TARGET))
