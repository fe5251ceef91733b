"""Runs all swarms inside the caller's own `jit` or `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.trees import ceil_div
from jaxpso._placement import memory
from jaxpso._run import loop
from jaxpso._run.loop import Job, Outcome
from jaxpso._run.programs import Signature, footprint_of

# A traced program cannot ask its device, so this is a size that any accelerator has.
_MOST_BYTES_AT_ONCE = 4096 * memory.MIB


def run_inside_jit(job: Job, n_swarms: int, n_steps: int) -> Outcome:
    """Without a stopping rule, this is one scan under `vmap`."""
    footprint = footprint_of(Signature.of(job)[0])
    memory.require(footprint.held(1) + n_swarms * footprint.outcome, "for its swarms")

    def one_swarm(index: Array) -> Outcome:
        run, first = loop.start(job, index, n_swarms), jnp.int32(0)
        if not job.stopping.is_on:
            return loop.scan(job, run, first, n_steps).outcome()
        return loop.scans(job, run, first, job.setup.n_iter, loop.STEPS_BETWEEN_TESTS)[0].outcome()

    n_tiles = ceil_div(n_swarms, max(1, _MOST_BYTES_AT_ONCE // footprint.working(1)))
    indices = jnp.arange(n_tiles * ceil_div(n_swarms, n_tiles), dtype=jnp.int32)
    if n_tiles == 1:
        return jax.vmap(one_swarm)(indices)
    tiles = jax.lax.map(jax.vmap(one_swarm), indices.reshape(n_tiles, -1))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n_swarms], tiles)
