"""Moves points onto the equalities, for `keep_feasible`: no candidate would meet one by chance.

It calls only the constraints, which cost no evaluations. With their Jacobian J from differences,
each Newton step is the shortest that meets the equalities and the violated inequalities:

    x -= pinv(J) excess

in widths of the box. A coordinate that would leave the box is held on its wall.

Whole numbers cannot take such steps. Where the real numbers alone do not get there,
`whole_steps.py` moves those.
"""

import functools

import jax
import numpy as np

from jaxpso._evaluate.host.caller import Caller
from jaxpso._evaluate.host.whole_steps import Evaluate, by_whole_numbers
from jaxpso._evaluate.returns import Answer
from jaxpso._flat.box import Box

# A point that is still infeasible after this many Newton steps is given up.
_MOST_STEPS = 12
# One step is solved this many times, each time with more walls and constraints held.
_MOST_PASSES = 8
# This is the step of the finite differences, in widths of the box.
_DIFFERENCE = 1e-7
# That step is at least this share of |x|, so that it survives rounding far from the origin.
_LEAST_DIFFERENCE = 1e-11
# A step aims this far inside an inequality, in widths of the box.
_MARGIN = 1e-9
# The steps go on until each equality is within this share of its tolerance.
_SHARE_OF_TOLERANCE = 0.5
# The pseudoinverse drops singular values below this share of the largest. Constraints that are so
# nearly parallel count as one, or the error of the differences would cause a huge step.
_SINGULAR_CUTOFF = 1e-6


def projected(rows: np.ndarray, problem: int, constraints: list[Caller], box: Box) -> np.ndarray:
    """Returns `rows` moved onto the constraints. A row that cannot get there stays infeasible."""
    evaluate = functools.partial(_constraint_values, problem=problem, constraints=constraints)
    tolerance = constraints[0].role.tolerance
    box = jax.tree.map(np.asarray, box)
    rows = _by_real_numbers(rows, evaluate, tolerance, box)
    if box.integral is None:
        return rows
    values, is_equality = evaluate(rows)
    # Whole numbers move only for a point that misses the full tolerance.
    is_off = _is_off(values, is_equality, tolerance / _SHARE_OF_TOLERANCE)
    if is_off.any():
        stepped = [by_whole_numbers(row, evaluate, tolerance, box) for row in rows[is_off]]
        rows[is_off] = _by_real_numbers(np.array(stepped), evaluate, tolerance, box)
    return rows


def _is_off(values: np.ndarray, is_equality: np.ndarray, tolerance: float) -> np.ndarray:
    """Returns which points break an inequality, or miss an equality by too much.

    Too much is more than `_SHARE_OF_TOLERANCE` times `tolerance`. A point whose call has failed
    does not count, since nothing can be done for it.
    """
    breaks = np.where(is_equality, np.abs(values) > _SHARE_OF_TOLERANCE * tolerance, values > 0)
    return breaks.any(1) & np.isfinite(values).all(1)


def _by_real_numbers(
    rows: np.ndarray, evaluate: Evaluate, tolerance: float, box: Box
) -> np.ndarray:
    """Returns `rows` after Newton steps in their real coordinates, until they are feasible."""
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
        steps = np.maximum(_DIFFERENCE * widths, _LEAST_DIFFERENCE * np.abs(x)) * (widths > 0)
        # A difference goes backwards where a step forwards would leave the box.
        steps = np.clip(np.where(x + steps > high, x - steps, x + steps), low, high) - x
        probes = x[:, None] + np.eye(len(low)) * steps[:, None]
        moved, _ = evaluate(probes.reshape(-1, len(low)))
        if moved.shape[1] != values.shape[1]:  # All calls of a function have failed.
            break
        changes = np.nan_to_num(moved.reshape(*x.shape, -1) - values[:, None], posinf=0, neginf=0)
        jacobians = (changes * (widths / np.where(steps == 0, np.inf, steps))[..., None]).mT
        stepped = _newton_step(x, values, jacobians, is_equality, widths, *barriers)
        rows[due] = box.wrap(stepped.T).T
    return rows


def _newton_step(
    x: np.ndarray,
    values: np.ndarray,
    jacobians: np.ndarray,
    is_equality: np.ndarray,
    widths: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Returns the points after one Newton step, which stays between `low` and `high`.

    `jacobians` are shaped (points, values, coordinates), and are per width of the box. Each pass
    activates the inequalities that the linear model finds violated, solves for the shortest step,
    and holds the coordinates that have hit a wall.
    """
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
        inverse = np.linalg.pinv(matrix, _SINGULAR_CUTOFF)
        aim = point - widths * (inverse @ excess[..., None])[..., 0]
        point = np.clip(aim, low, high)
        is_free = is_free & (aim == point)
    return point + 0.0  # This turns -0.0 into 0.0, since points are looked up by their bytes.


def _widths(rows: np.ndarray, box: Box) -> np.ndarray:
    """Returns the width of each coordinate at `rows`, in the values that the functions get.

    A whole number gets 0, and so does not move.
    """
    widths = np.broadcast_to(np.asarray(box.scale)[:, 0], rows.shape)
    if box.logarithmic is not None:
        widths = np.where(np.asarray(box.logarithmic)[:, 0], widths * rows, widths)
    return widths if box.integral is None else np.where(np.asarray(box.integral)[:, 0], 0, widths)


def _constraint_values(
    rows: np.ndarray, problem: int, constraints: list[Caller]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the constraints at `rows` as (points, values), and which values are equalities.

    The values of a call that failed are NaN.
    """
    blocks = []
    for caller in constraints:
        vectors = [
            _vector(answer and caller.for_search(answer, 1))
            for answer in caller.answers(rows, problem)
        ]
        width = max(map(len, vectors))
        blocks.append([v if len(v) == width else np.full(width, np.nan) for v in vectors])
    kinds = [caller.role.name == "equalities" for caller in constraints]
    return np.hstack(blocks), np.repeat(kinds, [len(block[0]) for block in blocks])


def _vector(answer: Answer | None) -> np.ndarray:
    return np.zeros(0) if answer is None else answer.numbers()
