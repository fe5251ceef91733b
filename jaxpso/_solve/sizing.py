"""Makes a method ready for a task, with the objective that it needs."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso._core.setup import sized
from jaxpso._flat.box import Box
from jaxpso._jax import memo
from jaxpso._jax.integers import ceil_div
from jaxpso._methods.default.auto import Auto
from jaxpso._methods.method import Method, Task, checked_method, replace
from jaxpso._methods.published.pso import PSO
from jaxpso._objective.functions import Functions
from jaxpso._objective.objective import Objective
from jaxpso._space.guesses import read_points
from jaxpso._space.layout import Layout


def fitted(
    method: Method | None, task: Task, box: Box, functions: Functions, n_particles: range
) -> tuple[Method, Objective]:
    """A method that has the choice takes the next size up from `n_particles`."""
    layout = functions.layout
    ready = ready_method(method, task, layout, box)
    objective = None
    if ready.needs_jacobian:
        objective = functions.with_jacobians()
        if objective is None:
            ready = ready_method(method, task := task._replace(jacobians=False), layout, box)
    if ready.n_particles not in n_particles:
        n_above = max(ceil_div(ready.n_particles - n_particles.start, n_particles.step), 0)
        size = n_particles[min(n_above, len(n_particles) - 1)]
        ready = ready_method(method, task._replace(n_particles=size), layout, box)
    return ready, objective or objective_for(ready, functions)


def objective_for(method: Method, functions: Functions) -> Objective:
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


def ready_method(method: Method | None, task: Task, layout: Layout, box: Box) -> Method:
    def with_population(part: Any) -> Any:
        if not isinstance(part, PSO) or isinstance(part.start_positions, str):
            return part
        points = read_points("start_positions", part.start_positions, layout, box, part.n_particles)
        if points.ndim > 2:
            raise ValueError("start_positions need one box for all problems; use start instead.")
        return replace(part, start_positions=box.unsnap(points))

    method = Auto() if method is None else checked_method("method", method)
    method = jax.tree.map(with_population, method, is_leaf=lambda node: isinstance(node, PSO))
    return _sized(method, _Static(task), layout.dtype.name)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    task: Task


_sized = memo.by_value(lambda method, static, dtype: sized(method, static.task, np.dtype(dtype)))
