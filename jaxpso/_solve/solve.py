"""Runs a request, inside the caller's trace or directly, and finishes its result."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpso._base import memo
from jaxpso._base.trees import array_module, is_traced, is_tracing
from jaxpso._checkpoint import identity
from jaxpso._checkpoint.checkpoint import Checkpoint
from jaxpso._core.setup import step_size
from jaxpso._objective.functions import needs_host
from jaxpso._objective.traced.trace import Term, Trace
from jaxpso._parts.draws import Stream
from jaxpso._parts.stopping import Status
from jaxpso._run.driver import Driver, HostOptions
from jaxpso._run.inside_jit import run_inside_jit
from jaxpso._run.loop import Job, Outcome
from jaxpso._solve import processes, reassess
from jaxpso._solve.gradient import differentiable
from jaxpso._solve.polish import Runner, polish
from jaxpso._solve.prepare import Problem, Request
from jaxpso._solve.report import Extras, assemble, best_swarm, merged, was_cut_short


def solve_traced(request: Request) -> Any:
    problem = Problem(request)
    functions = problem.functions
    if (
        functions.hosted
        and functions.hosted.cost
        and (functions.role.has_aux or functions.role.several)
    ):
        raise ValueError(
            "The shapes that an on_host function returns with has_aux, or in pareto, are not known "
            "while tracing. Call this outside jit and vmap."
        )

    def run(job: Job, n_swarms: int, whole: Any = None) -> Outcome:
        return run_inside_jit(job, n_swarms, int(job.setup.n_iter) + 1)

    frozen = _without_gradient(problem.job)
    found = _finished(problem, frozen, run(frozen, request.n_swarms), run)
    return assemble(problem, *differentiable(problem.job, functions, found))


def solve_directly(request: Request, options: HostOptions) -> Any:
    x64, on_host = jax.config.read("jax_enable_x64"), needs_host(request.functions)
    spans = options.placement.spans_processes
    checkpoint = None
    if options.checkpoint is not None:
        checkpoint = Checkpoint(
            options.checkpoint + (f"/process-{jax.process_index()}" if spans else "")
        )
    with _own_settings(on_host):
        # Plain Python computes in float64, whatever JAX does.
        problem = Problem(
            request, "float64" if on_host else None, x64, checkpoint and checkpoint.plan
        )
        job, functions = problem.job, problem.functions

        def result(outcome: Outcome, extras: Extras | None = None) -> Any:
            extras = extras or _known_extras(problem, outcome)
            assembled = assemble(problem, outcome, extras._replace(aux=None))
            if not on_host or (x64 and not problem.layout.variables):
                assembled = _on_device(assembled)
            return (
                assembled if extras.aux is None else dataclasses.replace(assembled, aux=extras.aux)
            )

        def search(swarms: range) -> Outcome:
            if checkpoint is not None:
                more = {"devices": options.placement.n_shares, "n_swarms": request.n_swarms}
                more |= {"processes": jax.process_count()} if spans else {}
                checkpoint.open(
                    job, functions, problem.plan, problem.budgeted_iterations, swarms, **more
                )
            watched = options._replace(
                callback=options.callback and jax.enable_x64(x64)(options.callback)
            )
            return Driver(job, swarms, watched, result, checkpoint, functions.role.sign).run()

        def run(job: Job, n_swarms: int, whole: Callable[[Outcome], Outcome]) -> Outcome:
            quiet = HostOptions(options.placement.alone(n_swarms), deadline=options.deadline)
            return Driver(job, range(n_swarms), quiet, lambda local: result(whole(local))).run()

        with functions.running():
            if spans:
                settings = identity.settings(job, functions, problem.budgeted_iterations)
                processes.require_one_problem(
                    settings | {"size": f"{request.n_swarms} {job.setup.n_iter}"}, functions, job
                )
                outcome = processes.run_shared(request.n_swarms, search, result)
            else:
                outcome = search(range(request.n_swarms))
            try:
                return result(*_finished(problem, job, outcome, run))
            except BaseException as error:
                interrupted = isinstance(error, KeyboardInterrupt)
                reason = np.full_like(
                    outcome.status, Status.INTERRUPTED if interrupted else Status.ERROR
                )
                so_far = result(outcome._replace(status=reason))
                if interrupted:
                    return so_far
                vars(error).setdefault("jaxpso_result", so_far)
                raise


def _finished(problem: Problem, job: Job, outcome: Outcome, run: Runner) -> tuple[Outcome, Extras]:
    """Polishes, averages out noise, merges fronts, and fetches the other outputs of `fun`."""
    request, functions, traced = problem.request, problem.functions, is_tracing()
    cut_short = not traced and was_cut_short(outcome)
    n_draws = min(problem.n_final_draws, problem.spare_evals)
    if request.polish and not cut_short:
        smooth = _without_gradient(functions.with_gradient())
        outcome = polish(
            job, smooth, outcome, request.polish == "all", problem.spare_evals - n_draws, run
        )
    # Plain Python may be slow, and whoever set a time or pressed Ctrl-C is waiting.
    hurried = (
        not traced and functions.hosted is not None and outcome.status.max() >= Status.MAX_TIME
    )
    if hurried:
        return outcome, _known_extras(problem, outcome)

    extras = _known_extras(problem, outcome)
    if functions.noisy and request.n_points is None and n_draws >= reassess.DRAWS_IN_A_PAIR:
        if not traced:  # no more than a tenth of what was spent, if that is less than was planned
            n_draws = min(
                n_draws, reassess.n_draws(int(outcome.steps.max()) * step_size(job.setup.method))
            )
        started = outcome.steps > 0
        rows = slice(None) if traced else np.flatnonzero(started)
        record, finalists = jax.tree.map(
            lambda leaf: leaf[rows], (outcome.record, outcome.finalists)
        )
        n_batches = int(n_draws) // reassess.DRAWS_IN_A_PAIR
        verdict = reassess.reassess(
            job, record, finalists, n_batches, in_python=not traced and functions.hosted is not None
        )
        outcome = _spent(
            outcome._replace(record=_put(outcome.record, rows, verdict.record)),
            rows,
            verdict.n_calls,
        )
        best = verdict.best if traced else rows[int(verdict.best)]  # type: ignore[index]
        extras = Extras(best, _put(extras.standard_error, rows, verdict.standard_error))
    if functions.role.has_aux and extras.aux is None:
        return _with_aux(problem, job, outcome, extras)
    return outcome, extras


def _known_extras(problem: Problem, outcome: Outcome) -> Extras:
    """What can be said without another evaluation."""
    functions, record = problem.functions, outcome.record
    if problem.request.n_points is not None:
        return Extras(front=merged(outcome.archive, problem.request.n_points))
    if functions.noisy:
        return Extras(standard_error=array_module(outcome).full_like(record.score.cost, np.nan))
    example = functions.hosted.best if functions.hosted and functions.role.has_aux else None
    if example is None or is_traced(record):
        return Extras()
    has_it = (record.position == example.row).all(1) & (
        record.score.cost == record.score.cost[best_swarm(record.score)]
    )
    return Extras(best=has_it.argmax(), aux=example.aux) if has_it.any() else Extras()


def _with_aux(
    problem: Problem, job: Job, outcome: Outcome, extras: Extras
) -> tuple[Outcome, Extras]:
    functions, score = problem.functions, outcome.record.score
    best = best_swarm(score) if extras.best is None else extras.best
    rows = outcome.record.position[best][None] if extras.front is None else extras.front.position.T
    feasible: Any = True
    if functions.keep_feasible and extras.front is None and score.violation is not None:
        feasible = score.violation[best] == 0
    if not len(rows) or not (is_traced(feasible) or feasible):
        return outcome, extras
    if isinstance(functions.cost, Trace):
        term = _without_gradient(functions.cost.values)
        outputs = job.objective.run(_outputs, term, rows, job.key_words, feasible)
        outputs = outputs if extras.front is not None else [output[0] for output in outputs]
        return outcome, extras._replace(aux=functions.cost.aux(outputs))
    found = [functions.cost.aux_at(row) for row in rows]
    aux = found if extras.front is not None else found[0]
    return _spent(outcome, [best], len(rows) * (problem.calls_for_aux > 0)), extras._replace(
        aux=aux
    )


@memo.jit
def _outputs(term: Term, rows: Any, words: Any, allowed: Any) -> list[Any]:
    def outputs() -> list[Any]:
        keys = Stream.from_words(words).keys(len(rows))
        return jax.vmap(term.at)(rows, keys)

    zeros = jax.tree.map(
        lambda shape: jax.numpy.zeros(shape.shape, shape.dtype), jax.eval_shape(outputs)
    )
    return jax.lax.cond(allowed, outputs, lambda: zeros)


def _spent(outcome: Outcome, rows: Any, n_calls: Any) -> Outcome:
    spared = outcome.steps * 0 if outcome.n_spared is None else outcome.n_spared
    return outcome._replace(n_spared=_put(spared, rows, spared[rows] - n_calls))


def _put(tree: Any, rows: Any, new: Any) -> Any:
    """While tracing, `rows` are all."""

    def put(old: Any, new: Any) -> Any:
        changed = np.array(old)
        changed[rows] = new
        return changed

    return new if is_tracing() else jax.tree.map(put, tree, new)


@contextlib.contextmanager
def _own_settings(x64: bool) -> Iterator[None]:
    """A direct call compiles and places its own programs, whatever the caller has set."""
    with contextlib.ExitStack() as stack:
        if x64:
            stack.enter_context(jax.enable_x64(True))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        yield


def _without_gradient(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
        tree,
    )


@jax.jit
def _on_device(result: Any) -> Any:
    """One call moves all the small arrays several times faster than `jax.device_put` does."""
    return result
