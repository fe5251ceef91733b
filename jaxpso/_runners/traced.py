"""Runs all swarms inside the caller's own `jit` or `vmap`."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._runners import loop, memory, tiling
from jaxpso._runners.loop import Job, Outcome
from jaxpso._runners.memory import MIB, Footprint

# A traced program cannot ask its device, so this is a size that any accelerator has.
_ACCELERATOR_BYTES = 2048 * MIB
# Nor has it threads of its own. XLA spreads an operation over the cores only if it is this large.
_CPU_BYTES = 48 * MIB


@functools.partial(jax.jit, static_argnames=("n_swarms", "n_sweeps"))
def run_traced(job: Job, n_swarms: int, n_sweeps: int) -> Outcome:
    footprint = Footprint.of(job)
    memory.require(footprint.working(1) + n_swarms * footprint.outcome, "for its swarms")

    def in_tiles(n_bytes: int, stride: int) -> Outcome:
        def fly(index: Array) -> Outcome:
            run = loop.start(job, index, n_swarms)
            return loop.advance(job, run, jnp.int32(0), jnp.int32(n_sweeps), stride).outcome()

        n_tiles = tiling.ceil_div(n_swarms, max(1, n_bytes // footprint.working(1)))
        indices = jnp.arange(n_tiles * tiling.ceil_div(n_swarms, n_tiles), dtype=jnp.int32)
        tiles = jax.lax.map(jax.vmap(fly), indices.reshape(n_tiles, -1))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n_swarms], tiles)

    return jax.lax.platform_dependent(
        cpu=lambda: in_tiles(_CPU_BYTES, 1),
        default=lambda: in_tiles(_ACCELERATOR_BYTES, loop.ACCELERATOR_STRIDE),
    )
