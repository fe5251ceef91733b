"""Splits the user's `args` into leaves, which a trace takes as data or fixes at their values.

A leaf that is data becomes an input of the program, and is called an operand. A fixed leaf keeps
its Python value while the function is traced. `fixing` chooses which leaves are fixed.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxpso._inputs import checks
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import array_module, is_traced
from jaxpso._space.held import is_one_array

Fixed = dict[int, object]  # It maps the index of each fixed leaf to its value.


class Arguments:
    """The leaves of the user's `args`, from which a `Trace` builds the arguments of each call.

    `given` has them in the user's types. In `leaves`, a list of numbers or a labelled object has
    become a bare array.
    """

    def __init__(self, args: tuple[object, ...]) -> None:
        leaves, self.structure = jax.tree.flatten(args, is_leaf=_is_list_of_numbers)
        self.given = list(map(_fresh_view, leaves))
        self.leaves = [_as_array(leaf) for leaf in self.given]

    def data_indices(self, fixed: Fixed) -> list[int]:
        """Returns the indices of the leaves that are operands, when these others are fixed."""
        return [i for i, leaf in enumerate(self.leaves) if is_data(leaf) and i not in fixed]

    def operands(self, fixed: Fixed) -> list[Any]:
        return [self.leaves[index] for index in self.data_indices(fixed)]

    def rebuilt(self, operands: Sequence[object], fixed: Fixed) -> tuple[object, ...]:
        """Returns the user's `args`, with these operands and these fixed values in their places."""
        values = fixed | dict(zip(self.data_indices(fixed), operands, strict=True))
        return self.structure.unflatten(values.get(i, leaf) for i, leaf in enumerate(self.leaves))

    def choices_of_fixed(self) -> Iterator[Fixed]:
        """Yields the sets of leaves to fix, in the order to try them: from none to all.

        A number may set a length or choose a branch, and a NumPy array may be a mask. A pandas or
        xarray object is first tried as it is, since an array has no labels.
        """
        known = [
            i
            for i in self.data_indices({})
            if not isinstance(self.leaves[i], Each | jax.core.Tracer)
        ]
        scalars = [i for i in known if np.isscalar(self.leaves[i])]
        if labelled := [i for i in known if is_labelled(self.given[i])]:
            yield {i: self.given[i] for i in labelled}
        yield {}
        if scalars:
            yield {i: self.leaves[i] for i in scalars}
        if len(known) > len(scalars):
            yield {i: self.leaves[i] for i in known}
        if any(self.given[i] is not self.leaves[i] for i in known):
            yield {i: self.given[i] for i in known}

    def name(self, index: int) -> str:
        """Returns how the user would write a leaf, such as args[0]['times']."""
        numbered = self.structure.unflatten(range(len(self.leaves)))
        return "args" + jax.tree_util.keystr(jax.tree.leaves_with_path(numbered)[index][0])

    def int_indices(self) -> list[int]:
        """Returns the indices of the ints. A fixed int is compiled in, but a float stays data."""
        return [i for i, leaf in enumerate(self.leaves) if isinstance(leaf, int | np.integer)]


def is_data(leaf: object) -> bool:
    """Returns whether JAX can take a leaf as an input: a number, or an array of numbers or keys."""
    if isinstance(leaf, np.ndarray | np.generic | Each):
        return getattr(leaf.dtype, "kind", "key") not in "OUSMm"
    return isinstance(leaf, jax.Array | int | float | complex)


def is_labelled(leaf: object) -> bool:
    """Returns whether a leaf is a pandas or an xarray object."""
    return checks.is_pandas(leaf) or hasattr(leaf, "isel")


def _fresh_view(leaf: object) -> object:
    """Returns a new view of a NumPy array, so that JAX converts it again.

    JAX keeps its conversion for as long as any trace holds it, even after the array has been
    refilled or the precision has changed.
    """
    if type(leaf) is Each and isinstance(leaf.rows, np.ndarray):
        return Each(leaf.rows.view(), leaf.axes)
    if not isinstance(leaf, np.ndarray):
        return leaf
    return leaf.view() if leaf.dtype.isnative else leaf.astype(leaf.dtype.newbyteorder())


def abstract_operand(operand: object) -> object:
    """Returns the shape and the dtype of one row of an `Each`, or any other operand unchanged."""
    if not isinstance(operand, Each):
        return operand
    is_native = getattr(operand.dtype, "isnative", True)
    dtype = operand.dtype if is_native else operand.dtype.newbyteorder()
    return jax.ShapeDtypeStruct(operand.shape, jax.dtypes.canonicalize_dtype(dtype, True))


def _is_list_of_numbers(value: object) -> bool:
    return type(value) is list and bool(value) and is_one_array(value) and None not in value


def _as_array(leaf: object) -> object:
    """Returns a leaf as an array that JAX can take, or unchanged if it needs or has none."""
    if isinstance(leaf, Each) and not is_data(leaf):
        raise TypeError(
            f"JAX can trace only numbers, but an each in args holds {leaf.dtype}. "
            "Convert it, or wrap the function in jaxpso.on_host."
        )
    if isinstance(leaf, jax.Array):
        # jaxpso places its own work, whatever mesh the array was made under.
        spread_out = not is_traced(leaf) and len(leaf.devices()) > 1 and leaf.is_fully_addressable
        return jax.device_put(leaf, min(leaf.devices(), key=lambda d: d.id)) if spread_out else leaf
    if isinstance(leaf, list) or (hasattr(leaf, "__array__") and not np.isscalar(leaf)):
        array = _fresh_view(array_module(leaf).asarray(leaf))
        return array if is_data(array) else leaf
    return leaf
