"""Reads a checkpoint of format version 2, as release 1.1.0 wrote it, into that of version 3."""

from typing import Any

import numpy as np

from jaxpso._checkpoint.manifest import Manifest
from jaxpso._checkpoint.migrations.current_run import CurrentRun
from jaxpso._engine.engine import Arrays


def manifest(old: dict[str, Any]) -> dict[str, Any]:
    """Adds what plain Python returns. Version 2 knew only the number of a front's costs."""
    return old | {"returns": [old.get("n_objectives") or 0]}


def arrays(old: Arrays, manifest: Manifest, current: CurrentRun) -> Arrays:
    """Lists the running swarms. In version 2 they were consecutive, from "first_running" on."""
    if "first_running" not in old:
        return old
    new = {name: array for name, array in old.items() if name != "first_running"}
    new["running"] = int(old["first_running"]) + np.arange(len(old.get("positions", ())))
    # The particles of `Auto` go on from their bests, by the present rules.
    if "Auto" in manifest["settings"].values():
        return {name: array for name, array in new.items() if not name.startswith("memory_")}
    return new
