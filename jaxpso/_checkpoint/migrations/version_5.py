"""Reads a checkpoint of format version 5, as release 2.0.0 wrote it, into that of version 6.

The default method had a coordinate search where it now anneals, and one stage fewer. Its strategy,
its differential evolution and its place in the plan are kept, and so is the point of a chain.

Under noise, version 5 kept the method's memory inside that of a descent, and had no
shortlist. Its best point and its seven finalists fill one, so that they are all in the next race.
The descent starts afresh from the winner of that.
"""

import re
from typing import Any

import numpy as np

from jaxpso._checkpoint.arrays import UNDER_NOISE
from jaxpso._checkpoint.migrations.today import Today
from jaxpso._engine.engine import Arrays

_OF_THE_METHOD = "memory-explorer"
_OF_THE_DESCENT = "memory-search", "memory-repair", "finalists"
_SHORTLIST = f"{UNDER_NOISE}-shortlist"
_OF_AN_OLD_CHAIN = "0-small_loss", "1-small_loss", "0-guides", "1-guides"
_STAGE = "memory-0-state-stage"
_IS_NEW = "memory-0-state-is_new"
_SECOND_METHOD = "memory-0-methods-1"
_THIRD_METHOD = "memory-0-methods-2"
_NEW_MEMORY = (
    *(f"memory-0-state-{field}" for field in ("position_at_window", "paid_until", "effort")),
    f"{_SECOND_METHOD}-known_record",
    "memory-history",
)
_NEW_IN_A_CHAIN = re.compile(
    r"memory-(\d|0-methods-1)-(n_idle|joint_allowance|experience|balance|penalty|survey)"
)
_N_GUIDES = 64


def manifest(old: dict[str, Any]) -> dict[str, Any]:
    """Its runs kept fewer calls for their last draws, and may have spent the others."""
    return old | {"plan": old["plan"] | {"has_races": False}}


def arrays(old: Arrays, manifest: dict[str, Any], today: Today) -> Arrays:
    is_noisy = f"{_SHORTLIST}-guesses" in today.summary
    new = _with_a_shortlist(old, today) if is_noisy else old
    new = {name: array for name, array in new.items() if not name.endswith(_OF_AN_OLD_CHAIN)}
    if "history_violation" in today.summary and "history_cost" in old:
        new["history_violation"] = _violations(old)
    return _in_the_new_plan(new, today) if _STAGE in new else new


def names(today: Today) -> list[str]:
    """Today's state as version 5 had it: the names of its arrays, in their order."""
    has_equalities = f"{_SECOND_METHOD}-balance-slopes" in today.state
    found = []
    for name in today.state:
        owner, _, field = name.rpartition("-")
        if name.startswith(_NEW_MEMORY) or (has_equalities and name.startswith(_SECOND_METHOD)):
            continue
        if owner == _SECOND_METHOD and field == "temperature":
            found += [f"{owner}-{old}" for old in ("steps", "additivity", "expected", "cursor")]
        elif field == "temperature" and f"{owner}-joint_allowance" in today.state:
            has_guides = today.state[f"{owner}-experience-earlier"].shape[-1] == _N_GUIDES
            found += [f"{owner}-small_loss", *[f"{owner}-guides"] * has_guides]
        elif not _NEW_IN_A_CHAIN.match(name):
            found.append(name.replace(_THIRD_METHOD, _SECOND_METHOD) if has_equalities else name)
    return found


def _violations(old: Arrays) -> np.ndarray:
    """The old history had none. They are NaN, except in the rows of the present best point."""
    violation = old["best_violation"][:, None]
    return np.where(old["history_cost"] == old["best_cost"][:, None], violation, np.nan)


def _in_the_new_plan(old: Arrays, today: Today) -> Arrays:
    """The old stages were a descent, a coordinate search, differential evolution, and restarts.

    One of the two in the middle could be missing.
    """
    has_coordinates = f"{_SECOND_METHOD}-additivity" in old
    has_differential = not has_coordinates or f"{_THIRD_METHOD}-points" in old
    new = {name: array for name, array in old.items() if not name.startswith(_SECOND_METHOD)}
    if not has_coordinates:
        for name in old.keys() - new.keys():
            new[name.replace(_SECOND_METHOD, _THIRD_METHOD)] = old[name]

    # Counted from the end, every stage has kept its place.
    stage = old[_STAGE]
    n_added = today.n_stages - (2 + has_coordinates + has_differential)
    new[_STAGE] = np.where(stage > 0, stage + n_added, 0).astype(stage.dtype)
    new[_IS_NEW] = old[_IS_NEW] | (has_coordinates & (stage == 1))
    return new


def _with_a_shortlist(old: Arrays, today: Today) -> Arrays:
    new = {
        name.replace(_OF_THE_METHOD, "memory"): array
        for name, array in old.items()
        if not name.startswith(_OF_THE_DESCENT)
    }
    for name, like in today.summary.items():
        if name.startswith(UNDER_NOISE):
            new[name] = np.zeros((len(old["best_x"]), *like.shape), like.dtype)
    new[f"{UNDER_NOISE}-standard_error"][:] = np.nan

    best = old["best_x"][..., None]
    finalists = today.snapped(old["finalists"]) if "finalists" in old else best.repeat(7, axis=2)
    points = np.concatenate([best, finalists], axis=2)
    new[f"{_SHORTLIST}-favourite-point"][:] = best
    new[f"{_SHORTLIST}-guesses"][:] = points[..., ::2]
    new[f"{_SHORTLIST}-survivors"][:] = points[..., 1::2]
    return new
