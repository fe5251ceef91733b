"""Evaluates and draws the costs over a line or a plane through the space."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxpso._evaluate.functions import Functions, with_role
from jaxpso._evaluate.returns import Role
from jaxpso._jax.settings import Settings
from jaxpso._plot.common import checked_index, matplotlib_module
from jaxpso._space.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRID = 120  # A landscape has this many points along each axis.
# The contours lie at quantiles of the costs. The power puts more of them near the lowest.
_N_LEVELS = 16
_LEVEL_POWER = 1.5
_DARKEST_SHADE = 0.55  # Only the light part of the colour map is used, so that particles stand out.


class Slice(NamedTuple):
    """A grid over one or two coordinates of x, with the others held at the values of `anchor`."""

    layout: Layout
    dims: list[int]  # These coordinates vary.
    anchor: np.ndarray  # (dimensions,)
    ticks: np.ndarray  # (len(dims), GRID): the values along each of `dims`

    def landscape(self, fun: Callable[..., object], args: object) -> tuple[np.ndarray, ...]:
        """Returns a grid for each of `dims`, and then the costs there, masked where not finite."""
        grids = np.meshgrid(*self.ticks)
        points: Any = np.repeat(self.anchor[:, None], grids[0].size, 1).astype(self.layout.dtype)
        points[self.dims] = [grid.ravel() for grid in grids]
        users = Settings.current()
        with users.for_search(x64=self.layout.dtype == np.float64).applied():
            functions = Functions(with_role(fun, Role("fun")), self.layout, None, args, users)
            keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), grids[0].size)
            objective = functions.objective().calling(functions.host)
            costs = objective(points, keys, True).cost
        return *grids, np.ma.masked_invalid(np.asarray(costs, float).reshape(grids[0].shape))

    def contours(self, fun: Callable[..., object], args: object, ax: "Axes") -> "Axes":
        """Draws filled contours of `fun` on `ax`, and returns it."""
        across, up, costs = self.landscape(fun, args)
        # Levels by area show the valleys of a steep function as well as of a gentle one.
        levels = np.unique(
            np.quantile(np.ma.compressed(costs), np.linspace(0, 1, _N_LEVELS) ** _LEVEL_POWER)
        )
        if len(levels) > 1:
            shades = matplotlib_module("pyplot").get_cmap("YlGnBu")(
                np.linspace(0, _DARKEST_SHADE, len(levels) - 1)
            )
            ax.contourf(across, up, costs, levels, colors=shades)
        ax.set(xlabel=f"x[{self.dims[0]}]", ylabel=f"x[{self.dims[1]}]")
        ax.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
        return ax


def two_dims(dims: tuple[int, int] | None, n_dims: int) -> list[int]:
    """Returns the user's two `dims`, checked. They may be left out if x has only two."""
    if dims is None and n_dims != 2:
        raise ValueError(f"x has {n_dims} coordinates: pick two with dims=(i, j).")
    dims = (0, 1) if dims is None else dims
    chosen = [checked_index("dims", dim, n_dims) for dim in dims]
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise ValueError(f"dims must be two different coordinates, got {dims}.")
    return chosen
