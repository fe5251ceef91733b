"""The types of what jaxpso.json holds. Their keys are part of the stored format."""

from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict


class SavedProbe(TypedDict):
    """The values of one function at some points, by which `probes.py` recognizes it.

    Attributes:
        function: The index of the function in the call. The objective is 0.
        problem: The problem of `each` that the values belong to. If it is absent, that is 0.
        points: The points, as rows.
        values: For each point, a list of the function's values.
        summed: Whether a constraint's values are its violation.
        cost_alone: Whether the constraints of an `Outcome` are left out.
        rounded: Whether the values were computed inside the loop, which may round differently.

    Only a migration sets the last three.
    """

    function: int
    problem: NotRequired[int]
    points: list[list[float]]
    values: list[list[float]]
    summed: NotRequired[bool]
    cost_alone: NotRequired[bool]
    rounded: NotRequired[bool]


class Manifest(TypedDict, total=False):
    """What identifies a run. `Checkpoint` writes and compares it, and older formats lack parts.

    Attributes:
        format_version: The version of the format that the file was written in.
        settings: What `identity.settings` gives, and the counts of swarms, devices and processes.
            A migration may set one to None, which agrees with any value.
        plan: The budget and the size that the method was first planned for, and how the release
            that began the run planned it. `Checkpoint.earlier` reads this.
        iterations: The `Plan.n_budgeted` of the last call.
        tiling: The fields of a `Tiling`, or None before the first save.
        probes: The values of the functions at some points.
        machine: The machine that computed those values, or None if that is not known.
        returns: The fields of the `Shapes` that plain Python returns.
        objects: Checksums of the objects in `args`, at the start of the call and at the save.
    """

    format_version: int
    settings: dict[str, Any]
    plan: dict[str, Any]
    iterations: int
    tiling: Sequence[int] | None
    probes: list[SavedProbe]
    machine: str | None
    returns: Sequence[Any]
    objects: list[str]
