"""The names under which a summary is stored. They are the format, whatever the code calls them.

Beside these, a save has what `Engine.save` gives for the searches in the array "running", the board
of cooperating swarms, the points that have been seen in a discrete space, and a count of calls.
"""

from jaxpso._engine.engine import Arrays
from jaxpso._engine.stored import by_path, by_table
from jaxpso._engine.summary import Summary

BOARD = "board"  # This is the prefix of the board's arrays.
UNDER_NOISE = "outlook"  # This is the prefix of `Summary.under_noise`.

# This maps each stored name to the path of its array in a `Summary`.
_RESULTS = {
    "best_x": "record.position",
    "best_cost": "record.score.cost",
    "best_violation": "record.score.violation",
    "steps": "steps",
    "status": "status",
    "spared_calls": "n_spared",
    "n_evals": "n_evals",
    "norm": "norm",
    "n_points": "n_points",
    "converged": "has_converged",
    "stderr": "errors.stderr",
    "covariance": "errors.covariance",
    "front_x": "archive.position",
    "front_costs": "archive.costs",
    "front_violation": "archive.violation",
    "history_cost": "frames.cost",
    "history_violation": "frames.violation",
    "history_n_evals": "frames.n_evals",
    "history_best_x": "frames.best_position",
    "history_positions": "frames.position",
    "history_velocities": "frames.velocity",
}


def results(summary: Summary) -> Arrays:
    """Returns the arrays of `summary` by their stored names, without copying them."""
    return by_table(summary, _RESULTS) | by_path(UNDER_NOISE, summary.under_noise)


def results_only(saved: Arrays) -> Arrays:
    """Returns the saved arrays that belong to a summary, except for those under noise."""
    return {name: array for name, array in saved.items() if name in _RESULTS}
