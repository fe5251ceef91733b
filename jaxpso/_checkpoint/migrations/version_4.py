"""Reads a checkpoint of format version 4, as release 1.3.0 wrote it, into that of version 5.

Version 4 stored a memory and a board by the position of each array, and a fit's evaluations as
those that its steps did not spend. The positions are those of today's fields, but for what
`version_5.names` takes back, and a test keeps them so.
"""

import re
from typing import Any

import numpy as np

from jaxpso._checkpoint.arrays import UNDER_NOISE
from jaxpso._checkpoint.migrations import version_5
from jaxpso._checkpoint.migrations.today import Today
from jaxpso._engine.engine import Arrays
from jaxpso._engine.stored import MEMORY

_NEW_IN_FITS = "memory-search-is_in_order", "memory-search-scans"


def manifest(old: dict[str, Any]) -> dict[str, Any]:
    """Runs were in JAX's precision, whatever their data. Fits of version 3 had no errors."""
    plan = old["plan"]
    return old | {"plan": plan | {"follows_data": False, "has_errors": not plan["n_particles"]}}


def arrays(old: Arrays, manifest: dict[str, Any], today: Today) -> Arrays:
    new = {
        name: array for name, array in old.items() if not re.fullmatch(r"(memory|board)_\d+", name)
    }
    memory = [name for name in version_5.names(today) if name.startswith(MEMORY)]
    added = [name for name in memory if name.startswith(_NEW_IN_FITS)]
    named = _by_name(old, "memory", [name for name in memory if name not in added])
    new |= named | _by_name(old, "board", today.board)
    for name in added if named else ():
        new[name] = np.zeros(len(old["running"]), today.state[name].dtype)

    if "norm" in old:
        new["n_evals"] = old["steps"] * today.step_size - new.pop("spared_calls")
        new["converged"] = old["steps"] > 0  # any finite fit succeeded
    if "history_n_evals" in today.summary and "history_cost" in old:
        new["history_n_evals"] = _spread_evenly(new)
    manifest["probes"] += _probes_with_data(old, manifest["probes"], today)
    return new


def _spread_evenly(saved: Arrays) -> np.ndarray:
    """History had no counts of evaluations, so each step gets an equal part of the last count."""
    total = saved.get("n_evals", 0) - saved.get("spared_calls", 0)
    steps = np.maximum(saved["steps"], 1)
    taken = np.minimum(np.arange(1, saved["history_cost"].shape[1] + 1), steps[:, None])
    return np.round(taken * (total / steps)[:, None]).astype(np.int32)


def _by_name(old: Arrays, kind: str, names: list[str]) -> Arrays:
    """Nothing if there are more or fewer arrays than names."""
    count = sum(bool(re.fullmatch(rf"{kind}_\d+", name)) for name in old)
    if count != len(names):
        return {}
    return {name: old[f"{kind}_{i}"] for i, name in enumerate(names)}


def _probes_with_data(saved: Arrays, probes: list[Any], today: Today) -> list[dict[str, Any]]:
    """Only the first problem was probed. If it had no data, the next best point is a probe."""
    values = [np.ravel(v) for probe in probes if not probe["function"] for v in probe["values"]]
    has_cost = np.isfinite(saved["best_cost"])
    is_noisy = any(name.startswith(UNDER_NOISE) for name in today.summary)
    is_one_number = "front_x" not in saved and not is_noisy
    if any(np.isfinite(own).any() for own in values) or not (is_one_number and has_cost.any()):
        return []
    row = int(has_cost.argmax())
    probe = {"function": 0, "problem": today.share.swarms[row] // today.share.per_problem}
    point = {
        "points": [saved["best_x"][row].tolist()],
        "values": [[float(saved["best_cost"][row])]],
    }
    return [probe | point | {"cost_alone": True, "rounded": True}]
