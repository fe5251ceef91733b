"""`init`, `ask`, `tell` and `step`: one swarm, which the user moves one step at a time.

They are pure functions of a `State`. For `Surrogate`, `init` returns a `SurrogateState` instead,
which has the same private methods, so the other three need not ask which they have.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpso._api.surrogate_state import (
    NEEDS_NOISY,
    NO_CONSTRAINTS_IN_STEP,
    SurrogateState,
    plain_costs,
)
from jaxpso._evaluate import tolerances
from jaxpso._evaluate.checksum import checksum, contents
from jaxpso._evaluate.functions import Functions, with_role
from jaxpso._evaluate.objective import Objective
from jaxpso._evaluate.returns import Role, is_square, one_cost, vector
from jaxpso._evaluate.rounding.across_box import lost_across_box
from jaxpso._flat.evaluation import Evaluation
from jaxpso._flat.score import Record
from jaxpso._inputs import checks, narrowing
from jaxpso._inputs.each import refuse_each
from jaxpso._jax import memo
from jaxpso._jax.settings import searching
from jaxpso._jax.sharding import match_sharding, without_explicit_axes
from jaxpso._jax.trees import (
    EitherArray,
    PyTree,
    array_module,
    is_traced,
    is_tracing,
    static,
    struct,
)
from jaxpso._numerics.draws import key_words
from jaxpso._problem.budget import Budget
from jaxpso._problem.start import read_start
from jaxpso._space.layout import Layout
from jaxpso._space.spellings import Bounds
from jaxpso._surrogate.method import Surrogate
from jaxpso._swarm import following
from jaxpso._swarm.core import update
from jaxpso._swarm.core.setup import Setup, n_candidates, step_size
from jaxpso._swarm.core.state import Clock, SwarmState, constrained
from jaxpso._swarm.following import Follower
from jaxpso._swarm.methods.method import Method
from jaxpso._swarm.sizing import objective_for, ready_method, task_for, timetable_for


@struct
class State:
    """One swarm between two steps, as `init`, `tell` and `step` return it.

    It is a pytree, so `scan` can carry it and `vmap` can batch it.

    Examples:
        >>> state = jaxpso.step(jaxpso.init(0, -5, 5, x0=2.0), lambda x: (x - 2) ** 2)
        >>> float(state.best_x), float(state.best_fun), int(state.iteration)
        (2.0, 0.0, 1)
    """

    _follower: Follower
    _held: list[Array]  # These are the arrays in x that are not searched.
    _bare_layout: Layout = static()  # It lacks those arrays, so that it can be static.

    @property
    def _layout(self) -> Layout:
        return self._bare_layout.holding(self._held)

    @property
    def _record(self) -> Record:
        return self._follower.state.record

    def _with(self, follower: Follower) -> "State":
        return State(follower, self._held, self._bare_layout)

    def _candidates(self) -> Array:
        return _ask(self._follower)

    def _n_costs(self) -> int:
        """Returns how many costs `tell` takes, and raises if the method needs more than costs."""
        method = self._follower.setup.method
        if method.needs_gradient:
            raise ValueError(
                f"{type(method).__name__} needs the gradient, which tell cannot supply. "
                "Use jaxpso.step, or the default method, jaxpso.Auto()."
            )
        return n_candidates(method)

    def _told(self, told: Evaluation) -> "State":
        return _told(self, told)

    def _stepped(self, fun: Callable[..., object], args: tuple[object, ...]) -> "State":
        return _stepped(self, fun, args)

    @property
    def best_x(self) -> PyTree:
        """Returns the best candidate so far, in the user's structure.

        With `noisy=True`, it is the estimate of where the mean is lowest.
        """
        return self._layout.unflatten(self._record.position)

    @property
    def best_violation(self) -> Array:
        """Returns how far `best_x` breaks the constraints that have been told, summed."""
        cost, violation = self._record.score
        return jnp.zeros_like(cost) if violation is None else violation

    @property
    def best_fun(self) -> Array:
        """Returns the cost of `best_x`, which is inf until one is known.

        With `noisy=True`, it is a mean of recent costs.
        """
        return self._record.score.cost

    @property
    def iteration(self) -> Array:
        """Returns how many times every particle has been evaluated."""
        return self._follower.n_steps

    def __repr__(self) -> str:
        if not hasattr(self._record.position, "reshape"):  # It is a tree of shapes or axes.
            return "State(...)"
        return f"State(iteration={self.iteration}, best_fun={self.best_fun}, best_x={self.best_x})"


@checks.lists_options
@searching()
def init(
    key: int | chex.PRNGKey,
    lower: Any = None,
    upper: Any = None,
    *,
    method: Method | Surrogate | None = None,
    x0: Any = None,
    spread: Any = None,
    start: object = None,
    integrality: Any = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    noisy: bool = False,
) -> State:
    """Returns the `State` of a new swarm, which is swarm 0 of `minimize` with these arguments.

    `max_iter` and `max_evals` stop nothing here. They say how long you mean to run, by default
    1,000 iterations. Schedules are spread over that time, and `Auto` is sized for it.

    With `noisy=True` the swarm minimizes the mean of costs that differ from draw to draw, and
    `best_x` is its estimate of that minimum.

    Examples:
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> jax.vmap(lambda key: jaxpso.init(key, [0, 0], [1, 1]))(keys).best_x.shape
        (3, 2)
    """
    refuse_each("init", lower=lower, upper=upper, x0=x0, start=start)
    budget = Budget.read(max_iter, max_evals)
    bounds = Bounds(lower, upper, x0, spread, integrality)
    noisy = checks.flag("noisy", noisy)
    if isinstance(method, Surrogate) and not is_tracing():
        return cast(State, SurrogateState.begin(key, bounds, start, budget, method, noisy))
    layout, box, guesses = read_start(bounds, start, budget)
    narrowing.refuse_if_fatal(layout.lost_precision)
    task = task_for(layout, box, budget)._replace(noisy=noisy)
    ready = ready_method(method, task, layout, box)
    n_iter = np.int32(budget.iterations(step_size(ready)))
    noise = timetable_for(method, ready, task) if noisy else None
    follower = _init(Setup(ready, box, n_iter, layout.dtype, guesses, noise=noise), key_words(key))
    return State(follower, layout.held_arrays, layout.holding(None))


_init = jax.jit(following.started)


@searching()
def ask(state: State) -> PyTree:
    """Returns the candidates to evaluate next, in the user's structure with a leading axis.

    That axis has a row for each particle, or with `update="sequential"` a single row.

    Examples:
        >>> state = jaxpso.init(0, {"a": -1, "b": [0, 0]}, 1, method=jaxpso.PSO(n_particles=8))
        >>> jax.tree.map(jnp.shape, jaxpso.ask(state))
        {'a': (8,), 'b': (8, 2)}
    """
    return _checked_state(state)._layout.unflatten(state._candidates())


@jax.jit
def _ask(follower: Follower) -> Array:
    return update.candidates(follower.setup, follower.state, follower.clock).T


@searching()
def tell(
    state: State,
    costs: ArrayLike | list[float],
    constraints: object = None,
    equalities: object = None,
    *,
    equality_tol: float | None = None,
) -> State:
    """Takes one cost for each candidate of `ask`, and returns the state after the swarm's move.

    A cost that is NaN or infinite counts as a failed evaluation. `constraints` and `equalities`
    have a row of values for each candidate, and mean what they do in `minimize`. They must come
    with every call or with none. The first call with them changes the structure of the state, so
    make that call before any `scan`.

    Examples:
        >>> state = jaxpso.init(0, -5, 5)
        >>> for _ in range(30):
        ...     state = jaxpso.tell(state, (jaxpso.ask(state) - 3) ** 2)
        >>> round(float(state.best_x), 2)
        3.0
    """
    batch = (_checked_state(state)._n_costs(),)

    def read(name: str, values: Any) -> Any:
        """Returns the told values as an array with the candidates on its last axis, or None."""
        on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)[:1])
        xp = jnp if on_device and not isinstance(values, list) else array_module(values)
        if name == "fun":
            return one_cost(values, xp, batch)
        if isinstance(values, list) and is_square(values, *batch) and hasattr(values[0], "shape"):
            raise ValueError(
                f"{name} is a list of as many arrays as there are candidates, so it could have one "
                "for each candidate or for each constraint. For the first, pass one array with a "
                "row for each candidate; for the second, pass a tuple."
            )
        return None if values is None else vector(name, values, xp, batch).T

    told = Evaluation(
        read("fun", costs),
        read("constraints", constraints),
        read("equalities", equalities),
        None if equality_tol is None else tolerances.read_tolerance(equality_tol),
    )
    return state._told(told)


def _told(state: State, told: Evaluation) -> State:
    """Checks what was told, and moves the swarm. The first call sets it up for any constraints."""
    setup, swarm, clock, change_history = state._follower
    # Only the first batch is checked: later costs are close because the swarm has converged.
    narrows = isinstance(told.cost, np.ndarray) and setup.cost_dtype == np.float32
    if narrows and not is_traced(clock) and int(clock.step) == 0:
        narrowing.refuse_if_fatal(narrowing.lost_in_costs(np.asarray(told.cost)))
    counts = [len(values) for values in (told.inequalities, told.equalities) if values is not None]
    n_constraints = sum(counts) if counts else None
    if n_constraints != setup.n_constraints:
        may_be_first = is_traced(clock) or not np.any(jax.tree.leaves(clock))
        if setup.n_constraints is not None or not may_be_first:
            raise ValueError(
                f"Every tell of a swarm needs as many constraint values as its first: "
                f"{setup.n_constraints or 0} for each candidate, not {n_constraints or 0}."
            )
        n_equalities = 0 if told.equalities is None else len(told.equalities)
        setup = dataclasses.replace(
            setup,
            n_constraints=n_constraints,
            relaxed=told.equalities is not None,
            noise=setup.noise and setup.noise._replace(n_equalities=n_equalities),
        )
        swarm = constrained(setup, swarm)
    swarm, clock = _tell(setup, swarm, clock, told)
    return state._with(Follower(setup, swarm, clock, change_history))


@jax.jit
def _tell(
    setup: Setup, state: SwarmState, clock: Clock, told: Evaluation
) -> tuple[SwarmState, Clock]:
    typed = jax.tree.map(lambda values: jnp.asarray(values, setup.box.dtype), told)
    if typed.equalities is not None and typed.tolerance is None:
        typed = typed._replace(tolerance=_default_tolerance(setup, state, typed.equalities))
    absorb = without_explicit_axes(update.absorb)
    points = without_explicit_axes(update.candidates)(setup, state, clock)
    after = absorb(setup, state, clock, points, typed._replace(cost=told.cost))
    return match_sharding(after, told), clock.next(setup)


def _default_tolerance(setup: Setup, state: SwarmState, equalities: Array) -> Array:
    """Returns the tolerance of each equality, from its size at the first candidates.

    A sequential method is told one candidate at a time, and that one may happen to meet the
    equality. So there the size is at least that of the present value.
    """
    assert state.ranking is not None
    first = state.ranking.scales[-len(equalities) :]
    size = jnp.where(first > 0, first, tolerances.size_of(equalities)[:, None])
    if setup.method.sequential:
        size = jnp.maximum(size, jnp.abs(equalities))
    return jnp.broadcast_to(tolerances.for_size(size), equalities.shape)


def step(state: State, fun: Callable[..., object], *args: object) -> State:
    """Asks, evaluates `fun(x, *args)` and tells, until every particle has had its turn.

    It returns the new state. The first step evaluates the start, so `max_iter + 1` steps are a run
    of `minimize`.

    `args` may change from step to step. The swarm then evaluates its remembered points again, so
    that `best_fun` is the cost of `best_x` for the present `args`, and it follows the minimum.
    Plain Python is called once more in each step, at `best_x`, to see whether it has changed.

    Examples:
        >>> def body(state, _):
        ...     return jaxpso.step(state, jaxpso.functions.sphere), None
        >>> state, _ = jax.lax.scan(body, jaxpso.init(0, [-5, -5], [5, 5]), length=100)
        >>> bool(state.best_fun < 1e-8)
        True
    """
    refuse_each("step", args=args)
    return _checked_state(state)._stepped(fun, args)


def _stepped(state: State, fun: Callable[..., object], args: tuple[object, ...]) -> State:
    """Makes one step of a swarm: compiled, unless Python can call a plain function directly."""
    setup = state._follower.setup
    if setup.n_constraints is not None:
        raise ValueError(
            "This swarm has been told constraints, which step cannot evaluate: use tell."
        )
    with searching() as users:
        given = with_role(fun, Role("fun"))
        functions = Functions(given, state._layout, setup.box, args, users, beside=state)
        narrowing.refuse_if_fatal(lost_across_box(functions, can_widen=False))
        if functions.gives_constraints:
            raise ValueError(NO_CONSTRAINTS_IN_STEP)
        if functions.noisy and not setup.noisy:
            raise ValueError(NEEDS_NOISY)
        objective = objective_for(setup.method, functions).calling(functions.host)
        data = contents(functions)
        with functions.running() if not is_traced(state, objective) else contextlib.nullcontext():
            if functions.host is None or is_traced(state, objective):
                return state._with(objective.run(_step, state._follower, objective, data))
            return _stepped_in_python(state, functions, _checksum(data))


@memo.jit
def _step(follower: Follower, objective: Objective, data: list[EitherArray]) -> Follower:
    return without_explicit_axes(following.step)(follower, objective, checksum(data))


def _stepped_in_python(state: State, functions: Functions, objective_checksum: Array) -> State:
    """Does what `following.step` does, with Python calling the function between compiled parts.

    One compiled program would hold the callback of this very call, and could not be used again.
    """
    follower = state._follower
    cost = None
    record = jax.device_get(follower.state.record)
    if np.isfinite(record.score.cost) and not follower.setup.noisy:
        (cost,) = plain_costs(functions, record.position[None])
    has_changed = _has_changed(follower, objective_checksum, cost)
    if following.must_rescore(follower, has_changed):
        points = _probes(follower)
        follower = _rescored(follower, points, plain_costs(functions, np.asarray(points).T))
    state = state._with(_restarted_if_due(follower, objective_checksum, has_changed))
    for _ in range(follower.setup.method.n_turns):
        state = _told(state, Evaluation(plain_costs(functions, np.asarray(state._candidates()))))
    return state


_checksum = jax.jit(checksum)
_has_changed = jax.jit(following.has_changed)
_probes = jax.jit(following.probes)
_rescored = jax.jit(following.rescored)
_restarted_if_due = jax.jit(following.restarted_if_due)


def _checked_state(state: State) -> State:
    """Returns `state`, and raises unless it comes from `init` and holds a single search."""
    if isinstance(state, SurrogateState):
        return state
    if not isinstance(state, State):
        raise TypeError(f"state must come from jaxpso.init, got {type(state).__name__}.")
    if state._record.position.ndim != 1:
        raise ValueError("state holds a batch of swarms: call this function under jax.vmap.")
    return state
