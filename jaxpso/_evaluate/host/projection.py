"""Moves points onto the equalities, for `keep_feasible`: no candidate would meet one by chance.

It calls only the constraints, which cost no evaluations. With their Jacobian J from differences,
each Newton step is the shortest that meets the equalities and the violated inequalities:

    x -= pinv(J) excess

in widths of the box. A coordinate that would leave the box is held on its wall.

Whole numbers cannot take such steps. Where the real numbers alone do not get there,
`whole_steps.py` moves those.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxpso._evaluate.host.caller import Caller
from jaxpso._evaluate.host.whole_steps import Evaluate, by_whole_numbers
from jaxpso._evaluate.returns import Answer
from jaxpso._flat.box import Box

_MOST_STEPS = 12
_MOST_PASSES = 8  # of one step, each with more walls and constraints held
_DIFFERENCE = 1e-7  # in widths of the box
_MARGIN = 1e-9  # inside an inequality, likewise
_NEAR = 0.5  # of the tolerance


def projected(rows: np.ndarray, problem: int, constraints: list[Caller], box: Box) -> np.ndarray:
    """A row that cannot be brought there stays infeasible."""
    evaluate = functools.partial(_values, problem=problem, constraints=constraints)
    tolerance = constraints[0].role.tolerance
    box = jax.tree.map(np.asarray, box)
    rows = _by_reals(rows, evaluate, tolerance, box)
    if box.integral is None:
        return rows
    values, is_equality = evaluate(rows)
    is_off = _is_off(values, is_equality, tolerance / _NEAR)
    if is_off.any():
        stepped = [by_whole_numbers(row, evaluate, tolerance, box) for row in rows[is_off]]
        rows[is_off] = _by_reals(np.array(stepped), evaluate, tolerance, box)
    return rows


def _is_off(values: np.ndarray, is_equality: np.ndarray, tolerance: float) -> np.ndarray:
    """Which points break a constraint. Nothing can be done for one whose call has failed."""
    breaks = np.where(is_equality, np.abs(values) > _NEAR * tolerance, values > 0)
    return breaks.any(1) & np.isfinite(values).all(1)


def _by_reals(rows: np.ndarray, evaluate: Evaluate, tolerance: float, box: Box) -> np.ndarray:
    low, high = (side[:, 0] for side in box.limits)
    barriers = [side[:, 0] for side in box.barriers]
    rows = rows.copy()
    if box.integral is not None and box.integral.all():
        return rows
    due = np.arange(len(rows))
    for _ in range(_MOST_STEPS):
        values, is_equality = evaluate(rows[due])
        is_off = _is_off(values, is_equality, tolerance)
        due = due[is_off]
        values = values[is_off]
        if not len(due):
            break
        x = rows[due]
        widths = _widths(x, box)
        steps = np.maximum(_DIFFERENCE * widths, 1e-11 * np.abs(x)) * (widths > 0)
        steps = np.clip(np.where(x + steps > high, x - steps, x + steps), low, high) - x
        probes = x[:, None] + np.eye(len(low)) * steps[:, None]
        moved, _ = evaluate(probes.reshape(-1, len(low)))
        if moved.shape[1] != values.shape[1]:
            break
        changes = np.nan_to_num(moved.reshape(*x.shape, -1) - values[:, None], posinf=0, neginf=0)
        jacobians = (changes * (widths / np.where(steps == 0, np.inf, steps))[..., None]).mT
        stepped = _newton(x, values, jacobians, is_equality, widths, *barriers)
        rows[due] = box.wrap(stepped.T).T
    return rows


def _newton(
    x: np.ndarray,
    values: np.ndarray,
    jacobians: np.ndarray,
    is_equality: np.ndarray,
    widths: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """`jacobians` are shaped (points, values, coordinates)."""
    lengths = np.linalg.norm(jacobians, axis=2)
    lengths[lengths == 0] = np.inf
    normals = jacobians / lengths[..., None]
    distances = values / lengths + _MARGIN * ~is_equality
    point = x
    is_active = is_equality
    is_free = widths > 0
    for _ in range(_MOST_PASSES):
        shift = (point - x) / np.where(widths > 0, widths, 1)
        excess = distances + (normals @ shift[..., None])[..., 0]
        is_active = is_active | (excess > 0)
        matrix = normals * is_active[..., None] * is_free[:, None]
        aim = point - widths * (np.linalg.pinv(matrix, 1e-6) @ excess[..., None])[..., 0]
        point = np.clip(aim, low, high)
        is_free = is_free & (aim == point)
    return point + 0.0  # -0.0 has other bytes than 0.0


def _widths(rows: np.ndarray, box: Box) -> np.ndarray:
    """In the values that the functions get. A whole number has none, and so stays."""
    widths = np.broadcast_to(np.asarray(box.scale)[:, 0], rows.shape)
    if box.logarithmic is not None:
        widths = np.where(np.asarray(box.logarithmic)[:, 0], widths * rows, widths)
    return widths if box.integral is None else np.where(np.asarray(box.integral)[:, 0], 0, widths)


def _values(rows: np.ndarray, problem: int, constraints: list[Caller]) -> tuple[Any, np.ndarray]:
    """(points, values), with NaN where a call failed; and which of the values are equalities."""
    blocks = []
    for caller in constraints:
        own = [
            _vector(answer and caller.for_search(answer, 1))
            for answer in caller.answers(rows, problem)
        ]
        width = max(map(len, own))
        blocks.append([v if len(v) == width else np.full(width, np.nan) for v in own])
    kinds = [caller.role.name == "equalities" for caller in constraints]
    return np.hstack(blocks), np.repeat(kinds, [len(block[0]) for block in blocks])


def _vector(answer: Answer | None) -> np.ndarray:
    return np.zeros(0) if answer is None else answer.numbers()
