"""Splits a traced function into a program and its data, so that equal programs compile once.

`hoisting` is tried first. If it fails, only JAX's public means are used: the constants of the trace
are the data, and the lowered text tells one program from another.
"""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import AbstractValue
from jax.extend.core import ClosedJaxpr, Var, jaxprs_in_params

from jaxpso._evaluate.traced import jaxprs
from jaxpso._evaluate.traced.hoisting import Callbacks, Hoisted
from jaxpso._evaluate.traced.jaxprs import Traits
from jaxpso._jax import memo
from jaxpso._jax.private_interfaces import Primitives
from jaxpso._jax.settings import tracing_context
from jaxpso._jax.trees import is_tracing, static, struct


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr whose data are inputs, which all functions that differ only in their data share.

    It compares by identity, which makes cache lookups fast.
    """

    closed: ClosedJaxpr
    traits: Traits
    # These are the explicit axes of the mesh under which it was traced.
    explicit_axes: tuple[str, ...] = dataclasses.field(
        default_factory=lambda: jax.sharding.get_abstract_mesh().explicit_axes
    )
    # The rest is what later calls with this program need not find out again.
    # The code of these functions has passed `fidelity.check_trace`.
    faithful_sources: set[Hashable] = dataclasses.field(default_factory=set)
    # For data of these magnitudes, `rounding/across_box.py` has found float32 to be enough.
    passed_comparisons: set[Hashable] = dataclasses.field(default_factory=set)
    # This holds the latest `Term` in float64, or None, under a key for what it closed over.
    last_in_float64: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def widest(self) -> int:
        """Counts the elements of the largest array that depends on the point, the last input."""
        return jaxprs.widest(self.closed.jaxpr, self.closed.jaxpr.invars[-1:])

    @functools.cached_property
    def checksum(self) -> int:
        return zlib.crc32(str(self.closed).encode())

    @functools.cached_property
    def has_loops(self) -> bool:
        return jaxprs.has_any(self.closed.jaxpr, Primitives.LOOPS)

    @functools.cached_property
    def draws(self) -> bool:
        """Returns whether it draws random numbers, which are other ones in float64."""
        return jaxprs.has_any(self.closed.jaxpr, Primitives.DRAWS)

    @functools.cached_property
    def has_effects(self) -> bool:
        """Returns whether the user could notice a further call."""
        return jaxprs.has_any(self.closed.jaxpr, Primitives.CALLBACKS_WITH_EFFECTS)

    @functools.cached_property
    def may_jump(self) -> bool:
        """Returns whether the point is compared, rounded or handed to code that cannot be read."""
        jaxpr = self.closed.jaxpr
        return self.traits.calls_back or any(
            eqn.primitive.name in Primitives.JUMPS or any(map(_is_discrete, eqn.outvars))
            for eqn in jaxprs.downstream(jaxpr, jaxpr.invars[-1:])
            if not list(jaxprs_in_params(eqn.params))
        )

    @functools.cached_property
    def n_operations(self) -> int:
        return sum(1 for _ in jaxprs.equations(self.closed.jaxpr))


@struct
class Staged:
    """A program with its data and operands, as a pytree. A `Term` adds the key and the point."""

    program: Program = static()
    inputs: list[Any]

    def __call__(self, *last: Array | None) -> list[Array]:
        """Runs the program on its `inputs`, followed by these last ones."""
        closed = self.program.closed
        function = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
        axes = self.program.explicit_axes
        if axes and not jax.sharding.get_abstract_mesh().explicit_axes:  # Run it as it was traced.
            whole = jax.sharding.PartitionSpec()
            function = jax.sharding.explicit_axes(function, axes=axes, in_sharding=whole)
        return function(*self.inputs, *last)


def stage(closed: ClosedJaxpr, operands: Sequence[object], keep: list[Callbacks]) -> Staged:
    """Returns `closed` as a shared program, with its data and `operands` as the first inputs.

    Any callbacks are appended to `keep`, and work for as long as they stay there.
    """
    try:
        hoisted = Hoisted(closed)
        if hoisted.callbacks and is_tracing():  # The caller's compiled program has to hold them.
            return with_rules(closed, operands, hoisted.traits)
        data = hoisted.data()
        if hoisted.callbacks:
            keep.append(Callbacks(hoisted.callbacks))
            data.append(np.int32(keep[-1].number))
        key = hoisted.key
        traits = hoisted.traits
        function: Callable[..., list[Array]] = hoisted.evaluate
        program = _program(key, traits, function, data, closed.in_avals)
    except Exception:  # A release of JAX may change what hoisting relies on.
        data = list(closed.consts)
        function = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        types = [*map(jax.typeof, data), *closed.in_avals]
        key, traits = jaxprs.fingerprint(
            lambda *inputs: function(inputs[: len(data)], *inputs[len(data) :]), types, closed
        )
        program = _program(key, traits, function, data, closed.in_avals)
    return Staged(program, [*data, *operands])


def _program(
    key: Hashable,
    traits: Traits,
    function: Callable[..., list[Array]],
    data: Sequence[object],
    types: Sequence[AbstractValue],
) -> Program:
    """Returns the cached program for `key`, or else traces `function(data, *inputs)` for one."""
    return memo.by_key(
        (Program, key, tracing_context(), jax.sharding.get_abstract_mesh()),
        lambda: Program(jax.make_jaxpr(function)(data, *types), traits),
    )


def with_rules(closed: ClosedJaxpr, operands: Sequence[object], traits: Traits) -> Staged:
    """Stages `closed` for use inside the caller's trace: with its derivative rules, uncached."""
    consts = list(closed.consts)
    function = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    program = Program(jax.make_jaxpr(function)(consts, *closed.in_avals), traits)
    return Staged(program, [*consts, *operands])


def _is_discrete(var: Var) -> bool:
    return getattr(getattr(var.aval, "dtype", None), "kind", "") in ("b", "i", "u")
