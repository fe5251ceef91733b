"""Checks the user's bounds and builds the box from them.

Each leaf of x gets a box of its own, with finite walls that are rounded inwards to its dtype. The
boxes are joined, and the start region is then set around x0. Traced values cannot be checked.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._flat.box import Box, far
from jaxpso._inputs.narrowing import Float32Error, LostPrecision
from jaxpso._jax.trees import EitherArray, array_module, is_traced
from jaxpso._space.layout import Layout
from jaxpso._space.spellings import Bounds, NoStartError

# This is `_refuse`, with the layout and the leaf already given.
Refuse = Callable[..., None]

# A float32 coordinate must be able to take this many values between its bounds.
_LEAST_VALUES = 100
# It should be able to take this many. With fewer, a direct call goes to float64.
_ENOUGH_VALUES = 10_000
# Bounds that differ by at most this share of their size are taken to fix the coordinate.
_FIXED_WIDTH = 1e-12
# float32 holds every whole number up to this one, since it has 24 significant bits.
_LARGEST_EXACT_INTEGER = 2**24


def read_bounds(layout: Layout, leaves: list[Bounds], narrows: bool = True) -> tuple[Layout, Box]:
    """Builds the box from the flat arguments of each leaf, and returns it after its layout.

    That layout notes whether float32 is too coarse for the bounds. `narrows` says whether `spread`
    holds in a finite box too. An array of the box has a leading axis if it differs between
    problems.
    """
    with np.errstate(all="ignore"):
        boxes = [_leaf_box(leaf, layout, i) for i, leaf in enumerate(leaves)]
    box = jax.tree.map(lambda *parts: _joined(parts)[..., None], *boxes)
    if box.x0 is not None:
        box = _around_x0(box, leaves, layout, narrows)
    if box.integral is not None and not is_traced(box.integral) and not box.integral.any():
        box = box._replace(integral=None)
    with np.errstate(all="ignore"):
        return dataclasses.replace(
            layout, lost_precision=_lost_in_float32(leaves, box, layout)
        ), box


def _joined(parts: Sequence[EitherArray]) -> Any:
    """Concatenates vectors. If some have a row for each problem, all get one."""
    xp = array_module(parts)
    rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(part, rows + part.shape[-1:]) for part in parts], -1)


def _around_x0(box: Box, leaves: list[Bounds], layout: Layout, in_finite_box: bool) -> Box:
    """Narrows the start region to `spread` around x0.

    A coordinate that lacks a bound is always narrowed, by default to max(|x0|, 1) on each side. The
    others are narrowed only if `in_finite_box` is true, `spread` is given, and no coordinate of the
    problem lacks a bound. A problem that has no guess takes the point of the box nearest to zero.
    """
    xp = array_module(box, leaves)
    given = np.full((box.n_dims, 1), np.nan)
    if leaves[0].spread is not None:
        given = _joined([leaf.spread for leaf in leaves])[..., None]
    is_missing = xp.isnan(box.x0)
    unbounded = box.start_upper < box.start_lower
    x0 = xp.where(is_missing, xp.clip(xp.zeros_like(box.x0), box.lower, box.upper), box.x0)
    may_narrow = in_finite_box & ~unbounded.any(-2, keepdims=True) & ~is_missing
    narrows = unbounded | (may_narrow & ~xp.isnan(given))
    spread = xp.where(xp.isnan(given), xp.maximum(xp.abs(x0), 1), given).astype(layout.dtype)
    if xp is np and (is_too_small := narrows & (x0 + spread == x0) & (box.lower < box.upper)).any():
        if (is_too_small & unbounded).any():
            where = layout.coordinate(int((is_too_small & unbounded).argmax()) % layout.n_dims)
            raise _error_for(layout)(
                f"spread is too small to change x0 in {layout.dtype} in {where}."
            )
        spread = np.where(is_too_small, _LEAST_VALUES * np.spacing(np.abs(np.asarray(x0))), spread)
    return box._replace(
        start_lower=xp.where(narrows, xp.maximum(box.lower, x0 - spread), box.lower),
        start_upper=xp.where(narrows, xp.minimum(box.upper, x0 + spread), box.upper),
    )


def _leaf_box(given: Bounds, layout: Layout, leaf: int) -> Box:
    """Checks the arguments of one leaf, and returns its box. Its arrays are not yet columns."""
    dtype = layout.dtypes[leaf]
    size = layout.ends[leaf + 1] - layout.ends[leaf]
    lower = np.full(size, -np.inf) if given.lower is None else given.lower
    upper = np.full(size, np.inf) if given.upper is None else given.upper

    refuse = functools.partial(_refuse, layout, leaf)
    refuse(~(lower < np.inf), "lower is NaN or +inf", lower=lower)
    refuse(~(upper > -np.inf), "upper is NaN or -inf", upper=upper)
    refuse(lower > upper, "lower is above upper", lower=lower, upper=upper)
    reach = min(far(layout.dtype), float(jnp.finfo(dtype).max))
    too_large = f"The box lies beyond {reach:.3g}, where {dtype} would overflow,"
    refuse(
        (lower > reach) | (upper < -reach), too_large, _error_for(layout), lower=lower, upper=upper
    )
    if given.x0 is not None:
        is_too_large = (abs(given.x0) > reach) & (abs(given.x0) < np.inf)
        refuse(is_too_large, f"x0 is too large for {dtype}", _error_for(layout), x0=given.x0)
        _check_guess(given.x0, lower, upper, dtype, refuse)
    else:
        unbounded = (lower < -reach) | (upper > reach)
        problem = f"x0 is needed, since the box is infinite or too wide for {dtype}"
        is_infinite = (lower == -np.inf) | (upper == np.inf)
        refuse(is_infinite, problem, NoStartError, lower=lower, upper=upper)
        refuse(unbounded, problem, _error_for(layout, NoStartError), lower=lower, upper=upper)

    integral = None
    if given.integrality is not None:
        flags = given.integrality
        refuse((flags != 0) & (flags != 1), "integrality is no boolean", integrality=flags)
        integral = flags != 0
        xp = array_module(lower, upper, integral)
        first = xp.ceil(lower)
        last = xp.floor(upper)
        refuse(integral & (first > last), "The box holds no integer", lower=lower, upper=upper)
        # Walls half a unit beyond the first and last integer give every value the same share.
        lower = xp.where(integral, first - 0.5, lower)
        upper = xp.where(integral, last + 0.5, upper)

    xp = array_module(lower, upper, given)
    bounded = (lower >= -reach) & (upper <= reach)
    walls = _rounded_inwards(_clipped(lower, reach), _clipped(upper, reach), dtype)
    lower, upper = (wall.astype(layout.dtype) for wall in walls)
    if given.x0 is None:
        return Box(lower, upper, lower, upper, None, integral)

    x0 = xp.clip(given.x0.astype(dtype).astype(layout.dtype), lower, upper)
    if given.spread is not None:
        wrong = (given.spread <= 0) | (given.spread == np.inf)
        refuse(wrong, "spread must be positive and finite", spread=given.spread)
    # An inverted start region marks a coordinate whose start `spread` has to set.
    return Box(lower, upper, xp.where(bounded, lower, 1), xp.where(bounded, upper, 0), x0, integral)


def _refuse(
    layout: Layout,
    leaf: int,
    wrong: Any,
    problem: str,
    error: type[ValueError] = ValueError,
    **shown: EitherArray,
) -> None:
    """Raises for the first coordinate of the leaf that is `wrong`, with its `shown` values."""
    if is_traced(wrong) or not wrong.any():
        return
    at = np.unravel_index(wrong.argmax(), wrong.shape)
    *row, index = at
    values = [
        f"{name} = {np.broadcast_to(array, wrong.shape)[at]}" for name, array in shown.items()
    ]
    where = layout.coordinate(layout.ends[leaf] + index)
    where += f" of row {row[0]}" if row else ""
    raise error(f"{problem} in {where}: {', '.join(values)}.")


def _error_for(layout: Layout, otherwise: type[ValueError] = ValueError) -> type[ValueError]:
    """Returns the class of error for a number that the dtype of x cannot hold.

    A direct call catches `Float32Error`, and goes on in float64.
    """
    return Float32Error if layout.dtype == np.float32 else otherwise


def _lost_in_float32(leaves: list[Bounds], box: Box, layout: Layout) -> LostPrecision | None:
    """Returns the loss if float32 leaves a coordinate few values or skips integers, or else None.

    The loss is fatal only if the user gave both bounds. Otherwise the start region is judged.
    """
    first = leaves[0]
    if layout.dtype != np.float32 or is_traced(leaves):
        return None
    if first.lower is not None and first.upper is not None:
        lower = _joined([leaf.lower for leaf in leaves])
        upper = _joined([leaf.upper for leaf in leaves])
    else:
        lower = box.start_lower[..., 0].astype(float)
        upper = box.start_upper[..., 0].astype(float)
    size = np.maximum(abs(lower), abs(upper))
    width = upper - lower
    info = np.finfo(np.float32)
    n_values = np.where(width < info.tiny, 0, width / (info.eps * size))
    n_values = np.where(width > _FIXED_WIDTH * size, n_values, np.inf)
    if box.integral is not None:
        skips = (size > _LARGEST_EXACT_INTEGER) & (size < np.inf)
        n_values = np.where(box.integral[:, 0], np.where(skips, 0, np.inf), n_values)
    if not (n_values < _ENOUGH_VALUES).any():
        return None
    where = layout.coordinate(int(n_values.argmin()) % layout.n_dims)
    is_fatal = (
        first.lower is not None and first.upper is not None and n_values.min() < _LEAST_VALUES
    )
    return LostPrecision(
        f"The values between the bounds in {where} cannot be told apart", bool(is_fatal)
    )


def _check_guess(
    x0: Any, lower: EitherArray, upper: EitherArray, dtype: np.dtype, refuse: Refuse
) -> None:
    """Raises if `x0` is not finite, or lies outside the box."""
    # Among many problems, NaN says that one has no guess: a fit that failed has left none.
    is_missing = (x0 != x0) & (x0.ndim > 1)
    refuse(~(abs(x0) < np.inf) & ~is_missing, "x0 is NaN or infinite", x0=x0)
    # Compare them as the swarm will hold them, so that float32(0.1) is not outside a bound of 0.1.
    guess, low, high = (values.astype(dtype) for values in (x0, lower, upper))
    if not is_traced(guess, low, high):
        outside = (guess < low) | (guess > high)
        refuse(outside, "x0 is outside the box", x0=x0, lower=lower, upper=upper)


def _clipped(values: EitherArray, reach: float) -> EitherArray:
    xp = array_module(values)
    return xp.minimum(xp.maximum(values, -reach), reach)


def _rounded_inwards(lower: EitherArray, upper: EitherArray, dtype: np.dtype) -> tuple[Any, Any]:
    """Rounds the bounds to `dtype` without leaving the box.

    If the box holds no number of `dtype`, both become the one that is nearest to `lower`.
    """
    low = _rounded_up(lower, dtype)
    high = -_rounded_up(-upper, dtype)
    xp = array_module(low, high)
    nearest = lower.astype(dtype)
    return xp.where(low > high, nearest, low), xp.where(low > high, nearest, high)


def _rounded_up(values: EitherArray, dtype: np.dtype) -> EitherArray:
    """Returns the least numbers of `dtype` that are not below `values`."""
    xp = array_module(values)
    rounded = values.astype(dtype)
    if values.dtype != dtype:
        short = rounded.astype(values.dtype) < values
        if xp is not np or short.any():
            rounded = xp.where(short, xp.nextafter(rounded, xp.asarray(np.inf, dtype)), rounded)
    # XLA flushes subnormal numbers to zero.
    tiny = jnp.finfo(dtype).tiny
    return xp.where((values > 0) & (rounded < tiny), tiny, rounded)
