"""A descent on the mean of a noisy cost.

With the Gaussian of `matrix_adaptation`, each of P pairs x± = mean ± scale * step * M z has

    odd = (f(x+) - f(x-)) / 2,      even = (f(x+) + f(x-)) / 2 - f(mean)

The odd part is a slope, as in SPSA (Spall, 1992), and the even part is a curvature. Then

    shift    = -Σ odd z / (rms(odd) sqrt(P))
    mean    += _STRIDE * gain * scale * step * M shift
    average += r / (r + _AVERAGING_DELAY + age) * (mean - average)

The average is the estimate of the minimum, after Polyak and Juditsky (1992). M shrinks along the
pairs whose even part is high. `step` is tuned until the mean even part is a wanted share of
rms(odd), so it never shrinks to where noise hides the slope. The amount by which the even part
falls short of that share is called the slack.

At first the differences are replaced by their signed ranks, which copes with costs of any size, but
leads to the minimum of a typical draw. Then the costs themselves lead on to the minimum of the
mean, while `age` counts up and `gain` falls.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.trees import select
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian, Samples
from jaxpso._swarm.noise.pairs import Pairs
from jaxpso._swarm.noise.sizes import in_units, rms, running_rms

# The move of the mean.

# The mean moves by this multiple of the shift. More is faster on a slope, and jitters more.
_STRIDE = 0.5
# By costs, it moves by at most this many steps, so that one huge cost cannot throw it far off.
_LONGEST_MOVE = 0.3
# It may lie this share of the start region beyond a wall, so that the average can lie on the wall.
_BEYOND_WALL = 0.001
# By ranks, cooling takes up to this share off the gain, so that the mean settles before a race.
_MOST_COOLING = 0.7
# By costs, the gain falls as a power of the age. Averaging needs a power between 1/2 and 1.
_GAIN_POWER = 0.75
# The fall sets in after this many iterations, and later where few pairs face many dimensions.
_GAIN_DELAY = 15
_GAIN_DELAY_PER_DIM = 2
# The r of the average rises with the dimensions for each pair, between these two. Progress is slow
# there, and a higher r forgets the early means sooner, but averages out less noise.
_LEAST_RECENCY = 1.5
_MOST_RECENCY = 4
# The average starts as if it had this many iterations behind it, so it is smooth from the first.
_AVERAGING_DELAY = 8
# This is the weight of one iteration in `downhill`, which is low because single signs are noisy.
_DOWNHILL_RATE = 0.03

# The wanted even part, in units of rms(odd). A higher one means a wider step, which stands out more
# from the noise and blurs the cost more.

# It is at least this, and rises by up to 1 as the dimensions outnumber the pairs.
_LEAST_EVEN = 0.45
# It has made half of that rise at this many dimensions for each pair.
_DIMS_PER_PAIR_AT_HALF_RISE = 10
# By ranks it starts no lower than this, or a rugged cost traps the mean before it finds the funnel.
_FIRST_EVEN = 0.85
# By costs it falls as the root of the samples so far. A larger factor here delays that fall.
_NARROWING_DELAY = 15

# The tuning of the step. Higher rates follow a change sooner, and let noise shake the step more.

_STEP_RATE = 0.2
_SLACK_SIZE_RATE = 0.3
# One iteration's slack counts as at most this many times its usual size.
_MOST_SLACK = 2
# The trend is a running mean of the slack. Beyond this size, it speeds up the change of the step.
_CLEAR_TREND = 0.35
_SLACK_MEMORY, _SLACK_RATE = 0.9, 0.1
# With more than this many dimensions for each pair, the trend is that of the linearity instead.
_MANY_DIMS_PER_PAIR = 2
_LINEARITY_MEMORY, _LINEARITY_RATE = 0.7, 0.3
# The cost counts as linear while rms(even) is below this share of rms(odd).
_LINEAR_SHARE = 0.9
# The logarithm of the step then grows by this much more in an iteration.
_GROWTH_IF_LINEAR = 0.2
# Rises below this share of the noise at the mean are faint: they would never show a rare loss.
_FAINT_SHARE = 0.003
_GROWTH_IF_FAINT = 2

# The units in which costs are read.

# The running sizes start as if they had this many iterations behind them.
_MEMORY_DELAY = 20
# A unit is at least this share of the noise, so that faint differences are not scaled up to slopes.
_LEAST_UNIT = 3 * _FAINT_SHARE
# The unit of the rises is at most this many times the noise.
_MOST_UNIT = 2
# One rise counts as at most this many units, so that a single outlier cannot collapse the step.
_MOST_RISE = 6
# The usual rise is this quantile of their sizes, which rare losses do not reach.
_USUAL_QUANTILE = 0.75
# If the usual rise is below this share of rms(odd), rare losses make up the noise. The slope is
# then hidden from all but wide steps.
_HIDDEN_SHARE = 0.2
_HIDDEN_MEMORY, _HIDDEN_RATE = 0.9, 0.1

# The shape M, and the limits on its widths.

# M learns at this rate, divided by about the number of its entries. A diagonal counts this many for
# each dimension. Faster learning fits a narrow valley sooner, and lets noise distort M more.
_SHAPE_RATE = 1.2
_ENTRIES_PER_DIAGONAL_DIM = 1.5
# This floor keeps a division finite when all pairs have the same even part.
_LEAST_SURPLUS = 1e-6
# No coordinate is wider than this share of the box.
_WIDEST = 0.25
# At a wall, that limit shrinks as this power of the gain, down to this share. The power is high so
# that clipped samples soon become rare, and the floor lets the mean leave the wall again.
_WALL_POWER = 4
_LEAST_SHARE_AT_A_WALL = 0.02
# Without walls, this many start regions limit a width, so that its square stays finite in float32.
_MOST_WIDTH = 1e12
# The step is at least this many roundings of the mean. A mean near 0 counts as this large, in units
# of the box.
_LEAST_STEP_IN_ULPS = 8
_LEAST_MEAN_SIZE = 1e-3


class DescentMode(NamedTuple):
    """How `NoisyDescent.learned` is to read an iteration.

    Attributes:
        cooling: It rises from 0 to 1 over the second half of a descent by ranks.
        by_costs: Whether the costs themselves are used, and not their ranks.
    """

    cooling: Array
    by_costs: Array


def around(centre: Array, width: Array | float, box: Box) -> Gaussian:
    """Returns a round Gaussian at `centre`, with `width` as a fraction of the box.

    Its samples are clipped to the box, and not folded as those of the evolution strategy are.
    """
    return Gaussian.around(centre, width, box)._replace(mean=centre)


class _Reading(NamedTuple):
    """What one iteration says about the slope and about the size of the step.

    Attributes:
        odd: The odd part of each pair, in units of rms(odd).
        slack: By how much the mean even part is below the wanted one.
        linearity: It is positive if the even parts are small beside the odd ones.
    """

    odd: Array
    slack: Array
    linearity: Array


class _Sizes(NamedTuple):
    """The units of a descent by costs. Their memory grows, so that they include rare losses.

    Attributes:
        odd: The running root mean square of the odd parts.
        noise: That of the change in the cost at the mean, from one iteration to the next.
        hidden: The share of recent iterations whose usual rise was below `_HIDDEN_SHARE`.
    """

    odd: Array
    noise: Array
    hidden: Array


class _StepTuning(NamedTuple):
    """Tunes the step: slowly by the slack, and fast while a trend shows it to be far off.

    Attributes:
        slack_size: The running root mean square of the slack.
        trend: The running mean of the slack, or in many dimensions of the linearity.
    """

    slack_size: Array
    trend: Array

    def after(
        self, reading: _Reading, gain: Array, dims_per_pair: float
    ) -> tuple["_StepTuning", Array]:
        """Takes in one more reading, and also returns the factor for the step."""
        size = running_rms(self.slack_size, reading.slack[None], _SLACK_SIZE_RATE * gain)
        slack = in_units(reading.slack, jnp.where(self.slack_size > 0, self.slack_size, size))
        slack = jnp.clip(slack, -_MOST_SLACK, _MOST_SLACK)
        if dims_per_pair > _MANY_DIMS_PER_PAIR:
            # A saturated network has slack at any step, but it is not linear.
            trend = _LINEARITY_MEMORY * self.trend + _LINEARITY_RATE * reading.linearity
            boost = jnp.where(trend > 0, _GROWTH_IF_LINEAR, jnp.zeros_like(trend))
        else:
            trend = _SLACK_MEMORY * self.trend + _SLACK_RATE * slack
            boost = (trend - jnp.clip(trend, -_CLEAR_TREND, _CLEAR_TREND)) / 2
        rate = _STEP_RATE / (1 + max(dims_per_pair, 1))
        return _StepTuning(size, trend), jnp.exp(jnp.sqrt(gain) * (rate * slack + boost))


class NoisyDescent(NamedTuple):
    """The state of one descent. `Refinement` runs it for a search, and `batches.py` for optax.

    Attributes:
        gaussian: The distribution of the pairs.
        samples: What the present pairs were made from.
        average: The running average of the mean, which estimates the minimum.
        age: The number of iterations by costs.
        sizes: The units in which costs are read.
        last_cost: The cost at the mean in the last iteration.
        tuning: What the tuning of the step remembers.
        downhill: The running mean of the z along which the cost fell.
    """

    gaussian: Gaussian
    samples: Samples
    average: Array
    age: Array
    sizes: _Sizes
    last_cost: Array
    tuning: _StepTuning
    downhill: Array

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
        """Returns the factor on every change by costs, which falls from 1 as `age` rises."""
        n, n_pairs = self.samples.noise.shape
        delay = _GAIN_DELAY + _GAIN_DELAY_PER_DIM * n / n_pairs
        return (1 + self.age / delay) ** -_GAIN_POWER

    @property
    def memory_rate(self) -> Array:
        """Returns the rate of a running size that spans about the last half of the descent."""
        return 2 / (self.age + _MEMORY_DELAY)

    def sampled(self, stream: Stream) -> "NoisyDescent":
        """Draws new pairs. All z are equally long, so even parts differ only by direction."""
        z = stream.bell(self.samples.noise.shape, self.age.dtype)
        return self._replace(samples=self.gaussian.samples(in_units(z, rms(z, 0)[None])))

    def positions(self, pairs: Pairs, box: Box) -> Array:
        """Returns the pairs and the copies of the mean. They may lie beyond the walls."""
        mirrored = self.gaussian.points(self.samples, 2 * pairs.n_pairs, box)
        return jnp.hstack([mirrored, jnp.tile(self.gaussian.mean, (1, pairs.n_groups))])

    def learned(self, costs: Array, pairs: Pairs, box: Box, mode: DescentMode) -> "NoisyDescent":
        """Makes one iteration of the descent, from the finite `costs` of all its particles."""
        z = self.samples.noise
        n, n_pairs = z.shape
        gaussian = self.gaussian
        by_costs = mode.by_costs
        cooling = mode.cooling.astype(box.dtype)
        gain = jnp.where(by_costs, self.gain, 1 - _MOST_COOLING * cooling * n_pairs / (n_pairs + n))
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
        step = gaussian.step * jnp.where(by_costs & is_faint, _GROWTH_IF_FAINT, factor)
        gaussian = gaussian._replace(
            mean=mean, step=step, factor=self._reshaped(ranks.mean(0), gain)
        )

        age = jnp.where(by_costs, self.age + 1, 0)
        recency = min(_LEAST_RECENCY + n / n_pairs, _MOST_RECENCY)
        most_widths = _most_widths(mean, box, self.gain, is_hidden=sizes.hidden > 0.5)
        gaussian = _within_limits(gaussian, most_widths, box)
        weight = recency / (recency + _AVERAGING_DELAY + age)
        return NoisyDescent(
            gaussian=gaussian,
            samples=self.samples,
            average=self.average + weight * (mean - self.average),
            age=age,
            sizes=sizes,
            last_cost=pairs.at_mean(costs)[0],
            tuning=tuning,
            downhill=self.downhill,
        )

    def with_downhill_updated(self, costs: Array, pairs: Pairs) -> "NoisyDescent":
        """Updates `downhill` with the direction in which most draws fall, by their signs alone."""
        falls = -(jnp.sign(pairs.odd(costs)) * self.samples.noise).mean(1, keepdims=True)
        return self._replace(downhill=self.downhill + _DOWNHILL_RATE * (falls - self.downhill))

    def downhill_step(self, box: Box) -> Array:
        """Returns an offset of one standard deviation of the samples along `downhill`."""
        gaussian = self.gaussian
        direction = in_units(self.downhill, jnp.linalg.norm(self.downhill))
        return box.scale * gaussian.step * gaussian.times(direction)

    @property
    def _wanted_even(self) -> float:
        """Returns the even part that the step is tuned to, in units of rms(odd).

        In many dimensions the best step is one at which nearly all samples are worse.
        """
        n, n_pairs = self.samples.noise.shape
        return _LEAST_EVEN + n / (n + _DIMS_PER_PAIR_AT_HALF_RISE * n_pairs)

    def _read_ranks(self, ranks: Array, cooling: Array) -> _Reading:
        """Reads an iteration from the signed ranks of its rises.

        Equal costs count as a slope without a curvature, so the step grows on a plateau.
        """
        odd = (ranks[0] - ranks[1]) / 2
        even = ranks.mean(0)
        size = jnp.where(ranks.any(), rms(odd), 1)
        wanted = jnp.maximum(self._wanted_even, _FIRST_EVEN * (1 - cooling))
        slack = wanted * size - even.mean()
        return _Reading(in_units(odd, size), slack, _LINEAR_SHARE * size - rms(even))

    def _read_costs(self, costs: Array, pairs: Pairs) -> tuple[_Reading, _Sizes, Array]:
        """Returns a reading of the costs, the new sizes, and whether the rises are faint.

        The units come from earlier iterations. A rare large cost that set its own unit would count
        for less than it does in the mean.
        """
        n, n_pairs = self.samples.noise.shape
        rate = self.memory_rate
        odd = pairs.odd(costs)
        rises = pairs.rises(costs)
        noise = running_rms(self.sizes.noise, pairs.at_mean(costs) - self.last_cost, rate)
        size = jnp.where(self.sizes.odd > 0, self.sizes.odd, rms(odd))
        size = jnp.maximum(size, _LEAST_UNIT * self.sizes.noise)
        # With this limit, one outlier can at most about double the size.
        most = 2 * jnp.sqrt(n_pairs / rate) * size
        odd = jnp.clip(odd, -most, most)

        # A huge cost that only the sides meet is a reason for a smaller step, and so is no unit.
        unit = jnp.clip(size, _LEAST_UNIT * noise, _MOST_UNIT * noise)
        even = jnp.clip(in_units(rises, unit), -_MOST_RISE, _MOST_RISE).mean()
        # A wide step blurs the cost, which moves its minimum. So it narrows as the samples add up.
        wanted = jnp.sqrt(_NARROWING_DELAY * n * n / (n_pairs * (self.age + 1)))
        slack = jnp.minimum(wanted, self._wanted_even) - even
        if n > _MANY_DIMS_PER_PAIR * n_pairs:
            # A wider step would only drive a network's weights apart.
            slack = jnp.minimum(slack, 0)
        reading = _Reading(in_units(odd, size), slack, -jnp.ones_like(slack))
        usual = jnp.quantile(jnp.abs(rises), _USUAL_QUANTILE, method="lower")
        hidden = _HIDDEN_MEMORY * self.sizes.hidden
        hidden += _HIDDEN_RATE * (usual < _HIDDEN_SHARE * size).astype(size.dtype)
        sizes = _Sizes(running_rms(size, odd, rate), noise, hidden)
        return reading, sizes, usual < _FAINT_SHARE * noise

    def _reshaped(self, even: Array, gain: Array) -> Array:
        """Returns M, narrowed along pairs whose `even` part is high, and widened along others."""
        n, n_pairs = self.samples.noise.shape
        gaussian = self.gaussian
        surplus = even - even.mean()
        weights = -surplus[None] / jnp.maximum(rms(surplus), _LEAST_SURPLUS)
        stretch = gaussian.rank_mu_sum(self.samples, weights)
        n_entries = _ENTRIES_PER_DIAGONAL_DIM * (n + 2) if gaussian.diagonal else (n + 2) ** 2
        return gaussian.factor + _SHAPE_RATE * gain / (n_entries + 2 * n_pairs) * stretch


def _signed_ranks(rises: Array) -> Array:
    """Returns each rise's rank by size, from 0 to 1, with its sign.

    Noise alone leaves these ranks symmetric about 0.
    """
    sizes = jnp.abs(rises)
    ranks = (sizes.reshape(-1, 1, 1) <= sizes[None]).sum(0)  # Equal sizes get equal ranks.
    return jnp.sign(rises) * ranks.astype(rises.dtype) / rises.size


def _most_widths(mean: Array, box: Box, gain: Array, is_hidden: Array) -> Array:
    """Returns how wide the samples may be in each coordinate, in units of the box.

    Samples that are clipped draw the mean to the wall, so they must become rare as the gain falls,
    unless the slope `is_hidden` from all but wide steps. On a log scale, a wide step gives the
    larger values too much weight.
    """
    most = _WIDEST * box.widths
    to_wall = jnp.minimum(mean - box.lower, box.upper - mean)
    on_wall = jnp.where(is_hidden, 1, jnp.maximum(gain**_WALL_POWER, _LEAST_SHARE_AT_A_WALL)) * most
    room = jnp.clip(to_wall / 2, on_wall, most)
    if box.logarithmic is not None:
        room = jnp.where(box.logarithmic, jnp.minimum(room, jnp.sqrt(gain) / 2), room)
    return jnp.minimum(box.in_units(room), _MOST_WIDTH)


def _within_limits(gaussian: Gaussian, room: Array, box: Box) -> Gaussian:
    """Keeps the Gaussian no wider than `room`, and wide enough to grow back in time."""
    widths = gaussian.step * jnp.sqrt(gaussian.variances())
    factor = gaussian.factor * jnp.where((widths > room) & (room > 0), room / widths, 1)
    size = jnp.sqrt((factor * factor).sum() / box.n_dims)
    mean_size = jnp.clip(rms(box.in_units(gaussian.mean)), _LEAST_MEAN_SIZE, 1)
    least = _LEAST_STEP_IN_ULPS * jnp.finfo(box.dtype).eps * mean_size
    return gaussian._replace(step=jnp.maximum(gaussian.step * size, least), factor=factor / size)
