"""Families of costs on the unit cube, all of whose local minima are known."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_SAME = 2e-3  # the distance at which an entry counts as a known minimum


class Landscape(NamedTuple):
    fun: Callable[..., Array]
    args: tuple[Any, ...]
    minima: np.ndarray  # as rows

    def score(self, listed: np.ndarray) -> tuple[float, int]:
        """The share of the minima that are listed, and the entries that are false or repeated."""
        is_near = np.linalg.norm(listed[:, None] - self.minima, axis=-1) < _SAME
        n_found = int(is_near.any(0).sum())
        return n_found / len(self.minima), len(listed) - n_found


def _lowest_bowl(x: Array, centres: Array, shapes: Array, floors: Array) -> Array:
    offsets = (shapes * (x - centres)[:, None]).sum(-1)
    return (floors + (offsets**2).sum(-1)).min()


def _lowest_cone(x: Array, centres: Array, shapes: Array, floors: Array) -> Array:
    offsets = (shapes * (x - centres)[:, None]).sum(-1)
    return (floors + jnp.sqrt((offsets**2).sum(-1))).min()


def _pits(fun: Callable[..., Array], n_dims: int, count: int, seed: int) -> Landscape:
    """Rotated, with widths that differ by a factor of two, and axes by another of two."""
    rng = np.random.default_rng(seed)
    spacing = count ** (-1 / n_dims)
    centres = rng.uniform(0.05, 0.95, (count, n_dims))
    turns = np.linalg.qr(rng.normal(size=(count, n_dims, n_dims)))[0]
    widths = spacing * 2 ** (rng.uniform(size=(count, 1, 1)) + rng.uniform(size=(count, n_dims, 1)))
    floors = rng.uniform(0, 0.1, count)
    args = tuple(part.astype(np.float32) for part in (centres, turns / widths, floors))
    # A pit that another covers is no minimum.
    is_open = [fun(centre, *args) >= floor for centre, floor in zip(args[0], args[2], strict=True)]
    return Landscape(fun, args, centres[np.array(is_open)])


def bowls(n_dims: int, count: int, seed: int) -> Landscape:
    return _pits(_lowest_bowl, n_dims, count, seed)


def cones(n_dims: int, count: int, seed: int) -> Landscape:
    return _pits(_lowest_cone, n_dims, count, seed)


def _wells(x: Array, centres: Array, steepness: Array, floors: Array, bend: Array) -> Array:
    """Each coordinate is first bent by the one before it, which moves minima but makes none."""
    bent = x + bend * x * (1 - x) * jnp.sin(7 * jnp.concatenate([jnp.zeros(1), x[:-1]]))
    return (floors + steepness * (bent[:, None] - centres) ** 2).min(1).sum()


def wells(n_dims: int, count: int, seed: int, bend: float = 0.0) -> Landscape:
    """A sum over the coordinates, each with wells of its own. There are about `count` minima."""
    rng = np.random.default_rng(seed)
    counts = np.ones(n_dims, int)
    for dim in itertools.cycle(range(n_dims)):
        if counts.prod() // counts[dim] * (counts[dim] + 1) > count:
            break
        counts[dim] += 1
    shape = n_dims, counts.max()
    centres = (np.arange(shape[1]) + rng.uniform(0.25, 0.75, shape)) / counts[:, None]
    steepness = counts[:, None] ** 2 * 4 ** rng.uniform(size=shape)
    floors = np.where(centres < 1, rng.uniform(0, 0.2, shape), np.inf)
    minima = np.array(list(itertools.product(*(own[own < 1] for own in centres))))
    grid = np.linspace(0, 1, 10_001)
    for row, dim in itertools.product(minima, range(1, n_dims)):
        bent = grid + bend * grid * (1 - grid) * np.sin(7 * row[dim - 1])
        row[dim] = np.interp(row[dim], bent, grid)
    args = tuple(np.asarray(part, np.float32) for part in (centres, steepness, floors, bend))
    return Landscape(_wells, args, minima)


def bent_wells(n_dims: int, count: int, seed: int) -> Landscape:
    return wells(n_dims, count, seed, bend=0.7)


def _log_of_polynomial(x: Array, roots: Array, softness: Array) -> Array:
    return jnp.log(((x - roots) ** 2).sum(-1) + softness).mean()


def roots(n_dims: int, count: int, seed: int) -> Landscape:
    """The logarithm of a complex polynomial's size, which has no minimum but at a root."""
    assert n_dims == 2
    rng = np.random.default_rng(seed)
    points = rng.uniform(0.05, 0.95, (count, 2))
    softness = 10 ** rng.uniform(-12, -10, count)
    return Landscape(_log_of_polynomial, (np.float32(points), np.float32(softness)), points)
