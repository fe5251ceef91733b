"""Constraints under noise. A descent by costs needs one number, so they become a part of it.

This is an augmented Lagrangian, adapted much as by Atamna, Auger and Hansen (2016). A constraint
with the value c, the multiplier λ and the weight ω adds

    λ c + ω c² / 2

where an inequality's c counts as no less than -λ / ω. ω is set so that the second term, over one
step of the search, is a fraction of what the cost changes by. λ grows while the mean violates c.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._swarm.methods.noisy.pairs import Pairs
from jaxpso._swarm.methods.noisy.sizes import in_units, renewed

_STIFFNESS = 0.3
_RATE = 0.1  # of the running sizes
_CAUTION = 4  # standard deviations, by which a noisy inequality is kept from its limit
_CLEARANCE = 1.5  # steps, likewise, if points beyond it get no cost


class Lagrangian(NamedTuple):
    """All but the first three have an entry for each constraint, with inequalities first."""

    values: Array  # c: (constraints, particles)
    cost_size: Array  # rms(odd) of the cost
    spares: Array  # whether `keep_feasible` has spared a point
    sizes: Array  # rms(odd) of each constraint
    noise: Array  # its standard deviation from key to key
    multipliers: Array

    @staticmethod
    def unknown(n_constraints: int, n_particles: int, dtype: Any) -> "Lagrangian":
        zeros = jnp.zeros(n_constraints, dtype)
        values = jnp.zeros((n_constraints, n_particles), dtype)
        return Lagrangian(values, jnp.zeros((), dtype), jnp.bool_(False), zeros, zeros, zeros)

    def penalties(self, n_inequalities: int) -> Array:
        """For each particle. They are not finite where a constraint has failed."""
        least, values = self._in_steps(n_inequalities)
        counted = jnp.maximum(values, least)
        pull = (self.multipliers * self.sizes)[:, None]
        return (pull * counted + self._stiffness * counted**2 / 2).sum(0)

    def sized(self, costs: Array, is_spared: Array, pairs: Pairs) -> "Lagrangian":
        """After an iteration of a descent."""
        at_mean = pairs.at_mean(self.values)
        return self._replace(
            cost_size=renewed(self.cost_size, pairs.odd(costs).astype(self.sizes.dtype), _RATE),
            spares=self.spares | is_spared.any(),
            sizes=renewed(self.sizes, _finite(pairs.odd(self.values)), _RATE),
            noise=renewed(self.noise, _finite(at_mean - jnp.roll(at_mean, 1, 1)) / 2**0.5, _RATE),
        )

    def raised(self, pairs: Pairs, n_inequalities: int, rate: Array) -> "Lagrangian":
        """With the multipliers after one step of ascent."""
        least, values = self._in_steps(n_inequalities)
        excess = jnp.clip(_finite(jnp.maximum(pairs.at_mean(values), least)).mean(1), -3, 3)
        change = rate * in_units(self._stiffness * excess, self.sizes)
        return self._replace(multipliers=self.multipliers + change)

    @property
    def _stiffness(self) -> Array:
        """ω times the square of a constraint's size. A constant cost leaves it free."""
        return _STIFFNESS * jnp.where(self.cost_size > 0, self.cost_size, 1)

    def _in_steps(self, n_inequalities: int) -> tuple[Array, Array]:
        """The least value that counts, and c, both in units of the constraint's size."""
        is_inequality = jnp.arange(len(self.sizes)) < n_inequalities
        least = jnp.where(is_inequality, -self.multipliers * self.sizes / self._stiffness, -jnp.inf)
        margin = _CAUTION * self.noise + jnp.where(self.spares, _CLEARANCE * self.sizes, 0)
        margin = jnp.where(is_inequality, margin, 0)
        return least[:, None], in_units(self.values + margin[:, None], self.sizes[:, None])


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
