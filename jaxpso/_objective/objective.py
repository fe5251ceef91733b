"""The objective and the constraints, as one function from points to their evaluation."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._base.evaluation import Evaluation, unasked
from jaxpso._base.trees import is_traced, static, struct
from jaxpso._objective.host.table import Columns, Hosted
from jaxpso._objective.traced.trace import Term

T = TypeVar("T")

# A batched LAPACK call waits for XLA's threads while it holds one, so several at once deadlock.
_lapack = threading.RLock()


@struct
class Objective:
    """A pytree of staged functions, and whatever has to run on the host."""

    cost: Term | None
    inequalities: tuple[Term, ...] = ()
    equalities: tuple[Term, ...] = ()
    derivatives: tuple[Term, ...] = ()  # the Jacobians of both
    tolerance: Any = None
    host_inputs: Any = ()  # the traced leaves of `args`; or, without `hosted`, its table
    hosted: Hosted | None = static(default=None)
    columns: Columns | None = static(default=None)
    several: bool = static(default=False)
    with_gradient: bool = static(default=False)
    keep_feasible: bool = static(default=False)
    split: Callable[..., Any] | None = static(default=None)  # shares points out among devices

    @property
    def terms(self) -> list[Term]:
        return [term for term in (self.cost, *self.inequalities, *self.equalities) if term]

    @property
    def wants_keys(self) -> bool:
        return any(term.wants_key for term in self.terms)

    @property
    def uses_lapack(self) -> bool:
        return any(term.staged.program.uses_lapack for term in (*self.terms, *self.derivatives))

    @property
    def calls_back(self) -> bool:
        return any(term.staged.program.calls_back for term in self.terms)

    def __call__(self, points: Array, keys: Array | None, wanted: Array | bool) -> Evaluation:
        """Evaluates the columns of `points`. Host functions are not called unless `wanted`."""
        if self.split is not None:
            return self.split(self._evaluated, points, keys, wanted)
        return self._evaluated(points, keys, wanted)

    def traced_violation(self, points: Array, keys: Array | None) -> Array:
        return _violation(self._constraints(points, keys), points)

    def jacobians(self, points: Array) -> Array:
        """Shaped (constraints, dimensions, points)."""
        return jnp.concatenate(
            [term(points, None)[0].astype(points.dtype) for term in self.derivatives]
        )

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """For the time that a program with this objective runs."""
        with _lapack if self.uses_lapack else contextlib.nullcontext():
            yield

    def run(self, program: Callable[..., T], *args: Any) -> T:
        """Calls a jitted `program`, and waits for it if it must not be left to itself."""
        if not (self.uses_lapack or self.calls_back):
            return program(*args)
        with self.exclusive():
            return jax.block_until_ready(program(*args))

    def _evaluated(self, points: Array, keys: Array | None, wanted: Array | bool) -> Evaluation:
        found = self._constraints(points, keys)
        if self.columns is not None:
            cost, inequalities, equalities, called = self.columns.split(
                self._table(points, _violation(found, points), wanted)
            )
            found = _joined(found, inequalities, equalities, self.tolerance)
            if self.cost is None:
                return found._replace(cost=cost if self.several else cost[0], called=called > 0)
        assert self.cost is not None
        if not self.keep_feasible:
            cost, *others = self.cost(points, keys)
            return found._replace(cost=cost, gradient=others[0] if self.with_gradient else None)
        feasible = _violation(found, points) == 0
        cost = _where_feasible(self.cost, points, keys, feasible)
        return found._replace(cost=jnp.where(feasible, cost, unasked(cost.dtype)), called=feasible)

    def _constraints(self, points: Array, keys: Array | None) -> Evaluation:
        inequalities = [term(points, keys)[0].astype(points.dtype) for term in self.inequalities]
        equalities, tolerances = [], []
        for term in self.equalities:
            values, *rounding = (output.astype(points.dtype) for output in term(points, keys))
            equalities.append(values)
            tolerances.append(
                jnp.maximum(self.tolerance, rounding[0] if rounding else jnp.zeros_like(values))
            )
        parts = (jnp.concatenate(p) if p else None for p in (inequalities, equalities, tolerances))
        return Evaluation(points[0], *parts)

    def _table(self, points: Array, violation: Array, wanted: Array | bool) -> Any:
        if self.hosted is None:
            return self.host_inputs
        if not is_traced(points, violation, wanted, self.host_inputs):
            return self.hosted.callback(np.asarray(points), violation, wanted)
        shape = jax.ShapeDtypeStruct((self.hosted.columns.width, points.shape[1]), points.dtype)
        inputs = points, violation, wanted, *self.host_inputs
        return jax.pure_callback(self.hosted.callback, shape, *inputs, vmap_method="sequential")


def _violation(found: Evaluation, points: Array) -> Array:
    residuals = found.residuals()
    return jnp.zeros_like(points[0]) if residuals is None else jnp.abs(residuals).sum(0)


def _joined(
    traced: Evaluation, inequalities: Array, equalities: Array, tolerance: Any
) -> Evaluation:
    tolerances = jnp.full_like(equalities, tolerance) if len(equalities) else equalities
    pairs = zip(traced[1:4], (inequalities, equalities, tolerances), strict=True)
    parts = [a if not len(b) else b if a is None else jnp.concatenate([a, b]) for a, b in pairs]
    return Evaluation(traced.cost, *parts)


def _where_feasible(cost: Term, points: Array, keys: Array | None, feasible: Array) -> Array:
    """Arithmetic on an infeasible point leaves no mark. A callback or an endless loop would."""
    program = cost.staged.program
    if not (program.calls_back or "while" in program.primitives):
        return cost(points, keys)[0]
    shape = program.closed.out_avals[0]

    @jax.custom_batching.sequential_vmap  # a batched `cond` would run both branches
    def one(cost: Term, point: Array, key: Array | None, feasible: Array) -> Array:
        return jax.lax.cond(
            feasible, lambda: cost.at(point, key)[0], lambda: jnp.zeros(shape.shape, shape.dtype)
        )

    return jax.vmap(one, in_axes=(None, 1, 0, 0), out_axes=-1)(cost, points, keys, feasible)
