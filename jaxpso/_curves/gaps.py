"""Checks that the points which are to be dropped do not change a model's other values.

They can if the model reads its points together, as with `x.mean()`. A gap in `ydata` alone never
changes what the model sees. A point without an x has to be dropped, and so has any gap under
`nan_policy="omit"`.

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
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._curves.arrays import ArrayOrEach
from jaxpso._curves.curves import Curves, failing, is_nan
from jaxpso._curves.model import CurveModel
from jaxpso._curves.parameters import Parameters
from jaxpso._curves.residuals import Data, like_ydata, squeezed
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._inputs import checks, each
from jaxpso._inputs.each import Each
from jaxpso._jax.hints import any_in_batch
from jaxpso._jax.trees import EitherArray, array_module, broadcasting, constant, is_traced
from jaxpso._result.curve_fit import Fault

T = TypeVar("T")

# Values of the model agree if they differ by less than this share of their range. A batch, which
# would be refused, gets more room, to allow for a solver whose steps follow the points.
_SAME_ALONE = 1e-9
_SAME_IN_A_BATCH = 1e-4
_ULPS = 16  # They may also differ by this many roundings of their own size.


def as_if_dropped(
    curves: Curves, model: CurveModel, parameters: Parameters, drops_all: bool
) -> Curves:
    """Returns `curves` such that the model's values are those without the dropped points.

    It raises where that cannot be done. With `drops_all` every gap is dropped, and otherwise only
    the gaps of xdata are.
    """
    masks = [each.lazily(is_nan, curves.data.y)] if drops_all else curves.gaps_in_x
    if not masks:
        return curves
    dropped = each.lazily(lambda *parts: functools.reduce(operator.or_, parts), *masks)
    is_python = isinstance(model.f, HostFunction)
    if is_traced(each.of_problems((dropped, curves.data.x, model.args, parameters[1:]), slice(1))):
        if is_python:  # It cannot be tested here, and the search refuses such a fit.
            return curves
        return _failing_if_dependent(curves, model, parameters, dropped)

    is_batch = isinstance(curves.data.y, Each)
    for row in _rows_to_test(dropped):
        x, args, is_dropped = each.of_problems((curves.data.x, model.args, dropped), row)
        row_model = model._replace(args=args)
        kept = np.flatnonzero(~is_dropped)
        rows = parameters.examples(row)
        share = _SAME_IN_A_BATCH if is_batch else _SAME_ALONE
        values = functools.partial(row_model.values, rows=rows)
        # Each count of points makes JAX compile again, so most models get a test that needs two.
        if not (is_python or _depends_on_dropped(values, x, curves.shape, is_dropped, share)):
            continue
        whole = values(x, curves.shape)[:, kept]
        alone = None
        if len(squeezed(curves.shape)) == 1:
            with contextlib.suppress(Exception):  # The model may need all of its points.
                alone = values(_of_points(x, kept, len(is_dropped)), kept.shape)
        if alone is None or np.isnan(alone).all():
            gaps_in_x = each.of_problems(curves.gaps_in_x, row)
            _refuse_filling(row_model, x, curves.shape, rows, gaps_in_x, ~is_dropped, whole)
        elif _differ(whole, alone, share):
            if not is_batch:
                return curves._replace(data=_dropped(curves.data, kept), shape=kept.shape)
            raise ValueError(
                f"Curve {row} has points that are to be dropped, and f reads its points together, "
                "so it would see what fills them. Give xdata a value at every point, and put the "
                "gaps into ydata; or fit such curves one by one."
            )
    return curves


def _rows_to_test(dropped: ArrayOrEach) -> Iterator[int]:
    """Yields the few curves on which the model is tested.

    They are the one that drops the most points, the first that drops its first point, and the first
    that drops its last.
    """
    if not isinstance(dropped, Each):
        yield from [0] * bool(dropped.any() and not dropped.all())
        return
    pieces = (dropped.take(piece) for piece in dropped.pieces())
    facts = np.concatenate([np.c_[rows.sum(1), rows[:, 0], rows[:, -1]] for rows in pieces])
    facts[facts[:, 0] == dropped.shape[0]] = 0  # A curve without any point is not fitted.
    yield from dict.fromkeys(int(column.argmax()) for column in facts.T if column.any())


@broadcasting
def _failing_if_dependent(
    curves: Curves, model: CurveModel, parameters: Parameters, dropped: ArrayOrEach
) -> Curves:
    """Gives a fault to each curve whose other values depend on its dropped points.

    This is for traced data, whose shapes cannot change, and for which no error can be raised.
    """

    def of_curve(inputs: tuple[object, ...]) -> Array:
        x, args, is_dropped, lower, upper, guess = constant(inputs)
        _, point = parameters._replace(lower=lower, upper=upper, guess=guess).examples(0)

        def values(x: object, shape: tuple[int, ...]) -> EitherArray:
            returned = model.f(x, *jnp.asarray(point), *args)
            without_aux = returned[0] if model.has_aux else returned
            return like_ydata(without_aux, shape, jnp).reshape(1, -1)

        has_both = jnp.any(is_dropped) & ~jnp.all(is_dropped)
        return has_both & jax.lax.cond(
            any_in_batch(has_both),
            lambda: _depends_on_dropped(
                values, x, curves.shape, jnp.asarray(is_dropped), _SAME_IN_A_BATCH
            ),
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


def _depends_on_dropped(
    values: Callable[[object, tuple[int, ...]], EitherArray],
    x: object,
    shape: tuple[int, ...],
    is_dropped: EitherArray,
    share: float,
) -> Array | np.bool_:
    """Returns whether the model's `values` at the points that stay depend on the dropped ones.

    The points that stay are moved to the front, and then to the back, with copies of the nearest
    in the other places. A model whose values move along with them is blind to the others. It may
    still count them, as `len(x)` does, which shows when it gets one more copy of the last.
    """
    xp = array_module(is_dropped)
    places = np.arange(len(is_dropped))
    n_dropped = is_dropped.sum()
    last = len(places) - n_dropped - 1
    # These three have the same points in the same order, and end in copies of the last.
    in_front = xp.minimum(places, last)
    in_place = xp.argsort(is_dropped, stable=True)[in_front]
    at_the_back = in_front + n_dropped

    given = values(x, shape)[:, in_place]
    x_in_front = _reordered(x, in_place)
    front = values(x_in_front, shape)[:, in_front]
    x_at_the_back = _reordered(x, in_place[xp.maximum(places - n_dropped, 0)])
    back = values(x_at_the_back, shape)[:, at_the_back]
    depends = _differ(given, front, share) | _differ(given, back, share)
    if len(squeezed(shape)) == 1:
        one_more = np.append(places, places[-1])
        with contextlib.suppress(Exception):  # The model may need exactly its number of points.
            longer = values(_of_points(x_in_front, one_more, len(places)), one_more.shape)
            depends |= _differ(given, longer[:, in_front], share)
    return depends


def _reordered(x: object, order: EitherArray) -> object:
    """Returns `x` with its points in another order. Each array keeps its shape."""
    xp = array_module(order)

    def of_leaf(leaf: object) -> object:
        shape = getattr(leaf, "shape", ())
        if any(math.prod(shape[axis:]) == len(order) for axis in range(len(shape))):
            return xp.asarray(leaf).reshape(-1, len(order))[:, order].reshape(shape)
        has_rows = len(shape) > 1 and math.prod(shape[:-1]) == len(order)
        return xp.asarray(leaf).reshape(len(order), -1)[order].reshape(shape) if has_rows else leaf

    return jax.tree.map(of_leaf, x)


def _of_points(tree: T, kept: np.ndarray, size: int) -> T:
    """Returns `tree` with only the `kept` points, in each leaf that has `size` of them."""

    def of_leaf(leaf: Any) -> Any:
        shape = getattr(leaf, "shape", ())
        if checks.is_pandas(leaf):
            return leaf.iloc[kept] if len(leaf) == size else leaf
        if shape[-1:] == (size,):
            return leaf[..., kept]
        return leaf[kept] if shape[:1] == (size,) else leaf

    return jax.tree.map(of_leaf, tree)


def _dropped(data: Data, kept: np.ndarray) -> Data:
    """Returns the data of a lone curve with only the `kept` points."""
    x, y, weights = _of_points((data.x, data.y, data.weights), kept, len(data.y))
    if weights is not None and weights.ndim == 2:
        weights = weights[kept]
    return Data(x, y, weights, data.f_scale)


def _refuse_filling(
    model: CurveModel,
    x: object,
    shape: tuple[int, ...],
    rows: np.ndarray,
    gaps_in_x: list[np.ndarray],
    kept: np.ndarray,
    whole: np.ndarray,
) -> None:
    """Raises if what fills the gaps of xdata matters to a model that needs all of its points.

    It fills them with the mean instead, and compares with `whole`, which holds the model's values
    at the `kept` points for the usual filling.
    """
    if not np.any(gaps_in_x):
        return

    def refilled(leaf: object) -> object:
        if not isinstance(leaf, np.ndarray) or not leaf.size or leaf.size % len(kept):
            return leaf
        rows = leaf.reshape(-1, len(kept))
        return np.where(np.any(gaps_in_x, 0), rows.mean(1, keepdims=True), rows).reshape(leaf.shape)

    with_means = model.values(jax.tree.map(refilled, x), shape, rows)[:, kept]
    if _differ(whole, with_means, _SAME_IN_A_BATCH):
        raise ValueError(
            "xdata has gaps, and f reads its points together and needs all of them. Give xdata a "
            "value at every point, and put the gaps into ydata."
        )


def _differ(values: EitherArray, others: EitherArray, share: float) -> Array | np.bool_:
    """Returns whether any value differs by more than rounding plus `share` of its row's range."""
    xp = array_module(values, others)
    with np.errstate(invalid="ignore"):
        span = xp.abs(values - values.mean(1, keepdims=True)).max(1, keepdims=True)
        allowed = share * span + _ULPS * xp.finfo(values.dtype).eps * xp.abs(values)
        return (xp.abs(values - others) > allowed).any()
