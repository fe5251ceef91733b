"""A swarm as an optax optimizer."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpso._base import checks
from jaxpso._base.trees import PyTree
from jaxpso._core import update
from jaxpso._core.setup import Budget, Setup, prepare
from jaxpso._core.update import Clock, Flight
from jaxpso._methods.method import Method
from jaxpso._parts.draws import key_words
from jaxpso._problem.bounds import read_space
from jaxpso._problem.hosted import HostFunction
from jaxpso._problem.layout import Layout
from jaxpso._problem.objective import Objective, read_objective, with_role
from jaxpso._problem.returns import Role
from jaxpso._problem.spellings import Space
from jaxpso._problem.traced import Stochastic


class SwarmState(NamedTuple):
    """Nothing but arrays, so that Flax and Orbax can wrap and store it like any optax state."""

    step: Array
    best_fun: Array
    box: PyTree
    flight: Flight


@checks.lists_options
def as_optax(
    method: Method | None = None,
    key: int | chex.PRNGKey = 0,
    value_fn: Callable[..., Any] | None = None,
    spread: Any = 1.0,
    lower: Any = None,
    upper: Any = None,
    *,
    max_iter: int | None = None,
    reevaluate: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """An optax optimizer that needs no gradients.

    Each `update(updates, state, params, value_fn=..., **data)` ignores `updates`, runs one
    iteration on `value_fn(params, **data)`, and returns the step from `params` to the best point
    found. Of `data`, only the keywords that `value_fn` takes reach it. The state's `best_fun` is
    the loss of that point.

    Args:
        method: As for `minimize`.
        key: An int or a JAX key.
        value_fn: The loss, for callers that cannot pass it with each update.
        spread: Half the width of the start region around the first parameters.
        lower: Bounds on the parameters, as for `minimize`.
        upper: See `lower`.
        max_iter: The number of updates that schedules are spread over; by default 1,000.
        reevaluate: Score the remembered bests anew in each update, so that points are only ever
            compared on the same batch. False halves the work if the loss never changes.

    Examples:
        >>> import optax
        >>> optimizer = jaxpso.as_optax(value_fn=lambda p: jnp.abs(p["w"] - 0.5).sum())
        >>> params = {"w": jnp.zeros(2)}
        >>> state = optimizer.init(params)
        >>> for _ in range(60):
        ...     updates, state = optimizer.update(None, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> params["w"].round(2).tolist()
        [0.5, 0.5]
    """
    bound_value_fn, words = value_fn, key_words(key)
    reevaluate = checks.flag("reevaluate", reevaluate)
    budget = Budget.read(max_iter, None)

    def init_fn(params: PyTree) -> SwarmState:
        params = jax.tree.map(jnp.atleast_1d, params)  # a list of scalars is no vector here
        layout, box = read_space(Space(lower, upper, params, spread))
        return _init(prepare(method, layout, box, budget), words)

    def update_fn(
        updates: Any,
        state: SwarmState,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **data: Any,
    ) -> tuple[PyTree, SwarmState]:
        loss = bound_value_fn if value_fn is None else value_fn
        if params is None or loss is None:
            raise ValueError(
                "as_optax needs the parameters and the loss: call update(None, state, params, "
                "value_fn=loss), or pass value_fn to as_optax."
            )
        layout = Layout.of(params)
        if layout.n_dims != state.box.n_dims:
            raise ValueError(f"params hold {layout.n_dims} numbers; init saw {state.box.n_dims}.")
        functions = with_role(_with_keywords(loss), Role("fun"))
        objective = read_objective(functions, layout, (_keywords_for(loss, data),))
        setup = prepare(method, layout, state.box, budget)
        state = _update(setup, state, objective, reevaluate)
        best = layout.unflatten(state.flight.record.position)
        return jax.tree.map(_step_to, best, params), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)  # type: ignore[arg-type]


@jax.jit
def _init(setup: Setup, words: Array) -> SwarmState:
    flight = update.begin(setup, words, 0)
    return SwarmState(jnp.int32(0), flight.record.score.cost, setup.box, flight)


@functools.partial(jax.jit, static_argnames="reevaluate")
def _update(setup: Setup, state: SwarmState, objective: Objective, reevaluate: bool) -> SwarmState:
    flight, clock = state.flight, Clock.at(state.step, setup)
    if reevaluate:
        flight = update.rescore(setup, flight, clock, objective)
    flight = update.sweep(setup, flight, clock, objective)
    return SwarmState(state.step + 1, flight.record.score.cost, state.box, flight)


def _step_to(best: Array, param: Array) -> Array:
    """In the swarm's precision: a difference of half-precision numbers would miss `best`."""
    dtype = jnp.promote_types(best.dtype, jnp.float32)
    return best.astype(dtype) - jnp.asarray(param).astype(dtype)


@dataclasses.dataclass(frozen=True)
class _ByKeyword:
    """Passes its last argument, a dict, as keywords. Equal for the same function: traced once."""

    fun: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args[:-1], **args[-1])


def _with_keywords(loss: Any) -> Any:
    if isinstance(loss, HostFunction | Stochastic):
        return dataclasses.replace(loss, fun=_ByKeyword(loss.fun))
    return _ByKeyword(loss) if callable(loss) else loss


def _keywords_for(loss: Any, data: dict[str, Any]) -> dict[str, Any]:
    """Those of `data` that `loss` takes. `value` and `grad` are meant for other optimizers."""
    data = {name: item for name, item in data.items() if name not in ("value", "grad")}
    if not data:
        return data
    own = loss.fun if isinstance(loss, HostFunction | Stochastic) else loss
    parameters = list(inspect.signature(own).parameters.values())
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return data
    return {p.name: data[p.name] for p in parameters[1:] if p.name in data}
