"""Judges the equalities at each answer by the size of their terms there.

The default tolerance of an equality h is set before the search, from its size across the box. At
the answer its terms may be far smaller, as in x₀x₁ - 1e-14, and then that tolerance holds nothing.
The size of the terms is Σ |xᵢ ∂h/∂xᵢ|, which differences give.

Terms may also vanish because the solution is at zero, as for x₀ - x₁. So an equality holds, too, if
setting the coordinates that are nearly zero to zero meets it.

Points have their coordinates on the last axis here.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._engine.engine import Engine
from jaxpso._engine.summary import Summary
from jaxpso._evaluate import tolerances
from jaxpso._evaluate.host.caller import Caller
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.traced.term import Term
from jaxpso._flat.box import Box
from jaxpso._jax import memo
from jaxpso._jax.trees import EitherArray, array_module, broadcasting, is_tracing

SameArray = TypeVar("SameArray", jax.Array, np.ndarray)

# An equality that is off by more than this share of its terms does not hold.
_MOST_SHARE_OF_TERMS = 1e-2
_STEP = 1e-2  # The differences move each coordinate towards zero by this share of its value.
# This limits the calls for the differences. In more dimensions, a step moves several coordinates.
_MOST_STEPS = 32
_NEARLY_ZERO = 1e-2  # A coordinate is nearly zero within this share of the box's width.
# A linear estimate is never exactly zero, so it counts as zero below this share of the value at the
# answer.
_ZERO_IN_AN_ESTIMATE = 1e-6


class EqualityVerdict(NamedTuple):
    """What the check makes of the equalities of one function, at the answer of each search."""

    # This is added to the violation that the search saw. For plain Python it may be negative.
    violation: EitherArray
    # (searches, equalities): the smaller tolerance that each needs, or infinity if it needs none.
    tolerances: EitherArray


def with_true_violations(engine: Engine, summary: Summary) -> tuple[Summary, list[EitherArray]]:
    """Returns the summary with corrected violations, and the `tolerances` of each function."""
    position, score = summary.record
    assert score.violation is not None
    objective = engine.objective
    box = engine.setup.box
    verdicts = []
    is_feasible = array_module(score).asarray(score.violation) == 0
    if objective.terms:
        verdicts += objective.run(
            _traced_verdicts, objective.calling(None), box, position, is_feasible
        )
    if objective.callback is not None and not is_tracing():
        host = objective.callback.host
        for caller in host.callers:
            if caller.recent_equalities is not None and caller.recent_equalities.rows:
                problem = objective.callback.problem
                verdicts.append(
                    _plain_verdict(caller, problem, box, np.asarray(position), is_feasible)
                )
    xp = array_module(verdicts, summary)
    violation = score.violation + sum(xp.asarray(verdict.violation) for verdict in verdicts)
    violation = xp.where(xp.isfinite(violation), xp.maximum(violation, 0), score.violation)
    record = summary.record._replace(
        score=score._replace(violation=violation.astype(score.violation.dtype))
    )
    return summary._replace(record=record), [xp.asarray(verdict.tolerances) for verdict in verdicts]


@memo.jit
@broadcasting
def _traced_verdicts(
    objective: Objective, box: Box, answers: jax.Array, is_feasible: jax.Array
) -> list[EqualityVerdict]:
    """Returns a verdict for each traced function, of which the cost is the last.

    A function that is noisy or has effects is not evaluated again, and passes.
    """
    terms = [*objective.constraints, *filter(None, [objective.cost])]
    verdicts = []
    for term in terms:

        def of_answer(x: jax.Array, term: Term = term) -> EqualityVerdict:
            values = jax.vmap(term.at)(_probes(x, box)).equalities
            return _verdict(values.astype(x.dtype))

        has_none = term.wants_key or jax.eval_shape(term.at, answers[0]).equalities is None
        if has_none or term.staged.program.has_effects:
            verdicts.append(
                EqualityVerdict(
                    jnp.zeros(len(answers), answers.dtype), jnp.full((len(answers), 1), jnp.inf)
                )
            )
        else:
            violations, needed = jax.vmap(of_answer)(answers)
            needed = jnp.where(is_feasible[:, None], needed, jnp.inf)
            verdicts.append(EqualityVerdict(jnp.where(is_feasible, violations, 0), needed))
    return verdicts


def _plain_verdict(
    caller: Caller, problem: int, box: Box, answers: np.ndarray, is_feasible: np.ndarray
) -> EqualityVerdict:
    """Returns the verdict for one plain Python function.

    The search has seen these equalities scaled to suit its one tolerance. For an answer that is
    infeasible already, the verdict takes that scaling out of the violation.
    """
    assert caller.recent_equalities is not None
    violations = np.zeros(len(answers))
    needed = np.full((len(answers), len(caller.recent_equalities.rows[-1].values)), np.inf)

    def values_at(points: np.ndarray) -> np.ndarray:
        returned = [answer and answer.equalities for answer in caller.answers(points, problem)]
        failed = np.full(needed.shape[1], np.nan)
        return np.array(
            [
                values if values is not None and values.shape == failed.shape else failed
                for values in returned
            ]
        )

    for row in np.flatnonzero(np.isfinite(answers).all(1)):
        x = answers[row]
        if is_feasible[row]:
            probes = _probes(x, box)
            # A call may be costly, so the earlier ones get a chance to show that all is well.
            estimates = caller.recent_equalities.estimates(probes, np.asarray(box.scale)[:, 0])
            if estimates is None or _verdict(estimates, _ZERO_IN_AN_ESTIMATE).violation:
                violations[row], needed[row] = _verdict(values_at(probes))
        elif np.ndim(caller.tolerances):
            excess = np.maximum(np.abs(values_at(x[None])[0]) - caller.tolerances, 0)
            violations[row] = (excess * (1 - caller.role.tolerance / caller.tolerances)).sum()
    return EqualityVerdict(violations, needed)


def _probes(x: SameArray, box: Box) -> SameArray:
    """Returns the points at which the equalities are evaluated for the answer `x`, as rows.

    The first is `x`. In the second, its nearly zero coordinates are zero. Each of the others has a
    step in one coordinate, or in several if there are more than `_MOST_STEPS`.
    """
    xp = array_module(x, box)
    low, high = (xp.asarray(side)[:, 0] for side in box.limits)
    steps = -_STEP * x
    is_nearly_zero = xp.abs(x) < _NEARLY_ZERO * box.scale[:, 0]
    if box.logarithmic is not None:
        is_nearly_zero &= ~box.logarithmic[:, 0]
    if box.integral is not None:
        steps = xp.where(box.integral[:, 0], -1, steps)
        is_nearly_zero &= ~box.integral[:, 0]
    moved = xp.where((x + steps < low) | (x + steps > high), x - steps, x + steps)
    moved = xp.where((moved < low) | (moved > high), x, moved)
    for first, stop in box.orderings + box.subsets:  # A step would repeat an item.
        moved = xp.concatenate([moved[:first], x[first:stop], moved[stop:]])

    n_steps = min(len(x), _MOST_STEPS)
    is_moved = np.arange(len(x)) % n_steps == np.arange(n_steps)[:, None]
    zeroed = xp.where(is_nearly_zero, xp.clip(0 * x, low, high), x)
    return xp.concatenate([x[None], zeroed[None], xp.where(is_moved, moved, x)])


def _verdict(values: EitherArray, zero: float = 0.0) -> EqualityVerdict:
    """Returns the verdict for one answer, from a row of equalities for each of its `_probes`.

    A value counts as zero if it is at most the share `zero` of that at the answer.
    """
    xp = array_module(values)
    off = xp.abs(values[0])
    terms = xp.abs(values[2:] - values[0]).sum(0) / _STEP
    is_loose = (off > _MOST_SHARE_OF_TERMS * terms) & (xp.abs(values[1]) > zero * off)
    needed = tolerances.SHARE_OF_SIZE * xp.maximum(terms, off)
    return EqualityVerdict(
        xp.where(is_loose, off - needed, 0).sum(), xp.where(is_loose, needed, np.inf)
    )
