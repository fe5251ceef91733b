"""Runs single equations of a jaxpr again, for the interpreters in `hoisting` and `widening`."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# Primitives that only call a jaxpr, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# With a parameter that is not listed, a loop or a branch is not opened.
_CONTROL_FLOW = {
    "cond": {"branches", "branches_platforms"},
    "while": {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
}
CALLBACKS = ("pure_callback", "io_callback", "debug_callback")


def is_control_flow(eqn: Any) -> bool:
    known = _CONTROL_FLOW.get(eqn.primitive.name)
    return known is not None and eqn.params.keys() <= known


def bound(eqn: Any, params: dict[str, Any], *args: Any) -> list[Any]:
    """The outputs of the equation's primitive, with these parameters and inputs."""
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(params))
    return outputs if eqn.primitive.multiple_results else [outputs]


def control_flow(name: str, params: Any, args: list[Any], replay: Callable[..., Any]) -> Any:
    """A branch or a loop, whose inner jaxprs are run by `replay`."""
    if name == "cond":
        branches = [functools.partial(replay, branch) for branch in params["branches"]]
        if (platforms := params.get("branches_platforms")) is None:
            return jax.lax.switch(args[0], branches, *args[1:])
        named = zip(platforms, branches, strict=True)
        by_name = {name: branch for names, branch in named for name in names or ["default"]}
        return jax.lax.platform_dependent(*args[1:], **by_name)
    if name == "while":
        first = params["cond_nconsts"]
        second = params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: replay(params["cond_jaxpr"], *args[:first], *carry)[0],
            lambda carry: replay(params["body_jaxpr"], *args[first:second], *carry),
            args[second:],
        )
    if "num_consts" in params:
        n_consts = params["num_consts"]
        n_carried = params["num_carry"]
    else:  # newer versions of JAX
        n_consts, n_carried, _ = map(len, params["ft_in"].unpack())

    def body(carry: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = replay(params["jaxpr"], *args[:n_consts], *carry, *xs)
        return outputs[:n_carried], outputs[n_carried:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    first_carry = args[n_consts : n_consts + n_carried]
    xs = args[n_consts + n_carried :]
    carry, ys = jax.lax.scan(body, first_carry, xs, **options)
    return carry + ys
