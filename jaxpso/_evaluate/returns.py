"""Reads and checks what the user's functions return."""

import dataclasses
import math
from types import ModuleType
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._flat.evaluation import Scoring, violation_of
from jaxpso._jax.trees import struct


@struct
class Outcome:
    """What one run of a simulation gives: the cost together with the constraints.

    An objective may return this in the place of its cost, traced or on the host. It then runs once
    for each point. With `has_aux`, return `(Outcome(...), aux)`.

    Attributes:
        cost: The cost; for `pareto` the costs, and for `least_squares` the residuals.
        constraints: Values that are feasible where they are at most 0.
        equalities: Values that are feasible within `equality_tol` of 0.

    Examples:
        >>> def beam(depth):
        ...     stress = 8 / depth**2
        ...     return jaxpso.Outcome(3 * depth, constraints=stress - 2)
        >>> round(float(jaxpso.minimize(beam, 0.1, 9, method=jaxpso.PSO()).x), 3)
        2.0
    """

    cost: Any
    constraints: Any = None
    equalities: Any = None


class Scored(NamedTuple):
    """What the function of a fit returns for its residuals, if its `Role` has `scoring`."""

    residuals: Any
    scoring: Scoring


class Answer(NamedTuple):
    """What a function returned for a point, or for many. What it did not return is None."""

    cost: Any = None  # one number, or for a front a vector
    residuals: Any = None  # of a fit
    inequalities: Any = None
    equalities: Any = None
    rounding: Any = None  # how far rounding x alone moves each equality
    gradient: Any = None
    scoring: Any = None
    aux: Any = None

    def rows(self, index: Any) -> Self:
        """Of an answer for many points, whose aux is a list with an entry for each."""
        parts = (None if part is None else _rows(part, index) for part in self)
        return type(self)(*parts)

    def numbers(self) -> np.ndarray:
        """The cost and the constraints as one vector, by which a checkpoint knows the function."""
        parts = self.cost, self.inequalities, self.equalities
        return np.concatenate([part for part in parts if part is not None], axis=None)


def _rows(part: Any, index: Any) -> Any:
    return Scoring(*(own[index] for own in part)) if isinstance(part, Scoring) else part[index]


@dataclasses.dataclass(frozen=True)
class Role:
    """What a function is to the problem."""

    name: Literal["fun", "constraints", "equalities"]
    sign: int = 1  # of the cost: -1 to maximize
    tolerance: float = 0.0  # of an equality
    follows_size: bool = False  # that is the default, which is less for a small equality
    has_aux: bool = False
    several: bool = False  # fun gives a vector of costs
    squares: bool = False  # fun gives residuals, and the cost is the sum of their squares
    # What the `Scoring` of a fit is for: its errors alone, or also the steps of its descents.
    scoring: Literal["errors", "steps"] | None = None

    @property
    def gives_one_number(self) -> bool:
        return self.name == "fun" and not (self.several or self.squares or self.has_aux)

    def parts(self, returned: Any) -> Answer:
        """What was returned, sorted into its fields but not yet checked."""
        aux = None
        if self.has_aux:
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise TypeError(
                    "With has_aux=True, fun must return a pair (cost, aux), "
                    f"but returned {returned!r}."
                )
            returned, aux = returned
        if isinstance(returned, list) and returned and isinstance(returned[0], Outcome):
            returned = Outcome(*(_column(returned, field.name) for field in _FIELDS))
        if isinstance(returned, Outcome) and self.name != "fun":
            raise TypeError(f"Only the objective may return an Outcome, not the {self.name}.")
        if self.name != "fun":
            return Answer(**{_SLOTS[self.name]: [None] if returned is None else returned})
        outcome = returned if isinstance(returned, Outcome) else Outcome(returned)
        return Answer(outcome.cost, None, outcome.constraints, outcome.equalities, aux=aux)

    def checked(self, parts: Answer, xp: ModuleType, n_points: int | None = None) -> Answer:
        """As arrays: for one point, or for `n_points` along a leading axis."""
        batch = () if n_points is None else (n_points,)
        answer = Answer(aux=parts.aux)
        for name, slot in _SLOTS.items():
            if (values := getattr(parts, slot)) is not None:
                answer = answer._replace(**{slot: vector(name, values, xp, batch)})
        if self.name != "fun":
            return answer
        if self.squares:
            residuals, scoring = parts.cost if self.scoring else (parts.cost, None)
            residuals = vector("residuals", residuals, xp, batch)
            answer = answer._replace(scoring=scoring)
            with np.errstate(over="ignore"):
                return answer._replace(cost=(residuals * residuals).sum(-1), residuals=residuals)
        if not self.several:
            cost = one_cost(parts.cost, xp, batch)
            return answer._replace(cost=cost if self.sign > 0 else -cost)
        costs = vector("fun", parts.cost, xp, batch)
        if costs.shape[-1] < 2:
            if xp is np and costs.size and not np.isfinite(costs).any():
                return answer._replace(cost=costs)  # a lone NaN says that the simulation failed
            raise ValueError(
                "pareto needs a vector of two or more costs, but fun returned "
                f"{costs.shape[-1]}. For one objective, use jaxpso.minimize."
            )
        return answer._replace(cost=costs)

    def violation(self, values: np.ndarray) -> np.ndarray:
        """The summed violation of a constraint's values, along their last axis."""
        if self.name == "equalities":
            return violation_of(None, values, self.tolerance)
        return violation_of(values, None, self.tolerance)


_SLOTS = {"constraints": "inequalities", "equalities": "equalities"}
_FIELDS = dataclasses.fields(Outcome)  # type: ignore[arg-type]


def _column(outcomes: list[Outcome], name: str) -> Any:
    values = [getattr(outcome, name) for outcome in outcomes]
    return None if all(value is None for value in values) else np.array(values)


def is_square(part: Any, n_points: int) -> bool:
    """Whether `part` could as well be a row for each point as a row for each value."""
    if isinstance(part, list | tuple) and len(part) == n_points:
        return n_points > 1 and all(_length(row) == n_points for row in part)
    shapes = (getattr(leaf, "shape", ())[:2] for leaf in jax.tree.leaves(part))
    return n_points > 1 and (n_points, n_points) in shapes


def _length(row: Any) -> int | None:
    return len(row) if isinstance(row, list | tuple) or getattr(row, "ndim", 0) > 0 else None


def vector(name: str, returned: Any, xp: ModuleType, batch: tuple[int, ...]) -> Any:
    """Any pytree of numbers as one vector, or as a row for each point.

    For many points, a list with an entry for each is their rows. In any other pytree, every array
    has the points on its leading axis.
    """
    if batch and isinstance(returned, list) and len(returned) == batch[0]:
        parts = [returned]
    else:
        parts = jax.tree.leaves(
            returned, is_leaf=lambda part: part is None or (bool(batch) and _is_column(part))
        )
    vectors = []
    for part in parts:
        values = _real(name, part, xp)
        if values.shape[: len(batch)] != batch:
            raise ValueError(
                f"{name} must return one row for each of {batch[0]} points, "
                f"but returned shape {values.shape}."
            )
        vectors.append(values.reshape(*batch, math.prod(values.shape[len(batch) :])))
    if len(vectors) == 1:
        return vectors[0]
    return xp.concatenate(vectors, -1) if vectors else xp.zeros((*batch, 0), np.float32)


def _is_column(part: Any) -> bool:
    return type(part) is list and bool(part) and all(map(np.isscalar, part))


def one_cost(returned: Any, xp: ModuleType, batch: tuple[int, ...]) -> Any:
    if not batch and isinstance(returned, tuple):
        raise TypeError(
            f"fun must return one number, but returned a tuple of {len(returned)}. Pass "
            "has_aux=True for other outputs, or use jaxpso.pareto for several objectives."
        )
    cost = _real("fun", returned, xp)
    if cost.size != math.prod(batch) or (batch and cost.ndim > 1 and batch[0] not in cost.shape):
        wanted = f"one number for each of {batch[0]} points" if batch else "one number"
        raise ValueError(
            f"fun must return {wanted}, but returned shape {cost.shape}. "
            "For several objectives, use jaxpso.pareto."
        )
    return cost if cost.shape == batch else cost.reshape(batch)


def _real(name: str, returned: Any, xp: ModuleType) -> Any:
    if isinstance(returned, np.ma.MaskedArray):  # what is masked was not computed
        returned = np.ma.filled(returned.astype(np.result_type(returned, float)), np.nan)
    try:
        is_ready = isinstance(returned, jax.core.Tracer) and xp is jnp
        values = returned if is_ready else xp.asarray(returned)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if name == "residuals" and jnp.issubdtype(values.dtype, jnp.complexfloating):
        # The squared modulus is the sum of the squares of both parts.
        values = xp.stack([values.real, values.imag], -1)
    kinds = [jnp.floating, jnp.integer, *([jnp.bool_] if name == "fun" else [])]
    if not any(jnp.issubdtype(values.dtype, kind) for kind in kinds):
        found = type(returned).__name__ if values.dtype == object else values.dtype
        found = "None" if returned is None else found
        raise TypeError(f"{name} must return real numbers, but returned {found}.")
    dtype = np.float64 if xp is np or values.dtype.itemsize == 8 else np.float32
    is_ready = xp is jnp and values.dtype == dtype and not getattr(values, "weak_type", False)
    # NumPy's `astype` copies, since a simulator may write its next answer into the same array.
    return values if is_ready else values.astype(dtype)
