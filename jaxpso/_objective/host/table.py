"""All the plain Python functions of a problem, as one table with a row for each point.

A compiled update needs fixed shapes, but what a function returns is not known before it is called.
So constraints get a fixed number of columns, and the other shapes are assumed. If the first answers
do not fit, the job is made again, and gets those answers from the log.
"""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpso._flat.evaluation import Scoring, spared_cost
from jaxpso._inputs import checks
from jaxpso._inputs.narrowing import warn_of_narrowing
from jaxpso._objective.host.arguments import HostArguments
from jaxpso._objective.host.caller import Caller
from jaxpso._objective.host.log import CallLog, Key, KnownAnswer
from jaxpso._objective.host.repeats import Repeats
from jaxpso._objective.returns import Answer

_LEAST_COSTS = 8  # of a front: most have fewer, and so need no second setup
_WIDTHS = {"inequalities": 48, "equalities": 24}  # the last column sums up any further values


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


class Rank(NamedTuple):
    """Tuples compare as scores do."""

    violation: float
    cost: float


class Example(NamedTuple):
    """An evaluated point, with the answer of each function, or None where there was none."""

    rank: Rank
    row: np.ndarray
    answers: list[Answer | None]


class _Batch:
    """Points on their way into a table."""

    def __init__(self, table: np.ndarray, rows: np.ndarray, problems: np.ndarray) -> None:
        self.table = table
        self.rows = rows
        self.problems = problems
        self.answers: list[tuple[Caller, np.ndarray, Answer | None]] = []
        self.n_used = {slot: np.zeros(len(rows), int) for slot in _WIDTHS}


class HostTable:
    """Evaluates batches of points, and remembers the answers, for one call of the package."""

    def __init__(self, callers: list[Caller], args: tuple[Any, ...], keep_feasible: bool) -> None:
        self.callers = callers
        self.args = HostArguments(args)
        self.keep_feasible = keep_feasible
        self.cost = callers[0] if callers[0].role.name == "fun" else None
        self.repeats: Repeats | None = None
        self.first: Example | None = None
        self.best: dict[int, Example] = {}  # by problem
        self.keeps_examples = self.cost is not None and self.cost.role.has_aux
        self.table = np.empty(0)  # of the last batch, as far as it got
        self.problem = 0  # of the points that are given without one
        self.deadline = math.inf
        self.is_open = False
        self.warned_of: set[str] = set()  # warnings, each of which is given once
        self.log = CallLog()
        self.log.keeps_for_now = self.learns_shapes = (
            self.cost is not None
        )  # until the shapes are known
        for place, caller in enumerate(callers):
            caller.log = self.log
            caller.place = place
        self.deferred_error: BaseException | None = None
        self.expect(Shapes())

    def expect(self, shapes: Shapes) -> None:
        """Sets the columns for answers of these shapes."""
        role = self.callers[0].role
        names = [caller.role.name for caller in self.callers]
        self.shapes = self.assumed = shapes
        n_costs = 0 if self.cost is None else 1
        n_residuals = max(shapes.n_values, 1) if role.squares else 0
        has_inequalities = shapes.inequalities or "constraints" in names
        has_equalities = shapes.equalities or "equalities" in names
        self.columns = Columns(
            costs=max(_LEAST_COSTS, shapes.n_values) if role.several else n_costs,
            residuals=n_residuals,
            inequalities=_WIDTHS["inequalities"] if has_inequalities else 0,
            equalities=_WIDTHS["equalities"] if has_equalities else 0,
            scoring=len(Scoring._fields) * n_residuals if role.scoring else 0,
        )

    @property
    def n_failed(self) -> int:
        return sum(caller.n_failed for caller in self.callers)

    @property
    def has_workers(self) -> bool:
        return any(caller.function.workers for caller in self.callers)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Workers live within this, and skipped failures are reported at its end."""
        with contextlib.ExitStack() as stack:
            if not self.is_open:
                stack.callback(self._report)
                for caller in self.callers:
                    caller.open(self.args)
                    stack.callback(caller.close)
                self.is_open = True
                stack.callback(setattr, self, "is_open", False)
            yield

    def callback(self, points: Any, violation: Any, wanted: Any, *varying: Any) -> np.ndarray:
        """For a traced program. Threads may run it at once, so each use gets its own table."""
        if not wanted:  # its swarm has finished
            return self.blank(points.shape[1]).T.astype(points.dtype)
        callers = list(map(copy.copy, self.callers))
        own = HostTable(callers, self.args.filled(varying), self.keep_feasible)
        own.warned_of = self.warned_of
        return own.for_jax(points, violation)

    def for_jax(self, points: Any, violation: Any) -> np.ndarray:
        """The table of the columns of `points`, transposed, and in their dtype."""
        with self.opened():
            table = self(np.asarray(points).T, np.asarray(violation))
        if points.dtype == np.float32 and "narrowing" not in self.warned_of:
            self.warned_of.add("narrowing")
            costs = table[:, : self.columns.costs]
            warn_of_narrowing(
                "The first batch of costs", [costs[(costs < spared_cost(float)).all(1)]]
            )
        with np.errstate(over="ignore"):
            table = np.where(table == spared_cost(float), spared_cost(points.dtype), table)
            return table.T.astype(points.dtype)

    @property
    def is_one_call(self) -> bool:
        """Whether a batch is one call for its costs and nothing else, as `costs` makes it."""
        cost = self.cost
        needs_more = self.learns_shapes or self.keeps_examples or self.log.is_on
        if cost is None or needs_more or self.repeats or self.log.known or self.args.varying:
            return False
        function = cost.function
        is_alone = len(self.callers) == 1 and sum(self.columns) == 1
        is_here = function.executor is None and function.workers is None
        return is_alone and is_here and function.vectorized and function.on_error == "raise"

    def costs(self, rows: np.ndarray) -> np.ndarray:
        """The table if `is_one_call`. The general way takes longer than a cheap NumPy function."""
        assert self.cost is not None
        table = np.empty((len(rows), 2))
        table[:, 1] = 1
        try:
            answer = self.cost.call_once(rows)
            table[:, 0] = answer.cost if self._fits(answer) else np.nan
        except BaseException:
            self.table = self.blank(len(rows))
            raise
        return table

    def end_step(self) -> None:
        """The search has taken in all calls so far, and may be saved."""
        self.log.end_step()
        if self.repeats:
            self.repeats.end_step()

    def blank(self, n_rows: int) -> np.ndarray:
        """Rows for points that were not evaluated. They score as failures."""
        table = np.zeros((n_rows, self.columns.width))
        n_values = self.columns.costs + self.columns.residuals
        table[:, : n_values or -1] = np.nan  # without an objective, the constraints fail
        return table

    def __call__(self, rows: np.ndarray, violation: np.ndarray, problems: Any = None) -> np.ndarray:
        """`violation` is that of the traced constraints."""
        problems = np.full(len(rows), self.problem) if problems is None else problems
        self.table = table = self.blank(len(rows))
        if self.repeats is None:
            self._fill(_Batch(table, rows, problems), violation)
            return table
        keys = self.repeats.keys(rows, problems)
        new = self.repeats.unknown(keys)
        evaluated = self.blank(len(new))
        try:
            self._fill(_Batch(evaluated, rows[new], problems[new]), violation[new])
        finally:
            table[new] = evaluated
        self.repeats.complete(table, keys, new, is_called=self.cost is None)
        return table

    def _fill(self, batch: _Batch, violation: np.ndarray) -> None:
        """Constraints go first, so that every cost can be ranked, even after an error."""
        asked = np.arange(len(batch.rows))
        if self.cost is None:
            batch.table[:] = 0
        try:
            for caller in self.callers if self.cost is None else self.callers[1:]:
                self._ask(caller, batch, asked)
            if self.cost is None:
                batch.table[:, -1] = 1
                return
            if self.keep_feasible:
                feasible = violation + self._violation(batch.table) == 0
                batch.table[~feasible, : self.columns.costs] = spared_cost(float)
                asked = asked[feasible]
            self._ask(self.cost, batch, asked)
        except BaseException as error:
            if self.cost is None:
                batch.table[:] = self.blank(len(batch.rows))
            self._check_shapes(batch, error)
            raise
        finally:
            if self.keeps_examples and batch.table.shape[1] == self.columns.width:
                self._keep_examples(batch, violation + self._violation(batch.table))
        self._check_shapes(batch, None)

    def _ask(self, caller: Caller, batch: _Batch, asked: np.ndarray) -> None:
        error = None
        # An error from before the job was made again is raised after the calls that preceded it.
        if caller is self.cost and self.deferred_error is not None:
            error = self.deferred_error
            self.deferred_error = None
            keys = (Key(0, int(batch.problems[i]), batch.rows[i].tobytes()) for i in asked)
            asked = asked[np.array(list(map(self.log.has, keys)), bool)]
        if len(asked):
            caller(
                batch.rows[asked],
                batch.problems[asked],
                lambda share, answer: self._write(caller, batch, asked[share], answer),
                self.deadline if caller is self.cost else math.inf,
            )
        if error is not None:
            raise error

    def _write(self, caller: Caller, batch: _Batch, at: np.ndarray, answer: Answer | None) -> None:
        table = batch.table
        role = caller.role
        batch.answers.append((caller, at, answer))
        if answer is None and caller is not self.cost:
            slot = "equalities" if role.name == "equalities" else "inequalities"
            answer = Answer(**{slot: np.full((len(at), 1), np.nan)})
        if caller is self.cost:
            table[at, -1] = not isinstance(answer, KnownAnswer)
            if answer is None or not self._fits(answer):
                return
            if role.several:
                table[at, : self.columns.costs] = 0
                table[at, : answer.cost.shape[1]] = answer.cost
            else:
                table[at, 0] = answer.cost
            if role.squares:
                table[at, self.columns.span("residuals")] = answer.residuals
            if answer.scoring is not None:
                table[at, self.columns.span("scoring")] = np.concatenate(answer.scoring, 1)
        for slot in _WIDTHS:
            if (values := getattr(answer, slot)) is not None:
                self._append(batch, slot, at, values)

    def _append(self, batch: _Batch, slot: str, at: np.ndarray, values: np.ndarray) -> None:
        """Adds a function's constraint values to those that the rows have."""
        block = batch.table[:, self.columns.span(slot)]
        used = batch.n_used[slot][at]
        last = block.shape[1] - 1
        tolerance = self._tolerance(slot)
        for first in set(used.tolist()):
            rows = at[used == first]
            own = values[used == first]
            room = min(own.shape[1], last - first)
            block[rows, first : first + room] = own[:, :room]
            batch.n_used[slot][rows] = first + room
            if room < own.shape[1]:
                rest = _excess(np.c_[own[:, room:], block[rows, last]], slot, tolerance)
                block[rows, last] = np.where(rest == 0, 0, rest + tolerance)

    def _tolerance(self, slot: str) -> float:
        return self.callers[0].role.tolerance * (slot == "equalities")

    def _violation(self, table: np.ndarray) -> np.ndarray:
        blocks = ((table[:, self.columns.span(slot)], slot) for slot in _WIDTHS)
        return sum(_excess(block, slot, self._tolerance(slot)) for block, slot in blocks)  # type: ignore[return-value]

    def _fits(self, answer: Answer) -> bool:
        """Whether the table has room for the objective's `answer`. It also records the shapes."""
        values = answer.residuals if answer.residuals is not None else answer.cost
        is_vector = getattr(values, "ndim", 1) > 1
        if not is_vector and answer.inequalities is None and answer.equalities is None:
            return True
        if not np.isfinite(answer.cost).any():  # a failed simulation may return anything
            return False
        known = self.shapes
        n_values = values.shape[1] if is_vector else 0
        if known.n_values not in (0, n_values):
            raise ValueError(
                "fun must return as many values each time; "
                f"got {known.n_values} and then {n_values}."
            )
        self.shapes = Shapes(
            n_values,
            known.inequalities or answer.inequalities is not None,
            known.equalities or answer.equalities is not None,
        )
        if not self.learns_shapes and self.shapes.has_other_constraints_than(known):
            raise ValueError(
                "fun returned a kind of constraint that its first answers did not have. "
                "Put the constraints and the equalities in every Outcome with a finite cost."
            )
        return not self.learns_shapes or not self._has_outgrown()

    def _has_outgrown(self) -> bool:
        needed = self.columns.residuals or self.columns.costs
        return self.shapes.has_other_constraints_than(self.assumed) or self.shapes.n_values > needed

    def _check_shapes(self, batch: _Batch, error: BaseException | None) -> None:
        if not self.learns_shapes:
            return
        if not self._has_outgrown():
            if np.isfinite(batch.table[:, 0][batch.table[:, -1] > 0]).any():
                self.log.keeps_for_now = self.learns_shapes = False
            return
        self.log.rewind(0)
        self.expect(self.shapes)
        self.log.keeps_for_now = self.learns_shapes = False
        self.deferred_error = error
        raise OtherShapesError from None

    def _keep_examples(self, batch: _Batch, violation: np.ndarray) -> None:
        """Remembers the first valid point, and each problem's best, for aux and for checkpoints."""
        costs = batch.table[:, 0] if self.cost else np.zeros(len(violation))
        valid = np.isfinite(costs) & ~np.isnan(violation) & (costs < spared_cost(float))
        valid &= (batch.problems == 0) | self.callers[0].role.has_aux

        def example(row: int) -> Example:
            found = {
                caller: answer and answer.rows(int((at == row).argmax()))
                for caller, at, answer in batch.answers
                if at[0] <= row <= at[-1] and row in at
            }
            answers = [found.get(caller) for caller in self.callers]
            return Example(Rank(violation[row], costs[row]), batch.rows[row].copy(), answers)

        if self.first is None and (first := np.flatnonzero(valid & (batch.problems == 0))).size:
            self.first = example(first[0])
        ranked = np.flatnonzero(valid)[np.lexsort([costs[valid], violation[valid]])]
        for row in ranked[np.unique(batch.problems[ranked], return_index=True)[1]]:
            problem = int(batch.problems[row])
            if problem not in self.best or (violation[row], costs[row]) < self.best[problem].rank:
                self.best[problem] = example(row)

    def _report(self) -> None:
        failed = [caller for caller in self.callers if caller.n_failed]
        if failed and "failures" not in self.warned_of:
            self.warned_of.add("failures")
            checks.warn(
                f"{self.n_failed} calls failed and were skipped. The first of "
                f"{failed[0].role.name} was {failed[0].first_failure}"
            )


def _excess(values: np.ndarray, slot: str, tolerance: float) -> np.ndarray:
    return np.maximum(np.abs(values) - tolerance if slot == "equalities" else values, 0).sum(-1)
