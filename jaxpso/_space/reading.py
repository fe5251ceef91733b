"""From the user's description of x, a box or a pytree of spaces, to a layout and a box."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxpso._base.box import Box, Spans
from jaxpso._base.trees import PyTree, array_module, is_traced
from jaxpso._space.bounds import read_bounds
from jaxpso._space.layout import Layout
from jaxpso._space.options import indices_of
from jaxpso._space.spaces import Choice, Integer, Permutation, Real, Variable
from jaxpso._space.spellings import Bounds, for_each_leaf


def read_space(given: Bounds, dtype: Any = None) -> tuple[Layout, Box]:
    """Traced values cannot be checked, and are not."""
    if not _holds_variables(given.lower):
        if _holds_variables(given.upper):
            raise ValueError("A space goes in the place of lower, as in minimize(fun, space).")
        return read_bounds(given, dtype)
    for name in ("upper", "integrality"):
        if getattr(given, name) is not None:
            raise ValueError(
                f"A space says all about its variables, so {name} cannot be given too."
            )
    variables, structure = jax.tree.flatten(given.lower, is_leaf=lambda leaf: leaf is None)
    for leaf in variables:
        if not isinstance(leaf, Variable):
            raise TypeError(
                f"A space holds only Real, Integer, Choice and Permutation; got {leaf!r}."
            )

    def tree(leaves: Any) -> PyTree:
        return structure.unflatten(leaves)

    lower, upper = zip(*map(_walls, variables), strict=True)
    whole = [np.array([not isinstance(variable, Real)]) for variable in variables]
    x0 = spread = None
    if given.x0 is not None:
        x0 = tree(map(_as_numbers, variables, structure.flatten_up_to(given.x0)))
    if given.x0 is not None and given.spread is not None:
        spreads = zip(variables, for_each_leaf("spread", given.spread, structure), strict=True)
        spread = tree(s if isinstance(v, Real | Integer) else np.nan for v, s in spreads)
    bounds = Bounds(tree(lower), tree(upper), x0, spread, tree(flag[0] for flag in whole))
    dtype = dtype or jax.dtypes.canonicalize_dtype(float)
    layout, box = read_bounds(bounds, dtype, structure=structure)
    if layout.shapes != (shapes := tuple(wall.shape for wall in lower)):
        raise ValueError(f"x0 and spread must fit the shapes of the space, {shapes}.")
    layout = dataclasses.replace(layout, variables=tuple(variables))
    return layout, _with_kinds(box, layout)


def _holds_variables(tree: PyTree) -> bool:
    return any(isinstance(leaf, Variable) for leaf in jax.tree.leaves(tree))


def _walls(variable: Variable) -> tuple[Any, Any]:
    if isinstance(variable, Choice):
        return np.array(0.0), np.array(len(variable.options) - 1.0)
    if isinstance(variable, Permutation):
        return np.zeros(variable.n), np.full(variable.n, variable.n - 1.0)
    xp = array_module(variable.low, variable.high)
    low, high, _ = xp.broadcast_arrays(
        xp.asarray(variable.low) * 1.0, xp.asarray(variable.high) * 1.0, xp.empty(variable.shape)
    )
    return low, high


def _as_numbers(variable: Variable, value: Any) -> Any:
    if isinstance(variable, Choice):
        return indices_of(variable, [value], "x0")[0]
    is_checkable = isinstance(variable, Permutation) and not is_traced(value)
    if is_checkable and sorted(np.ravel(value)) != list(range(variable.n)):  # type: ignore[union-attr]
        raise ValueError(f"x0 is outside the space: {value!r} is no {variable}.")
    return value


def _with_kinds(box: Box, layout: Layout) -> Box:
    def where(holds: Any) -> Any:
        mask = np.repeat(list(map(holds, layout.variables)), np.diff(layout.ends))[:, None]
        return mask if mask.any() else None

    spans = zip(layout.variables, layout.ends, layout.ends[1:], strict=False)
    box = box._replace(
        categorical=where(lambda variable: isinstance(variable, Choice)),
        orderings=Spans((first, stop) for v, first, stop in spans if isinstance(v, Permutation)),
    )
    logarithmic = where(lambda variable: getattr(variable, "log", False))
    if logarithmic is None:
        return box
    xp = array_module(box)

    def logarithm(column: Any) -> Any:
        if column is None:
            return None
        return xp.where(logarithmic, xp.log(xp.where(logarithmic, column, 1)), column)

    logs = {name: logarithm(getattr(box, name)) for name in Box._fields[:5]}
    return box._replace(**logs, logarithmic=logarithmic, least=box.lower, most=box.upper)
