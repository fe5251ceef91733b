"""Turns the histories of runs into curves, and draws them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpso._plot.common import BEST, PARTICLES, as_text
from jaxpso._plot.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These are the colours of Okabe and Ito, which colour-blind readers can tell apart. Once they are
# used up, further curves also differ in style.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
_STYLES = "-", "--", ":", "-."
_MOST_POINTS = 2000  # A curve by evaluations is thinned to this many, which a figure can show.


class CostCurves(NamedTuple):
    """The best costs of some runs at common times, for `plot.convergence`.

    A time is a count of iterations or of evaluations. A run that has ended keeps its last cost.
    """

    times: np.ndarray
    costs: np.ndarray  # (runs, times)

    @staticmethod
    def of(pooled: list[Runs], by_evaluations: bool) -> "CostCurves":
        """Puts the runs on common times, from the first at which every run has a cost."""
        histories = _histories(pooled)
        if not by_evaluations:
            histories = [(np.arange(len(costs)), costs) for _, costs in histories]
        first = max(counts[0] for counts, _ in histories)
        times = np.unique(np.maximum(np.concatenate([counts for counts, _ in histories]), first))
        if by_evaluations and len(times) > _MOST_POINTS:
            times = times[np.linspace(0, len(times) - 1, _MOST_POINTS).astype(int)]
        latest = [costs[np.searchsorted(counts, times, "right") - 1] for counts, costs in histories]
        return CostCurves(times, np.array(latest))

    def band(self, share: float) -> np.ndarray:
        """Returns the lower edge, the median and the upper edge of the middle `share` of runs."""
        shares = [0.5 - share / 2, 0.5, 0.5 + share / 2]
        return np.quantile(self.costs, shares, axis=0, method="nearest")


def shares_reached(pooled: list[Runs], targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns counts of evaluations, and the share of (run, target) pairs reached with each.

    This is the empirical distribution of run times that COCO draws (Hansen et al., 2021).
    """
    histories = _histories(pooled)
    run_times = []
    for counts, errors in histories:
        # Under noise, the estimate of the best cost may rise again.
        firsts = np.searchsorted(-np.fmin.accumulate(errors), -targets)
        run_times.append(counts[firsts[firsts < len(counts)]])
    reached = np.sort(np.concatenate(run_times))
    ends = min(counts[0] for counts, _ in histories), max(counts[-1] for counts, _ in histories)
    times = np.union1d(reached, ends)
    return times, np.searchsorted(reached, times, "right") / (len(histories) * len(targets))


def _histories(pooled: list[Runs]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Returns for each run its counts of evaluations, and its best cost at each count."""
    histories: list[tuple[np.ndarray, np.ndarray]] = []
    for runs in pooled:
        if runs.costs is None or runs.n_evals is None:
            raise ValueError("This picture needs results from runs with history=True.")
        histories += zip(runs.n_evals, runs.costs, strict=True)
    return histories


def draw_swarms(curves: CostCurves, share: float, sign: int, ax: "Axes") -> None:
    """Draws the median swarm of one result, its best swarm, and a band."""
    low, median, high = curves.band(share)
    n_swarms = len(curves.costs)
    ax.plot(median, color=PARTICLES, label="median swarm" if n_swarms > 1 else "best so far")
    if n_swarms > 1:
        label = f"middle {share:.0%} of {n_swarms:,} swarms"
        ax.fill_between(curves.times, low, high, color=PARTICLES, alpha=0.2, lw=0, label=label)
        ax.plot(sign * (sign * curves.costs).min(0), color=BEST, lw=1, label="best swarm")
    ax.legend()


def draw_named(name: object, x: np.ndarray, y: np.ndarray, ax: "Axes", **options: Any) -> str:
    """Draws a line that differs from all before it on `ax`, and returns its colour."""
    n_cycles, number = divmod(len(ax.lines), len(_COLOURS))
    colour = _COLOURS[number]
    label = None if name is None else as_text(name)
    ax.plot(x, y, _STYLES[n_cycles % len(_STYLES)], color=colour, label=label, **options)
    # matplotlib's own legend would leave out a name that begins with an underscore.
    named = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    if named:
        ax.legend(named, [str(line.get_label()) for line in named], frameon=False)
    return colour
