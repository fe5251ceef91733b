"""Chooses the precision of a direct call.

    plain Python            float64
    a fit                   float64, unless all of its data is in 32 bits or fewer
    anything else           JAX's own precision, or float64 where float32 proves misleading

A float32 call is compared with float64 across its box before the search, and at its answer after
it. JAX's float64 is turned on for this thread and this call alone.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpso._evaluate.rounding.across_box import lost_across_box
from jaxpso._evaluate.rounding.at_answer import Answers, is_misled
from jaxpso._evaluate.traced import precision
from jaxpso._evaluate.traced.arguments import Arguments
from jaxpso._inputs.each import is_wide
from jaxpso._inputs.narrowing import Float32Error
from jaxpso._jax.settings import Settings
from jaxpso._problem.flat import FlatProblem, flatten
from jaxpso._problem.options import Options
from jaxpso._problem.problem import Problem
from jaxpso._problem.start import read_start

T = TypeVar("T")


def in_enough_precision(
    problem: Problem,
    options: Options,
    users: Settings,
    search: Callable[[FlatProblem], tuple[T, Answers | None]],
) -> T:
    """The result of `search`, which is called a second time if float32 has misled the first.

    Beside its result, `search` gives the answers that are to be checked. The settings of a search
    hold while it runs.
    """
    call = _PrecisionChoice(problem, options, users)
    flat = call.first_choice()
    with call.settings(flat.layout.dtype == np.float64):
        result, answers = search(flat)
        if answers is None or not call.is_misled(flat, answers):
            return result
    wide = call.flat_in("float64")
    if wide.functions.obstacle is not None:
        return result
    with call.settings(True):
        return search(wide)[0]


class _PrecisionChoice(NamedTuple):
    problem: Problem
    options: Options
    users: Settings

    def settings(self, is_float64: bool) -> contextlib.AbstractContextManager[Any]:
        return self.users.for_search(x64=is_float64).applied()

    def flat_in(self, dtype: str | None) -> FlatProblem:
        with self.settings(dtype == "float64"):
            return flatten(self.problem, self.options, self.users, dtype)

    def first_choice(self) -> FlatProblem:
        """A checkpoint goes on in the precision that it has."""
        problem, options, users = self
        earlier = options.earlier
        if options.calls_python:
            return self._checked(self.flat_in("float64"))
        if not earlier.follows_data:
            narrow = problem if users.x64 else problem.with_data_in_float32()
            return self._replace(problem=narrow).flat_in(None)

        data = _measured_data(problem)
        is_fit = problem.role.squares
        has_wide_data = problem.needs_float64 or any(map(is_wide, data))
        # A fit with no data in its arguments closes over it, and that is usually float64.
        starts_wide = earlier.is_float64 or (is_fit and (has_wide_data or not data))
        if not starts_wide and (usual := self._usual()):
            return usual
        try:
            wide = self.flat_in("float64")
        except TypeError:
            if not users.x64:
                raise
            return self.flat_in(None)  # the function needs the float32 of the user's x0 or bounds
        if obstacle := wide.functions.obstacle:
            return self._checked(self.flat_in(None), obstacle)
        may_be_narrow = starts_wide and not (earlier.is_float64 or has_wide_data)
        if may_be_narrow and wide.functions.cost.has_float32_data:
            return self._usual() or wide
        return wide

    def _usual(self) -> FlatProblem | None:
        """The problem in JAX's own precision, or None if that is not enough."""
        with contextlib.suppress(Float32Error), self.settings(False):
            flat = self.flat_in(None)
            functions = flat.functions
            if flat.layout.dtype == np.float64 or self.options.earlier.is_float64 is False:
                return flat
            if functions.role.squares and not functions.cost.has_float32_data:
                return None
            return None if lost_across_box(functions, can_widen=True) else flat
        return None

    def _checked(self, flat: FlatProblem, obstacle: str | None = None) -> FlatProblem:
        """Raises if a function that has to stay in float32 is proven wrong there."""
        if obstacle := obstacle or flat.functions.obstacle:
            with self.settings(flat.layout.dtype == np.float64):
                lost = lost_across_box(flat.functions, can_widen=False)
            if lost is not None and (lost.is_fatal or self.problem.role.squares):
                raise lost.error(obstacle)
        return flat

    def is_misled(self, flat: FlatProblem, answers: Answers) -> bool:
        if flat.layout.dtype == np.float64 or not self.options.earlier.follows_data:
            return False
        guesses = self._unrounded_guesses(flat, answers) if flat.functions.in_float32 else None
        return is_misled(flat.functions, answers, guesses)

    def _unrounded_guesses(self, flat: FlatProblem, answers: Answers) -> np.ndarray | None:
        """The user's first guess for each answer. A logarithm does not keep its last digits."""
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


def _measured_data(problem: Problem) -> list[Any]:
    """The arrays in the `args` of a fit."""
    if not problem.role.squares:
        return []
    args = problem.args if isinstance(problem.args, tuple) else (problem.args,)
    return precision.measured(Arguments(args).operands({}))
