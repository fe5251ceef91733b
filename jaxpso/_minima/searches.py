"""The searches between two rounds, with a row for each."""

from typing import Any, NamedTuple

import numpy as np

from jaxpso._minima.batches import Batches
from jaxpso._minima.methods import LocalSearchState
from jaxpso._minima.points import EvaluatedPoints
from jaxpso._swarm.methods.default.matrix_adaptation import MOST_DIMS_FOR_MATRIX, Gaussian

_PATIENCE = 30  # rounds, at its present pace, in which a search must be able to reach its aim


class Claim(NamedTuple):
    """A point at which a search has converged. `claims.py` puts it to the test."""

    point: EvaluatedPoints
    rounding: np.ndarray  # costs that differ by less are equal
    nudge: np.ndarray  # its length; 0 for a search without a claim
    way: np.ndarray  # its direction
    rise: np.ndarray  # of the cost, with the first nudge
    is_second: np.ndarray  # the nudge is
    is_beaten: np.ndarray  # the first nudge led to a lower cost
    is_creased: np.ndarray  # the cost has a kink or a jump at the point

    @staticmethod
    def none(point: EvaluatedPoints) -> "Claim":
        zeros = np.zeros(point.size)
        return Claim(point, zeros, zeros, 0 * point.unit, zeros, *[zeros > 0] * 3)


class Searches(NamedTuple):
    best: EvaluatedPoints  # of the last round
    cost_before: np.ndarray  # that of the round before
    course: LocalSearchState
    claim: Claim
    age: np.ndarray  # in rounds

    @property
    def size(self) -> int:
        return self.best.size

    @property
    def has_claim(self) -> np.ndarray:
        return self.claim.nudge > 0

    @property
    def radius(self) -> np.ndarray:
        """The typical distance of a particle from the mean."""
        gaussian = self.course.gaussian
        return gaussian.step * np.linalg.norm(gaussian.factor, axis=(1, 2))

    def advanced(self, batches: Batches) -> "Searches":
        best, course = batches.advance(self.course)
        return Searches(best, self.best.cost, course, self.claim, self.age + 1)

    def cannot_reach(self, aim: np.ndarray | float) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a search that has failed has infinite costs
            pace = np.abs(self.cost_before - self.best.cost) + self.course.spread
            pace += np.finfo(self.course.spread.dtype).eps * np.abs(self.best.cost)
            return self.best.is_feasible & (self.best.cost - _PATIENCE * pace > aim)


def begun(
    starts: EvaluatedPoints, radius: np.ndarray, shape: np.ndarray, batches: Batches
) -> Searches:
    """`shape` is the factor of each Gaussian, in any size."""
    dtype = batches.box.dtype
    mean: Any = batches.position(starts.unit)[..., None]
    root_of_dims = np.sqrt(batches.box.n_dims)
    size = np.linalg.norm(shape, axis=(1, 2), keepdims=True) / root_of_dims
    factor: Any = (shape / size).astype(dtype)
    zeros: Any = np.zeros(starts.size, dtype)
    gaussian = Gaussian(
        mean=mean,
        step=(radius / root_of_dims).astype(dtype),
        factor=factor,
        path=np.zeros_like(mean),
        population=zeros + 1,
        pooled=zeros,
        shift=np.zeros_like(mean),
        stretch=np.zeros_like(factor),
    )
    course = LocalSearchState(
        gaussian,
        spread=zeros,
        least_spread=zeros + np.inf,
        n_level=zeros.astype(np.int32),
        lowest=zeros + np.inf,
        n_idle=zeros.astype(np.int32),
        has_converged=zeros.astype(bool),
    )
    return Searches(starts, starts.cost, course, Claim.none(starts), age=zeros)


def round_shape(points: EvaluatedPoints) -> np.ndarray:
    count, n_dims = points.unit.shape
    one = np.ones((n_dims, 1)) if n_dims > MOST_DIMS_FOR_MATRIX else np.eye(n_dims)
    return np.broadcast_to(one, (count, *one.shape))
