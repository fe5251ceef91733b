"""The arguments that all entry points share, checked."""

import math
import time
from typing import Any, NamedTuple

from jaxpso._checkpoint.store import read_folder
from jaxpso._core.setup import Budget
from jaxpso._core.stopping import Stopping
from jaxpso._inputs import checks
from jaxpso._inputs.each import Axis
from jaxpso._jax.trees import is_tracing
from jaxpso._methods.levenberg_marquardt import LevenbergMarquardt
from jaxpso._methods.method import Method
from jaxpso._objective.functions import WithRole, with_role
from jaxpso._objective.objective import Observations
from jaxpso._objective.returns import Role
from jaxpso._placement.devices import read_placement
from jaxpso._run.driver import HostOptions
from jaxpso._space.spellings import Bounds


class Request(NamedTuple):
    """The user's arguments that say what to compute. `HostOptions` say where."""

    functions: list[WithRole]
    args: Any
    bounds: Bounds
    start: Any
    key_words: Any
    method: Method | LevenbergMarquardt | None
    n_swarms: int
    budget: Budget
    keep_feasible: bool
    cooperates: bool
    problem_axes: tuple[Axis, ...] | None  # None without `each`
    stopping: Stopping = Stopping()
    polish: bool | str = False
    history: bool | str = False
    n_points: int | None = None  # of a front
    known: Any = None
    observations: Observations | None = None

    @property
    def fun(self) -> Any:
        return self.functions[0].function

    @property
    def role(self) -> Role:
        """Of `fun`."""
        return self.functions[0].role

    @property
    def n_problems(self) -> int | None:
        axes = self.problem_axes
        return None if axes is None else math.prod(axis.size for axis in axes)

    @property
    def n_swarms_in_all(self) -> int:
        return self.n_swarms * (1 if self.n_problems is None else self.n_problems)


def read_functions(
    fun: Any, constraints: Any, equalities: Any, equality_tol: Any, **of_fun: Any
) -> list[WithRole]:
    tolerance = float(checks.scalar("equality_tol", equality_tol, 0))
    return (
        with_role(fun, Role("fun", tolerance=tolerance, **of_fun))
        + with_role(constraints, Role("constraints", tolerance=tolerance))
        + with_role(equalities, Role("equalities", tolerance=tolerance))
    )


def read_host_options(request: Request, callback_every: Any, **given: Any) -> HostOptions | None:
    """The options that only a direct call has; None while JAX traces."""
    if is_tracing():
        for name, value in given.items():
            if value is not None and value is not False:
                raise ValueError(
                    f"{name} needs the host, so it cannot be used inside jit, vmap or grad."
                )
        return None
    callback = given["callback"]
    max_time = given["max_time"]
    checkpoint = given["checkpoint"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}.")
    seconds = math.inf if max_time is None else checks.scalar("max_time", max_time, 0)
    n_swarms = request.n_swarms if request.cooperates else request.n_swarms_in_all
    return HostOptions(
        placement=read_placement(given["devices"], given["split"], max(n_swarms, 1)),
        callback=callback,
        callback_every=checks.count("callback_every", callback_every),
        deadline=time.monotonic() + seconds,
        progress=checks.flag("progress", given["progress"]),
        checkpoint=None if checkpoint is None else read_folder(checkpoint),
    )
