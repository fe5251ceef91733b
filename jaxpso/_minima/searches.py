"""The local searches as they are kept in NumPy between two rounds, with a row for each."""

from typing import Any, NamedTuple

import numpy as np

from jaxpso._minima.batches import Batches
from jaxpso._minima.methods import LocalSearchState
from jaxpso._minima.points import EvaluatedPoints
from jaxpso._swarm.methods.default.matrix_adaptation import MOST_DIMS_FOR_MATRIX, Gaussian

# A search is given up if, at its present pace, it would not reach its aim in this many rounds.
_PATIENCE = 30


class NudgeTest(NamedTuple):
    """The test of whether a point at which a search has converged is a minimum.

    Every field has a row for each search. `nudges.py` carries the test out.
    """

    point: EvaluatedPoints
    rounding: np.ndarray  # Costs that differ by less than this are equal.
    length: np.ndarray  # The nudge is this long. It is 0 for a search that tests nothing.
    direction: np.ndarray  # The nudge goes this way. The vector may have any length.
    rise: np.ndarray  # The first nudge raised the cost by this much.
    is_second: np.ndarray  # The search is running from the second of the two nudges.
    is_beaten: np.ndarray  # The first nudge led to a lower cost.
    is_creased: np.ndarray  # The cost has a kink or a jump at the point.

    @staticmethod
    def none(point: EvaluatedPoints) -> "NudgeTest":
        """Returns placeholders for searches that test nothing."""
        zeros = np.zeros(point.size)
        return NudgeTest(point, zeros, zeros, 0 * point.unit, zeros, *[zeros > 0] * 3)


class Searches(NamedTuple):
    """The local searches that have begun and not yet ended. Every field has a row for each."""

    best: EvaluatedPoints  # This is the best point of the last round.
    cost_before: np.ndarray  # This is the best cost of the round before that.
    state: LocalSearchState
    test: NudgeTest
    age: np.ndarray  # It is counted in rounds.

    @property
    def size(self) -> int:
        return self.best.size

    @property
    def is_testing(self) -> np.ndarray:
        return self.test.length > 0

    @property
    def radius(self) -> np.ndarray:
        """Returns the typical distance of a particle from the mean, in widths of the box."""
        gaussian = self.state.gaussian
        return gaussian.step * np.linalg.norm(gaussian.factor, axis=(1, 2))

    def advanced(self, batches: Batches) -> "Searches":
        """Returns the searches after one more round."""
        best, state = batches.advance(self.state)
        return Searches(best, self.best.cost, state, self.test, self.age + 1)

    def cannot_reach(self, aim: np.ndarray | float) -> np.ndarray:
        """Returns a mask of the feasible searches that fall too slowly to reach the cost `aim`."""
        with np.errstate(invalid="ignore"):  # A search that has failed has infinite costs.
            pace = np.abs(self.cost_before - self.best.cost) + self.state.spread
            pace += np.finfo(self.state.spread.dtype).eps * np.abs(self.best.cost)
            return self.best.is_feasible & (self.best.cost - _PATIENCE * pace > aim)


def begun(
    starts: EvaluatedPoints, radius: np.ndarray, shape: np.ndarray, batches: Batches
) -> Searches:
    """Returns new searches, whose particles lie about `radius` from their `starts`.

    `shape` has the factor of each search's Gaussian. Its size does not matter.
    """
    dtype = batches.box.dtype
    # The fields of `Gaussian` are declared as JAX arrays, but between rounds they hold NumPy's.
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
    state = LocalSearchState(
        gaussian,
        spread=zeros,
        least_spread=zeros + np.inf,
        n_level=zeros.astype(np.int32),
        lowest=zeros + np.inf,
        n_idle=zeros.astype(np.int32),
        has_converged=zeros.astype(bool),
    )
    return Searches(starts, starts.cost, state, NudgeTest.none(starts), age=zeros)


def round_shape(points: EvaluatedPoints) -> np.ndarray:
    """Returns the factor of a round Gaussian for each point: the identity, or its diagonal."""
    count, n_dims = points.unit.shape
    one = np.ones((n_dims, 1)) if n_dims > MOST_DIMS_FOR_MATRIX else np.eye(n_dims)
    return np.broadcast_to(one, (count, *one.shape))
