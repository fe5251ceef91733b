"""What the loop may ask of a method between steps and rounds. Users' methods leave it be."""

from typing import Any, NamedTuple, Self

from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.trees import PyTree
from jaxpso._methods.board import Board
from jaxpso._methods.swarm import Swarm
from jaxpso._numerics.draws import Stream


class News(NamedTuple):
    """What a swarm needs besides the board, to act on it."""

    box: Box
    stream: Stream
    progress: Array
    seat: Array  # from 0 to 1, spread evenly over any run of swarms, and the same in every round


class InRounds:
    n_programs: Any = 1  # how many kinds of move it has, of which a swarm makes one in a round
    takes_migrants: Any = True  # whether the best points of other swarms become its candidates

    def program(self, memory: PyTree) -> Any:
        """Which kind of move a swarm makes next. It is also asked of a batch, and in NumPy."""
        return 0

    def only(self, program: int) -> Self:
        """The method for swarms that all make that kind of move, which compiles no other."""
        return self

    def front(self, memory: PyTree) -> PyTree:
        """For several objectives, the archive of trade-offs."""
        return None

    def report(self, swarm: Swarm, usual: Board, box: Box, stream: Stream) -> Board:
        """What a cooperating swarm posts at the end of a round, given what any swarm would."""
        return usual

    def receive(self, swarm: Swarm, board: Board, news: News) -> Swarm:
        """Acts on the board at the start of a round."""
        return swarm
