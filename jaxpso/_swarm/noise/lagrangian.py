"""Constraints and failures under noise. A descent needs one number, so they become a part of it.

This is an augmented Lagrangian, adapted much as by Atamna, Auger and Hansen (2016). A constraint
with the value c, the multiplier λ and the weight ω adds

    λ c + ω c² / 2

where an inequality's c counts as no less than -λ / ω. ω is set so that the second term, over one
step of the search, is a fraction of what the cost changes by. λ grows while the mean violates c.

The mean of that term is not the term of the mean. So a noisy constraint adds only its tangent,

    (λ + ω c̄) c

where c̄ is the recent mean of c at the centre of the search.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._swarm.noise.pairs import Pairs
from jaxpso._swarm.noise.sizes import in_units, renewed

_STIFFNESS = 0.3
_MOST_STEPS_IN_A_UNIT = 10  # a flat indicator would otherwise get an endless weight
_RATE = 0.1  # of the running sizes
_NOISE_RATE = 0.02  # slower, since the indicator of a rare event is constant for long
_LEVEL_RATE = 0.3
_ROUNDING = 1e-3  # of a constraint's size: equal points may differ by this without any noise
_INSIDE = 3.5  # standard errors of the last check, by which a noisy inequality is to hold
_MARGINS_IN_REACH = 4  # by which the neighbours in a race may change a noisy constraint
_MOST_PULL = 10  # of a noisy constraint, over the cost: more would take too long to fall again
_NOISY_HASTE = 2  # times the rate of an exact constraint, since it must settle to its margin
_CLEARANCE = 1.5  # steps, by which an inequality is to hold if points beyond it get no cost


class Lagrangian(NamedTuple):
    """All but the first two have an entry for each constraint, with inequalities first."""

    cost_size: Array  # rms(odd) of the cost
    spares: Array  # whether `keep_feasible` has spared a point
    sizes: Array  # rms(odd) of each constraint
    noise_in_a_step: Array  # its standard deviation from key to key
    noise_in_a_race: Array  # the same over several steps, which shows a change of minibatch too
    levels: Array  # c̄
    lowest: Array  # of all its draws
    margins: Array  # by which it is to hold
    multipliers: Array

    @staticmethod
    def unknown(n_constraints: int, dtype: Any) -> "Lagrangian":
        zeros = jnp.zeros(n_constraints, dtype)
        return Lagrangian(jnp.zeros((), dtype), jnp.bool_(False), *[zeros] * 7)

    @property
    def noise(self) -> Array:
        return jnp.maximum(self.noise_in_a_step, self.noise_in_a_race)

    @property
    def is_noisy(self) -> Array:
        return self.noise > _ROUNDING * self.sizes

    def sized(self, costs: Array, values: Array, is_spared: Array, pairs: Pairs) -> "Lagrangian":
        """Takes in the costs and the constraints' `values` of one iteration."""
        at_mean = pairs.at_mean(values)
        changes = _finite(at_mean - jnp.roll(at_mean, 1, 1)) / 2**0.5
        level = _finite_mean(at_mean, self.levels)
        return self._replace(
            cost_size=renewed(self.cost_size, pairs.odd(costs), _RATE),
            spares=self.spares | is_spared.any(),
            sizes=renewed(self.sizes, _finite(pairs.odd(values)), _RATE),
            noise_in_a_step=renewed(self.noise_in_a_step, changes, _NOISE_RATE),
            levels=self.levels + _LEVEL_RATE * (level - self.levels),
            lowest=jnp.minimum(self.lowest, _finite(values).min(1)),
        )

    def with_margins(self, is_inequality: Array, n_checks: Array) -> "Lagrangian":
        """Sets by how much each constraint is to hold, if `n_checks` draws will judge it."""
        for_noise = _INSIDE * self.noise / jnp.sqrt(jnp.maximum(n_checks, 1))
        for_noise = jnp.minimum(for_noise, -self.lowest / 2)  # a chance cannot fall below 0
        for_sparing = jnp.where(self.spares, _CLEARANCE * self.sizes, 0)
        return self._replace(margins=jnp.where(is_inequality, for_noise + for_sparing, 0))

    def useful_share(self) -> Array:
        """Of a step: how far it takes to move an active noisy constraint by several margins."""
        is_active = self.is_noisy & (self.multipliers != 0)
        aim = jnp.maximum(_MARGINS_IN_REACH * self.margins, self.noise / 2)
        return jnp.where(is_active, jnp.minimum(in_units(aim, self.sizes), 1), 1).min()

    def penalties(self, values: Array, is_inequality: Array) -> Array:
        """For each particle. They are not finite where a constraint has failed."""
        pull = (self.multipliers * self._units)[:, None]
        stiffness = self._stiffness[:, None]
        least = self._least(is_inequality)[:, None]
        values = in_units(values + self.margins[:, None], self._units[:, None])
        counted = jnp.maximum(values, least)
        whole = pull * counted + stiffness * counted**2 / 2
        level = jnp.maximum(in_units(self.levels + self.margins, self._units)[:, None], least)
        tangent = (pull + stiffness * level) * (values - level)
        return jnp.where(self.is_noisy[:, None], tangent, whole).sum(0)

    def raised(self, at_mean: Array, is_inequality: Array, rate: Array) -> "Lagrangian":
        """With the multipliers after one step of ascent, from the values `at_mean`."""
        excess = in_units(_finite_mean(at_mean, -self.margins) + self.margins, self._units)
        # Clipping the draws of a skewed constraint would move their mean.
        most = jnp.where(self.is_noisy, 30, 3)
        excess = jnp.where(self.is_noisy, excess, jnp.maximum(excess, self._least(is_inequality)))
        change = rate * in_units(self._stiffness * jnp.clip(excess, -most, most), self._units)
        multipliers = self.multipliers + jnp.where(self.is_noisy, _NOISY_HASTE, 1) * change
        most = jnp.where(
            self.is_noisy, in_units(_MOST_PULL * self._stiffness, self._units), jnp.inf
        )
        multipliers = jnp.clip(multipliers, -most, most)
        return self._replace(
            multipliers=jnp.where(is_inequality, jnp.maximum(multipliers, 0), multipliers)
        )

    @property
    def _units(self) -> Array:
        """What each constraint changes by over one step, or its noise if that is more."""
        return jnp.maximum(self.sizes, self.noise / 2)

    @property
    def _stiffness(self) -> Array:
        """ω times the square of a constraint's unit. A constant cost leaves it free."""
        steps_in_a_unit = jnp.minimum(in_units(self._units, self.sizes), _MOST_STEPS_IN_A_UNIT)
        share = jnp.where(self.is_noisy, jnp.maximum(steps_in_a_unit, 1), _STIFFNESS)
        return share * jnp.where(self.cost_size > 0, self.cost_size, 1)

    def _least(self, is_inequality: Array) -> Array:
        """The least value that counts, in units of the constraint."""
        return jnp.where(is_inequality, -self.multipliers * self._units / self._stiffness, -jnp.inf)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _finite_mean(values: Array, otherwise: Array) -> Array:
    """The mean of each row, without the draws that have failed."""
    count = jnp.isfinite(values).sum(1)
    return jnp.where(count > 0, _finite(values).sum(1) / jnp.maximum(count, 1), otherwise)
