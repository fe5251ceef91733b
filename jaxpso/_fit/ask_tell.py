"""Runs fits of plain Python functions, which cannot be called from within the compiled loop.

Python runs the parts of each iteration one after another. Each part is compiled, and gets a table
of what the functions returned in place of the functions. The functions at the end of this file are
those parts. They take and return a state with a row for each fit.
"""

import dataclasses
import functools
from collections.abc import Generator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._engine.signature import TileArguments
from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Members, Tile
from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.host import Host
from jaxpso._fit import loop, search
from jaxpso._fit.base_engine import BaseFitEngine
from jaxpso._fit.local import differences
from jaxpso._fit.local.linearization import score_of
from jaxpso._fit.local.model import FitModel
from jaxpso._fit.loop import FitRun, Fits, to_columns, to_rows
from jaxpso._fit.state import FitState
from jaxpso._flat.score import Record
from jaxpso._flat.stopping import Status
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import broadcasting, select


class _AskedFits(NamedTuple):
    """The points at which an iteration of `FitAskTell` waits for values."""

    points: np.ndarray  # (K, n, B)
    fits: np.ndarray  # (B,): This marks the fits whose points are to be evaluated.
    state: FitState  # This is as far as the iteration has got.


class FitAskTell:
    """The `AskTell` of a tile of fits, which the runner of plain Python drives.

    An iteration needs several batches of evaluations. So it is a generator, which `ask` begins and
    `tell` resumes.
    """

    def __init__(self, engine: BaseFitEngine, host: Host, members: Members, tile: Tile) -> None:
        assert engine.objective.columns is not None
        self.setup = engine.setup
        self.columns = engine.objective.columns
        self.call = functools.partial(
            engine.objective.run, TileArguments.of(engine, members.problems).call
        )
        self.host = host
        self.problems = members.problems
        self.rows = tile.rows
        self.step = tile.step
        # `run` changes only when a whole iteration has ended.
        self.run: FitRun = tile.state._replace(summary=None)
        self.asked: _AskedFits | None = None  # This is None between two iterations.

    @property
    def may_pause(self) -> bool:
        return self.asked is None

    def goes_on(self, stop: int) -> bool:
        is_running = np.asarray(self.run.counters.status) == int(Status.RUNNING)
        return self.step < stop and bool(is_running.any())

    def ask(self, room: int | None) -> Batch:
        if self.asked is None:
            self.iteration = self._iterate()
            self.asked = next(self.iteration, None)
        if self.asked is None:  # A resumed tile may have no fit at this step.
            return Batch(np.zeros((0, self.setup.box.n_dims)), np.zeros(0, int))
        points, fits, _ = self.asked
        count, n_dims, _ = points.shape
        rows = points.transpose(2, 0, 1)[fits].reshape(-1, n_dims)
        return Batch(rows, self.problems[fits].repeat(count))

    def tell(self, batch: Batch) -> None:
        if self.asked is None:
            return
        try:
            self.asked = self.iteration.send(self._table(batch, self.asked))
        except StopIteration:
            self.asked = None

    def tile(self, stop: int, unfinished: Batch | None) -> Tile:
        """Returns the tile after its last whole iteration, which is what a checkpoint holds.

        What an `unfinished` iteration has found goes into `cut_short`, for the result.
        """
        cut_short = None
        if unfinished is not None and self.asked is not None:
            so_far = self.run._replace(state=self.asked.state)
            table = self._table(unfinished, self.asked)
            cut_short = self.call(_cut_short, so_far, self.asked.points, table, self._wanted)
        run = self.run._replace(summary=self.call(loop.summarize, self.run))
        return Tile(self.rows, self.step, run, cut_short)

    @property
    def _wanted(self) -> np.ndarray:
        """Returns which fits take part in this iteration: those running, and not ahead of it."""
        steps, _, status = map(np.asarray, self.run.counters)
        return (status == int(Status.RUNNING)) & (steps <= self.step)

    def _iterate(self) -> Generator[_AskedFits, np.ndarray, None]:
        """Does what `loop.iterate` does. It yields points, and is sent a table of their values."""
        setup = self.setup
        state = self.run.state
        wanted = self._wanted

        is_fresh = wanted & (np.asarray(self.run.counters.steps) == 0)
        if is_fresh.any() and setup.guesses is not None:
            points = np.asarray(self.call(_guesses, state))
            table = yield _AskedFits(points, is_fresh, state)
            state = self.call(_start, state, points, table, is_fresh)
        elif is_fresh.any() and setup.box.x0 is not None:
            state = self.call(_start_at_x0, state, is_fresh)

        needs_start = wanted & np.asarray(state.descent.has_ended)
        if needs_start.any() and setup.searches:
            points = np.asarray(self.call(_candidates, state))
            table = yield _AskedFits(points, needs_start, state)
            state = self.call(_start, state, points, table, needs_start)

        for _ in range(setup.n_steps):
            is_descending = wanted & ~np.asarray(state.descent.has_ended)
            if is_descending.any():
                points = np.asarray(self.call(_probes, state))
                table = yield _AskedFits(points, is_descending, state)
                state = self.call(_step, state, table, is_descending)
        self.run = self.call(_end_iteration, self.run, state, wanted)
        self.step += 1

    def _table(self, batch: Batch, asked: _AskedFits) -> np.ndarray:
        """Returns the values of `batch` as (B, columns, K). Fits that were not asked get blanks."""
        count, _, n_fits = asked.points.shape
        whole = self.columns.blank(n_fits * count).reshape(n_fits, count, -1)
        whole[asked.fits] = self.host.table(batch, self.columns).reshape(-1, *whole.shape[1:])
        return whole.swapaxes(1, 2)


def _model(engine: BaseFitEngine, table: Array) -> FitModel:
    """Returns a model that reads its values from `table`, whatever points it is given."""
    objective = dataclasses.replace(engine.objective, table=Each(table))
    return dataclasses.replace(engine.in_columns().model, objective=objective)


@broadcasting
def _guesses(engine: BaseFitEngine, state: FitState) -> Array:
    return loop.guesses(engine.in_columns(), len(state.swarm_index))


@broadcasting
def _candidates(engine: BaseFitEngine, state: FitState) -> Array:
    engine = engine.in_columns()
    return engine.model.points(search.candidates(engine.setup, to_columns(state), engine.key_words))


@broadcasting
def _probes(engine: BaseFitEngine, state: FitState) -> Array:
    """Returns the points that `search.step` evaluates for its forward differences."""
    model = engine.in_columns().model
    position = model.box.clip(state.descent.trial.T)
    limits = search.limits_of_differences(engine.in_columns().setup, to_columns(state))
    return model.points(differences.forward_probes(position, model.box, limits))


@broadcasting
def _start_at_x0(engine: BaseFitEngine, state: FitState, wanted: Array) -> FitState:
    x0 = engine.in_columns().setup.box.x0
    assert x0 is not None
    return to_rows(search.start_at(to_columns(state), x0, wanted))


@broadcasting
def _start(
    engine: BaseFitEngine, state: FitState, points: Array, table: Array, wanted: Array
) -> FitState:
    return to_rows(search.start_at_lowest(to_columns(state), _model(engine, table), points, wanted))


@broadcasting
def _step(engine: BaseFitEngine, state: FitState, table: Array, wanted: Array) -> FitState:
    setup = engine.in_columns().setup
    return to_rows(search.step(setup, to_columns(state), _model(engine, table), wanted))


@broadcasting
def _end_iteration(engine: BaseFitEngine, run: FitRun, state: FitState, wanted: Array) -> FitRun:
    before = to_columns(Fits(run.state, run.counters))
    fits = loop.end_iteration(engine.in_columns(), before, to_columns(state), wanted)
    return loop.with_history(engine, run, to_rows(fits))


@broadcasting
def _cut_short(
    engine: BaseFitEngine, run: FitRun, points: Array, table: Array, wanted: Array
) -> Summary:
    """Returns the summary of an interrupted iteration, with the calls in `table` that did end."""
    # The last column of the table says whether the objective was called.
    n_evals = run.state.n_evals + (table[:, -1] > 0).sum(1, dtype=jnp.int32)
    steps = run.counters.steps + (wanted & (n_evals > 0)).astype(jnp.int32)
    run = run._replace(
        state=run.state._replace(n_evals=n_evals), counters=run.counters._replace(steps=steps)
    )
    summary = loop.full_summary(run._replace(summary=loop.summarize(engine, run)))
    values = _model(engine, table).values(points, wanted)
    scores = score_of((values.residuals**2).sum(0), values.inequalities)
    lowest = scores.argbest()
    fits = jnp.arange(len(wanted))
    score = scores.at((lowest, fits))
    is_better = score.beats(summary.record.score)
    record = select(is_better, Record(points[lowest, :, fits].T, score), to_columns(summary.record))
    norm = jnp.where(is_better, jnp.sqrt(score.cost), summary.norm)
    return summary._replace(record=to_rows(record), norm=norm)
