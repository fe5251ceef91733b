"""Reads a checkpoint of format version 3, as release 1.2.0 wrote it, into that of version 4.

Only fits differ. Version 3 ran each as a swarm, and kept no Jacobian. So one that was running
descends again from its best point, and the errors of all are worked out at the end of the run.
"""

from typing import Any

import numpy as np

from jaxpso._checkpoint.arrays import results_only
from jaxpso._checkpoint.migrations.today import Today
from jaxpso._engine.engine import Arrays


def manifest(old: dict[str, Any]) -> dict[str, Any]:
    if old["settings"].get("method") != "LevenbergMarquardt":
        return old
    kept = {name: value for name, value in old["settings"].items() if "method" not in name}
    # None agrees with any value. Iterations were of another size, so max_evals gave other numbers.
    sizes = dict.fromkeys(("method.n_candidates", "method.n_steps", "cooperate"))
    return old | {
        "settings": kept | {"method": "Multistart"} | sizes,
        "iterations": old["iterations"] if old["plan"]["max_evals"] is None else 0,
    }


def arrays(old: Arrays, manifest: dict[str, Any], today: Today) -> Arrays:
    """An iteration made `n_particles` evaluations, and in version 4 makes at most `step_size`."""
    if "norm" in old or "norm" not in today.summary:
        return old
    n_more = today.step_size - manifest["plan"]["n_particles"]
    new = results_only(old)
    new["norm"] = np.sqrt(old["best_cost"])
    new["n_points"] = np.zeros_like(old["steps"])
    new["spared_calls"] = old.get("spared_calls", 0) + old["steps"] * n_more
    for name in new.keys() & {"history_positions", "history_velocities"}:
        new[name] = new[name][:, :, :1]  # the first descent
    return new
