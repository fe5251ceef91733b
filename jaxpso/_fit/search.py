"""The three parts of an iteration of a fit: start a descent, take steps, and judge the result.

`LevenbergMarquardt` makes one descent. The default makes one after another (multistart; Rinnooy Kan
and Timmer, 1987), each from the lowest of some candidates, until `evidence.is_enough`. A start is
of one of three kinds:

- An independent start takes samples of the whole box (`starts.samples`).
- A hop redraws a few coordinates of the best point (`starts.hops`), or resumes a paused descent.
- A scan tests_order for a jump of the cost along one coordinate (`jumps.candidates`).

Each function leaves the fits that are not `wanted` as they are, and the draws of a fit depend only
on its key and on how many descents it has made. So its answer does not depend on its batch.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._fit import evidence, jumps, starts
from jaxpso._fit.local import descent as descents
from jaxpso._fit.local import differences, linear
from jaxpso._fit.local.linearization import score_of
from jaxpso._fit.local.model import FitModel
from jaxpso._fit.setup import FitSetup
from jaxpso._fit.state import FitState, MultistartState
from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._jax.hints import any_in_batch, on_cpu, prevent_fusion
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import select
from jaxpso._numerics.draws import Stream

_FIRST_INDEPENDENT = 2  # This many descents start independently before the first hop.
_LONGEST_DESCENT = 200  # After this many steps a descent is paused, so other starts get a turn.
_MOST_FOR_SAMPLING = 8  # With more parameters, a sample seldom lies in the lowest basin.
# One start in this many is independent, and the others are hops. Samples confirm a minimum, and
# hops improve on it. The second number holds where samples seldom find the lowest basin.
_INDEPENDENT_EVERY = 2
_INDEPENDENT_EVERY_IF_HARD = 4
# The single residuals of this many candidates are inspected. They show whether the data points are
# in order, and which residuals are zero only at the minimum.
_N_INSPECTED = 4
# The order is tested at this many starts. Among many more, a few would look smooth by chance.
_STARTS_INSPECTED = 4
_MOST_FAILED_SAMPLES = 2048  # A fit is given up if none of this many has a finite cost.
# Candidates are evaluated in groups of up to this many values. More would leave a CPU's cache.
_MOST_VALUES_AT_ONCE = 2**16


def start_at(state: FitState, position: Array, wanted: Array) -> FitState:
    """Begins a new descent at `position` for the `wanted` fits. Its first step evaluates it."""
    descent = state.descent
    descent = descent._replace(
        trial=jnp.where(wanted, position, descent.trial),
        n_steps=jnp.where(wanted, 0, descent.n_steps),
        has_ended=descent.has_ended & ~wanted,
    )
    return state._replace(descent=descent)


def candidates(setup: FitSetup, state: FitState, key_words: Array) -> Array:
    """Returns positions of shape (K, n, B). The next descent starts at the lowest of them."""
    assert state.search is not None
    n_descents = state.search.evidence.n_descents
    stream = Stream.from_words(key_words).fold(state.swarm_index).fold(n_descents)
    stream = Stream(*prevent_fusion(jnp.stack(stream)))
    fresh = starts.samples(setup.box, stream, setup.n_candidates)
    hops = starts.hops(state.search.best, fresh, setup.box, stream, state.search.evidence)
    hops = jnp.where(
        prevent_fusion(_resumes_paused(state.search)), state.search.best.position, hops
    )
    if (scans := state.search.scans) is not None:
        line = jumps.candidates(state.search.best, scans, setup.box, stream, setup.n_candidates)
        hops = jnp.where(scans.is_due, line, hops)
    chosen = jnp.where(prevent_fusion(_is_independent(state.search)), fresh, hops)
    return setup.box.clip(setup.box.wrap(chosen))


def start_at_lowest(state: FitState, model: FitModel, points: Array, wanted: Array) -> FitState:
    """Evaluates `points` of shape (K, n, B), and starts a descent at the best of them."""
    norm = state.descent.point.norm
    # Scale before squaring, to stay in range. The first start has no scale yet.
    unit = linear.safe_scale(jnp.where((norm > 0) & (norm < jnp.inf), norm, 1))
    size = _group_size(model, points.shape)
    n_inspected = ceil_div(_N_INSPECTED, len(points) // size)  # Each group contributes this many.

    def evaluated(points: Array) -> tuple[Score, Array, Array]:
        """Returns a group's scores, its count of nonzero residuals, and neighbouring pairs."""
        values = model.values(points, wanted)
        # This keeps the order of axes that the model computes in, which spares a transposed copy.
        squares = (values.residuals.T * (1 / unit)[:, None, None]) ** 2
        norms = unit * jnp.sqrt(squares.sum(-1).T)
        # These are stored, or else XLA would evaluate the model again for each use.
        inspected = prevent_fusion(values.residuals[:, :n_inspected])
        n_points = ((inspected * (1 / unit)) ** 2 > 0).any(1).sum(0, dtype=jnp.int32)
        return score_of(norms, values.inequalities), n_points, evidence.neighbours(inspected)

    groups = points.reshape(len(points) // size, size, *points.shape[1:])
    scores, n_points, pairs = jax.lax.map(evaluated, groups)
    scores = jax.tree.map(lambda part: part.reshape(len(points), len(wanted)), scores)
    is_lowest = jnp.arange(len(points), dtype=jnp.int32)[:, None] == scores.argbest()
    position = model.box.unsnap(jnp.where(is_lowest[:, None], points, 0).sum(0))
    state = start_at(state, position, wanted)
    if (search := state.search) is not None:
        tests_order = wanted & ~search.is_in_order
        tests_order &= search.evidence.n_descents < _STARTS_INSPECTED
        pairs = pairs[: ceil_div(_N_INSPECTED, n_inspected)]
        is_in_order = jax.lax.cond(
            ~on_cpu() | any_in_batch(tests_order.any()),  # An accelerator would wait at a branch.
            lambda: tests_order & evidence.are_in_order(jnp.concatenate(list(pairs), 2)),
            lambda: tests_order,
        )
        search = search._replace(
            has_nan_data=jnp.where(wanted, model.has_nan_data(), search.has_nan_data),
            is_in_order=search.is_in_order | is_in_order,
        )
        state = state._replace(search=search)
    return state._replace(
        n_points=jnp.maximum(state.n_points, jnp.where(wanted, n_points.max(0), 0)),
        n_evals=state.n_evals + jnp.where(wanted, jnp.int32(len(points)), 0),
    )


def step(setup: FitSetup, state: FitState, model: FitModel, wanted: Array) -> FitState:
    """Takes one step of each `wanted` descent that has not ended.

    Under multistart, this also ends a descent that cannot improve on the best minimum, and pauses
    one that is very long.
    """
    wanted &= ~state.descent.has_ended
    # A fit with no guess, or one that only fills up the batch, must not leave the box either.
    position = setup.box.clip(state.descent.trial)
    limits = limits_of_differences(setup, state)
    trial = model.linearize(position, wanted, limits)
    search = state.search
    if search is not None and search.scans is not None:
        lowest = jnp.minimum(search.best.norm, state.descent.point.norm)
        scans = jumps.note_outlier(search.scans, trial, wanted & (trial.norm < lowest))
        search = search._replace(scans=scans)
    trial = trial._replace(peak=None)
    has_no_guess = jnp.isnan(state.descent.trial).any(0)
    trial = trial._replace(score=select(has_no_guess, trial.score.unknown(), trial.score))
    descent = descents.update(state.descent, trial, setup.box)
    if not setup.has_derivatives:
        # A descent begins only with differences that suit the model. Until it has those, it
        # evaluates its start again with shorter ones. Longer ones are tried only once, since at a
        # jump a step is always either too short or too long.
        is_unsuited = differences.were_too_long(trial, setup.box, limits)
        is_first_try = ~_is_near(state.descent, setup.box)
        is_unsuited |= is_first_try & differences.were_too_short(trial, setup.box, limits)
        again = state.descent._replace(point=trial)
        descent = select(is_unsuited & (state.descent.n_steps == 0), again, descent)

    if search is not None:
        goes_to_the_end = _resumes_paused(search) | _is_scan(search) | (descent.n_steps == 0)
        is_given_up = evidence.cannot_improve(descent, search.best) & ~goes_to_the_end
        has_ended = descent.has_ended | is_given_up | (descent.n_steps >= _LONGEST_DESCENT)
        descent = descent._replace(has_ended=has_ended)
        is_first = wanted & (state.descent.n_steps == 0) & (trial.norm < jnp.inf)
        is_first &= _is_independent(search)
        search = search._replace(start_norm=jnp.where(is_first, trial.norm, search.start_norm))
    n_points = jnp.where(wanted & (trial.norm < jnp.inf), trial.n_points, 0)
    return state._replace(
        descent=select(wanted, descent, state.descent),
        search=search,
        n_points=jnp.maximum(state.n_points, n_points),
        n_evals=state.n_evals + jnp.where(wanted, jnp.int32(setup.calls_in_a_step), 0),
    )


def limits_of_differences(setup: FitSetup, state: FitState) -> differences.StepLimits:
    """Returns the limits for the differences of the next step.

    They come from the last linearization. The start of a new descent may lie far from that, and
    then has no limits.
    """
    point, box = state.descent.point, setup.box
    is_near = _is_near(state.descent, box)
    longest = jnp.where(is_near, differences.longest_steps(point, box), jnp.inf)
    if setup.has_derivatives:  # A derivative of 0 is then exact, and no sign of a short step.
        return differences.StepLimits(longest=longest)
    shortest = jnp.where(is_near, differences.shortest_steps(point, box), 0)
    return differences.StepLimits(shortest, longest)


def _is_near(descent: descents.Descent, box: Box) -> Array:
    """Returns whether the last linearization was made in this descent, or at its start."""
    return (descent.n_steps > 0) | (descent.point.position == box.clip(descent.trial)).all(0)


def conclude(setup: FitSetup, state: FitState, wanted: Array) -> tuple[FitState, Array]:
    """Counts the descents that have ended in this iteration, and returns which fits are done."""
    has_ended = wanted & state.descent.has_ended
    if (search := state.search) is None:
        return state, has_ended
    counted = evidence.count_descent(
        search.evidence, state.descent.point, search.best, _is_independent(search), setup.box
    )
    is_best = has_ended & (state.has_new_best(setup) | _resumes_paused(search))
    scans = search.scans and jumps.count_descent(
        search.scans, state.descent, search.best, setup.box
    )
    search = search._replace(
        best=select(has_ended, state.best(setup), search.best),
        is_paused=jnp.where(is_best, state.descent.n_steps >= _LONGEST_DESCENT, search.is_paused),
        evidence=select(has_ended, counted, search.evidence),
    )
    is_enough = evidence.is_enough(
        search.evidence, search.best, search.start_norm, search.is_in_order, setup.box
    )
    if scans is not None:
        # Scans begin when the search would otherwise end, and put that off while they are needed.
        is_due = jumps.needs_more(scans, search.best, setup.box)
        is_due &= (is_enough | scans.is_due) & ~search.is_paused
        search = search._replace(
            scans=select(has_ended, scans._replace(is_due=is_due), search.scans)
        )
        is_enough &= ~is_due
    has_tried = search.evidence.n_descents >= _MOST_FAILED_SAMPLES // setup.n_candidates
    has_failed = (search.best.norm == jnp.inf) & (has_tried | search.has_nan_data)
    return state._replace(search=search), has_ended & ~search.is_paused & (is_enough | has_failed)


def _is_scan(search: MultistartState) -> Array:
    """Returns whether the present descent, or else the next, starts from a scan."""
    return jnp.zeros_like(search.is_paused) if search.scans is None else search.scans.is_due


def _is_independent(search: MultistartState) -> Array:
    """Returns whether the present descent, or else the next, starts from samples of the box."""
    number = search.evidence.n_descents
    n_dims = len(search.best.position)
    sampling_works = (n_dims <= _MOST_FOR_SAMPLING) | (2 * search.evidence.n_hits >= number)
    is_due = number % jnp.where(sampling_works, _INDEPENDENT_EVERY, _INDEPENDENT_EVERY_IF_HARD) == 1
    is_due |= (number < _FIRST_INDEPENDENT) | (search.best.norm == jnp.inf)
    return is_due & ~_is_scan(search)


def _resumes_paused(search: MultistartState) -> Array:
    """Returns whether a paused descent goes on, which it does in the place of every other hop."""
    return search.is_paused & ~_is_independent(search) & (search.evidence.n_hops % 2 == 0)


def _group_size(model: FitModel, shape: tuple[int, ...]) -> int:
    """Returns how many of the K candidates to evaluate at once, which is a divisor of K.

    Plain Python gets all of them, to keep its workers busy.
    """
    count, _, n_fits = shape
    if model.objective.columns is not None:
        return count
    n_values = _MOST_VALUES_AT_ONCE
    if model.busy_bytes is not None:
        n_values = model.busy_bytes // model.box.dtype.itemsize
    most = max(n_values // (model.objective.widest * max(n_fits, 1)), 1)
    return max(size for size in range(1, min(most, count) + 1) if count % size == 0)
