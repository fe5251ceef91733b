"""The engine of swarms. `core/update.py` has the update that it runs, and `loop.py` the loop."""

import functools
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxpso._engine.engine import AdvanceCall, Arrays, AskTell, CompileTarget, TileTuning
from jaxpso._engine.stored import MEMORY, by_path, by_table, fill, has_same_layout, is_part_of
from jaxpso._engine.summary import Summary
from jaxpso._engine.tiles import Members, Share, Tile
from jaxpso._evaluate.host.host import Host
from jaxpso._inputs import each
from jaxpso._inputs.each import of_problems
from jaxpso._jax import memo, private_interfaces
from jaxpso._jax.trees import EitherArray, struct
from jaxpso._placement.devices import Placement
from jaxpso._placement.memory import MIB, Footprint, n_bytes
from jaxpso._placement.tiling import MOST_BYTES_ON_ONE_THREAD
from jaxpso._swarm import loop, move_kinds
from jaxpso._swarm.ask_tell import SwarmAskTell
from jaxpso._swarm.base_engine import BaseSwarmEngine
from jaxpso._swarm.core import noise
from jaxpso._swarm.exchange import BoardExchange
from jaxpso._swarm.inside_jit import run_inside_jit
from jaxpso._swarm.loop import Run
from jaxpso._swarm.methods.board import Board

# XLA's library of reductions gains only for a swarm whose state is larger than this.
_LEAST_BYTES_FOR_LIBRARY = MIB
# A step touches only a small part of a large memory, such as the pool of `Differential`. So it is
# taken to touch at most this many times the bytes of the particles.
_MOST_TOUCHED_PER_PARTICLES = 2

# A checkpoint stores the state of a noisy search under this prefix.
_NOISY_SEARCH = "search"

# A checkpoint stores the parts of a `Run` under these names, whatever the code calls them.
_PARTICLES = {
    "positions": "state.swarm.position",
    "velocities": "state.swarm.velocity",
    "costs": "state.swarm.score.cost",
    "violations": "state.swarm.score.violation",
    "personal_best_x": "state.swarm.best_position",
    "personal_best_cost": "state.swarm.best_score.cost",
    "personal_best_violation": "state.swarm.best_score.violation",
    "personal_best_age": "state.swarm.best_age",
    "constraint_scales": "state.ranking.scales",
    "first_slack": "state.ranking.first_slack",
    "leader_x": "state.ranking.record.position",
    "leader_cost": "state.ranking.record.score.cost",
    "leader_violation": "state.ranking.record.score.violation",
    "idle_steps": "counters.idle",
}


@struct
class SwarmEngine(BaseSwarmEngine):
    """Implements the protocol of `Engine` for swarms. The state of a tile is a batch of `Run`."""

    starts_in_numpy: ClassVar[bool] = False
    shares_steps: ClassVar[bool] = True

    def start(self, indices: Array) -> Run:
        return each.over_tile(_start_one, self)(indices.clip(0), indices >= 0)

    def summary(self, run: Run) -> Summary:
        return Summary(
            record=run.state.record,
            steps=run.counters.steps,
            status=run.counters.status,
            frames=run.frames,
            n_spared=run.state.n_spared,
            under_noise=run.state.under_noise,
            archive=self.setup.method.archive(run.state.swarm.memory),
        )

    def ask_tell(self, host: Host, members: Members, tile: Tile) -> AskTell:
        return SwarmAskTell(self, host, members, tile)

    @property
    def cooperates(self) -> bool:
        return self.setup.cooperates

    def exchange(self, share: Share, problem: int, among_processes: bool) -> BoardExchange:
        return BoardExchange(self.setup, share, problem, among_processes)

    def advance(
        self, run: Run, first: Array, stop: Array, kind: int | None, target: CompileTarget
    ) -> Run:
        """Runs the steps from `first` up to `stop`.

        With a `kind` of move, it stops after a round that leaves a swarm in need of another kind.
        """
        stride = target.tuning.stride
        steps = functools.partial(
            move_kinds.steps_until, first=first, stop=stop, stride=stride, kind=kind
        )
        if kind is None:
            return each.over_tile(steps, self)(run)
        of_kind = functools.partial(move_kinds.advance, kind=kind, step=first, steps=steps)
        return each.over_tile(of_kind, self)(run)

    def next_call(self, run: Run, first: int, stop: int, tuning: TileTuning) -> AdvanceCall | None:
        if len(tuning.kinds) > 1:
            return move_kinds.next_call(self, run, stop)
        return super().next_call(run, first, stop, tuning)

    def kinds(self, run: Run) -> int | EitherArray:
        return move_kinds.kind_of(self, run)

    def search(
        self, n_problems: int | None, n_swarms: int, n_iter: int
    ) -> tuple[Summary, Board | None]:
        one = functools.partial(run_inside_jit, n_swarms=n_swarms, n_iter=n_iter)
        return one(self) if n_problems is None else each.vmap(one, self)()

    def tuning(self, placement: Placement) -> TileTuning:
        kinds: tuple[int | None, ...] = (None,)
        stride = loop.STEPS_BETWEEN_TESTS
        if self._separates_kinds:
            kinds = tuple(range(self.setup.method.n_move_kinds))
            # A swarm changes its kind only between rounds, so a scan must end there.
            stride = int(self.setup.round_length)
        return TileTuning(
            kinds=kinds,
            stride=1 if placement.on_cpu else stride,
            in_cache=True,
            regroups=self.stopping.is_on or self._separates_kinds,
            splits_points=True,
            # If a callback raises, the state from before the call is all that is left.
            donates=not self.objective.traits.calls_back,
        )

    def cpu_options(
        self, footprint: Footprint, target: CompileTarget, is_main: bool
    ) -> dict[str, Any]:
        is_small = footprint.step * target.n_rows <= MOST_BYTES_ON_ONE_THREAD
        return private_interfaces.cpu_options(
            single_threaded=target.shares_cores or is_small,
            uses_library=footprint.state > _LEAST_BYTES_FOR_LIBRARY,
            compiles_quickly=self.setup.method.compiles_slowly or not is_main,
        )

    def step_bytes(self, run: Run, own_data: int) -> int:
        widest = max([0, *(term.staged.program.widest for term in self.objective.terms)])
        intermediate = widest * self.setup.method.n_particles * self.setup.box.dtype.itemsize
        particles = n_bytes(run.state.swarm._replace(memory=None))
        touched = min(n_bytes(run.state), _MOST_TOUCHED_PER_PARTICLES * particles)
        return touched + intermediate + own_data

    def save(self, run: Run) -> Arrays:
        of_method = by_table(run, _PARTICLES) | by_path(MEMORY, run.state.swarm.memory)
        under_noise = by_path(_NOISY_SEARCH, run.state.search)
        # The format calls the statistics of a point's draws its "tally".
        return of_method | {
            name.replace("-statistics-", "-tally-"): array for name, array in under_noise.items()
        }

    def restore(self, run: Run, saved: Arrays, problems: np.ndarray) -> None:
        """Fills the NumPy arrays of a fresh `run` with what was saved.

        A part of the method's memory that was not saved starts afresh, and so does a memory or a
        noisy search of another form. If no particles were saved, the first one starts at the
        record.
        """
        targets = self.save(run)
        fill(by_table(run, _PARTICLES), saved)
        for prefix, fits in ((MEMORY, is_part_of), (_NOISY_SEARCH, has_same_layout)):
            if fits(saved, targets, prefix):
                fill({name: targets[name] for name in targets if name.startswith(prefix)}, saved)
        if run.state.search is not None and not has_same_layout(saved, targets, _NOISY_SEARCH):
            noise.resume(self.setup, run.state, run.counters.steps)
        if saved:
            return
        for row, problem in enumerate(problems):
            record = run.state.record.position[row, :, None]
            box = of_problems(self.setup.box, problem)
            run.state.swarm.position[row, :, :1] = box.unsnap(record)

    @functools.cached_property
    def _separates_kinds(self) -> bool:
        return move_kinds.run_separately(self)


# It is jitted here, so that finding its shapes and compiling it share one trace.
_start_one = memo.jit(loop.start)
