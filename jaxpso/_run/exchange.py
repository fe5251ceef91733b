"""The board of a direct call: tiles post to it, and processes merge theirs, once a round."""

import dataclasses

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxpso._flat.stopping import Status
from jaxpso._inputs.each import of_problems
from jaxpso._jax import memo
from jaxpso._run import rounds
from jaxpso._run.loop import Job
from jaxpso._run.tiles import BackEnd, Batch, Tile
from jaxpso._swarm.methods.board import Board


class Exchange:
    """For the swarms of one problem. The board outlives a wave, so later waves start from it."""

    def __init__(self, job: Job, batch: Batch, problem: int, among_processes: bool) -> None:
        # Without the user's functions, the programs here serve every problem of this shape.
        job = dataclasses.replace(job, objective=None, n_frames=0)  # type: ignore[arg-type]
        self.job = of_problems(job, problem)
        self.batch = batch
        self.problem = problem
        self.board: Board = _empty_board(self.job)
        self.has_partners = among_processes
        self.reached_target = False

    def end_round(self, tiles: list[Tile], back_end: BackEnd, is_last: bool) -> None:
        """All tiles must be at the same step. They are replaced together, so Ctrl-C is safe."""
        board = _for_next_round(self.board)
        step = np.int32(tiles[0].step)
        for tile in tiles:
            assert tile.run is not None
            board = _post(self.job, board, tile.run._replace(frames=None), step)
            self.reached_target |= (np.asarray(tile.run.counters.status) == Status.TARGET).any()
        board = self._among_processes(board, is_leaving=False)
        runs = [] if is_last else [self._received(tile, board, back_end) for tile in tiles]
        self.board = board
        tiles[: len(runs)] = runs

    def leave(self) -> None:
        """Tells the other processes not to wait for this one. Each then continues alone."""
        self.board = self._among_processes(self.board, is_leaving=True)

    def _received(self, tile: Tile, board: Board, back_end: BackEnd) -> Tile:
        assert tile.run is not None
        indices = self.batch.padded(tile.rows, back_end.tiling.tile).indices
        run = _receive(
            self.job, board, tile.run._replace(frames=None), np.int32(tile.step), indices
        )
        return tile._replace(run=back_end.place(run)._replace(frames=tile.run.frames))

    def _among_processes(self, board: Board, is_leaving: bool) -> Board:
        """One all-gather of one array of bytes."""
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
        return _merged(self.job, boards)


_empty_board = memo.jit(rounds.empty_board)
_for_next_round = jax.jit(Board.for_next_round)
_post = memo.jit(rounds.post)
_receive = memo.jit(rounds.receive)


@memo.jit
def _merged(job: Job, boards: Board) -> Board:
    return rounds.empty_board(job).merged(boards, job.setup.box)
