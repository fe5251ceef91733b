"""Where a cooperating swarm restarts: at a recombination of the best points of different basins.

Good minima tend to lie near other good ones (Boese, Kahng and Muddu, 1994). With three parents a,
b and c from the elite, of which a is biased to the best, the new mean is one of

    a,   (a + b + c) / 3,   the elite's centre,   a crossed with b,   a + (b - c) / 2,   a + (b - c)

and the step is the parents' distance times `_LONGEST_STEP * exp(-_STEP_RANGE * u)`, with u uniform
in (0, 1). Some restarts instead mutate a, or start at a random point.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.trees import select
from jaxpso._swarm.methods.board import Entries
from jaxpso._swarm.methods.default.evolution_strategy import EvolutionStrategy
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.hooks import RoundContext
from jaxpso._swarm.methods.swarm import columns, matmul

# These shares of the restarts begin at a random point, or mutate a. The rest recombine.
_ANYWHERE = 0.05
_MUTATING = 0.2
# These shares of the recombinations get a shaped Gaussian. The rest get a round one.
_IN_THE_LEARNED_SHAPE = 0.45
_IN_THE_SHAPE_OF_THE_ELITE = 0.25

# The rank of a is u ** this, as a share of the elite. A higher power favours the best more.
_RANK_POWER = 4
_CROSSOVER_RATE = 0.3  # Where a is crossed with b, it takes this share of b's coordinates.

# Long steps can reach a new basin, and short ones converge sooner in the one at the mean.
_LONGEST_STEP = 1.3
_STEP_RANGE = 1.8
_LEAST_DISTANCE = 1e-4  # This fraction of the box gives a step even to identical parents.

# The elite may span only some directions, so a round Gaussian is added to its shape. That is
# smaller by up to this many e-folds.
_ROUND_PART_RANGE = 7


def scatter(elite: Entries, box: Box) -> tuple[Array, Array]:
    """Returns the elite's centre, and its points' offsets in units of the box, all as columns."""
    is_real = (jnp.arange(elite.size, dtype=jnp.int32) < elite.count)[None]
    total = jnp.where(is_real, elite.position.T, 0).sum(1, keepdims=True)
    centre = total / jnp.maximum(elite.count, 1).astype(box.dtype)
    return centre, jnp.where(is_real, box.in_units(elite.position.T - centre), 0)


def restart(
    elite: Entries, learned: Array, strategy: EvolutionStrategy, round_: RoundContext
) -> Gaussian:
    """Returns the Gaussian of a new search. `learned` is the factor that found the best point."""
    box = round_.box
    stream = round_.stream
    points = elite.position.T
    draws = stream.fold(0).uniform((8,), box.dtype)
    u_a, u_b, u_c, u_mean, u_step, u_shape, u_round, u_kind = draws
    draw, fraction = stream.fold(1).uniform_pair((box.n_dims, 1), box.dtype)
    ranks = jnp.stack([u_a**_RANK_POWER, u_b, u_c]) * elite.count.astype(box.dtype)
    a, b, c = (columns(points, rank) for rank in ranks.astype(jnp.int32))
    centre, offsets = scatter(elite, box)

    means = (
        a,
        (a + b + c) / 3,
        centre,
        jnp.where(draw < _CROSSOVER_RATE, b, a),
        a + (b - c) / 2,
        a + (b - c),
    )
    distance = jnp.sqrt(jnp.mean(box.in_units(jnp.hstack([a - b, b - c])) ** 2))
    step = jnp.maximum(distance, _LEAST_DISTANCE) * _LONGEST_STEP * jnp.exp(-_STEP_RANGE * u_step)
    mean = jax.lax.select_n((u_mean * len(means)).astype(jnp.int32), *means)
    recombined = Gaussian.around(mean, step, box)
    if recombined.diagonal:
        elite_shape = jnp.sqrt((offsets * offsets).sum(1, keepdims=True))
    else:
        elite_shape = matmul(offsets, stream.fold(2).bell((elite.size, box.n_dims), box.dtype))
    elite_shape = recombined.with_shape(elite_shape).factor
    elite_shape += jnp.exp(-_ROUND_PART_RANGE * u_round) * recombined.factor
    shape = jnp.where(u_shape < _IN_THE_LEARNED_SHAPE, learned, elite_shape)
    is_shaped = u_shape < _IN_THE_LEARNED_SHAPE + _IN_THE_SHAPE_OF_THE_ELITE
    recombined = select(is_shaped, recombined.with_shape(shape), recombined)

    # A mutation keeps some coordinates of a, and draws the others anew, as the strategy's own small
    # restarts do. A restart at a random point is a mutation that keeps none.
    is_anywhere = (u_kind < _ANYWHERE) | (elite.count == 0)
    keeps = ~is_anywhere & (draw > (1 - strategy.keeping) * u_shape) & (draw > draw.min())
    widths = strategy.large_step * jnp.where(keeps, jnp.exp(-strategy.small_range * u_step), 1)
    mutated = Gaussian.around(jnp.where(keeps, a, box.place(fraction)), widths, box)
    return select(is_anywhere | (u_kind < _ANYWHERE + _MUTATING), mutated, recombined)
