"""What follows the search for a sum of squares: its errors, and the checks of its answer."""

import jax
import numpy as np

from jaxpso._engine.engine import Engine
from jaxpso._engine.plan import Extras, Finishing
from jaxpso._engine.summary import Errors, Summary, of_best_search
from jaxpso._evaluate.functions import Functions
from jaxpso._evaluate.objective import Objective
from jaxpso._fit.base_engine import BaseFitEngine
from jaxpso._fit.local import uncertainty
from jaxpso._flat.score import best_swarm
from jaxpso._flat.stopping import cut_short_status
from jaxpso._jax.trees import EitherArray, array_module, static, struct
from jaxpso._problem.flat import FlatProblem

_N_SAMPLES = 64  # This many samples of the box show the usual size of a residual.
# A fit is not exact if a parameter has a larger standard error, in widths of the box.
_MOST_ERROR_IF_EXACT = 1e-5
_ULPS_OF_A_ROOT = 10  # A residual counts as zero within this many roundings of its usual size.
# This caps the spare evaluations, which may be infinite. Its exact size does not matter.
_MOST_SPARE_EVALS = 1e6
# Any large batch has some curves whose data determine too little, as a peak of no height does.
# Those alone are not worth fitting the whole batch again.
_MOST_SHARE_UNDETERMINED = 0.1


@struct
class LateErrors:
    """Computes the standard errors after a search that has kept no suitable Jacobian.

    Swarms use it, and so do descents by differences or with a robust loss.
    """

    linearized: Objective | None  # If this is None, the Jacobian comes from differences.
    # The budget has this many evaluations beyond those that were kept back for one Jacobian. If it
    # is negative, no errors are computed.
    spare_evals: float = static()

    def unknown(self, summary: Summary) -> Errors:
        """Returns errors that are all NaN, for a result whose errors have not been computed."""
        position = summary.record.position
        xp = array_module(summary)
        stderr = xp.full((*position.shape[:-2], position.shape[-1]), np.nan, position.dtype)
        return Errors(stderr, xp.full((*stderr.shape, position.shape[-1]), np.nan, position.dtype))

    def added(
        self, engine: Engine, summary: Summary, extras: Extras, unspent: EitherArray | float
    ) -> tuple[Summary, Extras]:
        """Adds the errors of the best search to `extras`, and their evaluations to `summary`.

        `unspent` is what that search has left of its own evaluations. It is negative if the search
        has overspent.
        """
        if self.spare_evals < 0:
            return summary, extras
        best = extras.best_of(summary)
        point = summary.record.position[best]
        n_points = np.int32(0) if summary.n_points is None else summary.n_points[best]
        most_calls = (
            uncertainty.n_calls(len(point)) + min(self.spare_evals, _MOST_SPARE_EVALS) + unspent
        )
        errors, n_calls = uncertainty.errors(engine, self.linearized, point, n_points, most_calls)
        return summary.counted(best, n_calls), extras._replace(errors=errors)


@struct
class FitFinishing(Finishing):
    """What remains for each problem after its descents: choosing the best fit, and its errors."""

    errors: LateErrors | None  # This is None if the descents themselves give the errors.

    @property
    def is_idle(self) -> bool:
        return self.errors is None and super().is_idle

    def free_extras(self, engine: Engine, summary: Summary) -> Extras:
        # The fits are ranked by the norm, since its square, the cost, may be out of range.
        best = best_swarm(summary.record.score._replace(cost=summary.norm))
        if summary.errors is None and self.errors is not None:
            return Extras(best, errors=self.errors.unknown(summary))
        return Extras(
            best, errors=jax.tree.map(lambda rows: of_best_search(rows, best), summary.errors)
        )

    def with_evaluated_extras(
        self, engine: BaseFitEngine, summary: Summary, known: Extras
    ) -> tuple[Summary, Extras]:
        if self.errors is None:
            return summary, known
        unspent = (engine.setup.max_evals - summary.n_evals[known.best]).astype(np.float32)
        return self.errors.added(engine, summary, known, unspent)


def lacks_a_root(functions: Functions, summary: Summary) -> bool:
    """Returns whether descents on a single residual in several parameters ended above zero.

    That residual is usually a sum of squares. Its Jacobian has one row, which shows nothing of the
    curvature at a minimum, so the descents stop short of that.
    """
    if functions.observations or functions.count("residuals") != 1 or functions.layout.n_dims < 2:
        return False
    if cut_short_status(summary.status) or not np.isfinite(summary.record.position).all():
        return False
    if functions.host is not None and not functions.is_traced:
        usual = functions.host.usual_residual
    else:
        samples = np.abs(functions.sampled(functions.cost, _N_SAMPLES).residuals)
        usual = np.median(np.nan_to_num(samples))
    rounding = _ULPS_OF_A_ROOT * np.finfo(functions.layout.dtype).eps * usual
    return bool((np.isfinite(summary.norm) & (summary.norm > rounding)).any())


def is_ill_conditioned(summary: Summary, extras: Extras) -> bool:
    """Returns whether descents had residuals enough, and yet could not tell parameters apart.

    Columns of the Jacobian that are equal to within float32's rounding give infinite errors to two
    parameters or more. Then the descent has been blind to their difference too, and may have
    stopped far from the minimum. A polynomial in calendar years is such a model.
    """
    if extras.errors is None or summary.n_points is None or not np.size(extras.errors.stderr):
        return False
    stderr = np.atleast_2d(extras.errors.stderr)
    n_points = np.reshape(summary.n_points, (len(stderr), -1)).max(1)
    is_confounded = (np.isinf(stderr).sum(1) > 1) & (n_points > (~np.isnan(stderr)).sum(1))
    return bool(is_confounded.mean() > _MOST_SHARE_UNDETERMINED)


def refuse_underflow(flat: FlatProblem, summary: Summary, extras: Extras) -> None:
    """Raises if a swarm has reached a cost of zero although its errors show an inexact fit.

    A swarm sees only the sum of squares, which can underflow to zero far from the minimum.
    """
    costs = np.asarray(summary.record.score.cost)
    errors = extras.errors
    if errors is None or summary.norm is not None or not costs.size:
        return
    stderr = np.atleast_2d(errors.stderr)
    is_zero = costs.reshape(len(stderr), -1).min(1) == 0
    is_inexact = (stderr > _MOST_ERROR_IF_EXACT * np.asarray(flat.box.scale)[..., 0]) & (
        stderr < np.inf
    )
    if (is_zero[:, None] & is_inexact).any():
        raise ValueError(
            "The sum of squares has underflowed to zero, so the swarm could not tell points apart. "
            "Leave method out: descents never square the residuals."
        )
