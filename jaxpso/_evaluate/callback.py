"""Plain Python as a function that JAX code can call, whether that is traced or not."""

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
from jaxpso._jax.trees import is_traced, static, struct


@struct
class Callback:
    varying: list[Any]  # the leaves of `args` that are traced, or differ between traced problems
    host: Host = static()
    problem: int = static(default=0)  # of a direct call

    def table(self, columns: Columns, points: Array, violation: Array, wanted: Any) -> Any:
        """With the points on its last axis. `violation` is that of the traced constraints."""
        if not is_traced(points, violation, wanted, self.varying):
            return _table(self.host, self.problem, columns, points, violation)

        inputs = points, violation, wanted, *self.varying
        dtypes = [jax.typeof(array).dtype for array in inputs]
        shape = jax.ShapeDtypeStruct((columns.width, points.shape[1]), points.dtype)
        call = functools.partial(_in_a_thread, self.host, columns)

        def callback(*packed: Any) -> Any:
            (table,) = callback_precision.call(call, packed, dtypes, [shape.dtype])
            return table

        result = jax.ShapeDtypeStruct(*callback_precision.packed_shape(shape))
        packed = map(callback_precision.packed, inputs)
        table = jax.pure_callback(callback, result, *packed, vmap_method="sequential")
        return callback_precision.unpacked(table, shape.dtype)


def _in_a_thread(
    host: Host, columns: Columns, points: Any, violation: Any, wanted: Any, *varying: Any
) -> list[np.ndarray]:
    """XLA may run several of these at once, so each gets a host of its own."""
    if not wanted:  # its search has ended
        return [columns.blank(points.shape[1]).T.astype(points.dtype)]
    own = Host(list(map(copy.copy, host.callers)), host.args.filled(varying), host.keep_feasible)
    own.due = host.due
    return [_table(own, 0, columns, points, violation)]


def _table(host: Host, problem: int, columns: Columns, points: Any, violation: Any) -> np.ndarray:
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

    if points.dtype == np.float32 and "first costs" in host.due:
        host.due.discard("first costs")
        costs = table[:, : columns.costs]
        is_evaluated = (costs < spared_cost(float)).all(1)
        narrowing.refuse_if_fatal(narrowing.lost_in_costs(costs[is_evaluated]))
    with np.errstate(over="ignore"):
        table = np.where(table == spared_cost(float), spared_cost(points.dtype), table)
        return table.T.astype(points.dtype)
