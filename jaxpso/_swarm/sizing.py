"""Makes a method ready for a task, with the objective that it needs."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.objective import Objective
from jaxpso._flat.box import Box
from jaxpso._jax import memo
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import is_traced
from jaxpso._placement import memory
from jaxpso._problem.budget import Budget
from jaxpso._space.encoding import is_unordered
from jaxpso._space.guesses import read_points
from jaxpso._space.layout import Layout
from jaxpso._swarm.core.setup import sized, step_size
from jaxpso._swarm.methods.default.auto import Auto
from jaxpso._swarm.methods.method import Method, Task, checked_method, replace
from jaxpso._swarm.methods.published.pso import PSO
from jaxpso._swarm.noise.timetable import Timetable


def fitted(
    method: Method | None, task: Task, box: Box, functions: Functions, sizes: range
) -> tuple[Method, Objective]:
    """Returns the sized method, and the objective with the derivatives that it needs.

    A method that can choose its number of particles rounds that up to one of `sizes`.
    """
    layout = functions.layout
    ready = ready_method(method, task, layout, box)
    objective = None
    if ready.needs_jacobian:
        objective = functions.with_jacobians()
        if objective is None:
            task = task._replace(jacobians=False)
            ready = ready_method(method, task, layout, box)
    if ready.n_particles not in sizes:
        index = max(ceil_div(ready.n_particles - sizes.start, sizes.step), 0)
        size = sizes[min(index, len(sizes) - 1)]
        ready = ready_method(method, task._replace(n_particles=size), layout, box)
    return ready, objective or objective_for(ready, functions)


def timetable_for(given: object, ready: Method, task: Task, polish: bool = False) -> Timetable:
    """Returns the timetable of a noisy search by the `given` method, which is sized as `ready`."""
    is_default = given is None or isinstance(given, Auto)
    return Timetable.of(task, step_size(ready), is_default, polish)


def objective_for(method: Method, functions: Functions) -> Objective:
    """Returns the objective, with its gradient if `method` needs that."""
    if not method.needs_gradient:
        return functions.objective()
    if (objective := functions.with_gradient()) is None:
        cause = "JAX cannot differentiate it (a while loop or a callback, say)"
        cause = "it is stochastic" if functions.noisy else cause
        cause = "an on_host function has none" if functions.host else cause
        raise ValueError(
            f"{type(method).__name__} needs the gradient of fun, but {cause}. "
            "Use the default method, jaxpso.Auto(), which needs none."
        )
    return objective


def ready_method(method: object, task: Task, layout: Layout, box: Box) -> Method:
    """Checks and sizes the user's `method`, or the default if that is None.

    Its numbers become arrays, and any `start_positions` become flat columns.
    """

    def has_population(part: object) -> bool:
        return isinstance(part, PSO) and not isinstance(part.start_positions, str)

    def with_flat_population(part: Any) -> Any:
        if not has_population(part):
            return part
        points = read_points("start_positions", part.start_positions, layout, box, part.n_particles)
        if points.ndim > 2:
            raise ValueError("start_positions need one box for all problems; use start instead.")
        return replace(part, start_positions=box.unsnap(points))

    def is_pso(node: object) -> bool:
        return isinstance(node, PSO)

    method = Auto() if method is None else checked_method("method", method)
    if any(map(has_population, jax.tree.leaves(method, is_leaf=is_pso))):
        method = jax.tree.map(with_flat_population, method, is_leaf=is_pso)
    ready = _sized(method, _StaticTask(task), layout.dtype.char)
    memory.require_for_swarm(ready.n_particles, layout.n_dims, layout.dtype.itemsize)
    return ready


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _StaticTask:
    """A task as a pytree without leaves, so that it is part of the key of `_sized`."""

    task: Task


_sized = memo.by_value(lambda method, static, dtype: sized(method, static.task, np.dtype(dtype)))


def task_for(layout: Layout, box: Box, budget: Budget) -> Task:
    """Returns what a method may size itself from, as far as the space and the budget say."""
    task = Task(layout.n_dims, *budget, local=_is_local(box), shapes=layout.shapes)
    if box.integral is None:
        return task
    kinds = [is_unordered(kind) for kind in layout.kinds]
    unordered = np.repeat(kinds, np.diff(layout.ends))
    # What is traced cannot shape the program, so such integers count as plain numbers there.
    whole = unordered if is_traced(box.integral) else box.integral[:, 0]
    bits: Array | bool = False
    if not is_traced(box.lower, box.upper):
        bits = whole & (box.widths <= 2).reshape(-1, box.n_dims).all(0)
    if box.logarithmic is not None:
        bits = bits & ~box.logarithmic[:, 0]
    n_whole = int(whole.sum())
    n_switches = int((bits | unordered).sum())
    n_bits = 0 if box.orderings or box.subsets else int(np.sum(bits))
    return task._replace(
        n_integers=n_whole, n_switches=n_switches, n_unordered=int(unordered.sum()), n_bits=n_bits
    )


def _is_local(box: Box) -> bool:
    """Returns whether the search starts around a guess, in a part of the box.

    Where the box is traced, any guess is taken to have a `spread`.
    """
    if box.x0 is None or is_traced(box.lower, box.upper, box.scale):
        return box.x0 is not None
    return bool(np.any(box.scale < box.widths))
