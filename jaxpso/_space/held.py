"""Decides which leaves of x0 are searched, and which are held as they are.

Numbers are searched. Text, random keys and other objects are held, and so is all of an Equinox or
NNX model but its floating parameters.
"""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxpso._inputs.each import Each, rows_of
from jaxpso._jax.trees import PyTree


def number_shape(value: Any) -> tuple[int, ...] | None:
    """Returns the shape of a number or of nested lists of numbers, and None for anything else.

    A None counts as a number, since it may stand for a missing bound.
    """
    if value is None or isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0:
        return ()
    if type(value) not in (list, tuple, range):
        return None
    shapes = set(map(number_shape, value)) or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)


def is_one_array(value: object) -> bool:
    """Returns whether the user means `value` as one leaf: a list of numbers is a vector."""
    return number_shape(value) is not None


def is_float_array(value: Any) -> bool:
    """Returns whether `value` has a float dtype of its own, unlike Python's numbers and lists."""
    strong = hasattr(value, "dtype") and not getattr(value, "weak_type", False)
    return strong and jnp.issubdtype(value.dtype, jnp.floating)


def has_rows(leaf: Any) -> bool:
    """Returns whether a leaf of a batch of points is an array with a row for each point.

    A held leaf may be no array.
    """
    # The dtype of an array of keys is no `np.dtype`.
    is_array = isinstance(getattr(leaf, "dtype", None), np.dtype)
    return is_array and leaf.ndim > 0


def one_level(tree: PyTree) -> tuple[list[object], PyTreeDef]:
    """Flattens only the root of `tree`, into its children and the structure of that one node."""
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def leaves_of_guess(x0: PyTree, joins_lists: bool = True) -> tuple[PyTreeDef, list[str]]:
    """Returns the structure of `x0`, and for each leaf "searched", "held" or "boolean".

    In an Equinox or NNX model only the floating parameters are searched. A model that has none is
    read like any other pytree, in which every number is a starting value. With `joins_lists`, a
    list of numbers is one leaf.
    """
    structure, kinds = _classified_leaves(x0, joins_lists, reads_models=True)
    return (structure, kinds) if "searched" in kinds else _classified_leaves(x0, joins_lists, False)


def _classified_leaves(
    x0: PyTree, joins_lists: bool, reads_models: bool
) -> tuple[PyTreeDef, list[str]]:
    """Does the work of `leaves_of_guess`. Without `reads_models`, a model is a plain pytree."""
    # A model can only come from a library that has been imported.
    equinox, nnx = (sys.modules.get(name) if reads_models else None for name in _MODEL_LIBRARIES)
    models = (*([equinox.Module] if equinox else []), *([nnx.Module, nnx.Variable] if nnx else []))
    kinds: list[str] = []

    def walk(node: object, in_model: bool, is_parameter: bool) -> PyTreeDef:
        """Returns the structure of `node`, and appends the kinds of its leaves to `kinds`."""
        if nnx and isinstance(node, nnx.Module | nnx.Variable):
            is_parameter = isinstance(node, nnx.Param)
        in_model = in_model or isinstance(node, models)
        children, level = one_level(node)
        is_leaf = node is None or (level.num_nodes == 1 and level.num_leaves == 1)
        if in_model and is_leaf:
            kinds.append("searched" if is_parameter and _is_floating(node) else "held")
        elif is_leaf or (joins_lists and not in_model and _is_vector(node)):
            kinds.append(_kind_outside_models(node))
        else:
            parts = [walk(child, in_model, is_parameter) for child in children]
            return jax.tree_util.PyTreeDef.from_node_data_and_children(
                jax.tree_util.default_registry, level.node_data(), parts
            )
        return jax.tree.structure(0)

    return walk(x0, False, True), kinds


_MODEL_LIBRARIES = "equinox", "flax.nnx"


def _is_floating(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | Each)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.floating)


def _is_vector(node: object) -> bool:
    """Returns whether `node` is a list of only numbers or only booleans, and so one leaf."""
    if not is_one_array(node):
        return False
    leaves = jax.tree.leaves(node, is_leaf=lambda leaf: leaf is None)
    return set(map(_kind_outside_models, leaves)) in (set(), {"searched"}, {"boolean"})


def _kind_outside_models(leaf: Any) -> str:
    leaf = rows_of(leaf)
    if type(leaf) in (list, tuple):
        return _kind_outside_models(leaf[0]) if leaf else "searched"
    dtype = getattr(leaf, "dtype", None)
    if isinstance(leaf, bool) or dtype == np.bool_:
        return "boolean"
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return "held"
    if isinstance(leaf, str) or getattr(dtype, "kind", "") in ("U", "S"):
        return "held"
    # A JAX array of this type and shape is taken for a key from `jax.random.PRNGKey`.
    if dtype == np.uint32 and np.shape(leaf) == (2,):
        return "held" if isinstance(leaf, jax.Array) else "searched"
    is_numeric = isinstance(leaf, numbers.Number) or hasattr(leaf, "__array__")
    return "searched" if is_numeric or hasattr(leaf, "__getitem__") else "held"
