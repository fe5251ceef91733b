"""Picks candidates by their expected improvement (Jones, Schonlau and Welch, 1998).

For a gain that is normal with the mean μ and the deviation s, and with t = μ / s,

    EI = s (t Φ(t) + φ(t)).

A point that is being evaluated is assumed to give its predicted value, which lowers the variance
near it (the kriging believer of Ginsbourger, Le Riche and Carraro, 2010). Points keep a least
distance, since points along one line tell the model nothing about the other directions.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpso._surrogate.model import Features, SurrogateModel, squared_distances

# A candidate whose nearest point has failed keeps only this share of its expected improvement.
_NEAR_A_FAILURE = 0.01
# A predicted gain counts as real if it is above this share of the picked point's deviation.
_LEAST_REAL_GAIN = 0.3
# Variances among pending points are raised to this share of the largest, since two may coincide.
_LEAST_VARIANCE = 1e-9
# t is kept within this size, beyond which φ(t) would soon underflow.
_LARGEST_T = 30
# This keeps 0 / 0 out of t.
_TINY = 1e-300


class PickingRules(NamedTuple):
    """What `picks` needs to know, besides the model, to rate candidates."""

    constraints: np.ndarray  # (o - 1,): These are the values of the constraints at the centre.
    penalties: np.ndarray  # (o - 1,): Each unit of violation costs this much.
    exploration: float  # This multiplies the standard deviation of the cost.
    least_distance: float  # Points keep this far apart if they can, in units of the model's z.


class Pick(NamedTuple):
    """A candidate that has been picked, and what the model predicts for it."""

    candidate: int  # This is its index.
    gain: float  # The model predicts this fall of the merit, in its transformed cost.
    distance: float  # It lies this far from the centre, in units of the model's z.
    expects_gain: bool  # Some candidate has a predicted gain, and not only a high variance.


def picks(
    model: SurrogateModel,
    offsets: np.ndarray,
    pending: np.ndarray,
    failed: np.ndarray,
    rules: PickingRules,
) -> Iterator[Pick]:
    """Yields all candidates, best first. Each is picked as if those before it were pending.

    `offsets` are the candidates, `pending` the points that are being evaluated, and `failed` those
    whose calls have failed. All three are offsets from the centre.
    """
    # The model is asked about the candidates, then the centre, and then the pending points.
    at = model.features(np.vstack([offsets, np.zeros(offsets.shape[1]), pending]))
    means, variances, explained = model.predict(at)
    centre = len(offsets)
    noise = model.noise(at)
    changes = means - means[centre]
    deviations = np.sqrt(variances)[:, None] * model.amplitudes[1:]
    violations = expected_excess(rules.constraints + changes[:, 1:], deviations)
    gains = (np.maximum(rules.constraints, 0) - violations) @ rules.penalties - changes[:, 0]

    to_nearest = squared_distances(at, model.points).min(1)
    to_failure = squared_distances(at, model.features(failed)).min(1, initial=np.inf)
    chances = np.where(to_failure < to_nearest, _NEAR_A_FAILURE, 1)
    to_nearest = np.minimum(to_nearest, to_failure)
    is_open = np.arange(len(means)) < centre
    best_pending_gain = 0.0

    def assume_evaluated(chosen: np.ndarray) -> None:
        """Updates the posterior as if the points at these indices had given their predictions."""
        nonlocal variances, explained, to_nearest, best_pending_gain
        at_chosen = Features(*(part[chosen] for part in at))
        covariances = model.kernel(at, at_chosen) - explained @ explained[chosen].T
        sizes, axes = np.linalg.eigh(covariances[chosen])
        sizes = np.maximum(sizes, _LEAST_VARIANCE * sizes.max()).clip(0)
        loadings = covariances @ axes / np.sqrt(sizes + noise[chosen].min())
        variances = np.maximum(variances - (loadings**2).sum(1), 0)
        explained = np.hstack([explained, loadings])
        to_nearest = np.minimum(to_nearest, squared_distances(at, at_chosen).min(1))
        best_pending_gain = max(best_pending_gain, gains[chosen].max())

    if len(pending):
        assume_evaluated(np.arange(centre + 1, len(means)))
    while is_open.any():
        deviation = rules.exploration * model.amplitudes[0] * np.sqrt(variances)
        is_apart = is_open & (
            to_nearest >= min(rules.least_distance**2, to_nearest[is_open].max() / 2)
        )
        improvements = chances * expected_excess(gains - best_pending_gain, deviation)
        improvements = np.where(is_apart, improvements, -1)
        best = int(improvements.argmax())
        expects_gain = gains[:centre].max() > _LEAST_REAL_GAIN * deviation[best]
        yield Pick(best, gains[best], np.sqrt(at.squares[best]), expects_gain)
        is_open[best] = False
        assume_evaluated(np.array([best]))


def expected_excess(means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Returns E max(v, 0), for normal v with these means and standard deviations."""
    deviations = np.maximum(deviations, np.abs(means) / _LARGEST_T + _TINY)
    t = means / deviations
    return deviations * (t * special.ndtr(t) + np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi))
