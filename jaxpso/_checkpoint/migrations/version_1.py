"""Reads a checkpoint of format version 1, as release 1.0.0 wrote it, into that of version 2."""

from typing import Any

import numpy as np

from jaxpso._checkpoint.migrations.current_run import CurrentRun
from jaxpso._engine.engine import Arrays

_MOST_BESTS = 8  # A traced function is probed at the best points of up to this many swarms.
_ITERATIONS = "max_iter (or max_evals)"  # Version 1 kept the budget as a setting of this name.
# This maps each new name to the old ones: for the swarms that had ended, and for the running ones.
_RESULTS = {
    "best_x": ("record-position", "flight-record-position"),
    "best_cost": ("record-score-cost", "flight-record-score-cost"),
    "best_violation": ("record-score-violation", "flight-record-score-violation"),
    "steps": ("sweeps", "tally-sweeps"),
    "status": ("status", "tally-status"),
    "history_cost": ("frames-cost",) * 2,
    "history_best_x": ("frames-best_position",) * 2,
    "history_positions": ("frames-position",) * 2,
    "history_velocities": ("frames-velocity",) * 2,
}
# This maps each new name to the old one, for the arrays that only running swarms had.
_PARTICLES = {
    "positions": "flight-swarm-position",
    "velocities": "flight-swarm-velocity",
    "costs": "flight-swarm-score-cost",
    "violations": "flight-swarm-score-violation",
    "personal_best_x": "flight-swarm-best_position",
    "personal_best_cost": "flight-swarm-best_score-cost",
    "personal_best_violation": "flight-swarm-best_score-violation",
    "personal_best_age": "flight-swarm-best_age",
    "first_slack": "flight-first_slack",
    "leader_x": "flight-record-position",
    "leader_cost": "flight-record-score-cost",
    "leader_violation": "flight-record-score-violation",
    "idle_steps": "tally-idle",
}
# These are the last parts of the names in a method's memory, in the order of its leaves. Those of
# `Auto` are left out: its particles go on from their bests, by the present rules.
_MEMORY_ORDER = ("memory", "exemplars", "failures", "covariance", "basis", "born", "unseen")


def manifest(old: dict[str, Any]) -> dict[str, object]:
    """Renames the methods, takes the budget out of the settings, and converts the probes."""
    settings = dict(old["settings"])
    n_iter = int(settings.pop(_ITERATIONS))
    n_particles = int(settings["method.n_particles"])
    for name, value in list(settings.items()):
        if name in settings and value in ("Team", "Gaussian"):
            settings = {
                key: text for key, text in settings.items() if not key.startswith(f"{name}.")
            }
            settings |= {name: "Auto", f"{name}.n_particles": str(n_particles)}
        elif value == "Restarter":
            settings[name] = "Restarting"
            del settings[f"{name}.n_particles"]
    if settings["x0"] != "None":
        settings["spread"] = None  # A finite box ignored the spread, so any will do.
    probes = [
        {"function": place, "summed": True, "rounded": True, **witness}
        for place, witness in enumerate(old["witnesses"])
    ]
    plan = {"max_iter": None, "max_evals": None, "n_particles": n_particles, "iterations": n_iter}
    return {
        "settings": settings,
        "plan": plan,
        "iterations": n_iter,
        "tiling": old["tiling"],
        "probes": probes,
        "machine": None,
    }


def arrays(old: Arrays, manifest: dict[str, Any], current: CurrentRun) -> Arrays:
    """Joins the swarms that had ended with the started tiles of the wave that was running.

    Version 1 kept the two apart, and had an axis for the tiles.
    """
    if "first_swarm" not in old:
        return old
    tile, _ = manifest["tiling"]
    first_row = int(old["first_swarm"]) - current.share.swarms.start
    rows = (np.flatnonzero(old["sweeps"])[:, None] * tile + np.arange(tile)).ravel()
    real = first_row + rows < len(current.share.swarms)

    def running(name: str) -> Any:
        """Returns the array `name` with a row for each running swarm, or None if it is absent."""
        stacked = old.get(f"blocks-{name}")
        return None if stacked is None else stacked.reshape(-1, *stacked.shape[2:])[real]

    new: Arrays = {"first_running": np.array(first_row)}
    for name, (in_ended, in_running) in _RESULTS.items():
        parts = [
            part for part in (old.get(f"ended-{in_ended}"), running(in_running)) if part is not None
        ]
        if parts:
            new[name] = np.concatenate(parts)
    new |= {name: array for name, was in _PARTICLES.items() if (array := running(was)) is not None}
    memory = {
        name.rpartition("-")[2]: name
        for name in old
        if name.startswith("blocks-flight-swarm-memory")
    }
    if "noise" not in memory:
        names = [memory[last].removeprefix("blocks-") for last in _MEMORY_ORDER if last in memory]
        new |= {f"memory_{i}": running(name) for i, name in enumerate(names)}
    if "violations" in new:  # Version 1 did not scale them.
        new["constraint_scales"] = np.ones((len(new["violations"]), 1, 1))
    if not current.wants_keys:
        most = 1 if current.calls_python else _MOST_BESTS
        manifest["probes"] += _probes_of_bests(new, current.n_functions, most)
    return new


def _probes_of_bests(saved: Arrays, n_functions: int, most: int) -> list[dict[str, object]]:
    """Returns probes at up to `most` feasible best points, made from their saved scores.

    Version 1 had no probes there.
    """
    feasible = np.isfinite(saved["best_cost"]) & (saved.get("best_violation", 0) == 0)
    chosen = np.flatnonzero(feasible)[np.argsort(saved["best_cost"][feasible])][:most]
    shared = {"points": saved["best_x"][chosen].tolist(), "summed": True, "rounded": True}
    values = [saved["best_cost"][chosen].tolist(), *[[0.0] * len(chosen)] * (n_functions - 1)]
    return [{"function": i, "values": v, **shared} for i, v in enumerate(values) if len(chosen)]
