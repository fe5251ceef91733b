"""Checks what the user's functions return."""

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
    has_aux: bool = False
    several: bool = False  # fun gives a vector of costs

    def split(self, returned: Any) -> tuple[Any, Any]:
        """The values, and whatever else `fun` returned with them."""
        if not self.has_aux:
            return returned, None
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise TypeError(
                f"With has_aux=True, fun must return a pair (cost, aux), but returned {returned!r}."
            )
        return returned[0], returned[1]

    def values(self, returned: Any, xp: ModuleType, n_points: int | None = None) -> Any:
        """One cost, or else a vector: of one point, or of `n_points` along a leading axis."""
        batch = () if n_points is None else (n_points,)
        if self.name == "fun" and not self.several:
            cost = self._cost(returned, xp, batch)
            return cost if self.sign > 0 else -cost
        vectors = []
        for part in self._parts(returned, n_points):
            values = self._real(part, xp)
            if values.shape[: len(batch)] != batch:
                raise ValueError(
                    f"{self.name} must return one row for each of {n_points} points, "
                    f"but returned shape {values.shape}."
                )
            vectors.append(values.reshape(*batch, math.prod(values.shape[len(batch) :])))
        joined = xp.concatenate(vectors, -1) if vectors else xp.zeros((*batch, 0), np.float32)
        if self.several and joined.shape[-1] < 2:
            raise ValueError(
                "pareto needs a vector of two or more costs, but fun returned "
                f"{joined.shape[-1]}. For one objective, use jaxpso.minimize."
            )
        return joined

    def violation(self, values: np.ndarray) -> np.ndarray:
        """A constraint's values, summed along their last axis as far as they break it."""
        excess = np.abs(values) - self.tolerance if self.name == "equalities" else values
        return np.maximum(excess, 0).sum(-1)

    def _cost(self, returned: Any, xp: ModuleType, batch: tuple[int, ...]) -> Any:
        if not batch and isinstance(returned, tuple):
            raise TypeError(
                f"fun must return one number, but returned a tuple of {len(returned)}. Pass "
                "has_aux=True for other outputs, or use jaxpso.pareto for several objectives."
            )
        cost = self._real(returned, xp)
        if cost.size != math.prod(batch):
            wanted = f"one number for each of {batch[0]} points" if batch else "one number"
            raise ValueError(
                f"fun must return {wanted}, but returned shape {cost.shape}. "
                "For several objectives, use jaxpso.pareto."
            )
        return cost if cost.shape == batch else cost.reshape(batch)

    def _parts(self, returned: Any, n_points: int | None) -> list[Any]:
        if n_points is not None and isinstance(returned, list) and len(returned) == n_points:
            return [returned]
        return jax.tree.leaves(returned, is_leaf=lambda part: part is None)

    def _real(self, returned: Any, xp: ModuleType) -> Any:
        if xp is np and type(returned) is np.ndarray and returned.dtype == float:
            return returned
        if isinstance(returned, np.ma.MaskedArray):  # what is masked was not computed
            returned = np.ma.filled(returned.astype(float), np.nan)
        try:
            values = (
                returned
                if isinstance(returned, jax.core.Tracer) and xp is jnp
                else xp.asarray(returned)
            )
        except (TypeError, ValueError):
            values = np.asarray(None)
        kinds = [jnp.floating, jnp.integer, *([jnp.bool_] if self.name == "fun" else [])]
        if not any(jnp.issubdtype(values.dtype, kind) for kind in kinds):
            found = type(returned).__name__ if values.dtype == object else values.dtype
            found = "None" if returned is None else found
            raise TypeError(f"{self.name} must return real numbers, but returned {found}.")
        wide = xp is np or values.dtype.itemsize == 8
        dtype = np.float64 if wide else np.float32
        is_ready = values.dtype == dtype and not getattr(values, "weak_type", False)
        return values if is_ready else values.astype(dtype)
