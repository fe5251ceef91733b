"""Reads a checkpoint of format version 5, as release 2.0.0 wrote it, into that of version 6.

Only noisy runs differ. Version 5 kept the method's memory inside that of a descent, and had no
shortlist. The stored best point becomes the favourite and the guess of one, so that it is in every
later race. The descent starts afresh from the winner of the next.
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
    return old


def arrays(old: Arrays, manifest: dict[str, Any], today: Today) -> Arrays:
    new = {
        name.replace(_OF_THE_METHOD, "memory"): array
        for name, array in old.items()
        if not name.startswith(_OF_THE_DESCENT)
    }
    n_rows = len(old["best_x"])
    for name, like in today.findings.items():
        if name.startswith(OUTLOOK):
            new[name] = np.zeros((n_rows, *like.shape), like.dtype)
    if f"{OUTLOOK}-standard_error" in new:
        new[f"{OUTLOOK}-standard_error"][:] = np.nan
    if f"{_SHORTLIST}-guess" in new:
        for part in ("favourite-point", "survivors", "guess"):
            new[f"{_SHORTLIST}-{part}"][:] = old["best_x"][..., None]
        new[f"{_SHORTLIST}-behind"][:, 1:] = np.inf
    return new
