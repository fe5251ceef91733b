"""A descent on the mean of a noisy cost.

With the Gaussian of `matrix_adaptation`, each of P pairs x± = mean ± scale * step * M z has

    odd = (f(x+) - f(x-)) / 2,      even = (f(x+) + f(x-)) / 2 - f(mean)

The odd part is a slope, as in SPSA (Spall, 1992), and the even part is a curvature. Then

    shift    = -Σ odd z / (rms(odd) sqrt(P))
    mean    += _STRIDE * gain * scale * step * M shift
    average += r / (r + age) * (mean - average)        (after Polyak and Juditsky, 1992)

M shrinks along the pairs whose even part is high. `step` is tuned until the mean even part is a
wanted share of rms(odd). So it never shrinks to where noise hides the slope.

At first the differences are replaced by their signed ranks, which copes with costs of any size, but
leads to the minimum of a typical draw. Then the costs themselves lead on to the minimum of the
mean, while `age` counts up and `gain` falls.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.trees import select
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian, Samples
from jaxpso._swarm.noise.pairs import Pairs
from jaxpso._swarm.noise.sizes import in_units, renewed, rms

_STRIDE = 0.5
_LONGEST_MOVE = 0.3  # by costs, in steps: one huge cost must not throw the mean far off
_STEP_RATE = 0.2
_SHAPE_RATE = 1.2
_FIRST_EVEN = 0.85  # with less, a rugged cost traps the mean before it finds the funnel
_MANY = 2  # dimensions for each pair
_LINEAR = 0.9  # rms(even) over rms(odd), below which the step grows fast in many dimensions
_FAINT = 0.003  # of the noise at the mean: smaller rises would never show a rare loss
_HIDDEN = 0.2  # of rms(odd): if the usual rise is less, rare losses make up the noise
_WIDEST = 0.25  # of the box
_DOWNHILL_RATE = 0.03
_BEYOND_WALL = 0.001  # of the start region: an average can then lie on a wall


class Moment(NamedTuple):
    """Where a descent stands in its run."""

    cooling: Array  # from 0 to 1 over the second half of a descent by ranks
    by_costs: Array


def around(centre: Array, width: Any, box: Box) -> Gaussian:
    """Its samples are clipped to the box, and not folded as those of the strategy are."""
    return Gaussian.around(centre, width, box)._replace(mean=centre)


class _Reading(NamedTuple):
    """What one iteration says, in units of rms(odd)."""

    odd: Array
    slack: Array  # by how much the mean even part is below the wanted one
    linearity: Array  # positive if every even part is small beside the odd ones


class _Sizes(NamedTuple):
    """Running root mean squares, with a memory that grows, so that they hold rare losses."""

    odd: Array
    noise: Array  # of the change in the cost of the mean from one iteration to the next
    hidden: Array  # the share of recent iterations in which the usual rise was `_HIDDEN`


class _StepTuning(NamedTuple):
    """Of the step. It moves slowly with the slack, and fast while a trend shows it far off."""

    slack_size: Array
    trend: Array

    def after(
        self, reading: _Reading, gain: Array, dims_per_pair: float
    ) -> tuple["_StepTuning", Array]:
        """Itself after one more reading, and the factor for the step."""
        size = renewed(self.slack_size, reading.slack[None], 0.3 * gain)
        slack = in_units(reading.slack, jnp.where(self.slack_size > 0, self.slack_size, size))
        slack = jnp.clip(slack, -2, 2)
        if dims_per_pair > _MANY:  # a saturated network has slack at any step, but is not linear
            trend = 0.7 * self.trend + 0.3 * reading.linearity
            hurry = jnp.where(trend > 0, 0.2, jnp.zeros_like(trend))
        else:
            trend = 0.9 * self.trend + 0.1 * slack
            hurry = (trend - jnp.clip(trend, -0.35, 0.35)) / 2
        rate = _STEP_RATE / (1 + max(dims_per_pair, 1))
        return _StepTuning(size, trend), jnp.exp(jnp.sqrt(gain) * (rate * slack + hurry))


class NoisyDescent(NamedTuple):
    gaussian: Gaussian
    samples: Samples  # what the present pairs were made from
    average: Array
    age: Array  # the iterations by costs
    sizes: _Sizes
    last_cost: Array  # of the mean
    tuning: _StepTuning
    downhill: Array  # the running mean of the z along which the cost fell

    @staticmethod
    def of(gaussian: Gaussian, pairs: Pairs) -> "NoisyDescent":
        zero = jnp.zeros_like(gaussian.step)
        none = jnp.zeros((len(gaussian.mean), pairs.n_pairs), zero.dtype)
        return NoisyDescent(
            gaussian=gaussian,
            samples=Samples(none, none),
            average=gaussian.mean,
            age=zero,
            sizes=_Sizes(zero, zero, zero),
            last_cost=zero,
            tuning=_StepTuning(zero, zero),
            downhill=jnp.zeros_like(gaussian.mean),
        )

    @property
    def gain(self) -> Array:
        n, n_pairs = self.samples.noise.shape
        return (1 + self.age / (15 + 2 * n / n_pairs)) ** -0.75

    @property
    def memory_rate(self) -> Array:
        """Of a running size that spans about the last half of the iterations by costs."""
        return 2 / (self.age + 20)

    def sampled(self, stream: Stream) -> "NoisyDescent":
        """Every z has the same length, so that the even parts differ only by direction."""
        z = stream.bell(self.samples.noise.shape, self.age.dtype)
        return self._replace(samples=self.gaussian.samples(in_units(z, rms(z, 0)[None])))

    def positions(self, pairs: Pairs, box: Box) -> Array:
        """The pairs and the copies of the mean. They may lie beyond the walls."""
        mirrored = self.gaussian.points(self.samples, 2 * pairs.n_pairs, box)
        return jnp.hstack([mirrored, jnp.tile(self.gaussian.mean, (1, pairs.n_groups))])

    def learned(self, costs: Array, pairs: Pairs, box: Box, moment: Moment) -> "NoisyDescent":
        """After the finite `costs` of all particles."""
        z = self.samples.noise
        n, n_pairs = z.shape
        gaussian = self.gaussian
        by_costs = moment.by_costs
        cooling = moment.cooling.astype(box.dtype)
        gain = jnp.where(by_costs, self.gain, 1 - 0.7 * cooling * n_pairs / (n_pairs + n))
        ranks = _signed_ranks(pairs.rises(costs))
        of_costs, sizes, is_faint = self._read_costs(costs, pairs)
        sizes = select(by_costs, sizes, self.sizes)
        reading = select(by_costs, of_costs, self._read_ranks(ranks, cooling))

        shift = -(reading.odd[None] * z).sum(1, keepdims=True) / math.sqrt(n_pairs)
        shift *= _STRIDE * gain
        shift /= jnp.where(by_costs, jnp.maximum(rms(shift) / _LONGEST_MOVE, 1), 1)
        mean = gaussian.mean + box.scale * gaussian.step * gaussian.times(shift)
        margin = _BEYOND_WALL * box.scale
        mean = jnp.clip(mean, box.lower - margin, box.upper + margin)

        tuning, factor = self.tuning.after(reading, gain, n / n_pairs)
        step = gaussian.step * jnp.where(by_costs & is_faint, 2, factor)
        gaussian = gaussian._replace(
            mean=mean, step=step, factor=self._reshaped(ranks.mean(0), gain)
        )

        age = jnp.where(by_costs, self.age + 1, 0)
        recency = min(1.5 + n / n_pairs, 4)  # r is higher where progress is slow
        return NoisyDescent(
            gaussian=_within_limits(gaussian, _room(mean, box, self.gain, sizes.hidden > 0.5), box),
            samples=self.samples,
            average=self.average + recency / (recency + 8 + age) * (mean - self.average),
            age=age,
            sizes=sizes,
            last_cost=pairs.at_mean(costs)[0],
            tuning=tuning,
            downhill=self.downhill,
        )

    def facing_downhill(self, costs: Array, pairs: Pairs) -> "NoisyDescent":
        """Takes note of the way in which most draws fall, however large the others are."""
        falls = -(jnp.sign(pairs.odd(costs)) * self.samples.noise).mean(1, keepdims=True)
        return self._replace(downhill=self.downhill + _DOWNHILL_RATE * (falls - self.downhill))

    def downhill_step(self, box: Box) -> Array:
        """One standard deviation of the samples in that direction."""
        gaussian = self.gaussian
        direction = in_units(self.downhill, jnp.linalg.norm(self.downhill))
        return box.scale * gaussian.step * gaussian.times(direction)

    @property
    def _wanted_even(self) -> float:
        """In many dimensions the best step is one at which nearly all samples are worse."""
        n, n_pairs = self.samples.noise.shape
        return 0.45 + n / (n + 10 * n_pairs)

    def _read_ranks(self, ranks: Array, cooling: Array) -> _Reading:
        """Equal costs count as a slope without a curvature, so the step grows on a plateau."""
        odd = (ranks[0] - ranks[1]) / 2
        even = ranks.mean(0)
        size = jnp.where(ranks.any(), rms(odd), 1)
        wanted = jnp.maximum(self._wanted_even, _FIRST_EVEN * (1 - cooling))
        slack = wanted * size - even.mean()
        return _Reading(in_units(odd, size), slack, _LINEAR * size - rms(even))

    def _read_costs(self, costs: Array, pairs: Pairs) -> tuple[_Reading, _Sizes, Array]:
        """The units come from earlier iterations: a cost that set its own would be discounted."""
        n, n_pairs = self.samples.noise.shape
        rate = self.memory_rate
        odd = pairs.odd(costs)
        rises = pairs.rises(costs)
        noise = renewed(self.sizes.noise, pairs.at_mean(costs) - self.last_cost, rate)
        size = jnp.where(self.sizes.odd > 0, self.sizes.odd, rms(odd))
        size = jnp.maximum(size, 3 * _FAINT * self.sizes.noise)
        most = 2 * jnp.sqrt(n_pairs / rate) * size  # so the size at most doubles at once
        odd = jnp.clip(odd, -most, most)

        # A huge cost that only the sides meet is a reason for a smaller step, and so is no unit.
        unit = jnp.clip(size, 3 * _FAINT * noise, 2 * noise)
        even = jnp.clip(in_units(rises, unit), -6, 6).mean()
        # A wide step blurs the cost, which moves its minimum. So it narrows as the samples add up.
        wanted = jnp.sqrt(15 * n * n / (n_pairs * (self.age + 1)))
        slack = jnp.minimum(wanted, self._wanted_even) - even
        if n > _MANY * n_pairs:  # a wider step would only drive a network's weights apart
            slack = jnp.minimum(slack, 0)
        reading = _Reading(in_units(odd, size), slack, -jnp.ones_like(slack))
        usual = jnp.quantile(jnp.abs(rises), 0.75, method="lower")
        hidden = 0.9 * self.sizes.hidden + 0.1 * (usual < _HIDDEN * size).astype(size.dtype)
        return reading, _Sizes(renewed(size, odd, rate), noise, hidden), usual < _FAINT * noise

    def _reshaped(self, even: Array, gain: Array) -> Array:
        n, n_pairs = self.samples.noise.shape
        gaussian = self.gaussian
        surplus = even - even.mean()
        stretch = gaussian.stretched(self.samples, -surplus[None] / jnp.maximum(rms(surplus), 1e-6))
        n_entries = 1.5 * (n + 2) if gaussian.diagonal else (n + 2) ** 2
        return gaussian.factor + _SHAPE_RATE * gain / (n_entries + 2 * n_pairs) * stretch


def _signed_ranks(rises: Array) -> Array:
    """Each rise's rank by size, from 0 to 1, with its sign. Noise alone leaves them symmetric."""
    sizes = jnp.abs(rises)
    ranks = (sizes.reshape(-1, 1, 1) <= sizes[None]).sum(0)  # equal sizes get equal ranks
    return jnp.sign(rises) * ranks.astype(rises.dtype) / rises.size


def _room(mean: Array, box: Box, gain: Array, is_hidden: Array) -> Array:
    """The most width of each coordinate, in units of the box.

    Samples that are clipped draw the mean to the wall, so they must become rare as the gain falls,
    unless only a wide step can feel the slope. On a log scale, one overweighs the larger values.
    """
    most = _WIDEST * box.widths
    to_wall = jnp.minimum(mean - box.lower, box.upper - mean)
    on_wall = jnp.where(is_hidden, 1, jnp.maximum(gain**4, 0.02)) * most
    room = jnp.clip(to_wall / 2, on_wall, most)
    if box.logarithmic is not None:
        room = jnp.where(box.logarithmic, jnp.minimum(room, jnp.sqrt(gain) / 2), room)
    return jnp.minimum(box.in_units(room), 1e12)


def _within_limits(gaussian: Gaussian, room: Array, box: Box) -> Gaussian:
    """No wider than `room`, nor so narrow that it could not grow back in time."""
    widths = gaussian.step * jnp.sqrt(gaussian.variances())
    factor = gaussian.factor * jnp.where((widths > room) & (room > 0), room / widths, 1)
    size = jnp.sqrt((factor * factor).sum() / box.n_dims)
    least = 8 * jnp.finfo(box.dtype).eps * jnp.clip(rms(box.in_units(gaussian.mean)), 1e-3, 1)
    return gaussian._replace(step=jnp.maximum(gaussian.step * size, least), factor=factor / size)
