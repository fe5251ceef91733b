"""What a migration may know of the call that resumes, where an old format did not store it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpso._engine.tiles import Share


class CurrentRun(NamedTuple):
    """Facts about the call that resumes, which `Checkpoint` hands to every migration.

    Attributes:
        share: The searches that this process runs.
        step_size: The most evaluations that a search makes in a step.
        n_stages: The number of stages in the default method's plan, or 1 for any other method.
        n_functions: The number of functions: the objective and the constraints.
        wants_keys: Whether a traced function takes a key, and so is noisy.
        calls_python: Whether any function is plain Python.
        summary: The shapes of one search's summary, by their stored names.
        state: The shapes of what `Engine.save` gives for one search, in the order of their pytree.
        board: The stored names of the board's arrays, in the order of their pytree.
        snapped: Maps positions, as (searches, dimensions, count), to their candidates.
    """

    share: Share
    step_size: int
    n_stages: int
    n_functions: int
    wants_keys: bool
    calls_python: bool
    # The leaves of these two are `jax.ShapeDtypeStruct`s, which have only a shape and a dtype.
    summary: dict[str, Any]
    state: dict[str, Any]
    board: list[str]
    snapped: Callable[[np.ndarray], np.ndarray]
