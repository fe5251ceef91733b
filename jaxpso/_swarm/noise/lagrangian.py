"""Adds the constraints to the cost as penalties, since a noisy descent needs one number.

This is an augmented Lagrangian, adapted much as by Atamna, Auger and Hansen (2016). A constraint
with the value c, the multiplier λ and the weight ω adds

    λ c + ω c² / 2

where an inequality's c counts as no less than -λ / ω. ω is set so that the second term, over one
step of the search, is a fraction of what the cost changes by. λ grows while the mean violates c.

The mean of that term is not the term of the mean. So a noisy constraint adds only its tangent,

    (λ + ω c̄) c

where c̄ is the recent mean of c at the centre of the search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxpso._swarm.noise.pairs import Pairs
from jaxpso._swarm.noise.sizes import in_units, running_rms

# This is the fraction above, for a constraint without noise. A higher one holds the descent closer
# to the limit, but makes the valley along it narrower.
_STIFFNESS = 0.3
# The weight of a noisy constraint grows with the steps that it takes to change it by its noise.
# They count as at most this many, or a flat indicator would get an endless weight.
_MOST_STEPS_IN_A_UNIT = 10

# These are the weights of one iteration in the running sizes, in the noise, and in c̄. The noise
# has a long memory, since the indicator of a rare event is constant for long.
_SIZE_RATE = 0.1
_NOISE_RATE = 0.02
_LEVEL_RATE = 0.3
# Equal points may differ by this share of a constraint's size through rounding, without any noise.
_ROUNDING = 1e-3

# The descent aims inside a noisy inequality by this many standard errors of the final check. More
# would pass that check more surely, at a higher cost.
_ERRORS_INSIDE = 3.5
# If points beyond an inequality get no cost, the descent aims this many steps inside it.
_CLEARANCE = 1.5
# The neighbours in a race may change a noisy constraint by this many margins.
_MARGINS_IN_REACH = 4

# A noisy constraint pulls at most this many times as hard as its stiffness. A larger multiplier
# would take too long to fall again.
_MOST_PULL = 10
# Its multiplier moves this many times as fast as an exact one's, since it must settle to its
# margin.
_NOISY_RATE_FACTOR = 2
# One iteration's excess counts as at most this many units. The limit is far wider under noise,
# since clipping the draws of a skewed constraint would move their mean.
_MOST_EXACT_EXCESS = 3
_MOST_NOISY_EXCESS = 30


class Lagrangian(NamedTuple):
    """The multipliers of a noisy descent, and the running sizes that set their units.

    All fields but the first two have an entry for each constraint, with inequalities first.

    Attributes:
        cost_size: The running rms(odd) of the cost, which is what it changes by over one step.
        spares: Whether `keep_feasible` has kept any point from the objective.
        sizes: The running rms(odd) of the constraint.
        noise_in_a_step: Its standard deviation from key to key.
        noise_in_a_race: The same over several steps, which also shows a change of minibatch.
        levels: Its recent mean c̄ at the centre of the search.
        lowest: The lowest of all its draws, or 0 if none was lower.
        margins: By how much it is to hold.
        multipliers: Its λ.
    """

    cost_size: Array
    spares: Array
    sizes: Array
    noise_in_a_step: Array
    noise_in_a_race: Array
    levels: Array
    lowest: Array
    margins: Array
    multipliers: Array

    @staticmethod
    def unknown(n_constraints: int, dtype: DTypeLike) -> "Lagrangian":
        zeros = jnp.zeros(n_constraints, dtype)
        return Lagrangian(jnp.zeros((), dtype), jnp.bool_(False), *[zeros] * 7)

    @property
    def noise(self) -> Array:
        return jnp.maximum(self.noise_in_a_step, self.noise_in_a_race)

    @property
    def is_noisy(self) -> Array:
        return self.noise > _ROUNDING * self.sizes

    def with_sizes_updated(
        self, costs: Array, values: Array, is_spared: Array, pairs: Pairs
    ) -> "Lagrangian":
        """Takes in the costs and the constraints' `values` of one iteration."""
        at_mean = pairs.at_mean(values)
        changes = _finite(at_mean - jnp.roll(at_mean, 1, 1)) / 2**0.5
        level = _finite_mean(at_mean, self.levels)
        return self._replace(
            cost_size=running_rms(self.cost_size, pairs.odd(costs), _SIZE_RATE),
            spares=self.spares | is_spared.any(),
            sizes=running_rms(self.sizes, _finite(pairs.odd(values)), _SIZE_RATE),
            noise_in_a_step=running_rms(self.noise_in_a_step, changes, _NOISE_RATE),
            levels=self.levels + _LEVEL_RATE * (level - self.levels),
            lowest=jnp.minimum(self.lowest, _finite(values).min(1)),
        )

    def with_margins(self, is_inequality: Array, n_checks: Array) -> "Lagrangian":
        """Sets by how much each constraint is to hold, if `n_checks` draws will judge it."""
        for_noise = _ERRORS_INSIDE * self.noise / jnp.sqrt(jnp.maximum(n_checks, 1))
        # The margin must be within reach: a chance, for one, cannot fall below 0.
        for_noise = jnp.minimum(for_noise, -self.lowest / 2)
        for_sparing = jnp.where(self.spares, _CLEARANCE * self.sizes, 0)
        return self._replace(margins=jnp.where(is_inequality, for_noise + for_sparing, 0))

    def useful_share(self) -> Array:
        """Returns the share of a step that moves an active noisy constraint by a few margins."""
        is_active = self.is_noisy & (self.multipliers != 0)
        aim = jnp.maximum(_MARGINS_IN_REACH * self.margins, self.noise / 2)
        return jnp.where(is_active, jnp.minimum(in_units(aim, self.sizes), 1), 1).min()

    def penalties(self, values: Array, is_inequality: Array) -> Array:
        """Returns each particle's penalty. It is not finite where a constraint has failed."""
        pull = (self.multipliers * self._units)[:, None]
        stiffness = self._stiffness[:, None]
        least = self._least(is_inequality)[:, None]
        values = in_units(values + self.margins[:, None], self._units[:, None])
        counted = jnp.maximum(values, least)
        whole = pull * counted + stiffness * counted**2 / 2
        level = jnp.maximum(in_units(self.levels + self.margins, self._units)[:, None], least)
        tangent = (pull + stiffness * level) * (values - level)
        return jnp.where(self.is_noisy[:, None], tangent, whole).sum(0)

    def with_multipliers_updated(
        self, at_mean: Array, is_inequality: Array, rate: Array
    ) -> "Lagrangian":
        """Moves the multipliers by one step of ascent, from the values `at_mean`."""
        excess = in_units(_finite_mean(at_mean, -self.margins) + self.margins, self._units)
        most = jnp.where(self.is_noisy, _MOST_NOISY_EXCESS, _MOST_EXACT_EXCESS)
        excess = jnp.where(self.is_noisy, excess, jnp.maximum(excess, self._least(is_inequality)))
        change = rate * in_units(self._stiffness * jnp.clip(excess, -most, most), self._units)
        multipliers = self.multipliers + jnp.where(self.is_noisy, _NOISY_RATE_FACTOR, 1) * change
        most = jnp.where(
            self.is_noisy, in_units(_MOST_PULL * self._stiffness, self._units), jnp.inf
        )
        multipliers = jnp.clip(multipliers, -most, most)
        return self._replace(
            multipliers=jnp.where(is_inequality, jnp.maximum(multipliers, 0), multipliers)
        )

    @property
    def _units(self) -> Array:
        """Returns each constraint's change over a step, or half its noise if that is more."""
        return jnp.maximum(self.sizes, self.noise / 2)

    @property
    def _stiffness(self) -> Array:
        """Returns ω times the square of each constraint's unit.

        A constant cost gives it no scale, so the cost's size then counts as 1.
        """
        steps_in_a_unit = jnp.minimum(in_units(self._units, self.sizes), _MOST_STEPS_IN_A_UNIT)
        share = jnp.where(self.is_noisy, jnp.maximum(steps_in_a_unit, 1), _STIFFNESS)
        return share * jnp.where(self.cost_size > 0, self.cost_size, 1)

    def _least(self, is_inequality: Array) -> Array:
        """Returns the least value that counts, -λ / ω, in units of the constraint."""
        return jnp.where(is_inequality, -self.multipliers * self._units / self._stiffness, -jnp.inf)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _finite_mean(values: Array, otherwise: Array) -> Array:
    """Returns the mean of each row without its failed draws, or `otherwise` if all have failed."""
    count = jnp.isfinite(values).sum(1)
    return jnp.where(count > 0, _finite(values).sum(1) / jnp.maximum(count, 1), otherwise)
