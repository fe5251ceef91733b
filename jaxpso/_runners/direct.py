"""Runs all swarms for a call that is not traced, over whatever processes and devices it has."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxpso._runners.checkpoint import Checkpoint
from jaxpso._runners.compiled import Compiled
from jaxpso._runners.driver import Driver, Watch
from jaxpso._runners.engine import Engine
from jaxpso._runners.host import OnHost
from jaxpso._runners.loop import Job, Outcome
from jaxpso._runners.memory import MIB
from jaxpso._runners.placement import Placement
from jaxpso._runners.progress import Bar
from jaxpso._runners.tiling import ceil_div, n_cores

_WAVE_BYTES_PER_CORE = 8 * MIB
# A run that may be cut short holds more swarms at once, so that more of them get their start.
_WATCHED_WAVE_BYTES = 256 * MIB


class Venue(NamedTuple):
    """Where a run happens and who looks on. Nothing here changes which numbers it draws."""

    placement: Placement
    watch: Watch
    checkpoint: Path | None = None


def run_direct(job: Job, n_swarms: int, venue: Venue) -> Outcome:
    """Each process runs its own share of the swarms; they talk once, to exchange outcomes."""
    if not venue.placement.spans_processes:
        return _run_share(job, range(n_swarms), venue, n_swarms=n_swarms)
    me, n_processes = jax.process_index(), jax.process_count()
    share = ceil_div(n_swarms, n_processes)
    # Shares are equal in size: where that would overrun, the last ones overlap.
    firsts = [min(process * share, n_swarms - share) for process in range(n_processes)]
    if venue.checkpoint is not None:
        venue = venue._replace(checkpoint=venue.checkpoint / f"process-{me}")
    swarms = range(firsts[me], firsts[me] + share)
    own = _run_share(job, swarms, venue, n_swarms=n_swarms, processes=n_processes)
    process = np.arange(n_swarms) // share
    row = np.arange(n_swarms) - np.array(firsts)[process]
    return jax.tree.map(lambda rows: rows[process, row], multihost_utils.process_allgather(own))


def _run_share(job: Job, swarms: range, venue: Venue, **settings: int) -> Outcome:
    placement, watch, folder = venue
    checkpoint = None
    if folder is not None:
        checkpoint = Checkpoint(folder, job, devices=placement.n_shares, **settings)
    cut = None if checkpoint is None else checkpoint.tiling
    wave_bytes = _WATCHED_WAVE_BYTES if watch.can_stop else _WAVE_BYTES_PER_CORE * n_cores()
    engine: Engine
    if job.objective.on_host:
        engine = OnHost(job, len(swarms), wave_bytes, cut)
    else:
        engine = Compiled(job, len(swarms), placement, wave_bytes, cut)

    n_sweeps = int(job.setup.n_iter) + 1
    driver = Driver(engine, swarms, n_sweeps, watch)
    if not watch.progress:
        return driver.run(None, checkpoint)
    bar = Bar(len(swarms), n_sweeps, job.setup.method.n_particles, job.objective.sign)
    with contextlib.closing(bar):
        return driver.run(bar, checkpoint)
