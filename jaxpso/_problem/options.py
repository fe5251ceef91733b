"""How a call is to search, where it runs, and who watches it."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._evaluate.host.columns import Shapes
from jaxpso._flat.stopping import Stopping
from jaxpso._inputs import checks
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import is_traced, is_tracing
from jaxpso._numerics.draws import key_words
from jaxpso._placement.devices import Placement, read_placement
from jaxpso._problem.budget import Budget
from jaxpso._problem.problem import Problem

_LEAST_SQUARES_MAX_ITER = 5000  # it stops by itself, and a hard fit needs long descents
PATIENCE_WITH_TOL = 100  # iterations; the default can go long without a gain before its next stage
_ONLY_DIRECT = "progress", "callback", "max_time", "devices", "split", "checkpoint"


class Direct(NamedTuple):
    """What only a direct call has. None of this changes its draws."""

    placement: Placement
    callback: Callable[[Any], Any] | None = None
    callback_every: int = 1
    deadline: float = math.inf  # by `time.monotonic`
    progress: bool = False
    checkpoint: Any = None  # a folder
    home: Any = None  # the device for all that is not shared out; None for JAX's default


PROJECTING = "keep_feasible with equalities and this method"  # one `Options.python_option`


class Earlier(NamedTuple):
    """What a run keeps of an earlier one that it goes on from."""

    method: str | None = None  # the name of the one that ran
    budget: Budget | None = None  # that the method was sized for
    n_particles: int | None = None
    least_particles: int = 1
    returns: Shapes = Shapes()  # of a plain objective
    is_float64: bool | None = None  # its search was; None without an earlier run
    follows_data: bool = True  # in its precision
    has_errors: bool = True  # its fits have theirs, if their search can give any
    has_races: bool = True  # under noise; it was planned with room for the last one


class Options(NamedTuple):
    method: Any
    key_words: Any
    n_swarms: int  # of each problem
    n_searches: int  # of all problems together
    budget: Budget
    stopping: Stopping
    cooperates: bool
    polish: bool | str
    history: bool | str
    python_option: str | None  # the name of one that makes Python call every function
    calls_python: bool  # a direct call evaluates its points in plain Python, and so in float64
    direct: Direct | None = None  # None while JAX traces
    earlier: Earlier = Earlier()


def read_options(problem: Problem, given: Mapping[str, Any]) -> Options:
    """`given` has all arguments of `minimize`."""
    method = given["method"]
    history = checks.choice("history", given["history"], (False, True, "positions", "evaluations"))
    n_swarms = checks.count("n_swarms", given["n_swarms"])
    max_iter = _LEAST_SQUARES_MAX_ITER if problem.role.squares and method is None else None
    for_python = {
        type(method).__name__: getattr(method, "runs_in_python", False),
        "asynchronous=True": problem.is_asynchronous,
        'history="evaluations"': history == "evaluations",
        "known": problem.known is not None,
        # The default moves its own candidates onto the equalities. For the others, Python does.
        PROJECTING: problem.stays_on_equalities
        and not (method is None or getattr(method, "is_default", False)),
    }
    python_option = next((name for name, is_given in for_python.items() if is_given), None)
    options = Options(
        method=method,
        key_words=key_words(given["key"]),
        n_swarms=n_swarms,
        n_searches=n_swarms * (1 if problem.n_problems is None else problem.n_problems),
        budget=Budget.read(given["max_iter"], given["max_evals"], max_iter),
        stopping=_read_stopping(
            given["target"], given["patience"], given["tol"], problem.role.sign
        ),
        cooperates=checks.flag("cooperate", given["cooperate"]),
        polish=checks.choice("polish", given["polish"], (False, True, "all")),
        history=history,
        python_option=python_option,
        calls_python=bool(python_option or problem.host_functions),
    )
    if not is_tracing():
        return options._replace(direct=_read_direct(problem, options, given))
    used = (name for name in _ONLY_DIRECT if given[name] is not None and given[name] is not False)
    if name := next(used, python_option):
        raise ValueError(f"{name} needs the host, so it cannot be used inside jit, vmap or grad.")
    return options


def _read_stopping(target: Any, patience: Any, tol: Any, sign: int) -> Stopping:
    tol = checks.scalar("tol", tol, minimum=0)
    if isinstance(target, Each):
        if target.shape:
            raise ValueError(f"target must be one number for each problem, got {target}.")
        target = Each(sign * checks.number("target", target.rows, finite=False))
    elif target is not None:
        target = sign * checks.scalar("target", target)
    if patience is None and not (is_traced(tol) or tol > 0):
        return Stopping(target)
    patience = PATIENCE_WITH_TOL if patience is None else patience
    count: Any = np.int32(checks.count("patience", patience))
    return Stopping(target, count, tol)


def _read_direct(problem: Problem, options: Options, given: Mapping[str, Any]) -> Direct:
    callback = given["callback"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}.")
    max_time = given["max_time"]
    seconds = math.inf if max_time is None else checks.scalar("max_time", max_time, 0)

    devices = given["devices"]
    n_together = options.n_swarms if options.cooperates else options.n_searches
    placement = read_placement(devices, given["split"], max(n_together, 1))
    is_shared = given["split"] == "particles" or (
        devices is not None and len(placement.devices) > 1
    )
    if options.calls_python and is_shared:
        raise ValueError(
            "Python calls the functions of this run, so its search runs on one device, and cannot "
            "be shared out by devices or split. To spread the calls, use on_host(fun, workers=...)."
        )
    return Direct(
        placement=placement,
        home=_default_home(problem, placement) if devices is None else placement.devices[0],
        callback=callback,
        callback_every=checks.count("callback_every", given["callback_every"]),
        deadline=time.monotonic() + seconds,
        progress=checks.flag("progress", given["progress"]),
        checkpoint=given["checkpoint"],
    )


def _default_home(problem: Problem, placement: Placement) -> Any:
    """Plain Python runs on the host, so beside it an accelerator would only add round trips."""
    if placement.on_cpu or len(problem.host_functions) < len(problem.functions):
        return None
    has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
    return jax.local_devices(backend="cpu")[0] if has_cpu else None
