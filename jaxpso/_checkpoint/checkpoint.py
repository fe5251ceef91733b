"""Saves a run as it goes, and resumes it."""

import itertools
import time
from typing import Any

import jax
import numpy as np

from jaxpso._base import checks
from jaxpso._checkpoint import arrays, identity, probes, version_1
from jaxpso._checkpoint.store import Store
from jaxpso._objective.functions import Functions
from jaxpso._objective.traced.trace import Trace
from jaxpso._placement.tiling import Tiling
from jaxpso._run.loop import Job, Outcome
from jaxpso._run.tiles import BackEnd, Tile

SAVE_EVERY_SECONDS = 3.0
_MOST_SHARE_OF_TIME = 0.1  # large saves come less often
_MOST_BESTS = 8


class Checkpoint:
    """A folder that is empty, or belongs to this very run.

    Its `plan` is what the method was sized for, which holds on when a later call has more budget.
    """

    def __init__(self, folder: Any) -> None:
        self.store = Store(folder)
        self.manifest = self.store.read_manifest()
        if self.manifest is not None and self.manifest["format_version"] == 1:
            self.manifest = version_1.manifest(self.manifest)
        self.plan = self.manifest and self.manifest["plan"]
        # Sums may round otherwise in other tiles, so a resumed run keeps its own.
        self.tiling = Tiling(*self.manifest["tiling"]) if self.manifest else None
        self.saved: arrays.Arrays = {}
        self.saved_steps, self.next_save, self.is_failing = 0, time.monotonic(), False

    def open(
        self, job: Job, functions: Functions, plan: Any, n_iter: int, swarms: range, **more: int
    ) -> None:
        """Reads the last save. `n_iter` is the budget of this call, as iterations."""
        self.job, self.functions, self.n_iter, self.plan = job, functions, n_iter, self.plan or plan
        self.settings = identity.settings(job, functions, self.plan["iterations"])
        self.settings |= {name: str(value) for name, value in more.items()}
        self.probes: list[probes.Probe] = []
        if functions.hosted is not None:
            functions.hosted.keeps_examples = True
        if self.manifest is None:
            return
        self._require_same_settings(self.manifest)
        self.probes, self.saved = self.manifest["probes"], self.store.read()
        if "first_swarm" in self.saved:
            assert self.tiling is not None
            self.saved = version_1.arrays(self.saved, self.tiling.tile, swarms.start, len(swarms))
            if not functions.objective.wants_keys:
                most = 1 if functions.hosted else _MOST_BESTS
                self.probes += version_1.probes_of_bests(self.saved, len(functions.each), most)
        same_machine = self.manifest["machine"] == probes.machine()
        if name := probes.changed_function(functions, self.probes, same_machine):
            which = "the objective (fun)" if name == "fun" else name
            raise self.store.error(f"belongs to another problem: {which} now gives other values")
        if functions.hosted is not None:  # a finished run makes no call that would tell
            functions.hosted.n_objectives = self.manifest.get("n_objectives")
        self.saved_steps = int(np.sum(self.saved.get("steps", 0), dtype=np.int64))
        self.next_save = time.monotonic() + SAVE_EVERY_SECONDS

    def restore_outcome(self, outcome: Outcome) -> None:
        arrays.fill(arrays.results(outcome), self.saved)
        self.outcome = outcome
        if outcome.finalists is not None and "finalists" not in self.saved:
            outcome.finalists[:] = outcome.record.position[..., None]

    def restore_tile(self, swarms: range, rows: slice, back_end: BackEnd) -> Tile:
        """Swarms whose particles were not kept draw new ones, and the first goes to the record."""
        steps = self.outcome.steps[rows]
        if not steps.any():
            return Tile(swarms)
        run = jax.tree.map(np.array, back_end.start(swarms))
        arrays.fill(arrays.results(run.outcome()), arrays.results(self.outcome), rows)
        targets, first = arrays.particles(run), rows.start - int(self.saved["first_running"])
        if 0 <= first < len(self.saved.get("positions", ())):
            arrays.fill(
                targets, arrays.fitting(self.saved, targets), slice(first, first + len(swarms))
            )
        else:
            targets["positions"][..., 0] = self.job.setup.box.unsnap(run.state.record.position.T).T
        return Tile(swarms, int(steps.max()), back_end.place(run))

    def is_due(self) -> bool:
        return time.monotonic() >= self.next_save

    def save(self, outcome: Outcome, tiles: list[Tile], first_row: int, tiling: Tiling) -> None:
        """A save that fails is no reason to end a run: it warns, and the next one tries again."""
        steps, began = int(outcome.steps.sum(dtype=np.int64)), time.monotonic()
        if steps == self.saved_steps:
            return
        try:
            self._write(outcome, tiles, first_row, tiling)
        except Exception as error:  # Orbax and TensorStore raise many kinds
            if not self.is_failing:
                checks.warn(f"The checkpoint could not be saved in {self.store.folder}: {error!r}.")
            self.is_failing = True
        else:
            self.saved_steps, self.is_failing = steps, False
        took = time.monotonic() - began
        self.next_save = began + max(SAVE_EVERY_SECONDS, took / _MOST_SHARE_OF_TIME)

    def _write(self, outcome: Outcome, tiles: list[Tile], first_row: int, tiling: Tiling) -> None:
        named = arrays.results(outcome) | {"first_running": np.array(first_row, np.int64)}
        started = [
            {name: np.asarray(rows)[: len(swarms)] for name, rows in arrays.particles(run).items()}
            for swarms, _, run, _ in itertools.takewhile(lambda tile: tile.step, tiles)
            if run is not None
        ]
        if started:
            named |= jax.tree.map(lambda *parts: np.concatenate(parts), *started)
        self._renew_probes(named)
        manifest = {"settings": self.settings, "plan": self.plan, "iterations": self.n_iter}
        manifest |= {"tiling": tiling, "probes": self.probes, "machine": probes.machine()}
        if self.functions.hosted is not None:
            manifest["n_objectives"] = self.functions.hosted.n_objectives
        self.store.write(manifest, named)

    def _renew_probes(self, named: arrays.Arrays) -> None:
        """A plain function that has found nothing better since it was resumed keeps its probes."""
        functions, box = self.functions, self.job.setup.box
        started = named["steps"] > 0
        order = np.lexsort([named["best_cost"], named.get("best_violation", started), ~started])
        bests = named["best_x"][order[: min(_MOST_BESTS, started.sum())]]
        if "personal_best_x" in named:
            bests = np.vstack([bests, np.asarray(_snapped(box, named["personal_best_x"][0])).T])
        best = functions.hosted.best if functions.hosted else None
        is_new = best is not None and not best.rank[1] > named["best_cost"][order[0]]
        plain = {i for i, f in enumerate(functions.each) if not isinstance(f, Trace)}
        kept = [] if is_new else [probe for probe in self.probes if probe["function"] in plain]
        old = {probe["function"] for probe in kept}
        self.probes = kept + [
            p for p in probes.take(functions, box, bests) if p["function"] not in old
        ]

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


_snapped = jax.jit(lambda box, position: box.snap(position))
