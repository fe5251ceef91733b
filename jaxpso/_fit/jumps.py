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

# The search ends after this many scans in a row without gain, for each coordinate that is scanned.
# More scans try more reaches, and each of them costs a descent.
_SCANS_OF_A_FLAT_COORDINATE = 24
_SCANS_OF_ANY_COORDINATE = 12
_LEAST_SIZE = 1e-4  # A coordinate near zero is taken to be this large, in widths of the box.
# A descent has gained if it is lower by this many times `resolution`, and also by `_LEAST_GAIN`
# times the variance of one residual.
_RESOLUTIONS_OF_A_GAIN = 4
_LEAST_GAIN = 1e-3
# This caps the resolution, since at a pole the Jacobian makes any gain look like rounding.
_MOST_RESOLUTION = 1e-4
# An outlier's square is this many variances above the largest that noise is expected to have. Noise
# alone passes that in 1 curve of 15.
_OUTLIER = 2
# A column of the Jacobian repeats the earlier ones if its pivot is below eps to this power.
_REDUNDANT_POWER = 0.4
_GOLDEN = 0.6180339887  # The multiples of the golden ratio, modulo 1, are evenly spread.
# A partner moves by one of these, drawn at random, for each unit that the coordinate moves.
_PARTNERS_MOVES = -1, -1, -1, 1, -2, 2, -0.5, 0.5


class Scans(NamedTuple):
    """What a search knows of jumps in its cost. It is a part of `MultistartState`."""

    is_due: Array  # The present descent, or else the next, starts from a scan.
    n_idle: Array  # This counts the scans since the best point last moved.
    is_rough: Array  # The cost has changed in a way that its derivatives did not show.
    # The lowest point has an outlier, as data on the wrong side of a jump would be.
    has_outlier: Array


def candidates(best: Linearization, scans: Scans, box: Box, stream: Stream, count: int) -> Array:
    """Returns (K, n, B) copies of `best`, moved along one coordinate and perhaps a partner.

    The coordinates that have no derivative take turns. If there are none, all free ones do.
    """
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


def note_outlier(scans: Scans, trial: Linearization, is_lowest: Array) -> Scans:
    """Records whether `trial` has an outlier, for the fits in which it `is_lowest` so far."""
    assert trial.peak is not None
    n_points = jnp.maximum(trial.n_points, 1).astype(trial.peak.dtype)
    # The largest square of n normal values is about 2 ln n.
    has_outlier = n_points * trial.peak > 2 * jnp.log(n_points) + _OUTLIER
    return scans._replace(has_outlier=jnp.where(is_lowest, has_outlier, scans.has_outlier))


def count_descent(scans: Scans, ended: Descent, best: Linearization, box: Box) -> Scans:
    """Updates `scans` for a descent that has `ended`. `best` is the lowest minimum before it."""
    least = _LEAST_GAIN / jnp.maximum(best.n_points, 1).astype(box.dtype)
    resolved = jnp.minimum(resolution(best, box), _MOST_RESOLUTION)
    least = jnp.maximum(least, _RESOLUTIONS_OF_A_GAIN * resolved)
    margin = jnp.where(best.norm < jnp.inf, least * best.norm, 0)
    is_lower = ended.point.score.beats(best.score, margin)
    return scans._replace(
        n_idle=jnp.where(is_lower, 0, scans.n_idle + scans.is_due),
        is_rough=scans.is_rough | (is_lower & (scans.is_due | is_stalled(ended))),
    )


def needs_more(scans: Scans, best: Linearization, box: Box) -> Array:
    """Returns whether the signs of a jump call for another scan.

    An outlier gets one scan of each coordinate, and a clearer sign of a jump gets many.
    """
    n_flat = _is_flat(best, box).sum(0, dtype=jnp.int32)
    # A parameter whose derivative only repeats those of others may still move a jump.
    pivots = jnp.abs(jnp.diagonal(best.factor).T)
    least_pivot = float(jnp.finfo(box.dtype).eps) ** _REDUNDANT_POWER
    is_redundant = ((pivots < least_pivot) & (box.scale > 0)).any(0)
    of_each = jnp.where(scans.is_rough | is_redundant, _SCANS_OF_ANY_COORDINATE, scans.has_outlier)
    n_needed = jnp.where(n_flat > 0, _SCANS_OF_A_FLAT_COORDINATE * n_flat, of_each * box.n_dims)
    return (scans.n_idle < n_needed) & (best.norm > 0) & (best.norm < jnp.inf)


def _is_flat(best: Linearization, box: Box) -> Array:
    """Returns which coordinates are free to move, but have a derivative of zero."""
    return (best.lengths == 0) & (box.scale > 0)
