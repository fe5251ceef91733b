"""A user's function that JAX can trace, and the values and derivatives that are staged from it."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxpso._evaluate.returns import Answer, Role
from jaxpso._evaluate.stochastic import Stochastic
from jaxpso._evaluate.traced import derivatives, jaxprs, precision, staging
from jaxpso._evaluate.traced.arguments import Arguments, Fixed, abstract_operand, is_data
from jaxpso._evaluate.traced.derivatives import AtPoint, Mode
from jaxpso._evaluate.traced.fixing import Traced, with_fewest_fixed
from jaxpso._evaluate.traced.hoisting import Callbacks
from jaxpso._evaluate.traced.staging import Program, Staged
from jaxpso._evaluate.traced.term import Term
from jaxpso._inputs.each import Each
from jaxpso._jax import conversions, memo
from jaxpso._jax.private_interfaces import JaxNames, Primitives
from jaxpso._jax.settings import full_matmul_precision
from jaxpso._jax.sharding import match_sharding
from jaxpso._jax.trees import is_traced, is_tracing
from jaxpso._space.layout import Layout

# An array of fewer numbers in a closure is a setting and not data, unless the fit is as small.
_LEAST_DATA = 8
# A float64 version is remembered only for a closure up to this size, whose bytes are its key.
_MOST_BYTES_KEPT = 2**16


class TraceInputs(NamedTuple):
    """What `Functions` gives to the `Trace` of each function of one call."""

    layout: Layout
    args: tuple[object, ...]
    users_x64: bool  # It is true if the user has turned on 64 bits, and not only the search.
    samples: Callable[[int], np.ndarray]  # It returns so many points of the box, as rows.
    beside: Sequence[object] = ()  # Under `shard_map`, x varies over the same axes as these arrays.


class Trace:
    """`fun(x, *args)` at the moment of the call, from which values and derivatives are staged.

    `Functions` makes one for each function that JAX traces. The constructor traces the function
    and stages its values, which `fidelity.checked` then checks. Derivatives are staged on demand.

    Attributes:
        values: The staged function itself.
        operands: The leaves of `args` that are data. They are the last inputs of every term.
        is_widened: Whether the search runs in float64, and the user's own code in float32.
        callable: What was traced. If `is_widened`, that may be `fun` wrapped to run in float32.
        obstacle: Why the function stays in float32 although `is_widened`, or None.
        callbacks: The callbacks of its terms, which work for as long as this lives.

    The fields of `Traced` are attributes too.
    """

    def __init__(self, fun: Callable[..., object], role: Role, inputs: TraceInputs) -> None:
        self.fun = fun
        self.role = role
        self.layout = inputs.layout
        self.beside = inputs.beside
        self.samples = inputs.samples
        self.wants_key = isinstance(fun, Stochastic)
        self.arguments = Arguments(inputs.args)
        self.callbacks: list[Callbacks] = []
        self.callable = fun
        self.obstacle: str | None = None

        self.is_widened = jax.config.read("jax_enable_x64") and not inputs.users_x64
        traced = self._widened() if self.is_widened else self._with_fewest_fixed()
        self.fixed, self.closed, self.as_written, self.shapes, self.sources = traced
        self.operands = self.arguments.operands(self.fixed)
        self.values = self._term(self.closed, self.shapes)

    @property
    def closure(self) -> list[Any]:
        """Returns the data that it reads besides `operands`, then the number of any callbacks."""
        inputs = self.values.staged.inputs
        return inputs[: len(inputs) - len(self.operands)]

    @property
    def reads_tracers(self) -> bool:
        """Returns whether some of its data belongs to the caller's trace, and has no values yet."""
        inputs = self.values.staged.inputs
        return is_traced([vars(a).get("rows") if isinstance(a, Each) else a for a in inputs])

    def retrace(self) -> ClosedJaxpr:
        """Traces the function once more in the same way, and returns that jaxpr."""
        with precision.jax_kept_quiet():
            return self._traced(self.layout, self.fixed).closed

    def _with_fewest_fixed(self, fun: Callable[..., object] | None = None) -> Traced:
        trace = functools.partial(self._traced, self.layout, fun=fun)
        return with_fewest_fixed(trace, self.arguments, self.role.name)

    def _widened(self) -> Traced:
        """Traces the function in float64 if it can, although the user's code runs in float32."""
        wide = precision.in_float64(self.fun, self._with_fewest_fixed, self.wants_key)
        self.callable = wide.callable
        self.obstacle = wide.obstacle
        return wide.traced

    @functools.cached_property
    def _wide(self) -> Traced | None:
        """Returns a float64 trace beside this float32 one, or None if the function has none."""
        dtypes = (np.dtype(float) if dtype == np.float32 else dtype for dtype in self.layout.dtypes)
        layout = dataclasses.replace(self.layout, dtypes=tuple(dtypes))
        trace = functools.partial(self._traced, layout, self.fixed)
        with contextlib.suppress(Exception), conversions.float64(), precision.jax_kept_quiet():
            wide = precision.in_float64(self.fun, trace, self.wants_key)
            return None if wide.obstacle else wide.traced
        return None

    def in_float64(self) -> Term | None:
        """Returns this float32 function as a float64 term, or None if it cannot be traced so.

        Its program keeps the last of these, bare of its operands, so that new `args` need no second
        trace.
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
        """Returns a key for all that the function closes over, before and after rounding.

        It is None if that is large, or has no bytes to compare: a tracer, a key or a callback.
        """
        data = [*self.closure, *(array for array, _ in self.sources.arrays)]
        if self.callbacks or is_traced(data) or sum(a.nbytes for a in data) > _MOST_BYTES_KEPT:
            return None
        if any(jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) for array in data):
            return None
        contents = (np.asarray(array).tobytes() for array in data)
        return code_of(self.fun), *contents, *self.sources.numbers

    @contextlib.contextmanager
    def forgetting_errors(self) -> Iterator[None]:
        """Forgets what callbacks raise within it, for calls that are no part of the search."""
        try:
            yield
        finally:
            for callbacks in self.callbacks:
                callbacks.error = None

    @property
    def has_float32_data(self) -> bool:
        """Returns whether it reads measured data, and all of that is in 32 bits or fewer."""
        least = min(self.shapes.residuals.size, _LEAST_DATA)

        def measured(constants: Iterable[object]) -> list[Any]:
            return [
                array for array in precision.data_arrays(list(constants)) if array.size >= least
            ]

        in_closure = measured(jaxprs.constants(self.as_written))
        # A float32 trace has rounded the NumPy arrays that it closes over.
        if not self.is_widened and any(isinstance(array, np.ndarray) for array in in_closure):
            in_closure += measured(array for array, _ in self.sources.arrays)
            in_closure += measured(jaxprs.constants(self._wide.as_written) if self._wide else ())
        data = [*precision.data_arrays(self.operands), *in_closure]
        return bool(data) and not any(map(precision.needs_float64, data))

    @property
    def gives_constraints(self) -> bool:
        return self.shapes.inequalities is not None or self.shapes.equalities is not None

    @functools.cached_property
    def for_search(self) -> Term:
        """Returns a term for the values, and in float32 for the rounding of each equality."""
        with_rounding = self._derived(self._with_rounding) if self._measures_rounding else None
        return with_rounding or self.values

    def with_gradient(self) -> Term | None:
        """Returns a term that also gives the cost's gradient, or None if JAX has none."""
        return self._derived(lambda at: self._with_rounding(derivatives.with_gradient(at), at))

    def jacobians(self) -> Term | None:
        """Returns a term for the Jacobians of the constraints, or None if JAX has none."""
        modes = self._modes("inequalities", "equalities")
        return self._in_first_that_works(derivatives.jacobians, modes)

    def linearized(self, uses_scoring: bool = False) -> Term | None:
        """Returns a term as in `derivatives.linearized`, or None if JAX has no Jacobians."""
        modes = self._modes("residuals", "inequalities")
        has_sines = jaxprs.has_any(self.closed.jaxpr, Primitives.SINES)
        if modes[0] is jax.jacfwd and has_sines and not self.values.staged.program.has_loops:
            modes.insert(0, derivatives.jacfwd_keeping_terms)
        if self._can_differentiate_program:
            with contextlib.suppress(Exception):  # A primitive may have no derivative.
                staged = self.values.staged
                program, outputs = _linearized(
                    staged.program, self.values.outputs, modes[0], uses_scoring
                )
                return Term(Staged(program, staged.inputs), outputs, self.wants_key)
        return self._in_first_that_works(
            functools.partial(derivatives.linearized, uses_scoring=uses_scoring), modes
        )

    @property
    def _can_differentiate_program(self) -> bool:
        """Returns whether the staged program has the right derivatives: staging drops rules."""
        program = self.values.staged.program
        traced, staged = map(jaxprs.primitives, (self.closed.jaxpr, program.closed.jaxpr))
        lost = traced - staged - Primitives.HARMLESS_TO_DROP
        has_all_rules = not lost and not any(
            JaxNames.IN_CUSTOM_PRIMITIVES in name for name in traced
        )
        return has_all_rules and not any(program.traits) and not is_tracing()

    def _modes(self, *slots: str) -> list[Mode]:
        """Returns forward and reverse mode, the cheaper one for these parts of the answer first."""
        n_values = sum(part.size for slot in slots if (part := getattr(self.shapes, slot)))
        if n_values > self.layout.n_dims:
            return [jax.jacfwd, jax.jacrev]
        return [jax.jacrev, jax.jacfwd]

    def _in_first_that_works(
        self, derive: Callable[..., AtPoint], modes: list[Mode]
    ) -> Term | None:
        """Stages `derive(mode, at)` in the first of the modes that JAX can apply, if any."""
        terms = (self._derived(functools.partial(derive, mode)) for mode in modes)
        return next(filter(None, terms), None)

    def with_rules(self, term: Term) -> Term:
        """Returns the values with their derivative rules kept, for the operands in `term`."""
        operands = term.staged.inputs[len(term.staged.inputs) - len(self.operands) :]
        staged = staging.with_rules(self.closed, operands, term.traits)
        return Term(staged, self.values.outputs, self.wants_key)

    def aux(self, arrays: Iterable[object]) -> Any:
        """Rebuilds the user's other outputs from the arrays among them."""
        rest = iter(arrays)
        leaves = [next(rest) if leaf is None else leaf for leaf in self.other_aux]
        return self.aux_structure.unflatten(leaves)

    @property
    def _measures_rounding(self) -> bool:
        """Returns whether to measure the rounding of equalities. No simulation is rerun for it."""
        if self.shapes.equalities is None or self.layout.dtype != np.float32:
            return False
        is_simulation = self.values.traits.calls_back or self.values.staged.program.has_loops
        return self.role.name != "fun" or not is_simulation

    def _with_rounding(self, at: AtPoint, plain: AtPoint | None = None) -> AtPoint:
        """Adds the rounding of the equalities to the answers of `at`, where that is measured.

        If `at` also computes a gradient, `plain` is the function without it.
        """
        if not self._measures_rounding:
            return at
        equalities = plain or at
        return lambda point: at(point)._replace(
            rounding=derivatives.rounding_of_equalities(equalities, point)
        )

    def _traced(
        self, layout: Layout, fixed: Fixed, fun: Callable[..., object] | None = None
    ) -> Traced:
        """Traces `fun`, or else `self.callable`, as a function of the operands, a key and a point.

        It also notes the parts of the user's aux that are no arrays, for `aux` to put back.
        """
        operands = list(map(abstract_operand, self.arguments.operands(fixed)))
        fun = fun or self.callable

        def flat(*inputs: Array) -> Answer:
            args = self.arguments.rebuilt(inputs[: len(operands)], fixed)
            returned = fun(layout.unflatten(inputs[-1]), *inputs[len(operands) : -1], *args)
            answer = self.role.checked(self.role.parts(returned), jnp)
            leaves, self.aux_structure = jax.tree.flatten(answer.aux)
            self.other_aux = [None if is_data(leaf) else leaf for leaf in leaves]
            return answer._replace(aux=[leaf for leaf in leaves if is_data(leaf)])

        point: jax.ShapeDtypeStruct | jax.Array
        point = jax.ShapeDtypeStruct((layout.n_dims,), layout.dtype)
        if jax.sharding.get_abstract_mesh().explicit_axes:  # Its type then names the mesh.
            point = jax.eval_shape(functools.partial(jnp.zeros, point.shape, point.dtype))
        keys = [jax.eval_shape(_key)] if self.wants_key else []
        if self.beside:
            keys = [_key()] if self.wants_key else []
            point, keys = match_sharding((jnp.zeros_like(point), keys), self.beside)
        # A number may overflow as JAX rounds it. If that matters, float64 will show it.
        with (
            full_matmul_precision(),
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

    def _term(self, closed: ClosedJaxpr, shapes: Answer) -> Term:
        staged = staging.stage(closed, self.operands, self.callbacks)
        return Term(staged, jax.tree.structure(shapes), self.wants_key)

    def _derived(self, derive: Callable[[AtPoint], AtPoint]) -> Term | None:
        """Stages what `derive` makes of the function, or returns None if that cannot be traced."""
        closed = self.closed

        def derived(*inputs: Array) -> Answer:
            def at(point: Array) -> Answer:
                outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs[:-1], point)
                return self.values.outputs.unflatten(outputs)._replace(aux=None)

            return derive(at)(inputs[-1])

        try:
            with (
                full_matmul_precision(),
                conversions.kept_apart(),
            ):  # A custom rule is traced only here.
                return self._term(*jax.make_jaxpr(derived, return_shape=True)(*closed.in_avals))
        except Exception:  # Libraries raise many kinds, as for a while loop or a callback.
            return None


@memo.cached
def _linearized(
    program: Program, outputs: PyTreeDef, mode: Mode, uses_scoring: bool
) -> tuple[Program, PyTreeDef]:
    """Returns the linearization of `program`, and the structure of its answer.

    It has the same inputs as `program`, and is cached, so a repeated fit does not derive it again.
    """

    def derived(*inputs: Array) -> Answer:
        def at(point: Array) -> Answer:
            return outputs.unflatten(Staged(program, list(inputs[:-1]))(point))

        return derivatives.linearized(mode, at, uses_scoring)(inputs[-1])

    closed, shapes = jax.make_jaxpr(derived, return_shape=True)(*program.closed.in_avals)
    return Program(closed, program.traits), jax.tree.structure(shapes)


def _key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def code_of(fun: Any) -> Hashable:
    """Returns what stays the same for every closure that one piece of source makes."""
    for wrapped in ("__wrapped__", "func", "fun"):
        inner = getattr(fun, wrapped, None)
        if callable(inner) and not hasattr(fun, "__code__"):
            return code_of(inner)
    return fun.__code__ if hasattr(fun, "__code__") else fun.__class__
