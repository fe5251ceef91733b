"""The fields of the engine of fits, which are all that an iteration needs of it.

`loop.py` and `ask_tell.py` compute with this class. `engine.py` builds on all three.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpso._engine.engine import Engine
from jaxpso._fit.local.model import FitModel
from jaxpso._fit.setup import FitSetup
from jaxpso._inputs import each
from jaxpso._inputs.each import Each
from jaxpso._jax.trees import static, struct


@struct
class BaseFitEngine(Engine):
    """The data of a `FitEngine`, without the methods that run it."""

    setup: FitSetup
    # This is `Placement.busy_bytes`, so None stands for a CPU. It affects only speed.
    busy_bytes: int | None = static(default=None)
    # If this is true, differences stand in for derivatives that are not finite.
    repairs: bool = static(default=True)

    def in_columns(self) -> Self:
        """Returns this engine with the fits on the last axis of its arrays.

        The objective keeps its `Each` leaves, since `FitModel` maps over them itself.
        """
        box = each.map_each(lambda column: column.rows[..., 0].T, self.setup.box)
        guesses, stopping, key_words = (
            jax.tree.map(_fits_last, tree)
            for tree in (self.setup.guesses, self.stopping, self.key_words)
        )
        setup = dataclasses.replace(self.setup, box=box, guesses=guesses)
        return dataclasses.replace(self, setup=setup, stopping=stopping, key_words=key_words)

    @property
    def model(self) -> FitModel:
        """Returns the user's functions for a batch of fits. The engine must be `in_columns`."""
        return FitModel(self.objective, self.setup.box, self.busy_bytes, self.repairs)


def _fits_last(leaf: ArrayLike | Each) -> Array:
    """Gives `leaf` a last axis for the fits, which has length 1 if they all share it."""
    if isinstance(leaf, Each):
        return jnp.moveaxis(leaf.rows, 0, -1)
    return jnp.asarray(leaf)[..., None]
