"""What a method is: a frozen dataclass of options that says how particles start and move."""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._inputs.each import has_each
from jaxpso._jax.trees import static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.hooks import RoundHooks
from jaxpso._swarm.methods.operators import discrete, starts
from jaxpso._swarm.methods.operators.schedules import HOW_TO_SWEEP
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

T = TypeVar("T")

_UNORDERED_DRAWS = -4  # `moved` folds the stream by this, to get draws apart from the method's.


class Task(NamedTuple):
    """The facts about a problem and its budget that `Method.sized` may use.

    Attributes:
        n_dims: The number of coordinates.
        max_iter: The user's limit on iterations, or None.
        max_evals: The user's limit on evaluations, or None. At least one of the two limits is set.
        n_integers: How many coordinates are whole numbers, of any kind.
        n_switches: How many of those are bits, choices, or part of a subset or a permutation.
        n_unordered: How many coordinates are choices, or part of a subset or a permutation.
        inequalities: Whether the problem has inequality constraints.
        equalities: Whether the problem has equality constraints.
        jacobians: Whether `Context.jacobian` is available to a method that asks for it.
        noisy: Whether the same point may cost something else next time.
        n_particles: The size that the swarm should have if the method can choose, such as its size
            in a checkpoint that is being resumed; or None.
        n_partners: How many swarms cooperate; 0 if they are independent.
        local: Whether the search starts around a guess, in a part of the box.
        n_equalities: How many values the equalities have.
        shapes: The shapes of the user's arrays, which the coordinates fill one after another.
        n_bits: How many coordinates are whole numbers or choices with at most two values.
    """

    n_dims: int
    max_iter: int | None
    max_evals: int | None
    n_integers: int = 0
    n_switches: int = 0
    n_unordered: int = 0
    inequalities: bool = False
    equalities: bool = False
    jacobians: bool = False
    noisy: bool = False
    n_particles: int | None = None
    n_partners: int = 0
    local: bool = False
    n_equalities: int = 0
    shapes: tuple[tuple[int, ...], ...] = ()
    n_bits: int = 0

    def budget(self, n_particles: int) -> int:
        """Returns how many evaluations a swarm of `n_particles` may make under both limits."""
        by_iterations = None if self.max_iter is None else (self.max_iter + 1) * n_particles
        return min(limit for limit in (by_iterations, self.max_evals) if limit is not None)


class Method(RoundHooks):
    """The type of every method that moves a swarm. To write one, see `jaxpso.extend`.

    Attributes:
        n_particles: The size of the swarm, which must be known once the method is `sized`.
        sequential: Whether particles are evaluated one at a time; see `Context.turn`.
        n_turns: How often `move` is called in an iteration.
        needs_gradient: Whether `Context.evaluation` is to hold the objective's gradient.
        needs_jacobian: Whether `Context.jacobian` is to be set.
        moves_unordered: Whether `move` knows what to do with choices and permutations. If not,
            those coordinates are moved for it.

    Examples:
        >>> isinstance(jaxpso.PSO(), jaxpso.Method)
        True
    """

    # Subclasses define these two as fields or as read-only properties, and no one type allows both.
    n_particles: Any
    sequential: Any = False

    needs_gradient: bool = False
    needs_jacobian: bool = False
    moves_unordered: bool = False

    @property
    def n_turns(self) -> int:
        return self.n_particles if self.sequential else 1

    def sized(self, task: Task) -> "Method":
        """Returns the method that will run on `task`, with every size of an array decided.

        It is called before the search is compiled. It may return another class of method, or raise
        a `ValueError` if it cannot solve the task.
        """
        return self

    def start(self, box: Box, stream: Stream) -> Start:
        """Returns the first particles, and the first value of the method's memory.

        By default the particles are uniform in the start region of `box` and at rest, and there is
        no memory. Any random number must come from `stream`.
        """
        position = starts.uniform(box, self.n_particles, stream)
        return Start(position, jnp.zeros_like(position))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        """Returns `swarm` with the positions to evaluate next, which must lie inside the box.

        When it is called, the present positions have been scored and the personal bests renewed. It
        must be a pure function, and may also change the swarm's `velocity` and `memory`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define move(swarm, context).")


def moved(method: Method, swarm: Swarm, context: Context) -> Swarm:
    """Applies `method.move`, and moves the choices and orders for a method that cannot."""
    after = method.move(swarm, context)
    unordered = context.box.unordered
    if unordered is None or method.moves_unordered:
        return after
    turn = context.turn
    stream = context.stream.fold(_UNORDERED_DRAWS)
    own_best = turn.take(swarm.best_position)
    leader = context.record.position[:, None]
    stream = stream if turn.particle is None else stream.fold(turn.particle)
    position = jnp.where(
        unordered, discrete.follow(own_best, leader, context.box, stream), turn.take(after.position)
    )
    return after._replace(position=turn.put(after.position, position))


def refuse_sweep(*options: object) -> None:
    """Raises an error if an option is marked with `each`, and says how to try many values."""
    if has_each(options):
        raise TypeError(
            f"each marks the data of problems, and not a method's options. {HOW_TO_SWEEP}"
        )


def check_options(
    method: object, check: Callable[..., object], *names: str, **options: object
) -> None:
    """Replaces each named option of a frozen `method` by `check(name, value, **options)`."""
    for name in names:
        refuse_sweep(getattr(method, name))
        object.__setattr__(method, name, check(name, getattr(method, name), **options))


def replace(method: T, /, **changes: object) -> T:
    """Returns a copy of `method` with other options. They may be traced, and are not checked."""
    changed = copy.copy(method)
    vars(changed).update(changes)
    return changed


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _StaticValue:
    """A pytree without leaves, which carries a string or a function through `jit`."""

    value: object


def _wrap_static(option: object) -> object:
    """Wraps the strings and functions in `option`, since they cannot be leaves under `jit`."""
    if type(option) is tuple:
        return tuple(map(_wrap_static, option))
    return _StaticValue(option) if isinstance(option, str) or callable(option) else option


def _unwrap_static(option: object) -> object:
    if type(option) is tuple:
        return tuple(map(_unwrap_static, option))
    return option.value if isinstance(option, _StaticValue) else option


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def options(cls: type[T]) -> type[T]:
    """Makes a method a frozen dataclass and a pytree whose leaves are its numbers.

    Counts (marked `static`), names and schedules are part of the compiled program. JAX rebuilds
    pytrees around placeholders, so rebuilding skips the checks of `__post_init__`.
    """
    frozen: Any = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(frozen)
    static_names = [field.name for field in fields if field.metadata.get("static")]
    data_names = [field.name for field in fields if field.name not in static_names]
    keys = [jax.tree_util.GetAttrKey(name) for name in data_names]

    def flatten(method: T) -> tuple[list[object], tuple[object, ...]]:
        values = vars(method)
        children = [_wrap_static(values[name]) for name in data_names]
        static_values = tuple(values[name] for name in static_names)
        return children, static_values

    def flatten_with_keys(method: T) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        children, static_values = flatten(method)
        return list(zip(keys, children, strict=True)), static_values

    def unflatten(static_values: tuple[object, ...], children: Iterable[object]) -> T:
        method = object.__new__(frozen)
        vars(method).update(zip(static_names, static_values, strict=True))
        vars(method).update(zip(data_names, map(_unwrap_static, children), strict=True))
        return method

    frozen.__init__ = checks.lists_options(frozen.__init__, cls.__name__)
    jax.tree_util.register_pytree_with_keys(frozen, flatten_with_keys, unflatten, flatten)
    return frozen


def checked_method(name: str, method: object) -> Method:
    """Returns the argument `name` if it is a usable method, and otherwise says what is wrong."""
    if not isinstance(method, Method):
        message = (
            f"{name} must be a method such as jaxpso.Auto(), PSO() or CLPSO(), got {method!r}."
        )
        if isinstance(method, list | tuple | dict) or has_each(method):
            message += " To compare methods, make one call for each, in a loop."
        raise TypeError(getattr(method, "where_it_works", message))
    if not jax.tree_util.is_tree_node(type(method)):
        raise TypeError(f"{type(method).__name__} must be decorated with @jaxpso.extend.options.")
    refuse_sweep(method)
    return method
