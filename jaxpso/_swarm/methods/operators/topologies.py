"""Topologies, which say from which neighbours a particle learns, and the best of those.

A topology is a function of `n_particles` and `n_neighbors` whose row i lists the neighbours of
particle i. Inside the package that table is transposed, to have particles on its last axis.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._flat.score import Score
from jaxpso._inputs import checks
from jaxpso._jax.trees import EitherArray, is_traced

NeighborRows = EitherArray | Sequence[Sequence[int] | ArrayLike]  # The rows may differ in length.
Topology = str | NeighborRows | Callable[[int, int], NeighborRows]


def ring(n_particles: int, n_neighbors: int) -> np.ndarray:
    """Links each particle to the `n_neighbors` nearest indices, alternately after and before."""
    rank = np.arange(min(n_neighbors, max(n_particles - 1, 1)))
    return _shifted(n_particles, (rank // 2 + 1) * (1 - 2 * (rank % 2)))


def von_neumann(n_particles: int, n_neighbors: int) -> np.ndarray:
    """Links each particle to those left, right, above and below it on the squarest torus.

    A prime number of particles fills no rectangle, so it is wound as a helix.
    """
    side = math.isqrt(n_particles)
    columns = max(size for size in range(1, side + 1) if n_particles % size == 0)
    if columns == 1:
        return _shifted(n_particles, [1, -1, side, -side])
    index = np.arange(n_particles)
    along_row = [index - index % columns + (index + step) % columns for step in (1, -1)]
    return np.column_stack([*along_row, _shifted(n_particles, [columns, -columns])])


TOPOLOGIES: dict[str, Callable[[int, int], np.ndarray]] = {"ring": ring, "von_neumann": von_neumann}


def table(topology: Topology, n_particles: int, n_neighbors: int) -> Array:
    """Returns one column of neighbours for each particle, from a name, a function or rows."""
    if isinstance(topology, str):
        topology = TOPOLOGIES[topology](n_particles, n_neighbors)
    elif callable(topology):
        topology = _checked_rows("topology", topology(n_particles, n_neighbors), n_particles)
    return jnp.asarray(topology, jnp.int32).T


def checked(name: str, topology: Topology, n_particles: int, also: tuple[str, ...]) -> Topology:
    """Returns a valid name, a function, or the user's rows as an array.

    `also` lists the names that the method accepts besides those in `TOPOLOGIES`.
    """
    if callable(topology):
        return topology
    if isinstance(topology, str) or not hasattr(topology, "__len__"):
        return checks.choice(name, topology, (*also, *TOPOLOGIES))
    return _checked_rows(name, topology, n_particles)


def _checked_rows(name: str, topology: NeighborRows, n_particles: int) -> NeighborRows:
    """Checks the rows, and pads short ones with the particle itself. Traced rows pass as given."""
    if len(topology) != n_particles:
        raise ValueError(
            f"{name} has {len(topology)} rows; it needs one for each of {n_particles} particles."
        )
    if is_traced(topology):
        return topology
    rows = [np.ravel(row) for row in topology]
    padded = np.repeat(np.arange(n_particles, dtype=np.int32)[:, None], max(1, *map(len, rows)), 1)
    for particle, row in enumerate(rows):
        if row.dtype == bool or not np.isin(row, np.arange(n_particles)).all():
            raise ValueError(
                f"{name} row {particle} must list particles from 0 to {n_particles - 1}, "
                f"got {row.tolist()}."
            )
        padded[particle, : len(row)] = row
    return padded


def best_neighbor(neighbors: Array, scores: Score) -> Array:
    """Returns for each particle the index of the best among itself and its neighbours."""
    return _best_in_columns(jnp.vstack([_indices(len(scores.cost)), neighbors]), scores)


def best_informant(informed: Array, scores: Score) -> Array:
    """Returns for each particle the index of the best among itself and those that inform it.

    Column i of `informed` lists the particles that i informs, as in Standard PSO.
    """
    ranks = scores.ranks()
    best_ranks = ranks.at[informed].min(jnp.broadcast_to(ranks, informed.shape))
    particle_of_rank = jnp.zeros_like(ranks).at[ranks].set(_indices(len(ranks)))
    return particle_of_rank[best_ranks]


def best_of_subswarm(n_subswarms: int, scores: Score) -> Array:
    """Returns for each particle i the index of the best of its sub-swarm, `i % n_subswarms`."""
    n_particles = len(scores.cost)
    # Each column is a sub-swarm. A short one is filled up with its first member.
    members = _indices(-(-n_particles // n_subswarms) * n_subswarms).reshape(-1, n_subswarms)
    members = jnp.where(members < n_particles, members, members[:1])
    return _best_in_columns(members, scores)[_indices(n_particles) % n_subswarms]


def _best_in_columns(members: Array, scores: Score) -> Array:
    """Returns the best of the particles that each column of `members` lists."""
    return jnp.take_along_axis(members, scores.at(members).argbest()[None], axis=0)[0]


def _indices(n_particles: int) -> Array:
    return jnp.arange(n_particles, dtype=jnp.int32)


def _shifted(n_particles: int, offsets: Sequence[int] | np.ndarray) -> np.ndarray:
    """Returns the table whose row i is i + `offsets`, modulo the number of particles."""
    return np.add.outer(np.arange(n_particles), offsets) % n_particles
