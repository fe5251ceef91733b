"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), with one trial for each particle.

Every trial changes a few parts of the one current point; see `few_parts` and `trades`. With the
`temperature` T, and u uniform in (0, 1), it has

    allowance = -T log(u),    margin = allowance - (cost(trial) - cost(current))

It passes unless its margin is negative, and the one with the largest becomes the current point. The
first particle then tries all the changes that passed together, as far as they do not overlap. If
the cost is a sum over parts, that makes many moves in one iteration.

Nothing is allowed until the chain has first been stuck, since a loss cannot help while jumps gain.

Between the feasible points of an equality there are often only infeasible ones. So under equalities
a violation counts as a cost. Its weight rises while the current point is infeasible, and falls
while few trials are feasible, much as in Gendreau, Hertz and Laporte (1994).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.hints import prevent_fusion
from jaxpso._jax.trees import select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default import few_parts
from jaxpso._swarm.methods.default.few_parts import Experience, Shapes, are_jumps
from jaxpso._swarm.methods.default.survey import JumpSurvey
from jaxpso._swarm.methods.default.temperature import CoolingSchedule
from jaxpso._swarm.methods.default.trades import Balance
from jaxpso._swarm.methods.method import Method, options
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns

_AT_THE_RECORD_FROM = 0.95  # the progress from which only the best point is refined
_LEAST_GAIN = 0.05  # in temperatures: less is a crawl, at which other methods are better

# The weight of a violation is this many temperatures.
_FIRST_PENALTY = 100
_LEAST_PENALTY = 1e-3
_MOST_PENALTY = 1e12
_PENALTY_GROWTH = 1.1
_FEW_FEASIBLE = 0.25  # of the trials


class Chain(NamedTuple):
    """The memory of `Annealing`."""

    current: Record
    known_record: Score  # as of the last move, to notice when another sub-swarm improves it
    temperature: Array
    n_idle: Array  # trials since the last jump; once the chain has been stuck, it only rises
    joint_allowance: Array  # that of the first particle, or NaN if it is an ordinary trial
    experience: Experience
    balance: Balance | None
    penalty: Array  # the cost of a unit of violation, or 0 while that is not known
    survey: JumpSurvey | None

    @property
    def least_gain(self) -> Array:
        """A gain or a hill counts only if it is larger than this."""
        return _LEAST_GAIN * self.temperature


class _TrialOutcomes(NamedTuple):
    """How the trials have fared. Each array has an entry for each."""

    passes: Array
    merits: Score  # the best has the largest margin
    allowances: Array


@options
class Annealing(Method):
    """Particles that each vary the current point, in the way that suits each kind of variable.

    Attributes:
        n_particles: Trials in each iteration.
        shapes: Those of the user's arrays, which show what belongs to one item.
        n_equalities: How many values the equalities have.
        n_cycles: Of the temperature, in the run.
        patience: The chain is stuck after it has tried each move so often without a jump.
        near_jumps: Their share of the trials.
        surveys: Whether it looks for hills on the way of its jumps.
    """

    n_particles: int = static()
    shapes: Shapes = static(default=())
    n_equalities: int = static(default=0)
    n_cycles: Any = 2.0
    patience: Any = 1.0
    near_jumps: Any = few_parts.NEAR_JUMPS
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
            experience=Experience.none(start.position, box),
            balance=Balance.unknown(self.n_equalities, box) if self.n_equalities else None,
            penalty=zero,
            survey=JumpSurvey(chord=zero + jnp.inf, hill=zero) if self.surveys else None,
        )
        return start._replace(memory=chain)

    def move(self, swarm: Swarm, context: Context, takes_over: Any = False) -> Swarm:
        """With `takes_over`, the particles are another method's, and it starts at the record."""
        box = context.box
        chain = swarm.memory
        x = chain.current.position[:, None]
        offsets = jnp.where(takes_over, 0, swarm.position - x)
        schedule = CoolingSchedule.at(context.progress, self.n_cycles)
        was_stuck = chain.n_idle > self.patience * few_parts.n_neighbours(box)
        is_warm = schedule.is_warm & was_stuck

        chain = _calibrated(chain, swarm.score, offsets, schedule, box)
        verdict = _judged(chain, swarm.score, offsets, is_warm, context.stream.fold(0))
        joint_trial, joint_allowance = _joint(verdict, swarm.position, x)
        chain = _advanced(chain, verdict, swarm.score, offsets, context)
        has_jumped = are_jumps(chain.current.position[:, None] - x, box).any()
        n_idle = jnp.where(has_jumped & ~was_stuck, 0, chain.n_idle + self.n_particles)

        record = Record(context.record.position, context.exact_record)
        is_news = record.score.beats(chain.known_record)
        is_due_back = takes_over | is_news | (context.progress >= _AT_THE_RECORD_FROM)
        returns = is_due_back & record.score.beats(chain.current.score)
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
        """New positions: (dimensions, particles)."""
        box = context.box
        stream = context.stream
        x = chain.current.position[:, None]
        # Once it is cold, recalls win back the parts in which the record was better.
        best = jnp.where(is_warm, x, context.record.position[:, None])
        experience = chain.experience.reminded_of(best, x, box)
        # On the way down, every earlier value was worse.
        mix = few_parts.Mix(self.near_jumps, jnp.where(was_stuck, few_parts.RECALLS, 0))
        trials = few_parts.varied(
            x, experience, mix, self.shapes, self.n_particles, box, stream.fold(2).stored()
        )
        if chain.balance is None:
            return trials
        tolerance = context.evaluation.tolerance[:, :1]
        return chain.balance.restored(x, trials, tolerance, box, stream.fold(3).stored())


def _is_joint(chain: Chain, n_particles: int) -> Array:
    return (jnp.arange(n_particles) == 0) & ~jnp.isnan(chain.joint_allowance)


def _calibrated(
    chain: Chain, scores: Score, offsets: Array, schedule: CoolingSchedule, box: Box
) -> Chain:
    """Adapts the temperature, and the weight of a violation."""
    now = chain.current.score
    losses = (scores.cost - now.cost).astype(box.dtype)
    is_spared = losses >= jnp.finfo(box.dtype).max / 2  # by `keep_feasible`; or it has failed
    counts = are_jumps(offsets, box).any(0) & (losses > 0) & ~is_spared
    if chain.balance is None:
        counts &= scores.feasible()
        return chain._replace(temperature=schedule.steered(chain.temperature, losses, counts))

    temperature = schedule.steered(chain.temperature, losses, counts)
    are_few_feasible = scores.feasible().mean(dtype=box.dtype) < _FEW_FEASIBLE
    penalty = jnp.where(chain.penalty > 0, chain.penalty, _FIRST_PENALTY * temperature)
    lowered = jnp.where(are_few_feasible, penalty / _PENALTY_GROWTH, penalty)
    penalty = jnp.where(now.feasible(), lowered, penalty * _PENALTY_GROWTH)
    penalty = jnp.clip(penalty, _LEAST_PENALTY * temperature, _MOST_PENALTY * temperature)
    return chain._replace(temperature=temperature, penalty=penalty)


def _judged(
    chain: Chain, scores: Score, offsets: Array, is_warm: Array, stream: Stream
) -> _TrialOutcomes:
    u = stream.uniform(scores.cost.shape, offsets.dtype)
    allowances = jnp.where(is_warm, -chain.temperature * jnp.log(u), 0)
    allowances = jnp.where(_is_joint(chain, len(u)), chain.joint_allowance, allowances)
    now, trials = (_weighed(score, chain) for score in (chain.current.score, scores))
    merits = trials._replace(cost=trials.cost - allowances.astype(trials.cost.dtype))
    # An unchanged trial would always pass, and would beat those that lose a little.
    passes = ~now.beats(merits) & (offsets != 0).any(0) & (scores.cost < jnp.inf)
    return _TrialOutcomes(passes, select(passes, merits, merits.unknown()), allowances)


def _weighed(score: Score, chain: Chain) -> Score:
    """Under equalities, the violation counts as a cost. Otherwise feasible points come first."""
    if chain.balance is None or score.violation is None:
        return score
    penalized = score.cost + (chain.penalty * score.violation).astype(score.cost.dtype)
    # Until there is a weight, and for a point that `keep_feasible` has spared, the violation ranks.
    is_weighed = (chain.penalty > 0) & (penalized < jnp.finfo(penalized.dtype).max)
    return select(is_weighed, Score(penalized, jnp.zeros_like(score.violation)), score)


def _joint(verdict: _TrialOutcomes, trials: Array, x: Array) -> tuple[Array, Array]:
    """The column with the changes of the trials that passed, and its allowance.

    A trial joins if no better one has changed any of its coordinates. If only the best one does,
    there is nothing new to try, and the allowance is NaN.
    """
    places = verdict.merits.ranks()
    changes = (trials != x) & verdict.passes[None]
    first_places = jnp.where(changes, places[None], len(places)).min(1, keepdims=True)
    joins = verdict.passes & ~(changes & (places[None] != first_places)).any(0)
    takes = changes & joins[None]
    taken = jnp.where(takes, trials, 0).sum(1, keepdims=True)
    joint_trial = jnp.where(takes.any(1, keepdims=True), taken, x)
    is_added = joins & (places > 0)
    allowance = jnp.where(is_added, verdict.allowances, 0).sum()
    return joint_trial, jnp.where(is_added.any(), allowance, jnp.nan)


def _advanced(
    chain: Chain, verdict: _TrialOutcomes, scores: Score, offsets: Array, context: Context
) -> Chain:
    """Moves to the best trial if that has passed, and learns from them all."""
    box = context.box
    winner = verdict.merits.argbest()
    has_passed = verdict.passes[winner]
    position = box.unsnap(columns(context.candidates, winner))[:, 0]
    current = select(has_passed, Record(position, scores.at(winner)), chain.current)
    x, following = chain.current.position[:, None], current.position[:, None]
    stream = context.stream.fold(1)
    experience = chain.experience.after(x, following, offsets, verdict.passes, box, stream)

    balance = chain.balance
    if balance is not None:
        values = context.evaluation.equalities
        assert values is not None
        balance = balance.measured(offsets, values, box)
        own = columns(values, winner).astype(box.dtype)
        balance = balance._replace(values=jnp.where(has_passed, own, balance.values))
    return chain._replace(current=current, experience=experience, balance=balance)


def _at_the_record(chain: Chain, record: Record) -> Chain:
    """The values of the equalities there are known only if it meets them."""
    balance = chain.balance
    if balance is not None:
        zeros = jnp.zeros_like(balance.values)
        balance = balance._replace(values=jnp.where(record.score.feasible(), zeros, jnp.nan))
    return chain._replace(current=record, balance=balance)
