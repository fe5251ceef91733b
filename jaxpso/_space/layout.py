"""Converts between the user's pytree x and the flat vector that a search moves.

The vector holds the entries of the searched leaves, end to end. Two kinds of index occur here: a
`place` counts all the leaves of x, and a `leaf` counts only the searched ones.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxpso._inputs.narrowing import LostPrecision
from jaxpso._jax.trees import EitherArray, PyTree, is_traced
from jaxpso._space.encoding import decoded, filled_in, is_nested, known_periods
from jaxpso._space.held import is_float_array, leaves_of_guess
from jaxpso._space.spaces import Choice, Variable


class Held(NamedTuple):
    """A leaf of x that is not searched. A `Layout` puts it back into every candidate."""

    place: int  # This is its index among all the leaves of x.
    value: Any
    shape: tuple[int, ...] | None  # This is None unless the value is an array.

    @staticmethod
    def of(place: int, value: object) -> "Held":
        # It is copied, since a layout may be remembered while the user changes the array.
        if isinstance(value, np.ndarray):
            return Held(place, value.copy(), value.shape)
        return Held(place, value, value.shape if isinstance(value, jax.Array) else None)

    def repeated(self, batch: tuple[int, ...]) -> object:
        """Returns the value for a batch of candidates, whose leading axes are `batch`.

        An array gets those axes too, so that `vmap` can take all the leaves.
        """
        if self.shape is None or not batch:
            return self.value
        xp = np if isinstance(self.value, np.ndarray) else jnp
        return xp.broadcast_to(self.value, batch + self.shape)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one candidate, and the shapes and dtypes of the leaves that are searched.

    Whatever calls the user's functions or reports a result uses it to unpack flat points. The
    variables inside the options of a `Choice` count as further leaves, after those of x.

    Attributes:
        structure: The structure of x, with its held leaves.
        shapes: The shape of each searched leaf.
        dtypes: The dtype of the numbers that stand for each.
        held: The leaves that are not searched.
        variables: The variable of each searched leaf, if x comes from a space.
        owners: For each further leaf, the leaf of the `Choice` and the option that hold it.
        plain: Whether plain Python gets x, and so may be given any object.
        periods: The periods of each leaf's entries. Only an `outline` has them.
        lost_precision: What float32 does to the bounds, if it is too coarse for them.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    held: tuple[Held, ...] = ()
    variables: tuple[Variable, ...] = ()
    owners: tuple[tuple[int, int], ...] = ()
    plain: bool = False
    periods: tuple[tuple[float, ...], ...] = ()
    lost_precision: LostPrecision | None = None

    @staticmethod
    def of(candidate: PyTree) -> "Layout":
        """Returns the layout of a pytree. Each number in a list counts as a leaf of its own."""
        structure, kinds = leaves_of_guess(candidate, joins_lists=False)
        leaves = list(zip(structure.flatten_up_to(candidate), kinds, strict=True))
        searched = [leaf for leaf, kind in leaves if kind == "searched"]
        dtypes = (leaf.dtype if is_float_array(leaf) else float for leaf in searched)
        return Layout(
            structure,
            tuple(map(np.shape, searched)),
            tuple(map(jax.dtypes.canonicalize_dtype, dtypes)),
            tuple(Held.of(i, leaf) for i, (leaf, kind) in enumerate(leaves) if kind != "searched"),
        )

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """Returns the dtype of the search. It is never half precision, which is too coarse."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    @functools.cached_property
    def ends(self) -> tuple[int, ...]:
        """Returns the offsets in the flat vector: leaf i lies from `ends[i]` to `ends[i + 1]`."""
        return tuple(itertools.accumulate(map(math.prod, self.shapes), initial=0))

    @functools.cached_property
    def places(self) -> list[int]:
        """Returns where the searched leaves stand among all the leaves of x."""
        held = {leaf.place for leaf in self.held}
        return [place for place in range(self.structure.num_leaves) if place not in held]

    @property
    def n_dims(self) -> int:
        return self.ends[-1]

    @property
    def kinds(self) -> tuple[Variable | None, ...]:
        """Returns the variable of each searched leaf, or None for each if x has plain bounds."""
        return self.variables or (None,) * len(self.shapes)

    def leaves_of_option(self, leaf: int, option: int) -> list[int]:
        """Returns the further leaves that one option of the `Choice` at `leaf` holds."""
        first = len(self.places)
        return [first + i for i, owner in enumerate(self.owners) if owner == (leaf, option)]

    def searched(self, tree: PyTree) -> list[Any]:
        """Returns the parts of `tree` at the searched leaves. It has the structure of x."""
        parts = self.structure.flatten_up_to(tree)
        return [parts[place] for place in self.places]

    def build(self, leaves: Iterable[object], batch: tuple[int, ...] = ()) -> PyTree:
        """Builds x from its searched leaves, which have the leading axes `batch`."""
        leaves = list(leaves)
        for leaf in self.held:
            leaves.insert(leaf.place, leaf.repeated(batch))
        return self.structure.unflatten(leaves)

    def unflatten(self, flat: EitherArray) -> PyTree:
        """Unpacks the last axis of `flat` into x. The axes before it lead every leaf."""
        if not self.owners:
            return self.build(self.leaves(flat), flat.shape[:-1])
        return self.build(self._nested_leaves(flat), flat.shape[:-1])

    def unflatten_numbers(self, flat: EitherArray) -> PyTree:
        """Unpacks numbers that go with x, such as its errors, without decoding them.

        A held leaf gets None.
        """
        held = tuple(Held(leaf.place, None, None) for leaf in self.held)
        bare = dataclasses.replace(self, held=held, variables=(), owners=())
        return bare.build(bare.leaves(flat)[: len(self.places)])

    @functools.cached_property
    def outline(self) -> "Layout":
        """Returns a layout with only enough to name the entries of x, and to give their periods.

        It holds no array, so it can be a static field.
        """
        held = tuple(Held(leaf.place, None, None) for leaf in self.held)
        shapes = self.shapes[: len(self.places)]
        periods = tuple(map(known_periods, self.variables, shapes))
        return Layout(self.structure, shapes, (), held, periods=periods)

    def for_python(self) -> "Layout":
        """Returns a copy whose x is for plain Python, and so may hold any object."""
        return dataclasses.replace(self, plain=True)

    def leaves(self, flat: EitherArray) -> list[Any]:
        """Returns the values of all searched leaves, further ones included, from flat points."""
        return [self._leaf(flat, leaf) for leaf in range(len(self.shapes))]

    def _leaf(self, flat: EitherArray, leaf: int) -> object:
        numbers = flat[..., self.ends[leaf] : self.ends[leaf + 1]]
        numbers = numbers.reshape(flat.shape[:-1] + self.shapes[leaf])
        kind = self.kinds[leaf]
        if kind is None:
            return numbers.astype(self.dtypes[leaf])
        return decoded(kind, numbers, self.dtypes[leaf], self.plain, self.name(leaf))

    def _nested_leaves(self, flat: EitherArray) -> list[object]:
        """Returns the searched leaves of an x in which the options of a `Choice` hold variables.

        Such an option differs from point to point, so its leaf is an array of objects.
        """

        def value(point: np.ndarray, leaf: int) -> object:
            choice = self.variables[leaf]
            if not is_nested(choice):
                return self._leaf(point, leaf)
            assert isinstance(choice, Choice)
            option = int(np.nan_to_num(point[self.ends[leaf]]))
            inner = [value(point, i) for i in self.leaves_of_option(leaf, option)]
            return filled_in(choice.options[option], inner)

        def values(leaf: int) -> object:
            if not is_nested(self.variables[leaf]):
                return self._leaf(flat, leaf)
            if is_traced(flat):
                raise TypeError(
                    f"JAX cannot trace the Choice at {self.name(leaf)}, whose options hold spaces "
                    "of their own. Wrap the function in jaxpso.on_host, and call it outside jit."
                )
            points = np.asarray(flat).reshape(-1, self.n_dims)
            objects = np.fromiter((value(point, leaf) for point in points), object, len(points))
            return objects.reshape(flat.shape[:-1])[()]

        return [values(leaf) for leaf in range(len(self.places))]

    def name(self, leaf: int) -> str:
        """Returns a searched leaf's name as the user would write it, such as x['w']."""
        return self._names[leaf]

    @functools.cached_property
    def _names(self) -> list[str]:
        names = leaf_names(self.structure)
        names = [names[place] for place in self.places]
        for leaf, option in dict.fromkeys(self.owners):
            paths = jax.tree.leaves_with_path(self.variables[leaf].options[option])  # type: ignore[union-attr]
            names += [
                f"{names[leaf]} (option {option}){jax.tree_util.keystr(path)}"
                for path, inner in paths
                if isinstance(inner, Variable)
            ]
        return names

    def coordinate(self, index: int) -> str:
        """Describes a flat coordinate for a message, as in "coordinate 2 (x['w'][1, 0])"."""
        leaf = int(np.searchsorted(self.ends, index, side="right")) - 1
        within = np.unravel_index(index - self.ends[leaf], self.shapes[leaf])
        subscript = f"[{', '.join(map(str, within))}]" if within else ""
        return f"coordinate {index} ({self.name(leaf)}{subscript})"

    def holding(self, arrays: Sequence[EitherArray] | None) -> "Layout":
        """Returns a copy in which the held arrays have the values `arrays`.

        With None the copy holds no array, and can be a static field.
        """
        values = iter(arrays or ())
        held = (h if h.shape is None else h._replace(value=next(values, None)) for h in self.held)
        return dataclasses.replace(self, held=tuple(held)) if self.held else self

    @property
    def held_arrays(self) -> list[Any]:
        return [leaf.value for leaf in self.held if leaf.shape is not None]


def leaf_names(structure: PyTreeDef) -> list[str]:
    """Returns the name of every leaf of `structure`, such as x['w']."""
    numbered = structure.unflatten(range(structure.num_leaves))
    return ["x" + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]
