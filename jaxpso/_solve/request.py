"""Checks the arguments that `minimize` and `pareto` share, and sends the request on its way."""

import math
import time
from typing import Any

from jaxpso._base import checks
from jaxpso._base.trees import is_tracing
from jaxpso._checkpoint.store import read_folder
from jaxpso._objective.functions import WithRoles, with_role
from jaxpso._objective.returns import Role
from jaxpso._placement.devices import read_placement
from jaxpso._run.driver import HostOptions
from jaxpso._solve.prepare import Request
from jaxpso._solve.solve import solve_directly, solve_traced


def read_functions(
    fun: Any, role: Role, constraints: Any, equalities: Any, equality_tol: Any
) -> WithRoles:
    equality = Role("equalities", tolerance=float(checks.scalar("equality_tol", equality_tol, 0)))
    return (
        with_role(fun, role)
        + with_role(constraints, Role("constraints"))
        + with_role(equalities, equality)
    )


def solve(request: Request, callback_every: Any, **host: Any) -> Any:
    """`host` are the options that only a direct call has."""
    began = time.monotonic()
    if is_tracing():
        for name, value in host.items():
            if value is not None and value is not False:
                raise ValueError(
                    f"{name} needs the host, so it cannot be used inside jit, vmap or grad."
                )
        return solve_traced(request)
    callback, max_time, checkpoint = host["callback"], host["max_time"], host["checkpoint"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}.")
    options = HostOptions(
        placement=read_placement(host["devices"], host["split"], request.n_swarms),
        callback=callback,
        callback_every=checks.count("callback_every", callback_every),
        deadline=math.inf if max_time is None else began + checks.scalar("max_time", max_time, 0),
        progress=checks.flag("progress", host["progress"]),
        checkpoint=None if checkpoint is None else read_folder(checkpoint),
    )
    return solve_directly(request, options)
