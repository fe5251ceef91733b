"""What a fit carries from one iteration to the next. A checkpoint stores it under these names."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpso._fit.evidence import Evidence
from jaxpso._fit.jumps import Scans
from jaxpso._fit.local.descent import Descent, resolution
from jaxpso._fit.local.linearization import Linearization
from jaxpso._fit.setup import FitSetup
from jaxpso._flat.score import Score
from jaxpso._jax.trees import select

# To replace the minimum that a guess has led to, another must be lower by this many times
# `resolution`, which is the least gain that can be told from rounding.
_RESOLUTIONS_TO_REPLACE = 4
# This caps the resolution, since at a pole the Jacobian makes any gain look like rounding.
_MOST_RESOLUTION = 1e-4


class MultistartState(NamedTuple):
    """What the default search remembers from one descent to the next. `search.py` updates it."""

    best: Linearization  # This is the lowest minimum in which a descent has ended.
    is_paused: Array  # The descent that ended there had not converged, and is to go on.
    evidence: Evidence
    start_norm: Array  # This is the norm of the residuals at the last independent start.
    has_nan_data: Array  # The data hold a number that is not finite, and is no gap.
    is_in_order: Array  # Neighbouring residuals belong to neighbouring points.
    scans: Scans | None  # This is None if the model cannot jump.


class FitState(NamedTuple):
    """All that a fit carries through the loop: its present descent, its search and its counts."""

    swarm_index: Array  # This numbers the fit among the `n_swarms` searches of its problem.
    descent: Descent
    search: MultistartState | None  # This is None for the one descent of `LevenbergMarquardt`.
    n_points: Array  # This is the most residuals that any evaluation has shown not to be zero.
    n_evals: Array

    def best(self, setup: FitSetup) -> Linearization:
        """Returns the best point so far, which may belong to a descent that is still running."""
        if self.search is None:
            return self.descent.point
        return select(self.has_new_best(setup), self.descent.point, self.search.best)

    @property
    def has_converged(self) -> Array:
        """Returns whether a descent has ended in a minimum."""
        if self.search is None:
            return self.descent.has_ended
        return (self.search.best.norm < jnp.inf) & ~self.search.is_paused

    def has_new_best(self, setup: FitSetup) -> Array:
        """Returns whether the present descent is below the lowest minimum so far.

        A model often has equal minima, such as a width of either sign. The one that a guess has led
        to is the one that is meant, so rounding alone must not replace it.
        """
        assert self.search is not None
        best = self.search.best
        evidence = self.search.evidence
        margin = None
        if setup.box.x0 is not None or setup.guesses is not None:
            is_first = (evidence.n_without_gain == evidence.n_descents - 1) & ~self.search.is_paused
            least_gain = jnp.minimum(resolution(best, setup.box), _MOST_RESOLUTION)
            share = _RESOLUTIONS_TO_REPLACE * least_gain
            margin = jnp.where(is_first & (best.norm < jnp.inf), share * best.norm, 0)
        return self.descent.point.score.beats(best.score, margin)


def numpy_full(value: float, *shape: int, dtype: DTypeLike) -> Any:
    """Returns a NumPy array full of `value`, as the first value of a field that holds an `Array`.

    A state starts in NumPy, which compiles nothing, and is traced ever after.
    """
    return np.full(shape, value, dtype)


def unstarted(setup: FitSetup) -> FitState:
    """Returns one fit that has evaluated nothing, in NumPy and without the axis of the batch."""
    n = setup.box.n_dims
    c = setup.n_constraints
    filled = functools.partial(numpy_full, dtype=setup.box.dtype)

    count = filled(0, dtype=np.int32)
    no = filled(False, dtype=bool)
    point = Linearization(
        position=filled(0, n),
        score=Score(filled(np.inf), None if c is None else filled(np.inf)),
        lengths=filled(0, n),
        factor=filled(0, n, n + 1),
        inequalities=None if c is None else filled(0, n + 1, c),
        n_points=count,
        autocorrelation=filled(0),
    )
    descent = Descent(
        point=point,
        trial=filled(0, n),
        promised=filled(0),
        damping=filled(0),
        scales=filled(0, n),
        curvature=None if c is None else filled(0, c),
        recent_gain=filled(0),
        n_steps=count,
        n_idle=count,
        has_ended=filled(True, dtype=bool),
    )
    search = MultistartState(
        best=point,
        is_paused=no,
        evidence=Evidence(count, count, count, count),
        start_norm=filled(0),
        has_nan_data=no,
        is_in_order=no,
        scans=Scans(no, count, no, no) if setup.may_jump else None,
    )
    return FitState(
        swarm_index=count,
        descent=descent,
        search=search if setup.searches else None,
        n_points=count,
        n_evals=count,
    )
