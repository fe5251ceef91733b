"""Reads the path of one swarm from a history, and draws its particles."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpso._jax import conversions
from jaxpso._plot.common import BEST, PARTICLES, checked_index
from jaxpso._plot.landscape import GRID, Slice, two_dims
from jaxpso._result.result import Result
from jaxpso._space.layout import Layout

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


_MARGIN = 0.5  # A coordinate that never moved is drawn this far to each side.


class Trail(NamedTuple):
    """One swarm's history in two chosen coordinates, for the pictures that show particles."""

    slice: Slice  # It goes through the best point, and covers the region that the swarm visited.
    positions: np.ndarray  # (iterations + 1, particles, 2)
    velocities: np.ndarray  # (iterations + 1, particles, 2)
    bests: np.ndarray  # (iterations + 1, 2)

    @staticmethod
    def of(result: Result, dims: tuple[int, int] | None, swarm: int) -> "Trail":
        history = result.history
        with conversions.float64():  # The run may have had more digits than JAX's default.
            layout = Layout.of(result.x)
        if history is None or history.positions is None:
            raise ValueError("This picture needs a result from a run with history='positions'.")
        chosen = two_dims(dims, layout.n_dims)
        swarm = checked_index("swarm", swarm, len(history.fun))
        n_frames = int(result.swarms.nit[swarm]) + 1

        def flat(tree: object, n_axes: int) -> np.ndarray:
            """Returns this swarm's points as vectors, after `n_axes` leading axes."""
            leaves = [np.asarray(leaf[swarm], float)[:n_frames] for leaf in layout.searched(tree)]
            return np.concatenate([leaf.reshape(*leaf.shape[:n_axes], -1) for leaf in leaves], -1)

        bests = flat(history.x, 1)
        positions = flat(history.positions, 2)[..., chosen]
        low = positions.min((0, 1))
        high = positions.max((0, 1))
        margin = np.where(low == high, _MARGIN, 0)
        return Trail(
            Slice(layout, chosen, bests[-1], np.linspace(low - margin, high + margin, GRID).T),
            positions=positions,
            velocities=flat(history.velocities, 2)[..., chosen],
            bests=bests[..., chosen],
        )

    def particles(self, iteration: int, ax: "Axes") -> "list[Artist]":
        """Draws the particles, their velocities and the best point, and returns what it drew."""
        position = self.positions[iteration].T
        velocity = self.velocities[iteration].T
        best = self.bests[iteration]
        ax.set_title(f"iteration {iteration}")
        # Each arrow ends at its particle, and is as long as the velocity that took it there.
        arrows = ax.quiver(
            *(position - velocity),
            *velocity,
            angles="xy",
            scale_units="xy",
            scale=1,
            color=PARTICLES,
            alpha=0.45,
            width=0.005,
            headwidth=7,
            headlength=9,
        )
        return [
            arrows,
            ax.scatter(position[0], position[1], s=16, color=PARTICLES),
            ax.scatter(best[0], best[1], s=180, marker="*", color=BEST),
        ]
