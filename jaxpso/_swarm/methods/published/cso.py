"""The competitive swarm optimizer (Cheng and Jin, 2015).

Particles are paired at random. The winner w stays, and the loser l learns from it:

    v_l = r1 v_l + r2 (x_w - x_l) + social * r3 (mean of x - x_l),    x_l += v_l

r1, r2 and r3 are uniform in (0, 1). The swarm's particles are the losers, since only they need an
evaluation. The winners are its memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.trees import static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, Task, check_options, options, replace
from jaxpso._swarm.methods.operators import schedules
from jaxpso._swarm.methods.operators.boundaries import Rule
from jaxpso._swarm.methods.operators.schedules import Coefficient
from jaxpso._swarm.methods.published import velocities
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

# The default of `social` follows the paper's advice. It is 0 up to a number of particles, and then
# rises in proportion to the further ones, up to a limit.
_MOST_PARTICLES_WITHOUT_SOCIAL = 50
_PARTICLES_PER_UNIT_OF_SOCIAL = 750
_MOST_SOCIAL = 0.15


class _Winners(NamedTuple):
    """The memory of `CSO`: the particles that won their last pairing, and so rest."""

    position: Array
    velocity: Array
    score: Score


@options
class CSO(Method):
    """The competitive swarm optimizer (Cheng and Jin, 2015), for hundreds of dimensions.

    Particles are paired at random. Each winner rests, and each loser moves by

        v = r1 * v + r2 * (winner - x) + social * r3 * (mean of the swarm - x)

    Attributes:
        n_particles: The losers, which are evaluated in each iteration. With the winners, the
            paper's swarm is twice this.
        social: The paper's phi. None takes its advice: 0 for small swarms, up to 0.15 for large.
        boundary: As for `PSO`.
        max_velocity: A fraction of the box's width, or None.

    Examples:
        >>> box, method = [(-5, 5)] * 50, jaxpso.CSO()
        >>> bool(jaxpso.minimize(jaxpso.functions.sphere, box, method=method).fun < 1e-6)
        True
    """

    n_particles: int = static(default=50)
    social: Coefficient | None = None
    boundary: str | Rule = "clip"
    max_velocity: ArrayLike | None = None

    def __post_init__(self) -> None:
        velocities.check(self, least_particles=2)
        if self.social is not None:
            check_options(self, schedules.checked, "social")

    def sized(self, task: Task) -> "CSO":
        if self.social is not None:
            return self
        n_further = max(self.n_particles - _MOST_PARTICLES_WITHOUT_SOCIAL, 0)
        return replace(self, social=min(n_further / _PARTICLES_PER_UNIT_OF_SOCIAL, _MOST_SOCIAL))

    def start(self, box: Box, stream: Stream) -> Start:
        start = super().start(box, stream)
        winners = _Winners(start.position, start.velocity, Score(start.position[0]).unknown())
        return start._replace(memory=winners)

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        n = self.n_particles
        box = context.box
        stream = context.stream
        evaluated = _Winners(swarm.position, swarm.velocity, swarm.score)
        everyone = jax.tree.map(lambda a, b: jnp.concatenate([a, b], -1), evaluated, swarm.memory)
        first, second = jnp.argsort(stream.fold(0).bits((2 * n,))).astype(jnp.int32).reshape(2, n)
        # The first winners are the start; the other half of the swarm is yet to be drawn.
        is_first_move = (swarm.memory.score.cost == jnp.inf).all()
        scores = everyone.score.relaxed(context.slack)
        second_wins = scores.at(second).beats(scores.at(first))
        won = jnp.where(second_wins, second, first)
        won = jnp.where(is_first_move, jnp.arange(n, dtype=jnp.int32), won)
        lost = jnp.where(second_wins, first, second)
        winners = _Winners(
            position=columns(everyone.position, won),
            velocity=columns(everyone.velocity, won),
            score=everyone.score.at(won),
        )

        x = columns(everyone.position, lost)
        v = columns(everyone.velocity, lost)
        r1, r2 = stream.uniform_pair(x.shape, box.dtype)
        r3 = stream.fold(1).uniform(x.shape, box.dtype)
        assert self.social is not None
        v = r1 * v + r2 * (winners.position - x)
        v += context.value(self.social, swarm) * r3 * (everyone.position.mean(1, keepdims=True) - x)
        x = jnp.where(is_first_move, box.place(r3), x)
        v = jnp.where(is_first_move, 0, v)
        losers = swarm._replace(position=x, memory=winners)
        return velocities.step(self, losers, v, context, stream.fold(2))
