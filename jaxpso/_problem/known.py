"""Reads `known`: results in hand, which the search uses without evaluating them again."""

import decimal
import functools
import itertools
from collections.abc import Mapping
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

_ROUNDED = 0.05  # of the usual difference between known values: a true one may be so far off
_FLOAT32_ROUNDING = 1e-6  # as a share of a cost
_MOST_CONFIRMED = 8
_MOST_DRAWS = 5000  # that a model of a noisy function gets: the last ones


class KnownCalls(NamedTuple):
    """Sorted with the best first. A kind of constraint that has no columns is None."""

    rows: np.ndarray
    costs: np.ndarray
    inequalities: np.ndarray | None
    equalities: np.ndarray | None
    aux: list[Any]
    n_left_out: int  # rows outside the space
    draws: list[Point]  # every row inside it, repeated ones too


class _KnownColumns(dict[str, list[Any]]):
    @property
    def columns(self) -> list[str]:
        return list(self)

    def only(self, is_kept: Any) -> "_KnownColumns":
        return _KnownColumns(
            {name: list(itertools.compress(c, is_kept)) for name, c in self.items()}
        )


def read_known(given: Any, layout: Layout, box: Box, role: Role) -> KnownCalls:
    table = _table(given, layout)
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
    inequalities, equalities = (_block(table, name) for name in ("constraints", "equalities"))
    violation = np.zeros(len(rows)) + violation_of(inequalities, equalities, role.tolerance)
    order = np.lexsort([costs, violation, ~np.isfinite(costs)])
    none = np.zeros((len(rows), 0))
    blocks = [none if block is None else block for block in (inequalities, equalities)]
    draws = [
        Point(row, cost, below, at_zero, role.tolerance, was_called=False)
        for row, cost, below, at_zero in zip(rows, costs, blocks[0], blocks[1], strict=True)
    ]
    # Of equal points, keep the best.
    order = order[np.sort(np.unique(rows[order], axis=0, return_index=True)[1])]
    named = {name[4:]: cells for name, cells in table.items() if name.startswith("aux.")}
    auxes = table.get("aux") or [
        {key: named[key][i] for key in named} or None for i in range(len(rows))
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
                first, *others = [place for place, own in enumerate(names) if own == name] or [0]
                answers.setdefault(first, {})[slot] = values[i : i + 1]
                answers |= {place: {slot: np.zeros((1, 0))} for place in others}
        for place, parts in answers.items():
            host.log.known[CallKey(place, 0, row.tobytes())] = KnownAnswer(**parts)
    host.log.known_rows = known.rows
    if host.log.known:
        host.log.known_checksum = digest([known.rows, [a.cost for a in host.log.known.values()]])
    if any(caller.function.noisy for caller in host.callers):  # an old draw answers for no new one
        host.log.known = {}
        host.log.known_rows = ()
        host.log.earlier_draws = known.draws[-_MOST_DRAWS:]
        return
    lacking = [name for name, slot in kinds.items() if getattr(known, slot) is None]
    host.callers[0].lacking_in_known = lacking if len(known.rows) else []


def confirm(host: Host) -> None:
    """Calls the functions at the best known point, so that no false one can become the answer.

    A table may be rounded, so the true values replace it, and the next point is tried while it
    claims to be better. A point that claims so is forgotten, and not tried, if rounding alone may
    have made it feasible, or if enough were tried. If a value is plainly false, all known points
    are forgotten but the ones that were called.
    """
    log = host.log
    if not len(log.known_rows):
        return
    claims = [log.known[CallKey(0, 0, row.tobytes())].cost[0] for row in log.known_rows]
    best = (np.inf, np.inf)
    rounding: Any = 0.0  # of each constraint, as far as it has been seen
    called: set[bytes] = set()
    doubtful = set()
    for row, claim in zip(log.known_rows, claims, strict=True):
        if not (0, claim) < best or not np.isfinite(claim):
            continue
        claimed = _point(host, row, trusts_log=True)
        if not (claimed.violation, claim) < best:
            continue
        is_marginal = np.any(rounding) and (claimed.limits() > -rounding).any()
        if is_marginal or len(called) >= _MOST_CONFIRMED:
            doubtful.add(row.tobytes())
            continue
        true = _point(host, row, trusts_log=False)
        called.add(row.tobytes())
        best = min(best, (true.violation, true.cost) if np.isfinite(true.cost) else best)
        if _is_false(claimed, true, claims, host):
            doubtful = {row.tobytes() for row in log.known_rows} - called
            log.has_false_known = True
            break
        if true.violation > 0 == claimed.violation:
            rounding = np.maximum(rounding, np.abs(true.limits() - claimed.limits()))
    if doubtful:
        log.known = {key: answer for key, answer in log.known.items() if key.point not in doubtful}
        log.known_rows = log.known_rows[[row.tobytes() not in doubtful for row in log.known_rows]]


def _is_false(claimed: Point, true: Point, claims: list[float], host: Host) -> bool:
    """Whether rounding cannot explain how the values of a known point differ from the true ones."""
    costs = np.array([cost for cost in claims if np.isfinite(cost)])
    allowed = max(_rounding_of(claimed.cost), _ROUNDED * np.ptp(np.quantile(costs, [0, 0.75])))
    if not (true.is_spared or claimed.is_spared or abs(true.cost - claimed.cost) <= allowed):
        return True
    if (true.violation > 0) == (claimed.violation > 0):
        return False
    if len(true.limits()) != len(claimed.limits()):
        return True
    parts = (part for a in host.log.known.values() for part in (a.inequalities, a.equalities))
    values = np.abs(np.concatenate([part for part in parts if part is not None], axis=None))
    usual = values[np.isfinite(values)].mean() if np.isfinite(values).any() else 0
    return not np.abs(true.limits() - claimed.limits()).max() <= _ROUNDED * usual


def _rounding_of(cost: float) -> float:
    """How far off a cost may be by the digits that it shows, if its point was rounded as much."""
    if not np.isfinite(cost):
        return 0.0
    last_digit = 10.0 ** int(decimal.Decimal(str(cost)).normalize().as_tuple().exponent)
    return float(np.clip(10 * last_digit, _FLOAT32_ROUNDING * abs(cost), _ROUNDED * abs(cost)))


def _point(host: Host, row: np.ndarray, trusts_log: bool) -> Point:
    """What the functions give there. New answers go into the log as known ones."""
    batch = Batch(row[None], np.zeros(1, int))
    for function in host.order:
        key = CallKey.of(function, 0, row)
        if not len(host.due_for(batch, function)):
            break
        if not (trusts_log and key in host.log.known):
            keep = functools.partial(_keep, host, key)
            host.callers[function].evaluate(batch.rows.copy(), batch.problems, keep)
        host.receive(batch, function, batch.due, host.log.known[key])
    point = batch.point(0, host.tolerance)
    assert point is not None
    return point


def _keep(host: Host, key: CallKey, _: Any, answer: Answer | None) -> None:
    nan = np.full((1, 1), np.nan)
    failure = Answer(inequalities=nan) if key.function else Answer(cost=nan[0])
    host.log.known[key] = KnownAnswer(*(answer or failure))


def _table(given: Any, layout: Layout) -> _KnownColumns:
    """Without the rows that are empty, as a spreadsheet may have them."""
    if isinstance(given, list | tuple):  # of tables, or of rows
        tables = [_table(part, layout) for part in given]
        names = dict.fromkeys(name for table in tables for name in table) or ["fun"]
        lengths = [len(next(iter(table.values()), ())) for table in tables]
        pairs = list(zip(tables, lengths, strict=True))
        joined: dict[str, list[Any]] = {name: [] for name in names}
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


def _is_blank(cell: Any) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "<NA>")


def _numbers(table: _KnownColumns, name: str) -> np.ndarray:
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


def _block(table: _KnownColumns, name: str) -> np.ndarray | None:
    names = list(
        itertools.takewhile(table.__contains__, (f"{name}[{i}]" for i in itertools.count()))
    )
    names = names or [name] * (name in table)
    return np.transpose([_numbers(table, column) for column in names]) if names else None
