"""The one update, of one swarm, that every entry point and back end runs.

Step 0 evaluates the start, and step t the positions of iteration t. A step is one turn of ask,
evaluate and `absorb`, or several if the method wants that. Each turn ends by moving the
particles, so a swarm always holds what to evaluate next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._base.evaluation import Evaluation
from jaxpso._base.score import Record, Score
from jaxpso._base.trees import ceil_div, on_cpu, select
from jaxpso._core.setup import Setup, n_candidates, step_size
from jaxpso._methods.swarm import Context, Swarm, Turn, columns, with_scores_like
from jaxpso._objective.objective import Objective
from jaxpso._parts import discrete, noise
from jaxpso._parts.draws import Stream

# A relaxed constraint tightens by this factor over this share of the run, and then holds exactly.
_TIGHTENING, _TIGHTENING_SHARE = 1e-6, 0.6
STARTS, MOVES, EVALUATIONS, RESCORES, FINAL_DRAWS = range(5)


class Ranking(NamedTuple):
    """How a constrained swarm weighs violations. Results never do."""

    scales: Array  # the typical size of each constraint's value at the start
    first_slack: Array  # the violation that is tolerated at the start
    record: Record  # the best point by this measure


class SwarmState(NamedTuple):
    """Everything that is one swarm's own."""

    swarm: Swarm
    record: Record
    stream: Stream
    ranking: Ranking | None
    finalists: Array | None  # under noise, the points that may turn out best
    n_spared: Array | None  # candidates that cost no call


class Clock(NamedTuple):
    """Where a run stands. It is the same for all swarms, and so is never batched."""

    step: Array
    turn: Array | None = None  # if a step has several

    @staticmethod
    def at(step: Array, setup: Setup) -> "Clock":
        several = setup.method.sequential or setup.method.n_turns > 1
        return Clock(step, jnp.zeros_like(step) if several else None)

    def next(self, setup: Setup) -> "Clock":
        if self.turn is None:
            return Clock(self.step + 1)
        carry, turn = divmod(self.turn + 1, setup.method.n_turns)
        return Clock(self.step + carry, turn)

    def particles(self, setup: Setup, waits: Array | bool = False) -> Turn:
        return Turn(self.turn, waits) if setup.method.sequential else Turn()


def begin(setup: Setup, key_words: Array, swarm_index: Array | int) -> SwarmState:
    """A swarm at its start. Its draws depend on the key and its index, and on nothing else."""
    box, n_particles = setup.box, setup.method.n_particles
    stream = Stream.from_words(key_words).fold(swarm_index)
    start = setup.method.start(box, stream.fold(STARTS))
    if box.x0 is not None:
        first = (jnp.arange(n_particles) == 0)[None]
        start = start._replace(position=jnp.where(first, box.x0, start.position))
    swarm = Swarm.fresh(start, Score(jnp.zeros(n_particles, setup.cost_dtype)))
    record = Record(box.snap(swarm.position[:, :1])[:, 0], swarm.score.at(0))
    finalists = noise.first_finalists(swarm.position) if setup.noisy else None
    state = SwarmState(
        swarm, record, stream, None, finalists, jnp.int32(0) if setup.may_spare else None
    )
    return state if setup.n_constraints is None else constrained(setup, state)


def constrained(setup: Setup, state: SwarmState) -> SwarmState:
    """A swarm that has evaluated nothing yet, made ready for the constraints of `setup`."""
    zero = jnp.zeros((), setup.box.dtype)
    state = with_scores_like(state, Score(state.record.score.cost, zero))
    scales = jnp.zeros((setup.n_constraints, 1), setup.box.dtype)
    return state._replace(ranking=Ranking(scales, zero, state.record))


def candidates(setup: Setup, state: SwarmState, clock: Clock) -> Array:
    """The points to evaluate next, as columns."""
    points = setup.box.snap(clock.particles(setup).take(state.swarm.position))
    if setup.guesses is None:
        return points
    due, guesses = _guesses(setup, clock)
    return jnp.where(due, guesses, points)


def absorb(
    setup: Setup, state: SwarmState, clock: Clock, evaluation: Evaluation, jacobian: Any = None
) -> SwarmState:
    """Takes in the evaluation of the candidates, updates the bests, and moves."""
    box, turn, swarm = setup.box, clock.particles(setup), state.swarm
    points, position = candidates(setup, state, clock), turn.take(swarm.position)
    if setup.guesses is not None:
        position = jnp.where(_guesses(setup, clock)[0], box.unsnap(points), position)
    scores = plain_scores = evaluation.score(setup.cost_dtype)
    ranking, slack = state.ranking, None
    if ranking is not None:
        ranking = ranking._replace(scales=_scales(ranking.scales, evaluation))
        scores = evaluation.score(setup.cost_dtype, ranking.scales)
    everyone = turn.put((swarm.position, swarm.score), (position, scores))
    swarm = swarm._replace(position=everyone[0], score=everyone[1])
    if ranking is not None and setup.relaxed:
        ranking, slack = _slack(setup, ranking, clock, swarm.score)

    remembered = swarm.best_position, swarm.best_score, swarm.best_age
    best_position, best_score, age = turn.take(remembered)
    gains = scores.relaxed(slack).beats(best_score.relaxed(slack))
    # Times one, or LLVM would make this a masked store, which is four times slower on AMD CPUs.
    best_position *= ((clock.step >= 0) | ~on_cpu()).astype(box.dtype)
    renewed = (
        jnp.where(gains[None], position, best_position),
        select(gains, scores, best_score),
        jnp.where(gains, 0, age + 1),
    )
    best_position, best_score, age = turn.put(remembered, renewed)
    swarm = swarm._replace(best_position=best_position, best_score=best_score, best_age=age)

    coming, bests = clock.next(setup), best_score.relaxed(slack)
    leader = bests.argbest()
    leader_position = columns(best_position, leader)
    if turn.particle is None:
        # Read from before the bests are renewed, one GPU kernel can renew them and move.
        parts = jnp.broadcast_to(gains, position.shape), position, remembered[0]
        is_new, new, old = (columns(part, leader) for part in parts)
        early = jnp.where(is_new, new, old)
        leader_position = jnp.where(on_cpu(), leader_position, early)
    if ranking is None and box.logarithmic is None:
        # The cheapest way, where snapping again gives the very point that was evaluated.
        rival = Record(box.snap(leader_position)[:, 0], best_score.at(leader))
        record = ranked_record = _better(state.record, rival)
    else:
        record = ranked_record = _better(state.record, _best_of(points, plain_scores))
    if ranking is not None:
        ranked_record = _better(ranking.record, _best_of(points, scores))
        ranking = ranking._replace(record=ranked_record)

    iteration = coming.step - 1 if setup.method.sequential else clock.step
    stream = state.stream.fold(MOVES).fold(iteration)
    context = Context(
        box=box,
        stream=stream if setup.method.sequential or clock.turn is None else stream.fold(clock.turn),
        iteration=iteration
        if setup.guesses is None
        else jnp.maximum(iteration - n_guess_steps(setup) + 1, 0),
        progress=_progress(setup, iteration),
        scores=swarm.score.relaxed(slack),
        bests=bests,
        leader=leader,
        leader_position=leader_position,
        record=Record(
            box.unsnap(ranked_record.position[:, None])[:, 0], ranked_record.score.relaxed(slack)
        ),
        turn=coming.particles(setup, waits=iteration < 0),
        slack=slack,
        candidates=points,
        evaluation=evaluation,
        jacobian=jacobian,
    )
    finalists, n_spared = state.finalists, state.n_spared
    if finalists is not None:
        finalists = noise.finalists(
            finalists,
            swarm.position,
            best_position,
            clock.step.astype(box.dtype) * setup.method.n_turns,
        )
    if n_spared is not None and evaluation.called is not None:
        n_spared += (~evaluation.called).sum(dtype=jnp.int32)
    return SwarmState(
        _moved(setup, swarm, context), record, state.stream, ranking, finalists, n_spared
    )


def take_turn(
    setup: Setup, state: SwarmState, clock: Clock, objective: Objective, wanted: Array | bool = True
) -> SwarmState:
    """Asks, evaluates and absorbs. Plain Python functions are not called unless `wanted`."""
    points = candidates(setup, state, clock)
    evaluation = objective(points, keys_for(objective, state, clock, points), wanted)
    if evaluation.gradient is not None:
        evaluation = evaluation._replace(gradient=evaluation.gradient * setup.box.slopes(points))

    def jacobian(position: Array) -> Array:
        points = setup.box.snap(position)
        return objective.jacobians(points) * setup.box.slopes(points)[None]

    return absorb(
        setup, state, clock, evaluation, jacobian if setup.method.needs_jacobian else None
    )


def step(
    setup: Setup, state: SwarmState, clock: Clock, objective: Objective, wanted: Array | bool = True
) -> SwarmState:
    """All the turns of one step."""
    if clock.turn is None:
        return take_turn(setup, state, clock, objective, wanted)

    def one(state: SwarmState, turn: Array) -> tuple[SwarmState, None]:
        return take_turn(setup, state, Clock(clock.step, turn), objective, wanted), None

    return jax.lax.scan(one, state, jnp.arange(setup.method.n_turns, dtype=jnp.int32))[0]


def rescore(setup: Setup, state: SwarmState, clock: Clock, objective: Objective) -> SwarmState:
    """Evaluates the remembered bests again, for an objective that has changed."""
    swarm, record = state.swarm, state.record
    points = jnp.hstack([setup.box.snap(swarm.best_position), record.position[:, None]])
    keys = keys_for(objective, state, clock, points, RESCORES)
    scores = objective(points, keys, True).score(setup.cost_dtype)
    swarm = swarm._replace(best_score=scores.at(jnp.s_[:-1]))
    return state._replace(swarm=swarm, record=_best_of(points, scores))


def keys_for(
    objective: Objective, state: SwarmState, clock: Clock, points: Array, use: int = EVALUATIONS
) -> Array | None:
    if not objective.wants_keys:
        return None
    turn = 0 if clock.turn is None else clock.turn
    return state.stream.fold(use).fold(clock.step).fold(turn).keys(points.shape[1])


def n_guess_steps(setup: Setup) -> int:
    return 0 if setup.guesses is None else ceil_div(setup.guesses.shape[1], step_size(setup.method))


def _guesses(setup: Setup, clock: Clock) -> tuple[Array, Array]:
    """Which candidates of this turn are guesses, and those."""
    assert setup.guesses is not None
    n, last = n_candidates(setup.method), setup.guesses.shape[1] - 1
    first = jnp.minimum(clock.step, n_guess_steps(setup)) * step_size(setup.method)
    index = first + n * (0 if clock.turn is None else clock.turn) + jnp.arange(n, dtype=jnp.int32)
    return (index <= last)[None], columns(jnp.asarray(setup.guesses), jnp.minimum(index, last))


def _best_of(points: Array, scores: Score) -> Record:
    index = scores.argbest()
    return Record(columns(points, index)[:, 0], scores.at(index))


def _better(record: Record, rival: Record) -> Record:
    return select(rival.score.beats(record.score), rival, record)


def _moved(setup: Setup, swarm: Swarm, context: Context) -> Swarm:
    moved, unordered = setup.method.move(swarm, context), setup.box.unordered
    if unordered is None or setup.method.moves_unordered:
        return moved
    turn, stream = context.turn, context.stream.fold(-4)
    own, leader = turn.take(swarm.best_position), context.record.position[:, None]
    stream = stream if turn.particle is None else stream.fold(turn.particle)
    position = jnp.where(
        unordered, discrete.follow(own, leader, setup.box, stream), turn.take(moved.position)
    )
    return moved._replace(position=turn.put(moved.position, position))


def _progress(setup: Setup, iteration: Array) -> Array:
    last = jnp.maximum(setup.n_iter - 1, 1)
    return jnp.clip(iteration, 0, last).astype(setup.box.dtype) / last.astype(setup.box.dtype)


def _scales(scales: Array, evaluation: Evaluation) -> Array:
    """A constraint's scale is set by the first values of it that are not all zero."""
    sizes = jnp.abs(evaluation.constraints())
    sizes = jnp.where(sizes < jnp.inf, sizes / sizes.shape[1], 0).sum(1, keepdims=True)
    return jnp.where(scales > 0, scales, sizes)


def _slack(setup: Setup, ranking: Ranking, clock: Clock, scores: Score) -> tuple[Ranking, Array]:
    """The violation that is tolerated now (after Takahama and Sakai, 2006)."""
    assert scores.violation is not None
    typical = jnp.where(scores.ranks() <= len(scores.cost) // 5, scores.violation, 0)
    typical = jnp.where(typical < jnp.inf, typical, 0).max()
    first = jnp.where(clock.step == 0, typical, ranking.first_slack)
    share = _progress(setup, clock.step) / _TIGHTENING_SHARE
    return ranking._replace(first_slack=first), jnp.where(share < 1, first * _TIGHTENING**share, 0)
