"""A Gaussian that learns where to be, how large and of what shape, from ranked samples.

The update is that of the matrix adaptation evolution strategy (Beyer and Sendhoff, 2017), with
the weights and learning rates of CMA-ES (Hansen, 2016). It needs no eigendecomposition, so a
batch of them is a batch of small matrix products.

It can pool the evidence of several iterations before it acts. That has the effect of a
population as many times larger, which sees through ripples, while every array keeps its shape.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.trees import select
from jaxpso._methods.operators import boundaries
from jaxpso._methods.swarm import matmul

_MOST_DIMS_FOR_MATRIX = 100  # beyond this, a full matrix takes too long to learn and to multiply


class Samples(NamedTuple):
    """One for each two particles, which lie opposite each other (Brockhoff et al., 2010).

    That halves the work, and a pair tells the slope apart from the curvature.
    """

    noise: Array  # standard normal
    shaped: Array  # `factor @ noise`

    def mirrored(self, n_particles: int) -> Array:
        return jnp.concatenate([self.shaped, -self.shaped], axis=1)[:, :n_particles]


class Gaussian(NamedTuple):
    """Samples are `mean + scale * step * factor @ noise`.

    A `factor` of one column is the diagonal of the matrix: all work is then linear.
    """

    mean: Array
    step: Array
    factor: Array
    path: Array  # the fading sum of the mean's moves, in units of noise
    population: Array  # of a generation, as the number of iterations that are pooled for it
    pooled: Array  # iterations pooled so far
    shift: Array  # their summed evidence on the mean
    stretch: Array  # and on the factor

    @staticmethod
    def around(centre: Array, widths: Any, box: Box) -> "Gaussian":
        """One whose axes are the coordinates, with `widths` as fractions of the box."""
        mean = boundaries.unfold(box.clip(centre), box)
        widths = jnp.zeros_like(mean) + widths
        population = jnp.ones((), box.dtype)
        step = widths.max()
        diagonal = len(mean) > _MOST_DIMS_FOR_MATRIX
        factor = widths / step * (1 if diagonal else np.eye(len(mean), dtype=mean.dtype))
        zero = jnp.zeros_like(mean)
        flat = jnp.zeros_like(factor)
        return Gaussian(mean, step, factor, zero, population, jnp.zeros_like(step), zero, flat)

    def shaped(self, factor: Array) -> "Gaussian":
        """With the shape of `factor`, unless that has none, and its own size."""
        size = jnp.sqrt((factor * factor).sum() / len(factor))
        return self._replace(
            factor=jnp.where((size > 0) & (size < jnp.inf), factor / size, self.factor)
        )

    @property
    def diagonal(self) -> bool:
        return self.factor.shape[1] == 1

    def samples(self, noise: Array) -> Samples:
        shaped = self.factor * noise if self.diagonal else matmul(self.factor, noise)
        return Samples(noise, shaped)

    def variances(self) -> Array:
        """Of the shaped noise, along each coordinate."""
        return (self.factor * self.factor).sum(1, keepdims=True)

    def learn(
        self, samples: Samples, ranks: Array, scale: Array, rate: Array, unbiased: bool
    ) -> "Gaussian":
        """Pools one iteration's samples, and acts on the pool if it is full."""
        (noise, shaped) = samples
        (n_dims, n_pairs) = samples.noise.shape
        n_samples = len(ranks)
        preference = np.log((n_samples + 1) / 2) - np.log(np.arange(1, n_samples + 1))
        liking, dislike = (np.maximum(side, 0) for side in (preference, -preference))
        n_effective = float(liking.sum() ** 2 / (liking**2).sum())
        # Opposite samples cancel in part even if ranks are pure chance, which shrinks the step.
        cancelled = (n_effective - 1) / (n_samples - 1) if unbiased else 0

        weight = math.log((n_samples + 1) / 2) - jnp.log(ranks.astype(noise.dtype) + 1)[None]
        weight = jnp.pad(weight, [(0, 0), (0, n_samples % 2)]).reshape(2, 1, n_pairs)
        attraction = jnp.maximum(weight, 0) / float(liking.sum())
        repulsion = jnp.maximum(-weight, 0).sum(0) / float(dislike.sum())
        # Bad samples count by direction alone, so a long one cannot flatten the Gaussian.
        repulsion *= n_dims / jnp.maximum((noise * noise).sum(0, keepdims=True), 1e-6)
        # The shaped noise already holds the factor, which spares a product of two matrices.
        weighted = (attraction.sum(0) - repulsion) * shaped
        if self.diagonal:
            stretch = (weighted * noise).sum(1, keepdims=True)
        else:
            stretch = matmul(weighted, noise.T)
        pooled = self._replace(
            pooled=self.pooled + 1,
            shift=self.shift + ((attraction[0] - attraction[1]) * noise).sum(1, keepdims=True),
            stretch=self.stretch + stretch,
        )
        full = pooled.pooled >= self.population
        return select(
            full, pooled._act(n_effective * self.population, cancelled, scale, rate), pooled
        )

    def _act(self, mu: Array, cancelled: float, scale: Array, rate: Array) -> "Gaussian":
        """Updates from the pool, which is worth `mu` equally weighted samples."""
        n = len(self.mean)
        path_rate = (mu + 2) / (n + mu + 5)
        damping = 1 + path_rate + 2 * jnp.maximum(jnp.sqrt((mu - 1) / (n + 1)) - 1, 0)
        rate = 1 + (rate - 1) / self.population
        if self.diagonal:  # fewer numbers to learn; any faster, and the scales drift apart
            rate *= (n + 2) / 5
        path_weight = jnp.minimum(rate * 2 / ((n + 1.3) ** 2 + mu), 0.3)
        pool_weight = jnp.minimum(rate * 2 * (mu - 1.75 + 1 / mu) / ((n + 2) ** 2 + mu), 0.6)

        shift = self.shift / self.population
        gain = jnp.sqrt(path_rate * (2 - path_rate) * mu / (1 - cancelled))
        path = (1 - path_rate) * self.path + gain * shift
        random_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        excess = jnp.sqrt((path * path).sum()) / random_length - 1
        # Only the path's direction shapes the Gaussian; its length is the step's business.
        heading = path * jnp.minimum(1, 1.5 / (excess + 1))

        size = jnp.sqrt(self.variances().mean())  # moved into the step, to stay in range
        along = (path_weight / 2 / size) * self._times(heading)
        factor = (
            (1 - path_weight / 2) / size * self.factor
            + along * (heading if self.diagonal else heading.T)
            + pool_weight / (2 * self.population * size) * self.stretch
        )
        return self._replace(
            mean=self.mean + scale * self.step * self._times(shift),
            step=self.step * size * jnp.exp(jnp.minimum(path_rate / damping * excess, 1)),
            factor=factor,
            path=path,
            pooled=jnp.zeros_like(self.pooled),
            shift=jnp.zeros_like(self.shift),
            stretch=jnp.zeros_like(self.stretch),
        )

    def _times(self, column: Array) -> Array:
        if self.diagonal:
            return self.factor * column
        return (self.factor * column.T).sum(1, keepdims=True)
