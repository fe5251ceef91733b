"""Computes the tangents of one minimum and of its cost, in the notation of `__init__.py`.

With ∂ the change at a fixed x and λ, that of the cost is ∂L, and that of x solves

    ∇ₓ²L dx + ∇gᵀ dλ = -∂∇ₓL
    ∇g dx            = -∂g

in the free coordinates. A coordinate on a wall moves with that wall.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._implicit import kinks, minimum
from jaxpso._implicit.minimum import Minimum, ParametricProblem
from jaxpso._implicit.undefined import nan_where

T = TypeVar("T")

stop = jax.lax.stop_gradient


class Perturbation(NamedTuple):
    """A change of θ: those leaves of a `ParametricProblem` that move, with their tangents.

    `results.py` makes it from the inputs of its derivative rule. `problem_of` rebuilds the problem
    with other `values` in the place of these leaves.
    """

    problem_of: Callable[[list[Array]], ParametricProblem]
    values: list[Array]
    tangents: list[Array]

    @property
    def problem(self) -> ParametricProblem:
        return self.problem_of(self.values)

    @property
    def source(self) -> Array:
        """Returns a scalar tangent that depends on all of `tangents`, for `nan_where`."""
        return sum((tangent.sum() for tangent in self.tangents), jnp.zeros(()))

    def unless(self, is_undefined: Array) -> "Perturbation":
        """Returns this change with its tangents set to zero if `is_undefined`.

        In reverse mode, that keeps the NaN of a failed run away from the data that runs share.
        """
        return self._replace(tangents=[jnp.where(is_undefined, 0, t) for t in self.tangents])

    def tangent_of(self, function: Callable[..., T], *pairs: tuple[Array, Array]) -> T:
        """Returns the tangent of `function(problem, ...)` under this change.

        `pairs` holds the value and the tangent of each further argument.
        """
        values = [value for value, _ in pairs]
        tangents = [tangent for _, tangent in pairs]

        def flat(leaves: list[Array], others: list[Array]) -> T:
            return function(self.problem_of(leaves), *others)

        try:
            return jax.jvp(flat, (self.values, values), (self.tangents, tangents))[1]
        except TypeError:  # It has only a reverse mode, so its Jacobians are written out.
            outputs = jax.eval_shape(flat, self.values, values)
            jacobians = jax.jacrev(flat, (0, 1))(self.values, values)

        def contracted(
            output: jax.ShapeDtypeStruct, parts: tuple[list[Array], list[Array]]
        ) -> Array:
            pairs = zip([*parts[0], *parts[1]], [*self.tangents, *tangents], strict=True)
            return sum(
                (jnp.tensordot(a, t, t.ndim, precision="highest") for a, t in pairs),
                jnp.zeros((), output.dtype),
            )

        return jax.tree.map(contracted, outputs, jacobians)


def of_cost(perturbation: Perturbation, box: Box, x: Array, has_failed: Array) -> Array:
    """Returns the tangent of the lowest cost, which is ∂L with the walls as constraints.

    It needs no Hessian, so it holds in a flat valley too. It is NaN if the search `has_failed`.
    """
    problem = perturbation.problem
    masked = perturbation.unless(has_failed)
    point = minimum.with_active_set(stop(problem), box, stop(x))._replace(x=x)
    multipliers, is_unique = point.multipliers(problem)
    slopes = jnp.where(point.is_on_a_wall, point.gradient(problem, multipliers) / point.widths, 0)
    of_walls = masked.tangent_of(
        lambda problem: jnp.where(point.is_on_a_wall, point.walls(problem), 0)
    )
    of_constraints = jnp.where(
        point.active.constraints, masked.tangent_of(lambda problem: problem.g(x)), 0
    )
    is_steep = ~jnp.isfinite(slopes)
    tangent = masked.tangent_of(lambda problem: problem.f(x)) + (multipliers * of_constraints).sum()
    tangent += (jnp.where(is_steep, 0, slopes) * of_walls).sum()
    tangent += nan_where(is_steep, of_walls).sum()
    if len(multipliers):
        is_unique &= ~_multipliers_jump(stop(problem), stop(point), box, stop(multipliers))
        tangent += nan_where(~is_unique, of_constraints.sum() + of_walls.sum())
    tangent += _at_a_kink(masked, box, stop(x)).astype(x.dtype)
    return jnp.where(has_failed, 0, tangent) + nan_where(
        has_failed, perturbation.source.astype(x.dtype)
    )


def _multipliers_jump(
    problem: ParametricProblem, point: Minimum, box: Box, multipliers: Array
) -> Array:
    """Returns whether λ differs on the two sides of a kink, so that neither has the true one."""
    check = kinks.look_downhill(lambda x: problem.lagrangian(x, multipliers), box, point.x)
    sides = jax.vmap(lambda x: point._replace(x=x).multipliers(problem)[0])(check.points)
    return check.has_kink & kinks.jumps(*sides).any()


def _at_a_kink(perturbation: Perturbation, box: Box, x: Array) -> Array:
    """Returns a tangent that is NaN where a kink or a jump beside `x` leaves no derivative.

    At a kink, that concerns only the leaves by which the cost has another slope on each side. At a
    jump it concerns all.
    """
    problem = stop(perturbation.problem)
    values = stop(perturbation.values)
    around, has_kink, has_jump = kinks.look_downhill(problem.f, box, x)
    tangent = nan_where(has_jump, perturbation.source)

    def slopes(x: Array) -> list[Array]:
        return jax.grad(lambda values: perturbation.problem_of(values).f(x))(values)

    try:
        sides = jax.vmap(slopes)(around)
    except (TypeError, ValueError, NotImplementedError):  # It has no reverse mode.
        return tangent + nan_where(has_kink, perturbation.source)
    for leaf_tangent, side in zip(perturbation.tangents, sides, strict=True):
        jumps = has_kink & kinks.jumps(*side)
        undefined = nan_where(jumps.any(), jnp.where(jumps, leaf_tangent, 0).sum())
        tangent += undefined.astype(tangent.dtype)
    return tangent


def of_position(perturbation: Perturbation, box: Box, x: Array, has_failed: Array) -> Array:
    """Returns the tangent of the minimum `x`, after Newton's method has refined it.

    It is NaN if the search `has_failed`. If the minimum is not smooth and strict, it is NaN for all
    coordinates but the integers, whose tangent is zero.
    """
    constant = stop(perturbation.problem)
    point, is_strict = minimum.refined(constant, minimum.with_active_set(constant, box, stop(x)))
    is_undefined = has_failed | ~is_strict
    # The step is a constant, so that the second derivatives see how x moves.
    point = point._replace(x=x + jnp.where(is_undefined, 0, point.x - stop(x)))
    problem = perturbation.problem
    masked = perturbation.unless(is_undefined)
    multipliers, _ = point.multipliers(problem)

    def conditions(problem: ParametricProblem, x: Array) -> tuple[Array, Array]:
        return point._replace(x=x).gradient(problem, multipliers), problem.g(x)

    of_walls = masked.tangent_of(
        lambda problem: jnp.where(point.is_on_a_wall, point.walls(problem), 0)
    )
    r, s = masked.tangent_of(conditions, (point.x, of_walls))
    r = jnp.where(point.active.is_free, r, 0)
    s = jnp.where(point.active.constraints, s, 0)
    in_widths, _ = point.system(problem, multipliers).solve(r, s)
    tangent = in_widths * point.widths + of_walls
    is_missing = has_failed | (is_undefined & ~point.is_whole)
    return jnp.where(is_undefined, 0, tangent) + nan_where(
        is_missing, perturbation.source.astype(x.dtype)
    )
