"""The back end for plain Python functions: the update is compiled, and Python runs the loop.

Calling the functions from here, not through a callback, lets their exceptions pass as they are.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._base.trees import PyTree, array_module
from jaxpso._core import update
from jaxpso._core.update import Clock, Flight
from jaxpso._problem.hosted import Hosted
from jaxpso._problem.objective import Objective
from jaxpso._runners import loop, memory
from jaxpso._runners.engine import Block, Engine, Pace
from jaxpso._runners.loop import Frames, Job, Run
from jaxpso._runners.programs import Signature, footprint_of
from jaxpso._runners.tiling import Tiling, ceil_div


class _Between(NamedTuple):
    """A block between two evaluations. What Python reads each time comes first."""

    points: Array  # (swarms, candidates, dimensions)
    status: Array
    clock: Clock
    run: Run  # as the last whole sweep left it, without its history
    flight: Flight | None  # since then, if particles go one at a time


class OnHost(Engine):
    def __init__(self, job: Job, n_swarms: int, wave_bytes: int, cut: Tiling | None) -> None:
        terms = job.objective.terms
        self.callers = [term.caller for term in terms if isinstance(term, Hosted)]
        # Without the functions in it, the compiled update serves every problem of this shape.
        holes = Objective(tuple(None if isinstance(term, Hosted) else term for term in terms))
        self.job = jax.device_put(dataclasses.replace(job, objective=holes))
        self.signature, self.leaves = Signature.of(self.job)
        self.footprint, self.pace = footprint_of(self.signature), Pace()
        n_waves = ceil_div(n_swarms, max(1, wave_bytes // self.footprint.state))
        self.tiling = cut or Tiling(ceil_div(n_swarms, n_waves), 1)
        needed = self.footprint.working(self.tiling.block) + self.footprint.results(n_swarms)
        memory.require(needed, "for its swarms")

    def advance(self, stop: int, deadline: float) -> None:
        swarms, sweep, run = self.blocks[0]
        if run is None:
            indices = swarms.start + np.arange(self.tiling.block, dtype=np.int32)
            run = _start(self.job, indices, np.int32(swarms.stop))
        first = _before_sweep(self.job, run._replace(frames=None), np.int32(sweep))
        take_turn = _turn_taker(self.signature, Signature.of(first)[0])
        shape, n_numbers = first.points.shape, first.points.size
        n_turns = self.job.setup.method.n_particles // shape[1]

        flat, frames, reached = _pack(first), run.frames, None
        try:
            for turn in range(sweep * n_turns, stop * n_turns):
                numbers = np.asarray(flat)
                running = numbers[n_numbers : n_numbers + shape[0]] == 0
                if not running.any():
                    break
                values = self._evaluate(numbers[:n_numbers].reshape(shape), running)
                flat, frames = take_turn(self.leaves, flat, frames, values)
                if (turn + 1) % n_turns == 0:
                    reached = flat, frames
                    if time.monotonic() > deadline:
                        break
        finally:
            if reached is not None:
                last = _unpack(np.asarray(reached[0]), first)
                run = last.run._replace(frames=reached[1])
                self.blocks[0] = Block(swarms, int(last.clock.sweep), run)

    def _evaluate(self, points: np.ndarray, running: np.ndarray) -> np.ndarray:
        """Values shaped (swarms, functions, candidates), from one batch of the running swarms."""
        n_swarms, n_points, n_dims = points.shape
        values = np.zeros((n_swarms, len(self.callers), n_points))
        rows = points[running].reshape(-1, n_dims)
        for i, caller in enumerate(self.callers):
            values[running, i] = caller(rows).reshape(-1, n_points)
        return values


def _pack(tree: PyTree) -> Any:
    """One float64 vector, which holds every leaf exactly. A call into XLA costs by the array."""
    xp = array_module(tree)
    return xp.concatenate([xp.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves(tree)])


def _unpack(flat: Any, like: _Between) -> _Between:
    leaves, structure = jax.tree.flatten(like)
    pieces = array_module(flat).split(flat, np.cumsum([leaf.size for leaf in leaves[:-1]]))
    return structure.unflatten(
        piece.reshape(leaf.shape).astype(leaf.dtype)
        for piece, leaf in zip(pieces, leaves, strict=True)
    )


def _between(job: Job, run: Run, flight: Flight, clock: Clock) -> _Between:
    points = jax.vmap(lambda own: update.candidates(job.setup, own, clock).T)(flight)
    partial = None if clock.particle is None else flight
    return _Between(points, run.tally.status, clock, run._replace(frames=None), partial)


@jax.jit
def _start(job: Job, indices: Array, end: Array) -> Run:
    return jax.vmap(lambda index: loop.start(job, index, end))(indices)


@jax.jit
def _before_sweep(job: Job, run: Run, sweep: Array) -> _Between:
    return _between(job, run, run.flight, Clock.at(sweep, job.setup))


@functools.lru_cache(maxsize=64)
def _turn_taker(of_job: Signature, of_state: Signature) -> Callable[..., Any]:
    @jax.jit
    def take_turn(leaves: list[Any], flat: Array, frames: Frames | None, values: Array) -> Any:
        job = of_job.structure.unflatten(leaves)
        *_, clock, run, flight = _unpack(flat, of_state.structure.unflatten(of_state.stand_ins()))
        run, coming = run._replace(frames=frames), clock.next(job.setup)

        def absorb(flight: Flight, values: Array) -> Flight:
            known = map(_Known, values)
            terms = tuple(next(known) if term is None else term for term in job.objective.terms)
            return update.take_turn(job.setup, flight, clock, Objective(terms))

        def settled() -> Run:
            return jax.vmap(lambda old, new: loop.settle(job, old, new, clock.sweep))(run, moved)

        moved = jax.vmap(absorb)(flight or run.flight, values)
        if coming.particle is None:
            after = settled()
        else:
            after = jax.lax.cond(jnp.equal(coming.particle, 0), settled, lambda: run)
        return _pack(_between(job, after, moved, coming)), after.frames

    return take_turn


class _Known(NamedTuple):
    """Stands in for a host function whose values have been computed already."""

    values: Any

    def __call__(self, points: Array, keys: Array | None, wanted: Array | bool) -> Array:
        return self.values
