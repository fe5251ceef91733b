"""From the log of calls to `result.evaluations`."""

import math
from typing import Any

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

_BYTES_OF_A_CALL = 1000  # for its Python objects, unless it is vectorized
_COPIES = 3  # the log, the result, and the result's columns


def require_memory_for_log(host: Host, n_evals: int) -> None:
    n_dims = host.callers[0].layout.n_dims
    bytes_of_a_call = sum(
        8 * (n_dims + 3) * _COPIES + _BYTES_OF_A_CALL * (not c.function.vectorized)
        for c in host.callers
    )
    memory.require(n_evals * bytes_of_a_call, 'for history="evaluations"')


def evaluations(host: Host, layout: Layout, has_each: bool) -> Evaluations:
    role = host.callers[0].role
    calls = [call for call in host.log.calls if call.function == 0]
    order = np.argsort(_joined(calls, "numbers"), kind="stable")
    rows = _joined(calls, "rows", layout.n_dims)[order]
    problems = _joined(calls, "problems")[order].astype(int)
    costs = _values(calls, "cost")
    costs = np.full((len(rows), 1), np.nan) if costs is None else role.sign * costs[order]

    parts: dict[str, list[np.ndarray]] = {"inequalities": [], "equalities": []}
    violation = np.zeros(len(rows))
    for function in [*range(1, len(host.callers)), 0]:  # constraints first, as in the search
        of_function = [call for call in host.log.calls if call.function == function]
        places = _places(of_function, problems, rows) if function else order
        for slot, found in parts.items():
            if (values := _values(of_function, slot)) is not None:
                found.append(np.where(places[:, None] < 0, np.nan, values[places]))
                own = host.callers[function].tolerances
                tolerance = own if np.size(own) == values.shape[1] else role.tolerance
                if slot == "equalities":
                    violation += violation_of(None, found[-1], tolerance)
                else:
                    violation += violation_of(found[-1], None, tolerance)

    auxes: list[Any] = []
    for call in calls:
        own = call.answer and call.answer.aux
        auxes += own or [None] * len(call.rows)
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
        _names=tuple(name for of_function in names for name in of_function),
        _logarithmic=tuple(
            name
            for of_function, kind in zip(names, layout.kinds, strict=False)
            for name in of_function
            if getattr(kind, "log", False)
        ),
    )


def _columns(leaf: Any, shape: tuple[int, ...], kind: Any) -> Any:
    if isinstance(kind, Choice) and (leaf.ndim > 1 or leaf.dtype == object):
        return [[cells.written(kind, value) for value in leaf]]
    return leaf.reshape(len(leaf), math.prod(shape)).T


def _joined(calls: list[Calls], field: str, *shape: int) -> np.ndarray:
    return np.concatenate([np.zeros((0, *shape)), *(getattr(call, field) for call in calls)])


def _values(calls: list[Calls], slot: str) -> np.ndarray | None:
    """(points, values), with NaN for what a failed call did not give; None if none gave any."""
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
    """The index of each of these points among `calls`, or -1."""
    keys = (
        (problem, row.tobytes())
        for call in calls
        for problem, row in zip(call.problems, call.rows, strict=True)
    )
    places = {key: place for place, key in enumerate(keys)}
    wanted = zip(problems, rows, strict=True)
    return np.array([places.get((problem, row.tobytes()), -1) for problem, row in wanted], int)
