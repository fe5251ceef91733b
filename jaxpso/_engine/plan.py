"""What a planner makes of a problem: an engine, its budget, and what follows the search."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from jaxpso._engine.engine import Engine
from jaxpso._engine.summary import Errors, Summary
from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.traced.term import Term
from jaxpso._flat.score import best_swarm
from jaxpso._flat.stopping import Status, Stopping
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import array_module, static, struct
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import Options


class Extras(NamedTuple):
    """What is worked out for one problem after its search."""

    best: Any = None  # the search whose point is the answer, if that is not the lowest
    standard_error: Any = None
    errors: Errors | None = None
    aux: Any = None  # of a traced function, only its arrays
    front: Any = None
    optima: Any = None
    tolerances: Any = None  # that the equalities need at the answers; see `_run/equalities.py`

    def best_of(self, summary: Summary) -> Any:
        return best_swarm(summary.record.score) if self.best is None else self.best


# Runs an engine with a number of searches. The third argument merges their summary into the main
# ones, for a result on the way.
RunAgain = Callable[[Engine, int, Callable[[Summary], Summary]], Summary]


@struct
class Finishing:
    """What remains for each problem after its search. Subclasses add the work of their engine."""

    aux: Term | None  # of a traced objective
    calls_for_aux: int | None = static()  # that count; None unless plain Python has aux
    judges_equalities: bool = static()  # there are some, with the default tolerance

    @property
    def is_idle(self) -> bool:
        return self.aux is None and self.calls_for_aux is None and not self.judges_equalities

    def after(self, engine: Any, summary: Summary) -> Self:
        """What still applies to a direct call that has ended so."""
        return self

    def refined(self, engine: Any, summary: Summary, run: RunAgain | None) -> Summary:
        """With better points. Without `run`, any further search is traced."""
        return summary

    def known(self, engine: Any, summary: Summary) -> Extras:
        """The extras that need no evaluation, of one problem or of a batch of them."""
        return Extras(standard_error=summary.under_noise and summary.under_noise.standard_error)

    def assessed(self, engine: Any, summary: Summary, known: Extras) -> tuple[Summary, Extras]:
        """With the extras that do need evaluations."""
        return summary, known


class Plan(NamedTuple):
    flat: FlatProblem  # with its functions as the engine calls them
    engine: Engine
    finishing: Finishing
    out_of_budget: Status  # which limit ends the search
    n_budgeted: int  # the measure of the budget that a checkpoint stores, and that may only grow
    evals_in_a_step: int = 0  # that its summary do not count
    n_particles: int | None = None  # that a later plan for the same run must keep
    multistart: bool | None = None  # of a fit by descents, for its message


def engine_fields(
    flat: FlatProblem, options: Options, n_iter: int, when_exhausted: bool = False
) -> dict[str, Any]:
    """Those that follow from the options alone."""
    dtype = flat.functions.cost_dtype

    def typed(value: Any) -> Any:
        if value is None:
            return None
        return each.apply(lambda given: array_module(given).asarray(given).astype(dtype), value)

    rules = options.stopping
    return {
        "stopping": Stopping(typed(rules.target), rules.patience, typed(rules.tol), when_exhausted),
        "key_words": _key_words(options.key_words, flat.problem.n_problems),
        "n_frames": n_iter + 1 if options.history and flat.problem.n_points is None else 0,
        "keeps_positions": options.history == "positions",
    }


def finishing_fields(functions: Functions, calls_for_aux: int) -> dict[str, Any]:
    """Of `Finishing`."""
    has_aux = functions.role.has_aux
    role = functions.role
    may_have_them = not (functions.is_traced or role.squares)  # in an `Outcome` that is yet to come
    has_equalities = functions.count("equalities") is not None
    return {
        "aux": functions.cost.values if has_aux and functions.is_traced else None,
        "calls_for_aux": calls_for_aux if has_aux and not functions.is_traced else None,
        "judges_equalities": role.follows_size
        and not role.several
        and (has_equalities or may_have_them),
    }


def _key_words(words: Any, n_problems: int | None) -> Any:
    """Each problem has its row as one more word, so that its draws depend on nothing else."""
    if n_problems is None:
        return words
    xp = array_module(words)
    shared = xp.broadcast_to(xp.asarray(words), (n_problems, len(words)))
    return Each(xp.concatenate([shared, xp.arange(n_problems, dtype=np.uint32)[:, None]], 1))
