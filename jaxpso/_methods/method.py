"""What a method is: a frozen dataclass of options that says how particles start and move."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import jax
from jax import Array

from jaxpso._base import checks
from jaxpso._base.box import Box
from jaxpso._base.trees import PyTree, static
from jaxpso._methods.swarm import Moment, Motion, Swarm
from jaxpso._parts.draws import Stream

T = TypeVar("T")


class Task(NamedTuple):
    """What a method may size itself from."""

    n_dims: int
    max_iter: int | None
    max_evals: int | None
    as_particles: Callable[[PyTree, int], Array]  # checks and flattens a user's population


class Method:
    """The type of every method, for annotations and `isinstance`.

    Examples:
        >>> isinstance(jaxpso.PSO(), jaxpso.Method)
        True
    """

    def _sized(self, task: Task) -> "Mover":
        """The method that runs on `task`, with everything that shapes arrays decided."""
        raise NotImplementedError

    def _check(self, check: Callable[..., Any], *names: str, **options: Any) -> None:
        """Replaces each named option by `check(name, value, **options)`."""
        for name in names:
            object.__setattr__(self, name, check(name, getattr(self, name), **options))

    def _with(self, **changes: Any) -> Self:
        """A copy with other values, which are not checked."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


class Mover(Method):
    """A method that is ready to run."""

    n_particles: int

    @property
    def _one_at_a_time(self) -> bool:
        return False

    def _sized(self, task: Task) -> "Mover":
        return self

    def _start(self, box: Box, stream: Stream) -> Motion:
        raise NotImplementedError

    def _move(self, swarm: Swarm, moment: Moment) -> Swarm:
        """New positions and velocities, given that the present ones have been scored."""
        raise NotImplementedError


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    value: Any


def _hide(option: Any) -> Any:
    if type(option) is tuple:
        return tuple(map(_hide, option))
    return _Fixed(option) if isinstance(option, str) or callable(option) else option


def _reveal(option: Any) -> Any:
    if type(option) is tuple:
        return tuple(map(_reveal, option))
    return option.value if isinstance(option, _Fixed) else option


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
        return [_hide(values[name]) for name in others], tuple(values[name] for name in counts)

    def flatten_with_keys(method: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, fixed = flatten(method)
        return list(zip(keys, children, strict=True)), fixed

    def unflatten(fixed: tuple[Any, ...], children: Any) -> Any:
        method = object.__new__(frozen)
        vars(method).update(zip(counts + others, (*fixed, *map(_reveal, children)), strict=True))
        return method

    frozen.__init__ = checks.lists_options(frozen.__init__, cls.__name__)
    jax.tree_util.register_pytree_with_keys(frozen, flatten_with_keys, unflatten, flatten)
    return frozen


def checked_method(name: str, method: Any) -> Method:
    if not isinstance(method, Method):
        raise TypeError(
            f"{name} must be a method such as jaxpso.Auto(), PSO(), CLPSO(), FIPS(), SPSO2011() "
            f"or EigenPSO(), got {method!r}."
        )
    return method
