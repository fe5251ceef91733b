"""What follows the search for a sum of squares: its errors, and two checks of its sense."""

from typing import Any

import jax
import numpy as np

from jaxpso._engine.engine import Engine
from jaxpso._engine.findings import Errors, Findings, of_best_search
from jaxpso._engine.plan import Extras, Finishing
from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.traced import jaxprs
from jaxpso._fit.local import uncertainty
from jaxpso._flat.box import Box
from jaxpso._flat.score import best_swarm
from jaxpso._jax.trees import array_module, static, struct
from jaxpso._problem.flat import FlatProblem

_SUMS = "reduce_sum", "dot_general"
_N_SAMPLES = 64
_ROUGH = 1e-5  # in widths of the box: the error of a parameter, in a fit that is not exact
_SOLVED = 1e-12


@struct
class LateErrors:
    """For a search that keeps no exact Jacobian."""

    linearized: Objective | None  # None for differences
    spare_evals: float = static()  # beyond those that were kept back for one Jacobian

    def unknown(self, findings: Findings) -> Errors:
        position = findings.record.position
        xp = array_module(findings)
        stderr = xp.full((*position.shape[:-2], position.shape[-1]), np.nan, position.dtype)
        return Errors(stderr, xp.full((*stderr.shape, position.shape[-1]), np.nan, position.dtype))

    def added(
        self, engine: Engine, findings: Findings, extras: Extras, unspent: Any
    ) -> tuple[Findings, Extras]:
        """`unspent` is what the best search has left of its own evaluations, or has overspent."""
        if self.spare_evals < 0:
            return findings, extras
        best = extras.best_of(findings)
        point = findings.record.position[best]
        n_points = np.int32(0) if findings.n_points is None else findings.n_points[best]
        most_calls = uncertainty.n_calls(len(point)) + min(self.spare_evals, 1e6) + unspent
        errors, n_calls = uncertainty.errors(engine, self.linearized, point, n_points, most_calls)
        return findings.counted(best, n_calls), extras._replace(errors=errors)


@struct
class FitFinishing(Finishing):
    errors: LateErrors | None  # None if the descents give them

    @property
    def is_idle(self) -> bool:
        return self.errors is None and super().is_idle

    def known(self, engine: Any, findings: Findings) -> Extras:
        best = best_swarm(findings.record.score._replace(cost=findings.norm))
        if findings.errors is None and self.errors is not None:
            return Extras(best, errors=self.errors.unknown(findings))
        return Extras(
            best, errors=jax.tree.map(lambda rows: of_best_search(rows, best), findings.errors)
        )

    def assessed(self, engine: Any, findings: Findings, known: Extras) -> tuple[Findings, Extras]:
        if self.errors is None:
            return findings, known
        unspent = (engine.setup.max_evals - findings.n_evals[known.best]).astype(np.float32)
        return self.errors.added(engine, findings, known, unspent)


def refuse_nonsense(flat: FlatProblem, findings: Findings, extras: Extras) -> None:
    """At the end of any direct call for a sum of squares."""
    if extras.errors is None:
        return
    costs = np.asarray(findings.record.score.cost)
    _refuse_a_sum(flat.functions, costs)
    if findings.norm is None:
        _refuse_underflow(costs, extras.errors, flat.box)


def _refuse_a_sum(functions: Functions, costs: np.ndarray) -> None:
    """Raises if the function of a fit returns one number that is already a sum of squares.

    One number may also be an equation. That has a root, or is negative somewhere.
    """
    if functions.observations or functions.count("residuals") != 1:
        return
    if not np.isfinite(costs).any() or costs.min() <= _SOLVED:
        return
    if functions.is_traced:
        lowest = np.fmin.reduce(functions.sampled(functions.cost, _N_SAMPLES).residuals, axis=None)
        jaxpr = functions.cost.closed.jaxpr
        is_sum = lowest >= 0 and not jaxprs.primitives(jaxpr).isdisjoint(_SUMS)
    else:
        assert functions.host is not None
        is_sum = functions.host.lowest_residual >= 0
    if is_sum:
        raise ValueError(
            "least_squares got a single residual that is positive wherever it was tried. If that "
            "is a sum of squares, return the residuals themselves, or use jaxpso.minimize."
        )


def _refuse_underflow(costs: np.ndarray, errors: Errors, box: Box) -> None:
    """A swarm sees only the sum of squares, which can be zero far from the minimum."""
    if not costs.size:
        return
    stderr = np.atleast_2d(errors.stderr)
    is_zero = costs.reshape(len(stderr), -1).min(1) == 0
    is_rough = (stderr > _ROUGH * np.asarray(box.scale)[..., 0]) & (stderr < np.inf)
    if (is_zero[:, None] & is_rough).any():
        raise ValueError(
            "The sum of squares has underflowed to zero, so the swarm could not tell points apart. "
            "Leave method out: descents never square the residuals."
        )
