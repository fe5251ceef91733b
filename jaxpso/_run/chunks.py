"""Runs a traced function of one problem over many, a chunk at a time."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpso._engine.engine import Engine, footprint_of
from jaxpso._engine.signature import Signature, jitted, leaves_for
from jaxpso._engine.summary import Summary
from jaxpso._inputs import each
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import PyTree
from jaxpso._placement.devices import read_placement
from jaxpso._placement.memory import MIB
from jaxpso._placement.tiling import n_cores

_CPU_CHUNK_BYTES = 16 * MIB


def mapped(function: Callable[..., Any], engine: Engine, more: PyTree, summary: Summary) -> Any:
    """`function(engine, more, summary)` for each problem, as NumPy arrays with a leading axis."""
    signature, leaves = Signature.of((engine, more))
    of_engine, _ = Signature.of(engine)
    n_problems, n_swarms = summary.steps.shape
    chunk_bytes = read_placement(None, None, n_swarms=1).busy_bytes or _CPU_CHUNK_BYTES
    most = max(chunk_bytes // (n_swarms * footprint_of(of_engine).step), 1)
    size = ceil_div(n_problems, ceil_div(n_problems, most)) if n_problems else 1
    program = jitted(_over_problems(function), signature)
    settings = Settings.current()
    bare = summary._replace(frames=None)
    chunk = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), bare)
    shapes = jax.eval_shape(program, signature.abstract_leaves(size), chunk)
    results = jax.tree.map(lambda s: np.empty((n_problems, *s.shape[1:]), s.dtype), shapes)

    def run(first: int) -> None:
        problems = np.minimum(np.arange(first, first + size), n_problems - 1)
        inputs = leaves_for(signature, leaves, problems), jax.tree.map(lambda a: a[problems], bare)
        with settings.applied():
            found = engine.objective.run(program, *inputs)
        for target, rows in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            target[problems] = rows

    firsts = range(0, n_problems, size)
    list(map(run, firsts[:1]))  # alone, because it compiles
    with ThreadPoolExecutor(n_cores(), thread_name_prefix="jaxpso") as pool:
        list(pool.map(run, firsts[1:]))
    finished, extras = results
    return finished._replace(frames=summary.frames), extras


@functools.cache
def _over_problems(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda both, rows: each.over_tile(lambda own, row: function(*own, row), both)(rows)
