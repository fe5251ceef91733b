"""Tells `as_optax` why its loss changes from update to update, and minimizes the mean if need be.

The change may be a goal that moves, or the noise of minibatches. A method that ranks points on one
batch at a time follows a goal well. But under noise it finds the minimum of a typical batch, which
for a logistic loss lies at infinity. So there a descent on the mean takes its place.

Some fixed probes tell the two apart. Let Δ be the change in the differences between their costs,
from one objective to the next. Successive Δ have the correlation

    -1/2 for independent batches,     0 for a goal that walks at random,     1 for one that drifts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.trees import select
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.noise.descent import DescentMode, NoisyDescent, around
from jaxpso._swarm.noise.pairs import Pairs
from jaxpso._swarm.noise.sizes import in_units, rms, running_rms

# Each probe costs one evaluation in every update, and more of them measure the correlation sooner.
N_PROBES = 8
# The probes scatter around the first parameters by this share of the start region.
_PROBE_DISTANCE = 0.25
# The running means span at most this many changes, so that they notice a new kind of change.
_LONGEST_MEMORY = 100
# Fewer changes than this are too few to call them noise.
_LEAST_CHANGES = 16
# Below the first correlation the descent takes over, and above the second it hands back. Between
# them nothing switches, so that chance does not switch back and forth.
_SURELY_NOISE = -0.25
_SURELY_A_GOAL = -0.1
# A change counts as at most this many times the usual one, or one outlier would drown later ones.
_MOST_CHANGE = 10
# A change of fewer than this many units in the last place of a cost is taken for rounding.
_ROUNDING_ULPS = 100

# The loss of the parameters is averaged over windows of this many changes.
_WINDOW = 8
# A method that brings it below this share of the last window's loss needs no help.
_CONVERGING_SHARE = 0.6
# If a new batch reorders less than this share of the pairs of personal bests, the batches agree.
_LEAST_REORDERED = 0.1

# The descent starts with this width, as a share of the start region.
_FIRST_WIDTH = 0.05
# A slope of this many times the usual one, in this many batches in a row, means that the goal has
# jumped. A single such batch may be an outlier.
_SURPRISING_SLOPE = 3
_SURPRISES_OF_A_JUMP = 4
# A batch is scaled down to at most this many times the usual slope, or change in the loss.
_MOST_OF_A_BATCH = 20
# The average lags if it is worse than the mean by this many standard errors.
_ERRORS_OF_A_LAG = 2.5
# Each iteration that shows a lag multiplies the descent's age by this, which raises its gain.
_AGE_FACTOR_IF_LAGGING = 0.9


class LossChanges(NamedTuple):
    """The statistics of how the loss has changed from update to update.

    Attributes:
        n_changes: How many new objectives have been seen.
        costs: The costs of the probes under the last one.
        change: The last Δ, in units of `sizes`.
        sizes: The running root mean square of each Δ.
        agreement: The running mean of the products of successive Δ, each divided by its size.
        weight: The running mean of those sizes.
        reordered: The running share of the pairs of personal bests that changed places.
        losses: The mean size of the loss in the window before the last, in the last one, and so
            far in the present one.
    """

    n_changes: Array
    costs: Array
    change: Array
    sizes: Array
    agreement: Array
    weight: Array
    reordered: Array
    losses: Array

    @staticmethod
    def none(box: Box) -> "LossChanges":
        zero = jnp.zeros((), box.dtype)
        zeros = jnp.zeros(N_PROBES, box.dtype)
        return LossChanges(jnp.int32(0), zeros, zeros, zeros, zero, zero, zero, zeros[:3])

    def after(self, costs: Array, loss: Array, reordered: Array) -> "LossChanges":
        """Takes in the `costs` of the probes and the `loss` of the parameters on a new batch.

        `reordered` is what `share_reordered` gives for the personal bests on that batch.
        """
        rises = costs - self.costs
        change = rises - jnp.roll(rises, 1)
        rounding = _ROUNDING_ULPS * jnp.finfo(costs.dtype).eps * jnp.abs(costs)
        is_real = jnp.isfinite(change) & (jnp.abs(change) > rounding) & (self.n_changes > 0)
        change = jnp.where(is_real, change, 0)
        most = jnp.where(self.sizes > 0, _MOST_CHANGE * self.sizes, jnp.inf)
        change = jnp.clip(change, -most, most)
        rate = 1 / jnp.clip(self.n_changes - 1, 1, _LONGEST_MEMORY)
        sizes = running_rms(self.sizes, change[:, None], rate)
        change = in_units(change, sizes)
        # Each product counts by the size of its changes, and not by the square of that.
        weight = jnp.sqrt((change**2 + self.change**2).mean() / 2)
        product = in_units((change * self.change).mean(), weight)

        losses = self.losses.at[2].add(jnp.nan_to_num(jnp.abs(loss)) / _WINDOW)
        ends_window = (self.n_changes + 1) % _WINDOW == 0
        return LossChanges(
            n_changes=self.n_changes + 1,
            costs=costs,
            change=change,
            sizes=sizes,
            agreement=self.agreement + rate * (product - self.agreement),
            weight=self.weight + rate * (weight - self.weight),
            reordered=self.reordered + (reordered - self.reordered) / _WINDOW,
            losses=jnp.where(ends_window, jnp.append(losses[1:], 0), losses),
        )

    @property
    def correlation(self) -> Array:
        """Returns the correlation of successive Δ."""
        return in_units(self.agreement, self.weight)

    @property
    def are_noise(self) -> Array:
        """Returns whether the changes are noise that keeps the method from its minimum."""
        is_converging = self.losses[1] < _CONVERGING_SHARE * self.losses[0]
        is_noise = (self.n_changes >= _LEAST_CHANGES) & (self.correlation < _SURELY_NOISE)
        return is_noise & (self.reordered > _LEAST_REORDERED) & ~is_converging

    @property
    def are_a_goal(self) -> Array:
        """Returns whether the changes come from a goal that moves."""
        return self.correlation > _SURELY_A_GOAL


def probes_in(box: Box, stream: Stream) -> Array:
    """Returns the fixed probes, as columns around the centre of the start region."""
    centre = (box.start_lower + box.start_upper) / 2
    offsets = stream.bell((box.n_dims, N_PROBES), box.dtype)
    return box.snap(box.clip(centre + _PROBE_DISTANCE * box.scale * offsets))


def share_reordered(before: Array, after: Array) -> Array:
    """Returns the share of adjacent entries that two lists of costs put in opposite orders."""
    orders = [jnp.sign(jnp.nan_to_num(jnp.diff(costs))) for costs in (before, after)]
    return (orders[0] * orders[1] < 0).mean()


class TrackingDescent(NamedTuple):
    """A descent by costs whose gain rises again while its average lags behind.

    Both the average and the mean are evaluated on every batch. Under noise alone the average is
    the better one, so if it is surely worse, the goal has moved or has not been reached yet.

    Attributes:
        descent: The descent on the mean.
        lag_size: The running root mean square of the average's cost less the mean's.
        lag: The running mean of that difference, in units of `lag_size`.
        n_surprises: How many batches in a row had a far steeper slope than usual.
    """

    descent: NoisyDescent
    lag_size: Array
    lag: Array
    n_surprises: Array

    @staticmethod
    def around(centre: Array, pairs: Pairs, box: Box, stream: Stream) -> "TrackingDescent":
        descent = NoisyDescent.of(around(centre, _FIRST_WIDTH, box), pairs).sampled(stream)
        return TrackingDescent(
            descent, jnp.zeros((), box.dtype), jnp.zeros((), box.dtype), jnp.int32(0)
        )

    @property
    def has_lost_its_goal(self) -> Array:
        """Returns whether the goal has jumped. A method finds it sooner than small steps do."""
        return self.n_surprises >= _SURPRISES_OF_A_JUMP

    def points(self, pairs: Pairs, box: Box) -> Array:
        """Returns the next candidates. The last is the estimate of the minimum."""
        descent = self.descent
        return box.snap(box.clip(jnp.hstack([descent.positions(pairs, box), descent.average])))

    def after(self, costs: Array, pairs: Pairs, box: Box, stream: Stream) -> "TrackingDescent":
        """Makes one iteration from the `costs` of `points`, and draws the next pairs."""
        costs = pairs.without_failures(costs)
        sizes = self.descent.sizes
        steepness = jnp.where(sizes.odd > 0, rms(pairs.odd(costs)) / sizes.odd, 0)
        n_surprises = jnp.where(steepness > _SURPRISING_SLOPE, self.n_surprises + 1, 0)
        # One outlying batch would set the units of the descent, and so its steps, for a long time.
        changes = costs - self.descent.last_cost
        relative_change = jnp.where(
            sizes.noise > 0, jnp.abs(pairs.at_mean(changes)[0]) / sizes.noise, 0
        )
        shrinkage = jnp.maximum(steepness, relative_change) / _MOST_OF_A_BATCH
        costs = jnp.where(shrinkage > 1, self.descent.last_cost + changes / shrinkage, costs)
        mode = DescentMode(cooling=jnp.zeros(()), by_costs=jnp.bool_(True))
        descent = self.descent.learned(costs, pairs, box, mode)

        rate = descent.memory_rate
        excess = costs[-1:] - pairs.at_mean(costs)
        lag_size = running_rms(self.lag_size, excess, rate)
        lag = self.lag + rate * (in_units(excess[0], lag_size) - self.lag)
        standard_error = jnp.sqrt(rate / 2)
        lags = lag > _ERRORS_OF_A_LAG * standard_error
        descent = select(lags, descent._replace(age=_AGE_FACTOR_IF_LAGGING * descent.age), descent)
        return TrackingDescent(descent.sampled(stream), lag_size, lag, n_surprises)
