"""Reads a checkpoint of format version 5, as release 2.0.0 wrote it, into that of version 6.

The default method of version 5 had one stage fewer, and a coordinate search where version 6
anneals. Its evolution strategy, its differential evolution and its place in the plan are kept, and
so is the point of an annealing chain.

Under noise, version 5 kept the method's memory inside that of a descent, and had no shortlist. Its
best point and its seven finalists fill one, so that they are all in the next race. The descent
starts afresh from the winner of that race.
"""

import re

import numpy as np

from jaxpso._checkpoint.arrays import UNDER_NOISE
from jaxpso._checkpoint.manifest import Manifest
from jaxpso._checkpoint.migrations.current_run import CurrentRun
from jaxpso._engine.engine import Arrays

# Under noise, version 5 stored the method's memory and the descent under these prefixes.
_OF_THE_METHOD = "memory-explorer"
_OF_THE_DESCENT = "memory-search", "memory-repair", "finalists"
_N_FINALISTS = 7  # Version 5 kept this many beside its best point.
_SHORTLIST = f"{UNDER_NOISE}-shortlist"
# Names with these endings are fields of an annealing chain that version 6 does not have.
_OF_AN_OLD_CHAIN = "0-small_loss", "1-small_loss", "0-guides", "1-guides"
# The default method stores its place in the plan, and the memories of its stages, under these.
_STAGE = "memory-0-state-stage"
_IS_NEW = "memory-0-state-is_new"
_SECOND_METHOD = "memory-0-methods-1"
_THIRD_METHOD = "memory-0-methods-2"
# These two match the names that version 5 did not have.
_NEW_MEMORY = (
    *(f"memory-0-state-{field}" for field in ("position_at_window", "paid_until", "effort")),
    f"{_SECOND_METHOD}-known_record",
    "memory-history",
)
_NEW_IN_A_CHAIN = re.compile(
    r"memory-(\d|0-methods-1)-(n_idle|joint_allowance|experience|balance|penalty|survey)"
)
# Version 5 had an array "guides" for a chain that keeps this many earlier points.
_N_GUIDES = 64


def manifest(old: Manifest) -> Manifest:
    """Records that the run was not planned with room for a last race.

    Version 5 kept fewer calls for its last draws, and may have spent the others.
    """
    return old | {"plan": old["plan"] | {"has_races": False}}


def arrays(old: Arrays, manifest: Manifest, current: CurrentRun) -> Arrays:
    """Adds the shortlist and the history of violations, and moves the default to its new plan."""
    is_noisy = f"{_SHORTLIST}-guesses" in current.summary
    new = _with_a_shortlist(old, current) if is_noisy else old
    new = {name: array for name, array in new.items() if not name.endswith(_OF_AN_OLD_CHAIN)}
    if "history_violation" in current.summary and "history_cost" in old:
        new["history_violation"] = _violations(old)
    return _in_the_new_plan(new, current) if _STAGE in new else new


def names(current: CurrentRun) -> list[str]:
    """Returns the names that version 5 had for the current run's state, in their order.

    Version 4 stored arrays by that order alone.
    """
    has_equalities = f"{_SECOND_METHOD}-balance-slopes" in current.state
    old_names = []
    for name in current.state:
        owner, _, field = name.rpartition("-")
        if name.startswith(_NEW_MEMORY) or (has_equalities and name.startswith(_SECOND_METHOD)):
            continue
        if owner == _SECOND_METHOD and field == "temperature":
            old_names += [f"{owner}-{old}" for old in ("steps", "additivity", "expected", "cursor")]
        elif field == "temperature" and f"{owner}-joint_allowance" in current.state:
            has_guides = current.state[f"{owner}-experience-earlier"].shape[-1] == _N_GUIDES
            old_names += [f"{owner}-small_loss", *[f"{owner}-guides"] * has_guides]
        elif not _NEW_IN_A_CHAIN.match(name):
            old_names.append(
                name.replace(_THIRD_METHOD, _SECOND_METHOD) if has_equalities else name
            )
    return old_names


def _violations(old: Arrays) -> np.ndarray:
    """Returns the history of violations, which version 5 lacked.

    It is NaN, except in the rows that have the cost of the saved best point.
    """
    violation = old["best_violation"][:, None]
    return np.where(old["history_cost"] == old["best_cost"][:, None], violation, np.nan)


def _in_the_new_plan(old: Arrays, current: CurrentRun) -> Arrays:
    """Returns the arrays of the default method with its stages numbered as in version 6.

    The old stages were a descent, a coordinate search, differential evolution, and restarts. One of
    the two in the middle could be missing. A swarm in the coordinate search begins its new stage
    afresh.
    """
    has_coordinates = f"{_SECOND_METHOD}-additivity" in old
    has_differential = not has_coordinates or f"{_THIRD_METHOD}-points" in old
    new = {name: array for name, array in old.items() if not name.startswith(_SECOND_METHOD)}
    if not has_coordinates:
        for name in old.keys() - new.keys():
            new[name.replace(_SECOND_METHOD, _THIRD_METHOD)] = old[name]

    # Counted from the end, every stage has kept its place.
    stage = old[_STAGE]
    n_added = current.n_stages - (2 + has_coordinates + has_differential)
    new[_STAGE] = np.where(stage > 0, stage + n_added, 0).astype(stage.dtype)
    new[_IS_NEW] = old[_IS_NEW] | (has_coordinates & (stage == 1))
    return new


def _with_a_shortlist(old: Arrays, current: CurrentRun) -> Arrays:
    """Returns the arrays of a noisy run with a shortlist, and without the old descent."""
    new = {
        name.replace(_OF_THE_METHOD, "memory"): array
        for name, array in old.items()
        if not name.startswith(_OF_THE_DESCENT)
    }
    for name, like in current.summary.items():
        if name.startswith(UNDER_NOISE):
            new[name] = np.zeros((len(old["best_x"]), *like.shape), like.dtype)
    new[f"{UNDER_NOISE}-standard_error"][:] = np.nan

    best = old["best_x"][..., None]
    finalists = (
        current.snapped(old["finalists"])
        if "finalists" in old
        else best.repeat(_N_FINALISTS, axis=2)
    )
    points = np.concatenate([best, finalists], axis=2)
    new[f"{_SHORTLIST}-favourite-point"][:] = best
    new[f"{_SHORTLIST}-guesses"][:] = points[..., ::2]
    new[f"{_SHORTLIST}-survivors"][:] = points[..., 1::2]
    return new
