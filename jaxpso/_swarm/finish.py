"""What follows the search of swarms: polish, the last race under noise, a front, and errors."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from jaxpso._engine.engine import Engine
from jaxpso._engine.findings import Findings, put
from jaxpso._engine.plan import Extras, Finishing, RunAgain
from jaxpso._evaluate.objective import Objective
from jaxpso._fit.finish import LateErrors
from jaxpso._flat.stopping import from_outside
from jaxpso._jax.trees import is_tracing, static, struct
from jaxpso._swarm import final_race
from jaxpso._swarm.engine import SwarmEngine
from jaxpso._swarm.methods.pareto import fronts
from jaxpso._swarm.noise.timetable import FINAL_BATCH
from jaxpso._swarm.polish import polish


@struct
class SwarmFinishing(Finishing):
    with_gradient: Objective | None  # for the polish
    errors: LateErrors | None  # of a sum of squares
    polish: bool | str = static()
    spare_evals: float = static()  # for the polish and the draws
    n_draws: int = static()
    n_points: int | None = static()  # of a front
    may_resume: bool = static()  # there is a checkpoint

    @property
    def is_idle(self) -> bool:
        return not (self.polish or self.n_draws or self.n_points or self.errors) and super().is_idle

    def after(self, engine: SwarmEngine, findings: Findings) -> Self:
        """A run that was cut short is not polished, and one that ended early gets fewer draws.

        One that can be resumed gets none, since it needs them when it has come to its end.
        """
        if not (self.polish or self.n_draws):
            return self
        spent = int(findings.steps.max(initial=0)) * engine.setup.step_size
        # A checkpoint may hold more steps than this call has planned.
        unplanned = max(spent - (int(engine.setup.n_iter) + 1) * engine.setup.step_size, 0)
        is_cut_short = bool(from_outside(findings.status))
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

    def refined(self, engine: SwarmEngine, findings: Findings, run: RunAgain | None) -> Findings:
        if not self.polish:
            return findings
        everyone = self.polish == "all"
        allowance = self.spare_evals - self.n_draws
        return polish(engine, self.with_gradient, findings, everyone, allowance, run or _run_traced)

    def known(self, engine: SwarmEngine, findings: Findings) -> Extras:
        if self.n_points is not None:
            return Extras(front=fronts.merged(findings.archive, self.n_points))
        errors = self.errors.unknown(findings) if self.errors else None
        return super().known(engine, findings)._replace(errors=errors)

    def assessed(
        self, engine: SwarmEngine, findings: Findings, extras: Extras
    ) -> tuple[Findings, Extras]:
        if self.n_draws >= 2 * FINAL_BATCH:
            findings, extras = _decided(engine, findings, extras, self.n_draws)
        if self.errors is None:
            return findings, extras
        polish_has_spent_all = self.polish and self.spare_evals < math.inf
        unspent = -math.inf if polish_has_spent_all else 0
        return self.errors.added(engine, findings, extras, unspent)


def _run_traced(engine: Engine, n_swarms: int, merged: Callable[[Findings], Findings]) -> Findings:
    findings, _ = engine.search(None, n_swarms, int(engine.setup.n_iter))
    return findings


def _decided(
    engine: SwarmEngine, findings: Findings, extras: Extras, n_draws: int
) -> tuple[Findings, Extras]:
    traced = is_tracing()
    rows = np.arange(len(findings.steps)) if traced else np.flatnonzero(findings.steps > 0)
    outlook = findings.outlook
    assert outlook is not None
    shortlists = jax.tree.map(lambda leaf: leaf[rows], outlook.shortlist)
    in_python = not traced and engine.objective.callback is not None
    verdict = final_race.decide(engine, shortlists, n_draws, in_python)
    n_failed = put(outlook.n_failed, rows, outlook.n_failed[rows] + verdict.n_failed)
    findings = findings._replace(
        record=put(findings.record, rows, verdict.record),
        outlook=outlook._replace(n_failed=n_failed),
    )
    return findings.counted(rows, verdict.n_calls), extras._replace(
        best=verdict.best if traced else rows[int(verdict.best)],
        standard_error=put(extras.standard_error, rows, verdict.standard_error),
    )
