"""The back end for plain Python functions: the update is compiled, and Python runs the loop.

Calling the functions from here, not through a callback, lets their exceptions pass as they are.
"""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core import update
from jaxpso._core.update import Clock
from jaxpso._problem.hosted import Hosted
from jaxpso._problem.objective import Objective
from jaxpso._runners import loop, memory
from jaxpso._runners.engine import Block, Engine, Pace
from jaxpso._runners.loop import Job, Run
from jaxpso._runners.memory import Footprint
from jaxpso._runners.tiling import Tiling, ceil_div


class _Known(NamedTuple):
    """Stands in for a host function whose values have been computed already."""

    values: Any

    def __call__(self, points: Array, keys: Array | None, wanted: Array | bool) -> Array:
        return self.values


class OnHost(Engine):
    def __init__(self, job: Job, n_swarms: int, wave_bytes: int, cut: Tiling | None) -> None:
        terms = job.objective.terms
        self.callers = [term.caller for term in terms if isinstance(term, Hosted)]
        # Without the functions in it, the compiled update serves every problem of this shape.
        holes = Objective(tuple(None if isinstance(term, Hosted) else term for term in terms))
        self.job = jax.device_put(dataclasses.replace(job, objective=holes))
        self.footprint, self.pace = Footprint.of(self.job), Pace()
        n_waves = ceil_div(n_swarms, max(1, wave_bytes // self.footprint.state))
        self.tiling = cut or Tiling(ceil_div(n_swarms, n_waves), 1)
        needed = self.footprint.working(self.tiling.block) + self.footprint.results(n_swarms)
        memory.require(needed, "for its swarms")

    def advance(self, stop: int, deadline: float) -> None:
        swarms, sweep, run = self.blocks[0]
        job, method = self.job, self.job.setup.method
        if run is None:
            indices = swarms.start + np.arange(self.tiling.block, dtype=np.int32)
            run = _start(job, indices, np.int32(swarms.stop))
        clock = Clock.at(jnp.int32(sweep), job.setup)
        points = _candidates(job, run, clock)
        running = np.asarray(run.tally.status) == 0
        leaves, structure = jax.tree.flatten(job)
        while sweep < stop and running.any():
            before = run if method._one_at_a_time else None
            for _ in range(method.n_particles if method._one_at_a_time else 1):
                values = self._evaluate(np.asarray(points), running)
                run, clock, points = _take_turn(structure, leaves, before, run, clock, values)
            sweep += 1
            self.blocks[0] = Block(swarms, sweep, run)
            if job.stopping.is_on:
                running = np.asarray(run.tally.status) == 0
            if time.monotonic() > deadline:
                break

    def _evaluate(self, points: np.ndarray, running: np.ndarray) -> np.ndarray:
        """Values shaped (swarms, functions, particles), from one batch of the running swarms."""
        n_swarms, n_points, n_dims = points.shape
        values = np.full((n_swarms, len(self.callers), n_points), np.inf)
        rows = points[running].reshape(-1, n_dims)
        for i, caller in enumerate(self.callers):
            values[running, i] = caller(rows).reshape(-1, n_points)
        return values


@jax.jit
def _start(job: Job, indices: Array, end: Array) -> Run:
    return jax.vmap(lambda index: loop.start(job, index, end))(indices)


@jax.jit
def _candidates(job: Job, runs: Run, clock: Clock) -> Array:
    return jax.vmap(lambda run: update.candidates(job.setup, run.flight, clock).T)(runs)


@functools.partial(jax.jit, static_argnums=0)
def _take_turn(
    structure: Any, leaves: list[Any], before: Run | None, runs: Run, clock: Clock, values: Array
) -> tuple[Run, Clock, Array]:
    """Absorbs `values`. With several turns to a sweep, `before` is the state when it began."""
    job = structure.unflatten(leaves)
    coming = clock.next(job.setup)

    def one(before: Run, run: Run, values: Array) -> Run:
        known = map(_Known, values)
        terms = tuple(next(known) if term is None else term for term in job.objective.terms)
        flight = update.take_turn(job.setup, run.flight, clock, Objective(terms))
        if coming.particle is None:
            return loop.settle(job, before, flight, clock.sweep)
        return jax.lax.cond(
            jnp.equal(coming.particle, 0),
            lambda: loop.settle(job, before, flight, clock.sweep),
            lambda: run._replace(flight=flight),
        )

    runs = jax.vmap(one)(before or runs, runs, values)
    return runs, coming, _candidates(job, runs, coming)
