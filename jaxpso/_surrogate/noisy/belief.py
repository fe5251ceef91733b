"""Estimates the mean of the cost and of each constraint at any point, from the calls so far.

Each output has a Gaussian process of its own. If calls have failed, their rate has one too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpso._surrogate.noisy.draws import Means, SiteDraws, root_mean_square
from jaxpso._surrogate.noisy.process import MeanAndError, Process

# A process has at most this many sites, which bounds the time of a choice.
_MOST_SITES = 250
# A `Scale` is straight within this many standard deviations of the noise, at least.
_STRAIGHT_DEVIATIONS = 4
# That of the cost is also straight within this many median distances from its value at the centre.
_STRAIGHT_MEDIANS = 2
# A point is no answer if its rate of failure is this much above the usual one. The usual rate is a
# low quantile of the sites' rates, so that a region of failures does not raise it.
_EXCESS_FAILURES = 0.1
_USUAL_FAILURES_QUANTILE = 0.25
# If failures are known to be local, their region begins where the model has this share of their
# rate.
_SHARE_OF_A_LOCAL_RATE = 0.3
# A point has a chance to meet an equality if it is within this many errors of its tolerance.
_ERRORS_OFF_AN_EQUALITY = 2
# These keep exp from overflowing, and an error of zero out of a division.
_LARGEST_EXPONENT = 700
_TINY = 1e-300
# The rate of failure has this in the place of the number of an output.
_FAILURES = -1


class Scale(NamedTuple):
    """Maps values to those of a process. Beyond the `knee` they grow only as a logarithm.

    Huge values far from the minimum would otherwise take all the attention. Near it the map is
    straight, since the mean of bent values is not the bent mean.
    """

    origin: float  # The knee is a distance from this value.
    knee: float
    # The bent values are standardized by these two.
    shift: float
    size: float

    @staticmethod
    def of(means: Means, origin: float, typical: float) -> "Scale":
        """Makes a scale for `means` that is straight within `typical` of `origin`, or further."""
        knee = (
            max(typical, _STRAIGHT_DEVIATIONS * means.noise)
            or np.abs(means.values - origin).max()
            or 1.0
        )
        bent = Scale(origin, knee, 0.0, 1.0).to_model(means.values)
        size = max(root_mean_square(bent - bent.mean(), len(bent)), means.noise) or knee
        return Scale(origin, knee, bent.mean(), size)

    def to_model(self, values: np.ndarray) -> np.ndarray:
        ratios = np.abs(values - self.origin) / self.knee
        bent = np.where(ratios > 1, 1 + np.log(np.maximum(ratios, 1)), ratios)
        return (np.sign(values - self.origin) * self.knee * bent - self.shift) / self.size

    def to_values(self, estimate: MeanAndError) -> MeanAndError:
        """Brings an estimate of a process back to the user's units, but leaves it bent."""
        mean = self.origin + self.shift + self.size * estimate.mean
        return MeanAndError(mean, self.size * estimate.error)

    def straightened(self, bent: MeanAndError) -> MeanAndError:
        """Undoes the bend in what `to_values` gave."""
        ratios = np.abs(bent.mean - self.origin) / self.knee
        slopes = np.exp(np.clip(ratios - 1, 0, _LARGEST_EXPONENT))
        beyond = self.origin + np.sign(bent.mean - self.origin) * self.knee * slopes
        return MeanAndError(np.where(ratios > 1, beyond, bent.mean), slopes * bent.error)


class _Output(NamedTuple):
    """The process of one output, and the scale between its values and the user's."""

    process: Process
    scale: Scale


class Forecast(NamedTuple):
    """The estimates of a `Belief` for some points, which lie along the last axis."""

    cost: MeanAndError
    inequalities: MeanAndError
    equalities: MeanAndError
    # This is the rate of failure less the allowed one. It is None if no call has failed.
    failures: MeanAndError | None
    tolerances: np.ndarray  # (equalities,)

    def violation(self, n_errors: float, leeway: float) -> np.ndarray:
        """Returns the sum of each point's violations, with a margin for the model's errors.

        Inequalities must hold by `n_errors` errors, and equalities may be off by `leeway` errors.
        """
        mean, error = self.inequalities
        violation = np.maximum(mean + n_errors * error, 0).sum(0)
        mean, error = self.equalities
        excess = np.abs(mean) - self.tolerances[:, None] - leeway * error
        return violation + np.maximum(excess, 0).sum(0)

    def fails_often(self) -> np.ndarray:
        if self.failures is None:
            return np.zeros_like(self.cost.mean, bool)
        return self.failures.mean > 0

    def chance(self) -> np.ndarray:
        """Returns the chance that each point meets the inequalities and does not fail often.

        It is 0 for a point that is clearly off an equality.
        """
        mean, error = self.equalities
        is_on_equalities = (
            np.abs(mean) <= self.tolerances[:, None] + _ERRORS_OFF_AN_EQUALITY * error
        ).all(0)
        mean, error = self.inequalities
        if self.failures is not None:
            mean = np.vstack([mean, self.failures.mean])
            error = np.vstack([error, self.failures.error])
        return is_on_equalities * special.ndtr(-mean / np.maximum(error, _TINY)).prod(0)


class Belief:
    """The processes of all outputs, from which a `NoisySearch` chooses points and its answer."""

    def __init__(
        self,
        draws: SiteDraws,
        centre: int,
        parameters: dict[int, np.ndarray],
        refits: bool,
        local_rate: float,
    ) -> None:
        """Builds the processes from the sites that are nearest to the site `centre`.

        `parameters` are those of earlier processes, by output, and are renewed in place. They are
        fitted if `refits` is set, or an output has none. `local_rate` is as in `LocalFailureTest`.
        """
        self.draws = draws
        self.centre = draws.coordinates[centre]
        distances = np.linalg.norm(self.offsets(draws.coordinates), axis=1)
        near = np.argsort(distances, kind="stable")[:_MOST_SITES]
        is_near = np.isin(draws.sites, near)

        columns = dict(enumerate(draws.values.T))
        if draws.has_failed.any():
            columns[_FAILURES] = draws.has_failed.astype(float)
        self.outputs: dict[int, _Output] = {}
        for number, values in columns.items():
            sites, values = draws.sites[is_near], values[is_near]
            if np.isnan(values).all():
                continue
            scale = _scale(number, Means.of(sites, values), near)
            means = Means.of(sites, scale.to_model(values))
            process = Process(
                self.offsets(draws.coordinates[means.sites]), means, parameters.get(number)
            )
            if refits or number not in parameters:
                process.fit()
            parameters[number] = process.parameters
            self.outputs[number] = _Output(process, scale)

        self.allowed_failures = _EXCESS_FAILURES
        self.has_safe_points = local_rate > 0
        if self.has_safe_points:
            self.allowed_failures = _SHARE_OF_A_LOCAL_RATE * local_rate
        elif _FAILURES in self.outputs:
            rates = self._at_sites(_FAILURES).mean[near]
            self.allowed_failures += np.quantile(rates, _USUAL_FAILURES_QUANTILE).clip(0)

    @property
    def cost(self) -> Process:
        return self.outputs[0].process

    @property
    def cost_unit(self) -> float:
        """Returns the difference of costs that is 1 in the cost's process."""
        return self.outputs[0].scale.size

    @property
    def noise(self) -> float:
        """Returns the standard deviation of one call's cost, in the user's units."""
        return self.cost.noise * self.cost_unit

    def offsets(self, coordinates: np.ndarray) -> np.ndarray:
        return self.draws.cube.offsets(coordinates, self.centre)

    def at(self, coordinates: np.ndarray) -> Forecast:
        """Returns the forecast at any points. Beyond the knee of its `Scale`, a value is bent."""

        def of_output(number: int) -> MeanAndError:
            if number not in self.outputs:
                return _unknown(len(coordinates))
            process, scale = self.outputs[number]
            return scale.to_values(process.at(self.offsets(coordinates)))

        return self._forecast({number: of_output(number) for number in self._numbers})

    def at_sites(self) -> Forecast:
        """Returns the forecast at all sites, with values that are not bent.

        A site that lacks an output, or is too far away to be in its process, has infinity for it.
        """
        return self._forecast({number: self._at_sites(number) for number in self._numbers})

    @property
    def _numbers(self) -> list[int]:
        """Returns the numbers of all outputs, and `_FAILURES` if that has a process."""
        return [*range(self.draws.n_outputs), *[_FAILURES] * (_FAILURES in self.outputs)]

    def _at_sites(self, number: int) -> MeanAndError:
        estimate = _unknown(len(self.draws.rows))
        if number in self.outputs:
            process, scale = self.outputs[number]
            in_process = scale.straightened(scale.to_values(process.at_own_points()))
            if number != _FAILURES and process.means.is_exact:
                # A constraint needs all its digits, and the way through the scale would round them.
                exact = self.draws.means(number)
                is_in_process = np.isin(exact.sites, process.means.sites)
                in_process = MeanAndError(
                    exact.values[is_in_process], np.zeros_like(in_process.error)
                )
            estimate.mean[process.means.sites], estimate.error[process.means.sites] = in_process
        if number == _FAILURES and self.has_safe_points:
            estimate.mean[self.draws.sites[self.draws.has_failed]] = 1
        return estimate

    def _forecast(self, estimates: dict[int, MeanAndError]) -> Forecast:
        draws = self.draws
        mean, error = np.stack([estimates[number] for number in range(draws.n_outputs)], axis=1)
        first_equality = 1 + draws.n_inequalities
        failures = estimates.get(_FAILURES)
        return Forecast(
            cost=estimates[0],
            inequalities=MeanAndError(mean[1:first_equality], error[1:first_equality]),
            equalities=MeanAndError(mean[first_equality:], error[first_equality:]),
            failures=failures and failures._replace(mean=failures.mean - self.allowed_failures),
            tolerances=draws.tolerances,
        )


def _unknown(count: int) -> MeanAndError:
    return MeanAndError(np.full(count, np.inf), np.zeros(count))


def _scale(number: int, means: Means, nearest_first: np.ndarray) -> Scale:
    """Returns the scale of an output.

    That of the cost is straight around its value at the centre, and that of a constraint around 0.
    """
    if number == _FAILURES:
        return Scale.of(means, 0.0, 1.0)
    if number:
        return Scale.of(means, 0.0, float(np.median(np.abs(means.values))))
    centre = nearest_first[np.isin(nearest_first, means.sites).argmax()]
    origin = float(means.values[means.sites.searchsorted(centre)])
    return Scale.of(
        means, origin, _STRAIGHT_MEDIANS * float(np.median(np.abs(means.values - origin)))
    )
