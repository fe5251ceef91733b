"""The pure public layer: one swarm, one step at a time."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._base import checks
from jaxpso._base.score import Score
from jaxpso._base.trees import PyTree, array_module, is_traced, struct
from jaxpso._core import update
from jaxpso._core.setup import Budget, Setup, prepare
from jaxpso._core.update import Clock, Flight
from jaxpso._methods.method import Method
from jaxpso._parts.draws import key_words
from jaxpso._problem.bounds import read_space
from jaxpso._problem.objective import Objective, read_objective, with_role
from jaxpso._problem.returns import Role
from jaxpso._problem.spellings import Space


@struct
class State:
    """One swarm between two steps. A pytree: it can be carried by `scan` and batched by `vmap`.

    Examples:
        >>> state = jaxpso.step(jaxpso.init(0, -5, 5, x0=2.0), lambda x: (x - 2) ** 2)
        >>> float(state.best_x), float(state.best_fun), int(state.iteration)
        (2.0, 0.0, 1)
    """

    _setup: Setup
    _flight: Flight
    _clock: Clock

    @property
    def best_x(self) -> PyTree:
        """The best candidate so far, in the user's structure."""
        return self._setup.layout.unflatten(self._flight.record.position)

    @property
    def best_fun(self) -> Array:
        """Its cost; inf until a finite one has been told."""
        return self._flight.record.score.cost

    @property
    def iteration(self) -> Array:
        """How many times every particle has been evaluated."""
        return self._clock.sweep

    def __repr__(self) -> str:
        if not hasattr(self._flight.record.position, "reshape"):  # a tree of shapes or axes
            return "State(...)"
        return f"State(iteration={self.iteration}, best_fun={self.best_fun}, best_x={self.best_x})"


@checks.lists_options
def init(
    key: int | chex.PRNGKey,
    lower: Any = None,
    upper: Any = None,
    *,
    method: Method | None = None,
    x0: Any = None,
    spread: Any = None,
    integrality: Any = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
) -> State:
    """Starts one swarm: the same as swarm 0 of `minimize` with these arguments.

    `max_iter` and `max_evals` stop nothing here. They say how long you mean to run, which
    schedules are spread over and `Auto` is sized by; the default is 1,000 iterations.

    Examples:
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> jax.vmap(lambda key: jaxpso.init(key, [0, 0], [1, 1]))(keys).best_x.shape
        (3, 2)
    """
    layout, box = read_space(Space(lower, upper, x0, spread, integrality))
    setup = prepare(method, layout, box, Budget.read(max_iter, max_evals))
    return _init(setup, key_words(key))


@jax.jit
def _init(setup: Setup, words: Array) -> State:
    return State(setup, update.begin(setup, words, 0), Clock.at(jnp.int32(0), setup))


@jax.jit
def ask(state: State) -> PyTree:
    """The candidates to evaluate next: the user's structure, with a leading particle axis.

    With `update="sequential"` that axis has length one.

    Examples:
        >>> state = jaxpso.init(0, {"a": -1, "b": [0, 0]}, 1, method=jaxpso.PSO(n_particles=8))
        >>> jax.tree.map(jnp.shape, jaxpso.ask(state))
        {'a': (8,), 'b': (8, 2)}
    """
    setup = _single(state)._setup
    return setup.layout.unflatten(update.candidates(setup, state._flight, state._clock).T)


def tell(state: State, costs: ArrayLike | list[float]) -> State:
    """Takes one cost for each candidate of `ask`, and moves the swarm.

    A cost that is NaN or infinite counts as a failed evaluation.

    Examples:
        >>> state = jaxpso.init(0, -5, 5)
        >>> for _ in range(30):
        ...     state = jaxpso.tell(state, (jaxpso.ask(state) - 3) ** 2)
        >>> round(float(state.best_x), 2)
        3.0
    """
    method = _single(state)._setup.method
    n_candidates = 1 if method._one_at_a_time else method.n_particles
    xp = jnp if isinstance(costs, jax.Array) else array_module(costs)
    return _tell(state, Role("fun").reduce(costs, xp, n_candidates))


@jax.jit
def _tell(state: State, costs: Array) -> State:
    setup, clock = state._setup, state._clock
    return State(setup, update.absorb(setup, state._flight, clock, Score(costs)), clock.next(setup))


def step(state: State, fun: Callable[..., Any], *args: Any) -> State:
    """Asks, evaluates `fun(x, *args)` and tells, until every particle has had its turn.

    The first step evaluates the start, so `max_iter + 1` steps are a run of `minimize`.

    Examples:
        >>> def body(state, _):
        ...     return jaxpso.step(state, jaxpso.functions.sphere), None
        >>> state, _ = jax.lax.scan(body, jaxpso.init(0, [-5, -5], [5, 5]), length=100)
        >>> bool(state.best_fun < 1e-8)
        True
    """
    objective = read_objective(with_role(fun, Role("fun")), _single(state)._setup.layout, args)
    if not objective.on_host or is_traced(state, objective):
        return _step(state, objective)
    method = state._setup.method
    for _ in range(method.n_particles if method._one_at_a_time else 1):
        points = update.candidates(state._setup, state._flight, state._clock)
        state = _tell(state, objective(points, None, True).cost)
    return state


@jax.jit
def _step(state: State, objective: Objective) -> State:
    setup, clock = state._setup, state._clock
    flight = update.sweep(setup, state._flight, clock, objective)
    return State(setup, flight, clock._replace(sweep=clock.sweep + 1))


def _single(state: State) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must come from jaxpso.init, got {type(state).__name__}.")
    if state._flight.record.position.ndim != 1:
        raise ValueError("state holds a batch of swarms: call this function under jax.vmap.")
    return state
