"""What follows the search of swarms: polish, averages under noise, a front, and errors."""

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
from jaxpso._jax.trees import array_module, is_tracing, static, struct
from jaxpso._swarm import reassess
from jaxpso._swarm.engine import SwarmEngine
from jaxpso._swarm.methods.pareto import fronts
from jaxpso._swarm.polish import polish


@struct
class SwarmFinishing(Finishing):
    with_gradient: Objective | None  # for the polish
    errors: LateErrors | None  # of a sum of squares
    polish: bool | str = static()
    spare_evals: float = static()  # for the polish and the draws
    n_draws: int = static()
    n_points: int | None = static()  # of a front

    @property
    def is_idle(self) -> bool:
        return not (self.polish or self.n_draws or self.n_points or self.errors) and super().is_idle

    def after(self, engine: SwarmEngine, findings: Findings) -> Self:
        """A run that was cut short is not polished, and one that ended early gets fewer draws."""
        if not (self.polish or self.n_draws):
            return self
        spent = int(findings.steps.max(initial=0)) * engine.setup.step_size
        # A checkpoint may hold more steps than this call has planned.
        unplanned = max(spent - (int(engine.setup.n_iter) + 1) * engine.setup.step_size, 0)
        return dataclasses.replace(
            self,
            spare_evals=self.spare_evals - unplanned,
            polish=False if from_outside(findings.status) else self.polish,
            n_draws=min(self.n_draws, reassess.n_draws(spent)),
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
        unknown = (
            array_module(findings).full_like(findings.record.score.cost, np.nan)
            if engine.setup.noisy
            else None
        )
        return Extras(
            standard_error=unknown, errors=self.errors.unknown(findings) if self.errors else None
        )

    def assessed(
        self, engine: SwarmEngine, findings: Findings, extras: Extras
    ) -> tuple[Findings, Extras]:
        if self.n_draws >= reassess.DRAWS_IN_A_PAIR:
            findings, extras = _averaged(engine, findings, extras, self.n_draws)
        if self.errors is None:
            return findings, extras
        polish_has_spent_all = self.polish and self.spare_evals < math.inf
        unspent = -math.inf if polish_has_spent_all else 0
        return self.errors.added(engine, findings, extras, unspent)


def _run_traced(engine: Engine, n_swarms: int, merged: Callable[[Findings], Findings]) -> Findings:
    findings, _ = engine.search(None, n_swarms, int(engine.setup.n_iter))
    return findings


def _averaged(
    engine: SwarmEngine, findings: Findings, extras: Extras, n_draws: int
) -> tuple[Findings, Extras]:
    traced = is_tracing()
    rows = np.arange(len(findings.steps)) if traced else np.flatnonzero(findings.steps > 0)
    record, finalists = jax.tree.map(lambda leaf: leaf[rows], (findings.record, findings.finalists))
    in_python = not traced and engine.objective.callback is not None
    averages = reassess.reassess(
        engine, record, finalists, n_draws // reassess.DRAWS_IN_A_PAIR, in_python
    )
    findings = findings._replace(record=put(findings.record, rows, averages.record))
    return findings.counted(rows, averages.n_calls), extras._replace(
        best=averages.best if traced else rows[int(averages.best)],
        standard_error=put(extras.standard_error, rows, averages.standard_error),
    )
