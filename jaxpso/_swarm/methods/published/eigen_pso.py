"""Global-best PSO in the eigenbasis of its better half.

C is a running covariance of the better half of the personal bests, and the columns of B are its
eigenvectors. With r1 and r2 uniform in (0, 1) for each axis, and all in units of the box,

    v = B (inertia * Bᵀv + cognitive * r1 * Bᵀ(own best - x) + social * r2 * Bᵀ(leader - x))

B follows C by orthogonal iteration: B = Q, where Q R = C B.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._jax.trees import static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, check_options, options
from jaxpso._swarm.methods.operators import schedules
from jaxpso._swarm.methods.operators.boundaries import Rule
from jaxpso._swarm.methods.operators.schedules import Coefficient
from jaxpso._swarm.methods.published import velocities
from jaxpso._swarm.methods.published.pso import velocity
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, matmul


class _Axes(NamedTuple):
    """The memory of `EigenPSO`: the covariance C, and its approximate eigenvectors B."""

    covariance: Array  # It is in units of the box, and has the trace 1.
    basis: Array


@options
class EigenPSO(Method):
    """Global-best PSO that draws r1 and r2 along the principal axes of its better half.

    Textbook PSO scales each coordinate by its own random factor, which throws particles out of
    any valley that runs across the axes. This swarm keeps a running covariance of the better
    half of its personal bests, and applies the factors along its eigenvectors. Memory grows with
    the square of the dimension and time with the cube. It converges fast: see `Restarting`.

    Attributes:
        n_particles: The size of the swarm, at least 4.
        inertia: As for `PSO`.
        cognitive: As for `PSO`.
        social: As for `PSO`.
        learning_rate: The weight of the present iteration in the covariance.
        refresh_every: Iterations between updates of the axes.
        boundary: As for `PSO`.
        max_velocity: A fraction of the box's width, or None.

    Examples:
        >>> valley = lambda x: 1e4 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2
        >>> jaxpso.minimize(valley, [(-5, 5)] * 2, method=jaxpso.EigenPSO()).x.round(3).tolist()
        [1.0, 1.0]
    """

    n_particles: int = static(default=40)
    inertia: Coefficient = 0.65
    cognitive: Coefficient = 1.6
    social: Coefficient = 1.6
    learning_rate: ArrayLike = 0.1
    refresh_every: int = static(default=5)
    boundary: str | Rule = "midpoint"
    max_velocity: ArrayLike | None = 1.0

    def __post_init__(self) -> None:
        velocities.check(self, least_particles=4)
        check_options(self, schedules.checked, "inertia", "cognitive", "social")
        check_options(self, checks.number, "learning_rate", minimum=0)
        check_options(self, checks.count, "refresh_every")

    def start(self, box: Box, stream: Stream) -> Start:
        identity = jnp.eye(box.n_dims, dtype=box.dtype)
        return super().start(box, stream)._replace(memory=_Axes(identity / box.n_dims, identity))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        x = swarm.position
        leader = context.leader_position
        axes = self._learn(swarm.memory, box.in_units(swarm.best_position - leader), context)

        directions = swarm.velocity, swarm.best_position - x, leader - x
        previous, to_own_best, to_leader = (
            matmul(axes.basis.T, box.in_units(direction)) for direction in directions
        )
        along_axes = velocity(
            (
                context.value(self.inertia, swarm),
                context.value(self.cognitive, swarm),
                context.value(self.social, swarm),
            ),
            context.stream.uniform_pair(x.shape, box.dtype),
            (previous, to_own_best, to_leader),
        )
        step = box.scale * matmul(axes.basis, along_axes)
        return velocities.step(
            self, swarm._replace(memory=axes), step, context, context.stream.fold(0)
        )

    def _learn(self, axes: _Axes, offsets: Array, context: Context) -> _Axes:
        """Blends the spread of the better half into C, and updates B if that is due.

        `offsets` lead from the leader to each personal best, in units of the box.
        """
        n_better = self.n_particles // 2
        better = (context.bests.ranks() < n_better)[None]
        centre = jnp.where(better, offsets, 0).sum(1, keepdims=True) / n_better
        spread = jnp.where(better, offsets - centre, 0)
        spread /= jnp.abs(spread).max()  # This keeps the squares from underflow and overflow.
        sample = matmul(spread, spread.T)
        blended = axes.covariance + self.learning_rate * (sample / sample.trace() - axes.covariance)
        # A swarm that has collapsed to a point has no shape to learn from.
        covariance = jnp.where(jnp.isfinite(blended).all(), blended, axes.covariance)
        due = context.iteration % self.refresh_every == 0
        basis = context.only_if(due, lambda: _turned(axes.basis, covariance), axes.basis)
        return _Axes(covariance, basis)


def _turned(basis: Array, covariance: Array) -> Array:
    """Returns `basis` after one step of orthogonal iteration, by Gram-Schmidt.

    That is enough for a matrix that changes slowly. Unlike `eigh`, it can run in several threads.
    """
    product = matmul(covariance, basis) + float(jnp.finfo(basis.dtype).eps) * basis

    def orthonormalize(i: Array, done: Array) -> Array:
        axis = product[:, i]
        for _ in range(2):  # The second pass removes what rounding left of the earlier axes.
            axis -= matmul(done, matmul(axis, done))
            axis /= jnp.linalg.norm(axis)
        return done.at[:, i].set(axis)

    turned = jax.lax.fori_loop(0, len(basis), orthonormalize, jnp.zeros_like(basis))
    return jnp.where(jnp.isfinite(turned).all(), turned, basis)
