"""Pictures of a run (the `plot` extra).

Each function draws on `ax`, or on a new figure, and returns the axes. If x has more than two
coordinates, `dims` picks two of the flattened x, and the landscape is the slice through the best
point. If a result has many problems, `problem` picks one, by its number or by an index for each
axis. Those that draw `fun` call it as `fun(x, *args)`.

`convergence`, `ecdf` and `final_costs` compare runs. Each takes one result, or a dict from names to
results. A name may also have a list of results, such as one for each test function. They pool all
swarms of all problems, unless `problem` picks one. A point counts only once it is feasible. Their
`minimum` is the best cost that there is: one number, or one for each problem. For lists of
results, it may be a list with an entry for each.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpso._curves.drawing import Drawing
from jaxpso._inputs import checks, each
from jaxpso._plot import cost_curves, runs
from jaxpso._plot.common import (
    BEST,
    PARTICLES,
    ProblemIndex,
    as_text,
    axes_or_new,
    checked_index,
    matplotlib_module,
    one_problem,
    problem_row,
)
from jaxpso._plot.landscape import GRID, Slice, two_dims
from jaxpso._plot.runs import Minimum, Results
from jaxpso._plot.trail import Trail
from jaxpso._result.curve_fit import CurveFit
from jaxpso._result.evaluations import Evaluations
from jaxpso._result.minima import Minima
from jaxpso._result.result import Front, Result

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

__all__ = [
    "animate",
    "convergence",
    "ecdf",
    "evaluations",
    "final_costs",
    "fit",
    "front",
    "minima",
    "path",
    "snapshot",
    "surface",
]

_IMAGINARY = "#2a9d8f"  # This is the colour of the imaginary part of complex data.
_TARGETS_OF_COCO = np.logspace(2, -8, 51)
_RATIO_FOR_A_LOG_SCALE = 100  # Costs get a log scale if they span more than two decades.
_TOP_OF_ECDF = 1.02  # It is above 1, so that the frame does not hide a line that gets there.

# These lay out the picture of `evaluations`.
_MOST_PANELS_IN_A_ROW = 4
_PANEL_WIDTH = 3  # inches
_PANEL_HEIGHT = 2.6  # inches
_MARKER_AREA = 14  # square points
_LIGHTEST_SHADE = 0.35  # Below this, the colour map is too close to white.
_HEIGHT_OF_FAILURES = 0.97  # This is a share of the height of the axes.


def convergence(
    result: Results,
    *,
    minimum: Minimum | None = None,
    band: float = 0.8,
    problem: ProblemIndex | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the best cost so far of the median swarm, and of the middle `band` of the swarms.

    One result is drawn by iteration, with its best swarm. A dict of named results is drawn by the
    evaluations of a swarm, with a colour for each. Given the known `minimum`, it draws the error
    on a log scale. The runs need `history=True`.

    Examples:
        >>> run = lambda m: jaxpso.minimize(abs, -1, 1, method=m, max_iter=9, history=True)
        >>> jaxpso.plot.convergence(run(None)).get_xlabel()
        'iteration'
        >>> results = {"PSO": run(jaxpso.PSO()), "default": run(None)}
        >>> jaxpso.plot.convergence(results, minimum=0).get_legend_handles_labels()[1]
        ['PSO', 'default']
    """
    is_comparison = isinstance(result, Mapping)
    named = runs.read(result, problem, "convergence")
    if not 0 <= checks.scalar("band", band) <= 1:
        raise ValueError(f"band is a share of the swarms, from 0 to 1; got {band}.")
    if minimum is not None:
        named = runs.as_positive(runs.as_errors(named, minimum))
    curves = {
        name: cost_curves.CostCurves.of(of_name, is_comparison) for name, of_name in named.items()
    }

    ax = axes_or_new(ax)
    for name, curve in curves.items():
        if is_comparison:
            low, median, high = curve.band(band)
            colour = cost_curves.draw_named(name, curve.times, median, ax)
            ax.fill_between(curve.times, low, high, color=colour, alpha=0.18, lw=0)
        else:
            cost_curves.draw_swarms(curve, band, named[name][0].sign, ax)
    costs = np.concatenate([curve.costs for curve in curves.values()], axis=None)
    ax.set(
        xlabel="evaluations" if is_comparison else "iteration",
        ylabel="cost" if minimum is None else "error",
        yscale="log" if minimum is not None or _spans_decades(costs) else "linear",
    )
    return ax


def ecdf(
    result: Results,
    *,
    minimum: Minimum | None = None,
    targets: ArrayLike | None = None,
    problem: ProblemIndex | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the share of all pairs of a run and a target that has been reached, by evaluations.

    `targets` are errors above the `minimum`. By default they are the 51 of COCO, from 100 down to
    1e-8, without those that the costs are too coarse to show. Without a `minimum`, the best cost
    that any run has found on a problem stands in for it. The runs need `history=True`.

    Examples:
        >>> run = lambda m: jaxpso.minimize(abs, -1, 1, method=m, max_iter=99, history=True)
        >>> results = {"PSO": run(jaxpso.PSO()), "random": run(jaxpso.RandomSearch())}
        >>> ax = jaxpso.plot.ecdf(results, minimum=0, targets=[1, 1e-6])
        >>> [float(line.get_ydata()[-1]) for line in ax.lines]
        [1.0, 0.5]
    """
    named = runs.read(result, problem, "ecdf")
    named = runs.as_errors(named, runs.best_found(named) if minimum is None else minimum)
    resolution = max(of_result.resolution.max() for of_result in runs.all_runs(named))
    errors = _checked_targets(targets, resolution)
    curves = {name: cost_curves.shares_reached(of_name, errors) for name, of_name in named.items()}
    ax = axes_or_new(ax)
    for name, (times, shares) in curves.items():
        cost_curves.draw_named(name, times, shares, ax, drawstyle="steps-post")
    ax.set(
        xlabel="evaluations",
        xscale="log",
        ylabel="share of runs and targets",
        ylim=(0, _TOP_OF_ECDF),
    )
    return ax


def evaluations(
    result: Result | Front | Evaluations,
    *,
    objective: int = 0,
    problem: ProblemIndex = 0,
    axes: Any = None,
) -> "list[Axes]":
    """Draws the cost of every call against each parameter, and returns a list of the axes.

    The run needs `history="evaluations"`. Each parameter gets one of `axes`, or a panel of a new
    figure. Later calls are darker, infeasible points are rings, and failed calls are ticks along
    the top. `objective` picks one of the costs of `pareto`.

    Examples:
        >>> bowl = jaxpso.on_host(lambda x: x["a"] ** 2 + x["b"] ** 2)
        >>> result = jaxpso.minimize(bowl, {"a": 0, "b": 0}, 2, max_evals=9, history="evaluations")
        >>> [ax.get_xlabel() for ax in jaxpso.plot.evaluations(result)]
        ['a', 'b']
    """
    log = result if isinstance(result, Evaluations) else result.evaluations
    if log is None:
        raise ValueError('This picture needs a result from a run with history="evaluations".')
    costs = (
        log.fun
        if log.fun.ndim == 1
        else log.fun[:, checked_index("objective", objective, log.fun.shape[1])]
    )
    is_of_problem: np.ndarray = np.ones(len(log), bool)
    if log.problem is not None and isinstance(result, Result):
        is_of_problem = log.problem == problem_row(result, problem)
    elif log.problem is not None:  # A table alone has lost the axes, so `problem` is one number.
        is_of_problem = log.problem == checked_index("problem", problem, max(log.problem) + 1)
    if axes is None:
        n_columns = min(len(log._names), _MOST_PANELS_IN_A_ROW)
        n_rows = -(-len(log._names) // n_columns)
        figure = matplotlib_module("pyplot").figure(
            figsize=(_PANEL_WIDTH * n_columns, _PANEL_HEIGHT * n_rows), layout="constrained"
        )
        axes = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(len(log._names))]
    axes = list(np.ravel(axes))
    if len(axes) < len(log._names):
        raise ValueError(f"axes must have one for each of {log._names}.")
    is_valid = is_of_problem & ~log.failed
    is_feasible = log.violation == 0
    shades = matplotlib_module("pyplot").get_cmap("Blues")(
        np.linspace(_LIGHTEST_SHADE, 1, len(log))
    )
    for ax, name, entries in zip(axes, log._names, log._entries, strict=False):
        values = None if isinstance(entries, list) else np.asarray(entries)
        if values is None or values.dtype.kind not in "fiu":
            values = np.array(list(map(as_text, entries)))
        ax.scatter(
            values[is_valid & is_feasible],
            costs[is_valid & is_feasible],
            _MARKER_AREA,
            shades[is_valid & is_feasible],
        )
        rings = is_valid & ~is_feasible
        ax.scatter(values[rings], costs[rings], _MARKER_AREA, "none", edgecolors=shades[rings])
        failed = values[is_of_problem & log.failed]
        heights = [_HEIGHT_OF_FAILURES] * len(failed)
        ax.plot(failed, heights, "|", color=BEST, transform=ax.get_xaxis_transform())
        ax.set(
            xlabel=as_text(name),
            ylabel="cost",
            yscale="log" if _spans_decades(costs[is_valid]) else "linear",
        )
        if name in log._logarithmic:
            ax.set_xscale("log")
    return axes


def final_costs(
    result: Results,
    *,
    minimum: Minimum | None = None,
    bins: int = 40,
    problem: ProblemIndex | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws a histogram of the swarms' final costs, or of their errors above `minimum`.

    Named results get an outline each. Swarms that found no feasible point are left out.

    Examples:
        >>> result = jaxpso.minimize(lambda x: x**2, -1, 1, n_swarms=9, max_iter=20)
        >>> jaxpso.plot.final_costs(result).get_ylabel()
        'swarms'
    """
    named = runs.read(result, problem, "final_costs")
    if minimum is not None:
        named = runs.as_positive(runs.as_errors(named, minimum))
    finals = {
        name: np.concatenate([one.final for one in of_name]) for name, of_name in named.items()
    }
    finals = {name: costs[np.isfinite(costs)] for name, costs in finals.items()}
    all_costs = np.concatenate(list(finals.values()))
    is_logarithmic = _spans_decades(all_costs)

    def scaled(costs: np.ndarray) -> np.ndarray:
        if not is_logarithmic:
            return costs
        # Zeros join the lowest bin.
        return np.log10(np.maximum(costs, all_costs[all_costs > 0].min()))

    scaled_edges = np.histogram_bin_edges(scaled(all_costs), checks.count("bins", bins))
    edges = 10**scaled_edges if is_logarithmic else scaled_edges
    ax = axes_or_new(ax)
    for name, costs in finals.items():
        counts, _ = np.histogram(scaled(costs), scaled_edges)
        if isinstance(result, Mapping):
            x = edges.repeat(2)
            y = np.pad(counts.repeat(2), 1)
            ax.fill_between(x, y, color=cost_curves.draw_named(name, x, y, ax), alpha=0.18, lw=0)
        else:
            ax.bar(edges[:-1], counts, np.diff(edges), align="edge", color=PARTICLES)
    ax.set(
        xlabel="final cost" if minimum is None else "final error",
        xscale="log" if is_logarithmic else "linear",
        ylabel="swarms",
    )
    return ax


def fit(
    fit: CurveFit,
    f: Callable[..., object],
    xdata: object,
    ydata: object,
    sigma: object = None,
    *,
    args: object = (),
    problem: ProblemIndex = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the data, the fitted curve with a band of one standard error, and the residuals.

    Pass the `f`, `xdata`, `ydata`, `sigma` and `args` that `curve_fit` got. With several
    predictors, the points are drawn by their number. Complex data gives two curves.

    Examples:
        >>> line, x, y = lambda x, a, b: a * x + b, [0, 1, 2, 3], [0.1, 0.9, 2.1, 2.9]
        >>> ax = jaxpso.plot.fit(jaxpso.curve_fit(line, x, y), line, x, y)
        >>> ax.get_legend_handles_labels()[1]
        ['data', 'fit', 'one standard error']
    """
    if not isinstance(fit, CurveFit):
        raise TypeError(f"plot.fit needs a result of jaxpso.curve_fit, got {type(fit).__name__}.")
    row = problem_row(fit, problem)
    given = (xdata, ydata, sigma, args)
    drawing = Drawing.of(one_problem(fit, problem), f, *each.of_problems(given, row))
    ax = axes_or_new(ax)
    if (place := ax.get_subplotspec()) is None:
        raise ValueError("plot.fit splits its ax in two, so that must come from subplots.")
    places = place.subgridspec(2, 1, height_ratios=(3, 1))
    ax.set_subplotspec(places[0])
    below = ax.figure.add_subplot(places[1], sharex=ax)
    for part, color in zip(drawing.parts, (PARTICLES, _IMAGINARY), strict=False):
        for target, values in ((ax, part.data), (below, part.residuals)):
            target.plot(drawing.x, values, ".", color=color, label=part.name)
            if drawing.sigma is not None:
                target.errorbar(drawing.x, values, drawing.sigma, fmt="none", color=color, lw=0.7)
        low = part.curve - part.error
        high = part.curve + part.error
        is_first = part is drawing.parts[0]
        ax.plot(drawing.grid, part.curve, color=BEST, label="fit" * is_first)
        label = "one standard error" * is_first
        ax.fill_between(drawing.grid, low, high, color=BEST, alpha=0.25, lw=0, label=label)
    below.axhline(0, color=BEST, lw=1)
    below.set(xlabel=drawing.x_name, ylabel="data - fit")
    ax.tick_params(labelbottom=False)
    ax.set_ylabel("ydata")
    ax.legend()
    return ax


def front(front: Front, *, labels: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draws the costs of a front, with `labels` as the names of the objectives.

    Two or three objectives give a scatter plot, and more give parallel coordinates.

    Examples:
        >>> front = jaxpso.pareto(lambda x: [x, 1 - x], 0, 1, max_evals=1000)
        >>> jaxpso.plot.front(front, labels=["cost", "weight"]).get_ylabel()
        'weight'
    """
    if not isinstance(front, Front) or np.ndim(front.fun) != 2 or not front.success:
        raise ValueError("front needs one result of jaxpso.pareto, with at least one point.")
    costs = np.asarray(front.fun, float)[np.asarray(front.mask)]
    count = costs.shape[1]
    labels = [f"fun[{i}]" for i in range(count)] if labels is None else list(map(as_text, labels))
    if len(labels) != count:
        raise ValueError(f"labels must name all {count} objectives, got {labels}.")
    ax = axes_or_new(ax, projection="3d" if count == 3 else None)
    if count == 3 and ax.name != "3d":
        raise ValueError('Three objectives need an ax with projection="3d".')
    if count <= 3:
        ax.scatter(*costs.T, color=PARTICLES)
        ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
        return ax
    low = costs.min(0)
    high = costs.max(0)
    ax.plot(((costs - low) / np.where(high > low, high - low, 1)).T, color=PARTICLES, alpha=0.3)
    ranges = zip(labels, low, high, strict=True)
    ax.set_xticks(range(count), [f"{name}\n{a:.3g} to {b:.3g}" for name, a, b in ranges])
    ax.set_ylabel("share of the range")
    return ax


def minima(
    found: Minima,
    fun: Callable[..., object],
    *,
    args: object = (),
    dims: tuple[int, int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the minima on the contours of `fun` over the whole box.

    If x is one number, they are drawn on the curve of `fun`.

    Examples:
        >>> wells = lambda x: (x**2 - 1) ** 2 + x / 4
        >>> ax = jaxpso.plot.minima(jaxpso.minima(wells, -2, 2, max_evals=5000), wells)
        >>> ax.get_legend_handles_labels()[1]
        ['minima', 'lowest']
    """
    if not isinstance(found, Minima) or not len(found):
        raise ValueError("plot.minima needs a result of jaxpso.minima, with at least one minimum.")
    names = list(map(as_text, found._columns))
    points = np.array(list(found._columns.values()))
    chosen = [0] if len(names) == 1 else two_dims(dims, len(names))
    scales = ["log" if found._is_logarithmic[dim] else "linear" for dim in chosen]
    ticks = []
    for dim, scale in zip(chosen, scales, strict=True):
        low, high = found._limits[:, dim]
        if low == high:
            raise ValueError(f"{names[dim]} is fixed, so it cannot be an axis.")
        ticks.append((np.geomspace if scale == "log" else np.linspace)(low, high, GRID))
    through_the_lowest = Slice(found._layout, chosen, points[:, 0], np.array(ticks))
    ax = axes_or_new(ax)
    if len(chosen) == 1:
        ax.plot(*through_the_lowest.landscape(fun, args), color=PARTICLES, lw=1)
        marks = np.array([points[0], found.fun])
        ax.set_ylabel("cost")
    else:
        through_the_lowest.contours(fun, args, ax)
        marks = points[chosen]
        ax.set(ylabel=names[chosen[1]], yscale=scales[1])
    ax.set(xlabel=names[chosen[0]], xscale=scales[0])
    ax.plot(*marks, "o", color=PARTICLES, ms=5, label="minima", clip_on=False)
    ax.plot(*marks[:, 0], "*", color=BEST, ms=14, label="lowest", clip_on=False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax


def snapshot(
    result: Result,
    fun: Callable[..., object],
    iteration: int = -1,
    *,
    args: object = (),
    dims: tuple[int, int] | None = None,
    swarm: int = 0,
    problem: ProblemIndex = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the swarm at one `iteration`, by default the last, on the contours of `fun`.

    It shows the particles, their velocities and the best point so far. The run needs
    `history="positions"`.

    Examples:
        >>> bowl = jaxpso.functions.sphere
        >>> result = jaxpso.minimize(bowl, *bowl.box(), max_iter=20, history="positions")
        >>> jaxpso.plot.snapshot(result, bowl, 5).get_title()
        'iteration 5'
    """
    args = each.of_problems(args, problem_row(result, problem))
    result = one_problem(result, problem)
    trail = Trail.of(result, dims, swarm)
    ax = trail.slice.contours(fun, args, axes_or_new(ax))
    trail.particles(checked_index("iteration", iteration, len(trail.positions)), ax)
    return ax


def path(
    result: Result,
    fun: Callable[..., object],
    particle: int = 0,
    *,
    args: object = (),
    dims: tuple[int, int] | None = None,
    swarm: int = 0,
    problem: ProblemIndex = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the path of one particle on the contours of `fun`.

    The run needs `history="positions"`.

    Examples:
        >>> bowl = jaxpso.functions.sphere
        >>> result = jaxpso.minimize(bowl, *bowl.box(), max_iter=20, history="positions")
        >>> jaxpso.plot.path(result, bowl, 3).get_title()
        'particle 3'
    """
    args = each.of_problems(args, problem_row(result, problem))
    result = one_problem(result, problem)
    trail = Trail.of(result, dims, swarm)
    particle = checked_index("particle", particle, trail.positions.shape[1])
    ax = trail.slice.contours(fun, args, axes_or_new(ax))
    way = trail.positions[:, particle]
    ax.plot(*way.T, ".-", color=PARTICLES, lw=1, label="path")
    ax.plot(*way[0], "s", color=PARTICLES, label="start")
    ax.plot(*trail.bests[-1], "*", color=BEST, ms=14, label="best")
    ax.set_title(f"particle {particle}")
    ax.legend()
    return ax


def surface(
    result: Result,
    fun: Callable[..., object],
    *,
    args: object = (),
    dims: tuple[int, int] | None = None,
    swarm: int = 0,
    problem: ProblemIndex = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws `fun` as a 3-D surface over the region that the swarm visited, with the best point.

    The run needs `history="positions"`.

    Examples:
        >>> bowl = jaxpso.functions.sphere
        >>> result = jaxpso.minimize(bowl, *bowl.box(), max_iter=20, history="positions")
        >>> jaxpso.plot.surface(result, bowl).get_zlabel()
        'cost'
    """
    args = each.of_problems(args, problem_row(result, problem))
    result = one_problem(result, problem)
    trail = Trail.of(result, dims, swarm)
    axes: Any = axes_or_new(ax, projection="3d")
    if not hasattr(axes, "plot_surface"):
        raise ValueError("surface needs 3-D axes: make them with projection='3d'.")
    axes.computed_zorder = False  # Otherwise the surface hides the marker.
    grids = trail.slice.landscape(fun, args)
    axes.plot_surface(*grids, cmap="viridis", rcount=GRID, ccount=GRID, lw=0)
    axes.plot(*trail.bests[-1], float(result.swarms.fun[swarm]), "*", color=BEST, ms=14, zorder=9)
    axes.set(xlabel=f"x[{trail.slice.dims[0]}]", ylabel=f"x[{trail.slice.dims[1]}]", zlabel="cost")
    axes.set_box_aspect(None, zoom=0.85)  # Otherwise the label of the cost is cut off.
    return axes


def animate(
    result: Result,
    fun: Callable[..., object],
    file: str | os.PathLike[str],
    *,
    args: object = (),
    dims: tuple[int, int] | None = None,
    swarm: int = 0,
    problem: ProblemIndex = 0,
    fps: int = 10,
    max_frames: int = 100,
    ax: "Axes | None" = None,
) -> "Axes":
    """Saves snapshots of up to `max_frames` evenly spaced iterations to `file`, as a GIF.

    It plays at `fps` frames a second. The run needs `history="positions"`.

    Examples:
        >>> bowl = jaxpso.functions.sphere
        >>> result = jaxpso.minimize(bowl, *bowl.box(), max_iter=20, history="positions")
        >>> jaxpso.plot.animate(result, bowl, "swarm.gif")  # doctest: +SKIP
    """
    args = each.of_problems(args, problem_row(result, problem))
    result = one_problem(result, problem)
    trail = Trail.of(result, dims, swarm)
    n_frames = min(checks.count("max_frames", max_frames), len(trail.positions))
    writer = matplotlib_module("animation").PillowWriter(checks.count("fps", fps))
    ax = trail.slice.contours(fun, args, axes_or_new(ax))
    drawn: list[Artist] = []
    with writer.saving(ax.figure, file, dpi=80):
        for iteration in np.linspace(0, len(trail.positions) - 1, n_frames).round().astype(int):
            for artist in drawn:
                artist.remove()
            drawn = trail.particles(iteration, ax)
            writer.grab_frame()
    return ax


def _checked_targets(targets: ArrayLike | None, resolution: float) -> np.ndarray:
    """Returns the errors that `ecdf` counts as targets, none of which is below `resolution`.

    A cost that has rounded to the minimum would seem to reach any such target. Only 0 is allowed.
    """
    errors = _TARGETS_OF_COCO[resolution <= _TARGETS_OF_COCO] if targets is None else targets
    errors = np.asarray(errors, float).ravel()
    if not len(errors) or not ((errors == 0) | (errors >= resolution)).all():
        raise ValueError(
            f"targets must be errors above the minimum: 0, or at least {resolution:.2g}, which is "
            f"the rounding of the costs there. Got {targets!r}."
        )
    return errors


def _spans_decades(costs: np.ndarray) -> bool:
    """Returns whether the costs call for a log scale: none is negative, and they range widely."""
    positive = costs[np.isfinite(costs) & (costs > 0)]
    return bool(
        len(positive)
        and costs.min() >= 0
        and positive.max() > _RATIO_FOR_A_LOG_SCALE * positive.min()
    )
