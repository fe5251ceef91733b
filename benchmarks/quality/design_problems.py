"""Design problems whose cost is nearly a sum over parts, written as their users write them.

    dispatch   valve-point costs of Sinha, Chakrabarti and Chattopadhyay (2003)
    portfolio  `port1` of OR-Library (Chang, Meade, Beasley and Sharaiha, 2000)
    truss      the 10-bar truss with 42 standard sections (Rajeev and Krishnamoorthy, 1992)
    wind_farm  case 1 of IEA Wind Task 37 (Baker et al., 2019)

The first two read their data from a folder. `eld13.txt` and `eld40.txt` have a row for each unit:
the three coefficients of its cost, the two of its ripple, and its least and greatest power.
`port1.txt` is as OR-Library gives it. The other problems are drawn from a seed.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpso


class Design(NamedTuple):
    arguments: dict[str, Any]  # of `minimize`
    measure: str
    figure: Callable[[Any], np.ndarray]  # that measure for each of `result.swarms`


def _above(best: float, unit: float = 1) -> Callable[[Any], np.ndarray]:
    return lambda swarms: (np.asarray(swarms.fun, float) - best) / unit


def dispatch(folder: Path, n_units: int) -> Design:
    demand, optimum = {13: (1800, 17963.83), 40: (10500, 121412.53)}[n_units]
    c, b, a, e, f, least, most = np.loadtxt(folder / f"eld{n_units}.txt").T

    def fuel(power: Any) -> Any:
        ripple = jnp.abs(e * jnp.sin(f * (least - power)))
        return jnp.sum((a * power + b) * power + c + ripple)

    arguments = {"lower": least, "upper": most, "equalities": lambda power: power.sum() - demand}
    return Design({"fun": fuel, **arguments}, "$/h above the optimum", _above(optimum))


def wind_farm(n_turbines: int) -> Design:
    radius = {16: 1300.0, 36: 2000.0}[n_turbines]
    diameter, thrust, wake_growth = 130.0, 8 / 9, 0.0324555
    wind_speed, cut_in, rated_megawatts = 9.8, 4.0, 3.35
    per_mille = np.array([25, 24, 29, 36, 63, 65, 100, 122, 63, 38, 39, 83, 213, 46, 32, 22])
    bearings = np.radians(270 - np.arange(16) * 360 / 16)[:, None, None]
    first, second = np.triu_indices(n_turbines, 1)

    def lost_gigawatt_hours(places: Any) -> Any:
        dx, dy = (places[:, None, axis] - places[:, axis] for axis in range(2))
        downwind = dx * np.cos(bearings) + dy * np.sin(bearings)
        crosswind = dy * np.cos(bearings) - dx * np.sin(bearings)
        sigma = wake_growth * jnp.maximum(downwind, 0) + diameter / 8**0.5
        at_centre = 1 - jnp.sqrt(1 - thrust * diameter**2 / (8 * sigma**2))
        deficits = jnp.where(downwind > 0, at_centre * jnp.exp(-((crosswind / sigma) ** 2) / 2), 0)
        speeds = wind_speed * (1 - jnp.sqrt(jnp.sum(deficits**2, -1) + 1e-20))
        megawatts = rated_megawatts * ((speeds - cut_in) / (wind_speed - cut_in)) ** 3
        return -8.76e-3 * per_mille @ megawatts.sum(-1)

    def beyond_the_site(places: Any) -> Any:
        return jnp.hypot(*places.T) - radius

    def too_close(places: Any) -> Any:
        return 2 * diameter - jnp.hypot(*(places[first] - places[second]).T)

    arguments = {
        "fun": lost_gigawatt_hours,
        "lower": jaxpso.Real(-radius, radius, shape=(n_turbines, 2)),
        "constraints": [beyond_the_site, too_close],
    }
    return Design(arguments, "GWh a year", _above(0, unit=-1))


# fmt: off
_SECTIONS = (
    1.62, 1.80, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13, 3.38, 3.47, 3.55, 3.63, 3.84,
    3.87, 3.88, 4.18, 4.22, 4.49, 4.59, 4.80, 4.97, 5.12, 5.74, 7.22, 7.97, 11.5, 13.5, 13.9, 14.2,
    15.5, 16.0, 16.9, 18.8, 19.9, 22.0, 22.9, 26.5, 30.0, 33.5,
)
# fmt: on


def truss() -> Design:
    """In inches, kips and pounds. The last two nodes are fixed to the wall."""
    nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    modulus, density, most_stress, most_shift = 1e4, 0.1, 25, 2
    loads = np.array([0, 0, 0, -100.0, 0, 0, 0, -100.0])
    lengths = np.array([np.linalg.norm(nodes[end] - nodes[start]) for start, end in bars])
    elongation = np.zeros((len(bars), *nodes.shape))
    for bar, (start, end) in enumerate(bars):
        elongation[bar, end] = (nodes[end] - nodes[start]) / lengths[bar]
        elongation[bar, start] = -elongation[bar, end]
    strain = elongation[:, :4].reshape(len(bars), -1) / lengths[:, None]

    def limits(areas: Any) -> Any:
        stiffness = strain.T @ ((modulus * lengths * jnp.stack(areas))[:, None] * strain)
        shifts = jnp.linalg.solve(stiffness, loads)
        stresses = modulus * strain @ shifts
        return jnp.concatenate([abs(shifts) / most_shift, abs(stresses) / most_stress]) - 1

    arguments = {
        "fun": lambda areas: density * jnp.stack(areas) @ lengths,
        "lower": [jaxpso.Choice(_SECTIONS)] * len(bars),
        "constraints": limits,
    }
    return Design(arguments, "lb above the best known", _above(5490.74))


def features(as_bits: bool, seed: int = 0) -> Design:
    """A linear regression in which 10 of 200 columns matter."""
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(400, 200))
    true = rng.choice(200, 10, replace=False)
    y = table[:, true] @ np.linspace(1, 2, 10) + rng.normal(size=400)
    gram, moments = table.T @ table, table.T @ y

    def error(columns: np.ndarray) -> float:
        weights = np.linalg.solve(gram[np.ix_(columns, columns)], moments[columns])
        return (y @ y - weights @ moments[columns]) / len(y)

    def n_found(swarms: Any) -> np.ndarray:
        x = np.asarray(swarms.x)
        return (x[:, true] if as_bits else np.isin(x, true)).sum(1)

    arguments = {"fun": jaxpso.on_host(error), "lower": jaxpso.Subset(200, 10)}
    if as_bits:
        arguments = {
            "fun": jaxpso.on_host(lambda bits: error(np.flatnonzero(bits))),
            "lower": jaxpso.Integer(0, 1, shape=(200,)),
            "equalities": jaxpso.on_host(lambda bits: bits.sum() - 10),
        }
    return Design({**arguments, "max_evals": 5000}, "true features found", n_found)


def portfolio(folder: Path) -> Design:
    """The least variance with five of 31 assets. The best is from a search of swaps."""
    numbers = np.array((folder / "port1.txt").read_text().split(), float)
    n_assets = int(numbers[0])
    deviations = numbers[2 : 2 * n_assets + 1 : 2]
    i, j, correlations = numbers[2 * n_assets + 1 :].reshape(-1, 3).T
    i, j = i.astype(int) - 1, j.astype(int) - 1
    covariance = np.zeros((n_assets, n_assets))
    covariance[i, j] = covariance[j, i] = correlations * deviations[i] * deviations[j]

    def variance(x: Any) -> Any:
        among = jnp.asarray(covariance)[x["assets"][:, None], x["assets"]]
        return x["weights"] @ among @ x["weights"]

    arguments = {
        "fun": variance,
        "lower": {"assets": jaxpso.Subset(n_assets, 5), "weights": jaxpso.Real(0, 1, shape=(5,))},
        "equalities": lambda x: x["weights"].sum() - 1,
    }
    best = 6.59718e-4
    return Design(arguments, "% above the best known", _above(best, unit=best / 100))


def assignment(size: int, seed: int = 0) -> Design:
    costs = np.random.default_rng(seed).integers(1, 100, (size, size))
    optimum = costs[optimize.linear_sum_assignment(costs)].sum()
    arguments = {
        "fun": lambda bits: jnp.sum(costs * bits),
        "lower": jaxpso.Integer(0, 1, shape=(size, size)),
        "equalities": [lambda bits: bits.sum(0) - 1, lambda bits: bits.sum(1) - 1],
    }
    return Design(arguments, f"cost, of which the least is {optimum}", _above(0))


def rotated_rastrigin(seed: int = 0) -> Design:
    """Here no move of a few parts pays."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(10, 10)))[0]
    centre = rng.uniform(-3, 3, 10)
    arguments = {
        "fun": lambda x: jaxpso.functions.rastrigin(rotation @ (x - centre)),
        "lower": [(-5.12, 5.12)] * 10,
        "max_evals": 50_000,
    }
    return Design(arguments, "cost above the optimum", _above(0))
