"""The names under which arrays are stored. They are the format, whatever the code calls them.

Every array has a row for each swarm.
"""

from typing import Any

import jax
import numpy as np

from jaxpso._run.findings import Findings
from jaxpso._run.fit_loop import FitRun
from jaxpso._run.loop import Run

Arrays = dict[str, np.ndarray]

# Of all swarms. The right side says where `Findings` has it.
_RESULTS = {
    "best_x": "record.position",
    "best_cost": "record.score.cost",
    "best_violation": "record.score.violation",
    "steps": "steps",
    "status": "status",
    "spared_calls": "n_spared",
    "n_evals": "n_evals",  # of fits; see `to_stored`
    "finalists": "finalists",
    "norm": "norm",
    "n_points": "n_points",
    "converged": "has_converged",
    "stderr": "errors.stderr",
    "covariance": "errors.covariance",
    "front_x": "archive.position",
    "front_costs": "archive.costs",
    "front_violation": "archive.violation",
    "history_cost": "frames.cost",
    "history_best_x": "frames.best_position",
    "history_positions": "frames.position",
    "history_velocities": "frames.velocity",
}
# Of the swarms that were running. The right side says where a `Run` has it.
_PARTICLES = {
    "positions": "state.swarm.position",
    "velocities": "state.swarm.velocity",
    "costs": "state.swarm.score.cost",
    "violations": "state.swarm.score.violation",
    "personal_best_x": "state.swarm.best_position",
    "personal_best_cost": "state.swarm.best_score.cost",
    "personal_best_violation": "state.swarm.best_score.violation",
    "personal_best_age": "state.swarm.best_age",
    "constraint_scales": "state.ranking.scales",
    "first_slack": "state.ranking.first_slack",
    "leader_x": "state.ranking.record.position",
    "leader_cost": "state.ranking.record.score.cost",
    "leader_violation": "state.ranking.record.score.violation",
    "idle_steps": "counters.idle",
}
# Of the fits that were running. The right side says where a `FitRun` has it.
_FITS = {
    "idle_steps": "counters.idle",
    "in_order": "state.search.is_in_order",
    "scan_due": "state.search.scans.is_due",
    "idle_scans": "state.search.scans.n_idle",
    "rough": "state.search.scans.is_rough",
    "outlier": "state.search.scans.has_outlier",
}
BOARD = "board_"  # and a number: what cooperating swarms know in common, likewise
MEMORY = "memory_"  # and a number: a method's own arrays, in the order of its pytree's leaves


def results(findings: Findings) -> Arrays:
    return _named(findings, _RESULTS)


def to_stored(named: Arrays, step_size: int) -> Arrays:
    """A fit's count of evaluations is stored as a swarm's is: as what its steps did not spend."""
    stored = dict(named)
    if "n_evals" in stored:
        stored["spared_calls"] = stored["steps"] * step_size - stored.pop("n_evals")
    return stored


def from_stored_fits(stored: Arrays, step_size: int) -> Arrays:
    named = dict(stored)
    if "spared_calls" in named:
        named["n_evals"] = named["steps"] * step_size - named.pop("spared_calls")
        named.setdefault("converged", named["steps"] > 0)  # up to 1.3.0, any finite fit succeeded
    return named


def results_only(saved: Arrays) -> Arrays:
    return {name: array for name, array in saved.items() if name in _RESULTS}


def particles(run: Run | FitRun) -> Arrays:
    if isinstance(run, FitRun):
        named = _named(run, _FITS)
        search: Any = run.state.search
        memory = run.state._replace(search=search and search._replace(is_in_order=None, scans=None))
    else:
        named = _named(run, _PARTICLES)
        memory = run.state.swarm.memory
    return named | {f"{MEMORY}{i}": array for i, array in enumerate(jax.tree.leaves(memory))}


def fill(targets: Arrays, saved: Arrays, rows: Any = slice(None)) -> None:
    """Copies `rows` of each saved array into the one of its name. A history may have grown."""
    for name in targets.keys() & saved.keys():
        source = saved[name][rows]
        target = targets[name]
        if name.startswith("history"):
            length = min(source.shape[1], target.shape[1])
            source = source[:, :length]
            target = target[:, :length]
        target[: len(source)] = source


def fitting(saved: Arrays, targets: Arrays) -> Arrays:
    """`saved` without its method's memory, unless that has the form that the method has today."""

    def form(arrays: Arrays) -> dict[str, Any]:
        return {
            name: (a.shape[1:], a.dtype) for name, a in arrays.items() if name.startswith(MEMORY)
        }

    fits = form(saved) == form(targets)
    return {name: array for name, array in saved.items() if fits or not name.startswith(MEMORY)}


def _named(tree: Any, places: dict[str, str]) -> Arrays:
    def part(place: str) -> Any:
        found = tree
        for name in place.split("."):
            found = None if found is None else getattr(found, name)
        return found

    return {name: array for name, place in places.items() if (array := part(place)) is not None}
