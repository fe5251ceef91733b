"""Shares the swarms of one call out among the processes of a cluster."""

import hashlib
import json
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxpso._engine.summary import Summary
from jaxpso._jax.integers import ceil_div

# Machines may round differently, so fingerprints agree within this many times the machine epsilon.
# A larger number would miss more differences between the problems.
_FINGERPRINT_ULPS = 1000


def require_one_problem(settings: dict[str, str], fingerprint: Callable[[], np.ndarray]) -> None:
    """Raises in every process unless all were given the same problem.

    `fingerprint` gives some values of the functions. It is called only if the settings agree.
    """
    checksum = hashlib.sha256(json.dumps(settings).encode()).digest()
    checksums = multihost_utils.process_allgather(np.frombuffer(checksum, np.uint8))
    differ = (checksums != checksums[0]).any()
    if not differ:  # The same settings give fingerprints of the same shape.
        values = multihost_utils.process_allgather(fingerprint())
        rounding = _FINGERPRINT_ULPS * np.finfo(values.dtype).eps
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
    """Runs this process's share of the swarms, and returns the summary of those of all processes.

    If another process fails, this one raises too, with the result of its own share.

    Args:
        n_swarms: The number of swarms in all processes together.
        together: A share holds whole groups of this many swarms.
        run: Runs the swarms with the given numbers.
        report: Makes the result that an exception gets.
    """
    this_process = jax.process_index()
    n_processes = jax.process_count()
    share = ceil_div(n_swarms // together, n_processes) * together
    # Shares are equal in size: where that would overrun, the last ones overlap.
    firsts = [min(process * share, n_swarms - share) for process in range(n_processes)]
    summary = None
    try:
        summary = run(range(firsts[this_process], firsts[this_process] + share))
    finally:  # A process that fails must join in, or the others would wait for ever.
        failed = np.flatnonzero(multihost_utils.process_allgather(np.int32(summary is None)))
    if len(failed):
        error = RuntimeError(f"Process {failed[0]} of this cluster ended with an exception.")
        vars(error)["jaxpso_result"] = report(summary)
        raise error
    process = np.arange(n_swarms) // share
    row = np.arange(n_swarms) - np.array(firsts)[process]
    return jax.tree.map(lambda rows: rows[process, row], multihost_utils.process_allgather(summary))
