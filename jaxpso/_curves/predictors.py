"""Reads `xdata`: one array, or any pytree or table of them, with gaps or without."""

import contextlib
import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._curves import arrays
from jaxpso._curves.arrays import ArrayOrEach
from jaxpso._curves.residuals import squeezed
from jaxpso._inputs import checks, each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import EitherArray, array_module, is_traced


@jax.tree_util.register_pytree_node_class
class TracedFrame(dict[Hashable, object]):
    """Stands for a data frame while JAX traces: a column is `x["name"]` or `x.name`."""

    def __getattr__(self, name: str) -> object:
        if name not in self:
            raise AttributeError(
                f"xdata has no column {name!r}. JAX traces a data frame as its columns, "
                f"{list(self)}; for one array, pass xdata.to_numpy()."
            )
        return self[name]

    def tree_flatten(self) -> tuple[list[object], tuple[Hashable, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Hashable, ...], columns: list[object]) -> "TracedFrame":
        return cls(zip(names, columns, strict=True))


class Predictors(NamedTuple):
    """The user's `xdata` after `read_predictors`, with its gaps filled and listed."""

    x: Any  # This is what the model gets.
    gaps: list[ArrayOrEach]  # There is a mask of shape (m,) for each array that may have gaps.


def read_predictors(
    xdata: Any, shape: tuple[int, ...], dtype: np.dtype, is_python: bool
) -> Predictors:
    """Converts the arrays in `xdata` to `dtype`, and finds and fills their gaps.

    `shape` is that of ydata. With `is_python`, the model gets the user's own pandas objects, unless
    they have gaps.
    """
    gaps = []

    def read(leaf: object, is_alone: bool) -> object:
        if not _is_data(leaf, is_alone):
            return leaf
        wide = leaf if isinstance(leaf, Each) else arrays.as_floats("xdata", leaf)
        axis = _axis_of_predictors(wide.shape, shape)
        with np.errstate(over="ignore"):
            x = each.lazily(functools.partial(arrays.as_floats, "xdata", dtype=dtype), wide)
        if not isinstance(x, Each) and not is_traced(x) and not np.isnan(x).any():
            return leaf if is_python and checks.is_pandas(leaf) else x
        if not _lines_up(x.shape, shape, axis):
            _refuse_gaps(x, shape)
            return x
        gaps.append(each.lazily(functools.partial(_gaps, x.shape, shape, axis), x))
        return each.lazily(functools.partial(_filled, x.shape, axis), x)

    is_table = hasattr(xdata, "columns") and checks.is_pandas(xdata)
    tree = TracedFrame(xdata.items()) if is_table else _stacked_if_possible(xdata)
    is_alone = jax.tree_util.treedef_is_leaf(jax.tree.structure(tree, _is_list_of_numbers))
    x = jax.tree.map(lambda leaf: read(leaf, is_alone), tree, is_leaf=_is_list_of_numbers)
    return Predictors(xdata if is_python and is_table and not gaps else x, gaps)


def _stacked_if_possible(xdata: object) -> object:
    """Makes one array of a list or a tuple, as SciPy does, if its entries allow for that."""
    if isinstance(xdata, list | tuple | range) and not each.has_each(xdata):
        with contextlib.suppress(TypeError, ValueError):
            return arrays.as_floats("xdata", xdata)
    return xdata


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and not any(np.ndim(v) or isinstance(v, Each) for v in node[:1])


def _is_data(leaf: Any, is_alone: bool) -> bool:
    """Returns whether `leaf` is an array of measured numbers.

    Unless it `is_alone` in xdata, it may also be a flag, a label or a setting, which stays as it
    is.
    """
    if not (isinstance(leaf, list | Each) or hasattr(leaf, "__array__")):
        return False
    if is_alone or is_traced(leaf):
        return is_alone or leaf.dtype != bool
    sample = np.asarray(each.first_rows(leaf, 1))
    is_text = sample.dtype.kind in "US" or any(isinstance(v, str) for v in sample.flat[:1])
    return bool(sample.ndim) and sample.dtype != bool and not is_text


def _axis_of_predictors(x_shape: tuple[int, ...], shape: tuple[int, ...]) -> int | None:
    """Returns the axis that lists the predictors, if an array holds several for each point.

    That is the first axis, as in SciPy, or the last, as in a table. Otherwise it returns None.
    """
    if squeezed(x_shape) == squeezed(shape):
        return None
    size = math.prod(shape)
    if len(x_shape) > 1 and math.prod(x_shape[1:]) == size:
        return 0
    return -1 if len(x_shape) > 1 and math.prod(x_shape[:-1]) == size else None


def _lines_up(x_shape: tuple[int, ...], shape: tuple[int, ...], axis: int | None) -> bool:
    """Returns whether the shapes tell to which points of ydata each value of an array belongs."""
    has_same_rank = len(x_shape) == len(shape)
    broadcasts = has_same_rank and all(a in (1, b) for a, b in zip(x_shape, shape, strict=True))
    return axis is not None or math.prod(x_shape) == math.prod(shape) or broadcasts


def _refuse_gaps(x: ArrayOrEach, shape: tuple[int, ...]) -> None:
    """Raises if `x` is known to have gaps. Of an `Each` or a traced array that is not known."""
    if not isinstance(x, Each) and not is_traced(x):
        raise ValueError(
            f"xdata has gaps, but its shape {x.shape} does not say to which points of ydata, with "
            f"the shape {shape}, they belong. Fill them, and put the gaps into ydata."
        )


def _by_predictor(x: EitherArray, x_shape: tuple[int, ...], axis: int | None) -> EitherArray:
    """Reshapes an array whose last axes have `x_shape` to (..., predictors, values)."""
    batch = x.shape[: x.ndim - len(x_shape)]
    if axis == -1:
        return x.reshape(*batch, math.prod(x_shape[:-1]), x_shape[-1]).swapaxes(-1, -2)
    count = 1 if axis is None else x_shape[0]
    return x.reshape(*batch, count, math.prod(x_shape) // max(count, 1))


def _gaps(
    x_shape: tuple[int, ...], shape: tuple[int, ...], axis: int | None, x: EitherArray
) -> EitherArray:
    """Returns which of the m points lack a value in any predictor of `x`."""
    xp = array_module(x)
    batch = x.shape[: x.ndim - len(x_shape)]
    if axis is None and math.prod(x_shape) != math.prod(shape):
        return xp.broadcast_to(xp.isnan(x), batch + shape).reshape(*batch, math.prod(shape))
    return xp.isnan(_by_predictor(x, x_shape, axis)).any(-2)


def _filled(x_shape: tuple[int, ...], axis: int | None, x: EitherArray) -> EitherArray:
    """Fills each gap with the value before it, or with the first value if none is before it.

    So times stay in order, and a model that reads several points at once, or is differentiated in
    reverse, meets no NaN.
    """
    xp = array_module(x)
    values = _by_predictor(x, x_shape, axis)
    is_known = ~xp.isnan(values)
    if xp is np and is_known.all():
        return x
    index = xp.where(is_known, xp.arange(values.shape[-1]), is_known.argmax(-1)[..., None])
    index = jax.lax.cummax(index, index.ndim - 1) if xp is jnp else np.maximum.accumulate(index, -1)
    values = xp.take_along_axis(values, index, -1)
    return (values.swapaxes(-1, -2) if axis == -1 else values).reshape(x.shape)
