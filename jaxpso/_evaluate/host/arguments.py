"""Gives a plain Python function the `args` of the problem that it is called for."""

import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxpso._inputs.each import Each


class HostArguments:
    """The user's `args`, as a `Host` holds them for its callers.

    Some leaves may differ between problems, or be traced. Those are listed in `varying`, and their
    values are filled in for each call.
    """

    def __init__(self, args: tuple[object, ...]) -> None:
        self.args = args
        try:
            self.varying = [leaf for leaf in jax.tree.leaves(args) if _varies(leaf)]
        except (TypeError, ValueError):  # JAX cannot flatten a dict whose keys have no order.
            self.varying = []

    def of_problem(self, problem: int) -> list[object]:
        """Returns the values that the varying leaves have in one problem."""
        return [_as_numpy(leaf.take(problem)) for leaf in self.varying]

    def filled(self, values: Iterable[object]) -> tuple[object, ...]:
        """Returns `args` with `values` in the place of the varying leaves."""
        rest = map(_as_numpy, values)
        if not self.varying:
            return self.args
        return jax.tree.map(lambda leaf: next(rest) if _varies(leaf) else leaf, self.args)

    def bound(self, fun: Callable[..., object]) -> Callable[[object, list[object]], object]:
        """Returns `fun` as a function of x and of the values of the varying leaves.

        It holds the rows of no problem, so sending it to a worker does not send the data of all.
        """
        if not self.varying:
            return functools.partial(_call, fun, self.args)
        leaves, structure = jax.tree.flatten(self.args)
        shared = [None if _varies(leaf) else leaf for leaf in leaves]
        return functools.partial(_call_with_varying, fun, structure, shared)


def _varies(leaf: object) -> bool:
    return isinstance(leaf, Each | jax.core.Tracer)


def _as_numpy(value: object) -> object:
    """Copies an array to NumPy, with floats as float64. Masked arrays and keys stay as they are."""
    if not isinstance(value, np.ndarray | jax.Array) or np.ma.isMaskedArray(value):
        return value
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    return np.array(value, float if value.dtype.kind == "f" else None)


def _call(
    fun: Callable[..., object], args: tuple[object, ...], x: object, varying: list[object]
) -> object:
    return fun(x, *args)


def _call_with_varying(
    fun: Callable[..., object],
    structure: PyTreeDef,
    shared: list[object],
    x: object,
    varying: list[object],
) -> object:
    """Calls `fun` with the leaves `shared`, in which `varying` replaces each None."""
    rest = iter(varying)
    return fun(x, *structure.unflatten(next(rest) if leaf is None else leaf for leaf in shared))
