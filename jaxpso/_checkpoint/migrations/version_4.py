"""Reads a checkpoint of format version 4, as release 1.3.0 wrote it, into that of version 5.

Version 4 stored a memory and a board by the position of each array, and a fit's evaluations as
those that its steps did not spend. The positions are those of the present fields, except for
what `version_5.names` takes back, and a test keeps them so.
"""

import re

import numpy as np

from jaxpso._checkpoint.arrays import UNDER_NOISE
from jaxpso._checkpoint.manifest import Manifest, SavedProbe
from jaxpso._checkpoint.migrations import version_5
from jaxpso._checkpoint.migrations.current_run import CurrentRun
from jaxpso._engine.engine import Arrays
from jaxpso._engine.stored import MEMORY

# The state of a fit gained these fields in version 5. They start at zero.
_NEW_IN_FITS = "memory-search-is_in_order", "memory-search-scans"


def manifest(old: Manifest) -> Manifest:
    """Records that the run was in JAX's precision whatever its data, and whether it has errors.

    A fit that comes from version 3 has none. It is known by its number of particles.
    """
    plan = old["plan"]
    return old | {"plan": plan | {"follows_data": False, "has_errors": not plan["n_particles"]}}


def arrays(old: Arrays, manifest: Manifest, current: CurrentRun) -> Arrays:
    """Names the arrays of the memory and the board, and counts a fit's evaluations directly."""
    new = {
        name: array for name, array in old.items() if not re.fullmatch(r"(memory|board)_\d+", name)
    }
    memory = [name for name in version_5.names(current) if name.startswith(MEMORY)]
    added = [name for name in memory if name.startswith(_NEW_IN_FITS)]
    named = _by_name(old, "memory", [name for name in memory if name not in added])
    new |= named | _by_name(old, "board", current.board)
    for name in added if named else ():
        new[name] = np.zeros(len(old["running"]), current.state[name].dtype)

    if "norm" in old:
        new["n_evals"] = old["steps"] * current.step_size - new.pop("spared_calls")
        new["converged"] = old["steps"] > 0  # In version 4, any finite fit succeeded.
    if "history_n_evals" in current.summary and "history_cost" in old:
        new["history_n_evals"] = _spread_evenly(new)
    manifest["probes"] += _probes_with_data(old, manifest["probes"], current)
    return new


def _spread_evenly(saved: Arrays) -> np.ndarray:
    """Returns the history's counts of evaluations, which version 4 lacked.

    Each step gets an equal part of the last count.
    """
    total = saved.get("n_evals", 0) - saved.get("spared_calls", 0)
    steps = np.maximum(saved["steps"], 1)
    taken = np.minimum(np.arange(1, saved["history_cost"].shape[1] + 1), steps[:, None])
    return np.round(taken * (total / steps)[:, None]).astype(np.int32)


def _by_name(old: Arrays, kind: str, names: list[str]) -> Arrays:
    """Returns the numbered arrays of a `kind` under `names`, or none if their counts differ."""
    count = sum(bool(re.fullmatch(rf"{kind}_\d+", name)) for name in old)
    if count != len(names):
        return {}
    return {name: old[f"{kind}_{i}"] for i, name in enumerate(names)}


def _probes_with_data(
    saved: Arrays, probes: list[SavedProbe], current: CurrentRun
) -> list[SavedProbe]:
    """Returns a probe at the first best point with a finite cost, if `probes` have no such cost.

    Version 4 probed only the first problem, which may have had no data. A front and a noisy run get
    none, since they have no one cost to compare.
    """
    values = [np.ravel(v) for probe in probes if not probe["function"] for v in probe["values"]]
    has_cost = np.isfinite(saved["best_cost"])
    is_noisy = any(name.startswith(UNDER_NOISE) for name in current.summary)
    is_one_number = "front_x" not in saved and not is_noisy
    if any(np.isfinite(at_point).any() for at_point in values) or not (
        is_one_number and has_cost.any()
    ):
        return []
    row = int(has_cost.argmax())
    probe: SavedProbe = {
        "function": 0,
        "problem": current.share.swarms[row] // current.share.per_problem,
        "points": [saved["best_x"][row].tolist()],
        "values": [[float(saved["best_cost"][row])]],
        "cost_alone": True,
        "rounded": True,
    }
    return [probe]
