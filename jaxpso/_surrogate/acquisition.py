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

_NEAR_A_FAILURE = 0.01  # of the expected improvement, if the nearest point has failed


class Goal(NamedTuple):
    constraints: np.ndarray  # (o - 1,): their values at the centre
    penalties: np.ndarray  # (o - 1,): the cost of each unit of violation
    exploration: float  # a factor on the standard deviation
    least_distance: float  # in units of z


class Pick(NamedTuple):
    candidate: int
    gain: float  # that the model predicts, in its transformed cost
    distance: float  # from the centre, in units of z
    expects_gain: bool  # some candidate has a predicted gain, not only a high variance


def picks(
    model: SurrogateModel, offsets: np.ndarray, pending: np.ndarray, failed: np.ndarray, goal: Goal
) -> Iterator[Pick]:
    """The best candidate first, and then each with those before it pending."""
    at = model.features(np.vstack([offsets, np.zeros(offsets.shape[1]), pending]))
    means, variances, explained = model.predict(at)
    centre = len(offsets)
    noise = model.noise(at)
    changes = means - means[centre]
    deviations = np.sqrt(variances)[:, None] * model.amplitudes[1:]
    violations = expected_excess(goal.constraints + changes[:, 1:], deviations)
    gains = (np.maximum(goal.constraints, 0) - violations) @ goal.penalties - changes[:, 0]

    nearest = squared_distances(at, model.points).min(1)
    to_failure = squared_distances(at, model.features(failed)).min(1, initial=np.inf)
    chances = np.where(to_failure < nearest, _NEAR_A_FAILURE, 1)
    nearest = np.minimum(nearest, to_failure)
    is_open = np.arange(len(means)) < centre
    believed = 0.0

    def believe(chosen: np.ndarray) -> None:
        nonlocal variances, explained, nearest, believed
        own = Features(*(part[chosen] for part in at))
        covariances = model.kernel(at, own) - explained @ explained[chosen].T
        sizes, axes = np.linalg.eigh(covariances[chosen])
        loadings = (
            covariances
            @ axes
            / np.sqrt(np.maximum(sizes, 1e-9 * sizes.max()).clip(0) + noise[chosen].min())
        )
        variances = np.maximum(variances - (loadings**2).sum(1), 0)
        explained = np.hstack([explained, loadings])
        nearest = np.minimum(nearest, squared_distances(at, own).min(1))
        believed = max(believed, gains[chosen].max())

    if len(pending):
        believe(np.arange(centre + 1, len(means)))
    while is_open.any():
        deviation = goal.exploration * model.amplitudes[0] * np.sqrt(variances)
        is_apart = is_open & (nearest >= min(goal.least_distance**2, nearest[is_open].max() / 2))
        improvements = chances * expected_excess(gains - believed, deviation)
        improvements = np.where(is_apart, improvements, -1)
        best = int(improvements.argmax())
        expects_gain = gains[:centre].max() > 0.3 * deviation[best]
        yield Pick(best, gains[best], np.sqrt(at.squares[best]), expects_gain)
        is_open[best] = False
        believe(np.array([best]))


def expected_excess(means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """E max(v, 0), for normal v."""
    deviations = np.maximum(deviations, np.abs(means) / 30 + 1e-300)
    t = means / deviations
    return deviations * (t * special.ndtr(t) + np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi))
