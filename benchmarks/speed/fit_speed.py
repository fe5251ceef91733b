"""The time of fits: beside Cpufit and SciPy, in float64, with a possible jump, and the first one.

A fit is solved if its sum of squares, worked out anew in float64, is within 0.2% of the lowest
that any of the fitters found.
"""

import argparse
import functools
import multiprocessing
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpso
from benchmarks.peers import cpufit
from benchmarks.quality.fits import CLOSE, MODELS
from benchmarks.report import hardware, interleaved, print_table, timed

Rows = Iterator[list[Any]]
DESCENT = jaxpso.LevenbergMarquardt()


class Spot(NamedTuple):
    """One of Cpufit's models, with Poisson noise."""

    number: int
    curve: Callable[[Any, Any], Any]  # of the parameters, and NumPy or jax.numpy
    box: list[tuple[float, float]]
    truths: list[tuple[float, float]]  # the ranges of the true parameters

    def residuals(self, x: jax.Array, data: jax.Array) -> jax.Array:
        return self.curve(x, jnp) - data

    def simulated(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The counts, and guesses that are up to 20% off in every parameter."""
        rng = np.random.default_rng(0)
        low, high = np.transpose(self.truths)
        truths = rng.uniform(low, high, (count, len(self.box)))
        counts = rng.poisson(self.curve(truths.T[..., None], np))
        guesses = truths * rng.uniform(0.8, 1.2, truths.shape)
        return counts.astype(np.float32), guesses.astype(np.float32)

    def costs(self, x: Any, data: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return ((self.curve(np.asarray(x, float).T[..., None], np) - data) ** 2).sum(1)


def round_spot(x: Any, xp: Any) -> Any:
    height, across, down, width, background = x
    rows, columns = np.indices((7, 7), np.float32).reshape(2, -1)
    squares = (columns - across) ** 2 + (rows - down) ** 2
    return height * xp.exp(-squares / (2 * width**2)) + background


def elliptic_spot(x: Any, xp: Any) -> Any:
    height, across, down, width, depth, background = x
    rows, columns = np.indices((11, 11), np.float32).reshape(2, -1)
    squares = ((columns - across) / width) ** 2 + ((rows - down) / depth) ** 2
    return height * xp.exp(-squares / 2) + background


def line_peak(x: Any, xp: Any) -> Any:
    height, centre, width, background = x
    channels = np.arange(25, dtype=np.float32)
    return height * xp.exp(-((channels - centre) ** 2) / (2 * width**2)) + background


SPOTS = {
    "round spot, 7 x 7": Spot(
        cpufit.GAUSS_2D,
        round_spot,
        [(0, 1000), (0, 6), (0, 6), (0.3, 4), (0, 100)],
        [(100, 500), (2, 4), (2, 4), (0.9, 1.6), (5, 20)],
    ),
    "elliptic spot, 11 x 11": Spot(
        cpufit.GAUSS_2D_ELLIPTIC,
        elliptic_spot,
        [(0, 1000), (0, 10), (0, 10), (0.3, 5), (0.3, 5), (0, 100)],
        [(100, 500), (4, 6), (4, 6), (1, 2.2), (1, 2.2), (5, 20)],
    ),
    "peak on a line of 25": Spot(
        cpufit.GAUSS_1D,
        line_peak,
        [(0, 1000), (0, 24), (0.5, 10), (0, 100)],
        [(100, 500), (10, 14), (2, 4), (5, 20)],
    ),
}


def beside_cpufit(args: argparse.Namespace) -> Rows:
    for name, spot in SPOTS.items():
        data, guesses = spot.simulated(args.fits)
        fit = functools.partial(
            jaxpso.least_squares, spot.residuals, spot.box, args=(jaxpso.each(data),)
        )
        theirs = functools.partial(cpufit.cpufit, args.cpufit, spot.number, data, guesses)
        descend = functools.partial(fit, x0=jaxpso.each(guesses), method=DESCENT)
        runs: dict[str, Any] = {
            "Cpufit, from a guess": lambda _, run=theirs: run(),
            "jaxpso, from the guess": lambda _, run=descend: run().x,
            "jaxpso, from the box": lambda seed, run=fit: run(key=seed).x,
        }
        timings = interleaved(runs, args.rounds)
        costs = {key: spot.costs(timing.answer, data) for key, timing in timings.items()}
        # Cpufit has no bounds, so only its answers inside the box can set the standard.
        low, high = np.transpose(spot.box)
        peer = timings["Cpufit, from a guess"]
        is_inside = ((low <= peer.answer) & (peer.answer <= high)).all(1)
        of_peer, *ours = costs.values()
        lowest = np.nanmin([np.where(is_inside, of_peer, np.inf), *ours], 0)
        for key, timing in timings.items():
            solved = f"{np.mean(costs[key] <= CLOSE * lowest):.2%}"
            yield [
                name,
                key,
                1e6 * timing.seconds / args.fits,
                peer.times_faster_than(timing),
                solved,
            ]


def with_a_branch(residuals: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The same values, from a program that might jump."""
    return lambda x, data: jnp.where(x[0] > -1e9, residuals(x, data), 0)


def precision_and_jumps(args: argparse.Namespace) -> Rows:
    cases: list[Any] = [(name, m, m.curves(args.fits // 20)[1], None) for name, m in MODELS.items()]
    for name, spot in SPOTS.items():
        data, guesses = spot.simulated(args.fits)
        cases += [(name, spot, data[: args.fits // 10], None), (name, spot, data, guesses)]
    for name, model, data, guesses in cases:
        start = {} if guesses is None else {"x0": jaxpso.each(guesses), "method": DESCENT}
        calls = {
            "float32": (model.residuals, data),
            "float64": (model.residuals, data.astype(float)),
            "branch": (with_a_branch(model.residuals), data),
        }
        runs: dict[str, Any] = {}
        for key, (residuals, own) in calls.items():
            fit = functools.partial(
                jaxpso.least_squares, residuals, model.box, args=(jaxpso.each(own),), **start
            )
            runs[key] = lambda seed, fit=fit: fit(key=seed).x
        plain, *others = interleaved(runs, args.rounds).values()
        ratios = map(plain.times_faster_than, others)
        yield [name, "a guess" if start else "the box", 1e6 * plain.seconds / len(data), *ratios]


class Large(NamedTuple):
    residuals: Callable[..., Any]  # of the parameters, the data, and NumPy or jax.numpy
    data: tuple[np.ndarray, ...]
    box: list[tuple[float, float]]
    guess: np.ndarray


def shared_rate() -> Large:
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 40)
    sizes = rng.uniform(1, 10, (500, 1))
    curves = sizes * np.exp(-3 * times) + rng.normal(0, 0.05, (500, 40))

    def residuals(x: Any, times: Any, curves: Any, xp: Any = jnp) -> Any:
        return (x[1:, None] * xp.exp(-x[0] * times) - curves).ravel()

    return Large(residuals, (times, curves), [(0, 20)] * 501, np.r_[1.0, np.full(500, 5.0)])


def long_decay() -> Large:
    times = np.linspace(0, 1, 10**6)
    curve = 2 * np.exp(-3 * times) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 10**6)

    def residuals(x: Any, times: Any, curve: Any, xp: Any = jnp) -> Any:
        return x[0] * xp.exp(-x[1] * times) + x[2] - curve

    return Large(residuals, (times, curve), [(0, 10), (0, 50), (-5, 5)], np.array([1.0, 1, 0]))


def beside_scipy(args: argparse.Namespace) -> Rows:
    for name, large in {"501 on 20,000": shared_rate(), "3 on 1,000,000": long_decay()}.items():
        fit = functools.partial(jaxpso.least_squares, large.residuals, large.box, args=large.data)
        theirs = functools.partial(
            optimize.least_squares,
            large.residuals,
            large.guess,
            bounds=np.transpose(large.box),
            args=(*large.data, np),
        )
        descend = functools.partial(fit, x0=large.guess, method=DESCENT)
        runs: dict[str, Any] = {
            "SciPy, from a guess": lambda _, run=theirs: run().x,
            "jaxpso, from the guess": lambda _, run=descend: run().x,
            "jaxpso, from the box": lambda seed, run=fit: run(key=seed).x,
        }
        timings = interleaved(runs, min(args.rounds, 3))
        costs = {
            key: np.sum(large.residuals(np.asarray(timing.answer, float), *large.data, np) ** 2)
            for key, timing in timings.items()
        }
        for key, timing in timings.items():
            ratio = timings["SciPy, from a guess"].times_faster_than(timing)
            yield [name, key, timing.seconds, ratio, costs[key] <= CLOSE * min(costs.values())]


def first_fit(fitter: str) -> float:
    """The seconds for one curve of two decays, once the libraries and JAX's back end are loaded."""
    import optimistix

    model = MODELS["two decays"]
    truth = np.mean(model.truths, 1).astype(np.float32)
    noise = np.random.default_rng(0).normal(0, 0.02, 48)
    data = jax.device_put((model.curve(truth, np) + noise).astype(np.float32))
    guess = jax.device_put(np.mean(model.box, 1).astype(np.float32))
    solver: Any = optimistix.LevenbergMarquardt(1e-4, 1e-5)
    fit = functools.partial(jaxpso.least_squares, model.residuals, model.box, args=(data,))
    runs: dict[str, Any] = {
        "Optimistix, from a guess": lambda: optimistix.least_squares(
            model.residuals, solver, guess, data, throw=False
        ),
        "jaxpso, from the guess": lambda: fit(x0=guess, method=DESCENT),
        "jaxpso, from the box": fit,
    }
    return timed(runs[fitter])[0]


def in_new_processes(args: argparse.Namespace) -> Rows:
    def in_a_new_process(fitter: str) -> float:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            return fresh.submit(first_fit, fitter).result()

    fitters = "Optimistix, from a guess", "jaxpso, from the guess", "jaxpso, from the box"
    seconds = np.array([list(map(in_a_new_process, fitters)) for _ in range(args.rounds)])
    for fitter, own in zip(fitters, seconds.T, strict=True):
        yield [fitter, statistics.median(own), statistics.median(own / seconds[:, 0])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["small", "precision", "large", "first"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cpufit", type=Path, help="its built library, for the small fits")
    parser.add_argument("--fits", type=int, default=40_000)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    if "small" in args.parts and not (args.cpufit and args.cpufit.is_file()):
        parser.error("the small fits need --cpufit, with the path of Cpufit's built library")
    print(hardware())
    fitter = f"{'fitter':24}"
    if "small" in args.parts:
        header = [f"{'model':22}", fitter, "µs a fit", "times Cpufit's", "solved "]
        print_table(header, beside_cpufit(args))
    if "precision" in args.parts:
        header = [f"{'model':22}", "from   ", "µs a fit", "times in float64", "with a branch"]
        print_table(header, precision_and_jumps(args))
    if "large" in args.parts:
        header = ["parameters and points", fitter, "seconds", "times SciPy's", "solved"]
        print_table(header, beside_scipy(args))
    if "first" in args.parts:
        print_table([fitter, "seconds", "times Optimistix's"], in_new_processes(args))


if __name__ == "__main__":
    main()
