"""The stages of a plan, each with the rule by which it ends. Every time is a share of the run.

A stage is judged at the end of each of its windows. Two stages keep the budget only for as long as
it pays: they begin with a short window, and make the next one longer if that has gained.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._jax.trees import PyTree, struct
from jaxpso._swarm.methods.default import constants as c
from jaxpso._swarm.methods.default.few_parts import are_jumps
from jaxpso._swarm.methods.swarm import Context


class StageState(NamedTuple):
    """Where a swarm stands in its plan."""

    stage: Array
    began: Array
    is_new: Array  # the method has yet to take over
    window_began: Array
    record_at_window: Array  # the record's cost when the window began
    position_at_window: Array  # and its position
    paid_until: Array  # the end of the last window that has paid
    effort: Array  # of this window, as a multiple of that of the stage's first


class Judgement(NamedTuple):
    """What a stage's rule says now. It is acted on only at the end of a round."""

    ends_window: Any = False
    ends_stage: Any = False
    has_paid: Any = False
    growth: Any = 1.0  # of the effort, for the next window


@struct
class Stage:
    """Without a rule of its own for handing over, a stage lasts to the end of the run."""

    method: Any
    share: Any = 1.0

    restarts_in_each_window: ClassVar[bool] = False

    def judged(self, state: StageState, memory: PyTree, context: Context) -> Judgement:
        return Judgement()

    def progress(self, state: StageState, context: Context) -> Array:
        """What the method takes for the progress of the run."""
        return context.progress

    def changed_settings(self, state: StageState) -> dict[str, Array]:
        """Where the method's settings in this window differ from those of its first stage."""
        return {}


@struct
class UntilStagnation(Stage):
    """Until the strategy restarts, or gains little in a window beside the spread of its costs."""

    least_share: Any = 0.0

    def judged(self, state: StageState, memory: PyTree, context: Context) -> Judgement:
        t = context.progress
        ends_window = t - state.window_began >= c.WINDOW
        is_judged = ends_window & (t >= self.least_share)
        # While the step grows along a valley, the spread outgrows the gain. In few dimensions
        # the step grows fastest, so less gain is asked for there.
        least_gain = _spread(context) * min(context.box.n_dims / c.DIMS_FOR_SLOW_STEP_GROWTH, 1)
        stagnates = is_judged & ~(_gain(state, context) > least_gain)
        return Judgement(ends_window, memory.has_restarted | stagnates | (t >= self.share))


@struct
class WhilePopulationsPay(Stage):
    """Searches of the strategy with ever larger populations, until one finds no better basin.

    `share` is the most that the first may take.
    """

    restarts_in_each_window: ClassVar[bool] = True

    def judged(self, state: StageState, memory: PyTree, context: Context) -> Judgement:
        t = context.progress
        duration = t - state.window_began
        lead = state.record_at_window - context.scores.cost.min().astype(t.dtype)
        has_settled = memory.has_restarted | (_spread(context) < c.SETTLED * jnp.abs(lead))
        offsets = context.record.position - state.position_at_window
        has_paid = are_jumps(offsets[:, None], context.box).any()

        # A search takes time in proportion to its population, and must end before the closing one.
        growth = jnp.minimum((self.method.closing_from - t) / duration, c.POPULATION_GROWTH)
        goes_on = has_paid & (growth >= 2)
        is_overdue = (duration > self.share * state.effort) | (t >= self.method.closing_from)
        return Judgement(has_settled, (has_settled & ~goes_on) | is_overdue, has_paid, growth)

    def changed_settings(self, state: StageState) -> dict[str, Array]:
        population = jnp.round(self.method.opening_population * state.effort)
        return {"opening_population": jnp.maximum(population, 1)}


@struct
class WhileCyclesPay(Stage):
    """Ever longer cycles of annealing, the first of the length `share`, while they gain.

    If the method `surveys`, a small gain does not count, and neither does any on a cost that has
    shown no hill. All cycles together take at most `most_share`.
    """

    most_share: Any = 1.0

    restarts_in_each_window: ClassVar[bool] = True

    def judged(self, state: StageState, memory: PyTree, context: Context) -> Judgement:
        t = context.progress
        has_cooled = self.progress(state, context) >= 1
        gain = _gain(state, context)
        has_paid = gain > 0
        if memory.survey is not None:
            has_paid = jnp.minimum(gain, memory.survey.hill) > memory.least_gain
        has_paid |= gain < 0  # the record's cost rises only if its violation falls
        has_no_credit = t - state.paid_until > c.CREDIT * (state.paid_until - state.began)
        gives_up = (has_no_credit & ~has_paid) | (t >= self._deadline(state))
        return Judgement(has_cooled, has_cooled & gives_up, has_paid, c.CYCLE_GROWTH)

    def progress(self, state: StageState, context: Context) -> Array:
        length = jnp.minimum(self.share * state.effort, c.LONGEST_CYCLE * self.most_share)
        time_left = self._deadline(state) - state.window_began
        # A cycle that would leave too little for another takes that time too.
        length = jnp.where(time_left < 1.5 * length, time_left, length)
        return jnp.clip((context.progress - state.window_began) / jnp.maximum(length, 1e-6), 0, 1)

    def _deadline(self, state: StageState) -> Array:
        return jnp.minimum(state.began + self.most_share, c.LAST_HAND_OVER)


@struct
class UntilCollapse(Stage):
    """Until the population has collapsed. It shrinks over the duration of this stage."""

    def judged(self, state: StageState, memory: PyTree, context: Context) -> Judgement:
        return Judgement(ends_stage=memory.has_collapsed | (self.progress(state, context) >= 1))

    def progress(self, state: StageState, context: Context) -> Array:
        duration = jnp.clip(c.LAST_HAND_OVER - state.began, 1e-3, self.share)
        return jnp.clip((context.progress - state.began) / duration, 0, 1)


def _gain(state: StageState, context: Context) -> Array:
    """By how much the record has fallen in this window."""
    return state.record_at_window - context.record.score.cost.astype(context.box.dtype)


def _spread(context: Context) -> Array:
    """The mean excess of the present costs over their lowest."""
    dtype = context.box.dtype
    costs = context.scores.cost.astype(dtype)
    is_valid = costs < jnp.inf
    return jnp.where(is_valid, costs - costs.min(), 0).sum() / is_valid.sum().astype(dtype)
