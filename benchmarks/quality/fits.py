"""Thousands of noisy curves, each fitted from its box alone, beside local fitters.

A fit is solved if its sum of squares is within 0.2% of that of a local fit from the true
parameters. Optimistix gets the fewest random starts, doubling from one, with which it solves 99%.
All fitters get float64 data, as NumPy makes it, and compute in that.
"""

import argparse
import functools
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpso
from benchmarks.report import hardware, interleaved, print_table, timed

TIMES = np.linspace(0, 1, 48, dtype=np.float32)
NOISE, CLOSE, WANTED, MOST_STARTS = 0.02, 1.002, 0.99, 64
Rows = Iterator[list[Any]]


class Model(NamedTuple):
    curve: Callable[[Any, Any], Any]  # of the parameters, and NumPy or jax.numpy
    box: list[tuple[float, float]]
    truths: list[tuple[float, float]]  # the ranges of the true parameters

    def residuals(self, x: jax.Array, data: jax.Array) -> jax.Array:
        return self.curve(x, jnp) - data

    def curves(self, count: int, dtype: Any = np.float32) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        low, high = np.transpose(self.truths)
        truths = rng.uniform(low, high, (count, len(self.box))).astype(np.float32)
        clean = jax.vmap(lambda x: self.curve(x, jnp))(truths)
        return truths, rng.normal(clean, NOISE).astype(dtype)


def predators(x: Any, xp: Any) -> Any:
    """Both species of Lotka and Volterra's equations at 24 times, by the midpoint rule."""

    def step(state: Any, _: Any = None) -> Any:
        def slope(prey: Any, hunters: Any) -> Any:
            return prey * (x[0] - x[1] * hunters), hunters * (x[2] * prey - x[3])

        half = [value + 0.1 * change for value, change in zip(state, slope(*state), strict=True)]
        state = tuple(
            value + 0.2 * change for value, change in zip(state, slope(*half), strict=True)
        )
        return state, state

    first = xp.asarray(1.0, x.dtype), xp.asarray(0.5, x.dtype)
    if xp is jnp:
        return jnp.concatenate(jax.lax.scan(step, first, length=24)[1])
    states = [first := step(first)[0] for _ in range(24)]
    return np.transpose(states).ravel()


def peak(x: Any, xp: Any) -> Any:
    height, centre, width = x
    return height * xp.exp(-0.5 * ((TIMES - centre) / width) ** 2)


MODELS = {
    "two decays": Model(
        lambda x, xp: x[0] * xp.exp(-x[1] * TIMES) + x[2] * xp.exp(-x[3] * TIMES),
        [(0, 3), (0, 10), (0, 3), (0, 60)],
        [(0.5, 2), (0.5, 3), (0.5, 2), (10, 40)],
    ),
    "oscillation": Model(
        lambda x, xp: x[0] * xp.exp(-x[1] * TIMES) * xp.cos(x[2] * TIMES + x[3]) + x[4],
        [(0, 3), (0, 8), (1, 80), (-4, 4), (-1, 1)],
        [(0.5, 2), (0.5, 4), (8, 70), (-3, 3), (-0.5, 0.5)],
    ),
    "two peaks": Model(
        lambda x, xp: peak(x[:3], xp) + peak(x[3:], xp),
        [(0, 3), (0, 1), (0.01, 0.3)] * 2,
        [(0.5, 2), (0.25, 0.5), (0.03, 0.1), (0.5, 2), (0.5, 0.75), (0.03, 0.1)],
    ),
    # No choice of design or constant looked at these three.
    "ODE": Model(predators, [(0, 4)] * 4, [(0.8, 2)] * 4),
    "sigmoid": Model(
        lambda x, xp: x[0] + x[1] / (1 + xp.exp(-x[2] * (TIMES - x[3]))),
        [(-1, 1), (0, 3), (0, 60), (0, 1)],
        [(-0.5, 0.5), (0.5, 2), (8, 40), (0.2, 0.8)],
    ),
    "chirp": Model(
        lambda x, xp: x[0] * xp.sin((x[1] + x[2] * TIMES) * TIMES + x[3]),
        [(0, 3), (0, 40), (0, 30), (-4, 4)],
        [(0.5, 2), (5, 35), (2, 25), (-3, 3)],
    ),
}


def ours(model: Model, data: np.ndarray, seed: int = 0) -> jax.Array:
    return jaxpso.least_squares(model.residuals, model.box, args=(jaxpso.each(data),), key=seed).fun


def with_optimistix(model: Model, n_starts: int) -> Callable[[np.ndarray, int], jax.Array]:
    """It has no bounds, so a fit may end outside the box, which counts in its favour."""
    import optimistix

    solver: Any = optimistix.LevenbergMarquardt(1e-4, 1e-5)
    low, high = np.transpose(model.box)

    def from_start(start: jax.Array, data: jax.Array) -> jax.Array:
        found: Any = optimistix.least_squares(
            model.residuals, solver, start, data, max_steps=64, throw=False
        )
        return jnp.nan_to_num(jnp.sum(model.residuals(found.value, data) ** 2), nan=jnp.inf)

    def of_curve(both: tuple[jax.Array, jax.Array]) -> jax.Array:
        starts = jax.random.uniform(both[1], (n_starts, len(low)), minval=low, maxval=high)
        return jax.vmap(from_start, (0, None))(starts, both[0]).min()

    def fit(data: Any, seed: int) -> jax.Array:
        keys = jax.random.split(jax.random.key(seed), len(data))
        return jax.vmap(of_curve)((data, keys))

    return jax.enable_x64(True)(jax.jit(fit))


def with_scipy(model: Model, data: np.ndarray, starts: np.ndarray) -> np.ndarray:
    def cost(curve: np.ndarray, start: np.ndarray) -> float:
        try:
            x = optimize.curve_fit(
                lambda _, *x: model.curve(np.array(x), np),
                TIMES,
                curve,
                start,
                bounds=np.transpose(model.box),
            )[0]
        except (RuntimeError, ValueError):
            return np.inf
        return float(np.sum((model.curve(x, np) - curve) ** 2))

    with warnings.catch_warnings(action="ignore"):
        return np.array(list(map(cost, data.astype(float), starts.astype(float))))


def quality(args: argparse.Namespace) -> Rows:
    ratios = []
    for name in args.models:
        model = MODELS[name]
        truths, data = model.curves(args.curves, np.float64)
        enough = CLOSE * with_scipy(model, data, truths)
        runs: dict[str, Any] = {"jaxpso": functools.partial(ours, model, data)}
        few, n_starts = min(args.peer_curves, args.curves), 0
        while not args.no_peers and n_starts < MOST_STARTS:
            peer = with_optimistix(model, n_starts := max(2 * n_starts, 1))
            runs["Optimistix"] = functools.partial(peer, data[:few])
            if np.mean(np.asarray(runs["Optimistix"](0)) <= enough[:few]) >= WANTED:
                break
        timings = interleaved(runs, args.rounds)
        cells = {
            key: (
                float(np.mean(np.asarray(t.answer) <= enough[: len(t.answer)])),
                1e3 * t.seconds / len(t.answer),
            )
            for key, t in timings.items()
        }
        if args.no_peers:
            yield [name, *cells["jaxpso"], *"------"]
            continue
        centres = np.tile(np.mean(model.box, 1), (few, 1))
        seconds, costs = timed(with_scipy, model, data[:few], centres)
        ratios.append(cells["Optimistix"][1] / cells["jaxpso"][1])
        scipy = float(np.mean(costs <= enough[:few])), 1e3 * seconds / few
        yield [name, *cells["jaxpso"], n_starts, *cells["Optimistix"], ratios[-1], *scipy]
    if ratios:
        yield ["geometric mean", *[""] * 5, float(np.exp(np.mean(np.log(ratios)))), "", ""]


def beside_swarms() -> Rows:
    centres = np.random.default_rng(0).uniform(-3, 3, (4096, 10)).astype(np.float32)
    for method, n in ((jaxpso.PSO(), 4096), (jaxpso.Auto(), 512)):
        search = functools.partial(
            jaxpso.minimize,
            lambda x, c: jnp.sum((x - c) ** 2),
            [(-5, 5)] * 10,
            method=method,
            max_iter=500,
        )
        runs = {
            "swarms": lambda seed, search=search, n=n: search(
                args=(centres[0],), n_swarms=n, key=seed
            ),
            "each": lambda seed, search=search, n=n: search(
                args=(jaxpso.each(centres[:n]),), key=seed
            ),
        }
        timings = interleaved(runs, 5)  # type: ignore[arg-type]
        ratio = timings["swarms"].times_faster_than(timings["each"])
        yield [
            f"{type(method).__name__}: {n:,} problems against as many swarms",
            f"{ratio:.2f} x the time",
        ]


def from_disk(file: Path, count: int) -> tuple[float, int]:
    """The seconds, and the most MiB of its own that the process held, which leaves the file out."""
    import psutil

    data, model, sizes = np.load(file, mmap_mode="r"), MODELS["sigmoid"], []
    fit = functools.partial(jaxpso.least_squares, model.residuals, model.box)
    fit(args=(jaxpso.each(data[:count]),), max_time=0)  # it compiles
    with ThreadPoolExecutor(1) as pool:
        began, running = time.perf_counter(), pool.submit(fit, args=(jaxpso.each(data[:count]),))
        while not wait([running], 0.1).done:
            memory = psutil.Process().memory_info()
            sizes.append(memory.rss - getattr(memory, "shared", 0))
    return time.perf_counter() - began, max(sizes, default=0) // 2**20


def scaling() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "curves.npy"), MODELS["sigmoid"].curves(10**6)[1])
        for count in (10**4, 10**5, 10**6):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                seconds, mib = fresh.submit(from_disk, file, count).result()
            yield [
                f"{count:,} sigmoids from a file",
                f"{1e6 * seconds / count:.0f} µs each, {mib} MiB",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["quality", "each", "scaling"])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--curves", type=int, default=2000)
    parser.add_argument(
        "--peer-curves", type=int, default=400, help="the slow ones fit only so many"
    )
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    print(hardware())
    if "quality" in args.parts:
        header = [f"{'model':14}", "jaxpso solves", "ms a curve", "Optimistix: starts", "solves"]
        print_table(
            [*header, "ms a curve", "times sooner", "curve_fit solves", "ms a curve"], quality(args)
        )
    others = [
        part for name, part in (("each", beside_swarms), ("scaling", scaling)) if name in args.parts
    ]
    if others:
        print_table([f"{'measure':44}", "figure"], (row for part in others for row in part()))


if __name__ == "__main__":
    main()
