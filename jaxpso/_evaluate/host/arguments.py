"""The `args` of a plain Python function, for each problem of a call."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxpso._inputs.each import Each


class HostArguments:
    """The user's `args`, of which some leaves may differ between problems, or be traced."""

    def __init__(self, args: tuple[Any, ...]) -> None:
        self.args = args
        try:
            self.varying = [leaf for leaf in jax.tree.leaves(args) if _varies(leaf)]
        except (TypeError, ValueError):  # a dict whose keys have no order
            self.varying = []

    def of_problem(self, problem: int) -> list[Any]:
        return [_plain(leaf.take(problem)) for leaf in self.varying]

    def filled(self, values: Iterable[Any]) -> tuple[Any, ...]:
        rest = map(_plain, values)
        if not self.varying:
            return self.args
        return jax.tree.map(lambda leaf: next(rest) if _varies(leaf) else leaf, self.args)

    def bound(self, fun: Callable[..., Any]) -> Callable[[Any, list[Any]], Any]:
        """`fun` of x and of the leaves that vary. It holds none of the other problems' rows."""
        if not self.varying:
            return functools.partial(_call, fun, self.args)
        leaves, structure = jax.tree.flatten(self.args)
        shared = [None if _varies(leaf) else leaf for leaf in leaves]
        return functools.partial(_call_with_own, fun, structure, shared)


def _varies(leaf: Any) -> bool:
    return isinstance(leaf, Each | jax.core.Tracer)


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray | jax.Array) or np.ma.isMaskedArray(value):
        return value
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    return np.array(value, float if value.dtype.kind == "f" else None)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Any, own: list[Any]) -> Any:
    return fun(x, *args)


def _call_with_own(fun: Any, structure: Any, shared: list[Any], x: Any, own: list[Any]) -> Any:
    rest = iter(own)
    return fun(x, *structure.unflatten(next(rest) if leaf is None else leaf for leaf in shared))
