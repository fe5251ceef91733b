"""Reads and checks the options of a call: how it searches, where it runs, and who watches it."""

import math
import os
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxpso._evaluate.host.columns import Shapes
from jaxpso._flat.stopping import Stopping
from jaxpso._inputs import checks
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import EitherArray, is_traced, is_tracing
from jaxpso._numerics.draws import key_words
from jaxpso._placement.devices import Placement, read_placement
from jaxpso._problem.budget import Budget
from jaxpso._problem.problem import Problem

# The default search of a fit stops by itself, and a hard fit needs long descents.
_LEAST_SQUARES_MAX_ITER = 5000
# The `patience`, in iterations, if only `tol` is given. The default method can go long without a
# gain before its next stage begins.
PATIENCE_WITH_TOL = 100
# These options need the host, so they are refused while JAX traces.
_ONLY_DIRECT = "progress", "callback", "max_time", "devices", "split", "checkpoint"
# This is one value of `Options.python_option`, worded for error messages. It means that Python
# moves each candidate onto the equalities.
PROJECTING = "keep_feasible with equalities and this method"


class DirectOptions(NamedTuple):
    """The options that only a direct call has, which is one outside `jit`, `vmap` and `grad`.

    The driver reads them. None of them changes the random draws of the search.
    """

    placement: Placement
    callback: Callable[[Any], object] | None = None  # It gets a `Result` or a `Front`.
    callback_every: int = 1
    deadline: float = math.inf  # This is a value of `time.monotonic`.
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    # All work that is not shared out runs on this device. None means JAX's default.
    home: jax.Device | None = None


class ResumedRun(NamedTuple):
    """What a resumed run must keep from its checkpoint, so that planners make the same plan again.

    The defaults describe a new run.
    """

    method: str | None = None  # This is the class name of the method that ran.
    budget: Budget | None = None  # The method was sized for this budget.
    n_particles: int | None = None
    # A run that is planned again after its first calls keeps at least the particles that it had.
    least_particles: int = 1
    returns: Shapes = Shapes()  # A plain Python objective returned these shapes.
    is_float64: bool | None = None  # It is None if there was no earlier run.
    # The last three can be false only for a checkpoint of an older format.
    # The precision was chosen from the data, as `precision.py` describes. Otherwise it is JAX's.
    follows_data: bool = True
    # The saved fits include their standard errors, if their search can give any.
    has_errors: bool = True
    # Under noise, the plan left evaluations for the last race.
    has_races: bool = True


class Options(NamedTuple):
    """The checked options that say how a call is to search. Planners and the driver read them."""

    method: Any  # This is the user's object, which its planner checks. None means the default.
    key_words: EitherArray  # These are the uint32 words of the user's key.
    n_swarms: int  # Each problem has this many.
    n_searches: int  # This counts the swarms of all problems together.
    budget: Budget
    stopping: Stopping
    cooperates: bool
    polish: bool | str
    history: bool | str
    # If an option makes Python call every function, even those that JAX traces, this names it.
    python_option: str | None
    # Python calls some or all of the functions. A direct call then computes in float64.
    calls_python: bool
    direct: DirectOptions | None = None  # It is None while JAX traces.
    earlier: ResumedRun = ResumedRun()


def read_options(problem: Problem, given: Mapping[str, Any]) -> Options:
    """Checks the options in `given`, which has all arguments of `minimize` by name."""
    method = given["method"]
    history = checks.choice("history", given["history"], (False, True, "positions", "evaluations"))
    n_swarms = checks.count("n_swarms", given["n_swarms"])
    max_iter = _LEAST_SQUARES_MAX_ITER if problem.role.squares and method is None else None
    python_options = {
        type(method).__name__: getattr(method, "runs_in_python", False),
        "asynchronous=True": problem.is_asynchronous,
        'history="evaluations"': history == "evaluations",
        "known": problem.known is not None,
        # The default moves its own candidates onto the equalities. For the others, Python does.
        PROJECTING: problem.stays_on_equalities
        and not (method is None or getattr(method, "is_default", False)),
    }
    python_option = next((name for name, is_given in python_options.items() if is_given), None)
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


def _read_stopping(target: Any, patience: int | None, tol: ArrayLike, sign: int) -> Stopping:
    """Returns the stopping rules, with the target in the sign of the cost that is minimized."""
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


def _read_direct(problem: Problem, options: Options, given: Mapping[str, Any]) -> DirectOptions:
    callback = given["callback"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}.")
    max_time = given["max_time"]
    seconds = math.inf if max_time is None else checks.scalar("max_time", max_time, 0)

    devices = given["devices"]
    n_to_place = options.n_swarms if options.cooperates else options.n_searches
    placement = read_placement(devices, given["split"], max(n_to_place, 1))
    is_shared_out = given["split"] == "particles" or (
        devices is not None and len(placement.devices) > 1
    )
    if options.calls_python and is_shared_out:
        raise ValueError(
            "Python calls the functions of this run, so its search runs on one device, and cannot "
            "be shared out by devices or split. To spread the calls, use on_host(fun, workers=...)."
        )
    return DirectOptions(
        placement=placement,
        home=_default_home(problem, placement) if devices is None else placement.devices[0],
        callback=callback,
        callback_every=checks.count("callback_every", given["callback_every"]),
        deadline=time.monotonic() + seconds,
        progress=checks.flag("progress", given["progress"]),
        checkpoint=given["checkpoint"],
    )


def _default_home(problem: Problem, placement: Placement) -> jax.Device | None:
    """Returns the CPU if all functions are plain Python, and otherwise None, for JAX's default.

    Plain Python runs on the host, so beside it an accelerator would only add round trips.
    """
    if placement.on_cpu or len(problem.host_functions) < len(problem.functions):
        return None
    has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
    return jax.local_devices(backend="cpu")[0] if has_cpu else None
