"""The second step of a direct call: runs the swarms, alone or with the processes of a cluster."""

from collections.abc import Callable
from typing import Any

from jaxpso._checkpoint import identity
from jaxpso._checkpoint.checkpoint import Checkpoint
from jaxpso._evaluate.host.columns import OtherShapesError
from jaxpso._jax.settings import Settings
from jaxpso._run.driver import Driver, HostOptions
from jaxpso._run.findings import Findings, unstarted
from jaxpso._run.footprints import footprint_of
from jaxpso._run.loop import Job
from jaxpso._run.signature import Signature
from jaxpso._run.tiles import Batch
from jaxpso._solve import processes
from jaxpso._solve.prepare import Prepared
from jaxpso._swarm.methods.board import Entries


def search(
    prepared: Prepared,
    options: HostOptions,
    users: Settings,
    checkpoint: Checkpoint | None,
    result_of: Callable[[Findings], Any],
) -> tuple[Findings, Entries | None]:
    """A row for each swarm of all problems, and the optima that cooperating swarms have met."""
    request = prepared.request
    functions = prepared.functions
    optima = None
    if request.n_problems == 0:
        signature, _ = Signature.of(prepared.job)
        return unstarted(footprint_of(signature).findings_shapes, 0), None
    if (callback := options.callback) is not None:

        def under_users_settings(so_far: Any) -> Any:
            with users.applied():
                return callback(so_far)

        options = options._replace(callback=under_users_settings)

    def run(swarms: range) -> Findings:
        nonlocal optima
        job = prepared.job
        batch = Batch(swarms, request.n_swarms)
        if checkpoint is not None:
            checkpoint.open(job, functions, prepared.plan, prepared.allocation.n_budgeted, batch)
        prepared.begin_calls()
        # A scheduled search has no state to save: the checkpoint's log of calls is enough.
        saver = None if isinstance(job, Job) and job.scheduling else checkpoint
        driver = Driver(job, batch, options, result_of, saver, functions.role.sign)
        try:
            findings = driver.run()
        except OtherShapesError:
            prepared.make_job_again()
            return run(swarms)
        if driver.exchange is not None and request.n_problems is None:
            optima = driver.exchange.board.optima
        return findings

    if not options.placement.spans_processes:
        return run(range(request.n_swarms_in_all)), optima
    settings = identity.settings(prepared.job, functions, prepared.allocation.n_budgeted)
    settings["size"] = f"{request.n_swarms_in_all} {request.n_swarms} {prepared.job.setup.n_iter}"
    processes.require_one_problem(settings, functions, prepared.job)
    together = 1 if request.n_problems is None else request.n_swarms
    return processes.run_shared(request.n_swarms_in_all, together, run, result_of), optima
