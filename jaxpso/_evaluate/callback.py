"""Lets JAX code call plain Python functions, whether that code is traced or not.

Inside a trace the call is a `jax.pure_callback`. Outside one the `Host` is called directly, so that
an exception reaches the user unchanged.
"""

import copy
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._evaluate import callback_precision
from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.columns import Columns
from jaxpso._evaluate.host.host import Host
from jaxpso._flat.evaluation import spared_cost
from jaxpso._inputs import narrowing
from jaxpso._jax.trees import EitherArray, is_traced, static, struct


@struct
class HostCallback:
    """The part of an `Objective` that gets the values of plain Python from a `Host`."""

    # These are the leaves of `args` that are traced, or that differ between traced problems.
    varying: list[Any]
    host: Host = static()
    # This is the index of the problem in a direct call, where the host looks up its `args`.
    problem: int = static(default=0)

    def table(
        self, columns: Columns, points: Array, violation: Array, wanted: Array | bool
    ) -> EitherArray:
        """Returns the table of answers at `points`. Both have the points on their last axis.

        `violation` is that of the traced constraints, which `keep_feasible` needs. Inside a trace,
        no function is called unless `wanted` is true.
        """
        if not is_traced(points, violation, wanted, self.varying):
            return _table(self.host, self.problem, columns, points, violation)

        inputs = points, violation, wanted, *self.varying
        dtypes = [jax.typeof(array).dtype for array in inputs]
        shape = jax.ShapeDtypeStruct((columns.width, points.shape[1]), points.dtype)
        call = functools.partial(_table_in_callback, self.host, columns)

        def callback(*packed: EitherArray) -> EitherArray:
            (table,) = callback_precision.call(call, packed, dtypes, [shape.dtype])
            return table

        result = jax.ShapeDtypeStruct(*callback_precision.packed_shape(shape))
        packed = map(callback_precision.packed, inputs)
        table = jax.pure_callback(callback, result, *packed, vmap_method="sequential")
        return callback_precision.unpacked(table, shape.dtype)


def _table_in_callback(
    host: Host,
    columns: Columns,
    points: EitherArray,
    violation: EitherArray,
    wanted: EitherArray,
    *varying: EitherArray,
) -> list[np.ndarray]:
    """Computes the table on a new `Host`, since XLA may run several of these callbacks at once."""
    if not wanted:  # The search has ended.
        return [columns.blank(points.shape[1]).T.astype(points.dtype)]
    callers = list(map(copy.copy, host.callers))
    new_host = Host(callers, host.args.filled(varying), host.keep_feasible)
    new_host.pending_checks = host.pending_checks
    return [_table(new_host, 0, columns, points, violation)]


def _table(
    host: Host, problem: int, columns: Columns, points: EitherArray, violation: EitherArray
) -> np.ndarray:
    """Evaluates the columns of `points`, and returns the table in their dtype.

    The functions answer in float64. If a float32 search would lose the differences between the
    first costs, this raises.
    """
    rows = np.asarray(points).T
    batch = Batch(rows, np.full(len(rows), problem), violation)
    with host.opened():
        host.evaluate(batch)
    if host.has_other_shapes(columns, batch):
        raise ValueError(
            "What an on_host function returns is not known while JAX traces, so only a direct call "
            "of minimize, pareto or least_squares takes an Outcome with constraints from it."
        )
    table = host.table(batch, columns)

    if points.dtype == np.float32 and "first costs" in host.pending_checks:
        host.pending_checks.discard("first costs")
        costs = table[:, : columns.costs]
        is_evaluated = (costs < spared_cost(float)).all(1)
        narrowing.refuse_if_fatal(narrowing.lost_in_costs(costs[is_evaluated]))
    with np.errstate(over="ignore"):
        table = np.where(table == spared_cost(float), spared_cost(points.dtype), table)
        return table.T.astype(points.dtype)
