"""What a migration may know of the call that resumes, where an old format did not store it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxpso._engine.tiles import Share


class Today(NamedTuple):
    share: Share
    step_size: int
    n_stages: int  # of the default's plan
    n_functions: int
    wants_keys: bool
    calls_python: bool
    # The shapes of one search, in the order of the leaves of their pytrees.
    summary: dict[str, Any]
    state: dict[str, Any]
    board: list[str]
    # Maps positions, shaped (searches, dimensions, count), to the points that they stand for.
    snapped: Callable[[Any], Any]
