"""A plan: stages that take turns with the same particles, each for as long as it pays.

Every time here is a share of the run. A swarm hands over only at the end of a round.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._jax.trees import PyTree, array_module, select, static, struct
from jaxpso._methods.default import constants
from jaxpso._methods.method import Method, options, replace
from jaxpso._methods.published.differential import Differential
from jaxpso._methods.swarm import Context, Start, Swarm
from jaxpso._numerics.draws import Stream


class Schedule(NamedTuple):
    """Where a swarm stands in its plan."""

    stage: Array
    began: Array
    is_new: Array  # the stage has yet to make its first move
    window_began: Array  # gains are judged over a window
    cost_then: Array


@struct
class Stage:
    """Without a rule of its own for handing over, a stage lasts to the end of the run."""

    method: Any
    share: Any = 1.0

    def has_ended(self, schedule: Schedule, memory: PyTree, context: Context) -> Array:
        return jnp.bool_(False)

    def progress(self, schedule: Schedule, context: Context) -> Array:
        """What the method takes for the progress of the run."""
        return context.progress

    def _duration(self, schedule: Schedule, factor: Any = 1) -> Array:
        return jnp.clip(constants.LAST_HAND_OVER - schedule.began, 1e-3, factor * self.share)


@struct
class UntilStagnation(Stage):
    """Until the strategy restarts, or gains less in a window than its costs differ."""

    least_share: Any = 0.0

    def has_ended(self, schedule: Schedule, memory: PyTree, context: Context) -> Array:
        t = context.progress
        dtype = context.box.dtype
        costs = context.scores.cost.astype(dtype)
        valid = costs < jnp.inf
        spread = jnp.where(valid, costs - costs.min(), 0).sum() / valid.sum().astype(dtype)
        gain = schedule.cost_then - context.record.score.cost.astype(dtype)
        is_judged = _ends_window(schedule, context) & (t >= self.least_share)
        return memory.has_restarted | (is_judged & ~(gain > spread)) | (t >= self.share)


@struct
class WhileSeparable(Stage):
    """For its share, and for longer if the gains of single coordinates add up."""

    def has_ended(self, schedule: Schedule, memory: PyTree, context: Context) -> Array:
        is_separable = memory.additivity > constants.SEPARABLE
        factor = jnp.where(is_separable, constants.SEPARABLE_EXTENSION, 1).astype(context.box.dtype)
        return context.progress - schedule.began >= self._duration(schedule, factor)


@struct
class UntilCollapse(Stage):
    """Until the population has collapsed. It is reduced over the stage's own time."""

    def has_ended(self, schedule: Schedule, memory: PyTree, context: Context) -> Array:
        return memory.has_collapsed | (self.progress(schedule, context) >= 1)

    def progress(self, schedule: Schedule, context: Context) -> Array:
        return jnp.clip((context.progress - schedule.began) / self._duration(schedule), 0, 1)


class _Memory(NamedTuple):
    schedule: Schedule
    methods: tuple[PyTree, ...]


@options
class Plan(Method):
    """Stages with the same kind of method share its settings, its memory and its compiled program.

    Each method's `move` takes a third argument, which says that the particles were another's.
    """

    stages: tuple[Stage, ...]
    compiled: int | None = static(default=None)  # the one program to compile, or None for all

    n_particles = property(lambda self: self.stages[0].method.n_particles)
    n_programs = property(lambda self: len(set(self._programs)))

    @property
    def _programs(self) -> list[int]:
        """Of each stage."""
        kinds = [type(stage.method) for stage in self.stages]
        return [list(dict.fromkeys(kinds)).index(kind) for kind in kinds]

    def _first_stage(self, program: int) -> Stage:
        return self.stages[self._programs.index(program)]

    def program(self, memory: _Memory) -> Any:
        stage = memory.schedule.stage
        xp = array_module(stage)
        return xp.asarray(self._programs, jnp.int32)[xp.asarray(stage)]

    def only(self, program: int) -> Self:
        return replace(self, compiled=program)

    def start(self, box: Box, stream: Stream) -> Start:
        starts = [self._first_stage(i).method.start(box, stream) for i in range(self.n_programs)]
        zero = jnp.zeros((), box.dtype)
        schedule = Schedule(jnp.int32(0), zero, jnp.bool_(False), zero, zero + jnp.inf)
        return starts[0]._replace(memory=_Memory(schedule, tuple(s.memory for s in starts)))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        schedule = swarm.memory.schedule
        memories = list(swarm.memory.methods)
        moved = swarm._replace(memory=None)
        for program in range(self.n_programs) if self.compiled is None else [self.compiled]:
            own = swarm._replace(memory=memories[program])
            moved, memories[program] = self._moved(program, swarm.memory, own, moved, context)
        return moved._replace(
            memory=_Memory(self._handed_over(schedule, memories, context), tuple(memories))
        )

    def _moved(
        self, program: int, memory: _Memory, own: Swarm, others: Swarm, context: Context
    ) -> tuple[Swarm, PyTree]:
        """The particles and the memory after this kind of move, or `others` where it is not due."""
        stage = self._first_stage(program)
        schedule = memory.schedule
        view = context._replace(
            stream=context.stream.fold(-1 - program), progress=stage.progress(schedule, context)
        )
        if self.compiled is not None:
            after = stage.method.move(own, view, schedule.is_new)
            return after._replace(memory=None), after.memory
        is_due = self.program(memory) == program

        def moved() -> tuple[Swarm, PyTree]:
            after = stage.method.move(own, view, schedule.is_new | ~is_due)
            # A population is too large to select over, and a move that takes over leaves it alone.
            is_kept = isinstance(stage.method, Differential)
            kept = after.memory if is_kept else select(is_due, after.memory, own.memory)
            return select(is_due, after._replace(memory=None), others), kept

        return context.if_any(is_due, moved, (others, own.memory))

    def _handed_over(
        self, schedule: Schedule, memories: list[PyTree], context: Context
    ) -> Schedule:
        t = context.progress
        cost = context.record.score.cost.astype(context.box.dtype)
        ended = [
            stage.has_ended(schedule, memories[program], context)
            if self.compiled in (None, program)
            else jnp.bool_(False)
            for stage, program in zip(self.stages, self._programs, strict=True)
        ]
        hands_over = context.ends_round & jax.lax.select_n(schedule.stage, *ended)
        stage = jnp.where(t < constants.LAST_HAND_OVER, schedule.stage + 1, len(self.stages) - 1)
        same = schedule._replace(is_new=jnp.bool_(False))
        same = select(
            _ends_window(schedule, context), same._replace(window_began=t, cost_then=cost), same
        )
        return select(hands_over, Schedule(stage, t, jnp.bool_(True), t, cost), same)


def _ends_window(schedule: Schedule, context: Context) -> Array:
    return context.ends_round & (context.progress - schedule.window_began >= constants.WINDOW)
