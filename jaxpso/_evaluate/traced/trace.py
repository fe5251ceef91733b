"""A user's function that JAX can trace, and the values and derivatives that are staged from it."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._evaluate.returns import Answer, Role
from jaxpso._evaluate.stochastic import Stochastic
from jaxpso._evaluate.traced import conversions, derivatives, fidelity, jaxprs, precision, staging
from jaxpso._evaluate.traced.arguments import Arguments, Fixed, is_data, stand_in
from jaxpso._evaluate.traced.derivatives import AtPoint
from jaxpso._evaluate.traced.fixing import Traced, with_fewest_fixed
from jaxpso._evaluate.traced.hoisting import Callbacks
from jaxpso._evaluate.traced.staging import Program, Staged
from jaxpso._evaluate.traced.term import Term
from jaxpso._inputs import narrowing
from jaxpso._inputs.narrowing import Loss
from jaxpso._jax import memo
from jaxpso._jax.settings import full_products
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import is_tracing
from jaxpso._space.layout import Layout

_LEAST_DATA = 8  # numbers: a smaller array in a closure is a setting, unless the fit is as small


class Setting(NamedTuple):
    """What the functions of one call are traced with."""

    layout: Layout
    args: tuple[Any, ...]
    users_x64: bool
    samples: Callable[[], np.ndarray]  # a few points of the box, as rows
    beside: Any = ()  # under `shard_map`, x varies over the same axes as these arrays


class Trace:
    """`fun(x, *args)` at the moment of the call, from which values and derivatives are staged."""

    def __init__(self, fun: Callable[..., Any], role: Role, setting: Setting) -> None:
        self.fun = fun
        self.role = role
        self.layout = setting.layout
        self.beside = setting.beside
        self.samples = setting.samples
        self.wants_key = isinstance(fun, Stochastic)
        self.arguments = Arguments(setting.args)
        self.callbacks: list[Callbacks] = []
        self.obstacle: str | None = None  # why it stays in float32 within a float64 search
        self.borrowed: list[Any] = []  # conversions to float64, which the user's code must not get

        self.is_widened = jax.config.read("jax_enable_x64") and not setting.users_x64
        self.fixed, self.closed, self.shapes = self._widened() if self.is_widened else self._first()
        self.operands = self.arguments.operands(self.fixed)
        self.values = self._term(self.closed, self.shapes)
        self._checked = self.values.staged.program.checked
        if _code_of(fun) not in self._checked:
            fidelity.check_trace(self)
            self._checked[_code_of(fun)] = None
        fidelity.check_arguments(self)

    @property
    def callable(self) -> Callable[..., Any]:
        """`fun`, in the precision that it is traced in."""
        if self.obstacle is not None:
            return precision.in_float32(self.fun)
        return self.fun

    @property
    def closure(self) -> list[Any]:
        """The data that it reads besides `operands`; and last, the number of any callbacks."""
        inputs = self.values.staged.inputs
        return inputs[: len(inputs) - len(self.operands)]

    def again(self) -> Any:
        """The jaxpr of another trace, with today's values."""
        return conversions.Detached(self._retraced()).with_todays_values()

    def _retraced(self) -> Any:
        with precision.jax_kept_quiet():
            return self._traced(self.layout, self.fixed).closed

    def _first(self) -> Traced:
        return with_fewest_fixed(self._traced_today, self.arguments, self.role.name)

    def _widened(self) -> Traced:
        """In float64 if the function can be, although the user's own code runs in float32."""
        traced = self._in_float64() or self._first()
        if self.obstacle and self._detached.reads_held_arrays():
            del traced, self._detached
            conversions.forget_all()
            traced = self._in_float64() or self._first()
        return traced

    def _in_float64(self) -> Traced | None:
        """None if there is an obstacle."""
        self.obstacle = None
        try:
            with precision.jax_kept_quiet():
                traced = self._first()
            self.obstacle = precision.obstacle_to_float64(traced.closed, self.wants_key)
            if self._detached.reads_held_arrays():
                self.obstacle = "a trace of yours holds one of its NumPy arrays in 32 bits"
            if self.obstacle is None:
                return traced
            del traced
        except Exception as error:  # whatever is wrong in float32 too is raised there
            self.obstacle = f"tracing it so raises {error.__cause__ or error!r}"
        vars(self).pop("_detached", None)
        conversions.release(self.borrowed)
        return None

    def close(self) -> None:
        """After this, nothing more can be staged."""
        if self.borrowed:
            del self.closed, self._detached
            conversions.release(self.borrowed)

    @functools.cached_property
    def loss(self) -> Loss | None:
        """What 32 bits do to the data that the function reads."""
        if jax.config.read("jax_enable_x64") and self.obstacle is None:
            return None
        of_args = precision.loss_in_operands(self.operands)
        most_x = self.layout.largest_integer
        of_ints = precision.loss_in_whole_numbers(
            self.role.name, self.closed, self.operands, most_x
        )
        return narrowing.worst([of_args, of_ints, self._loss_in_closure()])

    def _loss_in_closure(self) -> Loss | None:
        data = fidelity.checksum(self.closure)
        if self._checked[_code_of(self.fun)] == data:
            return None
        loss = narrowing.loss_in(f"The data that {self.role.name} reads", self._unrounded())
        if loss is None:
            self._checked[_code_of(self.fun)] = data
        return loss

    def _unrounded(self) -> list[np.ndarray]:
        """The constants as the user has them. Those of a float32 trace have been rounded."""
        wide = dataclasses.replace(self.layout, dtypes=(np.dtype(float),) * len(self.layout.dtypes))
        with contextlib.suppress(Exception), jax.enable_x64(True), precision.jax_kept_quiet():
            closed = self._traced(wide, self.fixed, self.fun).closed
            arrays = [c for c in jaxprs.constants(closed) if isinstance(c, np.ndarray) and c.ndim]
            found = [
                *arrays,
                *conversions.narrowed_sources(closed),
                *precision.lost_factors(closed),
            ]
            return list(map(np.array, found))
        return conversions.narrowed_sources(self._retraced())

    @property
    def has_float32_data(self) -> bool:
        """Whether it reads measured data, and all of that is in 32 bits or fewer."""
        least = min(self.shapes.residuals.size, _LEAST_DATA)

        def measured(constants: Any) -> list[Any]:
            return [array for array in precision.measured(list(constants)) if array.size >= least]

        in_closure = measured(jaxprs.constants(self.closed))
        if self._detached.all_cast and any(isinstance(array, np.ndarray) for array in in_closure):
            in_closure += measured(self._unrounded())
        data = [*precision.measured(self.operands), *in_closure]
        return bool(data) and not any(map(precision.needs_float64, data))

    def with_arguments(self, fun: Any, args: tuple[Any, ...], samples: Any) -> "Trace":
        """A copy for `args` of the same shapes, with which `fun` gives the same jaxpr."""
        other = copy.copy(self)
        for cached in ("for_search", "loss"):
            vars(other).pop(cached, None)
        other.fun = fun
        other.samples = samples
        other.arguments = Arguments(args)
        other.operands = other.arguments.operands(self.fixed)
        staged = Staged(self.values.staged.program, [*self.closure, *other.operands])
        other.values = Term(staged, self.values.outputs, self.wants_key)
        return other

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

    def _traced_today(self, fixed: Fixed) -> Traced:
        _, closed, shapes = self._traced(self.layout, fixed)
        if self.is_widened and self.obstacle is None:
            self.borrowed += conversions.wide_ones(closed)
        self._detached = conversions.Detached(closed)
        del closed
        return Traced(fixed, self._detached.with_todays_values(), shapes)

    def _traced(self, layout: Layout, fixed: Fixed, fun: Any = None) -> Traced:
        operands = list(map(stand_in, self.arguments.operands(fixed)))
        fun = fun or self.callable

        def flat(*inputs: Any) -> Answer:
            args = self.arguments.rebuilt(inputs[: len(operands)], fixed)
            returned = fun(layout.unflatten(inputs[-1]), *inputs[len(operands) : -1], *args)
            answer = self.role.checked(self.role.parts(returned), jnp)
            leaves, self.aux_structure = jax.tree.flatten(answer.aux)
            self.other_aux = [None if is_data(leaf) else leaf for leaf in leaves]
            return answer._replace(aux=[leaf for leaf in leaves if is_data(leaf)])

        point: jax.ShapeDtypeStruct | jax.Array
        point = jax.ShapeDtypeStruct((layout.n_dims,), layout.dtype)
        if jax.sharding.get_abstract_mesh().explicit_axes:  # its type then names the mesh
            point = jax.eval_shape(functools.partial(jnp.zeros, point.shape, point.dtype))
        keys = [jax.eval_shape(_key)] if self.wants_key else []
        if self.beside:
            keys = [_key()] if self.wants_key else []
            point, keys = match_sharding((jnp.zeros_like(point), keys), self.beside)
        with full_products():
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
            with full_products():  # a custom rule is traced only now
                return self._term(*jax.make_jaxpr(derived, return_shape=True)(*closed.in_avals))
        except Exception:  # a while loop or a callback, say; libraries raise many kinds
            return None


@memo.cached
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


def _code_of(fun: Any) -> Hashable:
    """What stays the same for every closure that one piece of source makes."""
    for wrapped in ("__wrapped__", "func", "fun"):
        inner = getattr(fun, wrapped, None)
        if callable(inner) and not hasattr(fun, "__code__"):
            return _code_of(inner)
    return fun.__code__ if hasattr(fun, "__code__") else fun.__class__
