"""What follows the search of swarms: polish, the last race under noise, a front, and errors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from jaxpso._engine.engine import Engine
from jaxpso._engine.plan import Extras, Finishing, RunAgain
from jaxpso._engine.summary import Summary, put
from jaxpso._evaluate.objective import Objective
from jaxpso._fit.finish import LateErrors
from jaxpso._flat.stopping import cut_short_status
from jaxpso._jax.trees import is_tracing, static, struct
from jaxpso._swarm import final_race
from jaxpso._swarm.engine import SwarmEngine
from jaxpso._swarm.methods.pareto import fronts
from jaxpso._swarm.noise.timetable import FINAL_BATCH
from jaxpso._swarm.polish import polish


@struct
class SwarmFinishing(Finishing):
    """The work that remains for each problem after its swarms have ended.

    Attributes:
        with_gradient: The objective for the polish, or None if there is no gradient or no polish.
        errors: What works out the errors of a sum of squares, or None for any other cost.
        polish: The user's option: True for the best swarm, or "all" for every one.
        spare_evals: The evaluations that are left for the polish and the draws.
        n_draws: The draws of the final race, which are 0 without noise.
        n_points: The size of the front, or None for a single objective.
        may_resume: Whether there is a checkpoint.
    """

    with_gradient: Objective | None
    errors: LateErrors | None
    polish: bool | str = static()
    spare_evals: float = static()
    n_draws: int = static()
    n_points: int | None = static()
    may_resume: bool = static()

    @property
    def is_idle(self) -> bool:
        return not (self.polish or self.n_draws or self.n_points or self.errors) and super().is_idle

    def after(self, engine: SwarmEngine, summary: Summary) -> Self:
        """Returns the work that still applies, given how a direct call has ended.

        A run that was cut short is not polished, and one that ended early gets fewer draws. One
        that was cut short and can be resumed gets none, since it needs them when it has come to its
        end.
        """
        if not (self.polish or self.n_draws):
            return self
        spent = int(summary.steps.max(initial=0)) * engine.setup.step_size
        # A checkpoint may hold more steps than this call has planned.
        unplanned = max(spent - (int(engine.setup.n_iter) + 1) * engine.setup.step_size, 0)
        is_cut_short = bool(cut_short_status(summary.status))
        n_draws = 0
        if engine.setup.noise is not None and not (is_cut_short and self.may_resume):
            has_run_out = spent > int(engine.setup.n_iter) * engine.setup.step_size
            n_draws = self.n_draws if has_run_out else int(engine.setup.noise.n_final_draws(spent))
        return dataclasses.replace(
            self,
            spare_evals=self.spare_evals - unplanned,
            polish=False if is_cut_short else self.polish,
            n_draws=min(self.n_draws, n_draws),
        )

    def refined(self, engine: SwarmEngine, summary: Summary, run: RunAgain | None) -> Summary:
        if not self.polish:
            return summary
        everyone = self.polish == "all"
        allowance = self.spare_evals - self.n_draws
        return polish(engine, self.with_gradient, summary, everyone, allowance, run or _run_traced)

    def free_extras(self, engine: SwarmEngine, summary: Summary) -> Extras:
        if self.n_points is not None:
            return Extras(front=fronts.merged(summary.archive, self.n_points))
        errors = self.errors.unknown(summary) if self.errors else None
        return super().free_extras(engine, summary)._replace(errors=errors)

    def with_evaluated_extras(
        self, engine: SwarmEngine, summary: Summary, extras: Extras
    ) -> tuple[Summary, Extras]:
        if self.n_draws >= 2 * FINAL_BATCH:
            summary, extras = _after_final_race(engine, summary, extras, self.n_draws)
        if self.errors is None:
            return summary, extras
        polish_has_spent_all = self.polish and self.spare_evals < math.inf
        unspent = -math.inf if polish_has_spent_all else 0
        return self.errors.added(engine, summary, extras, unspent)


def _run_traced(engine: Engine, n_swarms: int, merged: Callable[[Summary], Summary]) -> Summary:
    """Implements `RunAgain` inside a trace, where no result is needed on the way."""
    summary, _ = engine.search(None, n_swarms, int(engine.setup.n_iter))
    return summary


def _after_final_race(
    engine: SwarmEngine, summary: Summary, extras: Extras, n_draws: int
) -> tuple[Summary, Extras]:
    """Runs the final race of each swarm that has started, and makes its winner the record."""
    traced = is_tracing()
    rows = np.arange(len(summary.steps)) if traced else np.flatnonzero(summary.steps > 0)
    under_noise = summary.under_noise
    assert under_noise is not None
    shortlists = jax.tree.map(lambda leaf: leaf[rows], under_noise.shortlist)
    in_python = not traced and engine.objective.callback is not None
    result = final_race.decide(engine, shortlists, n_draws, in_python)
    n_failed = put(under_noise.n_failed, rows, under_noise.n_failed[rows] + result.n_failed)
    summary = summary._replace(
        record=put(summary.record, rows, result.record),
        under_noise=under_noise._replace(n_failed=n_failed),
    )
    return summary.counted(rows, result.n_calls), extras._replace(
        best=result.best if traced else rows[int(result.best)],
        standard_error=put(extras.standard_error, rows, result.standard_error),
    )
