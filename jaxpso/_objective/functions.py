"""The functions of one call, read once, from which its objectives are made."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._objective.host.on_host import Caller, HostFunction
from jaxpso._objective.host.table import Hosted
from jaxpso._objective.objective import Objective
from jaxpso._objective.returns import Role
from jaxpso._objective.traced.trace import Term, Trace
from jaxpso._space.layout import Layout

WithRoles = list[tuple[Callable[..., Any], Role]]


def with_role(functions: Any, role: Role) -> WithRoles:
    """Pairs a function with its role. Constraints may also be None, or a list of functions."""
    if role.name != "fun" and isinstance(functions, list | tuple | None):
        return [pair for function in functions or () for pair in with_role(function, role)]
    if not callable(functions):
        hint = "" if role.name == "fun" else " For SciPy's constraints, use jaxpso.scipy_method."
        raise TypeError(f"{role.name} must be a function of x, got {functions!r}.{hint}")
    return [(functions, role)]


def needs_host(functions: WithRoles) -> bool:
    return any(isinstance(function, HostFunction) for function, _ in functions)


class Functions:
    """`each` has the objective first. `x64` is the user's own setting, which plain Python gets."""

    def __init__(
        self,
        given: WithRoles,
        layout: Layout,
        args: Any,
        x64: bool | None = None,
        keep_feasible: bool = False,
        discrete: bool = False,
    ) -> None:
        self.args = args if isinstance(args, tuple) else (args,)  # as SciPy does
        self.layout, self.keep_feasible = layout, keep_feasible and len(given) > 1
        x64 = jax.config.read("jax_enable_x64") if x64 is None else x64
        self.each: list[Any] = [
            Caller(function, role, layout, x64)
            if isinstance(function, HostFunction)
            else Trace(function, role, layout, self.args)
            for function, role in given
        ]
        self.cost, self.role = self.each[0], given[0][1]
        self.traces = [function for function in self.each if isinstance(function, Trace)]
        callers = [function for function in self.each if isinstance(function, Caller)]
        self.hosted = Hosted(callers, self.args, self.keep_feasible, discrete) if callers else None
        self.objective = self._objective()

    def has(self, role: str) -> bool:
        return any(function.role.name == role for function in self.each)

    @property
    def noisy(self) -> bool:
        return self.cost.wants_key if isinstance(self.cost, Trace) else self.cost.function.noisy

    @property
    def cost_dtype(self) -> np.dtype:
        """As wide as the candidates, and wider if that is what `fun` returns."""
        own = self.cost.shape.dtype if isinstance(self.cost, Trace) else self.layout.dtype
        return np.dtype(jnp.promote_types(own, self.layout.dtype))

    @property
    def n_constraints(self) -> int | None:
        """How many values they have together; None if there are no such functions."""
        if len(self.each) == 1:
            return None
        traced = sum(trace.shape.size for trace in self.traces if trace is not self.cost)
        return traced + (sum(self.hosted.columns[1:]) if self.hosted else 0)

    def with_gradient(self) -> Objective | None:
        """None if the objective has none, or if it must not be asked for one everywhere."""
        if self.hosted or self.objective.wants_keys or self.keep_feasible:
            return None
        term = self.cost.with_gradient()
        return term and dataclasses.replace(self.objective, cost=term, with_gradient=True)

    def jacobians(self) -> tuple[Term, ...] | None:
        """Of all the constraints, or else None."""
        constraints = self.each[1:]
        if not all(
            isinstance(function, Trace) and not function.wants_key for function in constraints
        ):
            return None
        terms = tuple(trace.jacobian() for trace in constraints)
        return None if any(term is None for term in terms) else terms

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Keeps workers for the while, and gives the exception of a JAX callback back its type."""
        with self.hosted.opened() if self.hosted else contextlib.nullcontext():
            try:
                yield
            except (jax.errors.JaxRuntimeError, ValueError) as wrapped:
                own = [c.error for trace in self.traces for c in trace.callbacks if c.error]
                if not own:
                    raise
                if hasattr(wrapped, "jaxpso_result"):
                    vars(own[0])["jaxpso_result"] = wrapped.jaxpso_result
                raise own[0] from None

    def _objective(self) -> Objective:
        def terms(role: str) -> list[Trace]:
            return [trace for trace in self.traces if trace.role.name == role]

        coarse = self.layout.dtype == np.float32
        tolerance = (
            self.layout.dtype.type(self.each[-1].role.tolerance) if self.has("equalities") else None
        )
        return Objective(
            cost=self.cost.values if isinstance(self.cost, Trace) else None,
            inequalities=tuple(trace.values for trace in terms("constraints")),
            equalities=tuple(
                (coarse and trace.with_rounding()) or trace.values for trace in terms("equalities")
            ),
            tolerance=tolerance,
            host_inputs=[a for a in jax.tree.leaves(self.args) if isinstance(a, jax.core.Tracer)]
            if self.hosted
            else (),
            hosted=self.hosted,
            columns=self.hosted.columns if self.hosted else None,
            several=self.role.several,
            keep_feasible=self.keep_feasible,
        )
