"""The histories of runs, as curves."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpso._plot.common import BEST, PARTICLES, as_text
from jaxpso._plot.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Of Okabe and Ito, which colour-blind readers can tell apart. Further curves also differ in style.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
_STYLES = "-", "--", ":", "-."
_MOST_POINTS = 2000


class CostCurves(NamedTuple):
    """The best costs of some runs at the same times. A run that has ended keeps its last cost."""

    times: np.ndarray
    costs: np.ndarray  # (runs, times)

    @staticmethod
    def of(pooled: list[Runs], by_evaluations: bool) -> "CostCurves":
        """It begins when every run has made its first iteration."""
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
        """Its lower edge, the median and its upper edge."""
        shares = [0.5 - share / 2, 0.5, 0.5 + share / 2]
        return np.quantile(self.costs, shares, axis=0, method="nearest")


def shares_reached(pooled: list[Runs], targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evaluations, and the share of all pairs of a run and a target that is reached with them.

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
    """The evaluations and the costs of each run."""
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for runs in pooled:
        if runs.costs is None or runs.n_evals is None:
            raise ValueError("This picture needs results from runs with history=True.")
        found += zip(runs.n_evals, runs.costs, strict=True)
    return found


def draw_swarms(course: CostCurves, share: float, sign: int, ax: "Axes") -> None:
    """Draws the median swarm of one result, its best swarm, and a band."""
    low, median, high = course.band(share)
    n_swarms = len(course.costs)
    ax.plot(median, color=PARTICLES, label="median swarm" if n_swarms > 1 else "best so far")
    if n_swarms > 1:
        label = f"middle {share:.0%} of {n_swarms:,} swarms"
        ax.fill_between(course.times, low, high, color=PARTICLES, alpha=0.2, lw=0, label=label)
        ax.plot(sign * (sign * course.costs).min(0), color=BEST, lw=1, label="best swarm")
    ax.legend()


def draw_named(name: Any, x: np.ndarray, y: np.ndarray, ax: "Axes", **options: Any) -> str:
    """Draws a line that differs from all before it on `ax`, and returns its colour."""
    turn, number = divmod(len(ax.lines), len(_COLOURS))
    colour = _COLOURS[number]
    label = None if name is None else as_text(name)
    ax.plot(x, y, _STYLES[turn % len(_STYLES)], color=colour, label=label, **options)
    # matplotlib's own legend would leave out a name that begins with an underscore.
    named = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    if named:
        ax.legend(named, [str(line.get_label()) for line in named], frameon=False)
    return colour
