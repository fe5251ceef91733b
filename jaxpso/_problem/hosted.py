"""A function of the user's that runs as plain Python."""

import dataclasses
import functools
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpso._base import checks
from jaxpso._base.trees import PyTree, is_traced, static, struct
from jaxpso._problem.layout import Layout
from jaxpso._problem.returns import Role


@dataclasses.dataclass(frozen=True)
class HostFunction:
    fun: Callable[..., Any]
    vectorized: bool
    executor: Executor | None

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun(x, *args)


def on_host(
    fun: Callable[..., Any], vectorized: bool = False, executor: Executor | None = None
) -> Callable[..., Any]:
    """Wraps an objective or constraint that JAX cannot trace: NumPy, a simulator, any Python.

    It gets float64 NumPy arrays, and `minimize` runs in float64 for it, even while JAX's float64
    is off. Its exceptions reach the caller as they are.

    Args:
        fun: `fun(x, *args)`.
        vectorized: Whether `x` holds many candidates along a leading axis, to be answered with
            one row each.
        executor: Spreads the calls of each iteration over threads or processes.

    Examples:
        >>> import math
        >>> result = jaxpso.minimize(jaxpso.on_host(math.cos), 0, 6, max_iter=100)
        >>> round(float(result.x), 4)
        3.1416
    """
    if not callable(fun):
        raise TypeError(f"on_host needs a function, got {fun!r}.")
    if executor is not None and not hasattr(executor, "map"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
    return HostFunction(fun, checks.flag("vectorized", vectorized), executor)


class Caller:
    """Calls a host function on rows of flat points."""

    def __init__(self, function: HostFunction, role: Role, layout: Layout, args: PyTree) -> None:
        self.function, self.role, self.args, self.dtype = function, role, args, layout.dtype
        self.layout = dataclasses.replace(layout, dtypes=(np.dtype(float),) * len(layout.dtypes))
        self.first: tuple[np.ndarray, np.ndarray] | None = None  # identifies it to a checkpoint

    def __call__(self, rows: np.ndarray, args: tuple[Any, ...] | None = None) -> np.ndarray:
        call = functools.partial(_call, self.function.fun, self.args if args is None else args)
        executor = self.function.executor
        each: Any = map if executor is None else executor.map
        if self.function.vectorized and executor is None:
            values = self.role.reduce(call(self.layout.unflatten(rows)), np, len(rows))
        elif self.function.vectorized:
            shares = np.array_split(rows, min(os.cpu_count() or 1, len(rows)))
            answers = zip(each(call, map(self.layout.unflatten, shares)), shares, strict=True)
            values = np.concatenate([self.role.reduce(a, np, len(share)) for a, share in answers])
        else:
            values = np.array([self._one(answer) for answer in each(call, self._candidates(rows))])
        if self.first is None:
            self.first = rows[:1].copy(), values[:1]
        return values

    def _candidates(self, rows: np.ndarray) -> Any:
        leaves, structure = jax.tree.flatten(self.layout.unflatten(rows))
        return map(structure.unflatten, zip(*leaves, strict=True))

    def _one(self, answer: Any) -> Any:
        if isinstance(answer, float) and self.role.name == "fun":  # the usual case, kept quick
            return self.role.sign * answer
        return self.role.reduce(answer, np)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


@struct
class Hosted:
    """A host function inside a traced program, where it becomes a callback."""

    caller: Caller = static()
    operands: list[Any]  # the leaves of `args` that are traced

    @property
    def role(self) -> Role:
        return self.caller.role

    def __call__(self, points: Any, keys: Array | None, wanted: Array | bool) -> Any:
        if not is_traced(points, wanted, self.operands):
            return self._on_host(points, wanted)
        shape = jax.ShapeDtypeStruct(points.shape[1:], points.dtype)
        return jax.pure_callback(
            self._on_host, shape, points, wanted, *self.operands, vmap_method="sequential"
        )

    def _on_host(self, points: Any, wanted: Any, *operands: Any) -> np.ndarray:
        if not wanted:  # its swarm has finished
            return np.full(points.shape[1], np.inf, points.dtype)
        args = None
        if operands:
            values = (np.array(a, float if a.dtype.kind == "f" else None) for a in operands)
            args = jax.tree.map(lambda a: next(values) if is_traced(a) else a, self.caller.args)
        return self.caller(np.asarray(points).T, args).astype(points.dtype)


def host(function: HostFunction, role: Role, layout: Layout, args: tuple[Any, ...]) -> Hosted:
    operands = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.core.Tracer)]
    return Hosted(Caller(function, role, layout, args), operands)
