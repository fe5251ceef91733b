"""Joins the objective and the constraints into one function from points to their `Evaluation`.

Traced functions are `Term`s, which run inside the compiled search. The values of plain Python
arrive in a table of a fixed shape, which `host/columns.py` describes.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpso._evaluate.callback import HostCallback
from jaxpso._evaluate.host.columns import Columns
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.returns import Answer
from jaxpso._evaluate.traced.jaxprs import Traits
from jaxpso._evaluate.traced.term import Term
from jaxpso._flat.evaluation import Evaluation, spared_cost
from jaxpso._jax.trees import static, struct

T = TypeVar("T")

# A batched LAPACK call waits for XLA's threads while it holds one, so several at once deadlock.
# This lock lets only one program with such calls run at a time.
_lapack = threading.RLock()


@struct
class Observations:
    """What `curve_fit` knows of its data, and `least_squares` cannot. The errors depend on it."""

    # This counts the data without the gaps. It is 0 if the data cannot be fitted.
    n_points: Any
    # If true, the residuals are known to have a variance of 1, so none is estimated.
    is_absolute: bool = static()


@struct
class Objective:
    """The user's functions as an engine evaluates them. It is a pytree, so it passes into `jit`.

    Attributes:
        cost: The objective, or None if Python calls it.
        constraints: The traced constraint functions.
        derivatives: The terms that `jacobians` evaluates, or else those of `linearized`.
        tolerances: The tolerances of the equalities: an entry for each traced constraint, then one
            for the table, and then one for a traced cost. It is empty without equalities.
        table: The values of plain Python, if they have been computed beforehand.
        callback: What computes that table otherwise.
        observations: What `curve_fit` knows of its data.
        scoring: As in `Role`, if the linear model of a fit comes from its `Scoring`.
        columns: The columns of the table, or None without plain Python.
        several: Whether a point has a vector of costs, as for `pareto`.
        keep_feasible: Whether an infeasible point is kept from the objective.
        split: If given, it runs an evaluation with the points shared out among devices.
    """

    cost: Term | None
    constraints: tuple[Term, ...] = ()
    derivatives: tuple[Term, ...] = ()
    tolerances: tuple[Any, ...] = ()
    table: Any = None
    callback: HostCallback | None = None
    observations: Observations | None = None
    scoring: str | None = static(default=None)
    columns: Columns | None = static(default=None)
    several: bool = static(default=False)
    keep_feasible: bool = static(default=False)
    split: Callable[..., Evaluation] | None = static(default=None)

    @property
    def terms(self) -> list[Term]:
        return [term for term in (self.cost, *self.constraints) if term]

    @property
    def wants_keys(self) -> bool:
        return any(term.wants_key for term in self.terms)

    @property
    def widest(self) -> int:
        """Returns the number of elements in the largest array that evaluating one point makes."""
        of_table = self.columns.width if self.columns else 1
        return max([of_table, *(term.staged.program.widest for term in self.terms)])

    @functools.cached_property
    def traits(self) -> Traits:
        traits = (term.traits for term in (*self.terms, *self.derivatives))
        return functools.reduce(Traits.joined, traits, Traits())

    def __call__(self, points: Array, keys: Array | None, wanted: Array | bool) -> Evaluation:
        """Evaluates the columns of `points`. Host functions are not called unless `wanted`."""
        if self.split is not None:
            return self.split(self._evaluated, points, keys, wanted)
        return self._evaluated(points, keys, wanted)

    def calling(self, host: Host | None, problem: int | None = None) -> "Objective":
        """Returns a copy whose table comes from a callback to `host`, or that has no callback.

        A direct call names its `problem`. Without one, the leaves of `args` that vary become data
        of the callback, so that JAX can trace and batch them.
        """
        callback = None
        if host is not None:
            callback = HostCallback(
                host.args.varying if problem is None else [], host, problem or 0
            )
        return dataclasses.replace(self, callback=callback)

    def traced_violation(self, points: Array, keys: Array | None) -> Array:
        """Returns the summed violation of the traced constraint functions at each point."""
        return self._violation([term(points, keys) for term in self.constraints], points)

    def jacobians(self, points: Array) -> Array:
        """Returns the Jacobians of the constraints, with inequalities before equalities.

        Their shape is (values, dimensions, points).
        """
        answers = [term(points, None) for term in self.derivatives]
        parts = (getattr(a, slot) for slot in _CONSTRAINT_FIELDS for a in answers)
        return jnp.concatenate([part.astype(points.dtype) for part in parts if part is not None])

    def linearized(self, point: Array) -> Answer:
        """Returns the residuals and the inequalities of all functions, with their Jacobians.

        The arrays are shaped as in `derivatives.linearized`.
        """
        of_cost, *others = (term.at(point) for term in self.derivatives)
        parts = [a.inequalities for a in (*others, of_cost) if a.inequalities is not None]
        return of_cost._replace(inequalities=jnp.concatenate(parts, 1) if parts else None)

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """Holds the LAPACK lock if needed. Every program with this objective must run within it."""
        with _lapack if self.traits.uses_lapack else contextlib.nullcontext():
            yield

    def run(self, program: Callable[..., T], *args: object) -> T:
        """Calls a jitted `program`. With LAPACK or callbacks in it, this also waits for it."""
        if not (self.traits.uses_lapack or self.traits.calls_back):
            return program(*args)
        with self.exclusive():
            return jax.block_until_ready(program(*args))

    def _evaluated(self, points: Array, keys: Array | None, wanted: Array | bool) -> Evaluation:
        """Evaluates the traced constraints, then the table, and then a traced cost.

        The constraints go first, since `keep_feasible` needs their violation. The objective's
        answer is the last one, whether it is traced or in the table.
        """
        answers = [term(points, keys) for term in self.constraints]
        called = None
        if self.columns is not None:
            table = self.table
            if self.callback is not None:
                violation = self._violation(answers, points)
                table = self.callback.table(self.columns, points, violation, wanted)
            answers.append(self.columns.answer(table, self.several))
            called = table[-1] > 0
        if self.cost is not None and self.keep_feasible:
            called = self._violation(answers, points) == 0
            answer_of_cost = _where_feasible(self.cost, points, keys, called)
            cost = jnp.where(called, answer_of_cost.cost, spared_cost(answer_of_cost.cost.dtype))
            answers.append(answer_of_cost._replace(cost=cost))
        elif self.cost is not None:
            answers.append(self.cost(points, keys))
            called = None
        of_cost = answers[-1]
        return self._joined(of_cost.cost, answers, points.dtype)._replace(
            gradient=of_cost.gradient,
            called=called,
            residuals=of_cost.residuals,
            scoring=of_cost.scoring,
        )

    def _joined(self, cost: Array, answers: Sequence[Answer], dtype: DTypeLike) -> Evaluation:
        """Returns the evaluation that has `cost`, and the constraints of all `answers`."""

        def stacked(parts: Iterable[Array | None]) -> Array | None:
            present = [part.astype(dtype) for part in parts if part is not None]
            return jnp.concatenate(present) if present else None

        tolerances = self.tolerances or (0.0,) * len(answers)

        return Evaluation(
            cost,
            inequalities=stacked(answer.inequalities for answer in answers),
            equalities=stacked(answer.equalities for answer in answers),
            tolerance=stacked(map(_tolerance, answers, tolerances)),
        )

    def _violation(self, answers: Sequence[Answer], points: Array) -> Array:
        zero = jnp.zeros_like(points[0])
        excess = self._joined(zero, answers, points.dtype).excess()
        return zero if excess is None else jnp.abs(excess).sum(0)


_CONSTRAINT_FIELDS = "inequalities", "equalities"


def _tolerance(answer: Answer, tolerance: ArrayLike) -> Array | None:
    """Returns a tolerance for each equality and point, which is no less than its rounding error."""
    if answer.equalities is None:
        return None
    rounding = jnp.zeros_like(answer.equalities) if answer.rounding is None else answer.rounding
    return jnp.maximum(jnp.reshape(tolerance, (-1, 1)).astype(rounding.dtype), rounding)


def _where_feasible(cost: Term, points: Array, keys: Array | None, feasible: Array) -> Answer:
    """Evaluates `cost` at least at the feasible points. The caller discards the other costs.

    Skipping a point needs a loop over the points. So infeasible ones are skipped only if evaluating
    them could have an effect, or never end.
    """
    if not (cost.traits.calls_back or cost.traits.may_not_end):
        return cost(points, keys)

    @jax.custom_batching.sequential_vmap  # A batched `cond` would run both branches.
    def one(cost: Term, point: Array, key: Array | None, feasible: Array) -> Answer:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(cost.at, point, key))
        return jax.lax.cond(feasible, lambda: cost.at(point, key), lambda: zeros)

    return jax.vmap(one, in_axes=(None, 1, 0, 0), out_axes=-1)(cost, points, keys, feasible)
