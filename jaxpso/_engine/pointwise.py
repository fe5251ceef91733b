"""The base of the engines whose searches run in Python, and are told one point at a time.

Those are the engines of `Surrogate` and of asynchronous swarms. Such a search counts its
evaluations, and an iteration is a fixed number of them. Its state is not saved. A resumed search is
told the answers in the log of calls instead.
"""

import math
from typing import ClassVar

import numpy as np

from jaxpso._engine.engine import AskTell, Engine
from jaxpso._engine.plan import Extras, Finishing, Plan, engine_fields, finishing_fields
from jaxpso._engine.pointwise_ask_tell import (
    BasePointwiseEngine,
    PointwiseAskTell,
    PointwiseProgress,
    PointwiseSetup,
    stacked_summary,
)
from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Members, Tile
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.objective import Objective
from jaxpso._flat.score import best_swarm
from jaxpso._flat.stopping import Status
from jaxpso._inputs import checks, each
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import struct
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import Options
from jaxpso._problem.problem import Problem


@struct
class PointwiseEngine(BasePointwiseEngine):
    """An engine whose searches are Python objects. A subclass only has to define `proposer`.

    The state of a tile is just its summary. The searches themselves live in a `PointwiseAskTell`.
    """

    is_replayed: ClassVar[bool] = True

    def start(self, indices: np.ndarray) -> Summary:
        progress = PointwiseProgress(self, has_constraints=False)
        return stacked_summary([progress.summary(is_cut_short=False)] * len(indices))

    def summary(self, state: Summary) -> Summary:
        return state

    def ask_tell(self, host: Host, members: Members, tile: Tile) -> AskTell:
        return PointwiseAskTell(self, host, members, tile)


@struct
class _PointwiseFinishing(Finishing):
    """The finishing of every `PointwiseEngine`, which only chooses among noisy searches."""

    def free_extras(self, engine: Engine, summary: Summary) -> Extras:
        """Compares noisy searches by their expected costs, and not by their last calls' luck."""
        extras = super().free_extras(engine, summary)
        if summary.under_noise is None:
            return extras
        expected = summary.record.score._replace(cost=summary.under_noise.shortlist)
        return extras._replace(best=best_swarm(expected))


def plan_pointwise(
    kind: type[PointwiseEngine], flat: FlatProblem, options: Options, method: object, step_size: int
) -> Plan:
    """Returns the plan for an engine of the class `kind`, with every function called from Python.

    `step_size` is the number of evaluations that count as one iteration.
    """
    flat = flat._replace(functions=flat.functions.called_from_python(options.key_words))
    functions = flat.functions
    max_iter, max_evals = options.budget
    by_iterations = math.inf if max_iter is None else (max_iter + 1) * step_size
    n_evals = int(min(by_iterations, max_evals or math.inf, checks.MAX_COUNT))
    # The stored budget is not in iterations, since a resumed run may have other batches.
    n_budgeted = n_evals
    calls_for_aux = int(functions.noisy and functions.role.has_aux and n_evals > 1)
    n_evals -= calls_for_aux
    n_iter = ceil_div(n_evals, step_size) - 1
    setup = PointwiseSetup(
        method=method,
        box=each.mark_columns(flat.box),
        guesses=each.mark_columns(flat.guesses),
        n_iter=np.int32(n_iter),
        cost_dtype=functions.cost_dtype,
        step_size=step_size,
        max_evals=n_evals,
        out_of_budget=Status.MAX_ITER if n_budgeted == by_iterations else Status.MAX_EVALS,
        n_workers=flat.problem.n_workers if flat.problem.is_asynchronous else None,
        noisy=functions.noisy,
    )
    objective = Objective(None, keep_feasible=functions.keep_feasible)
    return Plan(
        flat,
        kind(setup, objective, **engine_fields(flat, options, n_iter)),
        _PointwiseFinishing(**finishing_fields(functions, calls_for_aux)),
        setup.out_of_budget,
        n_budgeted=n_budgeted,
    )


def obstacle_to_pointwise(problem: Problem, options: Options) -> str | None:
    """Returns the part of the call that needs whole iterations, in words for an error, or None."""
    obstacles = {
        "several objectives": problem.role.several,
        "a fit, whose descents wait for all their differences": problem.role.squares,
        "cooperate=True, which exchanges points between iterations": options.cooperates,
        'history="positions": use history="evaluations"': options.history == "positions",
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)
