"""Turns the user's description of x, as bounds or as a pytree of spaces, into a layout and a box.

A space is first rewritten as bounds on the numbers that stand for its variables, so that both kinds
of description go through `read_bounds`. Its box then learns which coordinates are unordered,
periodic or logarithmic.
"""

import dataclasses
from collections.abc import Callable, Set
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxpso._flat.box import Box, Spans, wrapped
from jaxpso._inputs.each import Each, has_each, rows_of
from jaxpso._inputs.narrowing import LostPrecision
from jaxpso._jax.trees import EitherArray, PyTree, array_module, is_traced
from jaxpso._space.bounds import read_bounds
from jaxpso._space.encoding import is_unordered, is_whole, variables_in, walls
from jaxpso._space.guesses import as_numbers
from jaxpso._space.layout import Held, Layout
from jaxpso._space.spaces import Choice, Integer, Permutation, Real, Subset, Variable
from jaxpso._space.spellings import Bounds, aligned, flattened, for_each_leaf, with_both_bounds

# A periodic coordinate has its walls this many periods beyond its range, since a swarm often
# wanders a whole period before it converges.
_PERIODS_TO_A_WALL = 8


def read_space(given: Bounds, dtype: DTypeLike | None = None) -> tuple[Layout, Box]:
    """Returns the layout and the box that `given` describes. Traced values cannot be checked.

    `dtype` is that of x. Without it, x has the dtype of x0 or of the bounds, or else JAX's default,
    which a space always has.
    """
    if not variables_in(given.lower):
        if variables_in(given.upper):
            raise ValueError("A space goes in the place of lower, as in minimize(fun, space).")
        return read_bounds(*aligned(with_both_bounds(given), dtype))
    for name in ("upper", "integrality"):
        if getattr(given, name) is not None:
            raise ValueError(
                f"A space says all about its variables, so {name} cannot be given too."
            )
    layout = _layout_of(given.lower, np.dtype(dtype or jax.dtypes.canonicalize_dtype(float)))
    sides = [walls(variable, layout.name(i)) for i, variable in enumerate(layout.variables)]
    shapes = tuple(np.broadcast_shapes(low.shape, high.shape) for low, high in sides)
    layout = dataclasses.replace(layout, shapes=shapes)
    x0: list[object] = [None] * len(sides)
    spread = x0 if given.x0 is None or given.spread is None else _spreads(given.spread, layout)
    if given.x0 is not None:
        x0 = _first_guess(given.x0, layout)
    leaves = []
    for leaf, variable in enumerate(layout.variables):
        guess = _within_the_period(x0[leaf], variable, *sides[leaf])
        written = Bounds(*sides[leaf], guess, spread[leaf], is_whole(variable))
        shape, flat = flattened(written, layout.name(leaf))
        if shape != shapes[leaf]:
            raise ValueError(f"x0 and spread must fit the shapes of the space, {shapes}.")
        leaves.append(flat)
    layout, box = read_bounds(layout, leaves)
    if lost := _lost_decades(layout, [leaf.lower for leaf in leaves]):
        layout = dataclasses.replace(layout, lost_precision=lost)
    return layout, _with_kinds(box, layout)


def _lost_decades(layout: Layout, lowers: list[Any]) -> LostPrecision | None:
    """Returns the loss if a log scale reaches below the range of a float32 x, or else None."""
    if layout.dtype != np.float32 or is_traced(lowers):
        return None
    tiny = float(np.finfo(np.float32).tiny)
    for leaf, (variable, lower) in enumerate(zip(layout.variables, lowers, strict=True)):
        if np.any(np.ravel(getattr(variable, "log", False)) & (lower < tiny)):
            return LostPrecision(f"The values of {layout.name(leaf)} below {tiny:.0e} vanish", True)
    return None


def _layout_of(space: PyTree, dtype: np.dtype) -> Layout:
    """Returns the layout of `space`, without its shapes. A leaf that is no variable is held."""
    leaves, structure = jax.tree.flatten(space, is_leaf=lambda leaf: leaf is None)
    if any(isinstance(leaf, Each) for leaf in leaves):
        raise TypeError("A constant in a space is the same for all problems: pass each in args.")
    variables = variables_in(leaves)
    owners = []
    for leaf, variable in enumerate(variables):  # Nested variables are appended during the loop.
        for index, option in enumerate(variable.options if isinstance(variable, Choice) else ()):
            inner = variables_in(option)
            variables += inner
            owners += [(leaf, index)] * len(inner)
    held = (Held.of(i, leaf) for i, leaf in enumerate(leaves) if not isinstance(leaf, Variable))
    shapes = ((),) * len(variables)
    dtypes = (dtype,) * len(variables)
    return Layout(structure, shapes, dtypes, tuple(held), tuple(variables), tuple(owners))


def _first_guess(x0: PyTree, layout: Layout) -> list[object]:
    """Returns the numbers that stand for `x0` at each searched leaf, further ones included."""
    parts = layout.searched(x0)
    for variable, part in zip(layout.variables, parts, strict=False):
        if is_traced(part) or has_each(part) or not isinstance(variable, Permutation | Subset):
            continue
        items = np.ravel(list(part) if isinstance(part, Set) else part).tolist()
        count = variable.k if isinstance(variable, Subset) else variable.n
        if len(items) != count or len({i for i in items if i in range(variable.n)}) != count:
            raise ValueError(f"x0 is outside the space: {part!r} is no {variable}.")
    if not has_each(parts):
        return [rows[0] for rows in as_numbers("x0", [[part] for part in parts], layout)]
    n_rows = next(len(part.rows) for part in parts if isinstance(part, Each))
    rows = [part.rows if isinstance(part, Each) else [part] * n_rows for part in parts]
    return [Each(array_module(rows).asarray(rows)) for rows in as_numbers("x0", rows, layout)]


def _within_the_period(
    x0: object, variable: Variable, low: EitherArray | Each, high: EitherArray | Each
) -> object:
    """Wraps the guess of a periodic variable, which may lie any number of periods off its range."""
    periodic = getattr(variable, "periodic", False)
    if x0 is None or not np.any(periodic):
        return x0
    given, first, last = map(rows_of, (x0, low, high))
    if is_whole(variable):
        first, last = first - 0.5, last + 0.5
    xp = array_module(given, first, last)
    given = xp.asarray(given)
    with np.errstate(invalid="ignore"):  # The other parameters of a fit may have no bounds.
        inside = xp.where(periodic, wrapped(given, first, last), given)
    marked = next((part for part in (x0, low, high) if isinstance(part, Each)), None)
    return inside if marked is None else Each(inside, marked.axes)


def _spreads(spread: object, layout: Layout) -> list[object]:
    """Returns `spread` for each searched leaf, in the coordinates of the box.

    It is NaN where none is given, and for choices, orders, subsets and the variables inside
    choices.
    """
    given = for_each_leaf("spread", spread, layout.structure)
    searched = zip(layout.variables, layout.places, strict=False)
    spreads = [_spread(variable, given[place]) for variable, place in searched]
    return spreads + [np.nan] * len(layout.owners)


def _spread(variable: Variable, given: Any) -> object:
    """Returns the spread of one variable, as a count of steps if it has a step."""
    if given is None or not isinstance(variable, Real | Integer):
        return np.nan
    step = getattr(variable, "step", None)
    return given if step is None else given / np.asarray(step)


def _with_kinds(box: Box, layout: Layout) -> Box:
    """Marks the coordinates of `box` that are unordered, logarithmic or periodic.

    The walls of the last two kinds are moved, and `least` and `most` keep the range as it was
    written.
    """

    def where(holds: Callable[[Variable], ArrayLike]) -> Any:
        flags = map(np.broadcast_to, map(holds, layout.variables), layout.shapes)
        mask = np.concatenate(list(flags), axis=None)[:, None]
        return mask if mask.any() else None

    def spans(kind: type) -> Spans:
        leaves = zip(layout.variables, layout.ends, layout.ends[1:], strict=False)
        return Spans((first, stop) for leaf, first, stop in leaves if isinstance(leaf, kind))

    box = box._replace(
        categorical=where(lambda leaf: is_unordered(leaf) and not isinstance(leaf, Permutation)),
        orderings=spans(Permutation),
        subsets=spans(Subset),
        logarithmic=where(lambda leaf: getattr(leaf, "log", False)),
        periodic=where(lambda leaf: getattr(leaf, "periodic", False)),
    )
    if box.logarithmic is None and box.periodic is None:
        return box
    return _in_logarithms(_with_far_walls(box._replace(least=box.lower, most=box.upper)))


def _with_far_walls(box: Box) -> Box:
    """Moves the walls of periodic coordinates far out, since a swarm could be caught on one."""
    if box.periodic is None:
        return box
    margin = _PERIODS_TO_A_WALL * array_module(box).where(box.periodic, box.upper - box.lower, 0)
    return box._replace(lower=box.lower - margin, upper=box.upper + margin)


def _in_logarithms(box: Box) -> Box:
    """Replaces the walls, start region and x0 of logarithmic coordinates by their logarithms."""
    if box.logarithmic is None:
        return box
    xp = array_module(box)

    def logarithm(column: EitherArray | None) -> Any:
        if column is None:
            return None
        return xp.where(box.logarithmic, xp.log(xp.where(box.logarithmic, column, 1)), column)

    names = "lower", "upper", "start_lower", "start_upper", "x0"
    return box._replace(**{name: logarithm(getattr(box, name)) for name in names})
