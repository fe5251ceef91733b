"""The board of a direct call: tiles post to it, and processes merge theirs, once a round."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxpso._engine.tiles import Share, Tile
from jaxpso._flat.stopping import Status
from jaxpso._inputs.each import of_problems
from jaxpso._jax import memo
from jaxpso._swarm import rounds
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.loop import Run
from jaxpso._swarm.methods.board import Board


class BoardExchange:
    """Implements `Exchange` for the swarms of one problem. The driver calls it between rounds.

    The board outlives a wave, so later waves start from it.
    """

    def __init__(self, setup: Setup, share: Share, problem: int, among_processes: bool) -> None:
        self.setup = of_problems(setup, problem)
        self.share = share
        self.problem = problem
        self.round_length = int(setup.round_length)
        self.board: Board = _empty_board(self.setup)
        self.has_partners = among_processes
        self.reached_target = False

    def end_round(self, tiles: list[Tile], place: Callable[[Run], Run], is_last: bool) -> None:
        """Lets all tiles post to the board, and then receive from it unless this `is_last`.

        The tiles are replaced together, so Ctrl-C cannot leave only some of them changed.
        """
        board = _for_next_round(self.board)
        step = np.int32(tiles[0].step)
        for tile in tiles:
            board = _post(self.setup, board, tile.state._replace(frames=None), step)
            self.reached_target |= (np.asarray(tile.state.counters.status) == Status.TARGET).any()
        board = self._among_processes(board, is_leaving=False)
        after = [] if is_last else [self._received(tile, board, place) for tile in tiles]
        self.board = board
        tiles[: len(after)] = after
        if self.reached_target and step <= self.setup.n_iter:
            tiles[:] = map(_at_the_target, tiles)

    def leave(self) -> None:
        """Tells the other processes not to wait for this one. Each then continues alone."""
        self.board = self._among_processes(self.board, is_leaving=True)

    def _received(self, tile: Tile, board: Board, place: Callable[[Run], Run]) -> Tile:
        run = tile.state
        indices = self.share.padded(tile.rows, len(run.counters.steps)).indices
        after = _receive(self.setup, board, run._replace(frames=None), np.int32(tile.step), indices)
        return tile._replace(state=place(after)._replace(frames=run.frames))

    def _among_processes(self, board: Board, is_leaving: bool) -> Board:
        """Merges the boards of all processes, in one all-gather of one array of bytes."""
        if not self.has_partners:
            return board
        arrays, structure = jax.tree.flatten((board, np.array([is_leaving, self.reached_target])))
        arrays = [np.ascontiguousarray(array) for array in arrays]
        message = np.concatenate([array.reshape(-1).view(np.uint8) for array in arrays])
        ends = np.cumsum([array.nbytes for array in arrays])[:-1]
        parts = np.split(multihost_utils.process_allgather(message), ends, axis=1)
        boards, flags = structure.unflatten(
            part.copy().view(array.dtype).reshape(-1, *array.shape[1:])
            for part, array in zip(parts, arrays, strict=True)
        )
        has_left, reached = flags.reshape(-1, 2).any(0)
        self.has_partners = not has_left
        self.reached_target = bool(reached)
        return _merged(self.setup, boards)


_empty_board = memo.jit(rounds.empty_board)
_for_next_round = jax.jit(Board.for_next_round)
_post = memo.jit(rounds.post)
_receive = memo.jit(rounds.receive)


@memo.jit
def _merged(setup: Setup, boards: Board) -> Board:
    return rounds.empty_board(setup).merged(boards, setup.box)


def _at_the_target(tile: Tile) -> Tile:
    """Ends every running swarm of `tile`, since another one has reached the target."""
    status = np.array(tile.state.counters.status)
    status[status == Status.RUNNING] = Status.TARGET
    counters = tile.state.counters._replace(status=status)
    return tile._replace(state=tile.state._replace(counters=counters))
