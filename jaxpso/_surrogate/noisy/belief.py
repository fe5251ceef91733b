"""What the calls so far say about the mean of the cost and of each constraint, at any point."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpso._surrogate.noisy.draws import Means, SiteDraws, root_mean_square
from jaxpso._surrogate.noisy.process import MeanAndError, Process

_MOST_SITES = 250  # in a process: this bounds the time of a choice
_STRAIGHT = 4  # deviations of the noise: within so many, the scale of values is not bent
_EXCESS_FAILURES = 0.1  # of the calls: a point that fails so much more than others is no answer
_SHARE_OF_A_LOCAL_RATE = 0.3  # where the model has so much of it, the region begins
_FAILURES = -1  # in the place of the number of an output


class Scale(NamedTuple):
    """Maps values to those of a process. Beyond the `knee` they grow only as a logarithm.

    Huge values far from the minimum would otherwise take all the attention. Near it the map is
    straight, since the mean of bent values is not the bent mean.
    """

    origin: float
    knee: float
    shift: float
    size: float

    @staticmethod
    def of(means: Means, origin: float, typical: float) -> "Scale":
        knee = max(typical, _STRAIGHT * means.noise) or np.abs(means.values - origin).max() or 1.0
        bent = Scale(origin, knee, 0.0, 1.0).to_model(means.values)
        size = max(root_mean_square(bent - bent.mean(), len(bent)), means.noise) or knee
        return Scale(origin, knee, bent.mean(), size)

    def to_model(self, values: np.ndarray) -> np.ndarray:
        ratios = np.abs(values - self.origin) / self.knee
        bent = np.where(ratios > 1, 1 + np.log(np.maximum(ratios, 1)), ratios)
        return (np.sign(values - self.origin) * self.knee * bent - self.shift) / self.size

    def to_values(self, estimate: MeanAndError) -> MeanAndError:
        """Still bent, but in the user's units."""
        mean = self.origin + self.shift + self.size * estimate.mean
        return MeanAndError(mean, self.size * estimate.error)

    def straightened(self, bent: MeanAndError) -> MeanAndError:
        """Undoes the bend in what `to_values` gave."""
        ratios = np.abs(bent.mean - self.origin) / self.knee
        slopes = np.exp(np.clip(ratios - 1, 0, 700))
        beyond = self.origin + np.sign(bent.mean - self.origin) * self.knee * slopes
        return MeanAndError(np.where(ratios > 1, beyond, bent.mean), slopes * bent.error)


class _Output(NamedTuple):
    process: Process
    scale: Scale


class Forecast(NamedTuple):
    """For some points, along the last axis."""

    cost: MeanAndError
    inequalities: MeanAndError
    equalities: MeanAndError
    failures: MeanAndError | None  # their rate above the allowed one; None if no call has failed
    tolerances: np.ndarray

    def violation(self, n_errors: float, leeway: float) -> np.ndarray:
        """Inequalities must hold by `n_errors`, and equalities may be off by `leeway` errors."""
        mean, error = self.inequalities
        violation = np.maximum(mean + n_errors * error, 0).sum(0)
        mean, error = self.equalities
        return violation + np.maximum(
            np.abs(mean) - self.tolerances[:, None] - leeway * error, 0
        ).sum(0)

    def fails_often(self) -> np.ndarray:
        return (
            np.zeros_like(self.cost.mean, bool) if self.failures is None else self.failures.mean > 0
        )

    def chance(self) -> np.ndarray:
        """That a point meets the inequalities and does not fail often; 0 off an equality."""
        mean, error = self.equalities
        is_on_equalities = (np.abs(mean) <= self.tolerances[:, None] + 2 * error).all(0)
        mean, error = self.inequalities
        if self.failures is not None:
            mean = np.vstack([mean, self.failures.mean])
            error = np.vstack([error, self.failures.error])
        return is_on_equalities * special.ndtr(-mean / np.maximum(error, 1e-300)).prod(0)


class Belief:
    """The processes of all outputs, around the site `centre`."""

    def __init__(
        self,
        draws: SiteDraws,
        centre: int,
        parameters: dict[int, np.ndarray],
        refits: bool,
        local_rate: float,
    ) -> None:
        """`parameters` are those of earlier processes, by output. They are renewed in place.

        `local_rate` is as in `Inquiry`.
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
            self.allowed_failures += np.quantile(self._at_sites(_FAILURES).mean[near], 0.25).clip(0)

    @property
    def cost(self) -> Process:
        return self.outputs[0].process

    @property
    def cost_unit(self) -> float:
        """The cost for which the process has 1."""
        return self.outputs[0].scale.size

    @property
    def noise(self) -> float:
        return self.cost.noise * self.cost_unit

    def offsets(self, coordinates: np.ndarray) -> np.ndarray:
        return self.draws.cube.offsets(coordinates, self.centre)

    def at(self, coordinates: np.ndarray) -> Forecast:
        def of_output(number: int) -> MeanAndError:
            if number not in self.outputs:
                return _unknown(len(coordinates))
            process, scale = self.outputs[number]
            return scale.to_values(process.at(self.offsets(coordinates)))

        return self._forecast({number: of_output(number) for number in self._numbers})

    def at_sites(self) -> Forecast:
        """A site that lacks an output, or is too far away to be in its process, has infinity."""
        return self._forecast({number: self._at_sites(number) for number in self._numbers})

    @property
    def _numbers(self) -> list[int]:
        return [*range(self.draws.n_outputs), *[_FAILURES] * (_FAILURES in self.outputs)]

    def _at_sites(self, number: int) -> MeanAndError:
        estimate = _unknown(len(self.draws.rows))
        if number in self.outputs:
            process, scale = self.outputs[number]
            own = scale.straightened(scale.to_values(process.at_own_points()))
            if number != _FAILURES and process.means.is_exact:  # a limit needs all its digits
                exact = self.draws.means(number)
                is_own = np.isin(exact.sites, process.means.sites)
                own = MeanAndError(exact.values[is_own], np.zeros_like(own.error))
            estimate.mean[process.means.sites], estimate.error[process.means.sites] = own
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
    """A cost is straight around its value at the centre, and a constraint around 0."""
    if number == _FAILURES:
        return Scale.of(means, 0.0, 1.0)
    if number:
        return Scale.of(means, 0.0, float(np.median(np.abs(means.values))))
    centre = nearest_first[np.isin(nearest_first, means.sites).argmax()]
    origin = float(means.values[means.sites.searchsorted(centre)])
    return Scale.of(means, origin, 2 * float(np.median(np.abs(means.values - origin))))
