"""The objective and the constraints, as one function from points to their evaluation."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.callback import Callback
from jaxpso._evaluate.host.columns import Columns
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.returns import Answer
from jaxpso._evaluate.traced.jaxprs import Traits
from jaxpso._evaluate.traced.term import Term
from jaxpso._flat.evaluation import Evaluation, spared_cost
from jaxpso._jax.trees import static, struct

T = TypeVar("T")

# A batched LAPACK call waits for XLA's threads while it holds one, so several at once deadlock.
_lapack = threading.RLock()


@struct
class Observations:
    """What `curve_fit` knows of its data, and `least_squares` cannot."""

    n_points: Any  # without the gaps; 0 if the data cannot be fitted
    is_absolute: bool = static()  # the residuals have a variance of 1, so none is estimated


@struct
class Objective:
    """A pytree of staged functions, and whatever has to run on the host."""

    cost: Term | None
    constraints: tuple[Term, ...] = ()
    derivatives: tuple[Term, ...] = ()  # for `jacobians`, or else for `linearized`
    tolerances: tuple[Any, ...] = ()  # of the equalities: of each constraint, the table, the cost
    # The values of plain Python are in a `table` that is given, or come from a `callback`.
    table: Any = None
    callback: Callback | None = None
    observations: Observations | None = None
    scoring: str | None = static(default=None)  # as in `Role`, if the linear model comes from it
    columns: Columns | None = static(default=None)  # of that table
    several: bool = static(default=False)
    keep_feasible: bool = static(default=False)
    split: Callable[..., Any] | None = static(default=None)  # shares points out among devices

    @property
    def terms(self) -> list[Term]:
        return [term for term in (self.cost, *self.constraints) if term]

    @property
    def wants_keys(self) -> bool:
        return any(term.wants_key for term in self.terms)

    @property
    def widest(self) -> int:
        """The elements in the largest array that the evaluation of one point makes."""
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
        """With a callback to `host`, or with none. A direct call names its `problem`."""
        callback = None
        if host is not None:
            callback = Callback(host.args.varying if problem is None else [], host, problem or 0)
        return dataclasses.replace(self, callback=callback)

    def traced_violation(self, points: Array, keys: Array | None) -> Array:
        return self._violation([term(points, keys) for term in self.constraints], points)

    def jacobians(self, points: Array) -> Array:
        """Shaped (values, dimensions, points), with inequalities before equalities."""
        answers = [term(points, None) for term in self.derivatives]
        parts = (getattr(a, slot) for slot in _KINDS for a in answers)
        return jnp.concatenate([part.astype(points.dtype) for part in parts if part is not None])

    def linearized(self, point: Array) -> Answer:
        """As in `derivatives.linearized`, with the inequalities of all functions."""
        of_cost, *others = (term.at(point) for term in self.derivatives)
        parts = [a.inequalities for a in (*others, of_cost) if a.inequalities is not None]
        return of_cost._replace(inequalities=jnp.concatenate(parts, 1) if parts else None)

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """Hold this while a program with this objective runs."""
        with _lapack if self.traits.uses_lapack else contextlib.nullcontext():
            yield

    def run(self, program: Callable[..., T], *args: Any) -> T:
        """Calls a jitted `program`. With LAPACK or callbacks in it, this also waits for it."""
        if not (self.traits.uses_lapack or self.traits.calls_back):
            return program(*args)
        with self.exclusive():
            return jax.block_until_ready(program(*args))

    def _evaluated(self, points: Array, keys: Array | None, wanted: Array | bool) -> Evaluation:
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
            found = _where_feasible(self.cost, points, keys, called)
            cost = jnp.where(called, found.cost, spared_cost(found.cost.dtype))
            answers.append(found._replace(cost=cost))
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

    def _joined(self, cost: Array, answers: Sequence[Answer], dtype: Any) -> Evaluation:
        """`cost` with the constraints of all `answers`."""

        def stacked(parts: Iterable[Any]) -> Array | None:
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


_KINDS = "inequalities", "equalities"


def _tolerance(answer: Answer, tolerance: Any) -> Array | None:
    """One for each equality and point, and no less than its rounding."""
    if answer.equalities is None:
        return None
    rounding = jnp.zeros_like(answer.equalities) if answer.rounding is None else answer.rounding
    return jnp.maximum(jnp.reshape(tolerance, (-1, 1)).astype(rounding.dtype), rounding)


def _where_feasible(cost: Term, points: Array, keys: Array | None, feasible: Array) -> Answer:
    """Skips infeasible points only if evaluating them could have an effect, or never end."""
    if not (cost.traits.calls_back or cost.traits.may_not_end):
        return cost(points, keys)

    @jax.custom_batching.sequential_vmap  # a batched `cond` would run both branches
    def one(cost: Term, point: Array, key: Array | None, feasible: Array) -> Answer:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(cost.at, point, key))
        return jax.lax.cond(feasible, lambda: cost.at(point, key), lambda: zeros)

    return jax.vmap(one, in_axes=(None, 1, 0, 0), out_axes=-1)(cost, points, keys, feasible)
