"""How a swarm ranks points that violate constraints. Without constraints, its `Ranking` is None.

    violation = Σ |excess of constraint j| / scale_j

scale_j is the mean size of the constraint's first values that are not all zero. With equalities,
a violation up to `slack` counts as none, as in the ε-constraint method (Takahama and Sakai, 2006):

    slack = first_slack * _TIGHTENING ** (progress / _TIGHTENING_SHARE)

`first_slack` is the violation of the first particles at their 20% quantile. After
`_TIGHTENING_SHARE` of the run, the slack is 0.
"""

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Score
from jaxpso._swarm.core import bests
from jaxpso._swarm.core.setup import Setup
from jaxpso._swarm.core.state import Clock, Ranking

# Hardly any random point meets an equality, so the slack starts wide enough for the best fifth of
# the first particles. Over `_TIGHTENING_SHARE` of the run it shrinks by the factor `_TIGHTENING`,
# which leaves the rest of the run for points that are truly feasible.
_ONE_TOLERATED_IN = 5
_TIGHTENING = 1e-6
_TIGHTENING_SHARE = 0.6


def scored(
    setup: Setup, ranking: Ranking | None, evaluation: Evaluation, points: Array
) -> tuple[Score, Ranking | None]:
    """Returns the scores of `evaluation`, and the ranking with its scales and record updated."""
    if ranking is None:
        return evaluation.score(setup.cost_dtype), None
    sizes = jnp.abs(evaluation.constraints())
    sizes = jnp.where(sizes < jnp.inf, sizes / sizes.shape[1], 0).sum(1, keepdims=True)
    scales = jnp.where(ranking.scales > 0, ranking.scales, sizes)
    scores = evaluation.score(setup.cost_dtype, scales)
    record = bests.better(ranking.record, bests.best_of(points, scores))
    return scores, ranking._replace(scales=scales, record=record)


def slack(
    setup: Setup, ranking: Ranking | None, clock: Clock, scores: Score
) -> tuple[Array | None, Ranking | None]:
    """Returns the violation that this step tolerates, and the ranking with its `first_slack`."""
    if ranking is None or scores.violation is None or not setup.relaxed:
        return None, ranking
    is_tolerated = scores.ranks() <= len(scores.cost) // _ONE_TOLERATED_IN
    violations = jnp.where(is_tolerated, scores.violation, 0)
    quantile = jnp.where(violations < jnp.inf, violations, 0).max()
    first = jnp.where(clock.step == 0, quantile, ranking.first_slack)
    share = setup.progress(clock.step) / _TIGHTENING_SHARE
    return jnp.where(share < 1, first * _TIGHTENING**share, 0), ranking._replace(first_slack=first)
