"""Chooses the precision of a direct call.

    plain Python            float64
    a fit                   float64, unless all of its data is in 32 bits or fewer
    anything else           JAX's own precision, or float64 if 32 bits lose some of the problem

JAX's float64 is turned on for this thread and this call alone.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpso._evaluate.traced import precision
from jaxpso._evaluate.traced.arguments import Arguments
from jaxpso._inputs.each import is_wide
from jaxpso._inputs.narrowing import Float32Error
from jaxpso._jax.settings import Settings
from jaxpso._problem.flat import FlatProblem, flatten
from jaxpso._problem.options import Options
from jaxpso._problem.problem import Problem


@contextlib.contextmanager
def in_its_precision(problem: Problem, options: Options, users: Settings) -> Iterator[FlatProblem]:
    """The settings of the search hold within this."""
    flat = _flat(problem, options, users)
    with _settings(users, flat.layout.dtype == np.float64), contextlib.closing(flat.functions):
        yield flat


def _flat(problem: Problem, options: Options, users: Settings) -> FlatProblem:
    def flat_in(dtype: str | None, problem: Problem = problem) -> FlatProblem:
        with _settings(users, dtype == "float64"):
            return flatten(problem, options, users, dtype)

    is_python = options.calls_python
    if not (options.earlier.follows_data or is_python):
        return flat_in(None, problem if users.x64 else problem.with_data_in_float32())

    is_fit = problem.role.squares
    if not (is_python or (is_fit and _has_float64_data(problem))):
        with contextlib.suppress(Float32Error), _settings(users, False):
            usual = flat_in(None)
            if _suffices(usual):
                return usual
            del usual

    try:
        wide = flat_in("float64")
    except TypeError:
        if is_python or not users.x64:
            raise
        return flat_in(None)  # the function needs the float32 of the user's own x0 or bounds
    obstacle = wide.functions.obstacle
    if obstacle is None:
        return wide
    if not is_python:
        wide.functions.close()
    chosen = wide if is_python else flat_in(None)
    with _settings(users, is_python):
        loss = chosen.functions.loss
    if loss is not None and (loss.is_ruin or is_fit):
        chosen.functions.close()
        raise loss.error(obstacle)
    return chosen


def _settings(users: Settings, is_float64: bool) -> contextlib.AbstractContextManager[Any]:
    return users.for_search(x64=is_float64).applied()


def _has_float64_data(problem: Problem) -> bool:
    """As far as `args` show, which saves a trace."""
    args = problem.args if isinstance(problem.args, tuple) else (problem.args,)
    data = precision.measured(Arguments(args).operands({}))
    return problem.needs_float64 or any(map(is_wide, data))


def _suffices(flat: FlatProblem) -> bool:
    functions = flat.functions
    if flat.layout.dtype == np.float64:
        return True
    if functions.role.squares and not functions.cost.has_float32_data:
        return False
    return functions.loss is None
