"""Runs a traced function of one problem over many, a chunk at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpso._jax import memo
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import PyTree
from jaxpso._placement.memory import MIB
from jaxpso._placement.tiling import n_cores
from jaxpso._run.findings import Findings
from jaxpso._run.fit_loop import AnyJob
from jaxpso._run.footprints import footprint_of
from jaxpso._run.signature import Signature, leaves_for

_CHUNK_BYTES = 16 * MIB


def by_problem(findings: Findings, n_swarms: int) -> Findings:
    """With an axis for the problems, and then one for the swarms of each."""
    return jax.tree.map(lambda a: a.reshape(len(a) // n_swarms, n_swarms, *a.shape[1:]), findings)


def by_swarm(findings: Findings) -> Findings:
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), findings)


def mapped(function: Callable[..., Any], job: AnyJob, more: PyTree, findings: Findings) -> Any:
    """`function(job, more, findings)` for each problem, as NumPy arrays with a leading axis."""
    signature, leaves = Signature.of((job, more))
    of_job, _ = Signature.of(job)
    n_problems, n_swarms = findings.steps.shape
    most = max(_CHUNK_BYTES // (n_swarms * footprint_of(of_job).step), 1)
    size = ceil_div(n_problems, ceil_div(n_problems, most)) if n_problems else 1
    program = _compiled(function, signature)
    settings = Settings.current()
    bare = findings._replace(frames=None)
    chunk = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), bare)
    shapes = jax.eval_shape(program, signature.abstract_leaves(size), chunk)
    results = jax.tree.map(lambda s: np.empty((n_problems, *s.shape[1:]), s.dtype), shapes)

    def run(first: int) -> None:
        problems = np.minimum(np.arange(first, first + size), n_problems - 1)
        inputs = leaves_for(signature, leaves, problems), jax.tree.map(lambda a: a[problems], bare)
        with settings.applied():
            found = job.objective.run(program, *inputs)
        for target, rows in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            target[problems] = rows

    firsts = range(0, n_problems, size)
    list(map(run, firsts[:1]))  # alone, because it compiles
    with ThreadPoolExecutor(n_cores(), thread_name_prefix="jaxpso") as pool:
        list(pool.map(run, firsts[1:]))
    finished, extras = results
    return finished._replace(frames=findings.frames), extras


@memo.cached
def _compiled(function: Callable[..., Any], signature: Signature) -> Callable[..., Any]:
    return jax.jit(signature.over_tile(lambda both, findings: function(*both, findings)))
