"""Writes the draws of a batch of swarms as raw words, for a test battery:

python -m benchmarks.hash_stream | dieharder -a -g 200
"""

import contextlib
import itertools
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._numerics.draws import Stream, key_words

N_SWARMS, SHAPE = 1024, (30, 32)


@jax.jit
def words(iteration: int) -> jax.Array:
    """Each word holds one r1 and r2. Swarm follows swarm, and iteration follows iteration."""

    def of_swarm(index: jax.Array) -> jax.Array:
        return Stream.from_words(key_words(0)).fold(index).fold(1).fold(iteration).bits(SHAPE)

    return jax.vmap(of_swarm)(jnp.arange(N_SWARMS))


if __name__ == "__main__":
    if sys.stdout.isatty():
        sys.exit(__doc__)
    with contextlib.suppress(BrokenPipeError), os.fdopen(sys.stdout.fileno(), "wb") as pipe:
        for iteration in itertools.count():
            pipe.write(np.asarray(words(iteration)).data)
