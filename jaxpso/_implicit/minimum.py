"""A problem near a point that a search has found: its active set, and Newton steps on it.

The notation is that of the package. A Newton step (Δx, Δλ) in the free coordinates solves

    ∇ₓ²L Δx + ∇gᵀ Δλ = -∇ₓL
    ∇g Δx            = -g

and takes the other coordinates to their walls (Nocedal and Wright, 2006, section 18.1).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._evaluate.traced.term import Term
from jaxpso._flat.box import Box
from jaxpso._implicit.kkt import Active, System, product
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import select

# In widths of the box.
_NEAR = 3e-3  # a wall or a constraint within this may be active
_FAR = 0.05  # a point whose Newton step is longer is no minimum
_ROUNDING = {"float32": 1e-4, "float64": 1e-7}  # a Newton step below this says nothing
_CONTRACTION = 0.3  # of Newton's steps at a smooth, strict minimum; at a kink they do not shrink
_MOST_CHANGE = 0.3  # of the inverse Hessian over a step; in a flat valley it is all rounding
_MOST_IMBALANCE = 0.1  # the share of the cost's gradient that the constraints need not balance
_RELEASES = 3


class Parametric(NamedTuple):
    """The cost, the constraints and the bounds, with all that they read as leaves."""

    cost: Term
    constraints: tuple[Term, ...]
    lower: Array  # (n,): in the values that the objective gets
    upper: Array

    def f(self, x: Array) -> Array:
        return self.cost.at(x).cost.astype(x.dtype)

    def kinds(self, x: Array) -> list[Array]:
        answers = [term.at(x) for term in self.constraints]
        parts = ([a.inequalities for a in answers], [a.equalities for a in answers])
        return [
            jnp.concatenate([x[:0], *(p.astype(x.dtype) for p in own if p is not None)])
            for own in parts
        ]

    def g(self, x: Array) -> Array:
        return jnp.concatenate(self.kinds(x))

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        return self.f(x) + (multipliers * jnp.where(multipliers != 0, self.g(x), 0)).sum()


def jacobian(function: Callable[[Array], Array], x: Array) -> Array:
    """In reverse mode if the function has one: Diffrax has only that, and a while loop has none."""
    try:
        return jax.jacrev(function)(x)
    except (TypeError, ValueError, NotImplementedError):
        return jax.jacfwd(function)(x)


class Minimum(NamedTuple):
    """x, and what holds it. Derivatives are taken by the offset in units of `widths`."""

    x: Array  # (n,), as are the next three
    widths: Array
    is_whole: Array
    is_upper: Array  # the nearer wall is the upper one
    active: Active

    def walls(self, problem: Parametric) -> Array:
        return jnp.where(self.is_upper, problem.upper, problem.lower)

    @property
    def is_on_a_wall(self) -> Array:
        return ~self.active.is_free & ~self.is_whole

    def gradient(self, problem: Parametric, multipliers: Array) -> Array:
        return jacobian(lambda x: problem.lagrangian(x, multipliers), self.x) * self.widths

    def rows(self, problem: Parametric) -> Array:
        if not len(self.active.constraints):
            return jnp.zeros((0, len(self.x)), self.x.dtype)
        return jacobian(problem.g, self.x) * self.widths

    def hessian(self, problem: Parametric, multipliers: Array) -> Array:
        def gradient(x: Array) -> Array:
            return self._replace(x=x).gradient(problem, multipliers)

        return jacobian(gradient, self.x) * self.widths

    def multipliers(self, problem: Parametric) -> tuple[Array, Array]:
        """Those that come closest to ∇ₓL = 0, and whether they are the only ones."""
        zeros = jnp.zeros(len(self.active.constraints), self.x.dtype)
        if not len(zeros):
            return zeros, jnp.bool_(True)
        identity = jnp.eye(len(self.x), dtype=self.x.dtype)
        system = System.of(identity, self.rows(problem), self.active, jnp.zeros((), self.x.dtype))
        gradient = jnp.where(self.active.is_free, self.gradient(problem, zeros), 0)
        _, multipliers = system.solve(gradient, zeros)
        return multipliers, system.is_regular

    def system(self, problem: Parametric, multipliers: Array) -> System:
        hessian = self.hessian(problem, multipliers)
        slope = jnp.abs(jnp.where(self.active.is_free, self.gradient(problem, 0 * multipliers), 0))
        return System.of(hessian, self.rows(problem), self.active, slope.max())


class _NewtonStep(NamedTuple):
    """What shows whether Newton's method converges."""

    length: Array  # in widths of the box
    variances: Array  # (n,): the diagonal of the inverse of the system
    is_regular: Array


def with_active_set(problem: Parametric, box: Box, x: Array) -> Minimum:
    """The active set is the near walls and constraints that the gradient pushes on.

    In a box that is far wider than its problem, more of them are near than can be active. Then
    they must be near compared with the size of x, if that leaves the gradient in balance.
    """
    by_box = _with_active_set(problem, box, x, _NEAR)
    if not len(by_box.active.constraints):
        return by_box
    size = jnp.where(by_box.is_whole, 0, jnp.abs(x) / by_box.widths).max()
    by_size = _with_active_set(problem, box, x, _NEAR * jnp.minimum(size, 1))
    multipliers, is_unique = by_size.multipliers(problem)
    left, whole = (
        jnp.linalg.norm(jnp.where(by_size.active.is_free, by_size.gradient(problem, own), 0))
        for own in (multipliers, 0 * multipliers)
    )
    is_balanced = is_unique & (left <= _MOST_IMBALANCE * whole)
    return select(~by_box.multipliers(problem)[1] & is_balanced, by_size, by_box)


def _with_active_set(problem: Parametric, box: Box, x: Array, near: Array | float) -> Minimum:
    """`near` is in widths of the box."""
    is_whole = jnp.zeros(len(x), bool) if box.integral is None else jnp.asarray(box.integral)[:, 0]
    widths = jnp.asarray(box.scale)[:, 0] * box._replace(integral=None).slopes(x[:, None])[:, 0]
    widths = jnp.where(widths > 0, widths, 1)
    is_fixed = problem.lower == problem.upper
    is_near = jnp.minimum(x - problem.lower, problem.upper - x) <= near * widths
    inequalities, equalities = problem.kinds(x)
    values = jnp.concatenate([inequalities, equalities])
    is_equality = _is_equality(problem, x)
    point = Minimum(
        x=x,
        widths=widths,
        is_whole=is_whole,
        is_upper=problem.upper - x < x - problem.lower,
        active=Active(~is_near & ~is_whole, is_equality),
    )
    reach = jnp.linalg.norm(jnp.where(is_whole, 0, point.rows(problem)), axis=1)
    is_close = (is_equality | (values >= -near * reach)) & (reach > 0)
    point = point._replace(active=point.active._replace(constraints=is_close))

    def release(_: Any, point: Minimum) -> Minimum:
        multipliers, is_unique = point.multipliers(problem)
        slopes = point.gradient(problem, multipliers)
        point = point._replace(is_upper=jnp.where(is_fixed, slopes < 0, point.is_upper))
        pulls_away = jnp.where(point.is_upper, slopes > 0, slopes < 0) & ~is_whole & is_unique
        is_slack = (multipliers < 0) & ~is_equality
        active = Active(point.active.is_free | pulls_away, point.active.constraints & ~is_slack)
        return point._replace(active=active)

    return jax.lax.fori_loop(0, _RELEASES if len(values) else 1, release, match_sharding(point, x))


def refined(problem: Parametric, point: Minimum) -> tuple[Minimum, Array]:
    """The point after Newton's method, and whether that has shown a smooth and strict minimum.

    A wall or a constraint whose multiplier has the wrong sign leaves the active set.
    """
    is_equality = _is_equality(problem, point.x)
    is_fixed = problem.lower == problem.upper

    def newton(point: Minimum) -> tuple[Array, Active, System]:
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
        active = Active(point.active.is_free | pulls_away, point.active.constraints & ~is_slack)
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
    allowed = _MOST_CHANGE * first.variances + _noise(first.variances, point)
    is_steady = (jnp.abs(second.variances - first.variances) <= allowed).all()
    return after, first.is_regular & second.is_regular & converges & is_steady


def _noise(variances: Array, point: Minimum) -> Array:
    """Under active constraints, those of the directions that they hold are mere rounding."""
    return float(jnp.finfo(variances.dtype).eps) * variances.max() * point.active.constraints.any()


def _is_equality(problem: Parametric, x: Array) -> Any:
    inequalities, equalities = jax.eval_shape(problem.kinds, x)
    return np.arange(inequalities.size + equalities.size) >= inequalities.size
