"""The arguments that all entry points share, checked."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxpso._checkpoint.store import read_folder
from jaxpso._evaluate.functions import WithRole, with_role
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.objective import Observations
from jaxpso._evaluate.returns import Role
from jaxpso._evaluate.tolerances import read_tolerance
from jaxpso._fit.levenberg_marquardt import LevenbergMarquardt
from jaxpso._flat.stopping import Stopping
from jaxpso._inputs import checks
from jaxpso._inputs.each import Axis
from jaxpso._jax.trees import is_tracing
from jaxpso._placement.devices import Placement, read_placement
from jaxpso._run.driver import HostOptions
from jaxpso._space.spellings import Bounds
from jaxpso._swarm.core.setup import Budget
from jaxpso._swarm.methods.method import Method
from jaxpso._swarm.methods.surrogate import Surrogate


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
    needs_float64: bool = False  # whatever the dtype of its data
    args_in_float32: Callable[[], Any] | None = None  # of a curve fit

    def with_data_in_float32(self) -> "Request":
        return self if self.args_in_float32 is None else self._replace(args=self.args_in_float32())

    @property
    def fun(self) -> Any:
        return self.functions[0].function

    @property
    def role(self) -> Role:
        """Of `fun`."""
        return self.functions[0].role

    @property
    def direct_option(self) -> str | None:
        """The name of an option that makes Python call every function, or None."""
        options = {
            "Surrogate": isinstance(self.method, Surrogate),
            "asynchronous=True": any(function.asynchronous for function in self.host_functions),
            'history="evaluations"': self.history == "evaluations",
            "known": self.known is not None,
        }
        return next((name for name, is_given in options.items() if is_given), None)

    @property
    def needs_projection(self) -> bool:
        """Whether a costly function is to be called only on the equalities."""
        has_equalities = any(role.name == "equalities" for _, role in self.functions)
        return self.keep_feasible and has_equalities and isinstance(self.fun, HostFunction)

    @property
    def host_functions(self) -> list[HostFunction]:
        return [function for function, _ in self.functions if isinstance(function, HostFunction)]

    @property
    def calls_python(self) -> bool:
        """Whether a direct call evaluates its points in plain Python, and so in float64."""
        return self.direct_option is not None or bool(self.host_functions)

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
    of_all: dict[str, Any] = {
        "tolerance": float(read_tolerance(equality_tol)),
        "follows_size": equality_tol is None,
    }
    return (
        with_role(fun, Role("fun", **of_all, **of_fun))
        + with_role(constraints, Role("constraints", **of_all))
        + with_role(equalities, Role("equalities", **of_all))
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
    placement = read_placement(given["devices"], given["split"], max(n_swarms, 1))
    return HostOptions(
        placement=placement,
        home=_home(request, placement, given["devices"], given["split"]),
        callback=callback,
        callback_every=checks.count("callback_every", callback_every),
        deadline=time.monotonic() + seconds,
        progress=checks.flag("progress", given["progress"]),
        checkpoint=None if checkpoint is None else read_folder(checkpoint),
    )


def _home(request: Request, placement: Placement, devices: Any, split: Any) -> Any:
    """Plain Python runs on the host, so beside it an accelerator would only add round trips."""
    if request.calls_python and (
        split == "particles" or (devices is not None and len(placement.devices) > 1)
    ):
        raise ValueError(
            "Python calls the functions of this run, so its search runs on one device, and cannot "
            "be shared out by devices or split. To spread the calls, use on_host(fun, workers=...)."
        )
    if devices is not None:
        return placement.devices[0]
    is_all_python = len(request.host_functions) == len(request.functions)
    has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu") if is_all_python else False
    return jax.local_devices(backend="cpu")[0] if has_cpu and not placement.on_cpu else None
