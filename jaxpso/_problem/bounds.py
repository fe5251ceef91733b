"""Checks the user's bounds and builds the box from them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpso._base.box import Box, far
from jaxpso._base.trees import PyTree, array_module, is_traced
from jaxpso._problem.layout import Layout
from jaxpso._problem.spellings import Space, aligned, with_both_bounds

Refuse = Callable[..., None]


def read_space(space: Space, dtype: Any = None) -> tuple[Layout, Box]:
    """The layout and box that `space` describes. Traced values cannot be checked, and are not."""
    layout, leaves = aligned(with_both_bounds(space), dtype)
    with np.errstate(all="ignore"):
        boxes = [_leaf_box(leaf, layout, i) for i, leaf in enumerate(leaves)]
    xp = array_module(boxes)
    fields: list[Any] = [
        None if parts[0] is None else xp.concatenate(parts)[:, None]
        for parts in zip(*boxes, strict=True)
    ]
    box = Box(*fields)
    if box.integral is not None and not is_traced(box.integral) and not box.integral.any():
        box = box._replace(integral=None)
    return layout, box


def read_population(layout: Layout, box: Box, population: PyTree, n_particles: int) -> Any:
    """The user's own start positions as columns, checked to lie in the box."""
    particles = layout.flatten_rows("start_positions", population, n_particles).T
    xp = array_module(particles, box)
    inside = xp.clip(particles, box.lower, box.upper)
    if xp is np:
        # The walls were rounded inwards, so a point on a wall may be one step beyond it.
        outside = ~np.isclose(particles, inside, rtol=2 * np.finfo(layout.dtype).eps, atol=0)
        for index, particle in np.argwhere(outside)[:1]:
            raise ValueError(
                f"start_positions[{particle}] is outside the box in {layout.coordinate(index)}: "
                f"{particles[index, particle]}."
            )
    return inside


def _leaf_box(given: Space, layout: Layout, leaf: int) -> Box:
    dtype, size = layout.dtypes[leaf], layout.ends[leaf + 1] - layout.ends[leaf]
    lower = np.full(size, -np.inf) if given.lower is None else given.lower
    upper = np.full(size, np.inf) if given.upper is None else given.upper

    def refuse(wrong: Any, problem: str, **shown: Any) -> None:
        if not is_traced(wrong) and wrong.any():
            index = int(wrong.argmax())
            values = ", ".join(f"{name} = {array[index]}" for name, array in shown.items())
            where = layout.coordinate(layout.ends[leaf] + index)
            raise ValueError(f"{problem} in {where}: {values}.")

    refuse(~(lower < np.inf), "lower is NaN or +inf", lower=lower)
    refuse(~(upper > -np.inf), "upper is NaN or -inf", upper=upper)
    refuse(lower > upper, "lower is above upper", lower=lower, upper=upper)
    reach = min(far(layout.dtype), float(jnp.finfo(dtype).max))
    too_large = f"The box lies beyond {reach:.3g}, where {dtype} would overflow,"
    refuse((lower > reach) | (upper < -reach), too_large, lower=lower, upper=upper)
    if given.x0 is not None:
        _check_guess(given.x0, lower, upper, dtype, reach, refuse)
    else:
        unbounded = (lower < -reach) | (upper > reach)
        problem = f"x0 is needed, since the box is infinite or too wide for {dtype}"
        refuse(unbounded, problem, lower=lower, upper=upper)

    integral = None
    if given.integrality is not None:
        flags = given.integrality
        refuse((flags != 0) & (flags != 1), "integrality is no boolean", integrality=flags)
        integral = flags != 0
        xp = array_module(lower, upper, integral)
        first, last = xp.ceil(lower), xp.floor(upper)
        refuse(integral & (first > last), "The box holds no integer", lower=lower, upper=upper)
        lower, upper = xp.where(integral, first - 0.5, lower), xp.where(integral, last + 0.5, upper)

    xp = array_module(lower, upper, given)
    bounded = (lower >= -reach) & (upper <= reach)
    walls = _inwards(_within(lower, reach), _within(upper, reach), dtype)
    lower, upper = (wall.astype(layout.dtype) for wall in walls)
    if given.x0 is None:
        return Box(lower, upper, lower, upper, None, integral)

    x0 = xp.clip(given.x0.astype(dtype).astype(layout.dtype), lower, upper)
    spread = xp.maximum(xp.abs(x0), 1)
    if given.spread is not None:
        wrong = (given.spread <= 0) | (given.spread == np.inf)
        refuse(wrong, "spread must be positive and finite", spread=given.spread)
        spread = xp.where(xp.isnan(given.spread), spread, given.spread).astype(layout.dtype)
        lost = ~bounded & (x0 + spread == x0)
        refuse(lost, f"spread is too small to change x0 in {layout.dtype}", x0=x0, spread=spread)
    start_lower = xp.where(bounded, lower, xp.maximum(lower, x0 - spread))
    start_upper = xp.where(bounded, upper, xp.minimum(upper, x0 + spread))
    return Box(lower, upper, start_lower, start_upper, x0, integral)


def _check_guess(x0: Any, lower: Any, upper: Any, dtype: Any, reach: float, refuse: Refuse) -> None:
    refuse(~(abs(x0) <= reach), f"x0 is NaN, infinite or too large for {dtype}", x0=x0)
    # Compared as the swarm will hold them, so that float32(0.1) is not outside a bound of 0.1.
    guess, low, high = (values.astype(dtype) for values in (x0, lower, upper))
    if not is_traced(guess, low, high):
        outside = (guess < low) | (guess > high)
        refuse(outside, "x0 is outside the box", x0=x0, lower=lower, upper=upper)


def _within(values: Any, reach: float) -> Any:
    xp = array_module(values)
    return xp.minimum(xp.maximum(values, -reach), reach)


def _inwards(lower: Any, upper: Any, dtype: Any) -> tuple[Any, Any]:
    """Rounds to `dtype` without leaving the box, if the box holds any such number."""
    low, high = _at_least(lower, dtype), -_at_least(-upper, dtype)
    xp, nearest = array_module(low, high), lower.astype(dtype)
    return xp.where(low > high, nearest, low), xp.where(low > high, nearest, high)


def _at_least(values: Any, dtype: Any) -> Any:
    if values.dtype == dtype:
        return values
    xp, rounded = array_module(values), values.astype(dtype)
    short = rounded.astype(values.dtype) < values
    if xp is np and not short.any():
        return rounded
    above = xp.nextafter(rounded, xp.asarray(np.inf, dtype))
    # XLA flushes subnormal numbers to zero.
    above = xp.where(values > 0, xp.maximum(above, jnp.finfo(dtype).tiny), above)
    return xp.where(short, above, rounded)
