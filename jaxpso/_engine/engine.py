"""The protocol between a way of searching and the code that runs it.

An engine is a pytree that holds all that its searches share. Where the problems of `each` differ, a
leaf is an `Each`. Its state has a row for each search of a tile, and only the engine looks into it.
A search goes in steps, of which the first is its start.

    JAX functions, in a direct call     `_run/compiled_runner.py`    start, advance, summary
    plain Python, in a direct call      `_run/python_runner.py`      start, ask_tell, summary
    inside jit, vmap or grad            `_api/solve.py`              search
    a checkpoint                        `_checkpoint/checkpoint.py`  save, restore
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import numpy as np
from jax import Array

from jaxpso._engine.signature import Signature, jitted
from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Members, Share, Tile
from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.objective import Objective
from jaxpso._flat.box import Box
from jaxpso._flat.stopping import Stopping
from jaxpso._jax import memo
from jaxpso._jax.trees import static, struct
from jaxpso._placement.devices import Placement
from jaxpso._placement.memory import Footprint, n_bytes

TileState = Any
Arrays = dict[str, np.ndarray]


class AnySetup(Protocol):
    """What the code outside an engine reads of its setup."""

    @property
    def method(self) -> Any: ...
    @property
    def box(self) -> Box: ...
    @property
    def guesses(self) -> Any: ...
    @property
    def cost_dtype(self) -> np.dtype: ...
    @property
    def n_iter(self) -> Any: ...
    @property
    def step_size(self) -> int:
        """The most evaluations in a step."""


class AskTell(Protocol):
    """The searches of one tile while Python evaluates their points."""

    @property
    def may_pause(self) -> bool:
        """Whether they are between two steps, and have a result."""

    def goes_on(self, stop: int) -> bool:
        """Whether any has work to do before step `stop`."""

    def ask(self, room: int | None) -> Batch:
        """The next points. An asynchronous run has `room` for only so many."""

    def tell(self, batch: Batch) -> None:
        """The answers to a batch, or in an asynchronous run to one of its points."""

    def tile(self, stop: int, unfinished: Batch | None) -> Tile:
        """As the last whole step left it. An exception may have left a batch `unfinished`."""


class Exchange(Protocol):
    """What the cooperating searches of one problem know in common."""

    problem: int
    board: Any  # a pytree
    round_length: int  # in steps
    reached_target: bool  # which ends them all

    def end_round(
        self, tiles: list[Tile], place: Callable[[TileState], TileState], is_last: bool
    ) -> None:
        """Replaces the tiles, which must be at one step. `place` is the runner's."""

    def leave(self) -> None:
        """Tells the other processes of a cluster not to wait for this one."""


class TileTuning(NamedTuple):
    """How the compiled runner is to treat the tiles of an engine."""

    kinds: tuple[int | None, ...] = (None,)  # of `advance`, each of which is a program
    stride: int = 1  # the steps between two tests of whether the loop goes on
    in_cache: bool = False  # a whole tile is to fit the cache of a core
    regroups: bool = False  # moving searches between tiles can save time; see `Wave.regroup`
    splits_points: bool = False  # devices may share out the points of one search
    donates: bool = False  # the new state may overwrite the old


class Target(NamedTuple):
    """What a tile's programs depend on, besides the signature of the engine."""

    placement: Placement
    tuning: TileTuning
    n_rows: int
    shares_cores: bool  # other tiles run at the same time
    x64: bool  # the setting changes every program


class AdvanceCall(NamedTuple):
    """Of `advance`."""

    kind: int | None
    first: int
    stop: int


@struct
class Engine:
    """A subclass defines what has no body here. One that only Python runs leaves out its part."""

    setup: AnySetup
    objective: Objective
    stopping: Stopping
    key_words: Array
    n_frames: int = static()  # rows of history
    keeps_positions: bool = static()  # whether the history has the points

    starts_in_numpy: ClassVar[bool] = True  # or else `start` is compiled
    shares_steps: ClassVar[bool] = False  # the searches of a tile must all be at one step
    is_replayed: ClassVar[bool] = False  # it saves no state, and resumes from the log of calls

    def start(self, indices: Any) -> TileState:
        """Of each search within its problem. An index of -1 only fills up the tile."""
        raise NotImplementedError

    def summary(self, state: TileState) -> Summary:
        """Arrays of `state` itself, so that writing to them changes it."""
        raise NotImplementedError

    def ask_tell(self, host: Host, members: Members, tile: Tile) -> AskTell:
        raise NotImplementedError

    @property
    def n_at_once(self) -> int | None:
        """The calls that an asynchronous run keeps going. None to wait for each whole batch."""
        return None

    @property
    def cooperates(self) -> bool:
        return False

    def exchange(self, share: Share, problem: int, among_processes: bool) -> Exchange | None:
        """If it `cooperates`."""
        return None

    def calling(self, host: Host | None, problem: int | None = None) -> Self:
        """With an objective that calls `host` by itself, as `Objective.calling` makes it."""
        if host is None and self.objective.callback is None:
            return self
        return dataclasses.replace(self, objective=self.objective.calling(host, problem))

    def without_objective(self) -> Self:
        """The part of the engine that is the same for every objective. `start` needs no more."""
        return dataclasses.replace(self, objective=Objective(cost=None))

    # For an engine that JAX can compile.

    def advance(
        self, state: TileState, first: Array, stop: Array, kind: int | None, target: Target
    ) -> TileState:
        """Runs the steps from `first` up to `stop`. Each `kind` is a program of its own."""
        raise NotImplementedError

    def next_call(
        self, state: TileState, first: int, stop: int, tuning: TileTuning
    ) -> AdvanceCall | None:
        """On the way to step `stop`, when the last call stopped at `first`."""
        return AdvanceCall(None, first, stop) if first < stop else None

    def kinds(self, state: TileState) -> Any:
        """The kind of program that each search needs next."""
        return 0

    def search(self, n_problems: int | None, n_swarms: int, n_iter: int) -> tuple[Summary, Any]:
        """A whole run inside the caller's trace, and the last board of each problem, if any."""
        raise NotImplementedError

    def tuning(self, placement: Placement) -> TileTuning:
        return TileTuning()

    def cpu_options(self, footprint: Footprint, target: Target, is_main: bool) -> dict[str, Any]:
        """For XLA. The main program is `advance` without a `kind`."""
        return {}

    def step_bytes(self, state: TileState, own_data: int) -> int:
        """What a step of one search touches, from the shapes of its state."""
        return 0

    # For an engine that is not replayed.

    def save(self, state: TileState) -> Arrays:
        """What `summary` leave out of `state`, by name, and again without copies."""
        return {}

    def restore(self, state: TileState, saved: Arrays, problems: np.ndarray) -> None:
        """Fills a new NumPy state that has its summary. With nothing `saved`, it starts there."""

    def reopen(self, summary: Summary) -> None:
        """Sets the status of saved searches that this call's budget lets go on."""

    def stored_settings(self) -> dict[str, Any]:
        """What a checkpoint compares, besides the options of the method."""
        return {}


@memo.cached
def footprint_of(signature: Signature) -> Footprint:
    """Of one search of the engine with this signature."""
    engine = signature.abstract_tree()
    index = np.zeros(1, np.int32)
    if engine.starts_in_numpy:
        rows = engine.start(index)
    else:
        bare, _ = signature.of_part(Engine.without_objective)
        rows = jax.eval_shape(jitted(start_tile, bare), bare.abstract_leaves(1), index)
    state = jax.tree.map(_one_row, rows)
    summary = engine.summary(state)
    pairs = zip(signature.abstract_leaves(), signature.axes, strict=True)
    own_data = n_bytes([leaf for leaf, axis in pairs if axis == 0])
    step = engine.step_bytes(state, own_data)
    return Footprint(state, summary, n_bytes(state) + own_data, step, n_bytes(summary))


def start_tile(engine: Engine, indices: Array) -> TileState:
    return engine.start(indices)


def _one_row(rows: Any) -> jax.ShapeDtypeStruct:
    is_weak = getattr(rows, "weak_type", False)
    return jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype, weak_type=is_weak)
