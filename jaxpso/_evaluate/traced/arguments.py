"""Which of the user's `args` a trace takes as data, and which must keep their Python values."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxpso._inputs import checks
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import array_module, is_traced
from jaxpso._space.held import is_one_array

Fixed = dict[int, Any]  # the leaves that keep their Python values, by index


class Arguments:
    def __init__(self, args: tuple[Any, ...]) -> None:
        leaves, self.structure = jax.tree.flatten(args, is_leaf=_is_list_of_numbers)
        self.given = list(map(_fresh_view, leaves))
        self.leaves = [_as_array(leaf) for leaf in self.given]

    def places(self, fixed: Fixed) -> list[int]:
        return [i for i, leaf in enumerate(self.leaves) if is_data(leaf) and i not in fixed]

    def operands(self, fixed: Fixed) -> list[Any]:
        return [self.leaves[place] for place in self.places(fixed)]

    def rebuilt(self, operands: Sequence[Any], fixed: Fixed) -> tuple[Any, ...]:
        values = fixed | dict(zip(self.places(fixed), operands, strict=True))
        return self.structure.unflatten(values.get(i, leaf) for i, leaf in enumerate(self.leaves))

    def readings(self) -> Iterator[Fixed]:
        """The sets of leaves to fix, in the order to try them: from none to all.

        A number may set a length or choose a branch, and a NumPy array may be a mask. A pandas or
        xarray object is first tried as it is, since an array has no labels.
        """
        known = [
            i for i in self.places({}) if not isinstance(self.leaves[i], Each | jax.core.Tracer)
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

    def name(self, place: int) -> str:
        """How the user would write a leaf, such as args[0]['times']."""
        numbered = self.structure.unflatten(range(len(self.leaves)))
        return "args" + jax.tree_util.keystr(jax.tree.leaves_with_path(numbered)[place][0])

    def whole_numbers(self) -> list[int]:
        """The indices of the ints. A fixed int is compiled in, whereas a float stays data."""
        return [i for i, leaf in enumerate(self.leaves) if isinstance(leaf, int | np.integer)]


def is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | Each):
        return getattr(leaf.dtype, "kind", "key") not in "OUSMm"
    return isinstance(leaf, jax.Array | int | float | complex)


def is_labelled(leaf: Any) -> bool:
    return checks.is_pandas(leaf) or hasattr(leaf, "isel")


def _fresh_view(leaf: Any) -> Any:
    """A new view of a NumPy array, so that JAX converts it again.

    JAX keeps its conversion for as long as any trace holds it, even after the array has been
    refilled or the precision has changed.
    """
    if type(leaf) is Each and isinstance(leaf.rows, np.ndarray):
        return Each(leaf.rows.view(), leaf.axes)
    if not isinstance(leaf, np.ndarray):
        return leaf
    return leaf.view() if leaf.dtype.isnative else leaf.astype(leaf.dtype.newbyteorder())


def stand_in(operand: Any) -> Any:
    """What tracing needs of an operand."""
    if not isinstance(operand, Each):
        return operand
    is_native = getattr(operand.dtype, "isnative", True)
    dtype = operand.dtype if is_native else operand.dtype.newbyteorder()
    return jax.ShapeDtypeStruct(operand.shape, jax.dtypes.canonicalize_dtype(dtype, True))


def _is_list_of_numbers(value: Any) -> bool:
    return type(value) is list and bool(value) and is_one_array(value) and None not in value


def _as_array(leaf: Any) -> Any:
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
