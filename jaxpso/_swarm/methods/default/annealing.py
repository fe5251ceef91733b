"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), with one trial for each particle.

Every trial changes a few parts of the one current point; see `few_parts` and `trades`. With the
`temperature` T, and u uniform in (0, 1), it has

    allowance = -T log(u),    margin = allowance - (cost(trial) - cost(current))

It passes unless its margin is negative, and the one with the largest becomes the current point. The
first particle then tries all the changes that passed together, as far as they do not overlap. If
the cost is a sum over parts, that makes many moves in one iteration.

The allowance is 0 until the chain has first been stuck, since a loss cannot help while jumps gain.

Between the feasible points of an equality there are often only infeasible ones. So under equalities
a violation counts as a cost. Its weight rises while the current point is infeasible, and falls
while few trials are feasible, much as in Gendreau, Hertz and Laporte (1994).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.trees import select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default import few_parts
from jaxpso._swarm.methods.default.few_parts import Shapes, TrialHistory, are_jumps
from jaxpso._swarm.methods.default.survey import JumpSurvey
from jaxpso._swarm.methods.default.temperature import CoolingSchedule
from jaxpso._swarm.methods.default.trades import EqualityModel
from jaxpso._swarm.methods.method import Method, options
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

_AT_THE_RECORD_FROM = 0.95  # From this progress on, only the best point is refined.
# A gain of fewer temperatures than this is slow refinement, at which other methods are better.
_LEAST_GAIN = 0.05

# The weight of a violation starts at the first number of temperatures, and stays between the
# others.
_FIRST_PENALTY = 100
_LEAST_PENALTY = 1e-3
_MOST_PENALTY = 1e12
_PENALTY_GROWTH = 1.1  # The weight rises or falls by this factor in an iteration.
_FEW_FEASIBLE = 0.25  # It falls while less than this share of the trials is feasible.


class Chain(NamedTuple):
    """The memory of `Annealing`: its Markov chain, and what it has learned about the problem.

    Attributes:
        current: The point that all trials vary.
        known_record: The record's score at the last move, to notice when another sub-swarm improves
            it.
        temperature: The temperature T, which is 0 until a jump has lost.
        n_idle: The trials since the last jump. Once the chain has been stuck, it only rises.
        joint_allowance: The allowance of the first particle if that joins several changes, or NaN
            if it is an ordinary trial.
        experience: Each coordinate's step size and earlier values.
        balance: The linear model of the equalities, if there are any.
        penalty: The cost of a unit of violation, or 0 while that is not known.
        survey: The state of the test for hills, if the method makes that test.
    """

    current: Record
    known_record: Score
    temperature: Array
    n_idle: Array
    joint_allowance: Array
    experience: TrialHistory
    balance: EqualityModel | None
    penalty: Array
    survey: JumpSurvey | None

    @property
    def least_gain(self) -> Array:
        """Returns the size that a gain or a hill must exceed to count."""
        return _LEAST_GAIN * self.temperature


class _TrialOutcomes(NamedTuple):
    """How the trials of one iteration have fared. Each array has an entry for each trial.

    Attributes:
        passes: Whether the trial is acceptable as the next point.
        merits: Its score less its allowance, so that the best has the largest margin. It is
            infinite for a trial that has not passed.
        allowances: How much worse than the current point it was allowed to be.
    """

    passes: Array
    merits: Score
    allowances: Array


@options
class Annealing(Method):
    """Particles that each vary the current point, in the way that suits each kind of variable.

    Attributes:
        n_particles: Trials in each iteration.
        shapes: The shapes of the user's arrays, which show what belongs to one item.
        n_equalities: How many values the equalities have.
        n_cycles: How often the temperature rises and falls in the run.
        patience: The chain is stuck after it has tried each move so often without a jump.
        near_jumps: The share of the trials that are near jumps.
        surveys: Whether it looks for hills on the way of its jumps.
    """

    n_particles: int = static()
    shapes: Shapes = static(default=())
    n_equalities: int = static(default=0)
    n_cycles: Array | float = 2.0
    patience: Array | float = 1.0
    near_jumps: Array | float = few_parts.NEAR_JUMPS
    surveys: bool = static(default=False)

    moves_unordered = True

    def start(self, box: Box, stream: Stream) -> Start:
        start = super().start(box, stream)
        zero = jnp.zeros((), box.dtype)
        unknown = Score(zero).unknown()
        chain = Chain(
            current=Record(start.position[:, 0], unknown),
            known_record=unknown,
            temperature=zero,
            n_idle=zero,
            joint_allowance=zero + jnp.nan,
            experience=TrialHistory.initial(start.position, box),
            balance=EqualityModel.unknown(self.n_equalities, box) if self.n_equalities else None,
            penalty=zero,
            survey=JumpSurvey(chord=zero + jnp.inf, hill=zero) if self.surveys else None,
        )
        return start._replace(memory=chain)

    def move(self, swarm: Swarm, context: Context, takes_over: Array | bool = False) -> Swarm:
        """Moves the chain to the best trial that passes, and makes the next trials.

        `takes_over` says that the particles come from another stage or window of the plan. They are
        then no trials, and the chain goes to the record if that is better.
        """
        box = context.box
        chain = swarm.memory
        x = chain.current.position[:, None]
        offsets = jnp.where(takes_over, 0, swarm.position - x)
        schedule = CoolingSchedule.at(context.progress, self.n_cycles)
        was_stuck = chain.n_idle > self.patience * few_parts.n_neighbours(box)
        is_warm = schedule.is_warm & was_stuck

        chain = _calibrated(chain, swarm.score, offsets, schedule, box)
        outcomes = _tested(chain, swarm.score, offsets, is_warm, context.stream.fold(0))
        joint_trial, joint_allowance = _joint(outcomes, swarm.position, x)
        chain = _advanced(chain, outcomes, swarm.score, offsets, context)
        has_jumped = are_jumps(chain.current.position[:, None] - x, box).any()
        n_idle = jnp.where(has_jumped & ~was_stuck, 0, chain.n_idle + self.n_particles)

        # The chain may also go to a record that has just improved, and to any at the end of the
        # run.
        record = Record(context.record.position, context.exact_record)
        is_new_record = record.score.beats(chain.known_record)
        may_return = takes_over | is_new_record | (context.progress >= _AT_THE_RECORD_FROM)
        returns = may_return & record.score.beats(chain.current.score)
        chain = select(returns, _at_the_record(chain, record), chain)._replace(
            known_record=record.score,
            n_idle=n_idle,
            joint_allowance=jnp.where(returns, jnp.nan, joint_allowance),
        )

        trials = self._trials(chain, was_stuck, is_warm, context)
        is_joint = _is_joint(chain, self.n_particles)[None]
        position = jnp.where(is_joint, joint_trial, trials)
        if chain.survey is not None:
            survey, position = chain.survey.advanced(
                swarm.memory.current, offsets, position, chain.least_gain, context
            )
            chain = chain._replace(survey=survey)
        position = prevent_fusion(position)
        return swarm._replace(position=position, velocity=position - swarm.position, memory=chain)

    def _trials(self, chain: Chain, was_stuck: Array, is_warm: Array, context: Context) -> Array:
        """Returns new trials of the current point: (dimensions, particles)."""
        box = context.box
        stream = context.stream
        x = chain.current.position[:, None]
        # Once it is cold, recalls win back the parts in which the record was better.
        best = jnp.where(is_warm, x, context.record.position[:, None])
        experience = chain.experience.with_recalls_of(best, x, box)
        # On the way down, every earlier value was worse.
        shares = few_parts.TrialShares(self.near_jumps, jnp.where(was_stuck, few_parts.RECALLS, 0))
        trials = few_parts.varied(
            x, experience, shares, self.shapes, self.n_particles, box, stream.fold(2).stored()
        )
        if chain.balance is None:
            return trials
        tolerance = context.evaluation.tolerance[:, :1]
        return chain.balance.restored(x, trials, tolerance, box, stream.fold(3).stored())


def _is_joint(chain: Chain, n_particles: int) -> Array:
    """Returns a mask of the particle that tries the joint change, if there is one."""
    return (jnp.arange(n_particles) == 0) & ~jnp.isnan(chain.joint_allowance)


def _calibrated(
    chain: Chain, scores: Score, offsets: Array, schedule: CoolingSchedule, box: Box
) -> Chain:
    """Adapts the temperature, and the weight of a violation."""
    current = chain.current.score
    losses = (scores.cost - current.cost).astype(box.dtype)
    # Such a loss means that `keep_feasible` has spared the point, or that it has failed.
    is_spared = losses >= jnp.finfo(box.dtype).max / 2
    is_counted = are_jumps(offsets, box).any(0) & (losses > 0) & ~is_spared
    if chain.balance is None:
        is_counted &= scores.feasible()
        return chain._replace(temperature=schedule.steered(chain.temperature, losses, is_counted))

    temperature = schedule.steered(chain.temperature, losses, is_counted)
    are_few_feasible = scores.feasible().mean(dtype=box.dtype) < _FEW_FEASIBLE
    penalty = jnp.where(chain.penalty > 0, chain.penalty, _FIRST_PENALTY * temperature)
    lowered = jnp.where(are_few_feasible, penalty / _PENALTY_GROWTH, penalty)
    penalty = jnp.where(current.feasible(), lowered, penalty * _PENALTY_GROWTH)
    penalty = jnp.clip(penalty, _LEAST_PENALTY * temperature, _MOST_PENALTY * temperature)
    return chain._replace(temperature=temperature, penalty=penalty)


def _tested(
    chain: Chain, scores: Score, offsets: Array, is_warm: Array, stream: Stream
) -> _TrialOutcomes:
    """Draws each trial's allowance, and tests the trial against the current point."""
    u = stream.uniform(scores.cost.shape, offsets.dtype)
    allowances = jnp.where(is_warm, -chain.temperature * jnp.log(u), 0)
    allowances = jnp.where(_is_joint(chain, len(u)), chain.joint_allowance, allowances)
    current, trials = (_with_penalty(score, chain) for score in (chain.current.score, scores))
    merits = trials._replace(cost=trials.cost - allowances.astype(trials.cost.dtype))
    # An unchanged trial would always pass, and would beat those that lose a little.
    passes = ~current.beats(merits) & (offsets != 0).any(0) & (scores.cost < jnp.inf)
    return _TrialOutcomes(passes, select(passes, merits, merits.unknown()), allowances)


def _with_penalty(score: Score, chain: Chain) -> Score:
    """Adds the weighted violation to the cost under equalities. Other scores stay as they are."""
    if chain.balance is None or score.violation is None:
        return score
    penalized = score.cost + (chain.penalty * score.violation).astype(score.cost.dtype)
    # Until there is a weight, and for a point that `keep_feasible` has spared, the violation ranks.
    is_penalized = (chain.penalty > 0) & (penalized < jnp.finfo(penalized.dtype).max)
    return select(is_penalized, Score(penalized, jnp.zeros_like(score.violation)), score)


def _joint(outcomes: _TrialOutcomes, trials: Array, x: Array) -> tuple[Array, Array]:
    """Returns one column with the changes of the trials that passed, and its allowance.

    A trial joins if no better one has changed any of its coordinates. If only the best one does,
    there is nothing new to try, and the allowance is NaN.
    """
    ranks = outcomes.merits.ranks()
    changes = (trials != x) & outcomes.passes[None]
    best_ranks = jnp.where(changes, ranks[None], len(ranks)).min(1, keepdims=True)
    joins = outcomes.passes & ~(changes & (ranks[None] != best_ranks)).any(0)
    takes = changes & joins[None]
    taken = jnp.where(takes, trials, 0).sum(1, keepdims=True)
    joint_trial = jnp.where(takes.any(1, keepdims=True), taken, x)
    # The best trial becomes the current point, so only the others bring their allowances.
    is_added = joins & (ranks > 0)
    allowance = jnp.where(is_added, outcomes.allowances, 0).sum()
    return joint_trial, jnp.where(is_added.any(), allowance, jnp.nan)


def _advanced(
    chain: Chain, outcomes: _TrialOutcomes, scores: Score, offsets: Array, context: Context
) -> Chain:
    """Moves to the best trial if that has passed, and learns from them all."""
    box = context.box
    winner = outcomes.merits.argbest()
    has_passed = outcomes.passes[winner]
    position = box.unsnap(columns(context.candidates, winner))[:, 0]
    current = select(has_passed, Record(position, scores.at(winner)), chain.current)
    x, following = chain.current.position[:, None], current.position[:, None]
    stream = context.stream.fold(1)
    experience = chain.experience.updated(x, following, offsets, outcomes.passes, box, stream)

    balance = chain.balance
    if balance is not None:
        values = context.evaluation.equalities
        assert values is not None
        balance = balance.with_measured_slopes(offsets, values, box)
        winner_values = columns(values, winner).astype(box.dtype)
        balance = balance._replace(values=jnp.where(has_passed, winner_values, balance.values))
    return chain._replace(current=current, experience=experience, balance=balance)


def _at_the_record(chain: Chain, record: Record) -> Chain:
    """Moves the chain to the record. Its equalities are taken as 0 if met, and else as unknown."""
    balance = chain.balance
    if balance is not None:
        zeros = jnp.zeros_like(balance.values)
        balance = balance._replace(values=jnp.where(record.score.feasible(), zeros, jnp.nan))
    return chain._replace(current=record, balance=balance)
