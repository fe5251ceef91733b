"""Checks what the user's functions return, and reduces it to one number a candidate."""

import dataclasses
import math
from types import ModuleType
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Role:
    """What a function is to the problem."""

    name: Literal["fun", "constraints", "equalities"]
    sign: int = 1  # of the cost: -1 to maximize
    tolerance: float = 0.0  # of an equality

    def reduce(self, returned: Any, xp: ModuleType, n_points: int | None = None) -> Any:
        """The cost or the summed violation: of one point, or of `n_points` along a leading axis."""
        batch = () if n_points is None else (n_points,)
        if self.name == "fun":
            if n_points is None and isinstance(returned, tuple):
                raise TypeError(
                    f"fun must return one number, but returned a tuple of {len(returned)}."
                )
            cost = self._real(returned, xp)
            if cost.size != math.prod(batch):
                wanted = f"one number for each of {n_points} points" if batch else "one number"
                raise ValueError(f"fun must return {wanted}, but returned shape {cost.shape}.")
            return self.sign * cost.reshape(batch)

        totals = []
        for part in self._parts(returned, n_points):
            values = self._real(part, xp)
            if values.shape[: len(batch)] != batch:
                raise ValueError(
                    f"{self.name} must return one row for each of {n_points} points, "
                    f"but returned shape {values.shape}."
                )
            excess = xp.abs(values) - self.tolerance if self.name == "equalities" else values
            totals.append(xp.maximum(excess, 0).sum(tuple(range(len(batch), values.ndim))))
        return sum(totals) if totals else xp.zeros(batch, np.float32)

    def _parts(self, returned: Any, n_points: int | None) -> list[Any]:
        if n_points is not None and isinstance(returned, list) and len(returned) == n_points:
            return [returned]
        return jax.tree.leaves(returned, is_leaf=lambda part: part is None)

    def _real(self, returned: Any, xp: ModuleType) -> Any:
        if xp is np and type(returned) is np.ndarray and returned.dtype == float:
            return returned
        try:
            values = xp.asarray(returned)
        except (TypeError, ValueError):
            values = np.asarray(None)
        kinds = [jnp.floating, jnp.integer, *([jnp.bool_] if self.name == "fun" else [])]
        if not any(jnp.issubdtype(values.dtype, kind) for kind in kinds):
            found = type(returned).__name__ if values.dtype == object else values.dtype
            found = "None" if returned is None else found
            raise TypeError(f"{self.name} must return real numbers, but returned {found}.")
        wide = xp is np or values.dtype.itemsize == 8
        return values.astype(np.float64 if wide else np.float32)
