"""Saves a run as it goes, and resumes it.

`solve` opens a `Checkpoint`, plans with what it says of the `earlier` run, and calls `begin`. That
raises unless the folder belongs to this run: its settings must be the same (`identity.py`,
`objects.py`), and its functions must give the same values (`probes.py`). The driver then uses the
checkpoint as its `Saver`.

A save holds the searches as their last whole step left them. The calls of plain Python since then
are in the journal, which answers when the resumed searches ask for the same points again.
"""

import contextlib
import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxpso._checkpoint import arrays, identity, objects, probes
from jaxpso._checkpoint.journal import Journal
from jaxpso._checkpoint.manifest import Manifest, SavedProbe
from jaxpso._checkpoint.migrations.chain import present_arrays, present_manifest
from jaxpso._checkpoint.migrations.current_run import CurrentRun
from jaxpso._checkpoint.store import FORMAT_VERSION, Store, read_folder
from jaxpso._engine.engine import Arrays, Exchange, footprint_of
from jaxpso._engine.plan import Plan
from jaxpso._engine.signature import Signature
from jaxpso._engine.stored import MEMORY, by_path, fill
from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Share, Tile
from jaxpso._evaluate.host.columns import Shapes
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.host.log import Calls
from jaxpso._evaluate.traced.trace import Trace
from jaxpso._flat.stopping import Status
from jaxpso._inputs import checks
from jaxpso._inputs.each import of_problems
from jaxpso._placement.tiling import Tiling
from jaxpso._problem.budget import Budget
from jaxpso._problem.options import DirectOptions, ResumedRun
from jaxpso._run.runner import Runner
from jaxpso._run.wave import Wave

# Saving more often loses less work to a kill, and takes more of the run's time.
SAVE_EVERY_SECONDS = 3.0
# Saves may take this share of the run's time, so large ones come less often.
_MOST_SHARE_OF_TIME = 0.1
# The functions are probed at the best points of up to this many searches.
_MOST_BESTS = 8
# About this many further problems of `each` are probed, since the data of one may hide a change.
_OTHER_PROBLEMS = 3
# Before the first save, each of this many first calls replaces the probe of its function.
_CALLS_UNTIL_A_PROBE_STAYS = 8
# An error lists at most this many of the settings that differ, so that it stays readable.
_MOST_DIFFERENCES_SHOWN = 4


class Checkpoint:
    """The folder of one direct call, which must be empty or belong to this very run.

    It is the driver's `Saver`, and that protocol says what the methods for the driver do.

    Attributes:
        manifest: What the folder held when it was opened, in the present format, or None.
        saved: The arrays of the last save that it held, in the present format.
        plan: What the method was sized for, which holds on when a later call has more budget.
        placement: The counts of devices and processes, which are stored among the settings.
    """

    @staticmethod
    @contextlib.contextmanager
    def opened(options: DirectOptions) -> Iterator["Checkpoint"]:
        """Opens the folder that `options` name, and locks it against other runs for the block.

        In a cluster, each process has a folder of its own inside that.
        """
        folder = read_folder(options.checkpoint)
        placement = {"devices": options.placement.n_shares}
        if options.placement.spans_processes:
            folder += f"/process-{jax.process_index()}"
            placement["processes"] = jax.process_count()
        store = Store(folder)
        with store.locked():
            yield Checkpoint(store, placement)

    def __init__(self, store: Store, placement: dict[str, int]) -> None:
        self.store = store
        self.placement = placement
        stored = store.read_manifest()
        self._reset(present_manifest(stored) if stored else None)

    def _reset(self, manifest: Manifest | None) -> None:
        """Forgets all that this call has read or saved, and starts from `manifest`."""
        self.manifest = manifest
        tiling = self.manifest and self.manifest["tiling"]
        self.tiling = Tiling(*tiling) if tiling else None
        self.journal: Journal | None = None
        self.probes: list[SavedProbe] = []
        self.saved: Arrays = {}
        self.saved_steps = 0
        self.next_save = time.monotonic()
        self.is_failing = False

    def start_anew(self) -> None:
        """Empties the folder for a float64 search, after float32 has misled the saved one."""
        self.store.clear()
        self._reset(None)

    @property
    def tiling_to_keep(self) -> Tiling | None:
        """Returns the saved tiling, unless the number of devices has changed.

        Sums may round differently in other tiles, so a resumed run keeps its tiling.
        """
        devices = self.manifest and self.manifest["settings"].get("devices")
        return self.tiling if devices in (None, str(self.placement["devices"])) else None

    @property
    def earlier(self) -> ResumedRun:
        """Returns what the planners must keep of the saved run, so that this call can resume it."""
        if self.manifest is None:
            return ResumedRun()
        plan = self.manifest["plan"]
        budget = Budget(plan["max_iter"], plan["max_evals"])
        return ResumedRun(
            method=self.manifest["settings"].get("method"),
            budget=None if budget == (None, None) else budget,
            n_particles=plan["n_particles"],
            returns=Shapes(*self.manifest["returns"]),
            is_float64="float64" in self.manifest["settings"]["dtype"],
            follows_data=plan["follows_data"],
            has_errors=plan["has_errors"],
            has_races=plan["has_races"],
        )

    def begin(self, plan: Plan, budget: Budget, share: Share) -> None:
        """Reads the last save, and raises unless it belongs to this run."""
        self.functions = plan.flat.functions
        self.share = share
        self.objects = objects.checksum(self.functions.args)
        self.follow(plan, budget)
        self.first_settings = self.settings
        if self.manifest is not None:
            self._resume(self.manifest)
        host = self.functions.host
        if host is not None:
            self.journal = Journal(self.store, host.log)
            self.journal.read(int(self.saved.get("settled_calls", 0)))
        if self.manifest is not None:
            self._require_same_functions(self.manifest)
        if not self._is_finished():
            self.store.require_writable()
        if host is not None:
            self._replay_journal(host)

    def follow(self, plan: Plan, budget: Budget) -> None:
        """Adopts a plan: the first, or a new one for the shapes that plain Python returns."""
        self.engine = plan.engine
        self.n_budgeted = plan.n_budgeted
        new = {"iterations": plan.n_budgeted}
        new |= {"follows_data": True, "has_errors": True, "has_races": True}
        self.plan = self.manifest["plan"] if self.manifest else budget._asdict() | new
        if not (self.manifest and self.manifest["tiling"]):  # There has been no save.
            self.plan = self.plan | {"n_particles": plan.n_particles}
        counts = self.placement | {"n_swarms": self.share.per_problem}
        self.settings = identity.settings(plan.engine, self.functions, self.plan["iterations"])
        self.settings |= {name: str(value) for name, value in counts.items()}

    def _is_finished(self) -> bool:
        """Returns whether the save leaves nothing to do, so that a read-only folder will serve."""
        if "steps" not in self.saved:
            return False
        has_budget = self.saved["steps"] <= self.engine.setup.n_iter
        return not (has_budget & (self.saved["status"] == Status.RUNNING)).any()

    def _replay_journal(self, host: Host) -> None:
        """Makes the calls since the last save answer for their points, and journals new calls.

        The *settled* calls are those whose effects the save holds already.
        """
        assert self.journal is not None
        host.examples.is_on = True
        log = host.log
        n_settled = int(self.saved.get("settled_calls", 0))
        if log.keeps_all and (self.journal.is_damaged or len(log.calls) < n_settled):
            # The table needs every call. So the run starts again, and makes those that are missing.
            self.saved = {}
            self.saved_steps = n_settled = 0
        if host.repeats is not None:
            host.repeats.restore(self.saved)
        log.rewind(n_settled, int(self.saved.get("asked_points", 0)))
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
        function = probes.function_index(self.functions, calls.function)
        others = [probe for probe in self.probes if probe["function"] != function]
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

    def _manifest(
        self,
        settings: dict[str, str],
        plan: dict[str, int | None],
        tiling: Tiling | None,
        returns: Sequence[int],
    ) -> Manifest:
        manifest: Manifest = {"settings": settings, "plan": plan, "iterations": self.n_budgeted}
        manifest |= {"tiling": tiling, "probes": self.probes, "machine": probes.machine()}
        # A simulator may change its own object as it runs, and be passed again in that state.
        states = [self.objects, objects.checksum(self.functions.args)]
        return manifest | {"returns": returns, "objects": states}

    @contextlib.contextmanager
    def _may_fail(self) -> Iterator[None]:
        """Turns a failed write into a warning. The run goes on, and the next write tries again."""
        try:
            yield
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            if not self.is_failing:
                checks.warn(f"The checkpoint could not be saved in {self.store.folder}: {error!r}.")
            self.is_failing = True
        else:
            self.is_failing = False

    def _resume(self, manifest: Manifest) -> None:
        """Reads the last save, if the settings in `manifest` are those of this call."""
        self._require_same_settings(manifest)
        self.saved = present_arrays(self.store.read(), manifest, self._current_run())
        self.probes = manifest["probes"]
        self.saved_steps = int(np.sum(self.saved.get("steps", 0), dtype=np.int64))
        self.next_save = time.monotonic() + SAVE_EVERY_SECONDS

    def _require_same_functions(self, manifest: Manifest) -> None:
        """Raises unless every function still gives the values of its probes."""
        saved_best = np.min(self.saved.get("best_cost", np.inf))
        stored = probes.with_best_call(self.probes, self.functions, saved_best)
        same_machine = manifest["machine"] == probes.machine()
        if name := probes.changed_function(self.functions, stored, same_machine):
            which = "the objective (fun)" if name == "fun" else name
            raise self.store.error(f"belongs to another problem: {which} now gives other values")

    def _current_run(self) -> CurrentRun:
        """Returns what the migrations may know of this call."""
        engine = self.engine
        signature, _ = Signature.of(engine)
        footprint = footprint_of(signature)
        exchange = engine.exchange(self.share, 0, False) if engine.cooperates else None
        return CurrentRun(
            share=self.share,
            step_size=engine.setup.step_size,
            n_stages=getattr(engine.setup.method, "n_stages", 1),
            n_functions=len(self.functions.all),
            wants_keys=engine.objective.wants_keys,
            calls_python=self.functions.host is not None,
            summary=arrays.results(footprint.summary_shapes),
            state=engine.save(footprint.state_shapes),
            board=list(by_path(arrays.BOARD, exchange and exchange.board)),
            snapped=self._snapped_rows,
        )

    def _snapped_rows(self, positions: np.ndarray) -> np.ndarray:
        """Returns the candidates for `positions`, which are (searches, dimensions, count)."""
        problems = np.asarray(self.share.swarms) // self.share.per_problem
        boxes = (of_problems(self.engine.setup.box, problem) for problem in problems)
        return np.array(
            [
                _snapped(box, box.clip(columns))
                for box, columns in zip(boxes, positions, strict=True)
            ]
        )

    def restore_summary(self, summary: Summary) -> None:
        fill(arrays.results(summary), self.saved)
        self.engine.reopen(summary)
        self.summary = summary

    def restore_tiles(self, rows: slice, runner: Runner) -> list[Tile]:
        """Returns tiles for those searches in `rows` that have started and can go on.

        If the searches of a tile need not be at one step, every tile gets the earliest step.
        """
        steps = self.summary.steps[rows]
        size = runner.tiling.tile
        goes_on = (steps > 0) & (self.summary.status[rows] == Status.RUNNING)
        if goes_on.any() and not self.engine.shares_steps:
            steps = np.full_like(steps, steps[goes_on].min())
        tiles = []
        for step in np.unique(steps[goes_on]):
            at_step = np.flatnonzero(goes_on & (steps == step)) + rows.start
            for first in range(0, len(at_step), size):
                tiles.append(self._tile(at_step[first : first + size], int(step), runner))
        return tiles

    def _tile(self, rows: np.ndarray, step: int, runner: Runner) -> Tile:
        """Returns a tile of new searches, filled with what the save has of these `rows`."""
        engine = self.engine
        state = jax.tree.map(np.array, runner.start(rows))
        fill(arrays.results(engine.summary(state)), arrays.results(self.summary), rows)

        saved_state = {}
        kept = self.saved.get("running", np.zeros(0, int))
        if np.isin(rows, kept).all():
            places = np.searchsorted(kept, rows)
            memory = [name for name in self.saved if name.startswith(MEMORY)]
            names = {*memory, *engine.save(state)} & self.saved.keys()
            saved_state = {name: self.saved[name][places] for name in names}
        engine.restore(state, saved_state, self.share.padded(rows, len(rows)).problems)
        return Tile(rows, step, runner.place(state))

    def restore_board(self, exchange: Exchange) -> None:
        empty = by_path(arrays.BOARD, exchange.board)
        fits = all(
            np.shape(self.saved.get(name, ())) == array.shape for name, array in empty.items()
        )
        if fits and self.saved["board_problem"] == exchange.problem:
            exchange.board = jax.tree.structure(exchange.board).unflatten(
                map(self.saved.get, empty)
            )

    def is_due(self) -> bool:
        return time.monotonic() >= self.next_save

    def save(self, wave: Wave, tiling: Tiling, exchange: Exchange | None) -> None:
        """Writes a save, unless no search has made a step since the last one."""
        steps = int(wave.summary.steps.sum(dtype=np.int64))
        began = time.monotonic()
        if steps == self.saved_steps:
            return
        with self._may_fail():
            self._write(wave, tiling, exchange)
            self.saved_steps = steps
        took = time.monotonic() - began
        self.next_save = began + max(SAVE_EVERY_SECONDS, took / _MOST_SHARE_OF_TIME)

    def _write(self, wave: Wave, tiling: Tiling, exchange: Exchange | None) -> None:
        """Writes the manifest and a new save, and drops the settled calls from the journal."""
        named = arrays.results(wave.summary)
        host = self.functions.host
        started = [
            self._arrays_of(tile) for tile in wave.tiles if tile.step and tile.state is not None
        ]
        if started:
            order = np.argsort(np.concatenate([tile["running"] for tile in started]))
            named |= jax.tree.map(lambda *parts: np.concatenate(parts)[order], *started)
        if exchange is not None:
            named |= by_path(arrays.BOARD, jax.device_get(exchange.board))
            named["board_problem"] = np.array(exchange.problem, np.int64)
        if host is not None and host.repeats is not None:
            named |= host.repeats.arrays()
        self._renew_probes(named)
        if host is not None:
            named["settled_calls"] = np.array(host.log.n_settled, np.int64)
            named["asked_points"] = np.array(host.log.n_asked_when_settled, np.int64)
        manifest = self._manifest(self.settings, self.plan, tiling, host.shapes if host else ())
        self.store.write(manifest, named | {"format_version": np.array(FORMAT_VERSION)})
        self.tiling = tiling
        self.has_manifest = True
        if host is not None and self.journal is not None and host.log.drop_settled():
            self.journal.rewrite()

    def _arrays_of(self, tile: Tile) -> Arrays:
        """Returns the arrays to store for a tile's searches, and their rows as "running"."""
        named = self.engine.save(tile.state)
        without_filler = {
            name: np.asarray(array)[: len(tile.rows)] for name, array in named.items()
        }
        return without_filler | {"running": tile.rows}

    def _renew_probes(self, named: Arrays) -> None:
        """Takes new probes at the best points in `named`, the arrays that are about to be saved.

        They are of the first problem with a finite cost, and of a few others. A plain function
        keeps its old probes unless it has a new best point.
        """
        functions = self.functions
        per_problem = self.share.per_problem
        has_data = (named["steps"] > 0) & np.isfinite(named.get("norm", named["best_cost"]))
        first = has_data.argmax() // per_problem * per_problem
        rows = slice(first, first + per_problem)
        problem = self.share.swarms[first] // per_problem
        box = of_problems(self.engine.setup.box, problem)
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
        taken = probes.take(functions, self.engine, bests, int(problem))
        for row in np.flatnonzero(has_data)[:: max(has_data.sum() // _OTHER_PROBLEMS, 1)][1:]:
            if (other := self.share.swarms[row] // per_problem) != problem:
                taken += probes.of_traced(functions, self.engine, named["best_x"][row, None], other)
        self.probes = kept + [probe for probe in taken if probe["function"] not in old]

    def _require_same_settings(self, manifest: Manifest) -> None:
        """Raises if a setting or an object in `args` has changed, or if the budget has shrunk."""
        saved = manifest["settings"]
        differences = [
            f"{name} was {saved.get(name, 'not set')} and is now {value}"
            for name, value in self.settings.items()
            if saved.get(name, "None") not in (value, None) and name != "devices"
        ]
        if objects.have_changed(manifest.get("objects"), self.objects):
            differences.append("an object in args has other contents")
        if self.n_budgeted < manifest["iterations"]:
            unit = "evaluations" if self.engine.is_replayed else "iterations"
            differences.append(
                f"max_iter (or max_evals) gave {manifest['iterations']} {unit}, and may only grow"
            )
        if differences:
            raise self.store.error(
                f"belongs to another run: {'; '.join(differences[:_MOST_DIFFERENCES_SHOWN])}"
            )


_snapped = jax.jit(lambda box, position: box.snap(position))
