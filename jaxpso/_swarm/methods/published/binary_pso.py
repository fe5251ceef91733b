"""The binary particle swarm (Kennedy and Eberhart, 1997).

A position x is a string of bits, and its velocity v holds the log-odds that each becomes 1. With
r1, r2 and u uniform in (0, 1),

    v = inertia * v + cognitive * r1 * (own best - x) + social * r2 * (leader - x)
    x = 1 if u < 1 / (1 + exp(-v)), and else 0

v is limited to ±max_velocity, so that every bit keeps some chance to flip.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._flat.box import clamp
from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._swarm.methods.method import Method, Task, check_options, options
from jaxpso._swarm.methods.operators import schedules
from jaxpso._swarm.methods.operators.schedules import Coefficient
from jaxpso._swarm.methods.published.pso import velocity
from jaxpso._swarm.methods.swarm import Context, Swarm


@options
class BinaryPSO(Method):
    """The binary particle swarm (Kennedy and Eberhart, 1997), for a space of bits alone.

    The velocity v is that of `PSO`, and a bit becomes 1 with the chance `sigmoid(v)`. A bit is an
    `Integer(0, 1)`, or any other whole number or `Choice` that has two values.

    Attributes:
        n_particles: The size of the swarm.
        inertia: As for `PSO`. Below 1, bits on which all agree drift back to even odds.
        cognitive: As for `PSO`.
        social: As for `PSO`.
        max_velocity: The limit on v itself. At 6, a settled bit flips once in 400 moves.

    Examples:
        >>> bits = jaxpso.Integer(0, 1, shape=20)
        >>> int(jaxpso.maximize(sum, bits, method=jaxpso.BinaryPSO(), max_iter=200).fun)
        20
    """

    n_particles: int = static(default=20)
    inertia: Coefficient = 1.0
    cognitive: Coefficient = 2.0
    social: Coefficient = 2.0
    max_velocity: ArrayLike = 6.0

    moves_unordered = True

    def __post_init__(self) -> None:
        check_options(self, checks.count, "n_particles")
        check_options(self, schedules.checked, "inertia", "cognitive", "social")
        check_options(self, checks.number, "max_velocity", minimum=0, finite=False)

    def sized(self, task: Task) -> Self:
        if task.n_bits < task.n_dims:
            raise ValueError(
                "BinaryPSO needs a space of bits alone, such as jaxpso.Integer(0, 1, shape=10), "
                "whose bounds are not traced. The default method takes any space."
            )
        return self

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        stream = context.stream
        off = box.snap(box.lower)
        on = box.snap(box.upper)

        def bits(position: Array) -> Array:
            return (box.snap(position) > off).astype(box.dtype)

        x = bits(swarm.position)
        coefficients = self.inertia, self.cognitive, self.social
        v = velocity(
            [context.value(coefficient, swarm) for coefficient in coefficients],
            stream.fold(0).uniform_pair(x.shape, box.dtype),
            (swarm.velocity, bits(swarm.best_position) - x, bits(context.leader_position) - x),
        )
        limit = jnp.asarray(self.max_velocity)
        v = clamp(v, -limit, limit)
        is_on = stream.fold(1).uniform(x.shape, box.dtype) < jax.nn.sigmoid(v)
        return swarm._replace(position=box.unsnap(jnp.where(is_on, on, off)), velocity=v)
