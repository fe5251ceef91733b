"""Turns the checked arguments of `minimize` into a job, runs it, and assembles the result."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxpso._base import memo
from jaxpso._base.trees import array_module
from jaxpso._core.setup import Budget, Setup, prepare
from jaxpso._front import polish
from jaxpso._front.assemble import assemble, on_device, was_cut_short
from jaxpso._front.gradient import with_envelope_gradient
from jaxpso._front.result import Result
from jaxpso._methods.method import Method
from jaxpso._parts.stopping import Status, Stopping
from jaxpso._problem.bounds import read_space
from jaxpso._problem.objective import Functions, needs_host, read_objective
from jaxpso._problem.spellings import Space
from jaxpso._runners.direct import Venue, run_direct
from jaxpso._runners.driver import Watch
from jaxpso._runners.loop import Job, Outcome
from jaxpso._runners.traced import run_traced


@dataclasses.dataclass(frozen=True)
class Request:
    """What to compute, wherever it runs."""

    functions: Functions
    args: Any
    space: Space
    key_words: Any
    method: Method | None
    n_swarms: int
    budget: Budget
    stopping: Stopping
    polish: bool
    history: bool | str

    def solve_traced(self) -> Result:
        job = self._job()

        def run(job: Job, n_swarms: int = 1) -> Outcome:
            return run_traced(job, n_swarms, int(job.setup.n_iter) + 1)

        frozen = jax.tree.map(_without_gradient, job)
        outcome, polish_evals = run(frozen, self.n_swarms), 0
        if self.polish:
            outcome, polish_evals = polish.polish(frozen, outcome, self._allowance(job), run)
        outcome = with_envelope_gradient(job, outcome)
        return assemble(job, outcome, self._out_of_budget(job), polish_evals)

    def solve_directly(self, venue: Venue, callback: Callable[[Result], Any] | None) -> Result:
        # Plain Python computes in float64, and JAX cannot hold such a result unless that is on.
        on_host = needs_host(self.functions)
        stays_numpy = on_host and not jax.config.read("jax_enable_x64")
        with jax.enable_x64(True) if on_host else contextlib.nullcontext():
            job = self._job("float64" if on_host else None)

            def result(outcome: Outcome, polish_evals: Any = 0) -> Result:
                assembled = assemble(job, outcome, self._out_of_budget(job), polish_evals)
                return jax.tree.map(np.copy, assembled) if stays_numpy else on_device(assembled)

            if callback is not None:
                asks = functools.partial(_asks_to_stop, callback, result)
                venue = venue._replace(watch=venue.watch._replace(callback=asks))
            outcome = run_direct(job, self.n_swarms, venue)
            if not self.polish or was_cut_short(outcome):
                return result(outcome)
            quiet = Venue(venue.placement.for_one_swarm(), Watch(deadline=venue.watch.deadline))
            run = functools.partial(run_direct, n_swarms=1, venue=quiet)
            try:
                return result(*polish.polish(job, outcome, self._allowance(job), run))
            except KeyboardInterrupt:
                stopped = np.full_like(outcome.status, Status.INTERRUPTED)
                return result(outcome._replace(status=stopped))

    def _job(self, dtype: str | None = None) -> Job:
        setup = _read_setup(self.space, self.method, self.budget, dtype)
        layout = setup.layout
        if self.polish:
            n_particles = setup.method.n_particles
            n_iter: Any = polish.leave_room(self.budget, n_particles).iterations(n_particles)
            setup = dataclasses.replace(setup, n_iter=np.int32(n_iter))  # type: ignore[arg-type]
        objective = read_objective(self.functions, layout, self.args)
        cost_dtype = objective.cost_dtype(layout)
        setup = dataclasses.replace(
            setup,
            cost_dtype=cost_dtype,
            constrained=len(self.functions) > 1,
            relaxed=any(role.name == "equalities" for _, role in self.functions),
        )
        target, patience, tol = self.stopping
        stopping = Stopping(_typed(target, cost_dtype), patience, _typed(tol, cost_dtype))
        n_frames = int(setup.n_iter) + 1 if self.history else 0
        return Job(
            setup, objective, stopping, self.key_words, n_frames, self.history == "positions"
        )

    def _out_of_budget(self, job: Job) -> Status:
        return Status.MAX_ITER if job.setup.n_iter == self.budget.max_iter else Status.MAX_EVALS

    def _allowance(self, job: Job) -> float:
        """The evaluations that the search leaves for the polish."""
        searched = (int(job.setup.n_iter) + 1) * job.setup.method.n_particles
        return (self.budget.max_evals or math.inf) - searched


@memo.by_value
def _read_setup(space: Space, method: Method | None, budget: Budget, dtype: str | None) -> Setup:
    return prepare(method, *read_space(space, dtype), budget)


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    return get_opaque_trace_state() != _eager_state()


@functools.cache
def _eager_state() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def _without_gradient(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _typed(value: Any, dtype: Any) -> Any:
    return None if value is None else array_module(value).asarray(value).astype(dtype)


def _asks_to_stop(
    callback: Callable[[Result], Any], result: Callable[[Outcome], Result], outcome: Outcome
) -> bool:
    try:
        return bool(callback(result(outcome)))
    except StopIteration:
        return True
