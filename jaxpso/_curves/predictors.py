"""Reads `xdata`: one array, or any pytree or table of them, with gaps or without."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._curves import arrays
from jaxpso._curves.residuals import squeezed
from jaxpso._inputs import checks, each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import array_module, is_traced


@jax.tree_util.register_pytree_node_class
class TracedFrame(dict[Any, Any]):
    """Stands for a data frame while JAX traces: a column is `x["name"]` or `x.name`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(
                f"xdata has no column {name!r}. JAX traces a data frame as its columns, "
                f"{list(self)}; for one array, pass xdata.to_numpy()."
            )
        return self[name]

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: list[Any]) -> "TracedFrame":
        return cls(zip(names, columns, strict=True))


class Predictors(NamedTuple):
    x: Any  # what the model gets
    gaps: list[Any]  # (m,) or an `Each`, for each array that may have any


def read_predictors(
    xdata: Any, shape: tuple[int, ...], dtype: np.dtype, is_python: bool
) -> Predictors:
    """`shape` is that of ydata. With `is_python`, the model gets the user's own objects."""
    gaps = []

    def read(leaf: Any, is_alone: bool) -> Any:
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


def _stacked_if_possible(xdata: Any) -> Any:
    """SciPy makes one array of a list or a tuple."""
    if isinstance(xdata, list | tuple | range) and not each.has_each(xdata):
        with contextlib.suppress(TypeError, ValueError):
            return arrays.as_floats("xdata", xdata)
    return xdata


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and not any(np.ndim(v) or isinstance(v, Each) for v in node[:1])


def _is_data(leaf: Any, is_alone: bool) -> bool:
    """Beside other predictors there may be flags, labels and settings, which stay as they are."""
    if not (isinstance(leaf, list | Each) or hasattr(leaf, "__array__")):
        return False
    if is_alone or is_traced(leaf):
        return is_alone or leaf.dtype != bool
    sample = np.asarray(each.first_rows(leaf, 1))
    is_text = sample.dtype.kind in "US" or any(isinstance(v, str) for v in sample.flat[:1])
    return bool(sample.ndim) and sample.dtype != bool and not is_text


def _axis_of_predictors(own: tuple[int, ...], shape: tuple[int, ...]) -> int | None:
    """If an array holds several for each point: first, as in SciPy, or last, as in a table."""
    if squeezed(own) == squeezed(shape):
        return None
    size = math.prod(shape)
    if len(own) > 1 and math.prod(own[1:]) == size:
        return 0
    return -1 if len(own) > 1 and math.prod(own[:-1]) == size else None


def _lines_up(own: tuple[int, ...], shape: tuple[int, ...], axis: int | None) -> bool:
    """Whether each value can be told to belong to certain points."""
    is_sparse = len(own) == len(shape) and all(a in (1, b) for a, b in zip(own, shape, strict=True))
    return axis is not None or math.prod(own) == math.prod(shape) or is_sparse


def _refuse_gaps(x: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(x, Each) and not is_traced(x):
        raise ValueError(
            f"xdata has gaps, but its shape {x.shape} does not say to which points of ydata, with "
            f"the shape {shape}, they belong. Fill them, and put the gaps into ydata."
        )


def _by_predictor(x: Any, own: tuple[int, ...], axis: int | None) -> Any:
    """(..., predictors, values), from an array whose last axes have the shape `own`."""
    batch = x.shape[: x.ndim - len(own)]
    if axis == -1:
        return x.reshape(*batch, math.prod(own[:-1]), own[-1]).swapaxes(-1, -2)
    count = 1 if axis is None else own[0]
    return x.reshape(*batch, count, math.prod(own) // max(count, 1))


def _gaps(own: tuple[int, ...], shape: tuple[int, ...], axis: int | None, x: Any) -> Any:
    xp = array_module(x)
    batch = x.shape[: x.ndim - len(own)]
    if axis is None and math.prod(own) != math.prod(shape):
        return xp.broadcast_to(xp.isnan(x), batch + shape).reshape(*batch, math.prod(shape))
    return xp.isnan(_by_predictor(x, own, axis)).any(-2)


def _filled(own: tuple[int, ...], axis: int | None, x: Any) -> Any:
    """A gap gets the value before it, or else the first. So times stay in order, and a model that
    reads several points at once, or is differentiated in reverse, meets no NaN."""
    xp = array_module(x)
    values = _by_predictor(x, own, axis)
    is_known = ~xp.isnan(values)
    if xp is np and is_known.all():
        return x
    index = xp.where(is_known, xp.arange(values.shape[-1]), is_known.argmax(-1)[..., None])
    index = jax.lax.cummax(index, index.ndim - 1) if xp is jnp else np.maximum.accumulate(index, -1)
    values = xp.take_along_axis(values, index, -1)
    return (values.swapaxes(-1, -2) if axis == -1 else values).reshape(x.shape)
