"""The user's functions for a batch of fits: their values, and their derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.objective import Objective
from jaxpso._fit.local import differences, linear
from jaxpso._fit.local.differences import NO_LIMITS, StepLimits
from jaxpso._fit.local.linearization import Derivatives, Linearization, from_derivatives
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Scoring
from jaxpso._inputs import each
from jaxpso._jax.hints import any_in_batch, on_cpu, prevent_fusion
from jaxpso._jax.trees import select, static, struct


class FitValues(NamedTuple):
    """The values of the user's functions at K points for each fit, from `FitModel.values`."""

    residuals: Array  # (m, K, B)
    inequalities: Array | None  # (c, K, B)
    scoring: Scoring | None = None

    def derivatives(self, differentiate: Callable[[Array], Array]) -> Derivatives:
        """Returns the derivatives by differences, if the K points are probes around the last.

        `differentiate` turns the values of one field at the probes into its part of `Derivatives`.
        """
        values = self.residuals if self.scoring is None else self.scoring.values
        derivatives = jax.tree.map(differentiate, Derivatives(values, self.inequalities))
        if self.scoring is None:
            return derivatives
        scoring = jax.tree.map(lambda part: part[:, -1], self.scoring)
        return derivatives.scored(scoring, linear.length(self.residuals[:, -1]))


@struct
class FitModel:
    """The user's functions, as the steps of a batch of fits evaluate and differentiate them.

    What differs between the fits is an `Each` in `objective`, or a column of `box`.
    """

    objective: Objective
    box: Box
    # This is `Placement.busy_bytes`, so None stands for a CPU.
    busy_bytes: int | None = static(default=None)
    # If this is true, differences stand in for derivatives that are not finite.
    repairs: bool = static(default=True)

    def values(self, points: Array, wanted: Array) -> FitValues:
        """Evaluates `points` of shape (K, n, B). Plain Python is called only for `wanted` fits."""

        def of_one(objective: Objective, points: Array, wanted: Array) -> FitValues:
            evaluation = objective(points.T, None, wanted)
            assert evaluation.residuals is not None
            scoring = evaluation.scoring if objective.scoring else None
            return FitValues(
                evaluation.residuals.astype(points.dtype), evaluation.inequalities, scoring
            )

        return each.vmap(of_one, self.objective, axis=-1)(points, wanted)

    def points(self, positions: Array) -> Array:
        """Returns the values that the user's functions get for `positions` of shape (K, n, B)."""
        return jax.vmap(self.box.snap)(positions)

    def linearize(
        self, position: Array, wanted: Array, limits: StepLimits = NO_LIMITS
    ) -> Linearization:
        """Returns the linear model of the residuals at `position`.

        It takes JAX's derivatives where there are finite ones, and else forward differences with
        steps within `limits`. A finite residual often has no finite derivative: (t / a) ** b
        at t = 0 gives 0 times infinity, and that NaN spreads to the derivatives by all other
        parameters.
        """
        n_points = None
        observations = self.objective.observations
        if observations is not None:
            n_points = jnp.broadcast_to(each.rows_of(observations.n_points), wanted.shape)
        if not self.objective.derivatives:
            return from_derivatives(
                position, self.forward_differences(position, wanted, limits), n_points
            )
        exact = self.derivatives(position)
        unrepaired = from_derivatives(position, exact, n_points)
        if not self.repairs:
            return unrepaired
        needs_repair = wanted & unrepaired.lacks_derivatives

        def repaired() -> Linearization:
            estimates = self.forward_differences(position, wanted, limits)
            derivatives = jax.tree.map(
                lambda a, b: jnp.where(jnp.isfinite(a), a, b), exact, estimates
            )
            return select(
                needs_repair, from_derivatives(position, derivatives, n_points), unrepaired
            )

        # An accelerator would wait for the host at a branch, so it always takes the differences.
        takes_differences = ~on_cpu() | any_in_batch(needs_repair.any())
        return jax.lax.cond(takes_differences, repaired, lambda: unrepaired)

    def derivatives(self, position: Array) -> Derivatives:
        """Returns JAX's derivatives at `position`, for steps in widths of the box."""
        point = self.box.snap(position)
        answer = each.vmap(Objective.linearized, self.objective, axis=-1)(point)
        widths = jnp.broadcast_to(self.box.scale * self.box.slopes(point), point.shape)
        units = jnp.concatenate([widths, jnp.ones_like(point[:1])])[:, None]
        values = answer.residuals if answer.scoring is None else answer.scoring.values
        unscaled = Derivatives(values, answer.inequalities)
        derivatives = jax.tree.map(lambda part: part * units, unscaled)
        if position.shape[-1] > 1:  # Unless they are stored, XLA transposes them for each use.
            derivatives = jax.tree.map(prevent_fusion, derivatives)
        if answer.scoring is None:
            return derivatives
        if self.objective.scoring == "steps":  # A deviance has no unit, and needs no slow scaling.
            return derivatives.scored(answer.scoring, jnp.sqrt((answer.residuals**2).sum(0)))
        return derivatives.scored(answer.scoring, linear.length(answer.residuals))

    def forward_differences(
        self, position: Array, wanted: Array, limits: StepLimits
    ) -> Derivatives:
        probes = differences.forward_probes(position, self.box, limits)
        values = self.values(self.points(probes), wanted)
        return values.derivatives(lambda part: differences.forward(probes, part, self.box))

    def has_nan_data(self) -> Array | bool:
        """Returns for each fit whether its own data holds a NaN or an infinity that is no gap."""
        if self.objective.observations is not None:
            return each.rows_of(self.objective.observations.n_points) == 0
        has_nan: bool | Array = False
        for leaf in jax.tree.leaves(self.objective):
            if isinstance(leaf, each.Each) and jnp.issubdtype(leaf.dtype, jnp.inexact):
                rows = leaf.rows.reshape(len(leaf.rows), math.prod(leaf.shape))
                has_nan |= ~jnp.isfinite(rows).all(1)
        return has_nan
