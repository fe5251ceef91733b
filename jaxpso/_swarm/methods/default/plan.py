"""A plan: stages that move the same particles one after another, each until its rule ends it.

A swarm changes its stage only at the end of a round. Stages with the same class of method make the
same kind of move, and share its memory. `stages.py` has the rules.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpso._flat.box import Box
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import EitherArray, PyTree, array_module, select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default import constants
from jaxpso._swarm.methods.default.stages import Stage, StageDecision, StageState
from jaxpso._swarm.methods.method import Method, options, replace
from jaxpso._swarm.methods.published.differential import Differential
from jaxpso._swarm.methods.swarm import Context, Start, Swarm


class _StagedMemory(NamedTuple):
    """The memory of `StagedMethod`: its place in the plan, and one memory for each kind of move."""

    state: StageState
    methods: tuple[PyTree, ...]


@options
class StagedMethod(Method):
    """A method that runs its `stages` in order. `Auto` uses it for the main search.

    The `move` of each stage's method has a third argument, `takes_over`. It is true when the
    particles come from another stage or window, so that the method must start afresh.

    Attributes:
        stages: The stages, whose methods all have the same number of particles.
        only_kind: The only kind of move to compile, or None for all.
    """

    stages: tuple[Stage, ...]
    only_kind: int | None = static(default=None)

    n_particles = property(lambda self: self.stages[0].method.n_particles)
    n_stages = property(lambda self: len(self.stages))
    n_move_kinds = property(lambda self: len(set(self._kinds)))

    @property
    def _kinds(self) -> list[int]:
        """Returns each stage's kind of move. Kinds are numbered as their classes first appear."""
        classes = [type(stage.method) for stage in self.stages]
        return [list(dict.fromkeys(classes)).index(cls) for cls in classes]

    def _first_stage(self, move_kind: int) -> Stage:
        return self.stages[self._kinds.index(move_kind)]

    def move_kind(self, memory: _StagedMemory) -> EitherArray:
        stage = memory.state.stage
        xp = array_module(stage)
        return xp.asarray(self._kinds, jnp.int32)[xp.asarray(stage)]

    def stage(self, memory: _StagedMemory) -> EitherArray:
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
            position_at_window=starts[0].position[:, 0],
            effort=zero + 1,
            paid_until=zero,
        )
        return starts[0]._replace(memory=_StagedMemory(state, tuple(s.memory for s in starts)))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        state = swarm.memory.state
        memories = list(swarm.memory.methods)
        moved = swarm._replace(memory=None)
        for move_kind in range(self.n_move_kinds) if self.only_kind is None else [self.only_kind]:
            with_memory = swarm._replace(memory=memories[move_kind])
            moved, memories[move_kind] = self._moved(
                move_kind, swarm.memory, with_memory, moved, context
            )
        state = self._handed_over(state, memories, context)
        return moved._replace(memory=_StagedMemory(state, tuple(memories)))

    def _moved(
        self,
        move_kind: int,
        memory: _StagedMemory,
        swarm: Swarm,
        otherwise: Swarm,
        context: Context,
    ) -> tuple[Swarm, PyTree]:
        """Makes one kind of move, if it is due. Returns the particles and that kind's memory.

        `swarm` holds the memory of this kind. If another kind is due, the particles that are
        returned are `otherwise`, and the memory is unchanged.
        """
        stage = self._first_stage(move_kind)
        state = memory.state
        method = stage.method
        for index, (other_stage, kind) in enumerate(zip(self.stages, self._kinds, strict=True)):
            if kind == move_kind:
                changed = other_stage.changed_settings(state)
                usual = {name: getattr(method, name) for name in changed}
                method = replace(method, **select(state.stage == index, changed, usual))
        stream = context.stream.fold(-1 - move_kind).stored()
        stage_context = context._replace(stream=stream, progress=stage.progress(state, context))
        if self.only_kind is not None:
            after = method.move(swarm, stage_context, state.is_new)
            return after._replace(memory=None), after.memory
        is_due = self.move_kind(memory) == move_kind

        def moved() -> tuple[Swarm, PyTree]:
            after = method.move(swarm, stage_context, state.is_new | ~is_due)
            # Differential's pool is too large to select over, and `takes_over` leaves it unchanged.
            is_kept = isinstance(stage.method, Differential)
            kept = after.memory if is_kept else select(is_due, after.memory, swarm.memory)
            return select(is_due, after._replace(memory=None), otherwise), kept

        # This is a real branch on every device, since a move takes longer than an accelerator's
        # wait for the host.
        return jax.lax.cond(
            any_in_batch(is_due),
            lambda: match_sharding(moved(), is_due),
            lambda: match_sharding((otherwise, swarm.memory), is_due),
        )

    def _handed_over(
        self, state: StageState, memories: list[PyTree], context: Context
    ) -> StageState:
        """Returns the state for the next move: in the same window, a new one, or a new stage."""
        decisions = [
            stage.decide(state, memories[move_kind], context)
            if self.only_kind in (None, move_kind)
            else StageDecision()
            for stage, move_kind in zip(self.stages, self._kinds, strict=True)
        ]

        def of_this_stage(values: Iterable[ArrayLike], dtype: DTypeLike = bool) -> Array:
            """Picks the present stage's value, out of one for each stage."""
            return jax.lax.select_n(state.stage, *(jnp.asarray(value, dtype) for value in values))

        t = context.progress
        ends_window, ends_stage, has_paid, growth = zip(*decisions, strict=True)
        in_new_window = state._replace(
            is_new=of_this_stage(stage.restarts_in_each_window for stage in self.stages),
            window_began=t,
            record_at_window=context.record.score.cost.astype(t.dtype),
            position_at_window=context.record.position,
            paid_until=jnp.where(of_this_stage(has_paid), t, state.paid_until),
            effort=state.effort * of_this_stage(growth, t.dtype),
        )
        in_new_stage = in_new_window._replace(
            stage=jnp.where(t < constants.LAST_HAND_OVER, state.stage + 1, len(self.stages) - 1),
            began=t,
            is_new=jnp.bool_(True),
            paid_until=t,
            effort=jnp.ones_like(t),
        )
        same = state._replace(is_new=jnp.bool_(False))
        same = select(context.ends_round & of_this_stage(ends_window), in_new_window, same)
        return select(context.ends_round & of_this_stage(ends_stage), in_new_stage, same)
