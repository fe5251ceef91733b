"""Reads the user's functions once for each call of the package, and builds objectives from them.

A JAX function becomes a `Trace`, and an `on_host` function becomes a `Caller`. `Functions` holds
them all. It tells the planners what the functions return, and gives an engine the `Objective` that
it needs: with values alone, or with derivatives too.
"""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._evaluate import tolerances
from jaxpso._evaluate.host.caller import Caller
from jaxpso._evaluate.host.host import KEEP_FEASIBLE_REFUSAL, Host
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.host.traced_caller import TracedCaller
from jaxpso._evaluate.objective import Objective, Observations
from jaxpso._evaluate.returns import Answer, Role
from jaxpso._evaluate.traced import fidelity, sampling
from jaxpso._evaluate.traced.trace import Trace, TraceInputs
from jaxpso._flat.box import Box
from jaxpso._inputs.each import Each, map_each, rows_of
from jaxpso._jax.settings import Settings
from jaxpso._jax.trees import EitherArray, is_traced
from jaxpso._space.layout import Layout


class WithRole(NamedTuple):
    """One of the user's functions with its role, as `Functions` takes it."""

    function: Callable[..., object]
    role: Role


def with_role(functions: object, role: Role) -> list[WithRole]:
    """Pairs a function with its role. Constraints may also be None, or a list of functions."""
    if role.name != "fun" and isinstance(functions, list | tuple | None):
        return [pair for function in functions or () for pair in with_role(function, role)]
    if not callable(functions):
        hint = "" if role.name == "fun" else " For SciPy's constraints, use jaxpso.scipy_method."
        raise TypeError(f"{role.name} must be a function of x, got {functions!r}.{hint}")
    return [WithRole(functions, role)]


class Functions:
    """The objective and the constraints of one call, from which the planners get their objectives.

    Each function is a `Trace` if JAX traces it, and a `Caller` if Python calls it.

    Attributes:
        all: Every function, with the objective first.
        cost: The objective.
        role: The role of the objective.
        traces: The functions that run as a part of the compiled search.
        host: What calls the other functions, or None if there are none.
        user_settings: The user's JAX settings.
        wants_feasible: Whether the user has asked for `keep_feasible`.
        keep_feasible: Whether there is also a constraint function for it to act on.
    """

    def __init__(
        self,
        given: list[WithRole],
        layout: Layout,
        box: Box | None,
        args: object,
        settings: Settings | None = None,
        keep_feasible: bool = False,
        beside: object = (),
        observations: Observations | None = None,
    ) -> None:
        """Traces the functions that JAX can trace.

        Args:
            given: The objective, and then the constraints.
            layout: The layout of x.
            box: Where the functions may be called, to check their traces.
            args: The user's further arguments.
            settings: The user's JAX settings, under which plain Python runs.
            keep_feasible: As in `minimize`.
            beside: Other inputs of the search. Under `shard_map`, x varies as they do.
            observations: What `curve_fit` knows of its data, if it is the caller.
        """
        # As in SciPy, anything but a tuple is a single argument.
        self.args = args if isinstance(args, tuple) else (args,)
        self.layout = layout
        self.box = box
        self.wants_feasible = keep_feasible
        self.keep_feasible = keep_feasible and len(given) > 1
        self.observations = observations
        # `tighten` puts an upper limit here for the tolerance of each equality of a function.
        self.tolerance_limits: dict[Trace, np.ndarray] = {}
        self.user_settings = user_settings = settings or Settings.current()

        samples = functools.partial(_samples, layout, box)

        def read(beside: list[object]) -> list[Any]:
            inputs = TraceInputs(layout, self.args, user_settings.x64, samples, beside)
            return [
                Caller(function, role, layout, user_settings)
                if isinstance(function, HostFunction)
                else fidelity.checked(Trace(function, role, inputs))
                for function, role in given
            ]

        self.all = read([])
        # Under `shard_map`, x varies over the mesh axes of everything that any function reads. The
        # first traces have shown what that is, so trace again.
        if jax.sharding.get_abstract_mesh().manual_axes:
            reads = [trace.values for trace in self.all if isinstance(trace, Trace)]
            leaves = map(rows_of, jax.tree.leaves((reads, beside)))
            self.all = read(list(filter(is_traced, leaves)))
        # Unlike `traces`, this list keeps the traces that `called_from_python` wraps.
        self._traced = [function for function in self.all if isinstance(function, Trace)]
        self.role = given[0].role
        self._group_by_kind()

    def called_from_python(self, key_words: EitherArray) -> "Functions":
        """Returns a copy in which Python calls the traced functions too, so that the log sees them.

        `key_words` is the run's random key, from which stochastic functions get theirs.
        """
        if not self.traces:
            return self
        plain = copy.copy(self)
        plain.all = [
            TracedCaller(f, self.user_settings, key_words) if isinstance(f, Trace) else f
            for f in self.all
        ]
        plain._group_by_kind()
        return plain

    def _group_by_kind(self) -> None:
        """Derives `cost`, `traces` and `host` from `all`."""
        self.cost = self.all[0]
        self.traces = [function for function in self.all if isinstance(function, Trace)]
        callers = [function for function in self.all if isinstance(function, Caller)]
        self.host = Host(callers, self.args, self.wants_feasible) if callers else None

    @property
    def is_traced(self) -> bool:
        """Returns whether the objective is traced. The constraints may be of either kind."""
        return isinstance(self.cost, Trace)

    @property
    def in_float32(self) -> list[Trace]:
        """Returns the traces that are in 32 bits. There are none if the user has turned on x64."""
        if self.user_settings.x64:
            return []
        return [trace for trace in self._traced if trace.obstacle or not trace.is_widened]

    @property
    def obstacle(self) -> str | None:
        """Returns why a function stays in float32 within a float64 search, or None if none does."""
        narrow = (trace for trace in self._traced if trace.obstacle)
        return next(
            (f"{t.role.name} cannot run in float64, since {t.obstacle}." for t in narrow), None
        )

    def sampled(self, trace: Trace, count: int) -> Answer:
        """Returns the residuals and equalities of `trace` at `count` points all over the box."""
        assert self.box is not None
        return sampling.answers(trace.values, self.box, count)

    @property
    def gives_constraints(self) -> bool:
        """Returns whether the objective gives constraints beside its cost, in an `Outcome`."""
        if self.is_traced:
            return self.cost.gives_constraints
        assert self.host is not None
        return self.host.shapes.has_constraints

    def count(self, slot: str) -> int | None:
        """Returns how many "inequalities", "equalities" or "residuals" there are, or None.

        It is None if no function gives that kind. Plain Python counts with its columns in the
        table, which for constraints may be more than it returns.
        """
        shapes = [getattr(trace.shapes, slot) for trace in self.traces]
        sizes = [shape.size for shape in shapes if shape is not None]
        if self.host and getattr(self.host.columns, slot):
            sizes.append(getattr(self.host.columns, slot))
        return sum(sizes) if sizes else None

    @property
    def n_constraints(self) -> int | None:
        """Returns the `count` of inequalities and equalities together, or None without either."""
        counts = [self.count("inequalities"), self.count("equalities")]
        return None if counts == [None, None] else sum(filter(None, counts))

    @property
    def n_costs(self) -> int:
        """Returns how many costs a point has. Plain Python counts with its columns in the table."""
        if self.is_traced:
            return self.cost.shapes.cost.size
        assert self.host is not None
        return self.host.columns.costs

    @property
    def noisy(self) -> bool:
        """Returns whether any function may give another value at the same point."""
        return any(map(_is_noisy, self.all))

    @property
    def has_noisy_cost(self) -> bool:
        return _is_noisy(self.cost)

    @property
    def cost_dtype(self) -> np.dtype:
        """Returns the dtype of the candidates, or that of a traced cost if that is wider."""
        returned = self.cost.shapes.cost.dtype if self.is_traced else self.layout.dtype
        return np.dtype(jnp.promote_types(returned, self.layout.dtype))

    def objective(self) -> Objective:
        """Builds the objective that gives values, and no derivatives."""
        if self.wants_feasible and self.gives_constraints:
            raise ValueError(KEEP_FEASIBLE_REFUSAL)
        return Objective(
            cost=self.cost.for_search if self.is_traced else None,
            constraints=tuple(trace.for_search for trace in self.traces if trace is not self.cost),
            tolerances=() if self.count("equalities") is None else self._tolerances,
            observations=self.observations,
            scoring="steps" if self.role.scoring == "steps" else None,
            columns=self.host.columns if self.host else None,
            several=self.role.several,
            keep_feasible=self.keep_feasible,
        )

    @functools.cached_property
    def _tolerances(self) -> tuple[Any, ...]:
        """Returns the tolerances of the equalities, in the order of `Objective.tolerances`.

        A traced function gets the user's tolerance, or else defaults from the size of its values.
        The table of plain Python has one tolerance for all, and `Caller.for_search` scales the
        values to suit it.
        """
        given = self.layout.dtype.type(self.role.tolerance)

        def of_trace(trace: Trace) -> np.generic | EitherArray | Each:
            if trace.shapes.equalities is None or not trace.role.has_default_tolerance:
                return given
            values = self.sampled(trace, tolerances.N_SAMPLES).equalities
            defaults = tolerances.for_size(tolerances.size_of(values)).astype(given.dtype)
            if trace in self.tolerance_limits:
                defaults = np.minimum(defaults, self.tolerance_limits[trace]).astype(given.dtype)
            return Each(defaults) if defaults.ndim > 1 else defaults

        of_constraints = [of_trace(trace) for trace in self.traces if trace is not self.cost]
        of_cost = [of_trace(self.cost)] if self.is_traced else []
        return *of_constraints, *[given] * bool(self.host), *of_cost

    def tighten(self, needed: list[np.ndarray]) -> None:
        """Lowers the default tolerances of the equalities, for a second search.

        `needed` has the limits for each traced constraint, and then those for the objective.
        """
        for trace, limit in zip([*self.traces[1:], self.cost], needed, strict=True):
            self.tolerance_limits[trace] = np.minimum(
                limit, self.tolerance_limits.get(trace, np.inf)
            )
        del self._tolerances

    def size_equalities(self) -> None:
        """Sets the default tolerances of the functions that Python calls, from samples of the box.

        Call it within `running`. A plain objective may be costly, and so is not sampled.
        """
        assert self.host is not None and self.box is not None
        for caller in self.host.callers:
            if isinstance(caller, TracedCaller):
                can_be_sampled = caller.trace.shapes.equalities is not None
            else:
                can_be_sampled = caller.role.name == "equalities"
            if can_be_sampled and caller.role.has_default_tolerance:
                caller.size_equalities(_samples(self.layout, self.box, tolerances.N_SAMPLES))

    def with_gradient(self) -> Objective | None:
        """Builds the objective that also gives the gradient of the cost, if there is one.

        It is None if a function is plain Python or stochastic, if JAX cannot differentiate the
        cost, or if `keep_feasible` forbids evaluating it everywhere.
        """
        objective = self.objective()
        if self.host or objective.wants_keys or self.keep_feasible:
            return None
        term = self.cost.with_gradient()
        return term and dataclasses.replace(objective, cost=term)

    def with_jacobians(self) -> Objective | None:
        """Builds the objective with the Jacobians of all constraints, or None if JAX has none."""
        functions = self.all[1:]
        if self.gives_constraints:
            functions.append(self.cost)
        if self.gives_constraints and self.is_traced and self.cost.values.traits.calls_back:
            return None  # A derivative would repeat the callback and its effects.
        return _with_derivatives(self.objective(), functions, Trace.jacobians)

    def linearized(self) -> Objective | None:
        """Builds the objective with the Jacobians of the residuals and the inequalities.

        It is None if JAX cannot give them.
        """
        return _linearized(self.objective(), self.all)

    def residuals_linearized(self) -> Objective | None:
        """Builds a `linearized` objective that leaves out the constraint functions.

        It is None if JAX cannot give the Jacobian, or if `keep_feasible` forbids evaluating the
        residuals everywhere.
        """
        if not self.is_traced or self.keep_feasible:
            return None
        alone = Objective(
            self.cost.values,
            tolerances=self.objective().tolerances[-1:],
            observations=self.observations,
            scoring=self.role.scoring,
        )
        return _linearized(alone, [self.cost])

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Keeps the workers alive, and unwraps an exception from a user's JAX callback."""
        with self.host.opened() if self.host else contextlib.nullcontext():
            try:
                yield
            except (jax.errors.JaxRuntimeError, ValueError) as wrapped:
                errors = [c.error for trace in self._traced for c in trace.callbacks if c.error]
                if not errors:
                    raise
                if hasattr(wrapped, "jaxpso_result"):
                    vars(errors[0])["jaxpso_result"] = wrapped.jaxpso_result
                raise errors[0] from None


def _is_noisy(function: Trace | Caller) -> bool:
    return function.wants_key if isinstance(function, Trace) else function.function.noisy


def _samples(layout: Layout, box: Box | None, count: int) -> np.ndarray:
    """Returns `count` points of the first problem's box, as rows.

    If the box is missing or traced, the unit cube stands in for it.
    """
    box = box and map_each(lambda leaf: leaf.take(0) if leaf.n_rows else np.zeros(leaf.shape), box)
    if box is None or is_traced(box):
        zeros: Any = np.zeros((layout.n_dims, 1), layout.dtype)
        box = Box(zeros, zeros + 1, zeros, zeros + 1)
    return np.asarray(box.samples(count)).T


def _linearized(objective: Objective, functions: list[Trace | Caller]) -> Objective | None:
    derive = functools.partial(Trace.linearized, uses_scoring=bool(objective.scoring))
    return _with_derivatives(objective, functions, derive)


def _with_derivatives(
    objective: Objective, functions: list[Any], derive: Callable[[Trace], Any]
) -> Objective | None:
    """Returns `objective` with the term that `derive` gives for each of `functions`.

    It is None if any of them is plain Python, is stochastic, or has no derivative.
    """
    if not all(isinstance(function, Trace) and not function.wants_key for function in functions):
        return None
    terms = tuple(map(derive, functions))
    if any(term is None for term in terms):
        return None
    return dataclasses.replace(objective, derivatives=terms)
