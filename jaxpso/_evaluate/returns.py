"""Reads and checks what the user's functions return.

`Role.parts` sorts a returned value into the fields of an `Answer`, and `Role.checked` turns those
into arrays of real numbers. Both serve traced functions, with `jax.numpy`, and plain Python, with
NumPy.
"""

import dataclasses
import math
from types import ModuleType
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._flat.evaluation import Scoring, violation_of
from jaxpso._jax.trees import EitherArray, struct

# This selects points: by an index, a slice or an array of indices. None adds an axis for them.
_Index = int | np.integer | slice | np.ndarray | None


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

    residuals: EitherArray
    scoring: Scoring


class Answer(NamedTuple):
    """What a function returned for a point, or for many. What it did not return is None.

    Before `Role.checked`, the fields hold the user's own objects. After it they hold arrays, or in
    `Trace.shapes` only their shapes and dtypes.

    Attributes:
        cost: One number, or for `pareto` a vector. It is negated for `maximize`.
        residuals: The residuals of a fit, whose cost is the sum of their squares.
        inequalities: Values that are feasible where they are at most 0.
        equalities: Values that are feasible within a tolerance of 0.
        rounding: How far rounding x alone moves each equality.
        gradient: The gradient of the cost.
        scoring: The `Scoring` of a fit whose loss is no plain sum of squares.
        aux: The other outputs of an objective with `has_aux`.
    """

    cost: Any = None
    residuals: Any = None
    inequalities: Any = None
    equalities: Any = None
    rounding: Any = None
    gradient: Any = None
    scoring: Any = None
    aux: Any = None

    def rows(self, index: _Index) -> Self:
        """Selects points from an answer for many, whose aux is a list with an entry for each."""
        parts = (None if part is None else _rows(part, index) for part in self)
        return type(self)(*parts)

    def numbers(self) -> np.ndarray:
        """Returns the cost and the constraints as one vector, by which answers are compared.

        A checkpoint recognizes a function by these numbers.
        """
        parts = self.cost, self.inequalities, self.equalities
        return np.concatenate([part for part in parts if part is not None], axis=None)


def _rows(part: Any, index: _Index) -> object:
    return Scoring(*(field[index] for field in part)) if isinstance(part, Scoring) else part[index]


@dataclasses.dataclass(frozen=True)
class Role:
    """What a function is to the problem, which decides how its returned value is read.

    Attributes:
        name: The argument that the user passed it as.
        sign: The factor of the cost, which is -1 to maximize.
        tolerance: How far from 0 an equality may be.
        has_default_tolerance: Whether `tolerance` is only the default, which is lowered for an
            equality whose values are small.
        has_aux: Whether the objective returns a pair (cost, aux).
        several: Whether the objective returns a vector of costs.
        squares: Whether it returns residuals, so that the cost is the sum of their squares.
        scoring: What the `Scoring` of a fit is for: its errors alone, or also the steps of its
            descents. It is None if the function returns none.
    """

    name: Literal["fun", "constraints", "equalities"]
    sign: int = 1
    tolerance: float = 0.0
    has_default_tolerance: bool = False
    has_aux: bool = False
    several: bool = False
    squares: bool = False
    scoring: Literal["errors", "steps"] | None = None

    @property
    def gives_one_number(self) -> bool:
        return self.name == "fun" and not (self.several or self.squares or self.has_aux)

    def parts(self, returned: object) -> Answer:
        """Sorts what a function returned into the fields of an answer, without checking numbers.

        A vectorized objective may return a list with an `Outcome` for each point.
        """
        aux = None
        if self.has_aux:
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise TypeError(
                    "With has_aux=True, fun must return a pair (cost, aux), "
                    f"but returned {returned!r}."
                )
            returned, aux = returned
        if isinstance(returned, list) and returned and isinstance(returned[0], Outcome):
            returned = Outcome(*(_stacked_field(returned, field.name) for field in _OUTCOME_FIELDS))
        if isinstance(returned, Outcome) and self.name != "fun":
            raise TypeError(f"Only the objective may return an Outcome, not the {self.name}.")
        if self.name != "fun":
            return Answer(**{_FIELD_OF_ROLE[self.name]: [None] if returned is None else returned})
        outcome = returned if isinstance(returned, Outcome) else Outcome(returned)
        return Answer(outcome.cost, None, outcome.constraints, outcome.equalities, aux=aux)

    def checked(self, parts: Answer, xp: ModuleType, n_points: int | None = None) -> Answer:
        """Turns `parts` into arrays of the library `xp`, and raises if a type or shape is wrong.

        They are for one point, or for `n_points` along a leading axis.
        """
        batch = () if n_points is None else (n_points,)
        answer = Answer(aux=parts.aux)
        for name, slot in _FIELD_OF_ROLE.items():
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
                return answer._replace(cost=costs)  # A lone NaN says that the simulation failed.
            raise ValueError(
                "pareto needs a vector of two or more costs, but fun returned "
                f"{costs.shape[-1]}. For one objective, use jaxpso.minimize."
            )
        return answer._replace(cost=costs)

    def violation(self, values: np.ndarray) -> np.ndarray:
        """Returns the violation of a constraint function's values, summed along their last axis."""
        if self.name == "equalities":
            return violation_of(None, values, self.tolerance)
        return violation_of(values, None, self.tolerance)


# This maps the role of a constraint function to the field of `Answer` that it fills.
_FIELD_OF_ROLE = {"constraints": "inequalities", "equalities": "equalities"}
_OUTCOME_FIELDS = dataclasses.fields(Outcome)  # type: ignore[arg-type]


def _stacked_field(outcomes: list[Outcome], name: str) -> np.ndarray | None:
    """Returns the field `name` of all `outcomes` as one array, or None if none of them has it."""
    values = [getattr(outcome, name) for outcome in outcomes]
    return None if all(value is None for value in values) else np.array(values)


def is_square(part: object, n_points: int) -> bool:
    """Returns whether `part` could as well have a row for each point as a row for each value."""
    if isinstance(part, list | tuple) and len(part) == n_points:
        return n_points > 1 and all(_length(row) == n_points for row in part)
    shapes = (getattr(leaf, "shape", ())[:2] for leaf in jax.tree.leaves(part))
    return n_points > 1 and (n_points, n_points) in shapes


def _length(row: Any) -> int | None:
    return len(row) if isinstance(row, list | tuple) or getattr(row, "ndim", 0) > 0 else None


def vector(name: str, returned: object, xp: ModuleType, batch: tuple[int, ...]) -> EitherArray:
    """Flattens any pytree of numbers into one vector, or into a row for each point.

    `batch` is () for one point, and (n_points,) for many. For many points, a list with an entry for
    each is their rows. In any other pytree, every array has the points on its leading axis.
    """
    if batch and isinstance(returned, list) and len(returned) == batch[0]:
        parts = [returned]
    else:
        parts = jax.tree.leaves(
            returned,
            is_leaf=lambda part: part is None or (bool(batch) and _is_list_of_scalars(part)),
        )
    vectors = []
    for part in parts:
        values = _real_array(name, part, xp)
        if values.shape[: len(batch)] != batch:
            raise ValueError(
                f"{name} must return one row for each of {batch[0]} points, "
                f"but returned shape {values.shape}."
            )
        vectors.append(values.reshape(*batch, math.prod(values.shape[len(batch) :])))
    if len(vectors) == 1:
        return vectors[0]
    return xp.concatenate(vectors, -1) if vectors else xp.zeros((*batch, 0), np.float32)


def _is_list_of_scalars(part: object) -> bool:
    return type(part) is list and bool(part) and all(map(np.isscalar, part))


def one_cost(returned: object, xp: ModuleType, batch: tuple[int, ...]) -> EitherArray:
    """Returns one cost for each point, with the shape `batch`, and raises for any other count."""
    if not batch and isinstance(returned, tuple):
        raise TypeError(
            f"fun must return one number, but returned a tuple of {len(returned)}. Pass "
            "has_aux=True for other outputs, or use jaxpso.pareto for several objectives."
        )
    cost = _real_array("fun", returned, xp)
    if cost.size != math.prod(batch) or (batch and cost.ndim > 1 and batch[0] not in cost.shape):
        wanted = f"one number for each of {batch[0]} points" if batch else "one number"
        raise ValueError(
            f"fun must return {wanted}, but returned shape {cost.shape}. "
            "For several objectives, use jaxpso.pareto."
        )
    return cost if cost.shape == batch else cost.reshape(batch)


def _real_array(name: str, returned: Any, xp: ModuleType) -> EitherArray:
    """Converts `returned` to floats, and raises unless it holds real numbers.

    NumPy gets float64. JAX keeps 64 bits where the values have them, and otherwise gets float32. A
    cost may also be boolean, and residuals may be complex.
    """
    if isinstance(returned, np.ma.MaskedArray):  # What is masked was not computed.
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
        described = type(returned).__name__ if values.dtype == object else values.dtype
        described = "None" if returned is None else described
        raise TypeError(f"{name} must return real numbers, but returned {described}.")
    dtype = np.float64 if xp is np or values.dtype.itemsize == 8 else np.float32
    is_ready = xp is jnp and values.dtype == dtype and not getattr(values, "weak_type", False)
    # NumPy's `astype` copies, since a simulator may write its next answer into the same array.
    return values if is_ready else values.astype(dtype)
