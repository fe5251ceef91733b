"""Reads `known`: results in hand, which the search uses without evaluating them again.

`read_known` turns the user's table into arrays. `put_in_log` enters them into the log of calls,
which then answers for those points in the place of the functions. A table may be rounded or out of
date, so `verify_known` evaluates its best points before the search begins.
"""

import contextlib
import decimal
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.host.log import CallKey, KnownAnswer
from jaxpso._evaluate.returns import Answer, Role
from jaxpso._flat.box import Box
from jaxpso._flat.evaluation import Point, violation_of
from jaxpso._inputs.digest import digest
from jaxpso._result.evaluations import Evaluations
from jaxpso._result.result import Result
from jaxpso._space.columns import clean_headers
from jaxpso._space.guesses import read_table
from jaxpso._space.layout import Layout

# Rounding may put a known value this far from the true one, as a share of the usual size of such
# values or of their differences.
_MOST_ROUNDING = 0.05
_FLOAT32_ROUNDING = 1e-6  # A known cost may be off by this share, since it may have been float32.
# A cost may be off by this many units of its last digit, since its point was rounded too.
_UNITS_OF_THE_LAST_DIGIT = 10
# The usual difference between costs is that from the lowest to this quantile, so that a few very
# high costs do not set it.
_USUAL_QUANTILE = 0.75
# At most this many known points are evaluated again. More would spend the calls that `known` saves.
_MOST_VERIFIED = 8
# The model of a noisy function gets at most this many known rows, the last ones.
_MOST_DRAWS = 5000


class KnownCalls(NamedTuple):
    """The known points and their values, for the log of calls and for the first guesses.

    Each point has one row, and the best comes first. A kind of constraint for which the table has
    no columns is None.
    """

    rows: np.ndarray
    costs: np.ndarray
    inequalities: np.ndarray | None
    equalities: np.ndarray | None
    aux: list[object]
    n_left_out: int  # This many rows of the table were outside the space.
    draws: list[Point]  # This has every row inside the space, even a repeated one.


class _KnownColumns(dict[str, list[Any]]):
    """The user's table, as a list of cells for each column. It can pass for a data frame."""

    @property
    def columns(self) -> list[str]:
        return list(self)

    def only(self, is_kept: Iterable[object]) -> "_KnownColumns":
        """Returns the table with only the rows where `is_kept` is true."""
        return _KnownColumns(
            {name: list(itertools.compress(c, is_kept)) for name, c in self.items()}
        )


def read_known(given: object, layout: Layout, box: Box, role: Role) -> KnownCalls:
    """Reads the user's `known`, leaves out the rows outside the space, and ranks the others."""
    table = _read_table(given, layout)
    if "fun" not in table:
        raise ValueError(f"known has no column 'fun', for the costs; it has {table.columns}.")
    if len(set(map(str, table.get("problem", ())))) > 1:
        raise ValueError(
            "known has the results of several problems, as its column 'problem' shows. Pass the "
            "rows of this one."
        )
    columns, is_inside = read_table("known", table, layout, box)
    rows = np.ascontiguousarray(columns.T)
    table = table.only(is_inside)
    costs = role.sign * _numbers(table, "fun")
    inequalities, equalities = (
        _constraint_values(table, name) for name in ("constraints", "equalities")
    )
    violation = np.zeros(len(rows)) + violation_of(inequalities, equalities, role.tolerance)
    order = np.lexsort([costs, violation, ~np.isfinite(costs)])
    no_columns = np.zeros((len(rows), 0))
    blocks = [no_columns if block is None else block for block in (inequalities, equalities)]
    draws = [
        Point(row, cost, inequality_row, equality_row, role.tolerance, was_called=False)
        for row, cost, inequality_row, equality_row in zip(
            rows, costs, blocks[0], blocks[1], strict=True
        )
    ]
    # Of equal points, keep the best.
    order = order[np.sort(np.unique(rows[order], axis=0, return_index=True)[1])]
    aux_columns = {name[4:]: cells for name, cells in table.items() if name.startswith("aux.")}
    auxes = table.get("aux") or [
        {key: aux_columns[key][i] for key in aux_columns} or None for i in range(len(rows))
    ]
    return KnownCalls(
        rows=rows[order],
        costs=costs[order],
        inequalities=None if inequalities is None else inequalities[order],
        equalities=None if equalities is None else equalities[order],
        aux=[auxes[i] for i in order],
        n_left_out=int((~is_inside).sum()),
        draws=draws,
    )


def put_in_log(known: KnownCalls, host: Host) -> None:
    """Makes the log answer for the known points.

    The first function of each kind of constraint answers with all values of that kind. Without
    such a function the objective does, as in an `Outcome`. A kind without columns is called.
    """
    names = [caller.role.name for caller in host.callers]
    kinds = {"constraints": "inequalities", "equalities": "equalities"}
    for i, row in enumerate(known.rows):
        aux = [known.aux[i]] if host.callers[0].role.has_aux else None
        answers: dict[int, dict[str, Any]] = {0: {"cost": known.costs[i : i + 1], "aux": aux}}
        for name, slot in kinds.items():
            if (values := getattr(known, slot)) is not None:
                places = [place for place, other_name in enumerate(names) if other_name == name]
                first, *others = places or [0]
                answers.setdefault(first, {})[slot] = values[i : i + 1]
                answers |= {place: {slot: np.zeros((1, 0))} for place in others}
        for place, parts in answers.items():
            host.log.known[CallKey(place, 0, row.tobytes())] = KnownAnswer(**parts)
    host.log.known_rows = known.rows
    if host.log.known:
        host.log.known_checksum = digest([known.rows, [a.cost for a in host.log.known.values()]])
    if host.is_noisy:
        # An old draw cannot stand in for a new one, so the known rows are only data for a model.
        host.log.known = {}
        host.log.known_rows = ()
        host.log.earlier_draws = known.draws[-_MOST_DRAWS:]
        return
    lacking = [name for name, slot in kinds.items() if getattr(known, slot) is None]
    host.callers[0].lacking_in_known = lacking if len(known.rows) else []


def verify_known(host: Host) -> None:
    """Calls the functions at the best known points, so that no false one can become the answer.

    A table may be rounded, so the true values replace the listed ones. The next point is tried as
    long as it is listed as better than the best true one. Such a point is forgotten without a call
    if rounding alone may have made it feasible, or if enough points have been tried. If a value is
    plainly false, all known points are forgotten except those that were called. Points that
    the table rules out are checked by `_no_longer_ruled_out`.
    """
    log = host.log
    if not len(log.known_rows):
        return
    listed_costs = [log.known[CallKey(0, 0, row.tobytes())].cost[0] for row in log.known_rows]
    best = (np.inf, np.inf)  # (violation, cost)
    rounding: float | np.ndarray = 0.0  # This is the largest error seen so far in each constraint.
    called: set[bytes] = set()
    doubtful = set()
    for row, listed_cost in zip(log.known_rows, listed_costs, strict=True):
        if not (0, listed_cost) < best or not np.isfinite(listed_cost):
            continue
        listed = _evaluated(host, row, trusts_log=True)
        if not (listed.violation, listed_cost) < best:
            continue
        is_marginal = np.any(rounding) and (listed.limits() > -rounding).any()
        if is_marginal or len(called) >= _MOST_VERIFIED:
            doubtful.add(row.tobytes())
            continue
        true = _evaluated(host, row, trusts_log=False)
        called.add(row.tobytes())
        best = min(best, (true.violation, true.cost) if np.isfinite(true.cost) else best)
        if _is_false(listed, true, listed_costs, host):
            doubtful = {row.tobytes() for row in log.known_rows} - called
            log.has_false_known = True
            break
        if true.violation > 0 == listed.violation:
            rounding = np.maximum(rounding, np.abs(true.limits() - listed.limits()))
    # Only whole numbers recur, so that a row which is out of date would hide its point for good.
    if not log.has_false_known and (log.known_rows == log.known_rows.round()).all():
        doubtful |= _no_longer_ruled_out(host, listed_costs, best[1]) - called
    if doubtful:
        log.known = {key: answer for key, answer in log.known.items() if key.point not in doubtful}
        log.known_rows = log.known_rows[[row.tobytes() not in doubtful for row in log.known_rows]]


def _no_longer_ruled_out(host: Host, listed_costs: list[float], best_cost: float) -> set[bytes]:
    """Returns the known points that failed or were infeasible, if a call shows that this has ended.

    It calls one that failed, and the lowest of those that cost less than the best feasible point.
    """
    rows = host.log.known_rows
    costs = np.array(listed_costs)
    order = np.argsort(costs)
    outdated: set[bytes] = set()
    n_failed = [caller.n_failed for caller in host.callers]
    for is_ruled_out in (~np.isfinite(costs), costs < best_cost):
        group = rows[order][is_ruled_out[order]]
        if not len(group):
            continue
        with contextlib.suppress(Exception):  # The table has warned that this call may fail.
            true = _evaluated(host, group[0], trusts_log=False)
            if np.isfinite(true.cost) and true.violation == 0:
                outdated |= {row.tobytes() for row in group}
    for caller, count in zip(host.callers, n_failed, strict=True):
        caller.n_failed = count
    return outdated


def _is_false(listed: Point, true: Point, listed_costs: list[float], host: Host) -> bool:
    """Returns whether the listed values of a point are further off than rounding can explain."""
    costs = np.array([cost for cost in listed_costs if np.isfinite(cost)])
    usual_difference = np.ptp(np.quantile(costs, [0, _USUAL_QUANTILE]))
    allowed = max(_rounding_of(listed.cost), _MOST_ROUNDING * usual_difference)
    if not (true.is_spared or listed.is_spared or abs(true.cost - listed.cost) <= allowed):
        return True
    if (true.violation > 0) == (listed.violation > 0):
        return False
    if len(true.limits()) != len(listed.limits()):
        return True
    parts = (
        part
        for answer in host.log.known.values()
        for part in (answer.inequalities, answer.equalities)
    )
    values = np.abs(np.concatenate([part for part in parts if part is not None], axis=None))
    usual = values[np.isfinite(values)].mean() if np.isfinite(values).any() else 0
    return not np.abs(true.limits() - listed.limits()).max() <= _MOST_ROUNDING * usual


def _rounding_of(cost: float) -> float:
    """Returns how far off a cost may be, judged by its digits, if its point was rounded as much."""
    if not np.isfinite(cost):
        return 0.0
    last_digit = 10.0 ** int(decimal.Decimal(str(cost)).normalize().as_tuple().exponent)
    by_digits = _UNITS_OF_THE_LAST_DIGIT * last_digit
    return float(np.clip(by_digits, _FLOAT32_ROUNDING * abs(cost), _MOST_ROUNDING * abs(cost)))


def _evaluated(host: Host, row: np.ndarray, trusts_log: bool) -> Point:
    """Returns the values of all functions at `row`. New answers go into the log as known ones.

    With `trusts_log`, a function is called only if the log has no known answer for it.
    """
    batch = Batch(row[None], np.zeros(1, int))
    for function in host.order:
        key = CallKey.of(function, 0, row)
        if not len(host.due_for(batch, function)):
            break
        if not (trusts_log and key in host.log.known):
            keep = functools.partial(_keep_in_log, host, key)
            host.callers[function].evaluate(batch.rows.copy(), batch.problems, keep)
        host.receive(batch, function, batch.due, host.log.known[key])
    point = batch.point(0, host.tolerance)
    assert point is not None
    return point


def _keep_in_log(host: Host, key: CallKey, _: slice, answer: Answer | None) -> None:
    """Enters the answer of a call as a known one. A call that failed is entered as NaN."""
    nan = np.full((1, 1), np.nan)
    failure = Answer(inequalities=nan) if key.function else Answer(cost=nan[0])
    host.log.known[key] = KnownAnswer(*(answer or failure))


def _read_table(given: Any, layout: Layout) -> _KnownColumns:
    """Returns the columns of a data frame, a dict, a result, or a list of any of these.

    Empty rows, which a spreadsheet may have, are left out.
    """
    if isinstance(given, list | tuple):  # Its entries are tables or single rows.
        tables = [_read_table(part, layout) for part in given]
        names = dict.fromkeys(name for table in tables for name in table) or ["fun"]
        lengths = [len(next(iter(table.values()), ())) for table in tables]
        pairs = list(zip(tables, lengths, strict=True))
        joined: dict[str, list[object]] = {name: [] for name in names}
        for (table, length), name in itertools.product(pairs, names):
            joined[name] += table.get(name, [np.nan] * length)
        return _KnownColumns(joined)
    if isinstance(given, Result) and given.evaluations is None:
        raise ValueError(
            'known got a result with no evaluations: run it with history="evaluations".'
        )
    given = given.evaluations if isinstance(given, Result) else given
    given = given._columns() if isinstance(given, Evaluations) else given
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise TypeError(
            "known must be a data frame, a dict of columns, or the evaluations of a result; got "
            f"{type(given).__name__}. Read a file with pandas first."
        )
    headers = clean_headers(getattr(given, "columns", given), layout)
    columns = {name: given[header] for name, header in headers.items()}
    is_one_row = np.ndim(columns.get("fun", ())) == 0
    cells = {name: [column] if is_one_row else list(column) for name, column in columns.items()}
    if len(set(map(len, cells.values()))) > 1:
        raise ValueError(
            f"The columns of known differ in length: { {n: len(c) for n, c in cells.items()} }."
        )
    is_kept = [not all(map(_is_blank, row)) for row in zip(*cells.values(), strict=True)]
    return _KnownColumns(cells).only(is_kept)


def _is_blank(cell: object) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "<NA>")


def _numbers(table: _KnownColumns, name: str) -> np.ndarray:
    """Returns one column as floats, with NaN for an empty cell."""
    numbers = []
    for row, cell in enumerate(table[name]):
        try:
            numbers.append(np.nan if _is_blank(cell) else float(cell))
        except (TypeError, ValueError):
            raise ValueError(
                f"known must have numbers in {name!r}, but row {row} has {cell!r}. For a call that "
                "failed, leave the cell empty."
            ) from None
    return np.array(numbers)


def _constraint_values(table: _KnownColumns, name: str) -> np.ndarray | None:
    """Returns the columns "NAME[0]", "NAME[1]", ... or else "NAME", shaped (points, values).

    It returns None if the table has neither.
    """
    names = list(
        itertools.takewhile(table.__contains__, (f"{name}[{i}]" for i in itertools.count()))
    )
    names = names or [name] * (name in table)
    return np.transpose([_numbers(table, column) for column in names]) if names else None
