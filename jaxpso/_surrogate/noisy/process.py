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

# These index the parameters: the weights θ, and then a length for each coordinate.
_LINEAR, _AXES, _QUADRATIC, _MATERN, _SAME_POINT, _NOISE, _FIRST_LENGTH = range(7)
# These are the medians of the priors, for values of variance 1, and the standard deviations of
# their logarithms. Lengths are in typical distances of the points from the centre.
_USUAL_WEIGHTS = np.array([1.0, 1.0, 0.1, 0.2, 1e-3, 0.05])
_DEVIATIONS_OF_WEIGHTS = np.array([2.0, 2.0, 2.5, 2.0, 2.5, 3.0])
_USUAL_LENGTH = 0.7
_DEVIATION_OF_LENGTHS = 0.9
# The fit keeps a parameter within this many of those deviations below and above its median.
_MOST_DEVIATIONS_BELOW = 4
_MOST_DEVIATIONS_ABOVE = 3
# The variance of the noise may fall further, to suit an output that has none. That of an indicator
# stays higher, until repeats have shown that it has none.
_LEAST_NOISE = 1e-14
_NOISE_OF_AN_INDICATOR = 0.03
# The fit is repeated often and starts from the last, so it is kept short and rough.
_MOST_FIT_STEPS = 25
_FIT_TOLERANCE = 1e-4

# The diagonal of the kernel matrix is raised by the least of these shares that lets it be
# factorized.
_JITTERS = np.geomspace(1e-10, 1, 6)
# This is the unit of length if all points lie at the centre.
_LEAST_UNIT = 1e-12
# exp(-r) is clipped at this r, since arithmetic on subnormal numbers is slow.
_LARGEST_EXPONENT = 100


class MeanAndError(NamedTuple):
    """An estimate of an output's mean at some points."""

    mean: np.ndarray
    error: np.ndarray  # This is the standard deviation of the posterior.


class Process:
    """The Gaussian process of one output in a `Belief`, whose values have been standardized.

    `parameters` holds the logarithms of the weights and lengths, and `usual` their prior means.
    """

    def __init__(self, offsets: np.ndarray, means: Means, parameters: np.ndarray | None) -> None:
        """Conditions on `means` at the `offsets` (n, d), without fitting the parameters.

        `parameters` are those of an earlier process, or None for the usual ones.
        """
        self.unit = max(float(np.sqrt((offsets**2).sum(1).mean())), _LEAST_UNIT)
        self.x = offsets / self.unit
        self.means = means
        d = offsets.shape[1]
        self.usual = np.log(np.append(_USUAL_WEIGHTS, np.full(d, _USUAL_LENGTH)))
        self.usual[_AXES] += np.log(d)  # Each w is about 1 / d.
        self.prior_deviations = np.append(_DEVIATIONS_OF_WEIGHTS, np.full(d, _DEVIATION_OF_LENGTHS))
        self.parameters = self.usual if parameters is None else parameters
        self._factorize()

    @property
    def noise(self) -> float:
        """Returns the standard deviation of one call."""
        return float(np.exp(self.parameters[_NOISE] / 2))

    def fit(self) -> None:
        """Moves the parameters towards the maximum of their posterior."""
        from scipy import optimize  # It is slow to import.

        lowest = self.usual - _MOST_DEVIATIONS_BELOW * self.prior_deviations
        may_agree_by_chance = self.means.is_an_indicator and not self.means.is_exact
        lowest[_NOISE] = np.log(_NOISE_OF_AN_INDICATOR if may_agree_by_chance else _LEAST_NOISE)
        bounds = optimize.Bounds(
            lowest, self.usual + _MOST_DEVIATIONS_ABOVE * self.prior_deviations
        )
        terms = _polynomial_terms(self.x, self.x)
        solution = optimize.minimize(
            self._misfit,
            np.clip(self.parameters, bounds.lb, bounds.ub),
            args=(terms,),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": _MOST_FIT_STEPS, "ftol": _FIT_TOLERANCE},
        )
        self.parameters = solution.x
        self._factorize()

    def at(self, offsets: np.ndarray) -> MeanAndError:
        """Returns the posterior at these offsets from the centre."""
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
        """Returns the posterior at the points of the fit, in a form that is exact without noise."""
        noises = self.noise**2 / self.means.counts
        precisions = (self.inverse_factor**2).sum(0)
        variances = np.maximum(noises - noises**2 * precisions, 0)
        return MeanAndError(self.means.values - noises * self.coefficients, np.sqrt(variances))

    def covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Returns the covariances of the posterior between two sets of offsets."""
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
        """Returns minus the logarithm of the posterior of `parameters`, and its gradient.

        `polynomial` has the first three terms of the kernel, which stay the same during a fit.
        """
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

        # The scatter of repeats around their means adds to the likelihood of the noise.
        n_repeats = (means.counts - 1).sum()
        scatter = n_repeats * means.noise**2 / weights[_NOISE]
        misfit += (n_repeats * parameters[_NOISE] + scatter) / 2
        gradient[_NOISE] += (n_repeats - scatter) / 2
        standardized = (parameters - self.usual) / self.prior_deviations
        if means.is_exact:  # That outweighs any prior of the noise.
            standardized[_NOISE] = 0
        return (
            misfit + standardized @ standardized / 2,
            gradient + standardized / self.prior_deviations,
        )


def _polynomial_terms(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    products = first @ second.T
    return [products, first**2 @ second.T**2, products * products]


def _distances(first: np.ndarray, second: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Returns the distances in units of `lengths`, times √5 as the Matérn kernel takes them."""
    from scipy.spatial import distance

    return np.sqrt(5) * distance.cdist(first / lengths, second / lengths)


def _matern(r: np.ndarray) -> np.ndarray:
    return (1 + r * (1 + r / 3)) * np.exp(-np.minimum(r, _LARGEST_EXPONENT))


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """Returns L⁻¹, where LLᵀ is `matrix` with a little more on its diagonal."""
    from scipy import linalg

    for jitter in _JITTERS:
        factor, has_failed = linalg.lapack.dpotrf(
            matrix + np.diag(jitter * matrix.diagonal()), lower=True
        )
        if not has_failed:
            break
    return linalg.lapack.dtrtri(factor, lower=True)[0]
