"""What a method sees: the particles, and the context of their next move.

Arrays of particles have shape (dimensions, particles). With particles on the last axis, a
CPU's vector lanes work across particles, whatever the objective does with a candidate.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record, Score
from jaxpso._jax.hints import any_in_batch, on_cpu
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import PyTree, at, select
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.operators import schedules

T = TypeVar("T")

_ADAPTIVE_DRAWS = -5  # An adaptive rule's stream is folded by this, which no method uses.


class Start(NamedTuple):
    """What `Method.start` returns: the particles before their first evaluation, and a memory."""

    position: Array
    velocity: Array
    memory: PyTree = None


class Swarm(NamedTuple):
    """The particles of one swarm. A method writes the first three fields, and jaxpso the others.

    Attributes:
        position: The particles' positions, shaped (dimensions, particles).
        velocity: Their velocities, in the same shape.
        memory: What the method keeps between moves: any pytree of arrays whose shapes never change.
        score: The score of each position.
        best_position: Each particle's personal best.
        best_score: The score of each personal best.
        best_age: The number of moves since each particle last improved on its best.
    """

    position: Array
    velocity: Array
    memory: PyTree
    score: Score
    best_position: Array
    best_score: Score
    best_age: Array

    @staticmethod
    def fresh(start: Start, like: Score) -> "Swarm":
        """Returns a swarm that is yet to be evaluated, with scores shaped and typed as `like`."""
        start = start._replace(memory=with_scores_like(start.memory, like))
        age = jnp.zeros(like.cost.shape, jnp.int32)
        return Swarm(
            position=start.position,
            velocity=start.velocity,
            memory=start.memory,
            score=like.unknown(),
            best_position=start.position,
            best_score=like.unknown(),
            best_age=age,
        )


def with_scores_like(tree: T, like: Score) -> T:
    """Gives every `Score` in `tree` the type of `like`, which `Method.start` cannot know."""

    def typed(node: PyTree) -> PyTree:
        if not isinstance(node, Score):
            return node
        cost = node.cost.astype(like.cost.dtype)
        if like.violation is None:
            return Score(cost)
        return Score(cost, jnp.where(cost < jnp.inf, 0, jnp.inf).astype(like.violation.dtype))

    return jax.tree.map(typed, tree, is_leaf=lambda node: isinstance(node, Score))


class Turn(NamedTuple):
    """The particles that move next: all of them, or one `particle` if the method is sequential.

    A move reads their columns with `take` and writes them with `put`, so one code serves both
    cases.
    """

    particle: Array | None = None
    # This is true until the particle's start has been evaluated. Until then, `put` changes nothing.
    waits: Array | bool = False

    def take(self, particles: T) -> T:
        """Returns the moving particles' columns of each array. A single column is shared by all."""
        if self.particle is None:
            return particles
        return jax.tree.map(self._column, particles)

    def put(self, particles: T, columns: T) -> T:
        """Returns `particles` with `columns` written in the place from which `take` reads."""
        if self.particle is None:
            return columns

        def write(array: Array, column: Array) -> Array:
            column = jnp.where(self.waits, self._column(array), column)
            return jax.lax.dynamic_update_slice_in_dim(array, column, self._at, array.ndim - 1)

        return jax.tree.map(write, particles, columns)

    def _column(self, array: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, self._at, 1, array.ndim - 1)

    @property
    def _at(self) -> Array:
        assert self.particle is not None
        return self.particle


class Context(NamedTuple):
    """Everything besides the swarm that a move may depend on.

    Attributes:
        box: The search space.
        stream: Random draws, new in each iteration.
        iteration: The number of the iteration, which is 0 for the first move.
        progress: The share of the run that has passed, from 0 at the first move to 1 at the last.
        scores: The scores of the positions. A violation within `slack` counts as none in them,
            because equalities start loose and tighten over the run.
        bests: The scores of the personal bests, relaxed in the same way.
        leader: The index of the best personal best.
        leader_position: That point, as a column.
        record: The best point that the swarm has ever seen.
        turn: Which particle moves, if the method is `sequential`.
        slack: The violation that counts as none, for `Score.relaxed`.
        candidates: The points that were evaluated last, as the objective got them.
        evaluation: Their `cost`, `inequalities`, `equalities` and `gradient`.
        jacobian: Maps positions to the derivatives of the constraints:
            (values, dimensions, points).
        exact_record: The score of the record without any slack.
        immigrants: Points that the repair of constraints has finished with, or None. There is one
            for each particle of the first sub-swarm, with an infinite score where it is missing.
        ends_round: Whether this is the last move of a round.
    """

    box: Box
    stream: Stream
    iteration: Array
    progress: Array
    scores: Score
    bests: Score
    leader: Array
    leader_position: Array
    record: Record
    turn: Turn
    slack: Array | None
    candidates: Array
    evaluation: Evaluation
    jacobian: Callable[[Array], Array] | None
    exact_record: Score
    immigrants: Record | None = None
    ends_round: Array | bool = True

    def value(self, coefficient: schedules.Coefficient, swarm: Swarm | None = None) -> Array:
        """Returns the present value of a number, a (start, end) pair, a schedule or a rule.

        An `adaptive` rule needs the `swarm`, and may give a row with a value for each particle that
        moves.
        """
        if not isinstance(coefficient, schedules.Adaptive):
            return schedules.value(coefficient, self.iteration, self.progress)
        if swarm is None:
            raise TypeError("An adaptive coefficient needs context.value(coefficient, swarm).")
        # The rule gets draws of its own, so that they are independent of those of the move.
        rule_context = self._replace(stream=self.stream.fold(_ADAPTIVE_DRAWS))
        values = jnp.asarray(coefficient.rule(swarm, rule_context)).astype(self.box.dtype)
        n_particles = len(swarm.best_age)
        if values.shape in ((n_particles,), (1, n_particles)):
            return self.turn.take(values.reshape(1, n_particles))
        if values.size != 1:
            raise ValueError(
                f"An adaptive rule must return one number, or one for each of the {n_particles} "
                f"particles; got the shape {values.shape}."
            )
        return values.reshape(())

    def only_if(self, condition: Array, compute: Callable[[], T], otherwise: T) -> T:
        """Returns `compute()` if `condition` holds for this swarm, and else `otherwise`.

        A CPU skips the computation if the condition holds for no swarm of the batch.
        """
        return self.if_any(condition, lambda: select(condition, compute(), otherwise), otherwise)

    def if_any(self, condition: Array, compute: Callable[[], T], otherwise: T) -> T:
        """Returns `compute()` if `condition` holds, and else either that or `otherwise`.

        It saves the selection of `only_if`, for a result that is not used where `condition` fails.
        """
        # An accelerator would wait for the host at a branch; XLA removes one that is always taken.
        branches = (
            (lambda: match_sharding(compute(), condition)),
            lambda: match_sharding(otherwise, condition),
        )
        return jax.lax.cond(~on_cpu() | any_in_batch(condition), *branches)


def columns(particles: Array, index: Array) -> Array:
    """Returns the particles at `index`. A scalar index gives one column, which broadcasts."""
    return at(particles, jnp.s_[:, index if index.ndim else index[None]])


def matmul(left: Array, right: Array) -> Array:
    """Multiplies at full precision, since an accelerator's default rounds away narrow valleys."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)
