"""The results of a search: `Result` and `Front`, with their `Swarms` and `History`.

They are pytrees of arrays, so that `jit` and `vmap` can return them. What is no array, such as the
message, is a property that is worked out when it is read.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._flat.stopping import Status
from jaxpso._inputs.each import Axis
from jaxpso._jax.trees import EitherArray, PyTree, array_module, is_traced, static, struct
from jaxpso._result import table
from jaxpso._result.evaluations import Evaluations
from jaxpso._result.optima import Optimum, ScoredPoints, distinct_optima
from jaxpso._space.layout import Layout

if TYPE_CHECKING:
    import pandas

# A printed result abbreviates an array with more entries than this, and wraps its lines.
_MOST_ENTRIES_PRINTED = 30
_LINE_WIDTH = 90

_REASONS = {
    Status.RUNNING: "Still running.",
    Status.MAX_ITER: "Ran all max_iter iterations.",
    Status.MAX_EVALS: "Spent the max_evals budget.",
    Status.TARGET: "Reached the target.",
    Status.PATIENCE: "Ran out of patience: no gain above tol.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.MAX_TIME: "Stopped at max_time.",
    Status.INTERRUPTED: "Interrupted by Ctrl-C.",
    Status.ERROR: "Ended by an exception.",
    Status.CONVERGED: "Further descents found no lower minimum.",
    Status.EXHAUSTED: "Evaluated every point of the space.",
}
_OUT_OF_BUDGET = Status.MAX_ITER, Status.MAX_EVALS, Status.MAX_TIME
# A fit by descents has messages of its own, which differ between many descents and a single one.
_REASONS_OF_A_SEARCH = _REASONS | {
    status: f"{_REASONS[status]} The search ran out of budget, so there may be a lower minimum."
    for status in _OUT_OF_BUDGET
}
_REASONS_OF_A_DESCENT = {
    **_REASONS,
    Status.CONVERGED: "The descent converged to a local minimum.",
}
_REASONS_WITH_KEEP_FEASIBLE = _REASONS | {
    Status.MAX_EVALS: "Tried all the candidates that max_evals allows, and called fun only at the "
    "feasible ones."
}


@struct
class Swarms:
    """How each swarm ended, as `result.swarms`. Every attribute has a row for each swarm.

    Attributes:
        x: Each swarm's best point; NaN for a swarm that was stopped before it could start.
        fun: Its cost.
        violation: Its summed constraint violation.
        status: Why the swarm ended, as the integer of a `Status`.

    Examples:
        >>> swarms = jaxpso.minimize(lambda x: x**2, -1, 1, n_swarms=3, max_iter=9).swarms
        >>> swarms.nit.tolist(), swarms.nfev.tolist()
        ([9, 9, 9], [480, 480, 480])
    """

    x: PyTree
    fun: Array
    violation: Array
    status: Array
    # Evaluations are kept as factors, since their product can overflow JAX's int32.
    _steps: Array
    _correction: Array  # nfev - _steps * _step_size
    _step_size: int = static()
    _fits_int32: bool = static()  # The evaluations of all swarms together cannot overflow it.
    _keeps_feasible: bool = static(default=False)

    @property
    def _reasons(self) -> dict[Status, str]:
        return _REASONS_WITH_KEEP_FEASIBLE if self._keeps_feasible else _REASONS

    @property
    def nit(self) -> Array:
        """Counts the iterations of each swarm. The start is not one of them."""
        return self._steps - (self._steps > 0).astype(self._steps.dtype)

    @property
    def nfev(self) -> EitherArray:
        """Counts the evaluations of each swarm, as int64.

        While JAX traces without float64, it is int32, or float32 if it could overflow that.
        """
        return _counted(self._steps, self._correction, self._step_size, self._fits_int32)

    def __repr__(self) -> str:
        return _described(self, "x", "fun", "violation", "status", "nit", "nfev")


@struct
class History:
    """How each swarm progressed, as `result.history` of a run that was asked for its `history`.

    Index 0 of the iterations is the start. A swarm that has ended repeats its last row.

    Attributes:
        fun: The cost of the best point so far, shaped (swarms, iterations + 1).
        violation: How far that point breaks the constraints. Until this is 0, `fun` may rise.
        x: With `history="positions"`, the best point so far: (swarms, iterations + 1, ...).
        positions: With `history="positions"`, the candidates: (swarms, iterations + 1, particles,
            ...).
        velocities: The velocities that took the particles there, shaped like `positions`.

    Examples:
        >>> method = jaxpso.PSO(n_particles=5)
        >>> result = jaxpso.minimize(sum, [0, 0], 1, method=method, max_iter=9, history="positions")
        >>> result.history.fun.shape, result.history.positions.shape
        ((1, 10), (1, 10, 5, 2))
        >>> result.history.nfev[0, :3].tolist()
        [5, 10, 15]
    """

    fun: Array
    x: PyTree | None
    positions: PyTree | None
    velocities: PyTree | None
    violation: Array
    # These are as in `Swarms`, but the correction has an entry for each iteration, or is None.
    _steps: Array
    _correction: Array | None
    _step_size: int = static()
    _fits_int32: bool = static()

    @property
    def nfev(self) -> EitherArray:
        """Counts a swarm's evaluations up to each entry of `fun`.

        Those that follow the search, such as a polish, are not included.
        """
        xp = array_module(self._steps)
        rows = xp.arange(1, self.fun.shape[-1] + 1, dtype=np.int32)[*[None] * self._steps.ndim]
        steps = xp.minimum(rows, xp.asarray(self._steps)[..., None])
        correction = 0 if self._correction is None else self._correction
        return _counted(steps, correction, self._step_size, self._fits_int32)


@struct
class Result:
    """What `minimize`, `maximize` and `least_squares` return: the best point, and how it was found.

    It is a pytree, so it passes through `jit` and `vmap`. With `each`, every field has the axes of
    the problems in front.

    Attributes:
        x: The best point of all swarms, in the user's structure. It is NaN for a fit that failed.
        fun: Its cost. It is inf (-inf when maximizing) if no cost was finite.
        violation: How far it breaks the constraints, summed. It is 0 if the point is feasible.
        success: Whether a finite, feasible point was found. A fit that was cut short also needs a
            descent that has converged.
        status: Why the run ended, as the integer of a `Status`. If the run was cut short, as by
            `max_time`, this says so. Otherwise it is the status of the best swarm.
        nit: The most iterations of any swarm.
        swarms: The best point, cost and status of each swarm, as `Swarms`.
        history: The `History` of the run if it was asked for, and otherwise None.
        aux: With `has_aux`, what else `fun` returned at `x`.
        standard_error: Under noise, the standard error of `fun`, which is then a mean of fresh
            draws at `x`. It is NaN if there was time for only one draw.
        n_failed: How many calls `on_error="skip"` skipped. If there were none, it is 0 with
            `workers` and None without. A resumed run may leave out those before its last save.
            Under noise it counts all draws of the run that were skipped or not finite, except
            inside `jit`.
        stderr: From `least_squares`, the standard error of each parameter, shaped like `x`. It is
            infinite for a parameter that the data do not determine, and NaN for one on a bound.
        covariance: From `least_squares`, the covariance matrix of the flattened `x`.
        evaluations: With `history="evaluations"`, every call of `fun`, as `Evaluations`.

    Examples:
        >>> result = jaxpso.minimize(lambda x: (x - 1) ** 2, -5, 5, max_iter=99)
        >>> bool(result.success), int(result.nfev), result.message
        (True, 4800, 'Ran all max_iter iterations.')
    """

    x: PyTree
    fun: Array
    violation: Array
    success: Array
    status: Array
    nit: Array
    swarms: Swarms
    history: History | None
    _sign: int = static()  # It is -1 for a result of `maximize`.
    _layout: Layout = static()  # This is only the `outline` of the layout, which holds no array.
    _axes: tuple[Axis, ...] = static()  # They count the problems of `each`.
    aux: Any = None
    standard_error: Array | None = None
    n_failed: int | None = static(default=None)
    stderr: PyTree = None
    covariance: Array | None = None
    _optima_on_the_way: ScoredPoints | None = (
        None  # Cooperating swarms met these optima on their way.
    )
    # It is true for a fit by many descents, false for a single descent, and otherwise None.
    _is_multistart: bool | None = static(default=None)
    evaluations: Evaluations | None = None
    _note: str = static(default="")  # This is added to the end of the message.

    @property
    def nfev(self) -> Any:
        """Counts the evaluations of all swarms together. A batch of results has an array."""
        return _total(self.swarms.nfev)

    @property
    def message(self) -> Any:
        """Says in words why the run ended. A batch of results has an array of texts."""
        reasons = {
            None: self.swarms._reasons,
            True: _REASONS_OF_A_SEARCH,
            False: _REASONS_OF_A_DESCENT,
        }
        facts = self.status, self.fun, self.success, self.violation
        return _messages(reasons[self._is_multistart], *facts) + self._note

    def to_pandas(self) -> "pandas.DataFrame":
        """Returns a data frame with a row for each swarm.

        It has a column for each entry of x, then "fun" and "nfev", and "violation" if any swarm is
        infeasible. With `each`, the problems are further levels of the index.

        Examples:
            >>> bowl = lambda x: x["a"] ** 2
            >>> result = jaxpso.minimize(bowl, {"a": -1}, 1, n_swarms=3, max_iter=9)
            >>> result.to_pandas().columns.tolist(), len(result.to_pandas())
            (['a', 'fun', 'nfev'], 3)
        """
        swarms = self.swarms
        sizes = np.shape(swarms.fun)
        entries = table.entries(self._layout, swarms.x, len(sizes))
        columns = {"x.nfev" if name == "nfev" else name: column for name, column in entries.items()}
        columns |= {"fun": np.ravel(swarms.fun), "nfev": np.ravel(swarms.nfev)}
        if np.any(swarms.violation):
            columns["violation"] = np.ravel(swarms.violation)
        return table.frame(columns, [*self._problem_axes, Axis(sizes[-1], "swarm")])

    @property
    def _problem_axes(self) -> tuple[Axis, ...]:
        """Returns the axes of the problems, with their labels unless a `vmap` has added more."""
        sizes = np.shape(self.fun)
        is_as_marked = sizes == tuple(axis.size for axis in self._axes)
        return self._axes if is_as_marked else tuple(map(Axis, sizes))

    def distinct(self, radius: float) -> list[Optimum]:
        """Returns the different optima that the swarms found, with the best first.

        The best swarm forms a group with all that ended within `radius` of it, by the Euclidean
        distance over all coordinates. Then the best of the rest does, and so on. Failed swarms are
        left out. With `cooperate=True` the list also has the best optima that were met on the way.
        Swarms prefer deep minima, so to list all minima, use `minima`.

        Examples:
            >>> himmelblau, method = jaxpso.functions.himmelblau, jaxpso.PSO()
            >>> result = jaxpso.minimize(himmelblau, [-5, -5], 5, method=method, n_swarms=99)
            >>> optima = result.distinct(0.1)
            >>> len(optima), sum(optimum.count for optimum in optima)
            (4, 99)
        """
        if is_traced(self.fun) or np.ndim(self.fun):
            raise ValueError(
                "distinct needs one finished result: call it outside jit and vmap, without each."
            )
        swarms = self.swarms
        ends = ScoredPoints(
            swarms.x, np.where(np.asarray(swarms.violation) == 0, swarms.fun, np.nan)
        )
        return distinct_optima(ends, self._optima_on_the_way, self._layout, self._sign, radius)

    def __repr__(self) -> str:
        names = "x", "fun", "violation", "success", "status", "message", "nit", "nfev"
        given = [
            name
            for name in ("standard_error", "stderr", "n_failed")
            if getattr(self, name) is not None
        ]
        return _described(self, *names, *given)


@struct
class Front:
    """What `pareto` returns: feasible points, none of which dominates another.

    The rows are sorted by the first objective. While JAX traces there are always `n_points` rows,
    and those that are only padding have an infinite `fun`.

    Attributes:
        x: The points, in the user's structure with a leading axis.
        fun: Their costs, shaped (points, objectives).
        mask: It is true for the rows that are points, and not padding. In a direct call, all are.
        success: Whether the front has any point.
        status: Why the run ended, as for `Result`.
        nit: The most iterations of any swarm.
        aux: With `has_aux`, what else `fun` returned: stacked, or from plain Python as a list.
        n_failed: How many calls were skipped, as for `Result`.
        evaluations: With `history="evaluations"`, every call of `fun`, as `Evaluations`.

    Examples:
        >>> front = jaxpso.pareto(lambda x: [x, 1 - x], 0, 1, n_points=10, max_evals=2000)
        >>> front.fun.shape, front.nfev, front.message
        ((10, 2), 2000, 'Spent the max_evals budget.')
    """

    x: PyTree
    fun: Array
    mask: Array
    success: Array
    status: Array
    nit: Array
    _swarms: Swarms
    aux: Any = None
    n_failed: int | None = static(default=None)
    evaluations: Evaluations | None = None

    @property
    def nfev(self) -> Any:
        """Counts the evaluations of all swarms together. A batch of fronts has an array."""
        return _total(self._swarms.nfev)

    @property
    def message(self) -> Any:
        """Says in words why the run ended. A batch of fronts has an array of texts."""
        swarms = self._swarms
        facts = self.status, swarms.fun.min(-1), self.success, swarms.violation.min(-1)
        return _messages(swarms._reasons, *facts)

    def __repr__(self) -> str:
        return _described(self, "x", "fun", "success", "status", "message", "nit", "nfev")


def _counted(
    steps: EitherArray, correction: EitherArray | int, step_size: int, fits_int32: bool
) -> EitherArray:
    """Returns the evaluations, `steps * step_size + correction`, in a dtype that can hold them."""
    if not is_traced(steps):
        return np.asarray(steps, np.int64) * step_size + np.asarray(correction)
    dtype = int if fits_int32 or jax.config.read("jax_enable_x64") else jnp.float32
    return steps.astype(dtype) * step_size + jnp.asarray(correction).astype(dtype)


def _total(nfev: EitherArray) -> EitherArray | int:
    total = nfev.sum(-1)
    return int(total) if isinstance(total, np.integer) else total


def _messages(reasons: dict[Status, str], *facts: EitherArray) -> str | np.ndarray:
    """Returns `_message` for one result, or an array of them for a batch."""
    if is_traced(facts):
        return "Not known while traced."
    words = np.vectorize(functools.partial(_message, reasons), otypes=[object])(*facts)
    return words if words.ndim else words.item()


def _message(
    reasons: dict[Status, str], status: int, fun: float, success: bool, violation: float
) -> str:
    """Returns the reason for the status, and for a run without success also what went wrong."""
    reason = reasons[Status(status)]
    if success:
        return reason
    if np.isfinite(fun) and violation == 0:
        return f"{_REASONS[Status(status)]} The descent had not converged."
    missing = "feasible point" if np.isfinite(fun) or 0 < violation < np.inf else "finite cost"
    return f"No {missing} was found." + ("" if status == Status.CONVERGED else f" {reason}")


def _described(record: Swarms | Result | Front, *names: str) -> str:
    """Returns the `repr` of a result, with one of the attributes in `names` on each line.

    JAX may fill a pytree with placeholders, such as shapes or axes. No property can be worked out
    from those, so then only the stored fields are shown.
    """
    if not hasattr(record.status, "__array__"):
        stored = {field.name for field in dataclasses.fields(record)}
        names = tuple(name for name in names if name in stored)
    lines = []
    with np.printoptions(threshold=_MOST_ENTRIES_PRINTED, linewidth=_LINE_WIDTH):
        for name in names:
            value = getattr(record, name)
            text = repr(value) if isinstance(value, str) else str(value)
            lines.append(f"    {name}=" + text.replace("\n", "\n" + " " * (len(name) + 5)) + ",\n")
    return f"{type(record).__name__}(\n{''.join(lines)})"
