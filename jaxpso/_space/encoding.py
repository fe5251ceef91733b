"""Converts between the values of a variable and the numbers that the search moves.

A `Choice` is the index of its option, and a range with a step is the count of steps from its start.
`walls` gives the range of those numbers, `decoded` turns them into values, and `encoded` turns
values into them.
"""

import decimal
import operator
from collections.abc import Sequence, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._inputs import each
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import EitherArray, PyTree, array_module, is_traced
from jaxpso._space.spaces import Choice, Integer, Permutation, Real, Subset, Variable

# A traced `Real` with fewer steps than this looks its values up in a table, which has them as the
# user wrote them. A larger table would bloat the program, so its values are computed.
_MOST_IN_A_TABLE = 4096
# A `Choice` of at least this many sorted numbers is searched as ordered. Fewer numbers may well be
# labels, and trying each of so few costs little.
_LEAST_IN_A_CATALOGUE = 8
# A count of steps is raised by this share before it is rounded down: 0.3 / 0.1 is
# 2.9999999999999996.
_ROUNDING_OF_A_COUNT = 1e-12
# A value that the user supplies may be off its grid by this share of a step, as a rounded one is.
_MOST_OFF_GRID = 1e-3


class PlainInteger(int):
    """The integer that plain Python gets: an `int`, which JSON takes, with NumPy's attributes."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.int64(self), name)

    def __reduce__(self) -> tuple[type, tuple[int]]:
        # It is pickled as a plain `int`, so that a worker need not import JAX to read it.
        return int, (int(self),)


def walls(variable: Variable, place: str) -> tuple[Any, Any]:
    """Returns the least and the greatest numbers that stand for values of `variable`.

    A side is an array, or an `Each` if it differs between problems. `place` is the name of the
    variable, for an error message.
    """
    if isinstance(variable, Choice):
        return np.array(0.0), np.array(len(variable.options) - 1.0)
    if isinstance(variable, Permutation):
        return np.zeros(variable.n), np.full(variable.n, variable.n - 1.0)
    if isinstance(variable, Subset):
        return np.zeros(variable.k), np.full(variable.k, variable.n - 1.0)
    xp = array_module(variable.low, variable.high)
    low, high = (
        side if isinstance(side, each.Each) else xp.asarray(side) * 1.0
        for side in (variable.low, variable.high)
    )
    shape = np.broadcast_shapes(low.shape, high.shape, variable.shape)
    if variable.step is not None:
        _check_step(variable, place)
        low = np.zeros(())
        high = _n_steps(variable)
    low, high = (s if isinstance(s, each.Each) else xp.broadcast_to(s, shape) for s in (low, high))
    return low, high


def is_whole(variable: Variable) -> bool:
    """Returns whether whole numbers stand for `variable`: all but a `Real` without a step."""
    return not isinstance(variable, Real) or variable.step is not None


def is_unordered(variable: Variable | None) -> bool:
    """Returns whether near numbers stand for values that have nothing in common."""
    if isinstance(variable, Choice):
        return not _is_a_catalogue(variable)
    return isinstance(variable, Permutation | Subset)


def _is_a_catalogue(choice: Choice) -> bool:
    """Returns whether the options are many numbers, in rising or in falling order.

    The numbers from 0 on do not count. They are most likely labels, since a count would be an
    `Integer`.
    """
    if len(choice.options) < _LEAST_IN_A_CATALOGUE or is_traced(choice.options):
        return False
    table = _table(choice)
    if table is None or table.ndim != 1 or table.dtype.kind not in "iuf":
        return False
    if np.array_equal(table, np.arange(len(table))):
        return False
    return bool((table[1:] > table[:-1]).all() or (table[1:] < table[:-1]).all())


def _check_step(variable: Real | Integer, place: str) -> None:
    def refuse(problem: str) -> ValueError:
        return ValueError(f"The step of {place} {problem}: {variable}.")

    sides = variable.low, variable.high, variable.step
    if is_traced(sides) or each.has_each(sides):
        raise refuse("needs bounds that are known, and the same for all problems")
    try:
        low, high, step = np.broadcast_arrays(*(np.asarray(side, float) for side in sides))
    except (TypeError, ValueError):
        raise refuse("must be a number") from None
    if variable.log:
        raise refuse("cannot go with log=True; list the values in a Choice")
    if not np.all(step > 0):
        raise refuse("must be positive")
    if not np.isfinite(high - low).all():
        raise refuse("needs finite bounds")
    if np.any(_n_steps(variable) < 1):
        raise refuse("is wider than its range")
    if isinstance(variable, Integer) and np.any((step % 1 != 0) | (low % 1 != 0)):
        raise refuse("must be a whole number, and start from one")
    if _is_periodic(variable) and not np.allclose((_n_steps(variable) + 1) * step, high - low):
        raise refuse("must divide its period")


def _is_periodic(variable: Variable | None) -> bool:
    return bool(np.any(getattr(variable, "periodic", False)))


def known_periods(variable: Variable, shape: tuple[int, ...]) -> tuple[float, ...]:
    """Returns the period of each entry of `variable`, or 0 for an entry that has none.

    The tuple is empty if no entry is periodic, or if the bounds are traced or differ between
    problems.
    """
    if not isinstance(variable, Real) or not _is_periodic(variable):
        return ()
    sides = variable.low, variable.high
    if is_traced(sides) or each.has_each(sides):
        return ()
    periods = np.where(variable.periodic, np.subtract(variable.high, variable.low), 0)
    return tuple(np.broadcast_to(periods, shape).ravel().tolist())


def _n_steps(variable: Real | Integer) -> np.ndarray:
    """Returns how many steps lead from the first value of `variable` to its last."""
    exact = (np.asarray(variable.high, float) - variable.low) / variable.step
    if _is_periodic(variable):  # The last step would lead to the first value again.
        return np.round(exact) - 1
    return np.floor(exact * (1 + _ROUNDING_OF_A_COUNT))


def decoded(
    variable: Variable, numbers: EitherArray, dtype: np.dtype, plain: bool, place: str
) -> object:
    """Returns the values of `variable` that `numbers` stand for.

    If `plain` is true they are for plain Python, which gets the user's own objects. `place` is the
    name of the variable, for an error message.
    """
    if not is_whole(variable):
        return numbers.astype(dtype)[()]
    if isinstance(numbers, np.ndarray):
        numbers = np.nan_to_num(numbers)  # A swarm that never started has NaN.
    values = numbers.astype(np.int64 if dtype == np.float64 else np.int32)
    if isinstance(variable, Choice):
        values = _option_at(variable, values, plain, place)
    elif isinstance(variable, Real):
        return _on_grid(variable, values, dtype)[()]
    elif isinstance(variable, Integer) and variable.step is not None:
        low, step = (
            np.asarray(side).astype(values.dtype) for side in (variable.low, variable.step)
        )
        values = low + values * step
    else:
        values = values[()]
    return PlainInteger(values) if plain and isinstance(values, np.integer) else values


def _on_grid(variable: Real, counts: EitherArray, dtype: np.dtype) -> EitherArray:
    """Returns the values that lie `counts` steps above `low`, none of them above `high`.

    They are rounded to as many decimals as the user wrote, so that three steps of 0.05 are 0.15.
    Traced counts get that only from a table, which needs one count of steps for all entries, and
    not too many.
    """
    low, high, step = (np.asarray(s, float) for s in (variable.low, variable.high, variable.step))
    written = (decimal.Decimal(repr(float(number))) for number in (*low.flat, *step.flat))
    n_decimals = max(-int(number.as_tuple().exponent) for number in written)
    top = high.astype(dtype)
    top = np.where(top > high, np.nextafter(top, -np.inf), top)

    def values(counts: np.ndarray) -> np.ndarray:
        return np.minimum(np.round(low + counts * step, n_decimals).astype(dtype), top)

    if not is_traced(counts):
        return np.asarray(values(np.asarray(counts)))
    if (last := _n_steps(variable)).ndim == 0 and last < _MOST_IN_A_TABLE:
        return match_sharding(jnp.asarray(values(np.arange(last + 1))), counts)[counts]
    return jnp.minimum(low.astype(dtype) + counts.astype(dtype) * step.astype(dtype), top)


def _option_at(choice: Choice, index: EitherArray, plain: bool, place: str) -> Any:
    """Returns the option at `index`, or an array of options for an array of indices."""
    if plain and not is_traced(index) and index.ndim == 0:
        return choice.options[int(index)]
    table = _table(choice)
    if table is not None and plain and len(set(map(type, choice.options))) > 1:
        table = table if is_traced(index) else None  # In one array, 1 would turn into 1.0.
    if table is not None:
        return match_sharding(array_module(index, table).asarray(table), index)[index]
    if is_traced(index):
        raise TypeError(
            f"JAX can trace a Choice only among numbers, or arrays of one shape; {place} is "
            f"{choice}. For any other objects, wrap the function in jaxpso.on_host and call it "
            "outside jit."
        )
    return np.fromiter(choice.options, object, len(choice.options))[np.asarray(index)]


def encoded(variable: Variable | None, values: Any, name: str) -> Any:
    """Returns the numbers that stand for `values`, which have a leading axis for the points.

    `name` is the argument that they came in, for an error message.
    """
    if isinstance(variable, Choice):
        return _indices(variable, values, name)
    if isinstance(variable, Subset):
        return _in_rising_order(variable, values, name)
    if getattr(variable, "step", None) is None:
        return values
    assert isinstance(variable, Real | Integer)
    xp = array_module(values)
    counts = (xp.asarray(values) - xp.asarray(variable.low)) / xp.asarray(variable.step)
    if xp is np and (off := np.abs(counts - np.round(counts)) > _MOST_OFF_GRID).any():
        raise ValueError(
            f"{name} is outside the space: {np.asarray(values)[off][0]} is no step of {variable}."
        )
    return xp.round(counts)


def _in_rising_order(subset: Subset, values: object, name: str) -> EitherArray:
    """Sorts the items in each row of `values`. A row may list them in any order, or be a set."""
    if isinstance(values, list | tuple):
        values = [list(row) if isinstance(row, Set) else row for row in values]
    xp = array_module(values)
    try:
        rows = xp.asarray(values, float)
        return rows[:, None] if subset.k == rows.ndim == 1 else xp.sort(rows, axis=-1)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must list {subset.k} items for {subset}, got {values!r}."
        ) from None


def _indices(choice: Choice, values: Any, name: str) -> EitherArray:
    """Returns the index of the option that each of `values` is. If traced, it takes the nearest."""
    if is_traced(values, choice.options):
        gaps = jnp.abs(jnp.asarray(values)[:, None] * 1.0 - _table(choice)[None])
        return gaps.reshape(*gaps.shape[:2], -1).sum(-1).argmin(1)
    is_one = isinstance(values, str | dict) or getattr(values, "ndim", 1) == 0
    if is_one or not hasattr(values, "__iter__"):
        raise ValueError(f"{name} must have a leading axis, got {values!r}.")
    return np.array([option_of(choice, value, name)[0] for value in values], int)


def option_of(choice: Choice, value: object, name: str) -> tuple[int, list[object]]:
    """Returns the index of the option that `value` is, and the values of the variables in that.

    It raises `ValueError` if `value` is none of the options.
    """
    # The last comparison is for a traced function's result, which holds an option as JAX rounded
    # it.
    for same in (operator.is_, _equal, lambda a, b: _equal(np.float32(a), b)):
        for index, option in enumerate(choice.options):
            try:
                if variables_in(option):
                    return index, _values_of_variables(option, value)
                if same(option, value):
                    return index, []
            except (TypeError, ValueError):
                continue
    raise ValueError(f"{name} is outside the space: {value!r} is none of {choice.options!r}.")


def _values_of_variables(option: PyTree, value: object) -> list[object]:
    """Returns the parts of `value` that stand where `option` has variables.

    It raises `ValueError` unless `value` is an instance of `option`.
    """
    leaves, structure = jax.tree.flatten(option)
    pairs = list(zip(leaves, structure.flatten_up_to(value), strict=True))
    for leaf, part in pairs:
        if isinstance(leaf, Choice):
            option_of(leaf, part, "")
        elif isinstance(leaf, Real | Integer) and not _is_periodic(leaf):
            if not np.all((np.asarray(leaf.low) <= part) & (part <= np.asarray(leaf.high))):
                raise ValueError
        elif not isinstance(leaf, Variable) and leaf is not part and not _equal(leaf, part):
            raise ValueError
    return [part for leaf, part in pairs if isinstance(leaf, Variable)]


def variables_in(tree: PyTree) -> list[Variable]:
    try:
        return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Variable)]
    except (TypeError, ValueError):  # JAX cannot flatten a dict whose keys have no order.
        return []


def is_nested(variable: Variable) -> bool:
    """Returns whether `variable` is a `Choice` whose options hold variables of their own."""
    return isinstance(variable, Choice) and bool(variables_in(variable.options))


def filled_in(option: PyTree, values: Sequence[object]) -> PyTree:
    """Returns `option` with `values` in the place of its variables."""
    if not values:
        return option
    rest = iter(values)
    return jax.tree.map(lambda leaf: next(rest) if isinstance(leaf, Variable) else leaf, option)


def _equal(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and bool(np.all(a == b))


def _table(choice: Choice) -> Any:
    """Returns the options as one array of numbers, or None if they form none."""
    try:
        table = array_module(choice.options).asarray(choice.options)
    except (TypeError, ValueError):
        return None
    return None if table.dtype.kind in "OUSMm" else table
