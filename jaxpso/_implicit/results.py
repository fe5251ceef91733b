"""Gives the results of a traced call their derivatives, through one `custom_jvp`.

Its rule is traced only when a derivative is taken, so other calls cost no more.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxpso._engine.engine import Engine
from jaxpso._engine.plan import SummaryAndExtras
from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.traced.trace import Trace
from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score, best_swarm
from jaxpso._implicit import tangents
from jaxpso._implicit.minimum import ParametricProblem
from jaxpso._implicit.tangents import Perturbation
from jaxpso._implicit.undefined import nan_where, refused
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import PyTree, as_one_program, broadcasting, constant, is_traced

_MOST_COORDINATES = 1000  # With more, x has no derivative, since that takes a dense Hessian.
_USE_STOP_GRADIENT = "Use jax.lax.stop_gradient on it to treat it as a constant."
_NO_DERIVATIVE = f"The errors of a fit and the history have no derivative. {_USE_STOP_GRADIENT}"


class _Sources(NamedTuple):
    """All that the results depend on, which is the differentiable input of `_with_rule`."""

    problem: ParametricProblem | None  # This is None if no result has a derivative.
    opaque: PyTree  # This holds what the functions without a derivative read.
    box: Box


class _Refusals(NamedTuple):
    """The reasons why all results, or only x, have no derivative. None means that there is one."""

    of_all: str | None = None
    of_position: str | None = None


def differentiable(
    engine: Engine, functions: Functions, results: SummaryAndExtras
) -> SummaryAndExtras:
    """Returns `results`, which were computed from constants, with their derivatives by `engine`."""
    if not is_traced(engine):
        return results
    objective = engine.objective
    box = engine.setup.box
    traces = [trace for trace in functions.traces if trace is not functions.cost]
    pairs = list(zip(traces, objective.constraints, strict=True))
    smooth = [trace.with_rules(term) for trace, term in pairs if not trace.wants_key]
    stochastic = [term for trace, term in pairs if trace.wants_key]
    opaque: tuple[object, ...] = objective.callback, stochastic
    refusals = _Refusals()
    if functions.host is not None or len(smooth) < len(pairs):
        opaque += (box.limits,)  # The multipliers of the bounds are not known then.
        reason = "x has no derivative under an on_host or stochastic constraint."
        refusals = _Refusals(of_position=reason)
    elif box.n_dims > _MOST_COORDINATES:
        reason = f"x has a derivative only up to {_MOST_COORDINATES} coordinates."
        refusals = _Refusals(of_position=reason)

    if functions.role.several:
        refusals = _Refusals(of_all="No derivative goes through a front.")
    elif not isinstance(functions.cost, Trace) or functions.has_noisy_cost:
        refusals = _Refusals(of_all="There is no derivative of an on_host or stochastic function.")
    if refusals.of_all is not None:
        opaque = objective.terms, objective.callback, box.limits
        sources = _Sources(None, opaque, constant(box))
        return _with_rule(refusals, match_sharding(sources, results), results)

    cost = functions.cost.with_rules(objective.cost)
    constraints = (*smooth, *[cost] * functions.gives_constraints)
    problem = ParametricProblem(
        cost, constraints, *(jnp.asarray(side)[:, 0] for side in box.barriers)
    )
    sources = _Sources(problem, opaque, constant(box))
    return _with_rule(refusals, match_sharding(sources, results), results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_rule(
    refusals: _Refusals, sources: _Sources, results: SummaryAndExtras
) -> SummaryAndExtras:
    return results


@broadcasting
def _rule(
    refusals: _Refusals,
    primals: tuple[_Sources, SummaryAndExtras],
    all_tangents: tuple[_Sources, SummaryAndExtras],
) -> tuple[SummaryAndExtras, SummaryAndExtras]:
    """Returns the results and their tangents. Only x, the score and aux have a derivative."""
    # `results` goes through the rule again, so that a second derivative sees x move.
    sources, _ = primals
    d_sources, _ = all_tangents
    results = _with_rule(refusals, *primals)
    perturbation = _perturbation(sources.problem, d_sources.problem)
    opaque = _perturbation(sources.opaque, d_sources.opaque)
    if not perturbation.tangents and not opaque.tangents:
        return results, jax.tree.map(_zero, results)
    source = perturbation.source + opaque.source

    def refuse(message: str, leaf: Array, is_fatal: bool = False) -> Any:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return refused(leaf, source, message, is_fatal) if is_float else _zero(leaf)

    if refusals.of_all is not None:
        message = f"{refusals.of_all} {_USE_STOP_GRADIENT}"
        return results, jax.tree.map(functools.partial(refuse, message, is_fatal=True), results)
    summary, extras = results
    d_summary, d_extras = jax.tree.map(functools.partial(refuse, _NO_DERIVATIVE), results)
    box = jax.tree.map(jnp.asarray, constant(sources.box))

    def of_record(record: Record) -> Record:
        x = record.position
        cost, violation = record.score
        has_failed = ~jnp.isfinite(x).all() | ~record.score.feasible()
        d_cost = tangents.of_cost(perturbation, box, x, has_failed) if perturbation.tangents else 0
        if opaque.tangents:
            d_cost += nan_where(jnp.bool_(True), jnp.asarray(opaque.source, x.dtype))
        reason = refusals.of_position
        if reason is None:
            try:
                d_x = tangents.of_position(perturbation, box, x, has_failed)
            except (TypeError, ValueError, NotImplementedError) as error:
                reason = f"x has no derivative, since JAX has no Hessian of the cost ({error})."
        if reason is not None:
            d_x = refuse(f"{reason} {_USE_STOP_GRADIENT}", x)
        d_violation = None
        if violation is not None:
            d_violation = nan_where(violation > 0, source.astype(violation.dtype))
        return Record(d_x, Score(jnp.asarray(d_cost, cost.dtype), d_violation))

    d_record = as_one_program(jax.vmap(of_record))(summary.record)
    d_summary = d_summary._replace(record=d_record)
    if extras.aux:
        best = best_swarm(summary.record.score) if extras.best is None else extras.best
        pair = summary.record.position[best], d_summary.record.position[best]
        d_aux = perturbation.tangent_of(lambda problem, x: problem.cost.at(x).aux, pair)
        d_extras = d_extras._replace(aux=d_aux)
    return results, (d_summary, d_extras)


_with_rule.defjvp(_rule, symbolic_zeros=True)


def _perturbation(tree: PyTree, tangent_tree: PyTree) -> Perturbation:
    """Picks out the leaves of `tree` whose tangents are not known to be zero."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = enumerate(jax.tree.leaves(tangent_tree))
    moving = {
        i: t for i, t in pairs if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }

    def rebuilt(values: list[Array]) -> Any:
        new = dict(zip(moving, values, strict=True))
        return structure.unflatten(new.get(i, leaf) for i, leaf in enumerate(leaves))

    return Perturbation(rebuilt, [leaves[i] for i in moving], list(moving.values()))


def _zero(leaf: Array) -> Array | SymbolicZero:
    """Returns a tangent of zero for `leaf`, which may hold integers."""
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    # It is symbolic, since an array of float0 cannot vary over the axes of a mesh as `leaf` does.
    return zero_from_primal(leaf, symbolic_zeros=True)
