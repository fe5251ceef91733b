"""A descent on the mean within the constraints: what it evaluates, and where it has got to.

    [ the particles of `Pairs`, of which the last evaluates the answer | those of `Repair` ]

The average of the descent need not meet a constraint that has no noise. So its estimate is the
nearest point that has met those, and the particles of `Repair` make such points.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Evaluation, spared_cost
from jaxpso._flat.score import Score
from jaxpso._jax.trees import PyTree
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.default.matrix_adaptation import Gaussian
from jaxpso._swarm.methods.swarm import Context, Start, Swarm, columns
from jaxpso._swarm.noise.descent import Moment, NoisyDescent, around
from jaxpso._swarm.noise.lagrangian import Lagrangian
from jaxpso._swarm.noise.retreat import Retreat
from jaxpso._swarm.noise.shortlist import Favourite
from jaxpso._swarm.noise.sizes import renewed
from jaxpso._swarm.noise.statistics import Draws
from jaxpso._swarm.noise.timetable import Timetable

_FURTHEST_NEIGHBOUR = 1.6  # steps
_HELD_BACK = 0.2  # of that distance: the average moves by less from one iteration to the next


class Refinement(NamedTuple):
    """A descent with all that keeps it feasible. The multipliers outlast a single descent."""

    descent: NoisyDescent
    anchor: Array  # where it began, and where its choices and orders stay
    nearest: Array  # its estimate, as the objective gets it
    nearest_limits: Array  # the constraints there, as `limits_of` gives them
    noise: Array  # the standard deviation of the cost at the mean, from key to key
    retreat: Retreat
    lagrangian: Lagrangian | None
    repair: PyTree
    repairing: Array | None  # the next positions of the particles of `Repair`

    @staticmethod
    def unstarted(
        timetable: Timetable, box: Box, n_constraints: int | None, dtype: Any, stream: Stream
    ) -> "Refinement":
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
        """A new descent from `point`, whose constraints are `limits`. It keeps the multipliers."""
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
        return box.snap(anchored(self.descent.average, self.anchor, box))

    def points(self, answer: Array, timetable: Timetable, box: Box) -> Array:
        """The candidates of the next step."""
        position = anchored(self.descent.positions(timetable.pairs, box), self.anchor, box)
        repairing = [] if self.repairing is None else [box.snap(self.repairing)]
        return jnp.hstack([box.snap(position), answer, *repairing])

    def favourite(self, box: Box) -> Favourite:
        """If the average breaks a constraint, the neighbours lie on the way to it."""
        descent = self.descent
        gaussian = descent.gaussian
        downhill = _FURTHEST_NEIGHBOUR * descent.downhill_step(box)
        if self.lagrangian is not None:
            downhill *= self.lagrangian.useful_share()
        to_average = box.between(self.nearest, self.average(box))
        widths = box.scale * gaussian.step * jnp.sqrt(gaussian.variances())
        lengths = [jnp.linalg.norm(box.in_units(way)) for way in (to_average, downhill)]
        is_held_back = lengths[0] > _HELD_BACK * lengths[1]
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
        """Which rows of `limits_of` have no noise."""
        if self.lagrangian is None:
            return jnp.zeros(0, bool)
        is_exact = ~self.lagrangian.is_noisy
        return jnp.concatenate([is_exact, is_exact[len(is_exact) - n_equalities :]])

    def learned(
        self,
        context: Context,
        timetable: Timetable,
        moment: Moment,
        n_checks: Array,
        usual_failures: Array,
    ) -> "Refinement":
        """Takes in the `candidates` and the `evaluation` of `context`."""
        box = context.box
        pairs = timetable.pairs
        draws = Draws.of(context.evaluation)
        n_own = timetable.n_descending
        z = self.descent.samples.noise
        retreat = self.retreat.after(draws.has_failed[:n_own], usual_failures, z, pairs)

        costs = draws.cost[:n_own]
        is_spared = costs == spared_cost(costs.dtype)
        costs = jnp.where(draws.has_failed[:n_own], jnp.inf, costs).astype(box.dtype)
        usable = pairs.without_spared(costs, is_spared | draws.has_failed[:n_own])
        costs = pairs.without_failures(pairs.without_spared(costs, is_spared))
        merits = costs
        lagrangian = self.lagrangian
        if lagrangian is not None:
            values = context.evaluation.constraints()[:, :n_own].astype(box.dtype)
            is_inequality = jnp.arange(len(values)) < len(values) - timetable.n_equalities
            lagrangian = lagrangian.sized(costs, values, is_spared, pairs)
            lagrangian = lagrangian.with_margins(is_inequality, n_checks)
            penalties = lagrangian.penalties(values, is_inequality)
            merits = pairs.without_failures(costs + penalties)
            # The multipliers must move more slowly than the mean does.
            rate = 0.2 * self.descent.gain * pairs.n_pairs / (pairs.n_pairs + box.n_dims)
            lagrangian = lagrangian.raised(pairs.at_mean(values), is_inequality, rate)
            # Ranks would hold a noisy constraint in a typical draw, and not in the mean.
            moment = moment._replace(by_costs=moment.by_costs | lagrangian.is_noisy.any())

        retreat = retreat.near_an_edge(is_spared.any())
        descent = self.descent.learned(merits.astype(box.dtype), pairs, box, moment)
        descent = retreat.applied(descent.facing_downhill(usable, pairs), box)
        at_mean = pairs.at_mean(usable)
        noise = renewed(
            self.noise, (at_mean - jnp.roll(at_mean, 1)) / 2**0.5, self.descent.memory_rate
        )
        after = self._replace(descent=descent, noise=noise, retreat=retreat, lagrangian=lagrangian)
        after = after._with_nearest(context.candidates, draws, timetable, box)
        return after._repaired(context, draws, timetable)

    def _with_nearest(
        self, points: Array, draws: Draws, timetable: Timetable, box: Box
    ) -> "Refinement":
        if self.lagrangian is None:
            return self._replace(nearest=self.average(box))
        points = jnp.hstack([points, self.nearest])  # the old one comes last, and so loses a tie
        limits = jnp.hstack([draws.limits, self.nearest_limits[:, None]])
        is_exact = self.is_exact(timetable.n_equalities)[:, None]
        violation = jnp.where(is_exact, jnp.maximum(limits, 0), 0).sum(0)
        has_values = jnp.append(~draws.has_failed, True)
        offsets = box.in_units(box.between(self.average(box), points))
        index = Score(jnp.abs(offsets).sum(0), jnp.where(has_values, violation, jnp.inf)).argbest()
        nearest = jnp.where(is_exact.any(), columns(points, index), self.average(box))
        return self._replace(nearest=nearest, nearest_limits=limits[:, index])

    def _repaired(self, context: Context, draws: Draws, timetable: Timetable) -> "Refinement":
        """Newton steps can follow only the constraints that have no noise."""
        if timetable.repair is None or self.lagrangian is None:
            return self
        evaluation = _without(context.evaluation, self.lagrangian.is_noisy)
        position = context.box.unsnap(context.candidates)
        score = evaluation.score(draws.cost.dtype)
        swarm = Swarm.fresh(Start(position, position), score)._replace(score=score)
        repaired = timetable.repair.repaired(
            swarm, self.repair, context._replace(evaluation=evaluation)
        )
        repairing = anchored(repaired.position, self.anchor, context.box)
        return self._replace(repair=repaired.memory, repairing=repairing)


def anchored(position: Array, anchor: Array, box: Box) -> Array:
    """`position` within the box, and with the choices and orders of `anchor`."""
    position = box.clip(position)
    return position if box.unordered is None else jnp.where(box.unordered, anchor, position)


def _without(evaluation: Evaluation, is_left_out: Array) -> Evaluation:
    """With these constraints at a constant value that meets them."""
    inequalities, equalities = evaluation.inequalities, evaluation.equalities
    if inequalities is not None:
        inequalities = jnp.where(is_left_out[: len(inequalities), None], -1, inequalities)
    if equalities is not None:
        equalities = jnp.where(is_left_out[-len(equalities) :, None], 0, equalities)
    return evaluation._replace(inequalities=inequalities, equalities=equalities)
