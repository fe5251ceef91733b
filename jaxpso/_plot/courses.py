"""The histories of swarms, as curves."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpso._plot.common import BEST, PARTICLES, as_text
from jaxpso._result.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Of Okabe and Ito, which colour-blind readers can tell apart. Further curves also differ in style.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
_STYLES = "-", "--", ":", "-."
_MOST_POINTS = 2000
_FAR_BELOW = 0.01  # of the minimum's size: more than rounding can explain


class Course(NamedTuple):
    times: np.ndarray
    costs: np.ndarray  # (swarms, times)

    @staticmethod
    def of(result: Result, by_evaluations: bool) -> "Course":
        """Swarms that have ended keep their last cost, and those that never began are left out."""
        if result.history is None:
            raise ValueError("convergence needs a result from a run with history=True.")
        began = np.asarray(result.swarms.nfev) > 0
        rows = np.s_[began | ~began.any(), : int(result.nit) + 1]
        costs = np.asarray(result.history.fun, float)[rows]
        if not by_evaluations:
            return Course(np.arange(costs.shape[1]), costs)
        counts = result.history.nfev[rows]
        times = np.unique(np.maximum(counts, counts[:, 0].max()))
        if len(times) > _MOST_POINTS:
            times = times[np.linspace(0, len(times) - 1, _MOST_POINTS).astype(int)]
        latest = [np.searchsorted(own, times, side="right") - 1 for own in counts]
        return Course(times, np.take_along_axis(costs, np.array(latest), 1))

    def band(self, share: float) -> np.ndarray:
        """Its lower edge, the median and its upper edge."""
        shares = [0.5 - share / 2, 0.5, 0.5 + share / 2]
        return np.quantile(self.costs, shares, axis=0, method="nearest")


def as_errors(courses: list[Course], results: list[Result], minimum: float) -> list[Course]:
    """All are positive: an error that rounding has taken to zero or below becomes the least one."""
    errors = [r._sign * (c.costs - minimum) for c, r in zip(courses, results, strict=True)]
    if (lowest := min(own.min() for own in errors)) < -_FAR_BELOW * max(abs(minimum), 1):
        warnings.warn(f"A cost passes minimum={minimum} by {-lowest:.3g}.", stacklevel=3)
    eps = min(float(np.finfo(np.asarray(result.fun).dtype).eps) for result in results)
    least = min(own.min(where=own > 0, initial=np.inf) for own in errors)
    least = min(least, eps * abs(minimum) / 2) if minimum else least
    least = least if least < np.inf else eps
    return [Course(c.times, np.maximum(own, least)) for c, own in zip(courses, errors, strict=True)]


def draw_swarms(course: Course, share: float, sign: int, ax: "Axes") -> None:
    """One result: its median swarm, its best, and a band."""
    low, median, high = course.band(share)
    n_swarms = len(course.costs)
    ax.plot(median, color=PARTICLES, label="median swarm" if n_swarms > 1 else "best so far")
    if n_swarms > 1:
        label = f"middle {share:.0%} of {n_swarms:,} swarms"
        ax.fill_between(course.times, low, high, color=PARTICLES, alpha=0.2, lw=0, label=label)
        ax.plot(sign * (sign * course.costs).min(0), color=BEST, lw=1, label="best swarm")
    ax.legend()


def draw_results(courses: dict[Any, Course], share: float, ax: "Axes") -> None:
    """Several results: a median, a band and one entry of the legend for each."""
    for name, course in courses.items():
        turn, number = divmod(len(ax.lines), len(_COLOURS))  # also after an earlier call on `ax`
        colour = _COLOURS[number]
        low, median, high = course.band(share)
        label = as_text(name)
        ax.plot(course.times, median, _STYLES[turn % len(_STYLES)], color=colour, label=label)
        ax.fill_between(course.times, low, high, color=colour, alpha=0.18, lw=0)
    named = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    ax.legend(named, [str(line.get_label()) for line in named], frameon=False)
