"""The objective and the constraints, as one function from points to scores."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._base.score import Score
from jaxpso._problem.hosted import Hosted, HostFunction, host
from jaxpso._problem.layout import Layout
from jaxpso._problem.returns import Role
from jaxpso._problem.traced import Traced, trace

Functions = list[tuple[Callable[..., Any], Role]]


class Objective(NamedTuple):
    """Terms, each mapping (points, keys, wanted) to one number a point.

    The first is the cost, and the others are violations.
    """

    terms: tuple[Any, ...]

    def __call__(self, points: Array, keys: Array | None, wanted: Array | bool) -> Score:
        """Scores the columns of `points`. Host functions are not called unless `wanted`."""
        cost, *violations = (term(points, keys, wanted) for term in self.terms)
        violation = sum(v.astype(points.dtype) for v in violations) if violations else None
        return Score(cost, violation)  # type: ignore[arg-type]

    @property
    def traced(self) -> list[Traced]:
        return [term for term in self.terms if isinstance(term, Traced)]

    @property
    def on_host(self) -> bool:
        return any(isinstance(term, Hosted) for term in self.terms)

    @property
    def wants_keys(self) -> bool:
        return any(term.program.wants_key for term in self.traced)

    @property
    def sign(self) -> int:
        return self.terms[0].role.sign

    def cost_dtype(self, layout: Layout) -> np.dtype:
        """As wide as the candidates, and wider if that is what `fun` returns."""
        cost = self.terms[0]
        own = cost.program.dtype if isinstance(cost, Traced) else layout.dtype
        return np.dtype(jnp.promote_types(own, layout.dtype))


def with_role(functions: Any, role: Role) -> Functions:
    """Pairs a function with its role. Constraints may also be None, or a list of functions."""
    if role.name != "fun" and isinstance(functions, list | tuple | None):
        return [pair for function in functions or () for pair in with_role(function, role)]
    if not callable(functions):
        hint = "" if role.name == "fun" else " For SciPy's constraints, use jaxpso.scipy_method."
        raise TypeError(f"{role.name} must be a function of x, got {functions!r}.{hint}")
    return [(functions, role)]


def needs_host(functions: Functions) -> bool:
    return any(isinstance(function, HostFunction) for function, _ in functions)


def read_objective(functions: Functions, layout: Layout, args: Any) -> Objective:
    args = args if isinstance(args, tuple) else (args,)  # as SciPy does
    return Objective(
        tuple(
            host(function, role, layout, args)
            if isinstance(function, HostFunction)
            else trace(function, role, layout, args)
            for function, role in functions
        )
    )
