"""Runs single equations of a jaxpr again, for the interpreters in `hoisting` and `widening`.

A branch or a loop is built anew with the public functions of `jax.lax`, so that the interpreter can
change what its inner jaxprs read, or the dtypes that they compute in.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxpso._evaluate.traced.jaxprs import OpenOrClosed
from jaxpso._jax.private_interfaces import Params, Primitives


def is_call(eqn: JaxprEqn) -> bool:
    """Returns whether the equation only calls a jaxpr, which `called_jaxpr` then returns."""
    return eqn.primitive.name in Primitives.CALLS


def called_jaxpr(eqn: JaxprEqn) -> OpenOrClosed:
    return eqn.params[Primitives.CALLS[eqn.primitive.name]]


def is_control_flow(eqn: JaxprEqn) -> bool:
    """Returns whether the equation is a branch or a loop that `control_flow` can build anew."""
    known = Primitives.CONTROL_FLOW.get(eqn.primitive.name)
    return known is not None and eqn.params.keys() <= known


def bind(eqn: JaxprEqn, params: dict[str, Any], *args: ArrayLike) -> list[Array]:
    """Returns the outputs of the equation's primitive, for these parameters and inputs."""
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(params))
    return outputs if eqn.primitive.multiple_results else [outputs]


def control_flow(
    name: str, params: Mapping[str, Any], args: list[Array], replay: Callable[..., list[Array]]
) -> list[Array]:
    """Returns the outputs of a branch or a loop. `replay(jaxpr, *inputs)` runs its inner jaxprs."""
    if name == Primitives.COND:
        # The first input is the index of the branch.
        branches = [functools.partial(replay, branch) for branch in params[Params.BRANCHES]]
        if (platforms := params.get(Params.BRANCHES_PLATFORMS)) is None:
            return jax.lax.switch(args[0], branches, *args[1:])
        named = zip(platforms, branches, strict=True)
        by_name = {name: branch for names, branch in named for name in names or ["default"]}
        return jax.lax.platform_dependent(*args[1:], **by_name)

    if name == Primitives.WHILE:
        body_start = params[Params.COND_NCONSTS]
        carry_start = params[Params.COND_NCONSTS] + params[Params.BODY_NCONSTS]
        return jax.lax.while_loop(
            lambda carry: replay(params[Params.COND_JAXPR], *args[:body_start], *carry)[0],
            lambda carry: replay(params[Params.BODY_JAXPR], *args[body_start:carry_start], *carry),
            args[carry_start:],
        )

    # What is left is a scan, whose parameters differ between the releases of JAX.
    if Params.NUM_CONSTS in params:
        n_consts = params[Params.NUM_CONSTS]
        n_carried = params[Params.NUM_CARRY]
    else:
        n_consts, n_carried, _ = map(len, params[Params.FT_IN].unpack())

    def body(carry: list[Array], xs: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = replay(params[Params.JAXPR], *args[:n_consts], *carry, *xs)
        return outputs[:n_carried], outputs[n_carried:]

    options = {key: params[key] for key in Params.SCAN_OPTIONS}
    first_carry = args[n_consts : n_consts + n_carried]
    xs = args[n_consts + n_carried :]
    carry, ys = jax.lax.scan(body, first_carry, xs, **options)
    return carry + ys
