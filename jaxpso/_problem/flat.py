"""Turns a `Problem` into the form that engines see: a flat box, and functions of a flat point."""

import math
from typing import Any, NamedTuple

from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._flat.box import Box
from jaxpso._inputs import each
from jaxpso._jax.settings import Settings
from jaxpso._placement import memory
from jaxpso._problem.known import KnownCalls, put_in_log, read_known
from jaxpso._problem.options import Options
from jaxpso._problem.problem import Problem
from jaxpso._problem.start import read_start
from jaxpso._space.layout import Layout

# Calling a front's points again would take much of a short run, and keeping every aux of a long one
# might take much memory.
_MOST_REMEMBERED_AUXES = 2000


class FlatProblem(NamedTuple):
    """A problem whose x is one vector. Planners make an engine from it.

    Where the problems of `each` differ, the box and the guesses have a further leading axis.
    """

    problem: Problem
    box: Box
    guesses: Any  # (dimensions, guesses) in NumPy or JAX, or None
    functions: Functions
    known: KnownCalls | None

    @property
    def layout(self) -> Layout:
        return self.functions.layout


def flatten(problem: Problem, options: Options, users: Settings, dtype: str | None) -> FlatProblem:
    """Reads the space and the guesses, traces the functions, and sets up those of plain Python.

    Args:
        problem: What to solve.
        options: How to search.
        users: The user's JAX settings, under which plain Python runs.
        dtype: The dtype of x, or None for that of the user's x0 and bounds.
    """
    layout, box, guesses = read_start(problem.bounds, problem.start, options.budget, dtype)
    if problem.role.squares:
        memory.require_for_fits(layout.n_dims, options.n_searches)
    _refuse_what_python_cannot_do(problem, options)

    is_direct = options.direct is not None
    functions = Functions(
        problem.functions,
        layout.for_python() if is_direct and options.calls_python else layout,
        each.mark_columns(box),
        problem.args,
        users,
        problem.keep_feasible,
        beside=(box, guesses, options.key_words, options.method, options.stopping),
        observations=problem.observations,
    )
    is_plain = isinstance(problem.fun, HostFunction) or options.python_option is not None
    projects = is_direct and is_plain and problem.stays_on_equalities
    if options.python_option or projects:
        functions = functions.called_from_python(options.key_words)

    known = None
    if (host := functions.host) is not None:
        host.shapes = options.earlier.returns
        host.projects = projects
        host.log.keeps_all = options.history == "evaluations"
        is_short = (options.budget.max_evals or math.inf) <= _MOST_REMEMBERED_AUXES
        if problem.role.several and problem.role.has_aux and host.cost and is_short:
            host.examples.auxes = {}
        # Only the first costs are checked for lost precision. Later ones lie close together because
        # the swarm has converged.
        host.pending_checks.add("first costs")
        # Without guesses, the first calls sample the whole box, and so show the equalities' size.
        starts_at_random = problem.known is None and guesses is None and box.x0 is None
        if isinstance(problem.fun, HostFunction) and (recent := host.callers[0].recent_equalities):
            recent.judges_first_calls = starts_at_random
        if problem.known is not None:
            known = read_known(problem.known, functions.layout, box, problem.role)
            put_in_log(known, host)
    return FlatProblem(problem, box, guesses, functions, known)


def _refuse_what_python_cannot_do(problem: Problem, options: Options) -> None:
    """Raises for a problem that cannot be solved once Python calls all of its functions."""
    squares = problem.role.squares
    if problem.known is not None and (squares or problem.n_problems is not None):
        raise ValueError(
            "known holds the costs of one problem, so it is neither for fits nor for each."
        )
    if options.python_option is None or isinstance(problem.fun, HostFunction):
        return
    if squares or getattr(options.method, "needs_gradient", False):
        subject = "a fit" if squares else "this method"
        raise ValueError(
            f"With {options.python_option}, every function is called from Python, and gives no "
            f"derivatives, which {subject} follows. Leave the option out, or choose another method."
        )
