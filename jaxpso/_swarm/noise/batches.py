"""What `as_optax` does when its loss changes from update to update.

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
from jaxpso._swarm.noise.descent import Moment, NoisyDescent, around
from jaxpso._swarm.noise.pairs import Pairs
from jaxpso._swarm.noise.sizes import in_units, renewed, rms

N_PROBES = 8
_PROBE_DISTANCE = 0.25  # from the first parameters, as a share of the start region
_LONGEST_MEMORY = 100  # changes
_LEAST_CHANGES = 16  # before anything is concluded
_SURELY_NOISE = -0.25  # this and the next are correlations; between them, nothing switches
_SURELY_A_GOAL = -0.1
_MOST_CHANGE = 10  # times the usual one
_ROUNDING = 100  # units in the last place of a cost

_WINDOW = 8  # changes, over which the loss of the parameters is averaged
_CONVERGING = 0.6  # of the last window's loss: a method that gains so much needs no help
_REORDERED = 0.1  # of the pairs of personal bests: if fewer change places, the batches agree

_FIRST_WIDTH = 0.05
_SURPRISE = 3  # times the usual slope
_SURPRISES_OF_A_JUMP = 4
_MOST_OF_A_BATCH = 20  # times the usual slope, or change in the loss
_SURELY = 2.5  # standard errors
_REJUVENATION = 0.9  # of the descent's age, in each iteration that shows a lag


class Changes(NamedTuple):
    """What the changes of the objective have been like."""

    n_changes: Array
    costs: Array  # of the probes, under the last objective
    change: Array  # the last Δ, in units of `sizes`
    sizes: Array  # the running root mean square of each Δ
    agreement: Array  # the running mean of the products of successive Δ, weighed as below
    weight: Array
    reordered: Array  # the running share of the pairs of personal bests that changed places
    losses: Array  # their sums over the window before the last, the last, and the present one

    @staticmethod
    def none(box: Box) -> "Changes":
        zero = jnp.zeros((), box.dtype)
        zeros = jnp.zeros(N_PROBES, box.dtype)
        return Changes(jnp.int32(0), zeros, zeros, zeros, zero, zero, zero, zeros[:3])

    def after(self, costs: Array, loss: Array, reordered: Array) -> "Changes":
        """Takes in the `costs` of the probes and the `loss` of the parameters on a new batch."""
        rises = costs - self.costs
        change = rises - jnp.roll(rises, 1)
        rounding = _ROUNDING * jnp.finfo(costs.dtype).eps * jnp.abs(costs)
        is_real = jnp.isfinite(change) & (jnp.abs(change) > rounding) & (self.n_changes > 0)
        change = jnp.where(is_real, change, 0)
        most = jnp.where(self.sizes > 0, _MOST_CHANGE * self.sizes, jnp.inf)
        change = jnp.clip(change, -most, most)  # one wild batch must not drown all later ones
        rate = 1 / jnp.clip(self.n_changes - 1, 1, _LONGEST_MEMORY)
        sizes = renewed(self.sizes, change[:, None], rate)
        change = in_units(change, sizes)
        # Each product counts by the size of its changes, and not by the square of that.
        weight = jnp.sqrt((change**2 + self.change**2).mean() / 2)
        product = in_units((change * self.change).mean(), weight)

        losses = self.losses.at[2].add(jnp.nan_to_num(jnp.abs(loss)) / _WINDOW)
        ends_window = (self.n_changes + 1) % _WINDOW == 0
        return Changes(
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
        return in_units(self.agreement, self.weight)

    @property
    def are_noise(self) -> Array:
        """Whether they are noise, and keep the method from its minimum."""
        is_converging = self.losses[1] < _CONVERGING * self.losses[0]
        is_noise = (self.n_changes >= _LEAST_CHANGES) & (self.correlation < _SURELY_NOISE)
        return is_noise & (self.reordered > _REORDERED) & ~is_converging

    @property
    def are_a_goal(self) -> Array:
        return self.correlation > _SURELY_A_GOAL


def probes_in(box: Box, stream: Stream) -> Array:
    centre = (box.start_lower + box.start_upper) / 2
    offsets = stream.bell((box.n_dims, N_PROBES), box.dtype)
    return box.snap(box.clip(centre + _PROBE_DISTANCE * box.scale * offsets))


def share_reordered(before: Array, after: Array) -> Array:
    """Of neighbouring entries, the share that the two lists of costs put in opposite orders."""
    orders = [jnp.sign(jnp.nan_to_num(jnp.diff(costs))) for costs in (before, after)]
    return (orders[0] * orders[1] < 0).mean()


class Tracker(NamedTuple):
    """A descent by costs that grows young again while its average lags behind.

    Both the average and the mean are evaluated on every batch. Under noise alone the average is
    the better one, so if it is surely worse, the goal has moved or has not been reached yet.
    """

    descent: NoisyDescent
    lag_size: Array  # the running root mean square of the average's cost above the mean's
    lag: Array  # the running mean of that, in those units
    n_surprises: Array  # batches in a row whose slope was far steeper than usual

    @staticmethod
    def around(centre: Array, pairs: Pairs, box: Box, stream: Stream) -> "Tracker":
        descent = NoisyDescent.of(around(centre, _FIRST_WIDTH, box), pairs).sampled(stream)
        return Tracker(descent, jnp.zeros((), box.dtype), jnp.zeros((), box.dtype), jnp.int32(0))

    @property
    def has_lost_its_goal(self) -> Array:
        """The goal has jumped. A method finds it again much sooner than small steps do."""
        return self.n_surprises >= _SURPRISES_OF_A_JUMP

    def points(self, pairs: Pairs, box: Box) -> Array:
        """The next candidates. The last is the estimate of the minimum."""
        descent = self.descent
        return box.snap(box.clip(jnp.hstack([descent.positions(pairs, box), descent.average])))

    def after(self, costs: Array, pairs: Pairs, box: Box, stream: Stream) -> "Tracker":
        costs = pairs.without_failures(costs)
        sizes = self.descent.sizes
        steepness = jnp.where(sizes.odd > 0, rms(pairs.odd(costs)) / sizes.odd, 0)
        n_surprises = jnp.where(steepness > _SURPRISE, self.n_surprises + 1, 0)
        # One wild batch would set the units of the descent, and so its steps, for a long time.
        changes = costs - self.descent.last_cost
        loudness = jnp.where(sizes.noise > 0, jnp.abs(pairs.at_mean(changes)[0]) / sizes.noise, 0)
        wildness = jnp.maximum(steepness, loudness) / _MOST_OF_A_BATCH
        costs = jnp.where(wildness > 1, self.descent.last_cost + changes / wildness, costs)
        moment = Moment(cooling=jnp.zeros(()), by_costs=jnp.bool_(True))
        descent = self.descent.learned(costs, pairs, box, moment)

        rate = descent.memory_rate
        excess = costs[-1:] - pairs.at_mean(costs)
        lag_size = renewed(self.lag_size, excess, rate)
        lag = self.lag + rate * (in_units(excess[0], lag_size) - self.lag)
        lags = lag > _SURELY * jnp.sqrt(rate / 2)  # the root is the standard error of `lag`
        descent = select(lags, descent._replace(age=_REJUVENATION * descent.age), descent)
        return Tracker(descent.sampled(stream), lag_size, lag, n_surprises)
