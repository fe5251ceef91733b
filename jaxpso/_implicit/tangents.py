"""The tangents of one minimum and of its cost, in the notation of the package.

With ∂ the change at a fixed x and λ, that of the cost is ∂L, and that of x solves

    ∇ₓ²L dx + ∇gᵀ dλ = -∂∇ₓL
    ∇g dx            = -∂g

in the free coordinates. A coordinate on a wall moves with that wall.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._implicit import kinks, minimum
from jaxpso._implicit.minimum import Minimum, Parametric
from jaxpso._implicit.undefined import nan_where

stop = jax.lax.stop_gradient


class Perturbation(NamedTuple):
    """The leaves of a `Parametric` that have a tangent."""

    problem_of: Callable[[list[Array]], Parametric]
    values: list[Array]
    tangents: list[Array]

    @property
    def problem(self) -> Parametric:
        return self.problem_of(self.values)

    @property
    def source(self) -> Array:
        """A tangent that depends on all of them."""
        return sum((tangent.sum() for tangent in self.tangents), jnp.zeros(()))

    def unless(self, is_undefined: Array) -> "Perturbation":
        """In reverse mode, this keeps the NaN of a failed run from the data that runs share."""
        return self._replace(tangents=[jnp.where(is_undefined, 0, t) for t in self.tangents])

    def of(self, function: Callable[..., Any], *pairs: tuple[Array, Array]) -> Any:
        """The tangent of `function(problem, ...)`. `pairs` are its further values and tangents."""
        values = [value for value, _ in pairs]
        tangents = [tangent for _, tangent in pairs]

        def flat(own: list[Array], others: list[Array]) -> Any:
            return function(self.problem_of(own), *others)

        try:
            return jax.jvp(flat, (self.values, values), (self.tangents, tangents))[1]
        except TypeError:  # it has only a reverse mode, so its Jacobians are written out
            outputs = jax.eval_shape(flat, self.values, values)
            jacobians = jax.jacrev(flat, (0, 1))(self.values, values)

        def contracted(output: Any, parts: tuple[list[Array], list[Array]]) -> Array:
            pairs = zip([*parts[0], *parts[1]], [*self.tangents, *tangents], strict=True)
            return sum(
                (jnp.tensordot(a, t, t.ndim, precision="highest") for a, t in pairs),
                jnp.zeros((), output.dtype),
            )

        return jax.tree.map(contracted, outputs, jacobians)


def of_cost(moved: Perturbation, box: Box, x: Array, has_failed: Array) -> Array:
    """∂L, with the walls as constraints. It needs no Hessian, so it holds in a flat valley too."""
    problem = moved.problem
    own = moved.unless(has_failed)
    point = minimum.with_active_set(stop(problem), box, stop(x))._replace(x=x)
    multipliers, is_unique = point.multipliers(problem)
    slopes = jnp.where(point.is_on_a_wall, point.gradient(problem, multipliers) / point.widths, 0)
    of_walls = own.of(lambda problem: jnp.where(point.is_on_a_wall, point.walls(problem), 0))
    of_constraints = jnp.where(point.active.constraints, own.of(lambda problem: problem.g(x)), 0)
    is_steep = ~jnp.isfinite(slopes)
    tangent = own.of(lambda problem: problem.f(x)) + (multipliers * of_constraints).sum()
    tangent += (jnp.where(is_steep, 0, slopes) * of_walls).sum()
    tangent += nan_where(is_steep, of_walls).sum()
    if len(multipliers):
        is_unique &= ~_multipliers_jump(stop(problem), stop(point), box, stop(multipliers))
        tangent += nan_where(~is_unique, of_constraints.sum() + of_walls.sum())
    tangent += _at_a_kink(own, box, stop(x)).astype(x.dtype)
    return jnp.where(has_failed, 0, tangent) + nan_where(has_failed, moved.source.astype(x.dtype))


def _multipliers_jump(problem: Parametric, point: Minimum, box: Box, multipliers: Array) -> Array:
    """Whether they differ on the two sides of a kink, so that neither side has the true ones."""
    edge = kinks.edge(lambda x: problem.lagrangian(x, multipliers), box, point.x)
    sides = jax.vmap(lambda x: point._replace(x=x).multipliers(problem)[0])(edge.points)
    return edge.has_kink & kinks.jumps(*sides).any()


def _at_a_kink(moved: Perturbation, box: Box, x: Array) -> Array:
    """NaN for the values by which the cost has another slope on each side of a kink."""
    problem = stop(moved.problem)
    values = stop(moved.values)
    around, is_kinked, is_walled = kinks.edge(problem.f, box, x)
    tangent = nan_where(is_walled, moved.source)

    def slopes(x: Array) -> list[Array]:
        return jax.grad(lambda values: moved.problem_of(values).f(x))(values)

    try:
        sides = jax.vmap(slopes)(around)
    except (TypeError, ValueError, NotImplementedError):  # it has no reverse mode
        return tangent + nan_where(is_kinked, moved.source)
    for own, side in zip(moved.tangents, sides, strict=True):
        jumps = is_kinked & kinks.jumps(*side)
        tangent += nan_where(jumps.any(), jnp.where(jumps, own, 0).sum()).astype(tangent.dtype)
    return tangent


def of_position(moved: Perturbation, box: Box, x: Array, has_failed: Array) -> Array:
    constant = stop(moved.problem)
    point, is_strict = minimum.refined(constant, minimum.with_active_set(constant, box, stop(x)))
    is_undefined = has_failed | ~is_strict
    # The step is a constant, so that the second derivatives see how x moves.
    point = point._replace(x=x + jnp.where(is_undefined, 0, point.x - stop(x)))
    problem = moved.problem
    own = moved.unless(is_undefined)
    multipliers, _ = point.multipliers(problem)

    def conditions(problem: Parametric, x: Array) -> tuple[Array, Array]:
        return point._replace(x=x).gradient(problem, multipliers), problem.g(x)

    of_walls = own.of(lambda problem: jnp.where(point.is_on_a_wall, point.walls(problem), 0))
    r, s = own.of(conditions, (point.x, of_walls))
    r = jnp.where(point.active.is_free, r, 0)
    s = jnp.where(point.active.constraints, s, 0)
    in_widths, _ = point.system(problem, multipliers).solve(r, s)
    tangent = in_widths * point.widths + of_walls
    is_missing = has_failed | (is_undefined & ~point.is_whole)
    return jnp.where(is_undefined, 0, tangent) + nan_where(is_missing, moved.source.astype(x.dtype))
