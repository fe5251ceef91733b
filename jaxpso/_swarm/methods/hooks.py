"""The hooks by which swarms are exchanged, sorted and stored. Most methods keep the defaults."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, cast

from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.trees import PyTree
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.board import Board
from jaxpso._swarm.methods.swarm import Swarm


class RoundContext(NamedTuple):
    """What a swarm needs to act on the board at the start of a round."""

    box: Box
    stream: Stream
    progress: Array
    quantile: Array  # in [0, 1): fixed for each swarm, and evenly spread over consecutive swarms


class InRounds:
    n_move_kinds: Any = 1  # a swarm makes one kind of move for a whole round
    n_stages: Any = 1
    compiles_slowly: ClassVar[bool] = False  # so XLA is asked to compile it quickly
    takes_migrants: Any = True  # whether the best points of other swarms become its candidates

    def move_kind(self, memory: PyTree) -> Any:
        """The number of the kind of move that a swarm makes next. It also takes a NumPy batch."""
        return 0

    def stage(self, memory: PyTree) -> Any:
        """Likewise the number of its stage, which only ever rises."""
        return 0

    def restricted_to(self, move_kind: int) -> Self:
        """The method with only this kind of move compiled in."""
        return self

    def archive(self, memory: PyTree) -> PyTree:
        """What is kept of the memory when the swarm has ended, such as its trade-offs."""
        return None

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
        """What a cooperating swarm posts at the end of a round. `usual` is the default report."""
        return usual

    def receive(self, swarm: Swarm, board: Board, round_: RoundContext) -> Swarm:
        """Acts on the board at the start of a round."""
        return swarm

    def stored_settings(self) -> tuple[str, dict[str, Any]]:
        """The name and the options by which a checkpoint knows the method."""
        names = [field.name for field in dataclasses.fields(cast(Any, self))]
        return type(self).__name__, {name: getattr(self, name) for name in names}
