"""Shares the swarms of one call out among the processes of a cluster."""

import hashlib
import json
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxpso._engine.summary import Summary
from jaxpso._jax.integers import ceil_div


def require_one_problem(settings: dict[str, str], fingerprint: Callable[[], np.ndarray]) -> None:
    """Raises in every process unless all were given the same problem."""
    summary = hashlib.sha256(json.dumps(settings).encode()).digest()
    summaries = multihost_utils.process_allgather(np.frombuffer(summary, np.uint8))
    differ = (summaries != summaries[0]).any()
    if not differ:  # the same settings give the same shapes
        values = multihost_utils.process_allgather(fingerprint())
        rounding = 1000 * np.finfo(values.dtype).eps
        differ = not np.allclose(values, values[0], rtol=rounding, atol=0, equal_nan=True)
    if differ:
        raise ValueError(
            "The processes of this cluster were given different problems or settings, but a call "
            "is shared among them all. To solve one each, pass devices=jax.local_devices()."
        )


def run_shared(
    n_swarms: int,
    together: int,
    run: Callable[[range], Summary],
    report: Callable[[Summary], object],
) -> Summary:
    """Runs this process's share of the swarms, and gathers the summary of all.

    A share holds whole groups of `together` swarms.
    """
    own_index = jax.process_index()
    n_processes = jax.process_count()
    share = ceil_div(n_swarms // together, n_processes) * together
    # Shares are equal in size: where that would overrun, the last ones overlap.
    firsts = [min(process * share, n_swarms - share) for process in range(n_processes)]
    own = None
    try:
        own = run(range(firsts[own_index], firsts[own_index] + share))
    finally:  # or the others would wait for ever
        failed = np.flatnonzero(multihost_utils.process_allgather(np.int32(own is None)))
    if len(failed):
        error = RuntimeError(f"Process {failed[0]} of this cluster ended with an exception.")
        vars(error)["jaxpso_result"] = report(own)
        raise error
    process = np.arange(n_swarms) // share
    row = np.arange(n_swarms) - np.array(firsts)[process]
    return jax.tree.map(lambda rows: rows[process, row], multihost_utils.process_allgather(own))
