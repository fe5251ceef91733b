"""The stages of a plan, each with the rule by which it ends. Every time is a share of the run.

A stage's time is divided into windows, and its rule looks at what each window has gained. A window
"pays" if it improves the record in the way that the stage is there for. Two stages keep the budget
only for as long as their windows pay: they begin with a short one, and make the next ones longer.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._jax.trees import PyTree, struct
from jaxpso._swarm.methods.default import constants as c
from jaxpso._swarm.methods.default.annealing import Annealing, Chain
from jaxpso._swarm.methods.default.evolution_strategy import EvolutionStrategy, StrategyMemory
from jaxpso._swarm.methods.default.few_parts import are_jumps
from jaxpso._swarm.methods.published.differential import Differential, Pool
from jaxpso._swarm.methods.swarm import Context

# These floors keep a division finite when a cycle, or a stage, begins with no time left.
_LEAST_CYCLE_LENGTH = 1e-6
_LEAST_DURATION = 1e-3


class StageState(NamedTuple):
    """Where a swarm stands in its plan. `StagedMethod` updates it, and the stages' rules read it.

    Attributes:
        stage: The index of the present stage.
        began: When that stage began.
        is_new: Whether the stage's method takes over in the next move, and so starts afresh.
        window_began: When the present window began.
        record_at_window: The record's cost at that time.
        position_at_window: The record's position at that time.
        paid_until: When the last window that paid ended, or else when the stage began.
        effort: The population or the cycle length of this window, as a multiple of the first's.
    """

    stage: Array
    began: Array
    is_new: Array
    window_began: Array
    record_at_window: Array
    position_at_window: Array
    paid_until: Array
    effort: Array


class StageDecision(NamedTuple):
    """What a stage's rule decides after a move. It takes effect at the end of a round."""

    ends_window: Array | bool = False
    ends_stage: Array | bool = False
    has_paid: Array | bool = False
    growth: Array | float = 1.0  # The next window's effort is this many times the present one's.


@struct
class Stage:
    """A method, and the rule by which it hands over. This base class lasts to the end of the run.

    Attributes:
        method: The method that moves the particles.
        share: A share of the run. Each subclass says what it limits.
        restarts_in_each_window: Whether the method takes over anew when a window begins.
    """

    method: EvolutionStrategy | Annealing | Differential
    share: Array | float = 1.0

    restarts_in_each_window: ClassVar[bool] = False

    def decide(self, state: StageState, memory: PyTree, context: Context) -> StageDecision:
        """Decides whether the window or the stage ends. `memory` is the method's, after a move."""
        return StageDecision()

    def progress(self, state: StageState, context: Context) -> Array:
        """Returns what the method is told as the progress of the run, from 0 to 1."""
        return context.progress

    def changed_settings(self, state: StageState) -> dict[str, Array]:
        """Returns the options that this stage changes in the present window.

        Stages with the same class of method all run the first one's method, with these changes.
        """
        return {}


@struct
class UntilStagnation(Stage):
    """The first descent of the strategy, which ends when it restarts or stagnates.

    It stagnates if a window gains little beside the spread of the particles' costs. That is not
    tested before `least_share` of the run. The stage ends at `share` of the run at the latest.
    """

    least_share: Array | float = 0.0

    def decide(self, state: StageState, memory: StrategyMemory, context: Context) -> StageDecision:
        t = context.progress
        ends_window = t - state.window_began >= c.WINDOW
        is_tested = ends_window & (t >= self.least_share)
        # While the step grows along a valley, the spread outgrows the gain. In few dimensions
        # the step grows fastest, so less gain is asked for there.
        least_gain = _spread(context) * min(context.box.n_dims / c.DIMS_FOR_SLOW_STEP_GROWTH, 1)
        stagnates = is_tested & ~(_gain(state, context) > least_gain)
        return StageDecision(ends_window, memory.has_restarted | stagnates | (t >= self.share))


@struct
class WhilePopulationsPay(Stage):
    """Searches of the strategy with ever larger populations, until one finds no better basin.

    Each search is a window, which pays if the record has jumped to another basin. `share` is the
    most that the first search may take.
    """

    method: EvolutionStrategy

    restarts_in_each_window: ClassVar[bool] = True

    def decide(self, state: StageState, memory: StrategyMemory, context: Context) -> StageDecision:
        t = context.progress
        duration = t - state.window_began
        gap_to_old_record = state.record_at_window - context.scores.cost.min().astype(t.dtype)
        has_settled = memory.has_restarted | (
            _spread(context) < c.SETTLED * jnp.abs(gap_to_old_record)
        )
        offsets = context.record.position - state.position_at_window
        has_paid = are_jumps(offsets[:, None], context.box).any()

        # A search takes time in proportion to its population, and must end before the closing one.
        growth = jnp.minimum((self.method.closing_from - t) / duration, c.POPULATION_GROWTH)
        goes_on = has_paid & (growth >= c.LEAST_POPULATION_GROWTH)
        is_overdue = (duration > self.share * state.effort) | (t >= self.method.closing_from)
        return StageDecision(has_settled, (has_settled & ~goes_on) | is_overdue, has_paid, growth)

    def changed_settings(self, state: StageState) -> dict[str, Array]:
        population = jnp.round(self.method.opening_population * state.effort)
        return {"opening_population": jnp.maximum(population, 1)}


@struct
class WhileCyclesPay(Stage):
    """Ever longer cycles of annealing, the first of the length `share`, while they gain.

    Each cycle is a window, which pays if it improves the record. If the method `surveys`, a small
    gain does not count, and neither does any on a cost that has shown no hill. All cycles together
    take at most `most_share`.
    """

    most_share: Array | float = 1.0

    restarts_in_each_window: ClassVar[bool] = True

    def decide(self, state: StageState, memory: Chain, context: Context) -> StageDecision:
        t = context.progress
        has_cooled = self.progress(state, context) >= 1
        gain = _gain(state, context)
        has_paid = gain > 0
        if memory.survey is not None:
            has_paid = jnp.minimum(gain, memory.survey.hill) > memory.least_gain
        has_paid |= gain < 0  # The record's cost rises only if its violation falls.
        time_failing = t - state.paid_until
        has_failed_too_long = time_failing > c.MOST_FAILING_RATIO * (state.paid_until - state.began)
        gives_up = (has_failed_too_long & ~has_paid) | (t >= self._deadline(state))
        return StageDecision(has_cooled, has_cooled & gives_up, has_paid, c.CYCLE_GROWTH)

    def progress(self, state: StageState, context: Context) -> Array:
        """Returns the progress of the present cycle, which the method takes for a whole run."""
        length = jnp.minimum(self.share * state.effort, c.LONGEST_CYCLE * self.most_share)
        time_left = self._deadline(state) - state.window_began
        # A cycle that would leave too little for another takes that time too.
        length = jnp.where(time_left < c.LONGEST_LAST_CYCLE * length, time_left, length)
        elapsed = context.progress - state.window_began
        return jnp.clip(elapsed / jnp.maximum(length, _LEAST_CYCLE_LENGTH), 0, 1)

    def _deadline(self, state: StageState) -> Array:
        return jnp.minimum(state.began + self.most_share, c.LAST_HAND_OVER)


@struct
class UntilCollapse(Stage):
    """Differential evolution, until its population has collapsed or has had `share` of the run.

    The method takes the stage for a whole run, so its population shrinks over that time.
    """

    def decide(self, state: StageState, memory: Pool, context: Context) -> StageDecision:
        return StageDecision(ends_stage=memory.has_collapsed | (self.progress(state, context) >= 1))

    def progress(self, state: StageState, context: Context) -> Array:
        duration = jnp.clip(c.LAST_HAND_OVER - state.began, _LEAST_DURATION, self.share)
        return jnp.clip((context.progress - state.began) / duration, 0, 1)


def _gain(state: StageState, context: Context) -> Array:
    """Returns by how much the record's cost has fallen in this window."""
    return state.record_at_window - context.record.score.cost.astype(context.box.dtype)


def _spread(context: Context) -> Array:
    """Returns the mean excess of the particles' finite costs over their lowest."""
    dtype = context.box.dtype
    costs = context.scores.cost.astype(dtype)
    is_valid = costs < jnp.inf
    return jnp.where(is_valid, costs - costs.min(), 0).sum() / is_valid.sum().astype(dtype)
