"""The path of one swarm over the landscape of its objective."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxpso._evaluate.functions import Functions, with_role
from jaxpso._evaluate.returns import Role
from jaxpso._jax.settings import Settings
from jaxpso._plot.common import BEST, PARTICLES, checked_index, matplotlib_module
from jaxpso._result.result import Result
from jaxpso._space.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRID = 120  # points along each axis of a landscape


class Trail(NamedTuple):
    """One swarm's history in two chosen coordinates."""

    layout: Layout
    dims: list[int]
    anchor: np.ndarray  # the best point, in all coordinates
    positions: np.ndarray
    velocities: np.ndarray
    bests: np.ndarray

    @staticmethod
    def of(result: Result, dims: tuple[int, int] | None, swarm: int) -> "Trail":
        history = result.history
        with jax.enable_x64(True):  # the run may have had more digits than JAX has now
            layout = Layout.of(result.x)
        if history is None or history.positions is None:
            raise ValueError("This picture needs a result from a run with history='positions'.")
        if dims is None and layout.n_dims != 2:
            raise ValueError(f"x has {layout.n_dims} coordinates: pick two with dims=(i, j).")
        dims = (0, 1) if dims is None else dims
        chosen = [checked_index("dims", dim, layout.n_dims) for dim in dims]
        if len(chosen) != 2 or chosen[0] == chosen[1]:
            raise ValueError(f"dims must be two different coordinates, got {dims}.")
        swarm = checked_index("swarm", swarm, len(history.fun))
        n_frames = int(result.swarms.nit[swarm]) + 1

        def flat(tree: Any, n_axes: int) -> np.ndarray:
            leaves = [np.asarray(leaf[swarm], float)[:n_frames] for leaf in layout.searched(tree)]
            return np.concatenate([leaf.reshape(*leaf.shape[:n_axes], -1) for leaf in leaves], -1)

        bests = flat(history.x, 1)
        return Trail(
            layout,
            chosen,
            anchor=bests[-1],
            positions=flat(history.positions, 2)[..., chosen],
            velocities=flat(history.velocities, 2)[..., chosen],
            bests=bests[..., chosen],
        )

    def landscape(self, fun: Callable[..., Any], args: Any) -> tuple[np.ndarray, ...]:
        low = self.positions.min((0, 1))
        high = self.positions.max((0, 1))
        margin = np.where(low == high, 0.5, 0)
        across, up = np.meshgrid(*np.linspace(low - margin, high + margin, GRID).T)
        points = np.repeat(self.anchor[:, None], GRID**2, axis=1).astype(self.layout.dtype)
        points[self.dims] = across.ravel(), up.ravel()
        users = Settings.current()
        with users.for_search(x64=self.layout.dtype == np.float64).applied():
            functions = Functions(with_role(fun, Role("fun")), self.layout, None, args, users)
            keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), GRID**2)
            with contextlib.closing(functions):
                objective = functions.objective().calling(functions.host)
                costs = objective(points, keys, True).cost  # type: ignore[arg-type]
        return across, up, np.ma.masked_invalid(np.asarray(costs, float).reshape(across.shape))

    def contours(self, fun: Callable[..., Any], args: Any, ax: "Axes") -> "Axes":
        across, up, costs = self.landscape(fun, args)
        # Levels of equal area show the valleys of a steep function as well as of a gentle one.
        levels = np.unique(np.quantile(np.ma.compressed(costs), np.linspace(0, 1, 16) ** 1.5))
        if len(levels) > 1:
            shades = matplotlib_module("pyplot").get_cmap("YlGnBu")(
                np.linspace(0, 0.55, len(levels) - 1)
            )
            ax.contourf(across, up, costs, levels, colors=shades)
        ax.set(xlabel=f"x[{self.dims[0]}]", ylabel=f"x[{self.dims[1]}]")
        ax.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
        return ax

    def particles(self, iteration: int, ax: "Axes") -> list[Any]:
        position = self.positions[iteration].T
        velocity = self.velocities[iteration].T
        best = self.bests[iteration]
        ax.set_title(f"iteration {iteration}")
        to_scale: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
        look: dict[str, Any] = {"alpha": 0.45, "width": 0.005, "headwidth": 7, "headlength": 9}
        return [
            ax.quiver(*(position - velocity), *velocity, color=PARTICLES, **look, **to_scale),
            ax.scatter(position[0], position[1], s=16, color=PARTICLES),
            ax.scatter(best[0], best[1], s=180, marker="*", color=BEST),
        ]
