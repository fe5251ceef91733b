"""What a call is to solve, in the user's own structure."""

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
    functions: list[WithRole]  # the objective, and then the constraints
    args: Any
    bounds: Bounds
    start: Any
    known: Any
    keep_feasible: bool
    axes: tuple[Axis, ...] | None  # that count the problems of `each`; None without it
    n_points: int | None = None  # of a front

    # Only `curve_fit` sets these.
    observations: Observations | None = None
    needs_float64: bool = False  # whatever the dtype of its data
    args_in_float32: Callable[[], Any] | None = None

    @property
    def fun(self) -> Any:
        return self.functions[0].function

    @property
    def role(self) -> Role:
        """Of `fun`."""
        return self.functions[0].role

    @property
    def n_problems(self) -> int | None:
        return None if self.axes is None else math.prod(axis.size for axis in self.axes)

    @property
    def host_functions(self) -> list[HostFunction]:
        return [function for function, _ in self.functions if isinstance(function, HostFunction)]

    @property
    def is_asynchronous(self) -> bool:
        return any(function.asynchronous for function in self.host_functions)

    @property
    def n_workers(self) -> int:
        return max((function.n_at_once or 1 for function in self.host_functions), default=1)

    @property
    def stays_on_equalities(self) -> bool:
        """Whether `fun` is to be called only on equalities, which no candidate meets by chance."""
        return self.keep_feasible and any(role.name == "equalities" for _, role in self.functions)

    def with_data_in_float32(self) -> "Problem":
        return self if self.args_in_float32 is None else self._replace(args=self.args_in_float32())


def read_problem(entry_point: str, given: Mapping[str, Any], **of_fun: Any) -> Problem:
    """`given` has all arguments of `minimize`. `of_fun` go into the objective's `Role`."""
    shared = {name: given[name] for name in ("spread", "integrality", "key", "tol")}
    refuse_each(entry_point, **shared)
    varying = {name: given[name] for name in ("args", "lower", "upper", "x0", "start", "target")}
    refuse_ragged(**varying)

    tolerance = float(read_tolerance(given["equality_tol"]))
    role = functools.partial(Role, tolerance=tolerance, follows_size=given["equality_tol"] is None)
    has_aux = checks.flag("has_aux", given["has_aux"])
    return Problem(
        functions=with_role(given["fun"], role("fun", has_aux=has_aux, **of_fun))
        + with_role(given["constraints"], role("constraints"))
        + with_role(given["equalities"], role("equalities")),
        args=given["args"],
        bounds=Bounds(*(given[name] for name in Bounds._fields)),
        start=given["start"],
        known=given["known"],
        keep_feasible=checks.flag("keep_feasible", given["keep_feasible"]),
        axes=problem_axes(**varying),
    )
