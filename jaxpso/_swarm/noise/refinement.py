"""A descent on the mean within the constraints: what it evaluates, and where it has got to.

    [ the particles of `Pairs`, of which the last evaluates the answer | those of `Repair` ]

The average of the descent need not meet a constraint that has no noise. So its estimate is the
nearest point that has met those, and the particles of `Repair` make such points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Evaluation, spared_cost
from jaxpso._flat.score import Score
from jaxpso._jax.trees import PyTree
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns
from jaxpso._swarm.noise.descent import DescentMode, NoisyDescent, around
from jaxpso._swarm.noise.lagrangian import Lagrangian
from jaxpso._swarm.noise.retreat import Retreat
from jaxpso._swarm.noise.shortlist import Favourite
from jaxpso._swarm.noise.sizes import running_rms
from jaxpso._swarm.noise.statistics import Draws
from jaxpso._swarm.noise.timetable import Timetable

# In a race, the furthest neighbour of the estimate lies this many steps downhill.
_FURTHEST_NEIGHBOUR = 1.6
# The average moves by less than this share of that distance in an iteration. So if the estimate is
# further from the average, a constraint holds it back.
_HELD_BACK_SHARE = 0.2
# The multipliers must move more slowly than the mean does, or the two would oscillate.
_MULTIPLIER_RATE = 0.2


class Refinement(NamedTuple):
    """A descent with all that keeps it feasible. The multipliers outlast a single descent.

    Attributes:
        descent: The descent on the mean.
        anchor: The position at which it began. Its choices and orders stay as they are there.
        nearest: Its estimate of the minimum, as the objective gets it.
        nearest_limits: The constraints there, as `limits_of` gives them.
        noise: The standard deviation of the cost at the mean, from key to key.
        retreat: What keeps the descent away from failures.
        lagrangian: What keeps it within the constraints, or None if there are none.
        repair: The memory of `Repair`, or None if no particles repair.
        repairing: The next positions of those particles.
    """

    descent: NoisyDescent
    anchor: Array
    nearest: Array
    nearest_limits: Array
    noise: Array
    retreat: Retreat
    lagrangian: Lagrangian | None
    repair: PyTree
    repairing: Array | None

    @staticmethod
    def unstarted(
        timetable: Timetable, box: Box, n_constraints: int | None, dtype: DTypeLike, stream: Stream
    ) -> "Refinement":
        """Returns a placeholder with the right shapes, for the steps before the first descent."""
        gaussian = around(box.start_lower, 1.0, box)
        repair = timetable.repair.start(box, stream) if timetable.repair else None
        return Refinement(
            descent=NoisyDescent.of(gaussian, timetable.pairs),
            anchor=gaussian.mean,
            nearest=box.snap(gaussian.mean),
            nearest_limits=jnp.zeros((n_constraints or 0) + timetable.n_equalities, dtype),
            noise=jnp.zeros((), box.dtype),
            retreat=Retreat.none(box),
            lagrangian=Lagrangian.unknown(n_constraints, box.dtype) if n_constraints else None,
            repair=repair and repair.memory,
            repairing=repair and repair.position,
        )

    def begun(
        self, point: Array, limits: Array, shape: Gaussian, timetable: Timetable, box: Box
    ) -> "Refinement":
        """Begins a descent from `point`, whose constraints are `limits`. The multipliers stay."""
        centre = box.unsnap(point)
        lagrangian = self.lagrangian
        if lagrangian is not None:
            lagrangian = lagrangian._replace(levels=limits[: len(lagrangian.levels)])
        return self._replace(
            descent=NoisyDescent.of(shape._replace(mean=centre), timetable.pairs),
            anchor=centre,
            nearest=point,
            nearest_limits=limits,
            noise=jnp.zeros_like(self.noise),
            retreat=Retreat.none(box),
            lagrangian=lagrangian,
        )

    def with_noise(self, of_limits: Array) -> "Refinement":
        """Takes note of the noise that a race has shown, in the rows of `limits_of`."""
        if self.lagrangian is None:
            return self
        noise = of_limits[: len(self.lagrangian.levels)]
        return self._replace(lagrangian=self.lagrangian._replace(noise_in_a_race=noise))

    def average(self, box: Box) -> Array:
        """Returns the descent's average, as the objective gets it."""
        return box.snap(anchored(self.descent.average, self.anchor, box))

    def points(self, answer: Array, timetable: Timetable, box: Box) -> Array:
        """Returns the candidates of the next step, laid out as at the top of this file."""
        position = anchored(self.descent.positions(timetable.pairs, box), self.anchor, box)
        repairing = [] if self.repairing is None else [box.snap(self.repairing)]
        return jnp.hstack([box.snap(position), answer, *repairing])

    def favourite(self, box: Box) -> Favourite:
        """Returns the estimate as the favourite of a race.

        Its neighbours lie downhill. If the average breaks a constraint, they lie on the way to the
        average instead.
        """
        descent = self.descent
        gaussian = descent.gaussian
        downhill = _FURTHEST_NEIGHBOUR * descent.downhill_step(box)
        if self.lagrangian is not None:
            downhill *= self.lagrangian.useful_share()
        to_average = box.between(self.nearest, self.average(box))
        widths = box.scale * gaussian.step * jnp.sqrt(gaussian.variances())
        lengths = [jnp.linalg.norm(box.in_units(way)) for way in (to_average, downhill)]
        is_held_back = lengths[0] > _HELD_BACK_SHARE * lengths[1]
        if box.unordered is not None:
            widths = jnp.where(box.unordered, 0, widths)
        dtype = self.nearest_limits.dtype
        return Favourite(
            point=self.nearest,
            way=jnp.where(is_held_back, to_average, downhill),
            widths=widths,
            noise=self.noise.astype(dtype),
            noise_of_a_step=descent.sizes.odd.astype(dtype),
        )

    def is_exact(self, n_equalities: int) -> Array:
        """Returns which rows of `limits_of` have no noise."""
        if self.lagrangian is None:
            return jnp.zeros(0, bool)
        is_exact = ~self.lagrangian.is_noisy
        return jnp.concatenate([is_exact, is_exact[len(is_exact) - n_equalities :]])

    def learned(
        self,
        context: Context,
        timetable: Timetable,
        mode: DescentMode,
        n_checks: Array,
        usual_failure_rate: Array,
    ) -> "Refinement":
        """Makes one iteration, from the `candidates` and the `evaluation` of `context`.

        `n_checks` is about how many draws will judge whether the answer is feasible, and
        `usual_failure_rate` is the share of draws that fail everywhere.
        """
        box = context.box
        pairs = timetable.pairs
        draws = Draws.of(context.evaluation)
        n_descending = timetable.n_descending
        z = self.descent.samples.noise
        retreat = self.retreat.after(draws.has_failed[:n_descending], usual_failure_rate, z, pairs)

        costs = draws.cost[:n_descending]
        is_spared = costs == spared_cost(costs.dtype)
        costs = jnp.where(draws.has_failed[:n_descending], jnp.inf, costs).astype(box.dtype)
        # In `usable`, a failure says nothing about the slope. In `costs`, it counts as a high cost.
        usable = pairs.without_spared(costs, is_spared | draws.has_failed[:n_descending])
        costs = pairs.without_failures(pairs.without_spared(costs, is_spared))
        merits = costs
        lagrangian = self.lagrangian
        if lagrangian is not None:
            values = context.evaluation.constraints()[:, :n_descending].astype(box.dtype)
            is_inequality = jnp.arange(len(values)) < len(values) - timetable.n_equalities
            lagrangian = lagrangian.with_sizes_updated(costs, values, is_spared, pairs)
            lagrangian = lagrangian.with_margins(is_inequality, n_checks)
            penalties = lagrangian.penalties(values, is_inequality)
            merits = pairs.without_failures(costs + penalties)
            rate = _MULTIPLIER_RATE * self.descent.gain
            rate = rate * pairs.n_pairs / (pairs.n_pairs + box.n_dims)
            lagrangian = lagrangian.with_multipliers_updated(
                pairs.at_mean(values), is_inequality, rate
            )
            # Ranks would hold a noisy constraint in a typical draw, and not in the mean.
            mode = mode._replace(by_costs=mode.by_costs | lagrangian.is_noisy.any())

        retreat = retreat.near_an_edge(is_spared.any())
        descent = self.descent.learned(merits.astype(box.dtype), pairs, box, mode)
        descent = retreat.applied(descent.with_downhill_updated(usable, pairs), box)
        at_mean = pairs.at_mean(usable)
        noise = running_rms(
            self.noise, (at_mean - jnp.roll(at_mean, 1)) / 2**0.5, self.descent.memory_rate
        )
        after = self._replace(descent=descent, noise=noise, retreat=retreat, lagrangian=lagrangian)
        after = after._with_nearest(context.candidates, draws, timetable, box)
        return after._repaired(context, draws, timetable)

    def _with_nearest(
        self, points: Array, draws: Draws, timetable: Timetable, box: Box
    ) -> "Refinement":
        """Updates the estimate.

        It is the point nearest to the average that has met the constraints without noise, or the
        average itself if there are no such constraints.
        """
        if self.lagrangian is None:
            return self._replace(nearest=self.average(box))
        # The old estimate comes last, and so loses a tie.
        points = jnp.hstack([points, self.nearest])
        limits = jnp.hstack([draws.limits, self.nearest_limits[:, None]])
        is_exact = self.is_exact(timetable.n_equalities)[:, None]
        violation = jnp.where(is_exact, jnp.maximum(limits, 0), 0).sum(0)
        has_values = jnp.append(~draws.has_failed, True)
        offsets = box.in_units(box.between(self.average(box), points))
        index = Score(jnp.abs(offsets).sum(0), jnp.where(has_values, violation, jnp.inf)).argbest()
        nearest = jnp.where(is_exact.any(), columns(points, index), self.average(box))
        return self._replace(nearest=nearest, nearest_limits=limits[:, index])

    def _repaired(self, context: Context, draws: Draws, timetable: Timetable) -> "Refinement":
        """Moves the particles of `Repair` by Newton steps on the constraints without noise."""
        if timetable.repair is None or self.lagrangian is None:
            return self
        evaluation = _with_constraints_met(context.evaluation, self.lagrangian.is_noisy)
        position = context.box.unsnap(context.candidates)
        score = evaluation.score(draws.cost.dtype)
        swarm = Swarm.fresh(Start(position, position), score)._replace(score=score)
        repaired = timetable.repair.repaired(
            swarm, self.repair, context._replace(evaluation=evaluation)
        )
        repairing = anchored(repaired.position, self.anchor, context.box)
        return self._replace(repair=repaired.memory, repairing=repairing)


def anchored(position: Array, anchor: Array, box: Box) -> Array:
    """Returns `position` within the box, and with the choices and orders of `anchor`."""
    position = box.clip(position)
    return position if box.unordered is None else jnp.where(box.unordered, anchor, position)


def _with_constraints_met(evaluation: Evaluation, is_left_out: Array) -> Evaluation:
    """Replaces each constraint that `is_left_out` by a constant value that meets it."""
    inequalities, equalities = evaluation.inequalities, evaluation.equalities
    if inequalities is not None:
        inequalities = jnp.where(is_left_out[: len(inequalities), None], -1, inequalities)
    if equalities is not None:
        equalities = jnp.where(is_left_out[-len(equalities) :, None], 0, equalities)
    return evaluation._replace(inequalities=inequalities, equalities=equalities)
