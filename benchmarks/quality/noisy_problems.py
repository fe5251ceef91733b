"""Noisy problems for a few hundred calls, whose true means are known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxpso import Choice, Integer, Real

Point = dict[str, Any]
Draw = tuple[float, float | None]  # the cost, and a constraint that must be at most 0 in the mean


class Problem(NamedTuple):
    space: dict[str, Any]
    calls_per_parameter: int
    mean: Callable[[Point], Draw]
    draw: Callable[[Point, np.random.Generator], Draw]

    @property
    def budget(self) -> int:
        return self.calls_per_parameter * len(self.space)


def reals(count: int, low: float, high: float) -> dict[str, Real]:
    return {f"x{i}": Real(low, high) for i in range(count)}


def vector(point: Point) -> np.ndarray:
    return np.array([value for name, value in sorted(point.items()) if name.startswith("x")], float)


def with_normal_noise(
    space: dict[str, Any], calls: int, mean: Callable[[Point], Draw], *noise: float
) -> Problem:
    """`noise` has the standard deviation of the cost, and then that of the constraint."""

    def draw(point: Point, rng: np.random.Generator) -> Draw:
        cost, limit = mean(point)
        return rng.normal(cost, noise[0]), None if limit is None else rng.normal(limit, noise[1])

    return Problem(space, calls, mean, draw)


def tuning(point: Point) -> Draw:
    """Like the validation loss of a network, over its hyperparameters."""
    of_kind = {"a": 0.8, "b": 0.0, "c": 1.5}[point["kind"]]
    of_rate = (np.log10(point["rate"]) + 2.5) ** 2
    of_reals = (point["x0"] - 1) ** 2 + 0.5 * (point["x1"] + 0.5 * point["x0"]) ** 2
    return of_kind + of_rate + of_reals + ((point["layers"] - 7) / 4) ** 2, None


def hartmann(point: Point) -> Draw:
    """In three dimensions (Dixon and Szegő, 1978)."""
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    wells = np.exp(-(widths * (vector(point) - np.array(centres) / 1e4) ** 2).sum(1))
    return -wells @ [1, 1.2, 3, 3.2], None


def rosenbrock(point: Point) -> Draw:
    x = vector(point)
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), None


def outside_a_ball(point: Point) -> Draw:
    x = vector(point)
    return np.sum((x - [1.5, -1, 2, 0.5]) ** 2), x @ x - 2


def branin(point: Point) -> Draw:
    x, y = 15 * vector(point) - [5, 0]
    valley = y - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10, None


def ackley(point: Point) -> Draw:
    x = vector(point) - [1.3, -2.1, 0.6, 2.4, -0.9]
    funnel = 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
    return 20 + np.e - funnel - np.exp(np.mean(np.cos(2 * np.pi * x))), None


def process_settings(point: Point) -> Draw:
    """Each catalyst has its own best temperature, and batches and stirring trade off."""
    best_heat, loss = {
        "iron": (0.3, 1.0),
        "nickel": (0.7, 0.0),
        "zinc": (0.5, 0.6),
        "tin": (0.9, 2),
    }[point["catalyst"]]
    of_mixing = (point["batches"] / 10 + point["stirrers"] / 4 - 2) ** 2 + 0.05 * point["stirrers"]
    of_reals = 12 * (point["x0"] - best_heat) ** 2 + 3 * abs(point["x1"] - 0.35)
    return loss + of_mixing + of_reals + np.log(point["time"] / 20) ** 2 / 2, None


def wavy(point: Point) -> Draw:
    """The first constraint of the problem of Gramacy et al. (2016)."""
    x, y = vector(point)
    return x + y, 1.5 - x - 2 * y - np.sin(2 * np.pi * (x**2 - 2 * y)) / 2


DEMANDS = np.array([12, 30, 55])
PRICES = np.array([3, 1, 2])


def stock_on_average(point: Point) -> Draw:
    """Three goods with Poisson demands. At least 93% of all demand must be met."""
    stock = vector(point)
    short = DEMANDS * stats.poisson.sf(stock - 1, DEMANDS) - stock * stats.poisson.sf(
        stock, DEMANDS
    )
    return stock @ PRICES + short.sum(), short.sum() / DEMANDS.sum() - 0.07


def stock_in_a_week(point: Point, rng: np.random.Generator) -> Draw:
    stock = vector(point)
    short = np.maximum(rng.poisson(DEMANDS, (7, 3)) - stock, 0).mean(0)
    return stock @ PRICES + short.sum(), short.sum() / DEMANDS.sum() - 0.07


def skewed_on_average(point: Point) -> Draw:
    return np.sum((vector(point) - 1) ** 2 + 1 / 4), None


def skewed_once(point: Point, rng: np.random.Generator) -> Draw:
    return np.sum((vector(point) - rng.gamma(4, 1 / 4, 4)) ** 2), None


TUNING_SPACE = {
    **reals(2, -3, 3),
    "rate": Real(1e-5, 1, log=True),
    "layers": Integer(1, 20),
    "kind": Choice(["a", "b", "c"]),
}
PROCESS_SPACE = {
    **reals(2, 0, 1),
    "time": Real(1, 200, log=True),
    "batches": Integer(1, 30),
    "stirrers": Integer(1, 8),
    "catalyst": Choice(["iron", "nickel", "zinc", "tin"]),
}
STOCK_SPACE = {f"x{i}": Integer(0, 3 * demand) for i, demand in enumerate(DEMANDS.tolist())}

TUNED_ON = {
    "hyperparameters": with_normal_noise(TUNING_SPACE, 24, tuning, 0.5),
    "Hartmann": with_normal_noise(reals(3, 0, 1), 30, hartmann, 0.2),
    "Rosenbrock": with_normal_noise(reals(4, -2, 3), 40, rosenbrock, 1.0),
    "bowl and ball": with_normal_noise(reals(4, -3, 3), 30, outside_a_ball, 0.5, 0.3),
    "skewed noise": Problem(reals(4, -2, 6), 20, skewed_on_average, skewed_once),
}
HELD_OUT = {
    "Branin": with_normal_noise(reals(2, 0, 1), 30, branin, 2.0),
    "Ackley": with_normal_noise(reals(5, -5, 5), 40, ackley, 0.5),
    "process settings": with_normal_noise(PROCESS_SPACE, 25, process_settings, 0.4),
    "stock levels": Problem(STOCK_SPACE, 50, stock_on_average, stock_in_a_week),
    "wavy limit": with_normal_noise(reals(2, 0, 1), 40, wavy, 0.1, 0.1),
}
