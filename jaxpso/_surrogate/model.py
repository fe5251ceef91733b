"""A Gaussian process around the best point, whose kernel is a sum of terms that the data weigh.

With z the offset from that point in the present metric, and w its squares along the axes,

    k(z, z') = θ₀ + θ₁ z·z' + θ₂ |z|²|z'|² + θ₃ (z·z')² + θ₄ w·w' + θ₅ (z·z')³
               + θ₆ squared exponential + θ₇ Matérn,

plus noise, of which parts grow with |z| and with the cost. So a smooth cost is interpolated by a
quadratic, as in Powell's NEWUOA (2006), and a rugged one is smoothed. The weights θ maximize the
marginal likelihood (Rasmussen and Williams, 2006), through its fixed point

    θⱼ ← θⱼ (aᵀKⱼa) / tr(K⁻¹Kⱼ),  where a = K⁻¹y.

The same likelihood picks a power transform of the cost (Box and Cox, 1964).
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_CONSTANT, _LINEAR, _BOWL, _QUADRATIC, _AXES, _CUBIC, _WIDE, _NARROW, _NOISE = range(9)
_WIDE_LENGTH = 1.55  # this and the next are in median distances of the points
_NARROW_LENGTH = 0.22
_LEAST_WEIGHT = 1e-10  # of the largest: a weight of zero could never grow again
_LEAST_LINEAR = 0.05  # of the higher terms: the best point is seldom a minimum, but looks like one
_MOST_RELATIVE_NOISE = 1e-4
_MOST_CHANGE = 10.0  # of a weight, in one update
_JITTER = 1e-11
_MOST_IN_A_BLOCK = 50


class Transform(NamedTuple):
    """Box and Cox's, of the cost above the best. It begins to bend at `knee` times the median."""

    power: float
    knee: float

    def __call__(self, costs: np.ndarray, median: float) -> np.ndarray:
        if self.power == 1:
            return costs
        logarithms = np.log1p(np.maximum(costs, 0) / (self.knee * median))
        bent = np.expm1(self.power * logarithms) / self.power if self.power else logarithms
        return np.minimum(costs, 0) + self.knee * median * bent

    def log_jacobian(self, costs: np.ndarray, median: float) -> float:
        return (self.power - 1) * np.log1p(np.maximum(costs, 0) / (self.knee * median)).sum()


_TRANSFORMS = [
    Transform(*pair)
    for pair in [(1, 1), (0.5, 3), (0.5, 0.5), (0.5, 0.1), (0, 1), (2, 3), (2, 0.5)]
]
_LOG_ODDS_OF_NO_TRANSFORM = 2.0


class Hyperparameters(NamedTuple):
    """Each model starts from those of the last."""

    weights: np.ndarray = np.array([1, 1, 1, 0.1, 0.1, 0.01, 0.1, 0.01, 1e-3, 1e-3, 1e-4])
    transform: Transform = _TRANSFORMS[0]


class Features(NamedTuple):
    z: np.ndarray  # (points, d)
    w: np.ndarray  # (points, d)
    squares: np.ndarray  # (points,): |z|²


class Prediction(NamedTuple):
    means: np.ndarray  # (k, o)
    variances: np.ndarray  # (k,): for `SurrogateModel.amplitudes` of 1
    explained: np.ndarray  # (k, n): two candidates covary by their kernel less the product of these


class Quadratic(NamedTuple):
    """The mean near the centre, by the offsets."""

    gradient: np.ndarray  # (o, d)
    hessian: np.ndarray  # (o, d, d)


class SurrogateModel:
    """`offsets` (n, d) and `values` (n, o) are relative to the centre. `metric` maps them to z."""

    def __init__(
        self,
        offsets: np.ndarray,
        values: np.ndarray,
        metric: np.ndarray,
        first: Hyperparameters,
        n_updates: int,
    ) -> None:
        distances = np.linalg.norm(offsets @ metric, axis=1)
        self.unit = float(np.median(distances[distances > 0])) if distances.any() else 1.0
        self.metric = metric / self.unit
        self.axis_scales = (self.metric**2).sum(1)
        self.points = self.features(offsets)
        self.values = values
        self.median = float(np.median(values[:, 0]))
        may_transform = values.shape[1] == 1 and self.median > 1e-30 * np.abs(values).max()
        self.weights = first.weights
        self.transform = first.transform if may_transform else _TRANSFORMS[0]

        terms = np.array(list(_terms(self.points, self.points))).reshape(-1, len(values) ** 2)
        sizes = np.abs(self._scaled()[:, 0])
        relative = (sizes / (np.median(sizes) + 1e-15)) ** 2
        noises = np.array([np.ones(len(values)), self.points.squares**3, relative])
        for _ in range(n_updates):
            self._factorize(terms, noises)
            self.weights = self._updated_weights(terms, noises)
        self._factorize(terms, noises)
        if may_transform:
            self.transform = max(_TRANSFORMS, key=self._log_likelihood)
            self._solve()

    @property
    def hyperparameters(self) -> Hyperparameters:
        return Hyperparameters(self.weights, self.transform)

    @property
    def roughness(self) -> float:
        """How much of the cost a bowl leaves unexplained, at a typical distance."""
        share = self.weights[[_QUADRATIC, _CUBIC, _WIDE, _NARROW, _NOISE]] @ [1, 1, 0.1, 0.5, 0.5]
        return self.amplitudes[0] * np.sqrt(share)

    def features(self, offsets: np.ndarray) -> Features:
        z = offsets @ self.metric
        return Features(z, offsets**2 * self.axis_scales, (z**2).sum(1))

    def kernel(self, first: Features, second: Features) -> np.ndarray:
        terms = zip(self.weights, _terms(first, second), strict=False)
        return functools.reduce(np.add, (weight * term for weight, term in terms))

    def predict(self, at: Features) -> Prediction:
        covariances = self.kernel(at, self.points)
        explained = covariances @ self.inverse_factor.T
        s = at.squares
        one = np.ones_like(at.squares)
        prior = self.weights[:_NOISE] @ [one, s, s**2, s**2, (at.w**2).sum(1), s**3, one, one]
        variances = np.maximum(prior - (explained**2).sum(1), 0)
        return Prediction(covariances @ self.coefficients, variances, explained)

    def noise(self, at: Features) -> np.ndarray:
        return self.weights[_NOISE] + self.weights[_NOISE + 1] * at.squares**3 + _JITTER

    def quadratic(self, is_smoothed: bool) -> Quadratic:
        """Smoothed, it leaves out the narrow term, which models small local minima."""
        weights = self.weights
        z, w, squares = self.points
        a = self.coefficients.T
        slopes, curvatures = self._radial_derivatives(is_smoothed)
        by_z = z.T @ ((a * (2 * weights[_QUADRATIC] + curvatures))[:, :, None] * z)
        identity = np.eye(z.shape[1])
        by_z += (a @ (2 * weights[_BOWL] * squares - slopes))[:, None, None] * identity
        along_axes = 2 * weights[_AXES] * (a @ w) * self.axis_scales
        hessian = self.metric @ by_z @ self.metric.T + along_axes[:, None] * identity
        return Quadratic((a * (weights[_LINEAR] + slopes)) @ z @ self.metric.T, hessian)

    def gradient_errors(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, d): draws of the error in the cost's gradient, from the posterior."""
        weights = self.weights
        z = self.points.z
        slopes, _ = self._radial_derivatives(is_smoothed=False)
        explained = self.inverse_factor @ ((weights[_LINEAR] + slopes)[:, None] * z)
        prior = weights[_LINEAR] + weights[_WIDE] / _WIDE_LENGTH**2
        prior += weights[_NARROW] / (3 * _NARROW_LENGTH**2)
        variances, axes = np.linalg.eigh(prior * np.eye(z.shape[1]) - explained.T @ explained)
        draws = rng.normal(size=(count, len(axes))) * np.sqrt(np.maximum(variances, 0))
        return self.amplitudes[0] * draws @ axes.T @ self.metric.T

    def _radial_derivatives(self, is_smoothed: bool) -> tuple[np.ndarray, np.ndarray]:
        """At the centre, the last two terms have the gradient slope·z, and the Hessian
        curvature·zzᵀ - slope·I."""
        squares = self.points.squares
        slopes = self.weights[_WIDE] / _WIDE_LENGTH**2 * _decay(squares / (2 * _WIDE_LENGTH**2))
        curvatures = slopes / _WIDE_LENGTH**2
        if is_smoothed:
            return slopes, curvatures
        r = np.sqrt(squares) / _NARROW_LENGTH
        narrow = self.weights[_NARROW] / (3 * _NARROW_LENGTH**2) * _decay(r)
        return slopes + narrow * (1 + r), curvatures + narrow / _NARROW_LENGTH**2

    def _scaled(self) -> np.ndarray:
        """The transformed values, each output with a largest size of 1."""
        values = np.c_[self.transform(self.values[:, 0], self.median), self.values[:, 1:]]
        sizes = np.abs(values).max(0)
        self.sizes = np.where(sizes > 0, sizes, 1)
        return values / self.sizes

    def _factorize(self, terms: np.ndarray, noises: np.ndarray) -> None:
        n = len(self.values)
        matrix = (self.weights[:_NOISE] @ terms).reshape(n, n)
        diagonal = matrix.diagonal() + self.weights[_NOISE:] @ noises
        for jitter in np.geomspace(_JITTER, 1e3, 8):
            np.fill_diagonal(matrix, diagonal * (1 + jitter))
            with contextlib.suppress(np.linalg.LinAlgError):
                self.inverse_factor = _inverse_factor(matrix)
                break
        self._solve()

    def _solve(self) -> None:
        whitened = self.inverse_factor @ self._scaled()
        self.coefficients = self.inverse_factor.T @ whitened * self.sizes
        self.amplitudes = np.sqrt(np.maximum((whitened**2).mean(0), 1e-60)) * self.sizes

    def _log_likelihood(self, transform: Transform) -> float:
        costs = self.values[:, 0]
        whitened = self.inverse_factor @ (transform(costs, self.median) / self.median)
        prior = _LOG_ODDS_OF_NO_TRANSFORM * (transform.power == 1)
        fit = -len(costs) / 2 * np.log((whitened**2).mean())
        return prior + fit + transform.log_jacobian(costs, self.median)

    def _updated_weights(self, terms: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """All outputs share them. The cost counts as much as the constraints together."""
        shares = np.ones(len(self.amplitudes))
        shares[0] = max(len(shares) - 1, 1)
        a = self.coefficients / self.amplitudes * np.sqrt(shares / shares.sum())

        def traces(matrix: np.ndarray) -> np.ndarray:
            by_term = np.r_[terms @ matrix.ravel(), noises @ matrix.diagonal()]
            return self.weights * np.maximum(by_term, 0) + 1e-5

        ratios = traces(a @ a.T) / traces(self.inverse_factor.T @ self.inverse_factor)
        weights = self.weights * np.clip(ratios**0.7, 1 / _MOST_CHANGE, _MOST_CHANGE)
        weights = np.maximum(weights / weights.max(), _LEAST_WEIGHT)
        weights[_CONSTANT] = 1
        weights[_LINEAR] = max(weights[_LINEAR], _LEAST_LINEAR * weights[_QUADRATIC:].max())
        weights[-1] = min(weights[-1], _MOST_RELATIVE_NOISE)
        return weights


def squared_distances(first: Features, second: Features) -> np.ndarray:
    return np.maximum(first.squares[:, None] + second.squares - 2 * first.z @ second.z.T, 0)


def _terms(first: Features, second: Features) -> Iterator[np.ndarray]:
    products = first.z @ second.z.T
    squared = products * products
    yield np.ones_like(products)
    yield products
    yield np.outer(first.squares, second.squares)
    yield squared
    yield first.w @ second.w.T
    yield squared * products
    distances = np.maximum(first.squares[:, None] + second.squares - 2 * products, 0)
    yield _decay(distances / (2 * _WIDE_LENGTH**2))
    r = np.sqrt(distances) / _NARROW_LENGTH
    yield (1 + r * (1 + r / 3)) * _decay(r)


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """L⁻¹, where LLᵀ = `matrix`, by recursion on its halves.

    SciPy's routine uses a BLAS of its own, whose threads compete with NumPy's and double the time.
    """
    half = len(matrix) // 2
    if len(matrix) <= _MOST_IN_A_BLOCK:
        # The transpose needs no pivoting, which would spoil the zeros and the small entries.
        return np.linalg.inv(np.linalg.cholesky(matrix).T).T
    first = _inverse_factor(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    second = _inverse_factor(matrix[half:, half:] - below @ below.T)
    inverse = np.zeros_like(matrix)
    inverse[:half, :half] = first
    inverse[half:, half:] = second
    inverse[half:, :half] = -second @ (below @ first)
    return inverse


def _decay(exponents: np.ndarray) -> np.ndarray:
    """Clipped, since arithmetic on subnormal numbers is slow."""
    return np.exp(-np.minimum(exponents, 100))
