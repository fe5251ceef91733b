"""What a planner makes of a problem: an engine, its budget, and what follows the search.

Each engine has a planner, which `_api/solve.py` lists. It returns a `Plan`. The two functions at
the end give the fields that every planner fills in the same way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypedDict

import numpy as np
from jax import Array

from jaxpso._engine.engine import Engine
from jaxpso._engine.summary import Errors, Summary
from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.traced.term import Term
from jaxpso._flat.score import best_swarm
from jaxpso._flat.stopping import Status, Stopping
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import EitherArray, array_module, static, struct
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import Options


class Extras(NamedTuple):
    """What is worked out for one problem after its search, for `_run/report.py` to report.

    What does not apply is None. With `each`, arrays have an axis for the problems in front.

    Attributes:
        best: The index of the search whose point is the answer. None stands for the search with the
            best score.
        standard_error: Under noise, the standard error of each search's cost.
        errors: The errors of the parameters at the answer of a fit.
        aux: What else the objective returned at the answer. A traced function gives only the arrays
            in it, as a list.
        front: The merged archive of all swarms, for several objectives.
        optima: The entries of the board for the optima that cooperating swarms have met.
        tolerances: For each function, the tolerances that its equalities need at the answers; see
            `_run/equalities.py`.
    """

    best: Any = None
    standard_error: Any = None
    errors: Errors | None = None
    aux: Any = None
    front: Any = None
    optima: Any = None
    tolerances: list[EitherArray] | None = None

    def best_of(self, summary: Summary) -> Any:
        """Returns the index of the search whose point is the answer."""
        return best_swarm(summary.record.score) if self.best is None else self.best


SummaryAndExtras = tuple[Summary, Extras]

# A function that runs a further search, such as a polish, and returns its summary. It takes an
# engine, the number of its searches, and a function that merges their summary into that of the main
# search. The last serves to report a result if the further search raises.
RunAgain = Callable[[Engine, int, Callable[[Summary], Summary]], Summary]


@struct
class Finishing:
    """The work that remains for each problem after its search. Subclasses add their engine's.

    A direct call first asks for `after`. Then `finish` in `_run/finish.py` calls `refined`,
    `free_extras` and `with_evaluated_extras`, in that order, and these may be traced. In every
    method, `engine` is of the class that the subclass was planned with, and `summary` has a row for
    each of its searches.
    """

    aux: Term | None  # This function gives the aux of a traced objective.
    # This many calls for the aux count as evaluations. It is None unless plain Python has aux.
    calls_for_aux: int | None = static()
    # There may be equalities with the default tolerance, which `_run/equalities.py` then checks.
    judges_equalities: bool = static()

    @property
    def is_idle(self) -> bool:
        """Returns whether `free_extras` is all the work, so no problem needs a pass of its own."""
        return self.aux is None and self.calls_for_aux is None and not self.judges_equalities

    def after(self, engine: Any, summary: Summary) -> Self:
        """Returns the finishing that still applies to a direct call that has ended with `summary`.

        That has the searches of all problems. A run that was cut short may skip its polish, say.
        """
        return self

    def refined(self, engine: Any, summary: Summary, run: RunAgain | None) -> Summary:
        """Returns `summary` with the better points that a further search finds, such as a polish.

        `run` runs that search under the driver. If it is None, the search must be traced.
        """
        return summary

    def free_extras(self, engine: Any, summary: Summary) -> Extras:
        """Returns the extras that need no evaluation.

        It is also called for a result in mid-run, and `summary` may have an axis for the problems.
        """
        return Extras(standard_error=summary.under_noise and summary.under_noise.standard_error)

    def with_evaluated_extras(
        self, engine: Any, summary: Summary, known: Extras
    ) -> tuple[Summary, Extras]:
        """Adds the extras that need evaluations to the `known` ones, such as a fit's errors.

        It returns them behind the summary, in which it must count those evaluations.
        """
        return summary, known


class Plan(NamedTuple):
    """All that `solve` needs to run a problem, as the planner of an engine returns it.

    Attributes:
        flat: The problem, with its functions as the engine calls them.
        engine: The engine that searches.
        finishing: What follows the search.
        out_of_budget: The status of a search that has run all its steps. It names the limit.
        n_budgeted: The budget as a checkpoint stores it, which may only grow when a run is resumed.
            It counts iterations, or evaluations for a `PointwiseEngine`.
        evals_in_a_step: The evaluations of each step that `Summary.n_evals` does not count.
        n_particles: The size of a swarm, which a later plan for the same run must keep.
        multistart: Whether a fit by descents makes several, for its message. None for other runs.
    """

    flat: FlatProblem
    engine: Engine
    finishing: Finishing
    out_of_budget: Status
    n_budgeted: int
    evals_in_a_step: int = 0
    n_particles: int | None = None
    multistart: bool | None = None


class EngineFields(TypedDict):
    """The keyword arguments of `Engine` that `engine_fields` gives to a planner."""

    stopping: Stopping
    key_words: Array
    n_frames: int
    keeps_positions: bool


class FinishingFields(TypedDict):
    """The keyword arguments of `Finishing` that `finishing_fields` gives to a planner."""

    aux: Term | None
    calls_for_aux: int | None
    judges_equalities: bool


def engine_fields(
    flat: FlatProblem, options: Options, n_iter: int, when_exhausted: bool = False
) -> EngineFields:
    """Returns the fields of `Engine` that follow from the options, for `n_iter` iterations.

    `when_exhausted` is that of `Stopping`.
    """
    dtype = flat.functions.cost_dtype

    def in_cost_dtype(value: object) -> Any:
        if value is None:
            return None
        return each.apply(lambda given: array_module(given).asarray(given).astype(dtype), value)

    rules = options.stopping
    return {
        "stopping": Stopping(
            in_cost_dtype(rules.target), rules.patience, in_cost_dtype(rules.tol), when_exhausted
        ),
        "key_words": _key_words(options.key_words, flat.problem.n_problems),
        "n_frames": n_iter + 1 if options.history and flat.problem.n_points is None else 0,
        "keeps_positions": options.history == "positions",
    }


def finishing_fields(functions: Functions, calls_for_aux: int) -> FinishingFields:
    """Returns the fields that every `Finishing` has.

    `calls_for_aux` is the number of calls that the budget keeps back for the aux of plain Python.
    """
    has_aux = functions.role.has_aux
    role = functions.role
    # Plain Python may return equalities in an `Outcome`, which only its first calls will show.
    may_have_equalities = not (functions.is_traced or role.squares)
    has_equalities = functions.count("equalities") is not None
    return {
        "aux": functions.cost.values if has_aux and functions.is_traced else None,
        "calls_for_aux": calls_for_aux if has_aux and not functions.is_traced else None,
        "judges_equalities": role.has_default_tolerance
        and not role.several
        and (has_equalities or may_have_equalities),
    }


def _key_words(words: EitherArray, n_problems: int | None) -> Any:
    """Returns the words of the key, and with `each` a row of them for each problem.

    A problem has its index as one more word, so that its draws do not depend on the other problems.
    """
    if n_problems is None:
        return words
    xp = array_module(words)
    shared = xp.broadcast_to(xp.asarray(words), (n_problems, len(words)))
    return Each(xp.concatenate([shared, xp.arange(n_problems, dtype=np.uint32)[:, None]], 1))
