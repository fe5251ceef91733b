"""A plan: stages that move the same particles one after another, each until its rule ends it.

Every time here is a share of the run. A swarm changes its stage only at the end of a round.
Stages with the same class of method make the same kind of move, and share its settings and memory.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import PyTree, array_module, select, static, struct
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default import constants
from jaxpso._swarm.methods.method import Method, options, replace
from jaxpso._swarm.methods.published.differential import Differential
from jaxpso._swarm.methods.swarm import Context, Start, Swarm


class StageState(NamedTuple):
    """Where a swarm stands in its plan."""

    stage: Array
    began: Array
    is_new: Array  # the stage has yet to make its first move
    window_began: Array  # gains are judged over a window
    record_at_window: Array  # the record when the window began


@struct
class Stage:
    """Without a rule of its own for handing over, a stage lasts to the end of the run."""

    method: Any
    share: Any = 1.0

    def has_ended(self, state: StageState, memory: PyTree, context: Context) -> Array:
        return jnp.bool_(False)

    def progress(self, state: StageState, context: Context) -> Array:
        """What the method takes for the progress of the run."""
        return context.progress

    def _duration(self, state: StageState, factor: Any = 1) -> Array:
        return jnp.clip(constants.LAST_HAND_OVER - state.began, 1e-3, factor * self.share)


@struct
class UntilStagnation(Stage):
    """Until the strategy restarts, or gains little in a window beside the spread of its costs."""

    least_share: Any = 0.0

    def has_ended(self, state: StageState, memory: PyTree, context: Context) -> Array:
        t = context.progress
        dtype = context.box.dtype
        costs = context.scores.cost.astype(dtype)
        valid = costs < jnp.inf
        spread = jnp.where(valid, costs - costs.min(), 0).sum() / valid.sum().astype(dtype)
        gain = state.record_at_window - context.record.score.cost.astype(dtype)
        is_judged = _ends_window(state, context) & (t >= self.least_share)
        # While the step grows along a valley, the spread outgrows the gain. In few dimensions
        # the step grows fastest, so less gain is asked for there.
        least_gain = spread * min(context.box.n_dims / constants.DIMS_FOR_SLOW_STEP_GROWTH, 1)
        is_gaining = gain > least_gain
        return memory.has_restarted | (is_judged & ~is_gaining) | (t >= self.share)


@struct
class WhileSeparable(Stage):
    """For its share, and for longer if the gains of single coordinates add up."""

    extension: Any = constants.SEPARABLE_EXTENSION

    def has_ended(self, state: StageState, memory: PyTree, context: Context) -> Array:
        is_separable = memory.additivity > constants.SEPARABLE
        factor = jnp.where(is_separable, self.extension, 1).astype(context.box.dtype)
        return context.progress - state.began >= self._duration(state, factor)


@struct
class UntilCollapse(Stage):
    """Until the population has collapsed. It shrinks over the duration of this stage."""

    def has_ended(self, state: StageState, memory: PyTree, context: Context) -> Array:
        return memory.has_collapsed | (self.progress(state, context) >= 1)

    def progress(self, state: StageState, context: Context) -> Array:
        return jnp.clip((context.progress - state.began) / self._duration(state), 0, 1)


class _Memory(NamedTuple):
    state: StageState
    methods: tuple[PyTree, ...]


@options
class Recipe(Method):
    """Each stage's `move` has a third argument, `takes_over`, which is true for its first move."""

    stages: tuple[Stage, ...]
    # The only kind of move to compile, or None for all.
    only_kind: int | None = static(default=None)

    n_particles = property(lambda self: self.stages[0].method.n_particles)
    n_move_kinds = property(lambda self: len(set(self._kinds)))

    @property
    def _kinds(self) -> list[int]:
        """The kind of move of each stage."""
        classes = [type(stage.method) for stage in self.stages]
        return [list(dict.fromkeys(classes)).index(own) for own in classes]

    def _first_stage(self, move_kind: int) -> Stage:
        return self.stages[self._kinds.index(move_kind)]

    def move_kind(self, memory: _Memory) -> Any:
        stage = memory.state.stage
        xp = array_module(stage)
        return xp.asarray(self._kinds, jnp.int32)[xp.asarray(stage)]

    def stage(self, memory: _Memory) -> Any:
        return memory.state.stage

    def restricted_to(self, move_kind: int) -> Self:
        return replace(self, only_kind=move_kind)

    def start(self, box: Box, stream: Stream) -> Start:
        starts = [self._first_stage(i).method.start(box, stream) for i in range(self.n_move_kinds)]
        zero = jnp.zeros((), box.dtype)
        state = StageState(
            stage=jnp.int32(0),
            began=zero,
            is_new=jnp.bool_(False),
            window_began=zero,
            record_at_window=zero + jnp.inf,
        )
        return starts[0]._replace(memory=_Memory(state, tuple(s.memory for s in starts)))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        state = swarm.memory.state
        memories = list(swarm.memory.methods)
        moved = swarm._replace(memory=None)
        for move_kind in range(self.n_move_kinds) if self.only_kind is None else [self.only_kind]:
            own = swarm._replace(memory=memories[move_kind])
            moved, memories[move_kind] = self._moved(move_kind, swarm.memory, own, moved, context)
        state = self._handed_over(state, memories, context)
        return moved._replace(memory=_Memory(state, tuple(memories)))

    def _moved(
        self, move_kind: int, memory: _Memory, own: Swarm, others: Swarm, context: Context
    ) -> tuple[Swarm, PyTree]:
        """The particles and the memory after this kind of move, or `others` if it is not due."""
        stage = self._first_stage(move_kind)
        state = memory.state
        stream = context.stream.fold(-1 - move_kind)
        own_context = context._replace(stream=stream, progress=stage.progress(state, context))
        if self.only_kind is not None:
            after = stage.method.move(own, own_context, state.is_new)
            return after._replace(memory=None), after.memory
        is_due = self.move_kind(memory) == move_kind

        def moved() -> tuple[Swarm, PyTree]:
            after = stage.method.move(own, own_context, state.is_new | ~is_due)
            # Differential's pool is too large to select over, and `takes_over` leaves it unchanged.
            is_kept = isinstance(stage.method, Differential)
            kept = after.memory if is_kept else select(is_due, after.memory, own.memory)
            return select(is_due, after._replace(memory=None), others), kept

        # A real branch on every device: a move takes longer than an accelerator's wait for it.
        return jax.lax.cond(
            any_in_batch(is_due),
            lambda: match_sharding(moved(), is_due),
            lambda: match_sharding((others, own.memory), is_due),
        )

    def _handed_over(
        self, state: StageState, memories: list[PyTree], context: Context
    ) -> StageState:
        t = context.progress
        cost = context.record.score.cost.astype(context.box.dtype)
        ended = [
            stage.has_ended(state, memories[move_kind], context)
            if self.only_kind in (None, move_kind)
            else jnp.bool_(False)
            for stage, move_kind in zip(self.stages, self._kinds, strict=True)
        ]
        hands_over = context.ends_round & jax.lax.select_n(state.stage, *ended)
        stage = jnp.where(t < constants.LAST_HAND_OVER, state.stage + 1, len(self.stages) - 1)
        same = state._replace(is_new=jnp.bool_(False))
        in_new_window = same._replace(window_began=t, record_at_window=cost)
        same = select(_ends_window(state, context), in_new_window, same)
        following = StageState(
            stage, began=t, is_new=jnp.bool_(True), window_began=t, record_at_window=cost
        )
        return select(hands_over, following, same)


def _ends_window(state: StageState, context: Context) -> Array:
    return context.ends_round & (context.progress - state.window_began >= constants.WINDOW)
