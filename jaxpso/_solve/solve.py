"""A run as a straight line: prepare, search, finish, report."""

import contextlib
import functools
from typing import Any

import jax
import numpy as np

from jaxpso._checkpoint.checkpoint import Checkpoint
from jaxpso._flat.stopping import Status
from jaxpso._inputs import each, narrowing
from jaxpso._jax.settings import Settings
from jaxpso._jax.sharding import without_explicit_axes
from jaxpso._jax.trees import as_one_program, is_traced
from jaxpso._run.driver import HostOptions
from jaxpso._run.findings import Findings
from jaxpso._run.fit_loop import AnyJob, FitJob
from jaxpso._run.inside_jit import fit_inside_jit, run_inside_jit
from jaxpso._run.loop import Job
from jaxpso._run.signature import Signature
from jaxpso._solve import chunks, fitting, gradient
from jaxpso._solve.finish import Extras, Finishing, finish, finish_directly
from jaxpso._solve.precision import prepared_directly
from jaxpso._solve.prepare import Prepared
from jaxpso._solve.report import report, report_directly
from jaxpso._solve.request import Request
from jaxpso._solve.search import search


def solve(request: Request, options: HostOptions | None) -> Any:
    """Without `options`, it runs inside the caller's trace."""
    users = Settings.current()
    option = request.direct_option
    if option is not None and options is None:
        raise ValueError(f"{option} needs the host, so it cannot be used inside jit, vmap or grad.")
    if options is None:
        with users.for_search().applied():
            return _solve_traced(request, users)
    # A direct call places its own programs, whatever mesh the caller has set.
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with contextlib.ExitStack() as stack:
        if has_mesh:
            stack.enter_context(jax.set_mesh(None))
        if options.home is not None:
            stack.enter_context(jax.default_device(options.home))
        checkpoint = Checkpoint.of(options)
        if checkpoint is not None:
            stack.enter_context(checkpoint.store.locked())
            checkpoint.read_manifest()
        saved = checkpoint and checkpoint.manifest
        prepared = stack.enter_context(prepared_directly(request, users, saved))
        return _solve_directly(prepared, options, users, checkpoint)


def _solve_directly(
    prepared: Prepared, options: HostOptions, users: Settings, checkpoint: Checkpoint | None
) -> Any:
    result_of = functools.partial(report_directly, prepared, users)
    with prepared.functions.running():
        findings, optima = search(prepared, options, users, checkpoint, result_of)
        try:
            findings, extras = finish_directly(prepared, findings, options, result_of)
        except BaseException as error:
            reason = Status.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Status.ERROR
            so_far = result_of(findings._replace(status=np.full_like(findings.status, reason)))
            if reason == Status.INTERRUPTED:
                return so_far
            vars(error).setdefault("jaxpso_result", so_far)
            raise
    result = result_of(findings, extras._replace(optima=optima))
    costs = np.asarray(findings.record.score.cost)
    try:
        fitting.refuse_a_sum(prepared.functions, costs)
        if isinstance(prepared.job, Job) and extras.errors is not None:
            fitting.refuse_underflow(costs, extras.errors, prepared.box)
    except ValueError as error:
        vars(error)["jaxpso_result"] = result
        raise
    return result


def _solve_traced(request: Request, users: Settings) -> Any:
    prepared = Prepared(request, users, is_direct=False, saved=None, dtype=None)
    functions = prepared.functions
    narrowing.refuse_ruin(functions.loss)
    prepared.make_job()
    role = functions.role
    if not functions.is_traced and (role.has_aux or role.several or role.squares):
        raise ValueError(
            "The shapes that an on_host function returns with has_aux, in pareto or in "
            "least_squares are not known while tracing. Call this outside jit and vmap."
        )

    if functions.host is not None and not is_traced(prepared.box, functions.host.args.varying):
        with jax.core.eval_context(), functions.running():
            functions.size_equalities()
    job = prepared.job
    finishing = Finishing.of(prepared)
    fitted = _fitted(job, request) if isinstance(job, FitJob) else None

    @without_explicit_axes
    def searched(job: AnyJob, finishing: Finishing, findings: Any) -> tuple[Findings, Extras]:
        board = None
        if isinstance(job, Job):
            findings, board = run_inside_jit(job, request.n_swarms, int(prepared.job.setup.n_iter))
        findings, extras = finish(job, finishing, findings)
        return findings, extras._replace(optima=board and board.optima)

    def one_problem(both: tuple[AnyJob, Finishing], fitted: Any) -> tuple[Findings, Extras]:
        job, _ = both
        found = as_one_program(functools.partial(searched, *gradient.constant(both), fitted))()
        return gradient.differentiable(job, functions, found)

    if request.n_problems is None:
        return report(prepared, users, *one_problem((job, finishing), fitted))
    return report(prepared, users, *each.vmap(one_problem, (job, finishing))(fitted))


def _fitted(job: FitJob, request: Request) -> Findings:
    """All problems in one batch: under `vmap`, those that are done could not leave it."""
    signature, leaves = Signature.of(job)
    n_problems = 1 if request.n_problems is None else request.n_problems

    @without_explicit_axes
    def run(leaves: list[Any]) -> Findings:
        return fit_inside_jit(signature.with_rows(leaves), n_problems, request.n_swarms)

    findings = as_one_program(run)(gradient.constant(list(map(each.rows_of, leaves))))
    return findings if request.n_problems is None else chunks.by_problem(findings, request.n_swarms)
