"""A user's function that JAX can trace, and the values and derivatives that are staged from it."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._evaluate.returns import Answer, Role
from jaxpso._evaluate.stochastic import Stochastic
from jaxpso._evaluate.traced import derivatives, fidelity, jaxprs, precision, staging
from jaxpso._evaluate.traced.arguments import Arguments, Fixed, is_data, stand_in
from jaxpso._evaluate.traced.derivatives import AtPoint
from jaxpso._evaluate.traced.fixing import Traced, with_fewest_fixed
from jaxpso._evaluate.traced.hoisting import Callbacks
from jaxpso._evaluate.traced.staging import Program, Staged
from jaxpso._evaluate.traced.term import Term
from jaxpso._inputs.each import Each
from jaxpso._jax import conversions, memo
from jaxpso._jax.settings import full_products
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import is_traced, is_tracing
from jaxpso._space.layout import Layout

_LEAST_DATA = 8  # numbers: a smaller array in a closure is a setting, unless the fit is as small
_MOST_BYTES_KEPT = 2**16  # of a closure whose float64 version is remembered


class Setting(NamedTuple):
    """What the functions of one call are traced with."""

    layout: Layout
    args: tuple[Any, ...]
    users_x64: bool
    samples: Callable[[int], np.ndarray]  # so many points of the box, as rows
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
        self.callable = fun  # as it is traced, which within a float64 search may be in float32
        self.obstacle: str | None = None  # why it then also stays in float32

        self.is_widened = jax.config.read("jax_enable_x64") and not setting.users_x64
        traced = self._widened() if self.is_widened else self._first()
        self.fixed, self.closed, self.as_written, self.shapes, self.sources = traced
        self.operands = self.arguments.operands(self.fixed)
        self.values = self._term(self.closed, self.shapes)
        faithful = self.values.staged.program.faithful_sources
        if _code_of(fun) not in faithful:
            fidelity.check_trace(self)
            faithful.add(_code_of(fun))
        fidelity.check_arguments(self)

    @property
    def closure(self) -> list[Any]:
        """The data that it reads besides `operands`; and last, the number of any callbacks."""
        inputs = self.values.staged.inputs
        return inputs[: len(inputs) - len(self.operands)]

    @property
    def reads_tracers(self) -> bool:
        """Whether some of its data belongs to the caller's own trace, and so has no values yet."""
        inputs = self.values.staged.inputs
        return is_traced([vars(a).get("rows") if isinstance(a, Each) else a for a in inputs])

    def again(self) -> Any:
        """The jaxpr of another trace."""
        with precision.jax_kept_quiet():
            return self._traced(self.layout, self.fixed).closed

    def _first(self, fun: Any = None) -> Traced:
        trace = functools.partial(self._traced, self.layout, fun=fun)
        return with_fewest_fixed(trace, self.arguments, self.role.name)

    def _widened(self) -> Traced:
        """In float64 if the function can be, although the user's own code runs in float32."""
        found = precision.in_float64(self.fun, self._first, self.wants_key)
        self.callable = found.callable
        self.obstacle = found.obstacle
        return found.traced

    @functools.cached_property
    def _wide(self) -> Traced | None:
        """A float64 trace beside this float32 one, or None if the function has none."""
        dtypes = (np.dtype(float) if own == np.float32 else own for own in self.layout.dtypes)
        layout = dataclasses.replace(self.layout, dtypes=tuple(dtypes))
        trace = functools.partial(self._traced, layout, self.fixed)
        with contextlib.suppress(Exception), conversions.float64(), precision.jax_kept_quiet():
            found = precision.in_float64(self.fun, trace, self.wants_key)
            return None if found.obstacle else found.traced
        return None

    def in_float64(self) -> Term | None:
        """The values of this float32 function in float64, or None if it cannot be traced so.

        Its program keeps the last of these, so that new `args` need no second trace.
        """
        last = self.values.staged.program.last_in_float64
        key = self._closure_key()
        if key is not None and key in last:
            bare = last[key]
        elif self._wide is None:
            bare = None
        else:
            with conversions.float64():
                staged = staging.stage(self._wide.closed, [], self.callbacks)
            bare = Term(staged, jax.tree.structure(self._wide.shapes), self.wants_key)
        if key is not None:
            last.clear()
            last[key] = bare
        if bare is None:
            return None
        staged = Staged(bare.staged.program, [*bare.staged.inputs, *self.operands])
        return Term(staged, bare.outputs, self.wants_key)

    def _closure_key(self) -> Hashable:
        """All that the function closes over, before and after rounding; None if that is large."""
        data = [*self.closure, *(array for array, _ in self.sources.arrays)]
        if self.callbacks or is_traced(data) or sum(a.nbytes for a in data) > _MOST_BYTES_KEPT:
            return None
        if any(jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) for array in data):
            return None
        contents = (np.asarray(array).tobytes() for array in data)
        return _code_of(self.fun), *contents, *self.sources.numbers

    @contextlib.contextmanager
    def forgetting_errors(self) -> Iterator[None]:
        """For calls that are no part of the search, whose exceptions are not to be raised later."""
        try:
            yield
        finally:
            for callbacks in self.callbacks:
                callbacks.error = None

    @property
    def has_float32_data(self) -> bool:
        """Whether it reads measured data, and all of that is in 32 bits or fewer."""
        least = min(self.shapes.residuals.size, _LEAST_DATA)

        def measured(constants: Any) -> list[Any]:
            return [array for array in precision.measured(list(constants)) if array.size >= least]

        in_closure = measured(jaxprs.constants(self.as_written))
        # A float32 trace has rounded the NumPy arrays that it closes over.
        if not self.is_widened and any(isinstance(array, np.ndarray) for array in in_closure):
            in_closure += measured(array for array, _ in self.sources.arrays)
            in_closure += measured(jaxprs.constants(self._wide.as_written) if self._wide else ())
        data = [*precision.measured(self.operands), *in_closure]
        return bool(data) and not any(map(precision.needs_float64, data))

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
        # A number may overflow as JAX rounds it. If that matters, float64 will show it.
        with (
            full_products(),
            conversions.kept_apart(keeps_sources=True) as sources,
            np.errstate(over="ignore"),
        ):
            closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*operands, *keys, point)
        if any(isinstance(jax.typeof(c), jax.ref.AbstractRef) for c in closed.consts):
            raise TypeError(
                f"{self.role.name} reads a jax.Ref, which all candidates would share. "
                "Read it beforehand, and pass the value in args."
            )
        return Traced(fixed, closed, closed, shapes, sources)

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
            with full_products(), conversions.kept_apart():  # a custom rule is traced only now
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
