"""The hooks by which the engine groups swarms, lets them cooperate, and stores them.

Swarms run in rounds of several iterations. Between two rounds, the engine groups them by the kind
of move that they make next. If they cooperate, each also posts a `report` to the board, and then
gets the merged board in `receive`. Most methods keep the defaults.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, cast

from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.trees import EitherArray, PyTree
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.board import Board
from jaxpso._swarm.methods.swarm import Swarm


class RoundContext(NamedTuple):
    """What a swarm needs to act on the board at the start of a round. `receive` gets one."""

    box: Box
    stream: Stream
    progress: Array
    # This number in [0, 1) is fixed for each swarm, and evenly spread over consecutive swarms. So
    # `quantile < share` picks about that share of the swarms, and always the same ones.
    quantile: Array


class RoundHooks:
    """The base class of `Method`, with the hooks that a user's method rarely needs.

    Attributes:
        n_move_kinds: How many kinds of move the method has. A swarm makes one kind for a whole
            round, so each kind can be compiled apart.
        n_stages: How many stages a swarm can go through.
        compiles_slowly: Whether the method is slow to compile, so that XLA is asked to be quick.
        takes_migrants: Whether a point from the board may replace one of the swarm's candidates.
    """

    n_move_kinds: int = 1
    n_stages: int = 1
    compiles_slowly: ClassVar[bool] = False
    takes_migrants: Any = True  # It is a bool, which a subclass may define as a read-only property.

    def move_kind(self, memory: PyTree) -> int | EitherArray:
        """Returns the index of the kind of move that a swarm with this `memory` makes next.

        It must also accept the memories of a batch of swarms, as NumPy arrays.
        """
        return 0

    def stage(self, memory: PyTree) -> int | EitherArray:
        """Returns the index of the swarm's stage, which never falls. It too must take a batch."""
        return 0

    def restricted_to(self, move_kind: int) -> Self:
        """Returns the method with only this kind of move compiled in."""
        return self

    def archive(self, memory: PyTree) -> PyTree:
        """Returns what to keep of the memory when the swarm has ended, such as a Pareto front."""
        return None

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
        """Returns what a cooperating swarm posts to the board at the end of a round.

        `usual` is the default report: the swarm's record, and its leader if it has converged.
        """
        return usual

    def receive(self, swarm: Swarm, board: Board, round_: RoundContext) -> Swarm:
        """Returns the swarm after it has acted on the merged board, at the start of a round."""
        return swarm

    def stored_settings(self) -> tuple[str, dict[str, object]]:
        """Returns the name and the options by which a checkpoint recognizes the method."""
        names = [field.name for field in dataclasses.fields(cast(Any, self))]
        return type(self).__name__, {name: getattr(self, name) for name in names}
