"""Runs what follows the search for many problems of `each`, compiled and a chunk at a time."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxpso._engine.engine import Engine, footprint_of
from jaxpso._engine.plan import Extras, Finishing
from jaxpso._engine.signature import Signature, jitted, leaves_for
from jaxpso._engine.summary import Summary
from jaxpso._inputs import each
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.settings import Settings
from jaxpso._placement.devices import read_placement
from jaxpso._placement.memory import MIB
from jaxpso._placement.tiling import n_cores

# A chunk touches about this much on a CPU. Smaller chunks cost more calls from Python, and larger
# ones more memory in every thread.
_CPU_CHUNK_BYTES = 16 * MIB


def map_over_problems(
    function: Callable[[Engine, Finishing, Summary], tuple[Summary, Extras]],
    engine: Engine,
    finishing: Finishing,
    summary: Summary,
) -> tuple[Summary, Extras]:
    """Returns `function(engine, finishing, summary)` for each problem, as NumPy arrays.

    `summary` and the results have an axis for the problems in front. `function` is traced, and does
    not get the history, which is passed on as it is. All chunks have one size, so that they share
    one program: the last is filled up with repeats of the last problem.
    """
    signature, leaves = Signature.of((engine, finishing))
    engine_signature, _ = Signature.of(engine)
    n_problems, n_swarms = summary.steps.shape
    chunk_bytes = read_placement(None, None, n_swarms=1).busy_bytes or _CPU_CHUNK_BYTES
    largest_size = max(chunk_bytes // (n_swarms * footprint_of(engine_signature).step), 1)
    size = ceil_div(n_problems, ceil_div(n_problems, largest_size)) if n_problems else 1
    program = jitted(_over_problems(function), signature)
    settings = Settings.current()
    without_history = summary._replace(frames=None)
    chunk = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), without_history
    )
    shapes = jax.eval_shape(program, signature.abstract_leaves(size), chunk)
    results = jax.tree.map(lambda s: np.empty((n_problems, *s.shape[1:]), s.dtype), shapes)

    def run(first: int) -> None:
        problems = np.minimum(np.arange(first, first + size), n_problems - 1)
        inputs = (
            leaves_for(signature, leaves, problems),
            jax.tree.map(lambda a: a[problems], without_history),
        )
        with settings.applied():
            outputs = engine.objective.run(program, *inputs)
        for target, rows in zip(jax.tree.leaves(results), jax.tree.leaves(outputs), strict=True):
            target[problems] = rows

    firsts = range(0, n_problems, size)
    list(map(run, firsts[:1]))  # The first chunk runs alone, because it compiles the program.
    with ThreadPoolExecutor(n_cores(), thread_name_prefix="jaxpso") as pool:
        list(pool.map(run, firsts[1:]))
    finished, extras = results
    return finished._replace(frames=summary.frames), extras


@functools.cache
def _over_problems(function: Callable[..., object]) -> Callable[..., object]:
    """Vectorizes `function` over a chunk. It is cached, since the result is a key of `jitted`."""
    return lambda both, rows: each.over_tile(
        lambda of_problem, row: function(*of_problem, row), both
    )(rows)
