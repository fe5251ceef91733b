"""The columns of the table in which the answers of plain Python functions reach the update.

A compiled update needs fixed shapes, but what a function returns is not known before it is called.
So constraints get a fixed number of columns, and the other shapes are assumed. If the first answers
do not fit, the job is made again, and gets those answers from the log.
"""

from typing import Any, NamedTuple

from jaxpso._evaluate.returns import Answer, Role
from jaxpso._flat.evaluation import Scoring

_LEAST_COSTS = 8  # of a front: most have fewer, and so need no second setup
# The last column of each kind sums up any further values.
_N_INEQUALITIES = 48
_N_EQUALITIES = 24


class Shapes(NamedTuple):
    """What the objective has been seen to return."""

    n_values: int = 0  # the costs of a front, or the residuals of a fit
    inequalities: bool = False
    equalities: bool = False

    def has_other_constraints_than(self, other: "Shapes") -> bool:
        return (self.inequalities, self.equalities) != (other.inequalities, other.equalities)


class OtherShapesError(ValueError):
    """The first answers do not fit the table, which has since been widened."""

    def __init__(self) -> None:
        super().__init__(
            "What an on_host function returns is not known while JAX traces, so only a direct call "
            "of minimize, pareto or least_squares takes an Outcome with constraints from it."
        )


class Columns(NamedTuple):
    """How many of each kind the table has. A last one says whether the objective was called."""

    costs: int
    residuals: int
    inequalities: int
    equalities: int
    scoring: int = 0

    @classmethod
    def of(cls, roles: list[Role], shapes: Shapes) -> "Columns":
        """For functions with these roles. The objective is the first, if it is among them."""
        first = roles[0]
        names = [role.name for role in roles]
        n_residuals = max(shapes.n_values, 1) if first.squares else 0
        return cls(
            costs=max(_LEAST_COSTS, shapes.n_values) if first.several else names.count("fun"),
            residuals=n_residuals,
            inequalities=_N_INEQUALITIES if shapes.inequalities or "constraints" in names else 0,
            equalities=_N_EQUALITIES if shapes.equalities or "equalities" in names else 0,
            scoring=len(Scoring._fields) * n_residuals if first.scoring else 0,
        )

    @property
    def width(self) -> int:
        return sum(self) + 1

    def span(self, slot: str) -> slice:
        place = self._fields.index(slot)
        return slice(sum(self[:place]), sum(self[: place + 1]))

    def answer(self, table: Any, several: bool) -> Answer:
        """From a table with the points on its last axis."""
        parts = {slot: table[self.span(slot)] for slot, count in self._asdict().items() if count}
        costs = parts.pop("costs", None)
        if self.scoring:
            parts["scoring"] = Scoring(*parts["scoring"].reshape(3, self.residuals, -1))
        return Answer(costs if several or costs is None else costs[0], **parts)
