"""The search for a parameter in which the cost jumps, such as the place of a step or a threshold.

A descent cannot see a jump. So where the best minimum shows signs of one, the search ends with
scans. A scan spreads its candidates evenly along one coordinate, within some reach of the best
point, and a descent starts at the lowest. The reach varies from the whole box down to less than the
spacing of the data. Scans go on until many in a row have gained nothing.

One parameter may be measured from another, as the width of a pulse is from its start or its centre.
To move one edge alone, both must change. So half of the candidates take a partner along.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._fit.local.descent import Descent, is_stalled, resolution
from jaxpso._fit.local.linearization import Linearization
from jaxpso._flat.box import Box
from jaxpso._numerics.draws import Stream

_SCANS_OF_A_FLAT_COORDINATE = 24
_SCANS_OF_ANY_COORDINATE = 12
_LEAST_SIZE = 1e-4  # of a coordinate, in widths of the box
_RESOLUTIONS_OF_A_GAIN = 4
_LEAST_GAIN = 1e-3  # of the variance of one residual
_OUTLIER = 2  # variances above the largest square of noise, which passes this in 1 curve of 15
_GOLDEN = 0.6180339887  # its multiples, modulo 1, are evenly spread
_PARTNERS_MOVES = -1, -1, -1, 1, -2, 2, -0.5, 0.5  # for each unit that the coordinate moves


class Scans(NamedTuple):
    is_due: Array  # the present descent, or else the next, starts from a scan
    n_idle: Array  # scans since the best point last moved
    is_rough: Array  # the cost has changed in a way that its derivatives did not show
    has_outlier: Array  # at the lowest point, as the data on the wrong side of a jump would be


def candidates(best: Linearization, scans: Scans, box: Box, stream: Stream, count: int) -> Array:
    """(K, n, B): `best`, moved along one coordinate. Those that have no derivative take turns."""
    x = best.position
    is_flat = _is_flat(best, box)
    is_chosen = jnp.where(is_flat.any(0), is_flat, box.scale > 0)
    n_chosen = jnp.maximum(is_chosen.sum(0, dtype=jnp.int32), 1)
    places = jnp.where(is_chosen, jnp.cumsum(is_chosen, 0, dtype=jnp.int32) - 1, -1)
    turn, place = jnp.divmod(scans.n_idle, n_chosen)
    is_picked = places == place
    other_place = (place + 1 + turn % jnp.maximum(n_chosen - 1, 1)) % n_chosen
    is_partner = is_flat & (places == other_place) & ~is_picked

    # The box may be far wider than the data, which then span about the size of the coordinate.
    size = jnp.clip(box.in_units(jnp.abs(x)), _LEAST_SIZE, 1)
    least_reach = size / jnp.maximum(best.n_points, 1).astype(box.dtype)
    reach = box.scale * least_reach ** ((turn.astype(box.dtype) * _GOLDEN + 0.5) % 1)
    ranks = np.arange(count, dtype=np.int32)[:, None, None]
    strata = ranks.astype(box.dtype) + stream.fold(2).uniform((1, 1, 1), box.dtype)
    moves = jnp.where(is_picked, reach, 0).sum(0) * (2 * strata / count - 1)
    drawn = stream.fold(3).integers((count, 1, 1), len(_PARTNERS_MOVES))
    ratios = jnp.asarray(_PARTNERS_MOVES, box.dtype)[drawn] * (ranks % 2).astype(box.dtype)
    return x + moves * jnp.where(is_picked, 1, jnp.where(is_partner, ratios, 0))


def seen(scans: Scans, trial: Linearization, is_lowest: Array) -> Scans:
    """With a `trial` that may be the lowest point so far."""
    assert trial.peak is not None
    n_points = jnp.maximum(trial.n_points, 1).astype(trial.peak.dtype)
    # The largest square of n normal values is about 2 ln n.
    has_outlier = n_points * trial.peak > 2 * jnp.log(n_points) + _OUTLIER
    return scans._replace(has_outlier=jnp.where(is_lowest, has_outlier, scans.has_outlier))


def counted(scans: Scans, ended: Descent, best: Linearization, box: Box) -> Scans:
    """With a descent that has `ended`. `best` is the lowest minimum before it."""
    least = _LEAST_GAIN / jnp.maximum(best.n_points, 1).astype(box.dtype)
    least = jnp.maximum(least, _RESOLUTIONS_OF_A_GAIN * jnp.minimum(resolution(best, box), 1e-4))
    is_lower = ended.point.score.beats(
        best.score, jnp.where(best.norm < jnp.inf, least * best.norm, 0)
    )
    return scans._replace(
        n_idle=jnp.where(is_lower, 0, scans.n_idle + scans.is_due),
        is_rough=scans.is_rough | (is_lower & (scans.is_due | is_stalled(ended))),
    )


def needs_more(scans: Scans, best: Linearization, box: Box) -> Array:
    """An outlier gets one scan of each coordinate, and a clearer sign of a jump gets many."""
    n_flat = _is_flat(best, box).sum(0, dtype=jnp.int32)
    # A parameter whose derivative only repeats those of others may still move a jump.
    pivots = jnp.abs(jnp.diagonal(best.factor).T)
    is_redundant = ((pivots < float(jnp.finfo(box.dtype).eps) ** 0.4) & (box.scale > 0)).any(0)
    of_each = jnp.where(scans.is_rough | is_redundant, _SCANS_OF_ANY_COORDINATE, scans.has_outlier)
    n_needed = jnp.where(n_flat > 0, _SCANS_OF_A_FLAT_COORDINATE * n_flat, of_each * box.n_dims)
    return (scans.n_idle < n_needed) & (best.norm > 0) & (best.norm < jnp.inf)


def _is_flat(best: Linearization, box: Box) -> Array:
    return (best.lengths == 0) & (box.scale > 0)
