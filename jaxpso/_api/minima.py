"""`minima`, which lists every minimum in a box. The search itself is in `_minima/rounds.py`."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import chex
import numpy as np

from jaxpso._api.minimize import UserFunction, with_defaults
from jaxpso._api.solve import on_home_device
from jaxpso._evaluate.rounding.at_answer import Answers
from jaxpso._flat.box import far
from jaxpso._flat.stopping import Status
from jaxpso._inputs import checks
from jaxpso._inputs.each import refuse_each
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import is_tracing
from jaxpso._minima.batches import Batches, CutShortError
from jaxpso._minima.report import report
from jaxpso._minima.rounds import Rounds
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import Options, read_options
from jaxpso._problem.precision import in_enough_precision
from jaxpso._problem.problem import read_problem
from jaxpso._result.minima import Minima
from jaxpso._run.progress import evaluations_bar

_LEAST_EVALS = 1000  # One minimum takes about this many.
_CHOOSES_FOR_ITSELF = (
    "it chooses the number of its searches, their size and their ends from max_evals"
)
# For each option of `minimize` that `minima` does not take, this is the reason in its error.
_WHY_REFUSED = {
    **dict.fromkeys(
        ["method", "n_swarms", "cooperate", "max_iter", "patience", "tol"], _CHOOSES_FOR_ITSELF
    ),
    "polish": "it refines every minimum anyway",
    "target": "no cost tells it that all minima are found; within limits which it refines",
    **dict.fromkeys(
        ["equalities", "equality_tol"],
        "the line between two points leaves them, so it cannot show a hill",
    ),
    **dict.fromkeys(["spread", "start", "known"], "it samples the whole box for its own starts"),
    "split": "its swarms are small, so devices share out the swarms",
    "integrality": "the line between two whole numbers has no points, so it cannot show a hill",
    "has_aux": "it keeps only costs; call fun at the rows of the result's x for the rest",
    **dict.fromkeys(
        ["history", "callback", "callback_every", "checkpoint"],
        "its searches come and go in rounds",
    ),
}


def minima(
    fun: UserFunction,
    lower: Any = None,
    upper: Any = None,
    *,
    max_evals: int = 200_000,
    within: float | None = None,
    args: object = (),
    key: int | chex.PRNGKey = 0,
    constraints: UserFunction | Sequence[UserFunction] | None = None,
    keep_feasible: bool = False,
    x0: Any = None,
    progress: bool = False,
    max_time: float | None = None,
    devices: object = None,
    **refused: object,
) -> Minima:
    """Lists the local minima of `fun` in a box, each refined to the precision in use.

    It needs no gradient and no radius: two points are one minimum if no hill lies between them.
    Ctrl-C ends it with the minima so far; an exception carries those as its `jaxpso_result`.
    It runs outside `jit`, on real numbers with finite bounds, and for a cost without noise.

    Args:
        fun: `fun(x, *args)` returns one number for one candidate, as for `minimize`.
        lower: The box's lower corner, or a space of `Real`.
        upper: The box's upper corner.
        max_evals: The most evaluations of the whole call; at least 1,000.
        within: List only the minima whose cost is this close to the lowest, and spend nothing on
            refining the others.
        args: More arguments for `fun` and the constraints.
        key: An int or a JAX key.
        constraints: `g(x, *args)`, or a list of such, feasible where every value is at most 0.
        keep_feasible: Never call `fun` where a constraint is violated.
        x0: A point that gives x its shape, where the bounds do not.
        progress: Show a progress bar.
        max_time: The most seconds for the whole call.
        devices: JAX devices, or how many.
        **refused: Every other option of `minimize` raises an error that says why.

    Returns:
        A `Minima` with a row for each minimum, and the lowest first.

    Examples:
        >>> found = jaxpso.minima(lambda x: (x**2 - 1) ** 2 + x / 4, -2, 2, max_evals=5000)
        >>> [round(float(x), 2) for x in found.x]
        [-1.03, 0.97]
    """
    taken = {name: value for name, value in locals().items() if name != "refused"}
    for name in sorted(refused.keys() & _WHY_REFUSED):
        raise TypeError(f"minima takes no {name}: {_WHY_REFUSED[name]}.")
    checks.known_options("minima", refused, taken)
    if is_tracing():
        raise ValueError(
            "minima cannot run inside jit, vmap or grad: the number of minima is not known there."
        )
    refuse_each("minima", args=args, lower=lower, upper=upper, x0=x0)
    checks.count("max_evals", max_evals, minimum=_LEAST_EVALS, maximum=math.inf)
    reach = math.inf if within is None else checks.scalar("within", within, minimum=0)

    given = with_defaults(**taken)
    problem = read_problem("minima", given)
    options = read_options(problem, given)
    assert options.direct is not None
    users = Settings.current()

    def search(flat: FlatProblem) -> tuple[Minima, Answers | None]:
        _refuse_unsuitable_problem(flat)
        return _search(flat, options, reach)

    with on_home_device(options.direct):
        return in_enough_precision(problem, options, users, search)


def _refuse_unsuitable_problem(flat: FlatProblem) -> None:
    """Raises unless the problem is real, bounded, without noise, and evaluated in whole batches."""
    box = flat.box
    if box.integral is not None:
        reason = _WHY_REFUSED["integrality"]
        raise ValueError(f"minima takes no Integer, Choice, Subset or Permutation: {reason}.")
    if (is_open := np.maximum(-box.lower, box.upper) >= far(box.dtype)).any():
        name = flat.layout.coordinate(int(is_open.argmax()))
        raise ValueError(f"minima samples the whole box, so {name} needs finite bounds.")
    if flat.functions.noisy:
        raise ValueError("minima takes no noisy function: noise puts a hill between any points.")
    if flat.problem.is_asynchronous:
        raise ValueError("minima waits for whole batches, so it takes no asynchronous=True.")


def _search(flat: FlatProblem, options: Options, within: float) -> tuple[Minima, Answers | None]:
    """Returns the minima, and the points at which the precision is to be checked.

    Those are all points where a search has ended, since a plateau may be due to rounding. A call
    that was cut short is not checked.
    """
    batches = Batches(flat, options)
    rounds = None

    def result(status: Status) -> Minima:
        return report(flat, batches, rounds and rounds.minima(), status)

    bar = evaluations_bar(batches.max_evals) if batches.direct.progress else None
    with contextlib.nullcontext() if bar is None else bar:
        try:
            with flat.functions.running():
                rounds = Rounds(batches, within)
                while rounds.run_one():
                    if bar is not None:
                        bar.set_postfix_str(f"minima={rounds.minima().point.size}", refresh=False)
                        bar.update(batches.n_evals - bar.n)
        except CutShortError as cut:
            return result(cut.status), None
        except KeyboardInterrupt:
            return result(Status.INTERRUPTED), None
        except BaseException as error:
            vars(error)["jaxpso_result"] = result(Status.ERROR)
            raise
    ends = rounds.known.ends.point.x
    return result(Status.MAX_EVALS), Answers(np.zeros(len(ends), int), ends)
