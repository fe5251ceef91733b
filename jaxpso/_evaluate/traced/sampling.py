"""Evaluates a traced function at points all over the box, for each problem."""

import dataclasses

import jax

from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.returns import Answer
from jaxpso._evaluate.traced.term import Term
from jaxpso._flat.box import Box
from jaxpso._inputs.each import Each, of_problems
from jaxpso._jax import memo
from jaxpso._jax.trees import array_module, is_tracing


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _SamplingPlan:
    """The arguments of `_answers` that are part of its compiled program."""

    count: int
    axes: tuple[int | None, ...]  # These are the axes over which `vmap` maps each leaf.


def answers(term: Term, box: Box, count: int) -> Answer:
    """Returns the residuals and the equalities at `count` samples of the box.

    The points lie on the last axis. If the problems differ, those lie on a further first one.
    """
    leaves = jax.tree.leaves((term, box))
    plan = _SamplingPlan(count, tuple(0 if isinstance(leaf, Each) else None for leaf in leaves))
    marked = [leaf for leaf in leaves if isinstance(leaf, Each)]
    pieces = marked[0].pieces() if marked and not is_tracing() else [slice(None)]
    run = Objective(term).run
    by_piece = [run(_answers, of_problems((term, box), piece), plan) for piece in pieces]
    return jax.tree.map(lambda *parts: array_module(parts).concatenate(parts), *by_piece)


@memo.jit
def _answers(both: tuple[Term, Box], plan: _SamplingPlan) -> Answer:
    leaves, structure = jax.tree.flatten(both)

    def of_problem(*rows: jax.Array) -> Answer:
        term, box = structure.unflatten(rows)
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), plan.count)
        answer = term(box.samples(plan.count), keys)
        return Answer(residuals=answer.residuals, equalities=answer.equalities)

    return (jax.vmap(of_problem, plan.axes) if 0 in plan.axes else of_problem)(*leaves)
