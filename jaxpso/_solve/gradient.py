"""The derivative of a minimum with respect to the objective's data.

By the envelope theorem it is the partial derivative at the minimizer, so nothing is
differentiated through the loop. That holds only where the cost is smooth: elsewhere it is NaN.
Every other derivative raises rather than come out as zero.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.interpreters.partial_eval import dce_jaxpr

from jaxpso._base.box import Box
from jaxpso._base.trees import PyTree, is_traced, static, struct, tied
from jaxpso._objective.functions import Functions
from jaxpso._objective.traced.trace import Term
from jaxpso._run.fit_loop import AnyJob
from jaxpso._run.loop import Findings

_ONLY = "Only the derivative of `fun` with respect to `args` is defined, but this one"
_REACH = 0.01  # of the box: how far from x the kink of a minimum is looked for
_N_HALVINGS, _ULPS, _ZOOM = 40, 32, 16


@struct
class _Sources:
    """Everything that a derivative may be asked for."""

    cost: Term | None
    box: Box
    settings: PyTree
    constraints: list[Term]
    host_inputs: PyTree
    names: tuple[str, ...] = static()


@struct
class _Residual:
    sources: Any
    position: Array
    refusal: str | None = static()


def without(tree: PyTree) -> PyTree:
    """`tree` as a constant."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def differentiable(
    job: AnyJob, functions: Functions, found: tuple[Findings, PyTree]
) -> tuple[Findings, PyTree]:
    """`found`, which was computed without gradients, made differentiable with respect to `job`."""
    if not is_traced(job):
        return found
    objective = job.objective
    smooth = objective.cost is not None and not objective.wants_keys
    constraints = list(objective.constraints)
    names = [trace.role.name for trace in functions.traces if trace is not functions.cost]
    if objective.cost is not None and functions.gives_constraints:
        constraints, names = [*constraints, objective.cost], [*names, "constraints"]
    sources = _Sources(
        functions.cost.as_it_is(objective.cost) if smooth else None,
        job.setup.box,
        (job.setup, job.stopping),
        constraints,
        (objective.host_inputs, () if smooth else objective.cost),
        tuple(names),
    )
    return _with_envelope(tied(sources, found), found)


@jax.custom_vjp
def _with_envelope(sources: _Sources, found: tuple[Findings, PyTree]) -> tuple[Findings, PyTree]:
    return found


def _forward(sources: Any, found: Any) -> tuple[Any, _Residual]:
    varies = jax.tree.map(lambda primal: primal.perturbed, sources)
    sources, found = custom_vjp_primal_tree_values((sources, found))
    # Through the same rule again, so that a second derivative sees that x moves, and raises.
    found = _with_envelope(sources, found)
    refusal = _refusal(sources, varies)
    return found, _Residual(None if refusal else sources, found[0].record.position, refusal)


def _backward(residual: _Residual, cotangent: tuple[Findings, PyTree]) -> tuple[Any, None]:
    weights = cotangent[0].record.score.cost
    used = [leaf for leaf in jax.tree.leaves(cotangent) if not isinstance(leaf, SymbolicZero)]
    if any(leaf is not weights and leaf.dtype != jax.dtypes.float0 for leaf in used):
        raise NotImplementedError(
            f"{_ONLY} goes through x, the violation, aux, the history or a front. "
            "Use jax.lax.stop_gradient on them to treat them as constants."
        )
    if isinstance(weights, SymbolicZero):
        return None, None
    if residual.refusal:
        raise NotImplementedError(f"{_ONLY} {residual.refusal}.")

    # A swarm that does not count may have failed, and its NaN times zero would spoil the sum.
    stand_in = residual.position[jnp.abs(weights).argmax()][None]
    points = jnp.where(weights[:, None] != 0, residual.position, stand_in)
    sources = residual.sources

    def slopes(points: Array, weights: Array) -> PyTree:
        def costs(sources: Any) -> Array:
            return sources.cost(points.T, None).cost.astype(weights.dtype)

        return jax.vjp(costs, sources)[1](weights)[0]

    around, kinked, walled = jax.vmap(functools.partial(_edge, sources.cost, sources.box))(points)
    sides = [
        slopes(jnp.where(kinked[:, None], side, points), weights)
        for side in around.transpose(1, 0, 2)
    ]

    def trusted(slope: Array, *sides: Array) -> Array:
        if slope.dtype == jax.dtypes.float0:
            return slope
        return jnp.where(_jumps(*sides) | (walled & (weights != 0)).any(), jnp.nan, slope)

    return jax.tree.map(trusted, slopes(points, weights), *sides), None


_with_envelope.defvjp(_forward, _backward, symbolic_zeros=True)


def _edge(cost: Term, box: Box, x: Array) -> tuple[Array, Array, Array]:
    """Goes downhill from `x` to where half the slope is gone, and looks whether it went at once.

    Returns a near and a wide pair of points around there, whether there is a kink between them,
    and whether there is a wall: a jump of the cost.
    """
    lower, upper, unit = (column[:, 0] for column in (*box.limits, box.scale))
    unit *= box.slopes(x[:, None])[:, 0]
    value_and_grad = jax.value_and_grad(lambda x: cost.at(x).cost)
    value, gradient = value_and_grad(x)
    down, eps = -jnp.nan_to_num(gradient * unit), float(jnp.finfo(x.dtype).eps)
    room = jnp.where(down > 0, upper - x, x - lower)
    down = jnp.where(room > 1e-4 * unit, down, 0)  # against a wall, a slope is as it should be
    is_level = ~(down != 0).any()
    way = unit * jnp.where(is_level, 1, down / jnp.abs(down).max())

    def at(t: Array) -> tuple[Array, Array, Array]:
        point = jnp.clip(x + t * way, lower, upper)
        value, gradient = value_and_grad(point)
        return point, value, (gradient * way).sum()

    first_slope = (gradient * way).sum()
    wall_height = 0.1 * jnp.abs(
        at(jnp.asarray(-_REACH, x.dtype))[1] - value
    ) + 1000 * eps * jnp.abs(value)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        _, there, slope = at(middle)
        falls = (
            (there <= value + wall_height)
            & (there > -jnp.inf)
            & (slope < first_slope / 2)
            & ~is_level
        )
        return jnp.where(falls, middle, ends[0]), jnp.where(falls, ends[1], middle)

    edge = jax.lax.fori_loop(
        0, _N_HALVINGS, halve, tied((jnp.zeros((), x.dtype), jnp.asarray(_REACH, x.dtype)), x)
    )[0]
    lead = jnp.abs(way / jnp.where(unit > 0, unit, 1)).argmax()
    width = _ULPS * eps * jnp.nan_to_num(jnp.maximum(jnp.abs(x / unit)[lead], _REACH), posinf=0)
    points, values, slopes = jax.vmap(at)(edge + width * jnp.array([-1, 1, -_ZOOM, _ZOOM], x.dtype))
    walled = ~is_level & (
        ~jnp.isfinite(values[1]) | (_jumps(*values) & (values[1] - values[0] > wall_height))
    )
    return points, _jumps(*slopes), walled


def _jumps(before: Array, after: Array, far_before: Array, far_after: Array) -> Array:
    """A smooth change shrinks with the distance, and a jump does not."""
    change, size = jnp.abs(after - before), jnp.maximum(jnp.abs(before), jnp.abs(after))
    return (change > jnp.abs(far_after - far_before) / 2) & (change > 0.01 * size)


def _refusal(sources: _Sources, varies: _Sources) -> str | None:
    if any(jax.tree.leaves(varies.settings)):
        return "is with respect to the bounds, x0, the method or a stopping rule"
    if sources.cost is None:
        return "is of an on_host or stochastic function"
    if any(jax.tree.leaves(varies.host_inputs)):
        return "also moves the constraints, which depend on the same values"
    for name, term, flags in zip(
        sources.names, sources.constraints, varies.constraints, strict=True
    ):
        # Every constraint is handed `args`, but most do not depend on them.
        answer = term.outputs.unflatten([False] * term.outputs.num_leaves)
        limits = {
            slot: True
            for slot in ("inequalities", "equalities")
            if getattr(answer, slot) is not None
        }
        wanted = jax.tree.leaves(answer._replace(**limits))
        used = dce_jaxpr(term.staged.program.closed.jaxpr, wanted)[1]
        if any(
            perturbed and is_used
            for perturbed, is_used in zip(flags.staged.inputs, used, strict=False)
        ):
            return f"also moves the {name}, which depend on the same values"
    return None
