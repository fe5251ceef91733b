"""`as_optax`, which wraps one swarm as an optax optimizer.

Each update rebuilds a `Follower` from the `OptaxState`, makes one step on the loss, and returns the
difference from the parameters to the best point. The step is in `_swarm/training.py`.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpso._evaluate.checksum import checksum, contents
from jaxpso._evaluate.functions import Functions, with_role
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.returns import Role
from jaxpso._evaluate.rounding.across_box import lost_across_box
from jaxpso._evaluate.stochastic import Stochastic
from jaxpso._flat.box import Box
from jaxpso._inputs import checks, narrowing
from jaxpso._jax import memo
from jaxpso._jax.settings import searching
from jaxpso._jax.sharding import without_explicit_axes
from jaxpso._jax.trees import EitherArray, PyTree, is_traced
from jaxpso._numerics.draws import key_words
from jaxpso._problem.budget import Budget
from jaxpso._space.bounds import read_bounds
from jaxpso._space.layout import Layout
from jaxpso._space.spellings import Bounds, aligned
from jaxpso._swarm import following, training
from jaxpso._swarm.core.setup import Setup, step_size
from jaxpso._swarm.core.state import EVALUATIONS, Clock, SwarmState
from jaxpso._swarm.following import ChangeHistory, Follower
from jaxpso._swarm.methods.default.auto import Auto
from jaxpso._swarm.methods.default.constants import USUAL_PARTICLES
from jaxpso._swarm.methods.default.evolution_strategy import EvolutionStrategy
from jaxpso._swarm.methods.method import Method, Task
from jaxpso._swarm.sizing import objective_for, ready_method
from jaxpso._swarm.training import Averaging


class OptaxState(NamedTuple):
    """The state of the optimizer that `as_optax` returns.

    It holds nothing but arrays, so that Flax and Orbax can wrap and store it like any optax state.
    The fields that are not listed here are internal, and may change.

    Attributes:
        step: How many updates have been made.
        best_fun: The loss of the parameters that the last update leads to, on that update's batch.

    Examples:
        >>> optimizer = jaxpso.as_optax(value_fn=lambda w: jnp.sum(w**2))
        >>> params = jnp.zeros(2)
        >>> _, state = optimizer.update(None, optimizer.init(params), params)
        >>> int(state.step), float(state.best_fun)
        (1, 0.0)
    """

    step: Array
    best_fun: Array
    box: Box
    n_iter: Array
    swarm: SwarmState
    change_history: ChangeHistory
    averaging: Averaging


@checks.lists_options
def as_optax(
    method: Method | None = None,
    key: int | chex.PRNGKey = 0,
    value_fn: Callable[..., object] | None = None,
    spread: Any = 1.0,
    lower: Any = None,
    upper: Any = None,
    *,
    max_iter: int | None = None,
    reevaluate: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """Returns an optax optimizer that needs no gradients.

    Each `update(updates, state, params, value_fn=..., **data)` ignores `updates`, runs one
    iteration on `value_fn(params, **data)`, and returns the step from `params` to the best point
    found. Of `data`, only the keywords that `value_fn` takes reach it. The state's `best_fun` is
    the loss of that point.

    If the loss is noisy, as with small batches or `stochastic`, it minimizes the mean. After some
    16 updates that disagree, a descent on the mean takes the place of the method.

    Args:
        method: How to search, as for `minimize`.
        key: An int or a JAX key.
        value_fn: The loss, for callers that cannot pass it with each update.
        spread: Half the width of the start region around the first parameters.
        lower: The lower bounds of the parameters, as for `minimize`.
        upper: Their upper bounds.
        max_iter: The number of updates that schedules are spread over; by default 1,000.
        reevaluate: Score the remembered bests anew whenever the loss has changed, so that points
            are only compared on the same batch. False is for a loss that never changes.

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
    bound_value_fn = value_fn
    words = key_words(key)
    reevaluate = checks.flag("reevaluate", reevaluate)
    budget = Budget.read(max_iter, None)

    if reevaluate and (method is None or isinstance(method, Auto)):
        # The later stages of `Auto` compare costs over many steps, which a changing loss spoils.
        method = EvolutionStrategy((method and method.n_particles) or USUAL_PARTICLES)

    def setup_for(layout: Layout, box: Box) -> Setup:
        task = Task(layout.n_dims, *budget)
        sized = ready_method(method, task, layout, box)
        n_iter = np.int32(budget.iterations(step_size(sized)))
        return Setup(sized, box, n_iter, layout.dtype)

    @searching()
    def init_fn(params: PyTree) -> OptaxState:
        leaves = aligned(Bounds(lower, upper, params, spread), None, joins_lists=False)
        layout, box = read_bounds(*leaves, narrows=False)
        narrowing.refuse_if_fatal(layout.lost_precision)
        return _init(setup_for(layout, box), words)

    def update_fn(
        updates: object,
        state: OptaxState,
        params: PyTree = None,
        *,
        value_fn: Callable[..., object] | None = None,
        **data: object,
    ) -> tuple[PyTree, OptaxState]:
        loss = bound_value_fn if value_fn is None else value_fn
        if params is None or loss is None:
            raise ValueError(
                "as_optax needs the parameters and the loss: call update(None, state, params, "
                "value_fn=loss), or pass value_fn to as_optax."
            )
        layout = Layout.of(params)
        if layout.n_dims != state.box.n_dims:
            raise ValueError(f"params hold {layout.n_dims} numbers; init saw {state.box.n_dims}.")
        args: tuple[object, ...] = (_keywords_for(loss, data),)
        if isinstance(loss, Stochastic):  # Its key is data that changes, like any batch.
            args = (_key_of(state), *args)
        given = with_role(_with_keywords(loss), Role("fun"))
        with searching() as users, _explaining_masks(params):
            functions = Functions(given, layout, state.box, args, users, beside=state)
            narrowing.refuse_if_fatal(lost_across_box(functions, can_widen=False))
            if functions.gives_constraints:
                raise ValueError("as_optax takes no constraints, not in an Outcome either.")
            if functions.host is not None and not is_traced(state.step) and state.step == 0:
                functions.host.pending_checks.add("first costs")
            setup = setup_for(layout, state.box)
            objective = objective_for(setup.method, functions).calling(functions.host)
            loss_contents = (
                contents(functions) if reevaluate or isinstance(loss, Stochastic) else None
            )
            state = objective.run(
                without_explicit_axes(_update), setup, state, objective, loss_contents
            )
            return _updates(layout, params, state), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)  # type: ignore[arg-type]


@jax.jit
def _init(setup: Setup, words: Array) -> OptaxState:
    follower = following.started(setup, words)
    return _as_optax_state(follower, training.initial_averaging(follower))


@memo.jit
def _update(
    setup: Setup, state: OptaxState, objective: Objective, loss_contents: list[EitherArray] | None
) -> OptaxState:
    """Makes one step of the swarm on the loss.

    `loss_contents` are the arrays that decide the loss, or None if it is taken never to change.
    """
    setup = dataclasses.replace(setup, n_iter=state.n_iter)
    clock = Clock.at(state.step - state.change_history.n_earlier, setup)
    follower = Follower(setup, state.swarm, clock, state.change_history)
    if loss_contents is None:
        return _as_optax_state(following.step(follower, objective, None), state.averaging)
    return _as_optax_state(
        *training.update(follower, state.averaging, objective, checksum(loss_contents))
    )


def _as_optax_state(follower: Follower, averaging: Averaging) -> OptaxState:
    setup, swarm, _, change_history = follower
    return OptaxState(
        follower.n_steps,
        swarm.record.score.cost,
        setup.box,
        setup.n_iter,
        swarm,
        change_history,
        averaging,
    )


@jax.jit
def _key_of(state: OptaxState) -> Array:
    """Returns the key that a `stochastic` loss gets in this update."""
    return state.swarm.stream.fold(EVALUATIONS).fold(state.step).keys(1)[0]


def _updates(layout: Layout, params: PyTree, state: OptaxState) -> PyTree:
    """Returns the steps from `params` to the best point, in the structure of `params`.

    A held array of numbers gets zeros, and any other held leaf None, as Equinox expects.
    """
    flat = state.swarm.record.position, state.box.lower[:, 0], state.box.upper[:, 0]
    best, low, high = map(layout.leaves, flat)
    zeros = (
        leaf._replace(value=jnp.zeros_like(leaf.value) if _is_numeric(leaf.value) else None)
        for leaf in layout.held
    )
    steps = map(_step_to, best, layout.searched(params), low, high)
    return dataclasses.replace(layout, held=tuple(zeros)).build(steps)


def _is_numeric(leaf: Any) -> bool:
    return isinstance(getattr(leaf, "dtype", None), np.dtype) and leaf.dtype.kind in "biufV"


@jax.jit
def _step_to(best: Array, param: Array, low: Array, high: Array) -> Array:
    """Returns the update that takes one leaf of the parameters to `best`, within the bounds.

    It is in the swarm's precision, since a difference of half-precision numbers would miss `best`.
    """
    dtype = jnp.promote_types(best.dtype, jnp.float32)
    best, param, low, high = (
        jnp.asarray(array).astype(dtype) for array in (best, param, low, high)
    )
    step = best - param
    # The sum that `apply_updates` makes is rounded too, and must not end beyond a wall.
    inwards = jnp.where(param + step < low, jnp.inf, jnp.where(param + step > high, -jnp.inf, step))
    return jnp.nextafter(jax.lax.stop_gradient(step), jax.lax.stop_gradient(inwards))


@dataclasses.dataclass(frozen=True)
class _ByKeyword:
    """Wraps a loss so that its last argument, a dict, reaches it as keywords."""

    __wrapped__: Callable[..., object]

    def __call__(self, *args: Any) -> object:
        return self.__wrapped__(*args[:-1], **args[-1])


def _with_keywords(loss: Callable[..., object]) -> Callable[..., object]:
    """Returns the loss as a function that takes its data as one dict, after its other arguments.

    What is no function is returned as it is, so that `with_role` can refuse it.
    """
    if isinstance(loss, Stochastic):
        return _ByKeyword(loss.fun)
    if isinstance(loss, HostFunction):
        return dataclasses.replace(loss, fun=_ByKeyword(loss.fun))
    return _ByKeyword(loss) if callable(loss) else loss


def _keywords_for(loss: object, data: dict[str, object]) -> dict[str, object]:
    """Returns the entries of `data` that `loss` takes.

    `value` and `grad` are meant for other optimizers in a chain, unless `loss` names them.
    """
    if not data or not callable(loss):
        return {}
    unwrapped = loss.fun if isinstance(loss, HostFunction | Stochastic) else loss
    parameters = list(inspect.signature(unwrapped).parameters.values())
    names = {parameter.name for parameter in parameters[1:]}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names |= data.keys() - {"value", "grad"}
    return {name: item for name, item in data.items() if name in names}


@contextlib.contextmanager
def _explaining_masks(params: PyTree) -> Iterator[None]:
    """Explains an error of the loss if some of the parameters are masked.

    `optax.partition` and `optax.masked` hide the other parameters, which the loss may need.
    """

    def is_masked(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    try:
        yield
    except (TypeError, AttributeError) as error:
        if not any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
            raise
        raise TypeError(
            "Under optax.partition or optax.masked, value_fn gets only this optimizer's own "
            "parameters, and a MaskedNode in the place of each other one. Close over the others, "
            "as in update(grads, state, params, value_fn=lambda own: loss({**params, 'a': "
            "own['a']}))."
        ) from error
