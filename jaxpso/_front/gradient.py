"""The derivative of a minimum with respect to the objective's data.

By the envelope theorem it is the partial derivative at the minimizer, so nothing is
differentiated through the loop. Every other derivative raises rather than come out as zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.interpreters.partial_eval import dce_jaxpr

from jaxpso._base.trees import static, struct
from jaxpso._problem.objective import Objective
from jaxpso._problem.traced import Traced
from jaxpso._runners.loop import Job, Outcome

_ONLY = "Only the derivative of `fun` with respect to `args` is defined, but this one"


@struct
class _Residual:
    job: Any
    position: jax.Array
    refusal: str | None = static()


@jax.custom_vjp
def with_envelope_gradient(job: Job, outcome: Outcome) -> Outcome:
    """`outcome`, which was found without gradients, made differentiable with respect to `job`."""
    return outcome


def _forward(job: Any, outcome: Any) -> tuple[Outcome, _Residual]:
    varies = jax.tree.map(lambda primal: primal.perturbed, job)
    job, outcome = custom_vjp_primal_tree_values((job, outcome))
    # Through the same rule again, so that a second derivative sees that x moves, and raises.
    outcome = with_envelope_gradient(job, outcome)
    refusal = _refusal(job, varies)
    return outcome, _Residual(None if refusal else job, outcome.record.position, refusal)


def _backward(residual: _Residual, cotangent: Outcome) -> tuple[Any, None]:
    weights = cotangent.record.score.cost
    used = [leaf for leaf in jax.tree.leaves(cotangent) if not isinstance(leaf, SymbolicZero)]
    if any(leaf is not weights and leaf.dtype != jax.dtypes.float0 for leaf in used):
        raise NotImplementedError(
            f"{_ONLY} goes through x, the violation or the history. "
            "Use jax.lax.stop_gradient on them to treat them as constants."
        )
    if isinstance(weights, SymbolicZero):
        return None, None
    if residual.refusal:
        raise NotImplementedError(f"{_ONLY} {residual.refusal}.")

    # A swarm that does not count may have failed, and its NaN times zero would spoil the sum.
    stand_in = residual.position[jnp.abs(weights).argmax()][None]
    points = jnp.where(weights[:, None] != 0, residual.position, stand_in)

    def costs(job: Job) -> jax.Array:
        return jax.vmap(job.objective.terms[0].at)(points).astype(weights.dtype)

    return jax.vjp(costs, residual.job)[1](weights)[0], None


with_envelope_gradient.defvjp(_forward, _backward, symbolic_zeros=True)


def _refusal(job: Job, varies: Job) -> str | None:
    objective: Objective = job.objective
    if any(jax.tree.leaves((varies.setup, varies.stopping))):
        return "is with respect to the bounds, x0, the method or a stopping rule"
    if not isinstance(objective.terms[0], Traced) or objective.wants_keys:
        return "is of an on_host or stochastic function"
    for term, flags in zip(objective.terms[1:], varies.objective.terms[1:], strict=True):
        inputs = zip(jax.tree.leaves(flags), _inputs_used(term, job), strict=True)
        if any(perturbed and used for perturbed, used in inputs):
            return f"also moves the {term.role.name}, which depend on the same values"
    return None


def _inputs_used(term: Any, job: Job) -> list[bool]:
    """Every constraint is handed `args`, but most do not depend on them."""
    if not isinstance(term, Traced):
        return [True] * len(jax.tree.leaves(term))
    point = jax.ShapeDtypeStruct((job.setup.box.n_dims,), job.setup.box.dtype)
    return dce_jaxpr(jax.make_jaxpr(Traced.at)(term, point).jaxpr, [True])[1][:-1]
