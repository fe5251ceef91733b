"""The protocol between a way of searching and the code that runs it.

A *search* is one swarm, one fit, or one run of `Surrogate`. It goes in *steps*: step 0 is its
start, and step t is iteration t. A *tile* is a batch of searches that are advanced together.

An `Engine` is a pytree that holds all that its searches share. Where the problems of `each` differ,
a leaf is an `Each`, with a row for each problem. What changes from step to step is the *state* of a
tile: a pytree whose arrays have a row for each search. Only the engine looks into a state. All
other code reads it through `Engine.summary`.

A *direct call* is one outside `jit`, `vmap` and `grad`. Four callers use an engine:

    for                                 caller                       methods
    JAX functions, in a direct call     `_run/compiled_runner.py`    start, advance, summary
    plain Python, in a direct call      `_run/python_runner.py`      start, ask_tell, summary
    inside jit, vmap or grad            `_api/solve.py`              search
    a checkpoint                        `_checkpoint/checkpoint.py`  save, restore
"""

import dataclasses
from collections.abc import Callable, Mapping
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
from jaxpso._jax.trees import EitherArray, static, struct
from jaxpso._placement.devices import Placement
from jaxpso._placement.memory import Footprint, n_bytes

TileState = Any  # Each engine has a pytree of its own, with a row for each search of a tile.
Arrays = dict[str, np.ndarray]  # A checkpoint stores arrays by name.


class EngineSetup(Protocol):
    """What the code outside an engine reads of its setup. Each engine has its own class for it."""

    @property
    def method(self) -> object:
        """Returns the method that runs. A checkpoint compares its `stored_settings`."""

    @property
    def box(self) -> Box:
        """Returns the flat space that is searched."""

    @property
    def guesses(self) -> object:
        """Returns the first candidates as the columns of an array or an `Each`, or None."""

    @property
    def cost_dtype(self) -> np.dtype:
        """Returns the dtype in which costs are kept."""

    @property
    def n_iter(self) -> Any:
        """Returns the most iterations after the start, as an int32 scalar that may be traced."""

    @property
    def step_size(self) -> int:
        """Returns the most evaluations that one search makes in a step."""


class AskTell(Protocol):
    """The searches of one tile while Python evaluates their points.

    `PythonRunner` gets one from `Engine.ask_tell`. While `goes_on` holds, it calls `ask`, evaluates
    the batch, and calls `tell`. Whenever it pauses, it calls `tile`. The object keeps the state in
    between, and may be asked to go on after a pause.
    """

    @property
    def may_pause(self) -> bool:
        """Returns whether the searches are between two steps and have a result.

        Only then does the runner mark the calls so far as ready to be saved, and check the clock.
        """

    def goes_on(self, stop: int) -> bool:
        """Returns whether any search has work to do before step `stop`."""

    def ask(self, room: int | None) -> Batch:
        """Returns the next points to evaluate. The batch may be empty.

        Args:
            room: The most points that the free workers of an asynchronous run can take. It is None
                in any other run, where the whole batch is told before the next is asked for.
        """

    def tell(self, batch: Batch) -> None:
        """Takes in the answers to what was asked, and moves the searches on.

        Args:
            batch: The batch from `ask`, filled with its answers. In an asynchronous run it holds
                just one of the points, and points come back in any order.
        """

    def tile(self, stop: int, unfinished: Batch | None) -> Tile:
        """Returns the tile as the last whole step left it.

        What an interrupted step has found goes into `Tile.cut_short`, so that the result has it.

        Args:
            stop: The step that the runner was heading for.
            unfinished: The batch whose evaluation an exception or the deadline interrupted, with
                the answers that it got. It has not been told. None if there is no such batch.
        """


class Exchange(Protocol):
    """What the cooperating searches of one problem know in common.

    The driver gets one from `Engine.exchange`, and stops all tiles for it after every round.
    """

    problem: int
    board: Any  # This pytree holds the shared points. A checkpoint saves and replaces it.
    round_length: int  # A round has this many steps.
    reached_target: bool  # Some search has reached the target, which ends them all.

    def end_round(
        self, tiles: list[Tile], place: Callable[[TileState], TileState], is_last: bool
    ) -> None:
        """Posts what the searches have found to the board, and hands the board to them.

        Args:
            tiles: The tiles of the wave, which must all be at one step. The new tiles replace them
                in this very list.
            place: The runner's `place`, which puts a new state where the runner computes.
            is_last: Whether all these searches have ended, so that they need to receive nothing.
        """

    def leave(self) -> None:
        """Tells the other processes of a cluster not to wait for this one."""


class TileTuning(NamedTuple):
    """How the compiled runner is to treat the tiles of an engine, as `Engine.tuning` says.

    Attributes:
        kinds: Every `kind` that `Engine.advance` may get. Each is compiled to its own program.
        stride: The steps between two tests of whether the loop goes on.
        in_cache: Whether a step of a whole tile is to fit the cache of a core.
        regroups: Whether moving searches between tiles can save time; see `Wave.regroup`.
        splits_points: Whether devices may share out the points of one search.
        donates: Whether the new state may overwrite the buffers of the old.
    """

    kinds: tuple[int | None, ...] = (None,)
    stride: int = 1
    in_cache: bool = False
    regroups: bool = False
    splits_points: bool = False
    donates: bool = False


class CompileTarget(NamedTuple):
    """What a tile's programs are compiled for. With the signature, it is their cache key."""

    placement: Placement
    tuning: TileTuning
    n_rows: int  # A tile has this many searches, on all devices together.
    shares_cores: bool  # Other tiles run at the same time.
    x64: bool  # JAX's setting for float64 changes every program.


class AdvanceCall(NamedTuple):
    """The arguments for one call of `Engine.advance`, as `Engine.next_call` chooses them."""

    kind: int | None
    first: int
    stop: int


@struct
class Engine:
    """A way of searching: the base class of the engines of swarms, of fits and of `Surrogate`.

    A subclass must define `start`, `summary` and `ask_tell`. One that JAX can compile also defines
    `advance` and `search`, and one that is not replayed defines `save` and `restore`. The other
    methods have defaults.

    Attributes:
        setup: The method, the box and the budget.
        objective: The user's functions, as one function from points to their evaluation.
        stopping: The rules that end a search before its budget does.
        key_words: The user's key as uint32 words, from which all draws derive.
        n_frames: The rows of history that each search keeps, or 0 for no history.
        keeps_positions: Whether the history has the points as well as their costs.
        starts_in_numpy: Whether `start` is called as it is. Otherwise it is compiled.
        shares_steps: Whether the searches of a tile must all be at the same step.
        is_replayed: Whether the engine saves no state, and resumes from the log of calls.
    """

    setup: EngineSetup
    objective: Objective
    stopping: Stopping
    key_words: Array
    n_frames: int = static()
    keeps_positions: bool = static()

    starts_in_numpy: ClassVar[bool] = True
    shares_steps: ClassVar[bool] = False
    is_replayed: ClassVar[bool] = False

    def start(self, indices: Any) -> TileState:
        """Returns the state of a tile before step 0. It must not use the objective.

        Args:
            indices: For each row, the index of its search among those of its problem. An index of
                -1 marks a row that only fills up the tile, which must start as ended. This is a
                NumPy array if the engine `starts_in_numpy`, and is traced otherwise.
        """
        raise NotImplementedError

    def summary(self, state: TileState) -> Summary:
        """Returns the part of `state` that the code outside the engine reads.

        It must hold the very arrays of `state`, and no copies: a checkpoint and a regrouping change
        a state by writing to its summary. It must also accept a state whose leaves are only shapes.
        """
        raise NotImplementedError

    def ask_tell(self, host: Host, members: Members, tile: Tile) -> AskTell:
        """Returns the object that runs the searches of a tile when Python evaluates their points.

        Args:
            host: The plain Python functions, and the log of their calls.
            members: Which search of which problem each row of the tile is.
            tile: The tile to go on from. Its state is new from `start`, or is an earlier one.
        """
        raise NotImplementedError

    @property
    def n_at_once(self) -> int | None:
        """Returns how many calls an asynchronous run keeps going.

        None means that the run waits for each whole batch.
        """
        return None

    @property
    def cooperates(self) -> bool:
        """Returns whether the searches of a problem share what they find, through `exchange`."""
        return False

    def exchange(self, share: Share, problem: int, among_processes: bool) -> Exchange | None:
        """Returns a new exchange with an empty board. It is called only if the engine `cooperates`.

        Args:
            share: The searches that this process runs.
            problem: The problem whose searches cooperate.
            among_processes: Whether other processes of a cluster run searches of that problem too.
        """
        return None

    def calling(self, host: Host | None, problem: int | None = None) -> Self:
        """Returns the engine with an objective that reaches plain Python through a callback.

        Args:
            host: The plain Python functions to call. None removes the callback.
            problem: In a direct call, the problem whose `args` they get. Inside a trace it is None.
        """
        if host is None and self.objective.callback is None:
            return self
        return dataclasses.replace(self, objective=self.objective.calling(host, problem))

    def without_objective(self) -> Self:
        """Returns the part of the engine that is the same for every objective.

        `start` needs no more, so a new objective does not compile it again.
        """
        return dataclasses.replace(self, objective=Objective(cost=None))

    # The methods from here on are for an engine that JAX can compile.

    def advance(
        self, state: TileState, first: Array, stop: Array, kind: int | None, target: CompileTarget
    ) -> TileState:
        """Runs the steps from `first` up to `stop` for a tile, and returns its new state.

        It is traced, and every `Each` of the engine then has a row for each search of the tile. A
        search that has ended must keep its summary. Where the steps are cut into calls must change
        no number.

        Args:
            state: The state of the tile, or one device's share of it.
            first: The first step to run, as an int32 scalar.
            stop: The step to stop before.
            kind: One of `TileTuning.kinds`, each of which is compiled to a program of its own. None
                advances all searches. A number advances only those that need that kind of move, and
                the call may then end before `stop`.
            target: The devices and the tuning that the program is compiled for.
        """
        raise NotImplementedError

    def next_call(
        self, state: TileState, first: int, stop: int, tuning: TileTuning
    ) -> AdvanceCall | None:
        """Returns the next call of `advance` for a tile, or None once it has reached step `stop`.

        The runner calls this in Python, between two calls of `advance`.

        Args:
            state: The state of the tile, as the last call left it.
            first: The `stop` of the last call, or the tile's step before the first.
            stop: The step that the runner is heading for.
            tuning: What `tuning` returned.
        """
        return AdvanceCall(None, first, stop) if first < stop else None

    def kinds(self, state: TileState) -> EitherArray | int:
        """Returns the `kind` of program that each search needs next, or one number for them all.

        Searches are regrouped by this, so that a tile needs as few programs as it can.
        """
        return 0

    def search(self, n_problems: int | None, n_swarms: int, n_iter: int) -> tuple[Summary, Any]:
        """Runs all searches from start to end inside the caller's trace.

        Args:
            n_problems: The number of problems, or None without `each`.
            n_swarms: The number of searches of each problem.
            n_iter: The value of `setup.n_iter`, which may itself have become a tracer.

        Returns:
            The summary, and the last board of each problem, or None if searches do not cooperate.
            The summary has a row for each search, behind an axis for the problems if there is one.
        """
        raise NotImplementedError

    def tuning(self, placement: Placement) -> TileTuning:
        """Returns how the compiled runner is to treat the tiles on the devices of `placement`."""
        return TileTuning()

    def cpu_options(
        self, footprint: Footprint, target: CompileTarget, is_main: bool
    ) -> dict[str, object]:
        """Returns XLA's options for compiling one of the engine's programs for a CPU.

        Args:
            footprint: The memory that one search needs.
            target: The devices and the size of the tile that the program is compiled for.
            is_main: Whether the program is `advance` with a `kind` of None.
        """
        return {}

    def step_bytes(self, state: TileState, own_data: int) -> int:
        """Returns roughly how many bytes a step of one search touches. Tiles are sized by this.

        Args:
            state: The shapes of the state of one search, without the axis of the rows.
            own_data: The bytes of one problem's row in all the `Each` leaves of the engine.
        """
        return 0

    # The methods from here on are for checkpoints. An engine that is replayed needs only the last.

    def save(self, state: TileState) -> Arrays:
        """Returns the arrays of `state` that `summary` leaves out, under their stored names.

        Each has a row for each search. As in `summary`, they must be the very arrays of `state`,
        which may be only shapes. The names are part of the stored format.
        """
        return {}

    def restore(self, state: TileState, saved: Arrays, problems: np.ndarray) -> None:
        """Writes a checkpoint's arrays into `state`, in place.

        Args:
            state: A new state from `start`, as NumPy arrays. Its summary has been restored already.
            saved: What `save` gave, with a row for each search to restore. An older release may
                have stored other names or shapes. If it is empty, each search must go on from the
                best point in its summary.
            problems: The problem of each search to restore. Further rows only fill up the tile.
        """

    def reopen(self, summary: Summary) -> None:
        """Lets saved searches run again if this call's larger budget has room for them.

        It writes to the status in `summary`, which has a NumPy row for each search of the process.
        A search that has only run out of steps needs nothing: its status still says that it runs.
        """

    def stored_settings(self) -> Mapping[str, object]:
        """Returns further settings, by name, that a call must share with a checkpoint to resume it.

        The options of the method, and what every engine has, are compared in any case.
        """
        return {}


@memo.cached
def footprint_of(signature: Signature) -> Footprint:
    """Returns the shapes and the memory of one search, for the engine with this signature."""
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
    """Calls `engine.start`. Unlike that method, this is one function to jit for every engine."""
    return engine.start(indices)


def _one_row(rows: np.ndarray | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """Returns the shape and dtype of one row of `rows`."""
    is_weak = getattr(rows, "weak_type", False)
    return jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype, weak_type=is_weak)
