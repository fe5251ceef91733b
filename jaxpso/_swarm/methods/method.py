"""What a method is: a frozen dataclass of options that says how particles start and move."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from jaxpso._flat.box import Box
from jaxpso._inputs import checks
from jaxpso._inputs.each import has_each
from jaxpso._jax.trees import static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.hooks import InRounds
from jaxpso._swarm.methods.operators import discrete, starts
from jaxpso._swarm.methods.operators.schedules import HOW_TO_SWEEP
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

T = TypeVar("T")


class Task(NamedTuple):
    """What a method may size itself from.

    Attributes:
        n_dims: The number of coordinates.
        max_iter: The user's, or None.
        max_evals: Likewise. At least one of the two is set.
        n_integers: Coordinates that are whole numbers, of any kind.
        n_switches: Those of them that are bits, choices, or part of a subset or a permutation.
        n_unordered: Those of the latter three kinds.
        inequalities: Whether there are any.
        equalities: Likewise.
        jacobians: Whether `Context.jacobian` can be had.
        noisy: Whether the same point may cost something else next time.
        n_particles: The size of the swarm in a checkpoint that is being resumed, or None.
        n_partners: How many swarms cooperate; 0 if they are independent.
        local: Whether the search starts around a guess, in a part of the box.
        n_equalities: How many values the equalities have.
        shapes: Of the arrays that the coordinates fill, one after another.
        n_bits: The coordinates that are whole numbers or choices, and have at most two values.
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
        """The evaluations that a swarm of this size will have."""
        by_iterations = None if self.max_iter is None else (self.max_iter + 1) * n_particles
        return min(limit for limit in (by_iterations, self.max_evals) if limit is not None)


class Method(InRounds):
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

    n_particles: Any
    sequential: Any = False
    needs_gradient: Any = False
    needs_jacobian: Any = False
    moves_unordered: Any = False

    @property
    def n_turns(self) -> int:
        return self.n_particles if self.sequential else 1

    def sized(self, task: Task) -> "Method":
        """The method that runs on `task`, with everything that shapes arrays decided."""
        return self

    def start(self, box: Box, stream: Stream) -> Start:
        """The first particles. By default they are uniform and at rest, with no memory."""
        position = starts.uniform(box, self.n_particles, stream)
        return Start(position, jnp.zeros_like(position))

    def move(self, swarm: Swarm, context: Context) -> Swarm:
        """`swarm` with new positions inside the box, given that the present ones are scored."""
        raise NotImplementedError(f"{type(self).__name__} must define move(swarm, context).")


def moved(method: Method, swarm: Swarm, context: Context) -> Swarm:
    """The method's move. Choices and orders are moved for a method that does not know how."""
    after = method.move(swarm, context)
    unordered = context.box.unordered
    if unordered is None or method.moves_unordered:
        return after
    turn = context.turn
    stream = context.stream.fold(-4)
    own = turn.take(swarm.best_position)
    leader = context.record.position[:, None]
    stream = stream if turn.particle is None else stream.fold(turn.particle)
    position = jnp.where(
        unordered, discrete.follow(own, leader, context.box, stream), turn.take(after.position)
    )
    return after._replace(position=turn.put(after.position, position))


def refuse_sweep(*options: Any) -> None:
    if has_each(options):
        raise TypeError(
            f"each marks the data of problems, and not a method's options. {HOW_TO_SWEEP}"
        )


def check_options(method: Method, check: Callable[..., Any], *names: str, **options: Any) -> None:
    """Replaces each named option by `check(name, value, **options)`."""
    for name in names:
        refuse_sweep(getattr(method, name))
        object.__setattr__(method, name, check(name, getattr(method, name), **options))


def replace(method: T, /, **changes: Any) -> T:
    """A copy with other values, which are not checked."""
    changed = copy.copy(method)
    vars(changed).update(changes)
    return changed


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _StaticValue:
    value: Any


def _wrap_static(option: Any) -> Any:
    if type(option) is tuple:
        return tuple(map(_wrap_static, option))
    return _StaticValue(option) if isinstance(option, str) or callable(option) else option


def _unwrap_static(option: Any) -> Any:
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
    counts = [field.name for field in fields if field.metadata.get("static")]
    others = [field.name for field in fields if field.name not in counts]
    keys = [jax.tree_util.GetAttrKey(name) for name in others]

    def flatten(method: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(method)
        children = [_wrap_static(values[name]) for name in others]
        fixed = tuple(values[name] for name in counts)
        return children, fixed

    def flatten_with_keys(method: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, fixed = flatten(method)
        return list(zip(keys, children, strict=True)), fixed

    def unflatten(fixed: tuple[Any, ...], children: Any) -> Any:
        method = object.__new__(frozen)
        vars(method).update(zip(counts, fixed, strict=True))
        vars(method).update(zip(others, map(_unwrap_static, children), strict=True))
        return method

    frozen.__init__ = checks.lists_options(frozen.__init__, cls.__name__)
    jax.tree_util.register_pytree_with_keys(frozen, flatten_with_keys, unflatten, flatten)
    return frozen


def checked_method(name: str, method: Any) -> Method:
    if not isinstance(method, Method):
        usual = f"{name} must be a method such as jaxpso.Auto(), PSO() or CLPSO(), got {method!r}."
        if isinstance(method, list | tuple | dict) or has_each(method):
            usual += " To compare methods, make one call for each, in a loop."
        raise TypeError(getattr(method, "where_it_works", usual))
    if not jax.tree_util.is_tree_node(type(method)):
        raise TypeError(f"{type(method).__name__} must be decorated with @jaxpso.extend.options.")
    refuse_sweep(method)
    return method
