"""A Gaussian process for the mean of one noisy output (Rasmussen and Williams, 2006).

With x the offset from the centre, and w its squares, the kernel is

    k(x, x') = 1 + θ₀ x·x' + θ₁ w·w' + θ₂ (x·x')² + θ₃ Matérn(|(x - x') / lengths|) + θ₄ [x = x']

The first terms are a quadratic, which averages over all points and so sees through much noise. The
last lets a point that has been called often have its own mean, as one beside a cliff needs. The
mean of n calls has the noise variance θ₅ / n. All parameters maximize the marginal likelihood, with
log-normal priors. The spread of repeated calls enters that, as in Binois, Gramacy and Ludkovski
(2018).
"""

from typing import NamedTuple

import numpy as np

from jaxpso._surrogate.noisy.draws import Means

_LINEAR, _AXES, _QUADRATIC, _MATERN, _OWN, _NOISE, _FIRST_LENGTH = range(7)
# The medians of the priors, for values of variance 1, and the deviations of their logarithms.
_USUAL_WEIGHTS = np.array([1.0, 1.0, 0.1, 0.2, 1e-3, 0.05])
_DOUBT_OF_WEIGHTS = np.array([2.0, 2.0, 2.5, 2.0, 2.5, 3.0])
_USUAL_LENGTH = 0.7  # in typical distances of the points from the centre
_DOUBT_OF_LENGTHS = 0.9
_LEAST_NOISE = 1e-14  # for an output that has none
_NOISE_OF_AN_INDICATOR = 0.03  # at least, until repeats have shown that it has none
_JITTERS = np.geomspace(
    1e-10, 1, 6
)  # of the diagonal: the least that lets it be factorized is added
_MOST_FIT_STEPS = 25


class MeanAndError(NamedTuple):
    mean: np.ndarray
    error: np.ndarray  # the standard deviation of the posterior


class Process:
    """It is fitted to `means` at the `offsets` (n, d). Values have no unit here."""

    def __init__(self, offsets: np.ndarray, means: Means, parameters: np.ndarray | None) -> None:
        """`parameters` are the logarithms that an earlier process has found, if there was one."""
        self.unit = max(float(np.sqrt((offsets**2).sum(1).mean())), 1e-12)
        self.x = offsets / self.unit
        self.means = means
        d = offsets.shape[1]
        self.usual = np.log(np.append(_USUAL_WEIGHTS, np.full(d, _USUAL_LENGTH)))
        self.usual[_AXES] += np.log(d)  # each w is about 1 / d
        self.doubt = np.append(_DOUBT_OF_WEIGHTS, np.full(d, _DOUBT_OF_LENGTHS))
        self.parameters = self.usual if parameters is None else parameters
        self._factorize()

    @property
    def noise(self) -> float:
        """The standard deviation of one call."""
        return float(np.exp(self.parameters[_NOISE] / 2))

    def fit(self) -> None:
        from scipy import optimize  # here, so that importing jaxpso stays quick

        lowest = self.usual - 4 * self.doubt
        may_be_luck = self.means.is_an_indicator and not self.means.is_exact
        lowest[_NOISE] = np.log(_NOISE_OF_AN_INDICATOR if may_be_luck else _LEAST_NOISE)
        bounds = optimize.Bounds(lowest, self.usual + 3 * self.doubt)
        terms = _polynomial_terms(self.x, self.x)
        found = optimize.minimize(
            self._misfit,
            np.clip(self.parameters, bounds.lb, bounds.ub),
            args=(terms,),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": _MOST_FIT_STEPS, "ftol": 1e-4},
        )
        self.parameters = found.x
        self._factorize()

    def mean_at(self, offsets: np.ndarray) -> np.ndarray:
        return self.kernel(offsets / self.unit, self.x) @ self.coefficients

    def at(self, offsets: np.ndarray) -> MeanAndError:
        x = offsets / self.unit
        covariances = self.kernel(x, self.x)
        explained = covariances @ self.inverse_factor.T
        weights = np.exp(self.parameters[:_NOISE])
        squares = (x**2).sum(1)
        one = np.ones_like(squares)
        prior = 1 + weights @ [squares, (x**4).sum(1), squares**2, one, one]
        variances = np.maximum(prior - (explained**2).sum(1), 0)
        return MeanAndError(covariances @ self.coefficients, np.sqrt(variances))

    def at_own_points(self) -> MeanAndError:
        """The same for the points of the fit, in a form that is exact if they have no noise."""
        noises = self.noise**2 / self.means.counts
        precisions = (self.inverse_factor**2).sum(0)
        variances = np.maximum(noises - noises**2 * precisions, 0)
        return MeanAndError(self.means.values - noises * self.coefficients, np.sqrt(variances))

    def covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of the posterior, between two sets of offsets."""
        first = first / self.unit
        second = second / self.unit
        left, right = (self.kernel(x, self.x) @ self.inverse_factor.T for x in (first, second))
        return self.kernel(first, second) - left @ right.T

    def kernel(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        weights = np.exp(self.parameters)
        r = _distances(first, second, weights[_FIRST_LENGTH:])
        terms = *_polynomial_terms(first, second), _matern(r), r == 0
        return 1 + np.tensordot(weights[:_NOISE], terms, 1)

    def _factorize(self) -> None:
        matrix = self.kernel(self.x, self.x) + np.diag(self.noise**2 / self.means.counts)
        self.inverse_factor = _inverse_factor(matrix)
        self.coefficients = self.inverse_factor.T @ (self.inverse_factor @ self.means.values)

    def _misfit(
        self, parameters: np.ndarray, polynomial: list[np.ndarray]
    ) -> tuple[float, np.ndarray]:
        """Minus the logarithm of the posterior of `parameters`, and its gradient."""
        means = self.means
        weights = np.exp(parameters)
        lengths = weights[_FIRST_LENGTH:]
        r = _distances(self.x, self.x, lengths)
        terms = [*polynomial, _matern(r), r == 0, np.diag(1 / means.counts)]
        terms = [weight * term for weight, term in zip(weights, terms, strict=False)]
        inverse_factor = _inverse_factor(1 + np.sum(terms, axis=0))
        whitened = inverse_factor @ means.values
        misfit = whitened @ whitened / 2 - np.log(inverse_factor.diagonal()).sum()

        a = inverse_factor.T @ whitened
        by_kernel = (inverse_factor.T @ inverse_factor - np.outer(a, a)) / 2
        by_distance = by_kernel * weights[_MATERN] * (1 + r) * np.exp(-r) * 5 / 3
        z = self.x / lengths
        by_lengths = 2 * (by_distance.sum(1) @ z**2 - (z * (by_distance @ z)).sum(0))
        gradient = np.append([np.vdot(by_kernel, term) for term in terms], by_lengths)

        n_repeats = (means.counts - 1).sum()
        scatter = n_repeats * means.noise**2 / weights[_NOISE]
        misfit += (n_repeats * parameters[_NOISE] + scatter) / 2
        gradient[_NOISE] += (n_repeats - scatter) / 2
        surprise = (parameters - self.usual) / self.doubt
        if means.is_exact:  # that outweighs any prior of the noise
            surprise[_NOISE] = 0
        return misfit + surprise @ surprise / 2, gradient + surprise / self.doubt


def _polynomial_terms(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    products = first @ second.T
    return [products, first**2 @ second.T**2, products * products]


def _distances(first: np.ndarray, second: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Scaled by the root of 5, as the Matérn kernel takes them."""
    from scipy.spatial import distance

    return np.sqrt(5) * distance.cdist(first / lengths, second / lengths)


def _matern(r: np.ndarray) -> np.ndarray:
    return (1 + r * (1 + r / 3)) * np.exp(-np.minimum(r, 100))


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """L⁻¹, where LLᵀ is `matrix` with a little more on its diagonal."""
    from scipy import linalg

    for jitter in _JITTERS:
        factor, has_failed = linalg.lapack.dpotrf(
            matrix + np.diag(jitter * matrix.diagonal()), lower=True
        )
        if not has_failed:
            break
    return linalg.lapack.dtrtri(factor, lower=True)[0]
