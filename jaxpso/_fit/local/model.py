"""The user's functions for a batch of fits: their values, and their derivatives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.objective import Objective
from jaxpso._fit.local import differences, linear
from jaxpso._fit.local.linearization import Derivatives, Linearization, from_derivatives
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Scoring
from jaxpso._inputs import each
from jaxpso._jax.hints import any_in_batch, on_cpu, prevent_fusion
from jaxpso._jax.trees import select, static, struct


class FitValues(NamedTuple):
    residuals: Array  # (m, K, B)
    inequalities: Array | None  # (c, K, B)
    scoring: Scoring | None = None

    def derivatives(self, differentiate: Callable[[Array], Array]) -> Derivatives:
        """By differences, where the K points are probes around the last."""
        values = self.residuals if self.scoring is None else self.scoring.values
        derivatives = jax.tree.map(differentiate, Derivatives(values, self.inequalities))
        if self.scoring is None:
            return derivatives
        scoring = jax.tree.map(lambda part: part[:, -1], self.scoring)
        return derivatives.scored(scoring, linear.length(self.residuals[:, -1]))


@struct
class FitModel:
    """What differs between the fits is an `Each` in `objective`, and a column of `box`."""

    objective: Objective
    box: Box
    busy_bytes: int | None = static(default=None)  # as in `Placement`
    repairs: bool = static(default=True)  # differences stand in for derivatives that are not finite

    def values(self, points: Array, wanted: Array) -> FitValues:
        """At `points` of shape (K, n, B). Plain Python is called only for the `wanted` fits."""

        def of_one(objective: Objective, points: Array, wanted: Array) -> FitValues:
            found = objective(points.T, None, wanted)
            assert found.residuals is not None
            scoring = found.scoring if objective.scoring else None
            return FitValues(found.residuals.astype(points.dtype), found.inequalities, scoring)

        return each.vmap(of_one, self.objective, axis=-1)(points, wanted)

    def points(self, positions: Array) -> Array:
        """What `positions` of shape (K, n, B) stand for."""
        return jax.vmap(self.box.snap)(positions)

    def linearize(self, position: Array, wanted: Array, longest: Any = jnp.inf) -> Linearization:
        """With JAX's derivatives where it has finite ones, and else with forward differences.

        A finite residual often has no finite derivative: (t / a) ** b at t = 0 gives 0 times
        infinity, and that NaN spreads to the derivatives by all other parameters.
        """
        n_points = None
        observations = self.objective.observations
        if observations is not None:
            n_points = jnp.broadcast_to(each.rows_of(observations.n_points), wanted.shape)
        if not self.objective.derivatives:
            return from_derivatives(
                position, self.forward_differences(position, wanted, longest), n_points
            )
        exact = self.derivatives(position)
        found = from_derivatives(position, exact, n_points)
        if not self.repairs:
            return found
        needs_repair = wanted & found.lacks_derivatives

        def repaired() -> Linearization:
            estimates = self.forward_differences(position, wanted, longest)
            derivatives = jax.tree.map(
                lambda a, b: jnp.where(jnp.isfinite(a), a, b), exact, estimates
            )
            return select(needs_repair, from_derivatives(position, derivatives, n_points), found)

        # An accelerator would wait for the host at a branch, so it always takes the differences.
        return jax.lax.cond(~on_cpu() | any_in_batch(needs_repair.any()), repaired, lambda: found)

    def derivatives(self, position: Array) -> Derivatives:
        point = self.box.snap(position)
        found = each.vmap(Objective.linearized, self.objective, axis=-1)(point)
        widths = jnp.broadcast_to(self.box.scale * self.box.slopes(point), point.shape)
        units = jnp.concatenate([widths, jnp.ones_like(point[:1])])[:, None]
        values = found.residuals if found.scoring is None else found.scoring.values
        unscaled = Derivatives(values, found.inequalities)
        derivatives = jax.tree.map(lambda part: part * units, unscaled)
        if position.shape[-1] > 1:  # or else XLA would transpose them again for each use
            derivatives = jax.tree.map(prevent_fusion, derivatives)
        if found.scoring is None:
            return derivatives
        if self.objective.scoring == "steps":  # a deviance has no unit, and needs no slow scaling
            return derivatives.scored(found.scoring, jnp.sqrt((found.residuals**2).sum(0)))
        return derivatives.scored(found.scoring, linear.length(found.residuals))

    def forward_differences(self, position: Array, wanted: Array, longest: Any) -> Derivatives:
        probes = differences.forward_probes(position, self.box, longest)
        values = self.values(self.points(probes), wanted)
        return values.derivatives(lambda part: differences.forward(probes, part, self.box))

    def has_nan_data(self) -> Any:
        """(B,): whether a fit's own data holds a number that is not finite, and is no gap."""
        if self.objective.observations is not None:
            return each.rows_of(self.objective.observations.n_points) == 0
        found: bool | Array = False
        for leaf in jax.tree.leaves(self.objective):
            if isinstance(leaf, each.Each) and jnp.issubdtype(leaf.dtype, jnp.inexact):
                rows = leaf.rows.reshape(len(leaf.rows), math.prod(leaf.shape))
                found |= ~jnp.isfinite(rows).all(1)
        return found
