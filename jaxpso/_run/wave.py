"""The tiles that are in memory together, and how their searches are packed into fewer."""

import collections

import jax
import numpy as np

from jaxpso._engine.engine import Engine
from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Tile
from jaxpso._flat.stopping import Status
from jaxpso._jax.integers import ceil_div
from jaxpso._run.runner import Runner

_ENDED = -1  # This stands for the kind of program of a search that needs none.


class Wave:
    """The tiles that the driver is running, which are the searches in `rows` of the share.

    It writes what they find into their rows of `summary`, which is the driver's, for all waves.
    """

    def __init__(self, rows: slice, tiles: list[Tile], summary: Summary, engine: Engine) -> None:
        self.rows = rows
        self.tiles = tiles
        self.summary = summary
        self.engine = engine

    @property
    def step(self) -> int:
        """Returns the step of the tile that is furthest behind."""
        return min(tile.step for tile in self.tiles)

    def collect(self, with_history: bool = True, cut_short: bool = False) -> None:
        """Copies the summaries of all tiles into `summary`.

        With `cut_short`, that includes what interrupted steps had found.
        """
        self._collect(self.tiles, with_history, cut_short)

    def regroup(self, runner: Runner) -> None:
        """Packs the running searches into fewer tiles, each with one kind of program.

        A tile costs one call for each kind in it, however many of its searches have ended.
        `summary` must be up to date, but for the history.
        """
        tiles = [tile for tile in self.tiles if tile.state is None]
        by_step = collections.defaultdict(list)
        for tile in self.tiles:
            if tile.state is not None:
                by_step[tile.step].append(tile)
        for started in by_step.values():
            tiles += self._regrouped(started, runner)
        if self.summary.frames is not None:
            staying = {id(tile) for tile in tiles}
            self._collect([tile for tile in self.tiles if id(tile) not in staying])
        self.tiles = tiles or self.tiles

    def _regrouped(self, tiles: list[Tile], runner: Runner) -> list[Tile]:
        """Returns the tiles that replace `tiles`, which are all at the same step.

        A tile whose searches have all ended is dropped, and one that is full of one kind is kept.
        The others are packed by kind, if that saves calls.
        """
        size = runner.tiling.tile
        full = []
        others = []
        for tile in tiles:
            kinds = self._kinds(tile, size)
            if (kinds == _ENDED).all():
                continue
            if (kinds == kinds[0]).all():
                full.append(tile)
            else:
                others.append((tile, kinds))
        if not others:
            return full

        loose = [tile for tile, _ in others]
        kinds = np.concatenate([of_tile for _, of_tile in others])
        groups = [np.flatnonzero(kinds == kind) for kind in set(kinds.tolist()) - {_ENDED}]
        n_calls = sum(len(set(of_tile.tolist()) - {_ENDED}) for _, of_tile in others)
        n_packed = sum(ceil_div(len(group), size) for group in groups)
        if n_packed >= n_calls:
            return full + loose
        return full + _packed(loose, groups, runner)

    def _kinds(self, tile: Tile, size: int) -> np.ndarray:
        """Returns the kind of program that each of the tile's `size` rows needs, or `_ENDED`."""
        is_running = np.zeros(size, bool)
        is_running[: len(tile.rows)] = self.summary.status[tile.rows] == Status.RUNNING
        return np.where(is_running, self.engine.kinds(tile.state), _ENDED)

    def _collect(
        self, tiles: list[Tile], with_history: bool = True, cut_short: bool = False
    ) -> None:
        targets = jax.tree.leaves(self.summary if with_history else _no_history(self.summary))
        for tile in tiles:
            if tile.state is None:
                continue
            of_tile = (cut_short and tile.cut_short) or self.engine.summary(tile.state)
            # A call that failed may have deleted the arrays that were donated to it.
            if isinstance(of_tile.steps, jax.Array) and of_tile.steps.is_deleted():
                continue
            sources = jax.tree.leaves(of_tile if with_history else _no_history(of_tile))
            for target, source in zip(targets, sources, strict=True):
                target[tile.rows] = np.asarray(source)[: len(tile.rows)]


def _no_history(summary: Summary) -> Summary:
    return summary if summary.frames is None else summary._replace(frames=None)


def _packed(tiles: list[Tile], groups: list[np.ndarray], runner: Runner) -> list[Tile]:
    """Returns new tiles for each group, which holds indices into the joined arrays of `tiles`."""
    assert runner.regrouper is not None
    size = runner.tiling.tile
    rows = np.concatenate([np.resize(tile.rows, size) for tile in tiles])
    parts = [group[i : i + size] for group in groups for i in range(0, len(group), size)]
    states = runner.regrouper([tile.state for tile in tiles], parts)
    step = tiles[0].step
    return [Tile(rows[part], step, state) for part, state in zip(parts, states, strict=True)]
