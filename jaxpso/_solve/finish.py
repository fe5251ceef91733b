"""The third step of a run: polish, averages under noise, a front, errors, and aux."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._evaluate.host.table import HostTable
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.traced.term import Term
from jaxpso._fit.local.errors import Errors
from jaxpso._flat.score import Record, best_swarm
from jaxpso._flat.stopping import Status, from_outside
from jaxpso._inputs.each import of_problems
from jaxpso._jax import memo
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import array_module, is_tracing, static, struct
from jaxpso._numerics.draws import Stream
from jaxpso._run.driver import Driver, HostOptions
from jaxpso._run.findings import Findings
from jaxpso._run.fit_loop import AnyJob, FitJob
from jaxpso._run.inside_jit import run_inside_jit
from jaxpso._run.loop import Job
from jaxpso._run.tiles import Batch
from jaxpso._solve import chunks, reassess, uncertainty
from jaxpso._solve.polish import Runner, polish
from jaxpso._solve.prepare import Prepared
from jaxpso._swarm.methods.pareto import fronts


class Extras(NamedTuple):
    """What is worked out after the search."""

    best: Any = None  # the swarm whose point is the answer, if that is not the lowest
    standard_error: Any = None
    errors: Errors | None = None
    aux: Any = None  # of a traced function, only its arrays
    front: fronts.Archive | None = None
    optima: Any = None


@struct
class Finishing:
    """What remains to be done for each problem after its search, and with how many evaluations."""

    with_gradient: Objective | None
    linearized: Objective | None
    aux: Term | None
    polish: bool | str = static()
    spare_evals: float = static()
    n_draws: int = static()
    n_points: int | None = static()
    squares: bool = static()
    needs_errors: bool = static()  # the search has not worked them out
    calls_for_aux: int | None = static()  # None unless plain Python has aux

    @staticmethod
    def of(prepared: Prepared) -> "Finishing":
        request = prepared.request
        functions = prepared.functions
        allocation = prepared.allocation
        role = functions.role
        needs_errors = role.squares and not prepared.has_errors
        # A descent or a surrogate already ends in a minimum, so only a swarm is polished.
        is_swarm = isinstance(prepared.job, Job) and not prepared.job.scheduling
        polish = is_swarm and request.polish
        has_plain_aux = role.has_aux and not functions.is_traced
        return Finishing(
            with_gradient=functions.with_gradient() if polish else None,
            linearized=functions.residuals_linearized() if needs_errors else None,
            aux=functions.cost.values if role.has_aux and functions.is_traced else None,
            polish=polish,
            spare_evals=allocation.spare_evals,
            n_draws=int(min(allocation.n_final_draws, max(allocation.spare_evals, 0))),
            n_points=request.n_points,
            squares=role.squares,
            needs_errors=needs_errors,
            calls_for_aux=allocation.calls_for_aux if has_plain_aux else None,
        )

    @property
    def is_idle(self) -> bool:
        has_aux = self.aux is not None or self.calls_for_aux is not None
        return not (self.polish or self.n_draws or self.n_points or self.needs_errors or has_aux)


def finish(
    job: AnyJob, finishing: Finishing, findings: Findings, run: Runner | None = None
) -> tuple[Findings, Extras]:
    """For one problem. `run` runs the search of a polish; without it, that is traced."""
    if finishing.polish and isinstance(job, Job):
        allowance = finishing.spare_evals - finishing.n_draws
        run = run or _run_traced
        everyone = finishing.polish == "all"
        findings = polish(job, finishing.with_gradient, findings, everyone, allowance, run)
    extras = known_extras(job, findings, finishing.n_points, finishing.squares)
    if not is_tracing() and _was_cut_short(job, findings):
        return findings, extras
    if finishing.n_draws >= reassess.DRAWS_IN_A_PAIR and isinstance(job, Job):
        findings, extras = _averaged(job, findings, extras, finishing.n_draws)
    best = best_swarm(findings.record.score) if extras.best is None else extras.best
    if finishing.needs_errors and finishing.spare_evals >= 0:
        point = findings.record.position[best]
        n_points = np.int32(0) if findings.n_points is None else findings.n_points[best]
        most_calls: Any = uncertainty.n_calls(len(point)) + min(finishing.spare_evals, 1e6)
        if isinstance(job, FitJob):  # what its search has left
            most_calls += (job.setup.max_evals - findings.n_evals[best]).astype(np.float32)
        elif finishing.polish and finishing.spare_evals < math.inf:
            most_calls = 0
        errors, n_calls = uncertainty.errors(job, finishing.linearized, point, n_points, most_calls)
        findings = _counted(findings, best, n_calls)
        extras = extras._replace(errors=errors)
    if finishing.aux is not None or (finishing.calls_for_aux is not None and extras.aux is None):
        return _with_aux(job, finishing, findings, extras, best)
    return findings, extras


def _run_traced(job: Job, n_swarms: int, merged: Callable[[Findings], Findings]) -> Findings:
    findings, _ = run_inside_jit(job, n_swarms, int(job.setup.n_iter))
    return findings


def finish_directly(
    prepared: Prepared,
    findings: Findings,
    options: HostOptions,
    result_of: Callable[[Findings], Any],
) -> tuple[Findings, Extras]:
    request = prepared.request
    job = prepared.job
    finishing = Finishing.of(prepared)
    if finishing.polish and from_outside(findings.status):
        finishing = dataclasses.replace(finishing, polish=False)
    if finishing.n_draws:  # a run that ended early gets fewer
        spent = int(findings.steps.max(initial=0)) * job.setup.step_size
        finishing = dataclasses.replace(
            finishing, n_draws=min(finishing.n_draws, reassess.n_draws(spent))
        )

    def run(job: Job, n_swarms: int, merged: Callable[[Findings], Findings]) -> Findings:
        def so_far(polished: Findings) -> Any:
            return result_of(merged(polished) if request.n_problems is None else findings)

        quiet = HostOptions(options.placement.alone(n_swarms), deadline=options.deadline)
        return Driver(job, Batch(range(n_swarms), n_swarms), quiet, so_far).run()

    if request.n_problems is None:
        return finish(job, finishing, findings, run)
    by_problem = chunks.by_problem(findings, request.n_swarms)
    if finishing.is_idle or (job.objective.host and not request.n_problems):
        extras = known_extras(job, by_problem, None, finishing.squares)
    elif job.objective.host is None:
        by_problem, extras = chunks.mapped(finish, job, finishing, by_problem)
    else:
        by_problem, extras = _one_by_one(job, finishing, by_problem, run)
    return chunks.by_swarm(by_problem), extras


def _one_by_one(job: AnyJob, finishing: Finishing, findings: Findings, run: Runner) -> Any:
    """Finishes the problems of plain Python in turn, and stacks what they give."""
    host = job.objective.host
    found = []
    assert host is not None
    for problem in range(len(findings.steps)):
        host.problem = problem
        shared = dataclasses.replace(job.objective, host_inputs=())
        both = dataclasses.replace(job, objective=shared), finishing
        own_job, own_finishing = of_problems(both, problem)
        rows = jax.tree.map(operator.itemgetter(problem), findings)
        rows, extras = finish(own_job, own_finishing, rows, run)
        best = best_swarm(rows.record.score) if extras.best is None else extras.best
        # Counting nothing gives every problem an `n_evals`, so that they can be stacked.
        found.append((_counted(rows, best, 0), extras._replace(best=best)))
    auxes = [extras.aux for _, extras in found] if finishing.calls_for_aux is not None else None
    bare = [(rows, extras._replace(aux=None)) for rows, extras in found]
    findings, extras = jax.tree.map(lambda *leaves: np.stack(leaves), *bare)
    if finishing.aux is not None:
        auxes = jax.tree.map(lambda *leaves: np.stack(leaves), *(extras.aux for _, extras in found))
    return findings, extras._replace(aux=auxes)


def known_extras(job: AnyJob, findings: Findings, n_points: int | None, squares: bool) -> Extras:
    """The extras that need no further evaluation, of one problem or of a batch of them."""
    position, score = findings.record
    xp = array_module(findings)
    host = job.objective.host
    if n_points is not None:
        return Extras(front=fronts.merged(findings.archive, n_points))
    extras = Extras(standard_error=xp.full_like(score.cost, np.nan) if job.setup.noisy else None)
    if findings.norm is not None:
        extras = extras._replace(best=best_swarm(score._replace(cost=findings.norm)))
    if findings.errors is not None:
        errors = jax.tree.map(lambda rows: of_best(rows, extras.best), findings.errors)
        extras = extras._replace(errors=errors)
    elif squares:
        stderr = xp.full((*position.shape[:-2], position.shape[-1]), np.nan, position.dtype)
        covariance = xp.full((*stderr.shape, position.shape[-1]), np.nan, position.dtype)
        extras = extras._replace(errors=Errors(stderr, covariance))
    if host is None or position.ndim != 2 or job.setup.noisy:
        return extras
    return _with_remembered_aux(extras, findings.record, host)


def _with_remembered_aux(extras: Extras, record: Record, host: HostTable) -> Extras:
    """Takes the aux of the best call so far, if that call is the best swarm's record."""
    example = host.examples.best.get(host.problem)
    if example is None or host.cost is None or not host.cost.role.has_aux:
        return extras
    cost = record.score.cost
    is_same = (record.position == example.row).all(1) & (cost == cost[best_swarm(record.score)])
    answer = example.answers[0]
    if answer is None or not is_same.any():
        return extras
    return extras._replace(best=is_same.argmax(), aux=answer.aux)


def of_best(rows: Any, best: Any) -> Any:
    """The row of the `best` swarm: of one problem, or of each along the leading axes."""
    if type(rows) is np.ndarray and isinstance(best, np.integer):
        return rows[best]
    rows = match_sharding(rows, best)
    # A view, which saves copying a large batch.
    if rows.shape[np.ndim(best)] == 1 and np.ndim(best):
        return rows.squeeze(np.ndim(best))
    return rows[*np.indices(np.shape(best), np.int32, sparse=True), best]


def _was_cut_short(job: AnyJob, findings: Findings) -> bool:
    """After `max_time` or Ctrl-C, a slow Python function is not called again."""
    return job.objective.host is not None and from_outside(findings.status) >= Status.MAX_TIME


def _averaged(
    job: Job, findings: Findings, extras: Extras, n_draws: int
) -> tuple[Findings, Extras]:
    traced = is_tracing()
    rows: Any = slice(None) if traced else np.flatnonzero(findings.steps > 0)
    record, finalists = jax.tree.map(lambda leaf: leaf[rows], (findings.record, findings.finalists))
    in_python = not traced and job.objective.host is not None
    averages = reassess.reassess(
        job, record, finalists, n_draws // reassess.DRAWS_IN_A_PAIR, in_python
    )
    findings = findings._replace(record=_put(findings.record, rows, averages.record))
    return _counted(findings, rows, averages.n_calls), extras._replace(
        best=averages.best if traced else rows[int(averages.best)],
        standard_error=_put(extras.standard_error, rows, averages.standard_error),
    )


def _with_aux(
    job: AnyJob, finishing: Finishing, findings: Findings, extras: Extras, best: Any
) -> tuple[Findings, Extras]:
    position, score = findings.record
    front = extras.front
    host = job.objective.host
    rows: Any = position[best][None] if front is None else front.position.T
    feasible: Any = True
    if job.objective.keep_feasible and front is None and score.violation is not None:
        feasible = score.violation[best] == 0
    if finishing.aux is not None:
        if not len(rows) or not (host or is_tracing() or feasible):
            return findings, extras
        arrays = job.objective.run(_aux_arrays, finishing.aux, rows, job.key_words, feasible)
        return findings, extras._replace(aux=[a[0] for a in arrays] if front is None else arrays)
    assert host is not None and host.cost is not None
    if not len(rows) or not feasible:
        return findings, extras
    is_counted = bool(finishing.calls_for_aux)
    found = [answer and answer.aux for answer in host.cost.answers(rows, host.problem, is_counted)]
    findings = _counted(findings, best, len(rows) * is_counted)
    return findings, extras._replace(aux=found[0] if front is None else found)


@memo.jit
def _aux_arrays(term: Term, rows: Any, words: Any, allowed: Any) -> list[Any]:
    def arrays() -> list[Any]:
        return jax.vmap(term.at)(rows, Stream.from_words(words).keys(len(rows))).aux

    return jax.lax.cond(
        allowed, arrays, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(arrays))
    )


def _counted(findings: Findings, rows: Any, n_calls: Any) -> Findings:
    """Counts further evaluations for these rows."""
    n_evals = findings.steps * 0 if findings.n_evals is None else findings.n_evals
    return findings._replace(n_evals=_put(n_evals, rows, n_evals[rows] + n_calls))


def _put(tree: Any, rows: Any, new: Any) -> Any:
    def put(old: Any, new: Any) -> Any:
        if is_tracing():
            return jnp.asarray(old).at[rows].set(new)
        changed = np.array(old)
        changed[rows] = new
        return changed

    return jax.tree.map(put, tree, new)
