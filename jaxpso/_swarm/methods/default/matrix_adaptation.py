"""The Gaussian of the evolution strategy, and its update from ranked samples.

This is the matrix adaptation evolution strategy (Beyer and Sendhoff, 2017), with the weights and
learning rates of CMA-ES (Hansen, 2016). It needs no eigendecomposition, only small matrix products.

In n dimensions, with λ particles, a sample is

    x = mean + scale * step * d,    d = M z,    z ~ N(0, I)

where `step` is σ, M is `factor`, z is `noise` and d is `shaped`. The sample of rank i = 1..λ has
the weight log((λ + 1) / 2) - log(i). The positive weights w⁺ and the sizes w⁻ of the negative ones
each sum to 1, and μ_eff = 1 / Σ (w⁺)². A generation updates

    shift   = Σ w⁺ z
    stretch = Σ (w⁺ - w⁻ n / |z|²) d zᵀ
    mean   += scale * step * M shift
    path    = (1 - c_σ) path + sqrt(c_σ (2 - c_σ) μ_eff) shift
    M       = (1 - c_1 / 2) M + c_1 / 2 (M path) pathᵀ + c_μ / 2 stretch
    step   *= exp(c_σ / d_σ (|path| / E|N(0, I)| - 1))

A generation may pool `shift` and `stretch` over several iterations. That acts as a population as
many times larger, which averages over local minima, while every array keeps its shape.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._flat.box import Box
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.trees import select
from jaxpso._swarm.methods.operators import boundaries
from jaxpso._swarm.methods.swarm import matmul

MOST_DIMS_FOR_MATRIX = 100  # Beyond this, a full matrix takes too long to learn and to multiply.

# These limit what one generation can change, however large the population or the rate.
_MOST_C_1 = 0.3
_MOST_C_MU = 0.6
_MOST_LOG_STEP_GROWTH = 1
_LONGEST_PATH = 1.5  # The update of M clips the path to this many times its expected length.

# A diagonal M learns (n + 2) / this times as fast. It has fewer entries to learn, but diverges at
# any higher rate.
_DIAGONAL_RATE_DIVISOR = 5
_LEAST_SQUARED_NORM = 1e-6  # This keeps the division by |z|² finite.


class Samples(NamedTuple):
    """The draws of one iteration, with a column for each pair of particles.

    The two of a pair lie opposite each other (Brockhoff et al., 2010). Mirroring halves the matrix
    products, and separates the slope from the curvature.
    """

    noise: Array  # z: (n, pairs)
    shaped: Array  # d: (n, pairs)

    def mirrored(self, n_particles: int) -> Array:
        """Returns d for every particle: the samples, and then their mirror images."""
        return jnp.concatenate([self.shaped, -self.shaped], axis=1)[:, :n_particles]


class Gaussian(NamedTuple):
    """The search distribution, and the sums of the generation in progress."""

    mean: Array  # (n, 1)
    step: Array
    factor: Array  # (n, n); or (n, 1) for a diagonal M, with which all work is linear in n
    path: Array  # (n, 1)
    population: Array  # This many iterations make one generation.
    pooled: Array  # This many iterations of the present generation have been added.
    shift: Array  # (n, 1)
    stretch: Array  # This sum is the rank-μ update, and has the shape of `factor`.

    @staticmethod
    def around(centre: Array, widths: ArrayLike, box: Box) -> "Gaussian":
        """Returns a Gaussian along the coordinate axes, with `widths` as fractions of the box."""
        mean = boundaries.unfold(box.clip(centre), box)
        widths = jnp.zeros_like(mean) + widths
        step = widths.max()
        is_diagonal = len(mean) > MOST_DIMS_FOR_MATRIX
        factor = widths / step * (1 if is_diagonal else np.eye(len(mean), dtype=mean.dtype))
        return Gaussian(
            mean=mean,
            step=step,
            factor=factor,
            path=jnp.zeros_like(mean),
            population=jnp.ones((), box.dtype),
            pooled=jnp.zeros_like(step),
            shift=jnp.zeros_like(mean),
            stretch=jnp.zeros_like(factor),
        )

    def with_shape(self, factor: Array) -> "Gaussian":
        """Takes the shape of `factor` and keeps its own size. A degenerate `factor` is ignored."""
        size = jnp.sqrt((factor * factor).sum() / len(factor))
        is_regular = (size > 0) & (size < jnp.inf)
        return self._replace(factor=jnp.where(is_regular, factor / size, self.factor))

    @property
    def diagonal(self) -> bool:
        return self.factor.shape[1] == 1

    def samples(self, noise: Array) -> Samples:
        """Pairs the standard normal `noise` z with d = M z."""
        shaped = self.factor * noise if self.diagonal else matmul(self.factor, noise)
        return Samples(noise, shaped)

    def points(self, samples: Samples, n_particles: int, box: Box) -> Array:
        """Returns the sampled points x, before they are folded into the box."""
        return self.mean + box.scale * self.step * samples.mirrored(n_particles)

    def resolution(self, box: Box) -> Array:
        """Returns about the smallest step that changes each coordinate of the mean."""
        eps = float(jnp.finfo(box.dtype).eps)
        return eps * jnp.maximum(jnp.abs(self.mean), eps * box.scale)

    def variances(self) -> Array:
        """Returns the diagonal of M Mᵀ, as a column."""
        # XLA would merge this sum with a later one, and not vectorize the two.
        return prevent_fusion((self.factor * self.factor).sum(1, keepdims=True))

    def learn(
        self, samples: Samples, ranks: Array, scale: Array, rate: Array | float, unbiased: bool
    ) -> "Gaussian":
        """Adds one iteration to the generation, and updates if that completes it.

        `ranks` has one entry for each particle, and `rate` multiplies c_1 and c_μ. `scale` is that
        of the box. `unbiased` corrects the length of the path for mirrored sampling.
        """
        z = samples.noise
        n, n_pairs = z.shape
        n_samples = len(ranks)
        by_rank = np.log((n_samples + 1) / 2) - np.log(np.arange(1, n_samples + 1))
        positive_weights = np.maximum(by_rank, 0)
        negative_weights = np.maximum(-by_rank, 0)
        mu_eff = float(positive_weights.sum() ** 2 / (positive_weights**2).sum())
        # Mirrored samples partly cancel even under random ranks, which would shrink the step.
        cancelled = (mu_eff - 1) / (n_samples - 1) if unbiased else 0

        weights = math.log((n_samples + 1) / 2) - jnp.log(ranks.astype(z.dtype) + 1)[None]
        # The leading axis is the sample and its mirror image.
        weights = jnp.pad(weights, [(0, 0), (0, n_samples % 2)]).reshape(2, 1, n_pairs)
        w_plus = jnp.maximum(weights, 0) / float(positive_weights.sum())
        w_minus = jnp.maximum(-weights, 0).sum(0) / float(negative_weights.sum())
        # These weights are normalized, so that one long bad sample cannot collapse the Gaussian.
        w_minus *= n / jnp.maximum((z * z).sum(0, keepdims=True), _LEAST_SQUARED_NORM)
        stretch = self.rank_mu_sum(samples, w_plus.sum(0) - w_minus)
        shift = ((w_plus[0] - w_plus[1]) * z).sum(1, keepdims=True)

        pooled = self._replace(
            pooled=self.pooled + 1, shift=self.shift + shift, stretch=self.stretch + stretch
        )
        updated = pooled._updated(mu_eff * self.population, cancelled, scale, rate)
        return select(pooled.pooled >= self.population, updated, pooled)

    def _updated(
        self, mu_eff: Array, cancelled: float, scale: Array, rate: Array | float
    ) -> "Gaussian":
        """Applies the sums of a complete generation, by the equations above, and clears them."""
        n = len(self.mean)
        # The formulas for c_σ, d_σ, c_1, c_μ and the expected length are those of CMA-ES.
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        d_sigma = 1 + c_sigma + 2 * jnp.maximum(jnp.sqrt((mu_eff - 1) / (n + 1)) - 1, 0)
        rate = 1 + (rate - 1) / self.population
        if self.diagonal:
            rate *= (n + 2) / _DIAGONAL_RATE_DIVISOR
        c_1 = jnp.minimum(rate * 2 / ((n + 1.3) ** 2 + mu_eff), _MOST_C_1)
        c_mu = jnp.minimum(
            rate * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff), _MOST_C_MU
        )

        shift = self.shift / self.population
        gain = jnp.sqrt(c_sigma * (2 - c_sigma) * mu_eff / (1 - cancelled))
        path = (1 - c_sigma) * self.path + gain * shift
        expected_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        excess = jnp.sqrt((path * path).sum()) / expected_length - 1
        # The path is clipped here, because the step already responds to its length.
        direction = path * jnp.minimum(1, _LONGEST_PATH / (excess + 1))

        # The size of M is moved into the step, so that M stays in the range of floats.
        size = jnp.sqrt(self.variances().mean())
        rank_one = (c_1 / 2 / size) * self.times(direction)
        factor = (
            (1 - c_1 / 2) / size * self.factor
            + rank_one * (direction if self.diagonal else direction.T)
            + c_mu / (2 * self.population * size) * self.stretch
        )
        return self._replace(
            mean=self.mean + scale * self.step * self.times(shift),
            step=self.step
            * size
            * jnp.exp(jnp.minimum(c_sigma / d_sigma * excess, _MOST_LOG_STEP_GROWTH)),
            factor=factor,
            path=path,
            pooled=jnp.zeros_like(self.pooled),
            shift=jnp.zeros_like(self.shift),
            stretch=jnp.zeros_like(self.stretch),
        )

    def rank_mu_sum(self, samples: Samples, weights: Array) -> Array:
        """Returns Σ w d zᵀ, shaped like M. `weights` is a row with a w for each pair."""
        weighted = weights * samples.shaped
        if self.diagonal:
            return (weighted * samples.noise).sum(1, keepdims=True)
        return matmul(weighted, samples.noise.T)

    def times(self, column: Array) -> Array:
        """Returns M times `column`."""
        if self.diagonal:
            return self.factor * column
        return (self.factor * column.T).sum(1, keepdims=True)
