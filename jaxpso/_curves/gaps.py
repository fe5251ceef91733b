"""Points that are to be dropped, for a model that reads its points together, as with `x.mean()`.

A gap in `ydata` alone never changes what the model sees. A point without an x has to be dropped,
and so has any gap under `nan_policy="omit"`.

A model still gets all the points of a curve, so that one program serves every pattern of gaps. That
is right only if the dropped points change none of its other values, which calls of the model show.
If they do, a lone curve is fitted without them, and many curves are refused. Where JAX traces the
data, the calls are part of the program, and the fit fails.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._curves.curves import Curves, failing
from jaxpso._curves.model import CurveModel
from jaxpso._curves.parameters import Parameters
from jaxpso._curves.residuals import Data, like_ydata, squeezed
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._implicit.results import constant
from jaxpso._inputs import checks, each
from jaxpso._inputs.each import Each
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.trees import array_module, broadcasting, is_traced
from jaxpso._result.curve_fit import Fault

# Shares of the range of the model. A batch allows for a solver whose steps follow the points.
_SAME_ALONE = 1e-9
_SAME_IN_A_BATCH = 1e-4


def as_if_dropped(
    curves: Curves, model: CurveModel, parameters: Parameters, drops_all: bool
) -> Curves:
    """`curves`, such that the model's values are those of each curve without its dropped points."""
    masks = [each.lazily(_is_nan, curves.data.y)] if drops_all else curves.gaps_in_x
    if not masks:
        return curves
    dropped = each.lazily(lambda *own: functools.reduce(operator.or_, own), *masks)
    if is_traced(each.of_problems((dropped, curves.data.x, model.args, parameters[1:]), slice(1))):
        return _failing_where_filling_shows(curves, model, parameters, dropped)

    is_batch = isinstance(curves.data.y, Each)
    for row in _telling_rows(dropped):
        x, args, is_dropped = each.of_problems((curves.data.x, model.args, dropped), row)
        own = model._replace(args=args)
        kept = np.flatnonzero(~is_dropped)
        rows = parameters.examples(row)
        share = _SAME_IN_A_BATCH if is_batch else _SAME_ALONE
        values = functools.partial(own.values, shape=curves.shape, rows=rows)
        # Fewer points would make JAX compile again, which this spares most models.
        if not (isinstance(model.f, HostFunction) or _filling_shows(values, x, is_dropped, share)):
            continue
        whole = values(x)[:, kept]
        alone = None
        if len(squeezed(curves.shape)) == 1:
            with contextlib.suppress(Exception):  # the model may need all of its points
                alone = own.values(_of_points(x, kept, len(is_dropped)), kept.shape, rows)
        if alone is None or np.isnan(alone).all():
            gaps_in_x = each.of_problems(curves.gaps_in_x, row)
            _refuse_filling(own, x, curves.shape, rows, gaps_in_x, ~is_dropped, whole)
        elif _differ(whole, alone, share):
            if not is_batch:
                return curves._replace(data=_dropped(curves.data, kept), shape=kept.shape)
            raise ValueError(
                f"Curve {row} has points that are to be dropped, and f reads its points together, "
                "so it would see what fills them. Give xdata a value at every point, and put the "
                "gaps into ydata; or fit such curves one by one."
            )
    return curves


def _is_nan(y: Any) -> Any:
    return array_module(y).isnan(y)


def _telling_rows(dropped: Any) -> Iterator[int]:
    """The curve that drops the most points, and the first that drop their first and their last."""
    if not isinstance(dropped, Each):
        yield from [0] * bool(dropped.any() and not dropped.all())
        return
    pieces = (dropped.take(piece) for piece in dropped.pieces())
    facts = np.concatenate([np.c_[own.sum(1), own[:, 0], own[:, -1]] for own in pieces])
    facts[facts[:, 0] == dropped.shape[0]] = 0  # a curve without any point is not fitted
    yield from dict.fromkeys(int(column.argmax()) for column in facts.T if column.any())


@broadcasting
def _failing_where_filling_shows(
    curves: Curves, model: CurveModel, parameters: Parameters, dropped: Any
) -> Curves:
    """For traced data, whose shapes cannot change."""

    def of_curve(inputs: Any) -> Any:
        x, args, is_dropped, lower, upper, guess = constant(inputs)
        _, point = parameters._replace(lower=lower, upper=upper, guess=guess).examples(0)

        def values(x: Any) -> Any:
            found = model.f(x, *jnp.asarray(point), *args)
            return like_ydata(found[0] if model.has_aux else found, curves.shape, jnp).reshape(
                1, -1
            )

        has_both = jnp.any(is_dropped) & ~jnp.all(is_dropped)
        return has_both & jax.lax.cond(
            any_in_batch(has_both),
            lambda: _filling_shows(values, x, jnp.asarray(is_dropped), _SAME_IN_A_BATCH),
            lambda: has_both,
        )

    inputs = (
        curves.data.x,
        model.args,
        dropped,
        parameters.lower,
        parameters.upper,
        parameters.guess,
    )
    marked = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Each)]
    if not marked:
        return failing(curves, of_curve(inputs), Fault.FILLING)
    return failing(curves, Each(each.vmap(of_curve, inputs)(), marked[0].axes), Fault.FILLING)


def _filling_shows(values: Callable[[Any], Any], x: Any, is_dropped: Any, share: float) -> Any:
    """Whether the model's `values` at the points that stay depend on the dropped ones.

    The points that stay are moved to the front, and then to the back, with copies of the nearest
    in the other places. A model whose values move along with them is blind to the others.
    """
    xp = array_module(is_dropped)
    places = np.arange(len(is_dropped))
    n_dropped = is_dropped.sum()
    last = len(places) - n_dropped - 1
    # These three have the same points in the same order, and end in copies of the last.
    in_front = xp.minimum(places, last)
    in_place = xp.argsort(is_dropped, stable=True)[in_front]
    at_the_back = in_front + n_dropped

    given = values(x)[:, in_place]
    front = values(_reordered(x, in_place))[:, in_front]
    back = values(_reordered(x, in_place[xp.maximum(places - n_dropped, 0)]))[:, at_the_back]
    return _differ(given, front, share) | _differ(given, back, share)


def _reordered(x: Any, order: Any) -> Any:
    """`x` with its points in another order. Each array keeps its shape."""
    xp = array_module(order)

    def of_leaf(leaf: Any) -> Any:
        shape = getattr(leaf, "shape", ())
        if any(math.prod(shape[axis:]) == len(order) for axis in range(len(shape))):
            return xp.asarray(leaf).reshape(-1, len(order))[:, order].reshape(shape)
        has_rows = len(shape) > 1 and math.prod(shape[:-1]) == len(order)
        return xp.asarray(leaf).reshape(len(order), -1)[order].reshape(shape) if has_rows else leaf

    return jax.tree.map(of_leaf, x)


def _of_points(tree: Any, kept: np.ndarray, size: int) -> Any:
    """Only the `kept` ones of its `size` points."""

    def of_leaf(leaf: Any) -> Any:
        shape = getattr(leaf, "shape", ())
        if checks.is_pandas(leaf):
            return leaf.iloc[kept] if len(leaf) == size else leaf
        if shape[-1:] == (size,):
            return leaf[..., kept]
        return leaf[kept] if shape[:1] == (size,) else leaf

    return jax.tree.map(of_leaf, tree)


def _dropped(data: Data, kept: np.ndarray) -> Data:
    x, y, weights = _of_points((data.x, data.y, data.weights), kept, len(data.y))
    if weights is not None and weights.ndim == 2:
        weights = weights[kept]
    return Data(x, y, weights, data.f_scale)


def _refuse_filling(
    model: CurveModel,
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


def _differ(values: Any, others: Any, share: float) -> Any:
    xp = array_module(values, others)
    with np.errstate(invalid="ignore"):
        span = xp.abs(values - values.mean(1, keepdims=True)).max(1, keepdims=True)
        allowed = share * span + 16 * xp.finfo(values.dtype).eps * xp.abs(values)
        return (xp.abs(values - others) > allowed).any()
