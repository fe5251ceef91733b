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

# These index the weights θ. The last three weights, from `_NOISE` on, are those of the noise: a
# constant part, one that grows with |z|⁶, and one that grows with the square of the cost.
_CONSTANT, _LINEAR, _BOWL, _QUADRATIC, _AXES, _CUBIC, _WIDE, _NARROW, _NOISE = range(9)
# The first model of a search starts from these weights, which expect a smooth bowl.
_FIRST_WEIGHTS = np.array([1, 1, 1, 0.1, 0.1, 0.01, 0.1, 0.01, 1e-3, 1e-3, 1e-4])
# These are the length scales of the squared exponential and of the Matérn term, in median distances
# of the points from the centre. The first models broad bends, and the second small local minima.
_WIDE_LENGTH = 1.55
_NARROW_LENGTH = 0.22
# These terms make up the `roughness`, each with this share of its weight.
_ROUGH_TERMS = [_QUADRATIC, _CUBIC, _WIDE, _NARROW, _NOISE]
_ROUGH_SHARES = [1, 1, 0.1, 0.5, 0.5]

# A weight is at least this share of the largest, since one of zero could never grow again.
_LEAST_WEIGHT = 1e-10
# The linear weight is at least this share of the higher terms. The best point is seldom a minimum,
# but it looks like one to the model.
_LEAST_LINEAR = 0.05
# This caps the weight of the noise that grows with the cost, so that high points still count.
_MOST_RELATIVE_NOISE = 1e-4
# An update multiplies a weight by the fixed point's ratio to this power, and by at most this
# factor. Both damp it, so that it is steadier but slower.
_UPDATE_POWER = 0.7
_MOST_CHANGE = 10.0
# This is added to both sides of that ratio, so that a term that plays no part keeps its weight.
_TRACE_OFFSET = 1e-5

# The diagonal of K is raised by the least of these shares that lets it be factorized.
_JITTER = 1e-11
_JITTERS = np.geomspace(_JITTER, 1e3, 8)
# A matrix with more rows than this is factorized by halves.
_MOST_IN_A_BLOCK = 50
# The transform divides by the median cost, which must be at least this share of the largest.
_LEAST_MEDIAN = 1e-30
# These keep a division by zero away when the values are all equal.
_TINY_SIZE = 1e-15
_TINY_VARIANCE = 1e-60
# exp(-x) is clipped at this x, since arithmetic on subnormal numbers is slow.
_LARGEST_EXPONENT = 100


class Transform(NamedTuple):
    """A Box-Cox transform of the cost above the best, under which the model may fit better.

    It begins to bend at `knee` times the median cost. A `power` of 1 changes nothing, and one of 0
    is a logarithm.
    """

    power: float
    knee: float

    def __call__(self, costs: np.ndarray, median: float) -> np.ndarray:
        if self.power == 1:
            return costs
        logarithms = np.log1p(np.maximum(costs, 0) / (self.knee * median))
        bent = np.expm1(self.power * logarithms) / self.power if self.power else logarithms
        return np.minimum(costs, 0) + self.knee * median * bent

    def log_jacobian(self, costs: np.ndarray, median: float) -> float:
        """Returns the sum of the logarithms of its slopes, which makes likelihoods comparable."""
        return (self.power - 1) * np.log1p(np.maximum(costs, 0) / (self.knee * median)).sum()


# The model chooses among these pairs of a power and a knee. The first changes nothing.
_TRANSFORMS = [
    Transform(*pair)
    for pair in [(1, 1), (0.5, 3), (0.5, 0.5), (0.5, 0.1), (0, 1), (2, 3), (2, 0.5)]
]
# This prior favours the plain cost, so that a transform is used only on clear evidence.
_LOG_ODDS_OF_NO_TRANSFORM = 2.0


class Hyperparameters(NamedTuple):
    """What a `SurrogateModel` has learned. Each model starts from those of the last."""

    weights: np.ndarray = _FIRST_WEIGHTS
    transform: Transform = _TRANSFORMS[0]


class Features(NamedTuple):
    """Points in the form that the kernel takes: z and w are as in the module's formula."""

    z: np.ndarray  # (points, d)
    w: np.ndarray  # (points, d)
    squares: np.ndarray  # (points,): |z|²


class Prediction(NamedTuple):
    """The posterior of a `SurrogateModel` at k points."""

    means: np.ndarray  # (k, o)
    # (k,): An output's variance is this times the square of its `SurrogateModel.amplitudes`.
    variances: np.ndarray
    # (k, n): The covariance of two points is their kernel less the product of their rows here.
    explained: np.ndarray


class Quadratic(NamedTuple):
    """The derivatives of the model's mean at the centre, with respect to the offsets."""

    gradient: np.ndarray  # (o, d)
    hessian: np.ndarray  # (o, d, d)


class SurrogateModel:
    """A Gaussian process of the cost and the constraints, from which one batch is chosen.

    `offsets` (n, d) and `values` (n, o) are relative to the centre. `metric` maps the offsets to z,
    after a division by `unit`, which makes their median length 1. The weights start from `first`,
    and get `n_updates` of the fixed point. All outputs share the kernel, and each has one of the
    `amplitudes` as its scale.
    """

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
        may_transform = values.shape[1] == 1 and self.median > _LEAST_MEDIAN * np.abs(values).max()
        self.weights = first.weights
        self.transform = first.transform if may_transform else _TRANSFORMS[0]

        terms = np.array(list(_terms(self.points, self.points))).reshape(-1, len(values) ** 2)
        sizes = np.abs(self._scaled()[:, 0])
        relative = (sizes / (np.median(sizes) + _TINY_SIZE)) ** 2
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
        """Returns how much of the cost a bowl leaves unexplained, at a typical distance."""
        share = self.weights[_ROUGH_TERMS] @ _ROUGH_SHARES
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
        """Returns the variance of the noise, without the part that depends on the cost there."""
        return self.weights[_NOISE] + self.weights[_NOISE + 1] * at.squares**3 + _JITTER

    def quadratic(self, is_smoothed: bool) -> Quadratic:
        """Returns the gradient and the Hessian of each output's mean at the centre.

        With `is_smoothed` it leaves out the narrow term, which models small local minima.
        """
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
        """Draws errors of the cost's gradient from the posterior, with the shape (count, d)."""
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
        """Returns a slope and a curvature for each point z, from the wide and the narrow term.

        At the centre, the point's kernel has the gradient slope·z from them, and the Hessian
        curvature·zzᵀ - slope·I.
        """
        squares = self.points.squares
        slopes = self.weights[_WIDE] / _WIDE_LENGTH**2 * _decay(squares / (2 * _WIDE_LENGTH**2))
        curvatures = slopes / _WIDE_LENGTH**2
        if is_smoothed:
            return slopes, curvatures
        r = np.sqrt(squares) / _NARROW_LENGTH
        narrow = self.weights[_NARROW] / (3 * _NARROW_LENGTH**2) * _decay(r)
        return slopes + narrow * (1 + r), curvatures + narrow / _NARROW_LENGTH**2

    def _scaled(self) -> np.ndarray:
        """Returns the transformed values, with each output divided by its largest size.

        It keeps those divisors in `sizes`.
        """
        values = np.c_[self.transform(self.values[:, 0], self.median), self.values[:, 1:]]
        sizes = np.abs(values).max(0)
        self.sizes = np.where(sizes > 0, sizes, 1)
        return values / self.sizes

    def _factorize(self, terms: np.ndarray, noises: np.ndarray) -> None:
        """Factorizes K for the present weights, and solves for the coefficients.

        `terms` has a flattened matrix for each term of the kernel, and `noises` a diagonal for each
        part of the noise.
        """
        n = len(self.values)
        matrix = (self.weights[:_NOISE] @ terms).reshape(n, n)
        diagonal = matrix.diagonal() + self.weights[_NOISE:] @ noises
        for jitter in _JITTERS:
            np.fill_diagonal(matrix, diagonal * (1 + jitter))
            with contextlib.suppress(np.linalg.LinAlgError):
                self.inverse_factor = _inverse_factor(matrix)
                break
        self._solve()

    def _solve(self) -> None:
        """Sets the coefficients a = K⁻¹y, and the most likely amplitude of each output."""
        whitened = self.inverse_factor @ self._scaled()
        self.coefficients = self.inverse_factor.T @ whitened * self.sizes
        self.amplitudes = np.sqrt(np.maximum((whitened**2).mean(0), _TINY_VARIANCE)) * self.sizes

    def _log_likelihood(self, transform: Transform) -> float:
        """Returns the log likelihood of the costs under `transform`, plus its log prior."""
        costs = self.values[:, 0]
        whitened = self.inverse_factor @ (transform(costs, self.median) / self.median)
        prior = _LOG_ODDS_OF_NO_TRANSFORM * (transform.power == 1)
        fit = -len(costs) / 2 * np.log((whitened**2).mean())
        return prior + fit + transform.log_jacobian(costs, self.median)

    def _updated_weights(self, terms: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """Returns the weights after one damped step of the fixed point.

        All outputs share them. The cost counts as much as the constraints together.
        """
        shares = np.ones(len(self.amplitudes))
        shares[0] = max(len(shares) - 1, 1)
        a = self.coefficients / self.amplitudes * np.sqrt(shares / shares.sum())

        def traces(matrix: np.ndarray) -> np.ndarray:
            by_term = np.r_[terms @ matrix.ravel(), noises @ matrix.diagonal()]
            return self.weights * np.maximum(by_term, 0) + _TRACE_OFFSET

        ratios = traces(a @ a.T) / traces(self.inverse_factor.T @ self.inverse_factor)
        weights = self.weights * np.clip(ratios**_UPDATE_POWER, 1 / _MOST_CHANGE, _MOST_CHANGE)
        weights = np.maximum(weights / weights.max(), _LEAST_WEIGHT)
        weights[_CONSTANT] = 1
        weights[_LINEAR] = max(weights[_LINEAR], _LEAST_LINEAR * weights[_QUADRATIC:].max())
        weights[-1] = min(weights[-1], _MOST_RELATIVE_NOISE)
        return weights


def squared_distances(first: Features, second: Features) -> np.ndarray:
    return np.maximum(first.squares[:, None] + second.squares - 2 * first.z @ second.z.T, 0)


def _terms(first: Features, second: Features) -> Iterator[np.ndarray]:
    """Yields the matrix of each term of the kernel, without its weight, in the order of θ."""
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
    """Returns L⁻¹, where LLᵀ = `matrix`, by recursion on its halves.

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
    """Returns exp(-exponents), but nothing so small that its products would be subnormal."""
    return np.exp(-np.minimum(exponents, _LARGEST_EXPONENT))
