"""Chooses the precision of a direct call.

    plain Python            float64
    a fit                   float64, unless all of its data is in 32 bits or fewer
    anything else           JAX's own precision, or float64 where float32 proves misleading

A float32 call is compared with float64 across its box before the search, and at its answer after
it. JAX's float64 is turned on for this thread and this call alone.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxpso._evaluate.rounding.across_box import lost_across_box
from jaxpso._evaluate.rounding.at_answer import Answers, is_misled
from jaxpso._evaluate.traced import precision
from jaxpso._evaluate.traced.arguments import Arguments
from jaxpso._inputs.each import Each, is_wide
from jaxpso._inputs.narrowing import Float32Error
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import EitherArray
from jaxpso._problem.flat import FlatProblem, flatten
from jaxpso._problem.options import Options
from jaxpso._problem.problem import Problem
from jaxpso._problem.start import read_start

T = TypeVar("T")


def in_enough_precision(
    problem: Problem,
    options: Options,
    user_settings: Settings,
    search: Callable[[FlatProblem], tuple[T, Answers | None]],
) -> T:
    """Returns the result of `search`, which runs again in float64 if float32 has misled it.

    Beside its result, `search` returns the answers that are to be checked, or None for no check. It
    runs under the JAX settings of a search, in the chosen precision.
    """
    choice = _PrecisionChoice(problem, options, user_settings)
    flat = choice.first_choice()
    with choice.settings(flat.layout.dtype == np.float64):
        result, answers = search(flat)
        if answers is None or not choice.is_misled(flat, answers):
            return result
    wide = choice.flat_in("float64")
    if wide.functions.obstacle is not None:
        return result
    with choice.settings(True):
        return search(wide)[0]


class _PrecisionChoice(NamedTuple):
    """Flattens one call's problem in either precision, and judges whether float32 is enough."""

    problem: Problem
    options: Options
    user_settings: Settings

    def settings(self, is_float64: bool) -> contextlib.AbstractContextManager[object]:
        """Returns a context with the JAX settings of a search, with float64 if it is asked for."""
        return self.user_settings.for_search(x64=is_float64).applied()

    def flat_in(self, dtype: str | None) -> FlatProblem:
        """Returns the flat problem with x in `dtype`. None takes that of the x0 and bounds."""
        with self.settings(dtype == "float64"):
            return flatten(self.problem, self.options, self.user_settings, dtype)

    def first_choice(self) -> FlatProblem:
        """Returns the flat problem for the first search, by the table at the top of this file.

        A run that resumes from a checkpoint keeps the precision that it had.
        """
        problem, options, user_settings = self
        earlier = options.earlier
        if options.calls_python:
            return self._refused_if_wrong(self.flat_in("float64"))
        if not earlier.follows_data:
            narrow = problem if user_settings.x64 else problem.with_data_in_float32()
            return self._replace(problem=narrow).flat_in(None)

        data = _measured_data(problem)
        is_fit = problem.role.squares
        has_wide_data = problem.needs_float64 or any(map(is_wide, data))
        # A fit with no data in its arguments closes over it, and that is usually float64.
        starts_wide = earlier.is_float64 or (is_fit and (has_wide_data or not data))
        if not starts_wide and (default := self._in_default_precision()):
            return default
        try:
            wide = self.flat_in("float64")
        except TypeError:
            if not user_settings.x64:
                raise
            return self.flat_in(None)  # The function needs the float32 of the user's x0 or bounds.
        if obstacle := wide.functions.obstacle:
            return self._refused_if_wrong(self.flat_in(None), obstacle)
        may_be_narrow = starts_wide and not (earlier.is_float64 or has_wide_data)
        if may_be_narrow and wide.functions.cost.has_float32_data:
            return self._in_default_precision() or wide
        return wide

    def _in_default_precision(self) -> FlatProblem | None:
        """Returns the problem in JAX's own precision, or None if that is not enough."""
        with contextlib.suppress(Float32Error), self.settings(False):
            flat = self.flat_in(None)
            functions = flat.functions
            if flat.layout.dtype == np.float64 or self.options.earlier.is_float64 is False:
                return flat
            if functions.role.squares and not functions.cost.has_float32_data:
                return None
            return None if lost_across_box(functions, can_widen=True) else flat
        return None

    def _refused_if_wrong(self, flat: FlatProblem, obstacle: str | None = None) -> FlatProblem:
        """Returns `flat`, but raises if a function that must stay in float32 is proven wrong there.

        `obstacle` says in words why the function cannot run in float64.
        """
        if obstacle := obstacle or flat.functions.obstacle:
            with self.settings(flat.layout.dtype == np.float64):
                lost = lost_across_box(flat.functions, can_widen=False)
            if lost is not None and (lost.is_fatal or self.problem.role.squares):
                raise lost.error(obstacle)
        return flat

    def is_misled(self, flat: FlatProblem, answers: Answers) -> bool:
        """Returns whether float64 shows that rounding has misled the search for any answer."""
        if flat.layout.dtype == np.float64 or not self.options.earlier.follows_data:
            return False
        if answers.is_ill_conditioned:
            return True
        guesses = self._unrounded_guesses(flat, answers) if flat.functions.in_float32 else None
        return is_misled(flat.functions, answers, guesses)

    def _unrounded_guesses(self, flat: FlatProblem, answers: Answers) -> np.ndarray | None:
        """Returns the user's first guess in float64, for the problem of each answer.

        It returns None without a guess. It also does on a log scale, since the logarithm does not
        keep the last digits of a guess.
        """
        if (flat.box.x0 is None and flat.guesses is None) or flat.box.logarithmic is not None:
            return None
        problem = self.problem
        with self.settings(True):
            _, box, guesses = read_start(
                problem.bounds, problem.start, self.options.budget, "float64"
            )
        first = np.asarray(box.x0 if guesses is None else guesses)[..., 0]
        if box.integral is not None:
            first = np.where(box.integral[..., 0], first.round(), first)
        return first[answers.problems] if first.ndim > 1 else first + 0 * answers.problems[:, None]


def _measured_data(problem: Problem) -> list[EitherArray | Each]:
    """Returns the arrays of numbers in the `args` of a fit. Other problems have none."""
    if not problem.role.squares:
        return []
    args = problem.args if isinstance(problem.args, tuple) else (problem.args,)
    return precision.data_arrays(Arguments(args).operands({}))
