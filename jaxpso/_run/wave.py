"""The tiles that are in memory together, and how their swarms are sorted between rounds."""

import collections
from typing import Any

import jax
import numpy as np

from jaxpso._core.stopping import Status
from jaxpso._jax.integers import ceil_div
from jaxpso._run.loop import Findings, Run
from jaxpso._run.tiles import BackEnd, Tile


def unstarted(shapes: Findings, n_swarms: int) -> Findings:
    """Rows for swarms that have evaluated nothing: no position, and an infinite cost."""

    def filled(shape: Any) -> np.ndarray:
        value = np.inf if shape.dtype.kind == "f" else 0
        return np.full((n_swarms, *shape.shape), value, shape.dtype)

    findings = jax.tree.map(filled, shapes)
    for unknown in jax.tree.leaves((findings.record.position, findings.errors)):
        unknown[:] = np.nan
    return findings


class Wave:
    """It writes what its swarms find into their rows of `findings`."""

    def __init__(self, rows: slice, tiles: list[Tile], findings: Findings, method: Any) -> None:
        self.rows = rows
        self.tiles = tiles
        self.findings = findings
        self.method = method

    @property
    def step(self) -> int:
        return min(tile.step for tile in self.tiles)

    def collect(
        self, with_history: bool = True, cut_short: bool = False, tiles: Any = None
    ) -> None:
        kept = self.findings if with_history else self.findings._replace(frames=None)
        targets = jax.tree.leaves(kept)
        for rows, _, run, _, partial in self.tiles if tiles is None else tiles:
            if run is None or getattr(run.counters.steps, "is_deleted", bool)():
                continue
            own = (cut_short and partial) or run.findings(self.method)
            own = own if with_history else own._replace(frames=None)
            for target, found in zip(targets, jax.tree.leaves(own), strict=True):
                target[rows] = np.asarray(found)[: len(rows)]

    def end(self, reason: Status, n_steps: int) -> None:
        """Ends the swarms that could still go on."""
        for i, tile in enumerate(self.tiles):
            if tile.run is not None and tile.step < n_steps:
                status: Any = np.array(tile.run.counters.status)
                status[status == Status.RUNNING] = reason
                counters = tile.run.counters._replace(status=status)
                self.tiles[i] = tile._replace(run=tile.run._replace(counters=counters))

    def regroup(self, back_end: BackEnd) -> None:
        """Leaves out the finished swarms, and gives each tile one kind of move.

        Swarms are moved only where that is needed, or saves a tile. `findings` must be up to date.
        """
        size = back_end.tiling.tile
        tiles = [tile for tile in self.tiles if tile.run is None]
        groups: dict[Any, list[tuple[Tile, np.ndarray, bool]]] = collections.defaultdict(list)
        for tile in self.tiles:
            if tile.run is None:
                continue
            running = self.findings.status[tile.rows] == Status.RUNNING
            kinds: Any = {None: running} if running.any() else {}
            if back_end.sorts_by_program:
                own = np.asarray(self.method.move_kind(tile.run.state.swarm.memory))[: len(running)]
                kinds = {kind: running & (own == kind) for kind in set(own[running].tolist())}
            for kind, lanes in kinds.items():
                groups[tile.step, kind].append((tile, np.flatnonzero(lanes), len(kinds) == 1))
        for (step, kind), parts in groups.items():
            full = [part for part in parts if len(part[1]) == size]
            rest = [part for part in parts if len(part[1]) < size]
            n_needed = ceil_div(sum(len(lanes) for _, lanes, _ in rest), size)
            if len(rest) == n_needed and all(is_alone for *_, is_alone in rest):
                full = parts
                rest = []
            tiles += [tile._replace(program=kind) for tile, *_ in full]
            for rows, run in _packed(rest, size):
                tiles.append(Tile(rows, step, back_end.place(run), kind))
        if self.findings.frames is not None:
            staying = {id(tile.run) for tile in tiles}
            self.collect(tiles=[tile for tile in self.tiles if id(tile.run) not in staying])
        self.tiles = tiles or self.tiles


def _packed(parts: list[Any], size: int) -> list[tuple[np.ndarray, Run]]:
    """The chosen lanes of several tiles, in as few new ones as hold them."""
    if not parts:
        return []
    rows = np.concatenate([tile.rows[lanes] for tile, lanes, _ in parts])
    chosen = np.concatenate([i * size + lanes for i, (_, lanes, _) in enumerate(parts)])
    chosen = np.pad(chosen, (0, -len(chosen) % size), "edge")
    runs = jax.tree.map(
        lambda *arrays: np.concatenate(list(map(np.asarray, arrays)))[chosen],
        *(tile.run for tile, *_ in parts),
    )
    runs.counters.status[len(rows) :] = Status.MAX_ITER
    return [
        (rows[i : i + size], jax.tree.map(lambda array, i=i: array[i : i + size], runs))
        for i in range(0, len(rows), size)
    ]
