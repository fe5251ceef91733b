"""Gaps, for a model that reads its points together, as with `x.mean()` or `x - x[0]`.

A model gets all the points of a curve, so that one program serves every pattern of gaps. That is
right only if the gaps change none of its other values. If they do, a lone curve is fitted without
them, as in SciPy, and many curves are refused.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpso._curves.curves import Curves
from jaxpso._curves.model import Model
from jaxpso._curves.parameters import Parameters
from jaxpso._curves.residuals import Data, squeezed
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.traced import jaxprs
from jaxpso._inputs import checks, each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import is_traced

# Shares of the range of the model. A batch allows for a solver whose steps follow the points.
_SAME_ALONE = 1e-9
_SAME_IN_A_BATCH = 1e-4
_CALLS = "jit", "custom_jvp_call", "broadcast_in_dim"
_ELEMENTWISE_PARAMETERS = {"accuracy", "new_dtype", "out_dtype", "sharding", "weak_type", "y"}


def as_if_dropped(curves: Curves, model: Model, parameters: Parameters) -> Curves:
    """`curves`, such that the model's values are those of each curve without its gaps."""
    inputs = curves.data, model.args, parameters.lower, parameters.upper, parameters.guess
    if not curves.has_gaps or is_traced(each.of_problems(inputs, slice(1))):
        return curves
    is_batch = isinstance(curves.data.y, Each)
    for row in _telling_rows(curves):
        data, args, gaps_in_x = each.of_problems((curves.data, model.args, curves.gaps_in_x), row)
        own = model._replace(args=args)
        if _is_elementwise(own, data.x, len(parameters.names)):
            break
        kept = ~np.isnan(data.y)
        rows = parameters.examples(row)
        whole = own.values(data.x, curves.shape, rows)[:, kept]
        short = _dropped(data, kept)
        alone = None
        if len(squeezed(curves.shape)) == 1:
            with contextlib.suppress(Exception):  # the model may need all of its points
                alone = own.values(short.x, short.y.shape, rows)
        if alone is None or np.isnan(alone).all():
            _refuse_filling(own, data.x, curves.shape, rows, gaps_in_x, kept, whole)
        elif _differ(whole, alone, _SAME_IN_A_BATCH if is_batch else _SAME_ALONE):
            if not is_batch:
                return curves._replace(data=short, shape=short.y.shape)
            raise ValueError(
                f"Curve {row} has gaps or fewer points, and f reads its points together, so it "
                "would see what fills them. Fit such curves one by one, or work out beforehand "
                "what f takes from all points, such as their mean, and pass it in args."
            )
    return curves


def _telling_rows(curves: Curves) -> Iterator[int]:
    """The curve with the most gaps, and the first that lack their first and their last point."""
    y = curves.data.y
    if not isinstance(y, Each):
        yield 0
        return
    n_points = each.rows_of(curves.survey.n_points)
    is_fitted = each.rows_of(curves.survey.fault) == 0
    if (
        not is_fitted.any()
        or not np.isnan(y.take(row := np.where(is_fitted, n_points, np.inf).argmin())).any()
    ):
        return
    yield int(row)
    ends = np.concatenate([np.isnan(y.take(piece)[:, [0, -1]]) for piece in y.pieces()])
    yield from {int(lacks.argmax()) for lacks in ends.T if lacks.any()} - {row}


def _is_elementwise(model: Model, x: Any, n_parameters: int) -> bool:
    """From a trace, which spares most models the calls."""
    if isinstance(model.f, HostFunction):
        return False
    with contextlib.suppress(Exception):
        closed = jax.make_jaxpr(lambda x, *p: model.f(x, *p, *model.args))(x, *[1.0] * n_parameters)
        return all(
            eqn.primitive.name in _CALLS or eqn.params.keys() <= _ELEMENTWISE_PARAMETERS
            for eqn in jaxprs.equations(closed.jaxpr)
        )
    return False


def _dropped(data: Data, kept: np.ndarray) -> Data:
    def of_leaf(leaf: Any) -> Any:
        shape = getattr(leaf, "shape", ())
        if shape[-1:] == kept.shape and not checks.is_pandas(leaf):
            return leaf[..., kept]
        return leaf[kept] if shape[:1] == kept.shape else leaf

    weights = data.weights
    if weights is not None and not isinstance(weights, Each):
        weights = weights[np.ix_(kept, kept)] if weights.ndim == 2 else of_leaf(weights)
    return Data(jax.tree.map(of_leaf, data.x), data.y[kept], weights, data.f_scale)


def _refuse_filling(
    model: Model,
    x: Any,
    shape: tuple[int, ...],
    rows: np.ndarray,
    gaps_in_x: list[np.ndarray],
    kept: np.ndarray,
    whole: np.ndarray,
) -> None:
    """For a model that needs all of its points: what fills the gaps of xdata must not matter."""
    if not np.any(gaps_in_x):
        return

    def refilled(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray) or not leaf.size or leaf.size % len(kept):
            return leaf
        rows = leaf.reshape(-1, len(kept))
        return np.where(np.any(gaps_in_x, 0), rows.mean(1, keepdims=True), rows).reshape(leaf.shape)

    if _differ(
        whole, model.values(jax.tree.map(refilled, x), shape, rows)[:, kept], _SAME_IN_A_BATCH
    ):
        raise ValueError(
            "xdata has gaps, and f reads its points together and needs all of them. Give xdata a "
            "value at every point, and put the gaps into ydata."
        )


def _differ(values: np.ndarray, others: np.ndarray, share: float) -> bool:
    with np.errstate(invalid="ignore"):
        span = np.abs(values - values.mean(1, keepdims=True)).max(1, keepdims=True)
        allowed = share * span + 16 * np.finfo(float).eps * np.abs(values)
        return bool((np.abs(values - others) > allowed).any())
