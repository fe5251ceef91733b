"""Reads a checkpoint of format version 5, as release 2.0.0 wrote it, into that of version 6.

Only noisy swarms differ. Version 5 kept the method's memory inside that of a descent, and had no
shortlist. Its best point and its seven finalists fill one, so that they are all in the next race.
The descent starts afresh from the winner of that.
"""

from typing import Any

import numpy as np

from jaxpso._checkpoint.arrays import OUTLOOK
from jaxpso._checkpoint.migrations.today import Today
from jaxpso._engine.engine import Arrays

_OF_THE_METHOD = "memory-explorer"
_OF_THE_DESCENT = "memory-search", "memory-repair", "finalists"
_SHORTLIST = f"{OUTLOOK}-shortlist"


def manifest(old: dict[str, Any]) -> dict[str, Any]:
    """Its runs kept fewer calls for their last draws, and may have spent the others."""
    return old | {"plan": old["plan"] | {"has_races": False}}


def arrays(old: Arrays, manifest: dict[str, Any], today: Today) -> Arrays:
    if f"{_SHORTLIST}-guesses" not in today.findings:  # it is no noisy swarm
        return old
    new = {
        name.replace(_OF_THE_METHOD, "memory"): array
        for name, array in old.items()
        if not name.startswith(_OF_THE_DESCENT)
    }
    for name, like in today.findings.items():
        if name.startswith(OUTLOOK):
            new[name] = np.zeros((len(old["best_x"]), *like.shape), like.dtype)
    new[f"{OUTLOOK}-standard_error"][:] = np.nan

    best = old["best_x"][..., None]
    finalists = today.snapped(old["finalists"]) if "finalists" in old else best.repeat(7, axis=2)
    points = np.concatenate([best, finalists], axis=2)
    new[f"{_SHORTLIST}-favourite-point"][:] = best
    new[f"{_SHORTLIST}-guesses"][:] = points[..., ::2]
    new[f"{_SHORTLIST}-survivors"][:] = points[..., 1::2]
    return new
