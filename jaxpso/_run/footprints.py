"""The shapes of one swarm or one fit, and how much memory it takes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._jax import memo
from jaxpso._jax.trees import over_rows
from jaxpso._placement.memory import Footprint, n_bytes
from jaxpso._run import fit_loop, loop
from jaxpso._run.findings import Findings
from jaxpso._run.fit_loop import FitJob, FitRun
from jaxpso._run.loop import Job, Run
from jaxpso._run.signature import Signature


@memo.cached
def footprint_of(signature: Signature) -> Footprint:
    job = signature.abstract_tree()
    pairs = zip(signature.abstract_leaves(), signature.axes, strict=True)
    own_data = n_bytes([leaf for leaf, axis in pairs if axis == 0])
    if isinstance(job, FitJob):
        run: Run | FitRun = _fit_shapes(signature, job)
        step = fit_loop.step_bytes(job)
    else:
        run = jax.eval_shape(_start(signature), signature.abstract_leaves(), np.int32(0), np.True_)
        step = _swarm_step_bytes(job, run) + own_data
    findings = run.findings(job.setup.method)
    return Footprint(run, findings, n_bytes(run) + own_data, step, n_bytes(findings))


def start_tile(signature: Signature, leaves: list[Any], indices: Array) -> Run:
    """Swarms before their first step. An index of -1 is for one that only fills up the tile."""
    start = over_rows(_start(signature), (list(signature.axes), 0, 0))
    return start(leaves, indices.clip(0), indices >= 0)


@memo.cached
def _start(signature: Signature) -> Callable[..., Run]:
    """Jitted, so that finding its shapes and compiling it share one trace."""
    return jax.jit(lambda leaves, *own: loop.start(signature.structure.unflatten(leaves), *own))


def _swarm_step_bytes(job: Job, run: Any) -> int:
    widest = max([0, *(term.staged.program.widest for term in job.objective.terms)])
    intermediate = widest * job.setup.method.n_particles * job.setup.box.dtype.itemsize
    # A step touches only a small part of a large memory, such as the pool of `Differential`.
    particles = n_bytes(run.state.swarm._replace(memory=None))
    return min(n_bytes(run.state), 2 * particles) + intermediate


def _fit_shapes(signature: Signature, job: FitJob) -> FitRun:
    def summary(leaves: list[Any], run: FitRun) -> Findings:
        return fit_loop.summary(signature.with_rows(leaves), run)

    run = fit_loop.start(job, np.zeros(1, np.int32))
    run = run._replace(found=jax.eval_shape(summary, signature.abstract_leaves(1), run))
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), run)
