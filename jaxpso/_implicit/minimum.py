"""Finds the active set at a point that a search has found, and takes Newton steps on it.

The notation is that of `__init__.py`. A Newton step (Δx, Δλ) in the free coordinates solves

    ∇ₓ²L Δx + ∇gᵀ Δλ = -∇ₓL
    ∇g Δx            = -g

and takes the other coordinates to their walls (Nocedal and Wright, 2006, section 18.1).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._evaluate.traced.term import Term
from jaxpso._flat.box import Box
from jaxpso._implicit.kkt import ActiveSet, KKTSystem, product
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import EitherArray, select

# These three are in widths of the box.
_NEAR = 3e-3  # A wall or a constraint within this distance may be active.
_FAR = 0.05  # A point whose Newton step is longer is no minimum.
_ROUNDING = {"float32": 1e-4, "float64": 1e-7}  # A shorter Newton step says nothing.

# At a smooth, strict minimum each Newton step is at most this share of the one before. At a kink
# the steps do not shrink.
_CONTRACTION = 0.3
# The inverse Hessian may change by this share over a step. In a flat valley it is all rounding, and
# changes more.
_MOST_CHANGE = 0.3
_MOST_IMBALANCE = 0.1  # The constraints may leave this share of the cost's gradient unbalanced.
# Walls and constraints leave the active set in this many rounds, since each that leaves changes the
# multipliers of the others.
_RELEASES = 3


class ParametricProblem(NamedTuple):
    """The cost, the constraints and the bounds, as a pytree whose leaves are all that they read.

    Those leaves are θ, by which `tangents.py` differentiates.
    """

    cost: Term
    constraints: tuple[Term, ...]
    lower: Array  # (n,): The bounds are in the values that the objective gets.
    upper: Array

    def f(self, x: Array) -> Array:
        """Returns the cost at `x`."""
        return self.cost.at(x).cost.astype(x.dtype)

    def constraints_by_kind(self, x: Array) -> list[Array]:
        """Returns two vectors: the values of all inequalities, and those of all equalities."""
        answers = [term.at(x) for term in self.constraints]
        parts = ([a.inequalities for a in answers], [a.equalities for a in answers])
        return [
            jnp.concatenate([x[:0], *(p.astype(x.dtype) for p in of_kind if p is not None)])
            for of_kind in parts
        ]

    def g(self, x: Array) -> Array:
        """Returns the values of all constraints at `x`, with the inequalities first."""
        return jnp.concatenate(self.constraints_by_kind(x))

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        """Returns L. A constraint whose multiplier is zero is left out, even if it is NaN."""
        return self.f(x) + (multipliers * jnp.where(multipliers != 0, self.g(x), 0)).sum()


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """Differentiates `function` at `x`, in reverse mode if it has one, and else in forward mode.

    Diffrax has only a reverse mode, and a while loop has none.
    """
    try:
        return jax.jacrev(function)(x)
    except (TypeError, ValueError, NotImplementedError):
        return jax.jacfwd(function)(x)


class Minimum(NamedTuple):
    """A point x with the walls and constraints that hold it. `with_active_set` makes one.

    Its methods differentiate by the offset from x, in units of `widths`.
    """

    x: Array  # (n,)
    widths: Array  # (n,): A width of the box changes x by this much, to first order.
    is_whole: Array  # (n,): The coordinate is an integer, and so never moves.
    is_upper: Array  # (n,): The nearer wall is the upper one.
    active: ActiveSet

    def walls(self, problem: ParametricProblem) -> Array:
        """Returns the nearer wall of each coordinate."""
        return jnp.where(self.is_upper, problem.upper, problem.lower)

    @property
    def is_on_a_wall(self) -> Array:
        return ~self.active.is_free & ~self.is_whole

    def gradient(self, problem: ParametricProblem, multipliers: Array) -> Array:
        """Returns ∇ₓL, which for `multipliers` of zero is the gradient of the cost."""
        return jacobian(lambda x: problem.lagrangian(x, multipliers), self.x) * self.widths

    def rows(self, problem: ParametricProblem) -> Array:
        """Returns ∇g of shape (c, n), for all constraints, whether they are active or not."""
        if not len(self.active.constraints):
            return jnp.zeros((0, len(self.x)), self.x.dtype)
        return jacobian(problem.g, self.x) * self.widths

    def hessian(self, problem: ParametricProblem, multipliers: Array) -> Array:
        """Returns ∇ₓ²L."""

        def gradient(x: Array) -> Array:
            return self._replace(x=x).gradient(problem, multipliers)

        return jacobian(gradient, self.x) * self.widths

    def multipliers(self, problem: ParametricProblem) -> tuple[Array, Array]:
        """Returns the λ that comes closest to ∇ₓL = 0, and whether it is the only such one."""
        zeros = jnp.zeros(len(self.active.constraints), self.x.dtype)
        if not len(zeros):
            return zeros, jnp.bool_(True)
        identity = jnp.eye(len(self.x), dtype=self.x.dtype)
        system = KKTSystem.of(
            identity, self.rows(problem), self.active, jnp.zeros((), self.x.dtype)
        )
        gradient = jnp.where(self.active.is_free, self.gradient(problem, zeros), 0)
        _, multipliers = system.solve(gradient, zeros)
        return multipliers, system.is_regular

    def system(self, problem: ParametricProblem, multipliers: Array) -> KKTSystem:
        hessian = self.hessian(problem, multipliers)
        slope = jnp.abs(jnp.where(self.active.is_free, self.gradient(problem, 0 * multipliers), 0))
        return KKTSystem.of(hessian, self.rows(problem), self.active, slope.max())


class _NewtonStep(NamedTuple):
    """What `refined` compares between two Newton steps, to tell whether they converge."""

    length: Array  # This is the largest move of a coordinate, in widths of the box.
    variances: Array  # (n,): This is the diagonal of `KKTSystem.inverse`.
    is_regular: Array


def with_active_set(problem: ParametricProblem, box: Box, x: Array) -> Minimum:
    """Returns `x` with its active set: the near walls and constraints that it is pushed against.

    In a box that is far wider than its problem, more of them are near than can be active. Then they
    must be near compared with the size of x, if that leaves the gradient in balance.
    """
    by_box = _with_active_set(problem, box, x, _NEAR)
    if not len(by_box.active.constraints):
        return by_box
    size = jnp.where(by_box.is_whole, 0, jnp.abs(x) / by_box.widths).max()
    by_size = _with_active_set(problem, box, x, _NEAR * jnp.minimum(size, 1))
    multipliers, is_unique = by_size.multipliers(problem)
    unbalanced, whole = (
        jnp.linalg.norm(jnp.where(by_size.active.is_free, by_size.gradient(problem, weights), 0))
        for weights in (multipliers, 0 * multipliers)
    )
    is_balanced = is_unique & (unbalanced <= _MOST_IMBALANCE * whole)
    return select(~by_box.multipliers(problem)[1] & is_balanced, by_size, by_box)


def _with_active_set(
    problem: ParametricProblem, box: Box, x: Array, near: Array | float
) -> Minimum:
    """Activates all within `near` widths of the box, then releases what `x` is pulled away from."""
    is_whole = jnp.zeros(len(x), bool) if box.integral is None else jnp.asarray(box.integral)[:, 0]
    widths = jnp.asarray(box.scale)[:, 0] * box._replace(integral=None).slopes(x[:, None])[:, 0]
    widths = jnp.where(widths > 0, widths, 1)
    is_fixed = problem.lower == problem.upper
    is_near = jnp.minimum(x - problem.lower, problem.upper - x) <= near * widths
    inequalities, equalities = problem.constraints_by_kind(x)
    values = jnp.concatenate([inequalities, equalities])
    is_equality = _is_equality(problem, x)
    point = Minimum(
        x=x,
        widths=widths,
        is_whole=is_whole,
        is_upper=problem.upper - x < x - problem.lower,
        active=ActiveSet(~is_near & ~is_whole, is_equality),
    )
    reach = jnp.linalg.norm(jnp.where(is_whole, 0, point.rows(problem)), axis=1)
    is_close = (is_equality | (values >= -near * reach)) & (reach > 0)
    point = point._replace(active=point.active._replace(constraints=is_close))

    def release(_: Array, point: Minimum) -> Minimum:
        multipliers, is_unique = point.multipliers(problem)
        slopes = point.gradient(problem, multipliers)
        point = point._replace(is_upper=jnp.where(is_fixed, slopes < 0, point.is_upper))
        pulls_away = jnp.where(point.is_upper, slopes > 0, slopes < 0) & ~is_whole & is_unique
        is_slack = (multipliers < 0) & ~is_equality
        active = ActiveSet(point.active.is_free | pulls_away, point.active.constraints & ~is_slack)
        return point._replace(active=active)

    return jax.lax.fori_loop(0, _RELEASES if len(values) else 1, release, match_sharding(point, x))


def refined(problem: ParametricProblem, point: Minimum) -> tuple[Minimum, Array]:
    """Returns the point after Newton's method, and whether that showed a smooth, strict minimum.

    A wall or a constraint whose multiplier has the wrong sign leaves the active set.
    """
    is_equality = _is_equality(problem, point.x)
    is_fixed = problem.lower == problem.upper

    def newton(point: Minimum) -> tuple[Array, ActiveSet, KKTSystem]:
        """Returns the Newton step, the active set that its multipliers leave, and its system."""
        multipliers, _ = point.multipliers(problem)
        hessian = point.hessian(problem, multipliers)
        rows = point.rows(problem)
        gradient = point.gradient(problem, multipliers)
        system = point.system(problem, multipliers)
        to_walls = jnp.where(point.is_on_a_wall, (point.walls(problem) - point.x) / point.widths, 0)
        pushed = jnp.where(to_walls != 0, hessian * to_walls, 0).sum(1)
        values = problem.g(point.x) + jnp.where(to_walls != 0, rows * to_walls, 0).sum(1)
        step, change = system.solve(
            jnp.where(point.active.is_free, gradient + pushed, 0),
            jnp.where(point.active.constraints, values, 0),
        )
        slopes = gradient + pushed + product(hessian, step) + product(change, rows)
        pulls_away = jnp.where(point.is_upper, slopes > 0, slopes < 0) & ~point.is_whole & ~is_fixed
        is_slack = (multipliers + change < 0) & ~is_equality
        active = ActiveSet(point.active.is_free | pulls_away, point.active.constraints & ~is_slack)
        return step + to_walls, active, system

    def iteration(point: Minimum, moves: Array) -> tuple[Minimum, _NewtonStep]:
        step, active, system = newton(point)
        x = jnp.clip(point.x + step * point.widths, problem.lower, problem.upper)
        after = select(moves, point._replace(x=x), point._replace(active=active))
        variances = jnp.diagonal(system.inverse)
        return after, _NewtonStep(jnp.abs(step).max(), variances, system.is_regular)

    # Twice it only updates the active set, and twice it steps. One scan compiles only once.
    moves = jnp.array([False, False, True, True])
    after, steps = jax.lax.scan(iteration, match_sharding(point, point.x), moves)
    first = jax.tree.map(lambda leaf: leaf[-2], steps)
    second = jax.tree.map(lambda leaf: leaf[-1], steps)
    rounding = _ROUNDING[point.x.dtype.name]
    converges = (first.length < _FAR) & (second.length <= _CONTRACTION * first.length + rounding)
    allowed = _MOST_CHANGE * first.variances + _rounding_of_variances(first.variances, point)
    is_steady = (jnp.abs(second.variances - first.variances) <= allowed).all()
    return after, first.is_regular & second.is_regular & converges & is_steady


def _rounding_of_variances(variances: Array, point: Minimum) -> Array:
    """Returns how far rounding may change `variances`, or zero if no constraint is active.

    In the directions that active constraints hold, the variances are mere rounding.
    """
    return float(jnp.finfo(variances.dtype).eps) * variances.max() * point.active.constraints.any()


def _is_equality(problem: ParametricProblem, x: Array) -> EitherArray:
    """Returns which of the c constraint values belong to equalities."""
    inequalities, equalities = jax.eval_shape(problem.constraints_by_kind, x)
    return np.arange(inequalities.size + equalities.size) >= inequalities.size
