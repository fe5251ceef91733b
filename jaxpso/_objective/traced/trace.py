"""A user's function that JAX can trace, and the values and derivatives that are staged from it."""

import contextlib
import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxpso._jax.memo import MOST_REMEMBERED
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import is_tracing
from jaxpso._objective.returns import Answer, Role
from jaxpso._objective.stochastic import Stochastic
from jaxpso._objective.traced import derivatives, hazards, jaxprs, precision, staging
from jaxpso._objective.traced.arguments import Arguments, Fixed, is_data, stand_in
from jaxpso._objective.traced.derivatives import AtPoint
from jaxpso._objective.traced.fixing import Traced, with_fewest_fixed
from jaxpso._objective.traced.hoisting import Callbacks
from jaxpso._objective.traced.staging import Program, Staged
from jaxpso._objective.traced.term import Term
from jaxpso._space.layout import Layout


class Trace:
    """`fun(x, *args)` at the moment of the call, from which values and derivatives are staged."""

    def __init__(
        self,
        fun: Callable[..., Any],
        role: Role,
        layout: Layout,
        args: tuple[Any, ...],
        beside: Any,
        users_x64: bool,
    ) -> None:
        """Under `shard_map`, x varies over the same axes as the arrays `beside` it."""
        self.fun = fun
        self.role = role
        self.layout = layout
        self.beside = beside
        self.wants_key = isinstance(fun, Stochastic)
        self.arguments = Arguments(args)
        self.callbacks: list[Callbacks] = []
        hazards.warn_of_args(self.arguments)
        self.is_float32 = False
        if jax.config.read("jax_enable_x64") and not users_x64:
            self.is_float32 = self._needs_float32()
        trace_with = functools.partial(self.traced, layout)
        self.fixed, self.closed, self.shapes = with_fewest_fixed(
            trace_with, self.arguments, role.name
        )
        self.operands = self.arguments.operands(self.fixed)
        self.values = self._term(self.closed, self.shapes)
        hazards.warn_if_changed(self)
        hazards.warn_if_read_by_position(self)

    def with_arguments(self, fun: Any, args: tuple[Any, ...]) -> "Trace":
        """A copy for `args` of the same shapes, with which `fun` gives the same jaxpr."""
        other = copy.copy(self)
        vars(other).pop("for_search", None)
        other.fun = fun
        other.arguments = Arguments(args)
        hazards.warn_of_args(other.arguments)
        other.operands = other.arguments.operands(self.fixed)
        inputs = self.values.staged.inputs
        data = inputs[: len(inputs) - len(self.operands)]
        staged = Staged(self.values.staged.program, [*data, *other.operands])
        other.values = Term(staged, self.values.outputs, self.wants_key)
        return other

    def _needs_float32(self) -> bool:
        """Whether a float64 trace would clash with the user's own traces; see `precision`."""

        def jaxpr(fixed: Fixed) -> Any:
            return self._traced(self.layout, fixed).closed

        self.is_float32 = True
        for fixed in self.arguments.readings():
            with contextlib.suppress(Exception), hazards.jax_kept_quiet():
                return precision.keeps_conversions(functools.partial(jaxpr, fixed))
        return False

    @property
    def gives_constraints(self) -> bool:
        return self.shapes.inequalities is not None or self.shapes.equalities is not None

    @functools.cached_property
    def for_search(self) -> Term:
        """The values, and in float32 how far rounding moves each equality."""
        with_rounding = self._derived(self._with_rounding) if self._rounds else None
        return with_rounding or self.values

    def with_gradient(self) -> Term | None:
        """None if JAX cannot differentiate the cost."""
        return self._derived(lambda at: self._with_rounding(derivatives.with_gradient(at), at))

    def jacobians(self) -> Term | None:
        """Of the constraints; None if JAX cannot give them."""
        modes = self._modes("inequalities", "equalities")
        return self._in_first_that_works(derivatives.jacobians, modes)

    def linearized(self, uses_scoring: bool = False) -> Term | None:
        """The residuals and the inequalities with their Jacobians; None if JAX cannot give them."""
        modes = self._modes("residuals", "inequalities")
        has_sines = not {"sin", "cos"}.isdisjoint(jaxprs.primitives(self.closed.jaxpr))
        if modes[0] is jax.jacfwd and has_sines and not self.values.staged.program.has_loops:
            modes.insert(0, derivatives.forward_keeping_terms)
        if self._follows_from_program:
            with contextlib.suppress(Exception):  # a primitive may have no derivative
                staged = self.values.staged
                program, outputs = _linearized(
                    staged.program, self.values.outputs, modes[0], uses_scoring
                )
                return Term(Staged(program, staged.inputs), outputs, self.wants_key)
        return self._in_first_that_works(
            functools.partial(derivatives.linearized, uses_scoring=uses_scoring), modes
        )

    @property
    def _follows_from_program(self) -> bool:
        """Whether the staged program has the right derivatives. Staging drops custom rules."""
        program = self.values.staged.program
        traced, staged = map(jaxprs.primitives, (self.closed.jaxpr, program.closed.jaxpr))
        lost = traced - staged - {"jit", "convert_element_type"}  # a cast may change nothing
        has_all_rules = not lost and not any("custom" in name for name in traced)
        return has_all_rules and not any(program.traits) and not is_tracing()

    def _modes(self, *slots: str) -> list[Any]:
        """Forward and reverse, with the cheaper one for those parts of the answer first."""
        n_values = sum(part.size for slot in slots if (part := getattr(self.shapes, slot)))
        if n_values > self.layout.n_dims:
            return [jax.jacfwd, jax.jacrev]
        return [jax.jacrev, jax.jacfwd]

    def _in_first_that_works(self, derive: Callable[..., AtPoint], modes: list[Any]) -> Term | None:
        terms = (self._derived(functools.partial(derive, mode)) for mode in modes)
        return next(filter(None, terms), None)

    def with_rules(self, term: Term) -> Term:
        """`term`, which has this function's operands, with its derivative rules."""
        operands = term.staged.inputs[len(term.staged.inputs) - len(self.operands) :]
        staged = staging.with_rules(self.closed, operands, term.traits)
        return Term(staged, self.values.outputs, self.wants_key)

    def aux(self, arrays: list[Any]) -> Any:
        """The user's other outputs, from the arrays among them."""
        rest = iter(arrays)
        leaves = [next(rest) if leaf is None else leaf for leaf in self.other_aux]
        return self.aux_structure.unflatten(leaves)

    @property
    def _rounds(self) -> bool:
        """Whether to measure the rounding of equalities. A simulation is not run again for that."""
        if self.shapes.equalities is None or self.layout.dtype != np.float32:
            return False
        is_simulation = self.values.traits.calls_back or self.values.staged.program.has_loops
        return self.role.name != "fun" or not is_simulation

    def _with_rounding(self, at: AtPoint, plain: AtPoint | None = None) -> AtPoint:
        if not self._rounds:
            return at
        equalities = plain or at
        return lambda point: at(point)._replace(rounding=derivatives.rounding(equalities, point))

    def traced(self, layout: Layout, fixed: Fixed) -> Traced:
        _, closed, shapes = self._traced(layout, fixed)
        # JAX reuses its conversion of a NumPy array for as long as that lives, even after the array
        # or the precision has changed. So keep only copies.
        copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        return Traced(fixed, ClosedJaxpr(closed.jaxpr, copies), shapes)

    def _traced(self, layout: Layout, fixed: Fixed) -> Traced:
        operands = list(map(stand_in, self.arguments.operands(fixed)))
        fun = precision.in_float32(self.fun) if self.is_float32 else self.fun

        def flat(*inputs: Any) -> Answer:
            args = self.arguments.rebuilt(inputs[: len(operands)], fixed)
            returned = fun(layout.unflatten(inputs[-1]), *inputs[len(operands) : -1], *args)
            answer = self.role.checked(self.role.parts(returned), jnp)
            leaves, self.aux_structure = jax.tree.flatten(answer.aux)
            self.other_aux = [None if is_data(leaf) else leaf for leaf in leaves]
            return answer._replace(aux=[leaf for leaf in leaves if is_data(leaf)])

        point: Any = jax.ShapeDtypeStruct((layout.n_dims,), layout.dtype)
        if jax.sharding.get_abstract_mesh().explicit_axes:  # its type then names the mesh
            point = jax.eval_shape(functools.partial(jnp.zeros, point.shape, point.dtype))
        keys = [jax.eval_shape(_key)] if self.wants_key else []
        if self.beside:
            keys = [_key()] if self.wants_key else []
            point, keys = match_sharding((jnp.zeros_like(point), keys), self.beside)
        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*operands, *keys, point)
        if any(isinstance(jax.typeof(c), jax.ref.AbstractRef) for c in closed.consts):
            raise TypeError(
                f"{self.role.name} reads a jax.Ref, which all candidates would share. "
                "Read it beforehand, and pass the value in args."
            )
        return Traced(fixed, closed, shapes)

    def _term(self, closed: Any, shapes: Answer) -> Term:
        staged = staging.stage(closed, self.operands, self.callbacks)
        return Term(staged, jax.tree.structure(shapes), self.wants_key)

    def _derived(self, derive: Callable[[AtPoint], AtPoint]) -> Term | None:
        closed = self.closed

        def derived(*inputs: Any) -> Answer:
            def at(point: Array) -> Answer:
                outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs[:-1], point)
                return self.values.outputs.unflatten(outputs)._replace(aux=None)

            return derive(at)(inputs[-1])

        try:
            return self._term(*jax.make_jaxpr(derived, return_shape=True)(*closed.in_avals))
        except Exception:  # a while loop or a callback, say; libraries raise many kinds
            return None


@functools.lru_cache(MOST_REMEMBERED)
def _linearized(
    program: Program, outputs: Any, mode: Callable[..., Any], uses_scoring: bool
) -> tuple[Program, Any]:
    """With the inputs of `program`, and the structure of its answer. A repeated fit reuses it."""

    def derived(*inputs: Any) -> Answer:
        def at(point: Array) -> Answer:
            return outputs.unflatten(Staged(program, list(inputs[:-1]))(point))

        return derivatives.linearized(mode, at, uses_scoring)(inputs[-1])

    closed, shapes = jax.make_jaxpr(derived, return_shape=True)(*program.closed.in_avals)
    return Program(closed, program.traits), jax.tree.structure(shapes)


def _key() -> Array:
    return jax.random.key(0, impl="threefry2x32")
