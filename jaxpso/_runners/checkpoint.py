"""Saves a run as it goes, and resumes it to the same bits."""

import operator
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._base.trees import PyTree
from jaxpso._runners import identity
from jaxpso._runners.engine import Block, Engine, concatenate
from jaxpso._runners.loop import Job, Outcome
from jaxpso._runners.store import Store
from jaxpso._runners.tiling import Tiling

SAVE_EVERY_SECONDS = 3.0
_MOST_SHARE_OF_TIME = 0.1  # large saves come less often


class Checkpoint:
    """Opening one checks that the folder is empty, or belongs to this very run."""

    def __init__(self, folder: Path, job: Job, **more_settings: Any) -> None:
        self.store, self.job = Store(folder), job
        self.settings = identity.settings(job) | {k: str(v) for k, v in more_settings.items()}
        self.manifest = self.store.read_manifest()
        self.saved_clocks: list[tuple[int, int]] = []
        self.next_save = time.monotonic()
        if self.manifest is None:
            return
        saved = self.manifest["settings"]
        differences = [
            f"{name} was {saved.get(name, 'not set')} and is now {value}"
            for name, value in self.settings.items()
            if saved.get(name) != value
        ]
        if differences:
            raise self.store.error(f"belongs to another run: {'; '.join(differences[:4])}")
        if name := identity.changed_function(job, self.manifest["witnesses"]):
            which = "the objective (fun)" if name == "fun" else name
            raise self.store.error(f"belongs to another problem: {which} now gives other values")

    @property
    def tiling(self) -> Tiling | None:
        """The saved run's. Sums may round otherwise in other tiles, so a resumed run keeps it."""
        return None if self.manifest is None else Tiling(*self.manifest["tiling"])

    def resume(self, engine: Engine, swarms: range) -> Outcome | None:
        """Gives `engine` the saved wave, and returns the outcome of those before it."""
        arrays = self.store.read()
        if arrays is None:
            return None
        first, shapes = int(arrays["first_swarm"]), engine.footprint.shapes
        engine.open(range(first, swarms.stop)[: engine.tiling.wave])
        for row, i in enumerate(np.flatnonzero(arrays["sweeps"])):
            run = jax.tree.map(operator.itemgetter(row), _gather(arrays, "blocks", shapes))
            sweep = int(arrays["sweeps"][i])
            engine.blocks[i] = Block(engine.blocks[i].swarms, sweep, engine.place(run))
        self.saved_clocks = _clocks(engine.blocks)
        self.next_save = time.monotonic() + SAVE_EVERY_SECONDS
        return _gather(arrays, "ended", shapes.outcome()) if first > swarms.start else None

    def is_due(self) -> bool:
        return time.monotonic() >= self.next_save

    def save(self, engine: Engine, ended: list[Outcome]) -> None:
        blocks, began = list(engine.blocks), time.monotonic()
        if _clocks(blocks) == self.saved_clocks or not (ended or blocks[0].sweep):
            return
        if self.manifest is None:
            witnesses = identity.witnesses(self.job)
            manifest = {"settings": self.settings, "tiling": engine.tiling, "witnesses": witnesses}
            self.store.write_manifest(manifest)
            self.manifest = manifest
        arrays = {
            "first_swarm": np.array(blocks[0].swarms.start, np.int64),
            "sweeps": np.array([block.sweep for block in blocks], np.int64),
            **(_named("ended", concatenate(ended)) if ended else {}),
        }
        if started := [block.run for block in blocks if block.sweep]:
            arrays |= _named("blocks", jax.tree.map(lambda *runs: np.stack(runs), *started))
        self.store.write(arrays)
        self.saved_clocks, took = _clocks(blocks), time.monotonic() - began
        self.next_save = began + max(SAVE_EVERY_SECONDS, took / _MOST_SHARE_OF_TIME)


def _clocks(blocks: list[Block]) -> list[tuple[int, int]]:
    return [(block.swarms.start, block.sweep) for block in blocks]


def _name(prefix: str, path: Any) -> str:
    """Field names are thereby part of the format: renaming one needs a migration."""
    return f"{prefix}-{jax.tree_util.keystr(path, simple=True, separator='-')}"


def _named(prefix: str, tree: PyTree) -> dict[str, np.ndarray]:
    return {_name(prefix, path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def _gather(arrays: dict[str, np.ndarray], prefix: str, like: PyTree) -> PyTree:
    return jax.tree.map_with_path(lambda path, _: arrays[_name(prefix, path)], like)
