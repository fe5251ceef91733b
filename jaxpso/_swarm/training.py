"""Makes one update of `as_optax`: a step of its method, or of a descent on the mean over batches.

The method makes the updates at first. Whenever the loss has changed, some fixed probes are
evaluated too, from which `noise/batches.py` decides whether the descent is to take over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._evaluate.objective import Objective
from jaxpso._flat.box import Box
from jaxpso._flat.score import Record, Score
from jaxpso._jax.hints import only_if
from jaxpso._jax.trees import broadcasting, select
from jaxpso._swarm import following
from jaxpso._swarm.core.state import RACES
from jaxpso._swarm.following import Follower
from jaxpso._swarm.noise import batches
from jaxpso._swarm.noise.batches import LossChanges, TrackingDescent
from jaxpso._swarm.noise.pairs import Pairs

# The descent has no race to check its estimate, so it gets at least this many particles.
_LEAST_PARTICLES = 16


class Averaging(NamedTuple):
    """What `as_optax` needs to find out that its loss is noisy, and to minimize the mean.

    Attributes:
        is_on: Whether the descent makes the next update, and not the method.
        box: The box with the first start region, which a restart of the method does not change.
        probes: The fixed points whose costs show how the loss changes.
        changes: The statistics of those changes.
        tracker: The descent on the mean.
    """

    is_on: Array
    box: Box
    probes: Array
    changes: LossChanges
    tracker: TrackingDescent


def _pairs(follower: Follower) -> Pairs:
    """Returns the descent's layout. All particles see one batch, so it needs only one group."""
    n_particles = max(follower.setup.step_size, _LEAST_PARTICLES)
    return Pairs(n_pairs=(n_particles - 2) // 2, n_groups=1)


@broadcasting
def initial_averaging(follower: Follower) -> Averaging:
    box = follower.setup.box
    stream = follower.state.stream.fold(RACES)
    tracker = TrackingDescent.around(box.start_lower, _pairs(follower), box, stream)
    probes = batches.probes_in(box, stream.fold(-1))
    return Averaging(jnp.bool_(False), box, probes, LossChanges.none(box), tracker)


def update(
    follower: Follower, averaging: Averaging, objective: Objective, checksum: Array
) -> tuple[Follower, Averaging]:
    """Makes one update, after which the record holds the parameters and their present loss."""

    def by_method() -> tuple[Follower, Array, Array]:
        after, rescoring = following.step_and_rescore(
            follower, objective, checksum, ~averaging.is_on
        )
        return after, rescoring[0], _reordered(follower, rescoring)

    def by_descent() -> tuple[Follower, TrackingDescent]:
        return _descended(follower, averaging, objective)

    zero = jnp.zeros((), averaging.box.dtype)
    descended, tracker = only_if(averaging.is_on, by_descent, (follower, averaging.tracker))
    after, loss, reordered = only_if(~averaging.is_on, by_method, (descended, zero, zero))
    averaging = averaging._replace(tracker=tracker)

    def probed() -> tuple[Follower, Averaging]:
        costs = objective(averaging.probes, None, is_due).cost
        return _switched(after, averaging, costs, loss, reordered)

    is_due = averaging.is_on | ((after.change_history.n_quiet == 0) & (follower.n_steps > 0))
    return only_if(is_due, probed, (after, averaging))


@broadcasting
def _reordered(before: Follower, rescoring: Array) -> Array:
    """Returns how much the new costs of `following.probes` have reordered the personal bests."""
    old = before.state.swarm.best_score.cost
    return batches.share_reordered(old, rescoring[1 : 1 + len(old)])


def _descended(
    follower: Follower, averaging: Averaging, objective: Objective
) -> tuple[Follower, TrackingDescent]:
    """Takes one step of the descent, and makes its estimate the follower's record."""
    box = averaging.box
    pairs = _pairs(follower)
    points = broadcasting(averaging.tracker.points)(pairs, box)
    costs = objective(points, None, averaging.is_on).cost
    stream = follower.state.stream.fold(RACES).fold(follower.n_steps)
    tracker = broadcasting(averaging.tracker.after)(costs.astype(box.dtype), pairs, box, stream)

    record = Record(points[:, -1], Score(costs[-1].astype(follower.setup.cost_dtype)).cleaned())
    change_history = follower.change_history._replace(
        n_earlier=follower.change_history.n_earlier + 1
    )
    return follower._replace(
        state=follower.state._replace(record=record), change_history=change_history
    ), tracker


@broadcasting
def _switched(
    follower: Follower, averaging: Averaging, costs: Array, loss: Array, reordered: Array
) -> tuple[Follower, Averaging]:
    """Takes in the `costs` of the probes, and decides who makes the next update."""
    box = averaging.box
    costs = costs.astype(box.dtype)
    is_same = ((costs == averaging.changes.costs) | jnp.isnan(costs)).all() & averaging.is_on
    changes = select(is_same, averaging.changes, averaging.changes.after(costs, loss, reordered))
    change_history = follower.change_history
    n_quiet = jnp.where(is_same, change_history.n_quiet + 1, 0)
    follower = follower._replace(change_history=change_history._replace(n_quiet=n_quiet))

    # The method goes on from the descent's estimate, which it sees as its record.
    has_jumped = averaging.is_on & averaging.tracker.has_lost_its_goal
    starts_anew = has_jumped | (n_quiet >= following.N_QUIET_STEPS)
    is_on = jnp.where(averaging.is_on, ~(changes.are_a_goal | starts_anew), changes.are_noise)
    centre = box.unsnap(follower.state.record.position[:, None])
    stream = follower.state.stream.fold(RACES).fold(-follower.n_steps)
    fresh = TrackingDescent.around(centre, _pairs(follower), box, stream)
    return follower, averaging._replace(
        is_on=is_on,
        changes=select(starts_anew, LossChanges.none(box), changes),
        tracker=select(averaging.is_on, averaging.tracker, fresh),
    )
