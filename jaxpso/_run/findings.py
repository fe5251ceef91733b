"""What is kept of a swarm or a fit when it has ended."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpso._fit.local.errors import Errors
from jaxpso._flat.score import Record


class Frames(NamedTuple):
    """History, with one row for each step."""

    cost: Array  # (steps,)
    best_position: Array | None = None  # (steps, dimensions)
    position: Array | None = None  # (steps, particles, dimensions)
    velocity: Array | None = None


class Findings(NamedTuple):
    """Of one swarm or fit, or of many along a leading axis. What does not apply is None.

    A swarm's evaluations are not stored as one number, which could overflow an int32. They are
    `steps` times its step size, less `n_spared`, plus `n_evals`.
    """

    record: Record
    steps: Any
    status: Any
    frames: Frames | None
    n_spared: Any = None  # candidates in a swarm's steps that cost no call
    n_evals: Any = None  # evaluations outside a swarm's steps: a fit's, a scheduler's, a polish's
    finalists: Any = None
    archive: Any = None
    # Only a fit has these.
    norm: Any = None  # of the residuals, which is in range even if its square, the cost, is not
    n_points: Any = None
    errors: Errors | None = None
    has_converged: Any = None  # some descent has


def unstarted(shapes: Findings, n_swarms: int) -> Findings:
    """NumPy rows for swarms that have evaluated nothing: no position, and an infinite cost."""

    def filled(shape: Any) -> np.ndarray:
        rows = np.zeros((n_swarms, *shape.shape), shape.dtype)
        if shape.dtype.kind == "f":
            rows.fill(np.inf)
        return rows

    findings = jax.tree.map(filled, shapes)
    for unknown in jax.tree.leaves((findings.record.position, findings.errors)):
        unknown.fill(np.nan)
    return findings
