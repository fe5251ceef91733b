"""Saves a run as it goes, and resumes it."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpso._checkpoint import arrays, identity, probes, version_1, version_2, version_3
from jaxpso._checkpoint.journal import Journal
from jaxpso._checkpoint.store import Store
from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.host.log import Calls
from jaxpso._evaluate.host.table import HostTable
from jaxpso._evaluate.traced.trace import Trace
from jaxpso._flat.stopping import Status
from jaxpso._inputs import checks
from jaxpso._inputs.each import of_problems
from jaxpso._placement.tiling import Tiling
from jaxpso._run.driver import HostOptions
from jaxpso._run.exchange import Exchange
from jaxpso._run.findings import Findings
from jaxpso._run.fit_loop import AnyJob, FitJob, FitRun
from jaxpso._run.tiles import BackEnd, Batch, Tile
from jaxpso._run.wave import Wave
from jaxpso._swarm.methods.board import Board

SAVE_EVERY_SECONDS = 3.0
_MOST_SHARE_OF_TIME = 0.1  # large saves come less often
_MOST_BESTS = 8
_OTHER_PROBLEMS = 3  # are probed too, since the data of one may hide a change
_CALLS_UNTIL_A_PROBE_STAYS = 8


class Checkpoint:
    """A folder that is empty, or belongs to this very run.

    Its `plan` is what the method was sized for, which holds on when a later call has more budget.
    """

    @staticmethod
    def of(options: HostOptions) -> "Checkpoint | None":
        if options.checkpoint is None:
            return None
        placement = options.placement
        if not placement.spans_processes:
            return Checkpoint(options.checkpoint, devices=placement.n_shares)
        own = f"{options.checkpoint}/process-{jax.process_index()}"
        return Checkpoint(own, devices=placement.n_shares, processes=jax.process_count())

    def __init__(self, folder: Any, **placement: int) -> None:
        self.store = Store(folder)
        self.placement = placement
        self.journal: Journal | None = None
        self.saved: arrays.Arrays = {}
        self.saved_steps = 0
        self.next_save = time.monotonic()
        self.is_failing = False

    def read_manifest(self) -> None:
        """Once the store is locked."""
        self.manifest = self.store.read_manifest()
        self.version = self.manifest["format_version"] if self.manifest else None
        if self.manifest is not None and self.version == 1:
            self.manifest = version_1.manifest(self.manifest)
        if self.manifest is not None and self.version in (1, 2):
            self.manifest = version_2.manifest(self.manifest)
        if self.manifest is not None and self.version == 3:
            self.manifest = version_3.manifest(self.manifest)
        self.plan: Any = self.manifest and self.manifest["plan"]
        # Sums may round otherwise in other tiles, so a resumed run keeps its own.
        tiling = self.manifest and self.manifest["tiling"]
        self.tiling = Tiling(*tiling) if tiling else None

    def open(self, job: AnyJob, functions: Functions, plan: Any, n_iter: int, batch: Batch) -> None:
        """Reads the last save. `n_iter` is the budget of this call, as iterations."""
        self.job = job
        self.functions = functions
        self.batch = batch
        self.n_iter = n_iter
        self.plan = self.manifest["plan"] if self.manifest else plan
        if self.manifest and not self.manifest["tiling"]:  # it had calls, but no save
            self.plan = self.plan | {"n_particles": plan["n_particles"]}
        self.settings = identity.settings(job, functions, self.plan["iterations"])
        counts = self.placement | {"n_swarms": batch.per_problem}
        self.settings |= {name: str(value) for name, value in counts.items()}
        if self.journal is not None:  # the job has been made again, before any save
            return
        self.first_settings = self.settings
        self.probes: list[probes.Probe] = []
        if self.manifest is not None:
            self._resume(self.manifest)
        if not self._is_finished():
            self.store.require_writable()
        if functions.host is not None:
            self._open_journal(functions.host)

    def _is_finished(self) -> bool:
        """Whether the save leaves nothing to do, so that a folder that is only read will serve."""
        if "steps" not in self.saved:
            return False
        has_budget = self.saved["steps"] <= self.job.setup.n_iter
        return not (has_budget & (self.saved["status"] == Status.RUNNING)).any()

    def _open_journal(self, host: HostTable) -> None:
        host.examples.is_on = True
        log = host.log
        n_settled = int(self.saved.get("settled_calls", 0))
        self.journal = Journal(self.store, log)
        self.journal.read(n_settled)
        if log.keeps_all and (self.journal.is_damaged or len(log.calls) < n_settled):
            # The table needs every call. So the run starts again, and makes those that are missing.
            self.saved = {}
            self.saved_steps = n_settled = 0
        if host.repeats is not None:
            host.repeats.restore(self.saved)
        log.rewind(n_settled)
        log.journal = self._write_calls
        self.has_manifest = self.tiling is not None
        for calls in log.calls:
            if calls.answer is None:
                host.callers[calls.function].note_earlier_failures(len(calls.rows))

    def _write_calls(self, calls: Calls) -> None:
        """Appends to the journal, and writes a manifest if no save has done so.

        That manifest has the settings from before the first answers, since a resumed run starts
        with those.
        """
        assert self.journal is not None
        others = [probe for probe in self.probes if probe["function"] != self._place_of(calls)]
        # The very first point is often the centre of the box, where many changes do not show.
        is_due = len(others) == len(self.probes) or calls.numbers[0] < _CALLS_UNTIL_A_PROBE_STAYS
        new = probes.of_calls(self.functions, calls) if is_due and not self.tiling else []
        if new:
            self.probes = others + new
        with self._may_fail():
            if new or not self.has_manifest:
                plan = self.plan | {"n_particles": None}
                self.store.write_manifest(self._manifest(self.first_settings, plan, None, ()))
                self.has_manifest = True
            self.journal.append(calls)

    def _place_of(self, calls: Calls) -> int:
        assert self.functions.host is not None
        return self.functions.all.index(self.functions.host.callers[calls.function])

    def _manifest(
        self, settings: Any, plan: Any, tiling: Tiling | None, returns: Any
    ) -> dict[str, Any]:
        manifest = {"settings": settings, "plan": plan, "iterations": self.n_iter}
        manifest |= {"tiling": tiling, "probes": self.probes, "machine": probes.machine()}
        return manifest | {"returns": returns}

    @contextlib.contextmanager
    def _may_fail(self) -> Iterator[None]:
        """A failed write warns and does not end the run. The next write tries again."""
        try:
            yield
        except Exception as error:  # Orbax and TensorStore raise many kinds
            if not self.is_failing:
                checks.warn(f"The checkpoint could not be saved in {self.store.folder}: {error!r}.")
            self.is_failing = True
        else:
            self.is_failing = False

    def _resume(self, manifest: dict[str, Any]) -> None:
        job = self.job
        functions = self.functions
        batch = self.batch
        self._require_same_settings(manifest)
        self.probes = manifest["probes"]
        self.saved = self.store.read()
        if "first_swarm" in self.saved:
            assert self.tiling is not None
            swarms = batch.swarms
            self.saved = version_1.arrays(self.saved, self.tiling.tile, swarms.start, len(swarms))
            if not job.objective.wants_keys:
                most = 1 if functions.host else _MOST_BESTS
                self.probes += version_1.probes_of_bests(self.saved, len(functions.all), most)
        self.saved = version_2.arrays(self.saved, self.settings)
        if isinstance(job, FitJob) and self.version == 3:
            sizes = self.plan["n_particles"], job.setup.step_size
            self.saved = version_3.fit_arrays(self.saved, *sizes)
        if isinstance(job, FitJob):
            self.saved = arrays.from_stored_fits(self.saved, job.setup.step_size)
        if probes.are_blind(self.probes):
            self.probes = self.probes + probes.of_saved_best(self.saved, batch)
        same_machine = manifest["machine"] == probes.machine()
        if name := probes.changed_function(functions, self.probes, same_machine):
            which = "the objective (fun)" if name == "fun" else name
            raise self.store.error(f"belongs to another problem: {which} now gives other values")
        self.saved_steps = int(np.sum(self.saved.get("steps", 0), dtype=np.int64))
        self.next_save = time.monotonic() + SAVE_EVERY_SECONDS

    def restore_findings(self, findings: Findings) -> None:
        arrays.fill(arrays.results(findings), self.saved)
        self.findings = findings
        if findings.finalists is not None and "finalists" not in self.saved:
            findings.finalists[:] = findings.record.position[..., None]
        if isinstance(self.job, FitJob):  # those that ran out of evaluations may have more now
            setup = self.job.setup
            has_room = setup.max_evals - findings.n_evals >= setup.step_size
            findings.status[has_room & (findings.status == Status.MAX_EVALS)] = Status.RUNNING

    def restore_tiles(self, rows: slice, back_end: BackEnd) -> list[Tile]:
        """For the swarms that have started and can go on."""
        steps = self.findings.steps[rows]
        size = back_end.tiling.tile
        goes_on = (steps > 0) & (self.findings.status[rows] == Status.RUNNING)
        if isinstance(self.job, FitJob) and goes_on.any():  # each counts its own iterations
            steps = np.full_like(steps, steps[goes_on].min())
        tiles = []
        for step in np.unique(steps[goes_on]):
            own = np.flatnonzero(goes_on & (steps == step)) + rows.start
            for first in range(0, len(own), size):
                tiles.append(self._tile(own[first : first + size], int(step), back_end))
        return tiles

    def _tile(self, rows: np.ndarray, step: int, back_end: BackEnd) -> Tile:
        """Swarms whose particles were not saved draw new ones, with the first at the record."""
        run = jax.tree.map(np.array, back_end.start(rows))
        if isinstance(run, FitRun):
            return Tile(rows, step, back_end.place(self._fits(run, rows)))
        found = arrays.results(run.findings(self.job.setup.method))
        arrays.fill(found, arrays.results(self.findings), rows)
        targets = arrays.particles(run)
        kept = self.saved.get("running", np.zeros(0, int))
        if np.isin(rows, kept).all():
            arrays.fill(targets, arrays.fitting(self.saved, targets), np.searchsorted(kept, rows))
        else:
            for row, problem in enumerate(self.batch.padded(rows, len(rows)).problems):
                box = of_problems(self.job.setup.box, problem)
                record = run.state.record.position
                targets["positions"][row, :, :1] = box.unsnap(record[row, :, None])
        return Tile(rows, step, back_end.place(run))

    def _fits(self, run: FitRun, rows: np.ndarray) -> FitRun:
        """Fits whose descents were not saved begin one at their best point."""
        count = len(rows)
        findings = jax.tree.map(lambda leaf: leaf[rows], self.findings)
        targets = arrays.particles(run)
        kept = self.saved.get("running", np.zeros(0, int))
        spares = (0, len(run.counters.steps) - count)
        padded = jax.tree.map(lambda a: np.pad(a, [spares] + [(0, 0)] * (a.ndim - 1)), findings)
        run = run._replace(found=padded._replace(frames=None))
        arrays.fill(arrays.results(run.findings()), arrays.results(findings))
        saved = arrays.fitting(self.saved, targets)
        if np.isin(rows, kept).all() and f"{arrays.MEMORY}0" in saved:
            arrays.fill(targets, saved, np.searchsorted(kept, rows))
            return run
        box = of_problems(self.job.setup.box, self.batch.padded(rows, count).problems)
        state: Any = run.state
        with jax.numpy_rank_promotion("allow"):
            state.descent.trial[:count] = box.unsnap(findings.record.position[..., None])[..., 0]
        state.descent.has_ended[:count] = False
        state.n_evals[:count] = findings.n_evals
        return run

    def restore_board(self, board: Board, problem: int) -> Board:
        leaves, structure = jax.tree.flatten(board)
        saved: Any = [self.saved.get(f"{arrays.BOARD}{i}") for i in range(len(leaves))]
        fits = all(np.shape(a) == b.shape for a, b in zip(saved, leaves, strict=True))
        if fits and self.saved["board_problem"] == problem:
            return structure.unflatten(saved)
        return board

    def is_due(self) -> bool:
        return time.monotonic() >= self.next_save

    def save(self, wave: Wave, tiling: Tiling, exchange: Exchange | None) -> None:
        steps = int(wave.findings.steps.sum(dtype=np.int64))
        began = time.monotonic()
        if steps == self.saved_steps:
            return
        with self._may_fail():
            self._write(wave, tiling, exchange)
            self.saved_steps = steps
        took = time.monotonic() - began
        self.next_save = began + max(SAVE_EVERY_SECONDS, took / _MOST_SHARE_OF_TIME)

    def _write(self, wave: Wave, tiling: Tiling, exchange: Exchange | None) -> None:
        named = arrays.results(wave.findings)
        host = self.functions.host
        started = [_particles_of(tile) for tile in wave.tiles if tile.step and tile.run is not None]
        if started:
            order = np.argsort(np.concatenate([tile["running"] for tile in started]))
            named |= jax.tree.map(lambda *parts: np.concatenate(parts)[order], *started)
        if exchange is not None:
            leaves = enumerate(jax.tree.leaves(exchange.board))
            named |= {f"{arrays.BOARD}{i}": np.asarray(leaf) for i, leaf in leaves}
            named["board_problem"] = np.array(exchange.problem, np.int64)
        if host is not None and host.repeats is not None:
            named |= host.repeats.arrays()
        self._renew_probes(named)
        if host is not None:
            named["settled_calls"] = np.array(host.log.n_settled, np.int64)
        manifest = self._manifest(self.settings, self.plan, tiling, host.shapes if host else ())
        self.store.write(manifest, arrays.to_stored(named, self.job.setup.step_size))
        self.tiling = tiling
        self.has_manifest = True
        if host is not None and self.journal is not None and host.log.drop_settled():
            self.journal.rewrite()

    def _renew_probes(self, named: arrays.Arrays) -> None:
        """Takes new probes. A plain function keeps its old ones unless it has a new best point."""
        functions = self.functions
        per_problem = self.batch.per_problem
        has_data = (named["steps"] > 0) & np.isfinite(named.get("norm", named["best_cost"]))
        first = has_data.argmax() // per_problem * per_problem
        rows = slice(first, first + per_problem)
        problem = self.batch.swarms[first] // per_problem
        box = of_problems(self.job.setup.box, problem)
        started = named["steps"][rows] > 0
        costs = named["best_cost"][rows]
        order = np.lexsort([costs, named.get("best_violation", 0 * named["steps"])[rows], ~started])
        bests = named["best_x"][rows][order[: min(_MOST_BESTS, started.sum())]]
        if "personal_best_x" in named and not first:
            bests = np.vstack([bests, np.asarray(_snapped(box, named["personal_best_x"][0])).T])

        examples = functions.host and functions.host.examples
        best = examples.best.get(examples.problem) if examples else None
        is_new = best is not None and not best.rank.cost > costs[order[0]]
        plain = {i for i, f in enumerate(functions.all) if not isinstance(f, Trace)}
        kept = [] if is_new else [probe for probe in self.probes if probe["function"] in plain]
        old = {probe["function"] for probe in kept}
        taken = probes.take(functions, self.job, bests, int(problem))
        for row in np.flatnonzero(has_data)[:: max(has_data.sum() // _OTHER_PROBLEMS, 1)][1:]:
            if (other := self.batch.swarms[row] // per_problem) != problem:
                taken += probes.of_traced(functions, self.job, named["best_x"][row, None], other)
        self.probes = kept + [probe for probe in taken if probe["function"] not in old]

    def _require_same_settings(self, manifest: dict[str, Any]) -> None:
        saved = manifest["settings"]
        differences = [
            f"{name} was {saved.get(name, 'not set')} and is now {value}"
            for name, value in self.settings.items()
            if saved.get(name, "None") not in (value, None)
        ]
        if self.n_iter < manifest["iterations"]:
            differences.append(
                f"max_iter (or max_evals) gave {manifest['iterations']} iterations, "
                "and may only grow"
            )
        if differences:
            raise self.store.error(f"belongs to another run: {'; '.join(differences[:4])}")


def _particles_of(tile: Tile) -> arrays.Arrays:
    named = arrays.particles(tile.run)
    own = {name: np.asarray(array)[: len(tile.rows)] for name, array in named.items()}
    return own | {"running": tile.rows}


_snapped = jax.jit(lambda box, position: box.snap(position))
