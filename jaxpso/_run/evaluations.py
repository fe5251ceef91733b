"""Turns the log of calls into `result.evaluations`, with a row for each call of the objective."""

import math
from collections.abc import Iterable

import numpy as np

from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.host.log import Calls
from jaxpso._flat.evaluation import violation_of
from jaxpso._placement import memory
from jaxpso._result.evaluations import Evaluations
from jaxpso._space import cells
from jaxpso._space.columns import column_names
from jaxpso._space.layout import Layout
from jaxpso._space.spaces import Choice

# The Python objects of a logged call take about this much, unless the call is vectorized.
_BYTES_OF_A_CALL = 1000
# Each number is held by the log, by the result, and by the result's columns.
_COPIES = 3
_BYTES_OF_A_NUMBER = 8
# Beside the coordinates of a point, the log has its number, its problem and its cost.
_NUMBERS_BESIDE_A_POINT = 3


def require_memory_for_log(host: Host, n_evals: int) -> None:
    """Raises `MemoryError` unless a log of `n_evals` evaluations fits."""
    n_dims = host.callers[0].layout.n_dims
    bytes_of_a_call = sum(
        _BYTES_OF_A_NUMBER * (n_dims + _NUMBERS_BESIDE_A_POINT) * _COPIES
        + _BYTES_OF_A_CALL * (not caller.function.vectorized)
        for caller in host.callers
    )
    memory.require(n_evals * bytes_of_a_call, 'for history="evaluations"')


def evaluations(host: Host, layout: Layout, has_each: bool) -> Evaluations:
    """Returns the logged calls of the objective, in the order in which they were asked for.

    The values of the constraint functions are matched to them by their points.
    """
    role = host.callers[0].role
    calls = [call for call in host.log.calls if call.function == 0]
    order = np.argsort(_joined(calls, "numbers"), kind="stable")
    rows = _joined(calls, "rows", layout.n_dims)[order]
    problems = _joined(calls, "problems")[order].astype(int)
    costs = _values(calls, "cost")
    costs = np.full((len(rows), 1), np.nan) if costs is None else role.sign * costs[order]

    parts: dict[str, list[np.ndarray]] = {"inequalities": [], "equalities": []}
    violation = np.zeros(len(rows))
    # Constraints go first, as in the search.
    for function in [*range(1, len(host.callers)), 0]:
        of_function = [call for call in host.log.calls if call.function == function]
        places = _places(of_function, problems, rows) if function else order
        for slot, tables in parts.items():
            if (values := _values(of_function, slot)) is not None:
                tables.append(np.where(places[:, None] < 0, np.nan, values[places]))
                tolerances = host.callers[function].tolerances
                tolerance = tolerances if np.size(tolerances) == values.shape[1] else role.tolerance
                if slot == "equalities":
                    violation += violation_of(None, tables[-1], tolerance)
                else:
                    violation += violation_of(tables[-1], None, tolerance)

    auxes: list[object] = []
    for call in calls:
        of_call = call.answer and call.answer.aux
        auxes += of_call or [None] * len(call.rows)
    x = layout.unflatten(rows)
    names = column_names(layout)
    entries = [
        column
        for leaf, shape, kind in zip(layout.searched(x), layout.shapes, layout.kinds, strict=False)
        for column in _columns(leaf, shape, kind)
    ]
    return Evaluations(
        x=x,
        fun=costs if role.several else costs[:, 0],
        violation=violation,
        constraints=np.hstack(parts["inequalities"]) if parts["inequalities"] else None,
        equalities=np.hstack(parts["equalities"]) if parts["equalities"] else None,
        aux=[auxes[i] for i in order] if role.has_aux else None,
        problem=problems if has_each else None,
        _entries=entries,
        _names=tuple(name for of_leaf in names for name in of_leaf),
        _logarithmic=tuple(
            name
            for of_leaf, kind in zip(names, layout.kinds, strict=False)
            for name in of_leaf
            if getattr(kind, "log", False)
        ),
    )


def _columns(leaf: np.ndarray, shape: tuple[int, ...], kind: object) -> Iterable[Iterable[object]]:
    """Returns the table's columns for one leaf of x, which has a row for each call."""
    if isinstance(kind, Choice) and (leaf.ndim > 1 or leaf.dtype == object):
        return [[cells.written(kind, value) for value in leaf]]
    return leaf.reshape(len(leaf), math.prod(shape)).T


def _joined(calls: list[Calls], field: str, *shape: int) -> np.ndarray:
    """Concatenates one field of all `calls`. `shape` is that of a row, in case there is no call."""
    return np.concatenate([np.zeros((0, *shape)), *(getattr(call, field) for call in calls)])


def _values(calls: list[Calls], slot: str) -> np.ndarray | None:
    """Returns the field `slot` of all answers as (points, values), or None if no call gave any.

    What a failed call did not give is NaN.
    """
    parts = [call.answer and getattr(call.answer, slot) for call in calls]
    parts = [None if part is None else np.reshape(part, (len(part), -1)) for part in parts]
    if all(part is None for part in parts):
        return None
    width = max(part.shape[1] for part in parts if part is not None)
    table = np.full((sum(len(call.rows) for call in calls), width), np.nan)
    first = 0
    for call, part in zip(calls, parts, strict=True):
        if part is not None:
            table[first : first + len(part), : part.shape[1]] = part
        first += len(call.rows)
    return table


def _places(calls: list[Calls], problems: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns the index of each of these points among those of `calls`, or else -1."""
    keys = (
        (problem, row.tobytes())
        for call in calls
        for problem, row in zip(call.problems, call.rows, strict=True)
    )
    places = {key: place for place, key in enumerate(keys)}
    wanted = zip(problems, rows, strict=True)
    return np.array([places.get((problem, row.tobytes()), -1) for problem, row in wanted], int)
