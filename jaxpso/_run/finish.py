"""Runs what follows the search, for each problem. The engine's `Finishing` says what that is.

In order, the points are refined, the equalities are judged, the extras that need evaluations are
worked out, and the aux of the answer is fetched.
"""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.engine import Engine
from jaxpso._engine.plan import Extras, Finishing, Plan, RunAgain, SummaryAndExtras
from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Share
from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.traced.term import Term
from jaxpso._flat.score import best_swarm
from jaxpso._flat.stopping import Status, cut_short_status
from jaxpso._inputs.each import of_problems
from jaxpso._jax import memo
from jaxpso._jax.trees import is_tracing
from jaxpso._numerics.draws import Stream
from jaxpso._problem.options import DirectOptions, Options
from jaxpso._run import chunks, equalities
from jaxpso._run.driver import Driver


def finish(
    engine: Engine, finishing: Finishing, summary: Summary, run: RunAgain | None = None
) -> SummaryAndExtras:
    """Finishes one problem, and returns its final summary and its extras. It may be traced.

    Plain Python is reached through the callback of the engine's objective. `run` is for
    `Finishing.refined`.
    """
    summary = finishing.refined(engine, summary, run)
    needed_tolerances = None
    # This holds after the deadline, Ctrl-C or an error, but not if the callback has asked to stop.
    is_cut_short = not is_tracing() and cut_short_status(summary.status) >= Status.MAX_TIME
    if (
        finishing.judges_equalities
        and summary.record.score.violation is not None
        and not is_cut_short
    ):
        summary, needed_tolerances = equalities.with_true_violations(engine, summary)
    extras = finishing.free_extras(engine, summary)._replace(tolerances=needed_tolerances)
    callback = engine.objective.callback
    if callback is not None and not is_tracing():
        extras = with_remembered_aux(extras, summary, callback.host, callback.problem)
        if is_cut_short:
            return summary, extras  # A slow function is not called again.
    summary, extras = finishing.with_evaluated_extras(engine, summary, extras)
    if finishing.aux is not None or (finishing.calls_for_aux is not None and extras.aux is None):
        return _with_aux(engine, finishing, summary, extras)
    return summary, extras


def finish_directly(
    plan: Plan, options: Options, summary: Summary, result_of: Callable[[Summary], object]
) -> SummaryAndExtras:
    """Finishes all problems of a direct call.

    Traced problems of `each` are finished in compiled chunks, and those of plain Python one by one.
    `result_of` makes the result that an exception gets if it ends a further search.
    """
    assert options.direct is not None
    direct = options.direct
    n_problems = plan.flat.problem.n_problems
    host = plan.flat.functions.host
    finishing = plan.finishing.after(plan.engine, summary)

    def finish_one(problem: int, rows: Summary) -> SummaryAndExtras:
        def run(engine: Engine, n_swarms: int, merged: Callable[[Summary], Summary]) -> Summary:
            def so_far(polished: Summary) -> object:
                return result_of(merged(polished) if n_problems is None else summary)

            share = Share(range(problem * n_swarms, (problem + 1) * n_swarms), n_swarms)
            quiet = DirectOptions(direct.placement.alone(n_swarms), deadline=direct.deadline)
            return Driver(engine.calling(None), host, share, quiet, so_far).run()

        engine, its_finishing = plan.engine, finishing
        if n_problems is not None:
            engine, its_finishing = of_problems((engine, its_finishing), problem)
        return finish(engine.calling(host, problem), its_finishing, rows, run)

    if n_problems is None:
        return finish_one(0, summary)
    by_problem = summary.by_problem(options.n_swarms)
    if finishing.is_idle or (host and not n_problems):
        return summary, finishing.free_extras(plan.engine, by_problem)
    if host is None:
        by_problem, extras = chunks.map_over_problems(finish, plan.engine, finishing, by_problem)
    else:
        rows = (jax.tree.map(operator.itemgetter(i), by_problem) for i in range(n_problems))
        by_problem, extras = _stacked(list(map(finish_one, range(n_problems), rows)), finishing)
    return jax.tree.map(lambda a: a.reshape(len(summary.steps), *a.shape[2:]), by_problem), extras


def with_remembered_aux(extras: Extras, summary: Summary, host: Host, problem: int) -> Extras:
    """Returns `extras` with the aux of the best call so far, if that call's point is the answer.

    That saves calling plain Python once more.
    """
    example = host.examples.best.get(problem)
    is_one_point = extras.front is None and extras.standard_error is None
    if example is None or not (is_one_point and host.examples.has_aux):
        return extras
    position, score = summary.record
    is_same = (position == example.row).all(1) & (score.cost == score.cost[best_swarm(score)])
    answer = example.answers[0]
    if answer is None or not is_same.any():
        return extras
    return extras._replace(best=is_same.argmax(), aux=answer.aux)


def _stacked(finished: list[SummaryAndExtras], finishing: Finishing) -> SummaryAndExtras:
    """Stacks the results of single problems. The aux of plain Python stays a list."""
    auxes = [extras.aux for _, extras in finished]
    # Counting nothing gives every problem an `n_evals`, so that they have one structure.
    without_aux = [
        (rows.counted(0, 0), extras._replace(best=extras.best_of(rows), aux=None, tolerances=None))
        for rows, extras in finished
    ]
    summary, extras = jax.tree.map(lambda *leaves: np.stack(leaves), *without_aux)
    if finishing.aux is not None:
        return summary, extras._replace(aux=jax.tree.map(lambda *leaves: np.stack(leaves), *auxes))
    return summary, extras._replace(aux=None if finishing.calls_for_aux is None else auxes)


def _with_aux(
    engine: Engine, finishing: Finishing, summary: Summary, extras: Extras
) -> SummaryAndExtras:
    """Evaluates the objective for its aux: at the answer, or at every point of a front.

    With `keep_feasible`, an infeasible answer is not evaluated.
    """
    position, score = summary.record
    front = extras.front
    callback = engine.objective.callback
    best = extras.best_of(summary)
    rows = position[best][None] if front is None else front.position.T
    if not len(rows):
        return summary, extras
    feasible: bool | Array = True
    if engine.objective.keep_feasible and front is None and score.violation is not None:
        feasible = score.violation[best] == 0

    if finishing.aux is not None:
        if not (callback or is_tracing() or feasible):
            return summary, extras
        arrays = engine.objective.run(_aux_arrays, finishing.aux, rows, engine.key_words, feasible)
        return summary, extras._replace(aux=[a[0] for a in arrays] if front is None else arrays)

    assert callback is not None
    if not feasible:
        return summary, extras
    if front is not None and callback.host.examples.auxes is not None:
        costs = np.asarray(front.costs)[0]
        return summary, extras._replace(aux=_remembered_auxes(callback.host, rows, costs))
    is_counted = bool(finishing.calls_for_aux)
    auxes = _plain_auxes(callback.host, np.asarray(rows), callback.problem, is_counted)
    summary = summary.counted(best, len(rows) * is_counted)
    return summary, extras._replace(aux=auxes[0] if front is None else auxes)


def _remembered_auxes(host: Host, rows: Array, costs: np.ndarray) -> list[object]:
    """Returns the aux of the calls that made a front. Those from before a resume are made again."""
    remembered = host.examples.auxes or {}
    auxes = []
    for row, cost in zip(np.asarray(rows), costs, strict=True):
        key = host.examples.key_of(row, cost)
        auxes += [remembered[key]] if key in remembered else _plain_auxes(host, row[None], 0, False)
    return auxes


def _plain_auxes(host: Host, rows: np.ndarray, problem: int, is_logged: bool) -> list[object]:
    """Calls plain Python at each of `rows`, and returns the aux of each, or None for a failure.

    A call that counts as an evaluation `is_logged`, like those of the search.
    """
    if not is_logged:
        return [answer and answer.aux for answer in host.callers[0].answers(rows, problem)]
    batch = Batch(rows, np.full(len(rows), problem))
    host.call(batch, 0, batch.due)
    return [getattr(batch.of_point(i)[0].answer, "aux", None) for i in range(len(rows))]


@memo.jit
def _aux_arrays(term: Term, rows: Array, words: Array, allowed: Array) -> list[Array]:
    """Returns the arrays in the aux at each of `rows`. Unless `allowed`, they are just zeros."""

    def arrays() -> list[Array]:
        return jax.vmap(term.at)(rows, Stream.from_words(words).keys(len(rows))).aux

    return jax.lax.cond(
        allowed, arrays, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(arrays))
    )
