"""A function of the user's that JAX can trace. It is traced on every call, as it is right then."""

import contextlib
import dataclasses
import random
import warnings
import weakref
import zlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal

from jaxpso._base import checks
from jaxpso._base.trees import array_module, is_traced, static, struct
from jaxpso._objective.returns import Role
from jaxpso._objective.traced import hazards, staging
from jaxpso._objective.traced.staging import Callbacks, Contents, Program, Staged
from jaxpso._space.layout import Layout, is_one_array

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_HINT = (
    "If it uses NumPy, `math` or a Python `if` on x or args, write it with jax.numpy, or wrap it "
    "in jaxpso.on_host to run it as plain Python."
)
_ULPS_OF_AN_EQUALITY = 2


@dataclasses.dataclass(frozen=True)
class Stochastic:
    fun: Callable[..., Any]

    def __call__(self, x: Any, key: Array, *args: Any) -> Any:
        return self.fun(x, key, *args)


def stochastic(fun: Callable[..., Any]) -> Callable[..., Any]:
    """Marks `fun(x, key, *args)` as wanting a fresh JAX key for every evaluation.

    The keys follow from the run's own, so the run is repeatable. The result's `x` is chosen by
    averages, and its `fun` is the mean of fresh draws there, with a `standard_error`.

    Examples:
        >>> noisy = lambda x, key: (x - 1) ** 2 + jax.random.normal(key)
        >>> result = jaxpso.minimize(jaxpso.stochastic(noisy), -5, 5)
        >>> round(float(result.x)), bool(abs(result.fun) < 5 * result.standard_error)
        (1, True)
    """
    if not callable(fun):
        raise TypeError(f"stochastic needs a function, got {fun!r}.")
    return Stochastic(fun)


@struct
class Term:
    """A staged function of one flat point. What it reads is data, and compiles nothing."""

    staged: Staged
    wants_key: bool = static()

    def at(self, point: Array, key: Array | None = None) -> list[Array]:
        return self.staged(*([key] if self.wants_key else []), point)

    def __call__(self, points: Array, keys: Array | None) -> list[Array]:
        """Every output for all the columns of `points`, along a last axis."""
        return jax.vmap(self.at, in_axes=(1, 0), out_axes=-1)(points, keys)


class Trace:
    """`fun(x, *args)` at the moment of the call, from which values and derivatives are staged."""

    def __init__(
        self, fun: Callable[..., Any], role: Role, layout: Layout, args: tuple[Any, ...]
    ) -> None:
        self.fun, self.role, self.layout = fun, role, layout
        self.wants_key = isinstance(fun, Stochastic)
        self.callbacks: list[Callbacks] = []
        given, self.structure = jax.tree.flatten(args, is_leaf=_is_list_of_numbers)
        self.leaves = [_as_data(leaf) for leaf in given]
        self.operands = [leaf for leaf in self.leaves if _is_data(leaf)]
        hazards.warn_of_labels(given)
        if not jax.config.read("jax_enable_x64"):
            hazards.warn_of_narrowing(
                "args", (a for a in self.operands if not isinstance(a, jax.Array))
            )
        self.closed, (self.shape, _) = self._trace(layout)
        self.values = self._term(self.closed)
        self._warn_if_changed()

    def with_gradient(self) -> Term | None:
        """Gives the cost and its gradient; None if JAX cannot differentiate it."""
        return self._derived(jax.value_and_grad)

    def jacobian(self) -> Term | None:
        return self._derived(self._jacobian)

    def with_rounding(self) -> Term | None:
        """Gives an equality's values, and how far rounding x alone may move each of them."""

        def derive(values: Callable[[Array], Array]) -> Callable[[Array], Any]:
            def both(point: Array) -> tuple[Array, Array]:
                terms = jnp.abs(self._jacobian(values)(point) * point[None])
                size = jnp.where(terms < jnp.inf, terms, 0).sum(1)
                return values(point), _ULPS_OF_AN_EQUALITY * float(
                    jnp.finfo(point.dtype).eps
                ) * size

            return both

        return self._derived(derive)

    def as_it_is(self) -> Term:
        """With its derivative rules, to be differentiated inside the caller's trace."""
        return Term(staging.as_it_is(self.closed, self.operands), self.wants_key)

    def aux(self, outputs: list[Any]) -> Any:
        """The user's other outputs, from those of `values`."""
        arrays = iter(outputs[1:])
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.other_aux]
        return self.aux_structure.unflatten(leaves)

    def _jacobian(self, values: Callable[[Array], Array]) -> Callable[[Array], Array]:
        forwards = self.shape.size > self.layout.n_dims and "custom_vjp" not in str(self.closed)
        return jax.jacfwd(values) if forwards else jax.jacrev(values)

    def _trace(self, layout: Layout) -> tuple[Any, Any]:
        def flat(*inputs: Any) -> tuple[Array, list[Any]]:
            data, keys = iter(inputs), inputs[len(self.operands) : -1]
            args = self.structure.unflatten(next(data) if _is_data(a) else a for a in self.leaves)
            values, aux = self.role.split(self.fun(layout.unflatten(inputs[-1]), *keys, *args))
            leaves, self.aux_structure = jax.tree.flatten(aux)
            self.other_aux = [None if _is_data(leaf) else leaf for leaf in leaves]
            return self.role.values(values, jnp), [leaf for leaf in leaves if _is_data(leaf)]

        point = jax.ShapeDtypeStruct((layout.n_dims,), layout.dtype)
        keys = (
            [jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))]
            if self.wants_key
            else []
        )
        try:
            closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*self.operands, *keys, point)
        except _UNTRACEABLE as error:
            raise TypeError(
                f"JAX cannot trace {self.role.name} ({type(error).__name__}). {_HINT}"
            ) from error
        except Exception as error:
            error.add_note(f"This happened while JAX traced {self.role.name}. {_HINT}")
            raise
        if any(isinstance(jax.typeof(c), jax.ref.AbstractRef) for c in closed.consts):
            raise TypeError(
                f"{self.role.name} reads a jax.Ref, which all candidates would share. "
                "Read it beforehand, and pass the value in args."
            )
        # JAX reuses its conversion of a NumPy array for as long as that lives, even after the array
        # or the precision has changed. So keep only copies.
        copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
        return ClosedJaxpr(closed.jaxpr, copies), shapes

    def _term(self, closed: Any) -> Term:
        return Term(staging.stage(closed, self.operands, self.callbacks), self.wants_key)

    def _derived(self, derive: Callable[..., Any]) -> Term | None:
        closed = self.closed

        def derivative(*inputs: Any) -> Any:
            def values(point: Array) -> Array:
                return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs[:-1], point)[0]

            return derive(values)(inputs[-1])

        try:
            return self._term(jax.make_jaxpr(derivative)(*closed.in_avals))
        except (NotImplementedError, TypeError, ValueError):  # a while loop or a callback, say
            return None

    def _warn_if_changed(self) -> None:
        """Looks for what tracing may have hidden. A function that passed is not traced again."""
        jaxpr, name = self.closed.jaxpr, self.role.name
        value = jaxpr.outvars[0]
        if self.shape.size and (
            type(value) is Literal or value not in staging.reached_from(jaxpr, jaxpr.invars[-1:])
        ):
            checks.warn(
                f"The value of {name} does not depend on x. If it catches exceptions, it may have "
                "swallowed the one that says JAX cannot trace it: wrap it in jaxpso.on_host."
            )
            return
        passed = _passed.setdefault(self.values.staged.program, {})
        code = _code_of(self.fun)
        data = _checksum(
            self.values.staged.inputs[: len(self.values.staged.inputs) - len(self.operands)]
        )
        if code not in passed and self._draws():
            checks.warn(
                f"{name} gives another program each time it is traced. If it draws from NumPy or "
                "`random`, one draw is frozen for the whole run: take a JAX key with "
                "jaxpso.stochastic, or use jaxpso.on_host(fun, noisy=True)."
            )
        elif passed.get(code) == data or not self._narrows():
            passed[code] = data

    def _draws(self) -> bool:
        before, first = _generators(), Contents(self.closed)
        second = Contents(self._trace(self.layout)[0])
        same = first.primitives == second.primitives and _checksum(first.data()) == _checksum(
            second.data()
        )
        return not same or before != _generators() or first.literals != second.literals

    def _narrows(self) -> bool:
        """JAX has rounded the constants by the time they are in a trace, but not in a wide one."""
        if jax.config.read("jax_enable_x64"):
            return False
        wide = dataclasses.replace(self.layout, dtypes=(np.dtype(float),) * len(self.layout.dtypes))
        constants = []
        # The user did not ask for float64, so JAX's complaints about it are none of theirs.
        with jax.enable_x64(True), contextlib.suppress(Exception), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"jax\.")
            closed = self._trace(wide)[0]
            constants = [a for a in Contents(closed).arrays if not isinstance(a, jax.Array)]
            constants += hazards.lost_scalars(closed, self.closed)
        return hazards.warn_of_narrowing(f"The data that {self.role.name} reads", constants)


# For each program, the functions that gave it without a hazard, and a checksum of their data.
_passed: "weakref.WeakKeyDictionary[Program, dict[Any, Hashable]]" = weakref.WeakKeyDictionary()


def _code_of(fun: Any) -> Hashable:
    """What stays the same for every closure that one piece of source makes."""
    for wrapped in ("__wrapped__", "func", "fun"):
        if callable(inner := getattr(fun, wrapped, None)) and not hasattr(fun, "__code__"):
            return _code_of(inner)
    return fun.__code__ if hasattr(fun, "__code__") else fun.__class__


def _checksum(data: list[Any]) -> int:
    """Of the NumPy arrays, or of a sample of each large one."""
    arrays = (a.reshape(-1) for a in data if isinstance(a, np.ndarray))
    return zlib.crc32(b"".join(a[:: 1 + a.size // 4096].tobytes() for a in arrays))


def _generators() -> Hashable:
    state: Any = np.random.get_state(legacy=False)["state"]
    return random.getstate(), tuple(np.asarray(part).tobytes() for part in state.values())


def _is_list_of_numbers(value: Any) -> bool:
    return type(value) is list and bool(value) and is_one_array(value) and None not in value


def _as_data(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        # jaxpso places its own work, whatever mesh the array was made under.
        spread_out = not is_traced(leaf) and len(leaf.devices()) > 1 and leaf.is_fully_addressable
        return jax.device_put(leaf, min(leaf.devices(), key=lambda d: d.id)) if spread_out else leaf
    if isinstance(leaf, list) or hasattr(leaf, "__array__"):
        array = array_module(leaf).asarray(leaf)
        return array if _is_data(array) else leaf
    return leaf


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUSMm"
    return isinstance(leaf, jax.Array | int | float | complex)
