"""The back end for fits with plain Python functions. Python runs the parts of each iteration.

Each part is compiled, and gets a table of what the functions returned in place of the functions.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._evaluate.host.caller import OutOfTimeError
from jaxpso._evaluate.host.columns import OtherShapesError
from jaxpso._fit import search
from jaxpso._fit.local import differences
from jaxpso._fit.local.linearization import score_of
from jaxpso._fit.local.model import Model
from jaxpso._fit.state import FitState
from jaxpso._flat.score import Record
from jaxpso._inputs.each import Each
from jaxpso._jax import memo
from jaxpso._jax.trees import broadcasting, select
from jaxpso._placement import memory
from jaxpso._placement.tiling import Tiling
from jaxpso._run import fit_loop
from jaxpso._run.findings import Findings
from jaxpso._run.fit_loop import FitJob, FitRun, Fits, to_columns, to_rows
from jaxpso._run.host_base import HostBase
from jaxpso._run.signature import Signature, leaves_for
from jaxpso._run.tiles import Batch, Tile


class FitHostBackEnd(HostBase[FitJob]):
    def __init__(self, job: FitJob, batch: Batch, wave_bytes: int, cut: Tiling | None) -> None:
        super().__init__(job, batch)
        table_bytes = 8 * job.setup.step_size * self.host.columns.width
        self.tiling = cut or self.equal_waves(wave_bytes, self.footprint.state + table_bytes)
        memory.require(self.footprint.results(len(batch.swarms)), "for its results")

    def start(self, rows: np.ndarray) -> Any:
        return fit_loop.start(self.job, self.batch.padded(rows, self.tiling.tile).indices)

    def advance(self, tiles: list[Tile], count: int, stop: int, deadline: float) -> None:
        rows = tiles[0].rows
        step = tiles[0].step
        run = tiles[0].run or self.start(rows)
        self.problems = self.batch.padded(rows, self.tiling.tile).problems
        self.own_leaves = jax.device_put(leaves_for(self.signature, self.leaves, self.problems))
        self.cut_short: Findings | None = None
        self.host.deadline = deadline
        try:
            while step < stop:
                wanted = np.asarray(run.counters.running) & (np.asarray(run.counters.steps) <= step)
                run = self._iterated(run._replace(found=None), wanted) if wanted.any() else run
                step += 1
                self.host.end_step()
                if time.monotonic() > deadline:
                    break
        except OutOfTimeError:
            pass
        finally:
            run = run._replace(found=self._call(fit_loop.summary, run._replace(found=None)))
            tiles[0] = Tile(rows, step, run, self.cut_short)

    def _iterated(self, run: FitRun, wanted: np.ndarray) -> FitRun:
        """As `fit_loop.iterate`."""
        setup = self.job.setup
        state = run.state

        def evaluate(points: Array, fits: np.ndarray) -> np.ndarray:
            return self._table(np.asarray(points), fits, run._replace(state=state), wanted)

        is_fresh = wanted & (np.asarray(run.counters.steps) == 0)
        if is_fresh.any() and setup.guesses is not None:
            points = self._call(_guesses, state)
            state = self._call(_start, state, points, evaluate(points, is_fresh), is_fresh)
        elif is_fresh.any() and setup.box.x0 is not None:
            state = self._call(_start_at_x0, state, is_fresh)
        needs_start = wanted & np.asarray(state.descent.has_ended)
        if needs_start.any() and setup.searches:
            points = self._call(_candidates, state)
            state = self._call(_start, state, points, evaluate(points, needs_start), needs_start)
        for _ in range(setup.n_steps):
            is_descending = wanted & ~np.asarray(state.descent.has_ended)
            if is_descending.any():
                table = evaluate(self._call(_probes, state), is_descending)
                state = self._call(_step, state, table, is_descending)
        return self._call(_end_iteration, run, state, wanted)

    def _table(
        self, points: np.ndarray, asked: np.ndarray, so_far: FitRun, wanted: np.ndarray
    ) -> np.ndarray:
        """(fits, columns, K), with blanks for the fits that were not `asked`."""
        count, n_dims, n_fits = points.shape
        rows = points.transpose(2, 0, 1)[asked].reshape(-1, n_dims)

        def spread(table: np.ndarray) -> np.ndarray:
            whole = self.host.blank(n_fits * count).reshape(n_fits, count, -1)
            whole[asked] = table.reshape(-1, *whole.shape[1:])
            return whole.swapaxes(1, 2)

        try:
            return spread(self.host(rows, np.zeros(len(rows)), self.problems[asked].repeat(count)))
        except OtherShapesError:
            raise
        except BaseException:
            # The result gets all that was found, but a checkpoint holds whole iterations.
            self.cut_short = self._call(
                _cut_short, so_far, points, spread(self.host.last_table), wanted
            )
            raise

    def _call(self, part: Callable[..., Any], *inputs: Any) -> Any:
        return self.job.objective.run(_compiled(part, self.signature), self.own_leaves, *inputs)


@memo.cached
def _compiled(part: Callable[..., Any], signature: Signature) -> Callable[..., Any]:
    @jax.jit
    @broadcasting
    def compiled(leaves: list[Any], *inputs: Any) -> Any:
        return part(signature.with_rows(leaves), *inputs)

    return compiled


def _model(job: FitJob, table: Array) -> Model:
    objective = dataclasses.replace(job.objective, host_inputs=Each(table))
    return job.in_columns().model._replace(objective=objective)


def _guesses(job: FitJob, state: FitState) -> Array:
    return fit_loop.guesses(job.in_columns(), len(state.swarm_index))


def _candidates(job: FitJob, state: FitState) -> Array:
    job = job.in_columns()
    return job.model.points(search.candidates(job.setup, to_columns(state), job.key_words))


def _probes(job: FitJob, state: FitState) -> Array:
    model = job.in_columns().model
    position = model.box.clip(state.descent.trial.T)
    longest = search.longest_differences(to_columns(state), model.box)
    return model.points(differences.forward_probes(position, model.box, longest))


def _start_at_x0(job: FitJob, state: FitState, wanted: Array) -> FitState:
    x0: Any = job.in_columns().setup.box.x0
    return to_rows(search.start_at(to_columns(state), x0, wanted))


def _start(job: FitJob, state: FitState, points: Array, table: Array, wanted: Array) -> FitState:
    return to_rows(search.start_at_lowest(to_columns(state), _model(job, table), points, wanted))


def _step(job: FitJob, state: FitState, table: Array, wanted: Array) -> FitState:
    setup = job.in_columns().setup
    return to_rows(search.step(setup, to_columns(state), _model(job, table), wanted))


def _end_iteration(job: FitJob, run: FitRun, state: FitState, wanted: Array) -> FitRun:
    before = to_columns(Fits(run.state, run.counters))
    fits = fit_loop.end_iteration(job.in_columns(), before, to_columns(state), wanted)
    return fit_loop.with_history(job, run, to_rows(fits))


def _cut_short(job: FitJob, run: FitRun, points: Array, table: Array, wanted: Array) -> Findings:
    """The findings in the middle of an iteration, with the calls of `table` that did end."""
    n_evals = run.state.n_evals + (table[:, -1] > 0).sum(1, dtype=jnp.int32)
    steps = run.counters.steps + (wanted & (n_evals > 0)).astype(jnp.int32)
    run = run._replace(
        state=run.state._replace(n_evals=n_evals), counters=run.counters._replace(steps=steps)
    )
    found = run._replace(found=fit_loop.summary(job, run)).findings()
    values = _model(job, table).values(points, wanted)
    scores = score_of((values.residuals**2).sum(0), values.inequalities)
    lowest = scores.argbest()
    fits = jnp.arange(len(wanted))
    score = scores.at((lowest, fits))
    is_better = score.beats(found.record.score)
    record = select(is_better, Record(points[lowest, :, fits].T, score), to_columns(found.record))
    norm = jnp.where(is_better, jnp.sqrt(score.cost), found.norm)
    return found._replace(record=to_rows(record), norm=norm)
