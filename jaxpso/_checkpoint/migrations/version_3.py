"""Reads a checkpoint of format version 3, as release 1.2.0 wrote it, into that of version 4.

Only fits differ. Version 3 ran each as a swarm, and kept no Jacobian. So one that was running
descends again from its best point, and the errors of all are worked out at the end of the run.
"""

import numpy as np

from jaxpso._checkpoint.arrays import results_only
from jaxpso._checkpoint.manifest import Manifest
from jaxpso._checkpoint.migrations.current_run import CurrentRun
from jaxpso._engine.engine import Arrays


def manifest(old: Manifest) -> Manifest:
    """Gives a fit the settings of `Multistart`, which has taken the place of its old method."""
    if old["settings"].get("method") != "LevenbergMarquardt":
        return old
    kept = {name: value for name, value in old["settings"].items() if "method" not in name}
    # None agrees with any value. Iterations were of another size, so max_evals gave other numbers.
    sizes = dict.fromkeys(("method.n_candidates", "method.n_steps", "cooperate"))
    return old | {
        "settings": kept | {"method": "Multistart"} | sizes,
        "iterations": old["iterations"] if old["plan"]["max_evals"] is None else 0,
    }


def arrays(old: Arrays, manifest: Manifest, current: CurrentRun) -> Arrays:
    """Keeps only the results of a fit, and adds those that version 4 has.

    An iteration made `n_particles` evaluations, and in version 4 makes at most `step_size`. The
    difference is stored as spared calls, so that the count of evaluations stays the same.
    """
    if "norm" in old or "norm" not in current.summary:
        return old
    n_more = current.step_size - manifest["plan"]["n_particles"]
    new = results_only(old)
    new["norm"] = np.sqrt(old["best_cost"])
    new["n_points"] = np.zeros_like(old["steps"])
    new["spared_calls"] = old.get("spared_calls", 0) + old["steps"] * n_more
    for name in new.keys() & {"history_positions", "history_velocities"}:
        new[name] = new[name][:, :, :1]  # Only the first descent keeps its history.
    return new
