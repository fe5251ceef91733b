"""What the back ends for plain Python share, for swarms and for fits."""

import dataclasses
import math
from typing import Any, Generic, TypeVar

from jaxpso._jax.integers import ceil_div
from jaxpso._placement.tiling import Tiling
from jaxpso._run.fit_loop import FitJob
from jaxpso._run.footprints import footprint_of
from jaxpso._run.loop import Job
from jaxpso._run.signature import Signature
from jaxpso._run.tiles import Batch, Pace

J = TypeVar("J", Job, FitJob)


class HostBase(Generic[J]):
    """Python runs the loop, and a wave is one tile."""

    regroups = False

    def __init__(self, job: J, batch: Batch) -> None:
        assert job.objective.host is not None
        self.host = job.objective.host
        self.batch = batch
        self.pace = Pace()
        # Without the functions in it, the compiled programs serve every problem of this shape.
        objective = dataclasses.replace(job.objective, host=None, host_inputs=())
        self.job: J = dataclasses.replace(job, objective=objective)
        self.signature, self.leaves = Signature.of(self.job)
        self.footprint = footprint_of(self.signature)

    def equal_waves(self, wave_bytes: int, row_bytes: int) -> Tiling:
        """As few waves as `wave_bytes` allows, if each swarm or fit takes `row_bytes`."""
        n_rows = self.batch.n_together(self.job.setup.cooperates)
        n_waves = ceil_div(n_rows, max(1, wave_bytes // row_bytes))
        return Tiling(tile=ceil_div(n_rows, n_waves), n_tiles=1)

    def place(self, run: Any) -> Any:
        return run

    def close(self) -> None:
        self.host.deadline = math.inf
