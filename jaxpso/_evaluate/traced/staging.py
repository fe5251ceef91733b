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
from jax.extend.core import jaxprs_in_params

from jaxpso._evaluate.traced import jaxprs
from jaxpso._evaluate.traced.hoisting import Callbacks, Hoisted
from jaxpso._evaluate.traced.jaxprs import Traits
from jaxpso._jax import memo
from jaxpso._jax.settings import tracing_context
from jaxpso._jax.trees import is_tracing, static, struct

_STEPS = "floor", "ceil", "round", "sign", "rem", "stop_gradient"


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr whose data are inputs. It compares by identity, which makes cache lookups fast."""

    closed: Any
    traits: Traits
    explicit_axes: tuple[Any, ...] = dataclasses.field(
        default_factory=lambda: jax.sharding.get_abstract_mesh().explicit_axes
    )
    # The rest is what later calls with this program need not find out again.
    faithful_sources: set[Hashable] = dataclasses.field(default_factory=set)  # see `fidelity`
    passed_comparisons: set[Hashable] = dataclasses.field(default_factory=set)  # with float64
    last_in_float64: dict[Hashable, Any] = dataclasses.field(default_factory=dict)  # by closure

    @functools.cached_property
    def widest(self) -> int:
        """The elements in the largest array that depends on the point, which is the last input."""
        return jaxprs.widest(self.closed.jaxpr, self.closed.jaxpr.invars[-1:])

    @functools.cached_property
    def checksum(self) -> int:
        return zlib.crc32(str(self.closed).encode())

    @functools.cached_property
    def has_loops(self) -> bool:
        return not {"scan", "while"}.isdisjoint(jaxprs.primitives(self.closed.jaxpr))

    @functools.cached_property
    def draws(self) -> bool:
        """Whether it draws random numbers, which are other ones in float64."""
        return "random_bits" in jaxprs.primitives(self.closed.jaxpr)

    @functools.cached_property
    def has_effects(self) -> bool:
        """Whether the user could notice a further call."""
        return not {"io_callback", "debug_callback"}.isdisjoint(
            jaxprs.primitives(self.closed.jaxpr)
        )

    @functools.cached_property
    def may_jump(self) -> bool:
        """Whether the point is compared, rounded or handed to code that cannot be read."""
        jaxpr = self.closed.jaxpr
        return self.traits.calls_back or any(
            eqn.primitive.name in _STEPS or any(map(_is_discrete, eqn.outvars))
            for eqn in jaxprs.downstream(jaxpr, jaxpr.invars[-1:])
            if not list(jaxprs_in_params(eqn.params))
        )

    @functools.cached_property
    def n_operations(self) -> int:
        return sum(1 for _ in jaxprs.equations(self.closed.jaxpr))


@struct
class Staged:
    """A program, and all its inputs but the last few."""

    program: Program = static()
    inputs: list[Any]

    def __call__(self, *last: Any) -> list[Any]:
        closed = self.program.closed
        function = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
        axes = self.program.explicit_axes
        if axes and not jax.sharding.get_abstract_mesh().explicit_axes:  # as it was traced
            whole = jax.sharding.PartitionSpec()
            function = jax.sharding.explicit_axes(function, axes=axes, in_sharding=whole)
        return function(*self.inputs, *last)


def stage(closed: Any, operands: Sequence[Any], keep: list[Callbacks]) -> Staged:
    """`closed` with `operands` as its first inputs. Callbacks work while they are in `keep`."""
    try:
        hoisted = Hoisted(closed)
        if hoisted.callbacks and is_tracing():  # the caller's compiled program has to hold them
            return with_rules(closed, operands, hoisted.traits)
        data = hoisted.data()
        if hoisted.callbacks:
            keep.append(Callbacks(hoisted.callbacks))
            data.append(np.int32(keep[-1].number))
        key = hoisted.key
        traits = hoisted.traits
        function = hoisted.evaluate
        program = _program(key, traits, function, data, closed.in_avals)
    except Exception:  # a release of JAX may change what hoisting relies on
        data = list(closed.consts)
        function = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        types = [*map(jax.typeof, data), *closed.in_avals]
        key, traits = jaxprs.fingerprint(
            lambda *inputs: function(inputs[: len(data)], *inputs[len(data) :]), types, closed
        )
        program = _program(key, traits, function, data, closed.in_avals)
    return Staged(program, [*data, *operands])


def _program(
    key: Hashable, traits: Traits, function: Callable[..., Any], data: list[Any], types: Any
) -> Program:
    return memo.by_key(
        (Program, key, tracing_context(), jax.sharding.get_abstract_mesh()),
        lambda: Program(jax.make_jaxpr(function)(data, *types), traits),
    )


def with_rules(closed: Any, operands: Sequence[Any], traits: Traits) -> Staged:
    """For use inside the caller's trace: it keeps its derivative rules, and is not remembered."""
    consts = list(closed.consts)
    function = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    program = Program(jax.make_jaxpr(function)(consts, *closed.in_avals), traits)
    return Staged(program, [*consts, *operands])


def _is_discrete(var: Any) -> bool:
    return getattr(getattr(var.aval, "dtype", None), "kind", "") in ("b", "i", "u")
