"""Reads a checkpoint of format version 2, as release 1.1.0 wrote it, into the present format."""

from typing import Any

import numpy as np

from jaxpso._checkpoint.arrays import MEMORY, Arrays


def manifest(old: dict[str, Any]) -> dict[str, Any]:
    """Of what plain Python returns, version 2 knew only the number of a front's costs."""
    return old | {"returns": [old.get("n_objectives") or 0]}


def arrays(old: Arrays, settings: dict[str, str]) -> Arrays:
    """Version 2 kept the particles of one run of swarms, from `first_running` on."""
    if "first_running" not in old:
        return old
    new = {name: array for name, array in old.items() if name != "first_running"}
    new["running"] = int(old["first_running"]) + np.arange(len(old.get("positions", ())))
    if "Auto" in settings.values():  # its particles go on from their bests, by the present rules
        return {name: array for name, array in new.items() if not name.startswith(MEMORY)}
    return new
