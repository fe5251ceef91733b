"""Reads what a call is to solve, and keeps it in the user's own structure."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxpso._evaluate.functions import WithRole, with_role
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.objective import Observations
from jaxpso._evaluate.returns import Role
from jaxpso._evaluate.tolerances import read_tolerance
from jaxpso._inputs import checks
from jaxpso._inputs.each import Axis, problem_axes, refuse_each, refuse_ragged
from jaxpso._space.spellings import Bounds


class Problem(NamedTuple):
    """The functions, the space and the guesses of one call, as the user gave them.

    Each entry point builds one, and `flatten` turns it into the form that engines see.
    """

    functions: list[WithRole]  # The objective comes first, and then the constraints.
    args: object
    bounds: Bounds
    start: object
    known: object
    keep_feasible: bool
    axes: tuple[Axis, ...] | None  # They count the problems of `each`, and are None without it.
    n_points: int | None = None  # Only `pareto` sets this, to the most points of its front.

    # Only `curve_fit` sets these.
    observations: Observations | None = None
    needs_float64: bool = False  # This holds whatever the dtype of the data is.
    args_in_float32: Callable[[], object] | None = None  # It reads the data again, in float32.

    @property
    def fun(self) -> Callable[..., object]:
        return self.functions[0].function

    @property
    def role(self) -> Role:
        """The role of the objective says what it returns, and in which sign."""
        return self.functions[0].role

    @property
    def n_problems(self) -> int | None:
        """Returns the number of problems, or None for a call without `each`."""
        return None if self.axes is None else math.prod(axis.size for axis in self.axes)

    @property
    def host_functions(self) -> list[HostFunction]:
        return [function for function, _ in self.functions if isinstance(function, HostFunction)]

    @property
    def is_asynchronous(self) -> bool:
        return any(function.asynchronous for function in self.host_functions)

    @property
    def n_workers(self) -> int:
        """Returns the most calls that any plain Python function makes at once."""
        return max((function.n_at_once or 1 for function in self.host_functions), default=1)

    @property
    def stays_on_equalities(self) -> bool:
        """Returns whether `fun` may be called only where the equalities hold.

        No candidate meets an equality by chance, so each must then be moved onto it first.
        """
        return self.keep_feasible and any(role.name == "equalities" for _, role in self.functions)

    def with_data_in_float32(self) -> "Problem":
        return self if self.args_in_float32 is None else self._replace(args=self.args_in_float32())


def read_problem(entry_point: str, given: Mapping[str, Any], **objective_role: Any) -> Problem:
    """Checks the arguments that say what to solve.

    Args:
        entry_point: The name of the public function, for error messages.
        given: All arguments of `minimize`, by name.
        **objective_role: Further fields of the objective's `Role`, such as `sign=-1`.
    """
    shared = {name: given[name] for name in ("spread", "integrality", "key", "tol")}
    refuse_each(entry_point, **shared)
    varying = {name: given[name] for name in ("args", "lower", "upper", "x0", "start", "target")}
    refuse_ragged(**varying)

    tolerance = float(read_tolerance(given["equality_tol"]))
    role = functools.partial(
        Role, tolerance=tolerance, has_default_tolerance=given["equality_tol"] is None
    )
    has_aux = checks.flag("has_aux", given["has_aux"])
    return Problem(
        functions=with_role(given["fun"], role("fun", has_aux=has_aux, **objective_role))
        + with_role(given["constraints"], role("constraints"))
        + with_role(given["equalities"], role("equalities")),
        args=given["args"],
        bounds=Bounds(*(given[name] for name in Bounds._fields)),
        start=given["start"],
        known=given["known"],
        keep_feasible=checks.flag("keep_feasible", given["keep_feasible"]),
        axes=problem_axes(**varying),
    )
