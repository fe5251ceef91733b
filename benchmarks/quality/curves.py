"""`curve_fit`: whether its errors hold, and what gaps, weights, counts and files cost."""

import argparse
import functools
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxpso
from benchmarks.peers import cpufit
from benchmarks.report import hardware, interleaved, print_table
from benchmarks.speed.fit_speed import DESCENT, SPOTS
from jaxpso import each

Rows = Iterator[list[Any]]

CHANNELS = np.arange(64, dtype=np.float32)
BOUNDS = {"height": (0, 1000), "centre": (0, 63), "width": (0.5, 20), "background": (0, 100)}
SHARE_OF_GAPS = 0.2
SAME_DEVIANCE = 0.05  # a fit this close to the lowest is within a quarter of a standard error


def peak(x: Any, height: Any, centre: Any, width: Any, background: Any) -> Any:
    xp: Any = np if isinstance(height, np.ndarray) else jnp
    return height * xp.exp(-(((x - centre) / width) ** 2) / 2) + background


def simulated(count: int, seed: int = 0, scale: float = 1) -> tuple[np.ndarray, np.ndarray]:
    """The true parameters, and their curves with no noise."""
    truths = np.random.default_rng(seed).uniform([50, 20, 2, 10], [200, 44, 6, 30], (count, 4))
    truths[:, [0, 3]] *= scale
    return truths, peak(CHANNELS, *truths.T[..., None])


def with_gaps(curves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.uniform(size=curves.shape) < SHARE_OF_GAPS, np.nan, curves)


def coverage(args: argparse.Namespace) -> Rows:
    rng, (truths, curves) = np.random.default_rng(1), simulated(args.curves)
    faint_truths, faint = simulated(args.curves, scale=0.1)
    noisy, sigma = rng.normal(curves, 4), rng.uniform(2, 8, curves.shape)
    known = {"sigma": each(sigma), "absolute_sigma": True}
    cases: dict[str, Any] = {
        "Gaussian noise": (truths, noisy, {}),
        "the same, with gaps": (truths, with_gaps(noisy, rng), {}),
        "known sigma, with gaps": (truths, with_gaps(rng.normal(curves, sigma), rng), known),
        "counts of 10 to 230": (truths, rng.poisson(curves), {"loss": "poisson"}),
        "counts of 1 to 23": (faint_truths, rng.poisson(faint), {"loss": "poisson"}),
    }
    for name, (true, data, options) in cases.items():
        fits = jaxpso.curve_fit(peak, CHANNELS, each(data), bounds=BOUNDS, **options)
        shares = np.mean(np.abs(np.asarray(fits.x) - true) < np.asarray(fits.stderr), 0)
        yield [name, *(f"{share:.1%}" for share in shares)]


def overheads(args: argparse.Namespace) -> Rows:
    rng, (truths, curves) = np.random.default_rng(1), simulated(args.fits)
    clean, sigma = rng.normal(curves, 4), rng.uniform(2, 8, curves.shape)
    arrays: Any = clean, with_gaps(clean, rng), rng.normal(curves, sigma), sigma
    clean, gappy, uneven, sigma = (array.astype(np.float32) for array in arrays)
    both = np.where(np.isnan(gappy), np.nan, uneven)
    guesses = each(truths * rng.uniform(0.9, 1.1, truths.shape))

    def residuals(x: Any, channels: Any, curve: Any) -> Any:
        return peak(channels, *x) - curve

    for start, guess, method in (("a guess", guesses, DESCENT), ("the box", None, None)):
        fit = functools.partial(
            jaxpso.curve_fit, peak, CHANNELS, p0=guess, bounds=BOUNDS, method=method
        )
        calls = {
            "least_squares, clean": functools.partial(
                jaxpso.least_squares,
                residuals,
                list(BOUNDS.values()),
                args=(CHANNELS, each(clean)),
                x0=guess,
                method=method,
            ),
            "clean": functools.partial(fit, each(clean)),
            "gaps": functools.partial(fit, each(gappy)),
            "weights": functools.partial(fit, each(uneven), sigma=each(sigma)),
            "gaps and weights": functools.partial(fit, each(both), sigma=each(sigma)),
        }
        runs: Any = {name: lambda seed, call=call: call(key=seed).x for name, call in calls.items()}
        timings = interleaved(runs, args.rounds)
        for name, timing in timings.items():
            yield [
                start,
                name,
                1e6 * timing.seconds / args.fits,
                timings["clean"].times_faster_than(timing),
            ]


def beside_cpufit(args: argparse.Namespace) -> Rows:
    for name, spot in SPOTS.items():
        counts, guesses = spot.simulated(args.fits)
        theirs = functools.partial(
            cpufit.cpufit, args.cpufit, spot.number, counts, guesses, cpufit.POISSON
        )
        ours = functools.partial(
            jaxpso.curve_fit,
            lambda _, *x, spot=spot: spot.curve(x, jnp),
            None,
            each(counts),
            each(guesses),
            loss="poisson",
            method=DESCENT,
        )
        runs: Any = {"Cpufit": lambda _, run=theirs: run(), "jaxpso": lambda _, run=ours: run().x}
        timings = interleaved(runs, args.rounds)
        with np.errstate(all="ignore"):
            curves = (
                spot.curve(np.asarray(t.answer, float).T[..., None], np) for t in timings.values()
            )
            deviances = [2 * special.kl_div(counts, curve).sum(1) for curve in curves]
        enough = np.nanmin(deviances, 0) + SAME_DEVIANCE
        for (fitter, timing), own in zip(timings.items(), deviances, strict=True):
            ratio = timings["Cpufit"].times_faster_than(timing)
            yield [
                name,
                fitter,
                1e6 * timing.seconds / args.fits,
                ratio,
                f"{np.mean(own <= enough):.2%}",
            ]


def from_disk(file: Path, name: str) -> tuple[float, float, float]:
    """The seconds; and in MiB, the most by which the process's own memory grew, and the result."""
    import h5py
    import psutil

    def held() -> int:
        memory = psutil.Process().memory_info()
        return memory.rss - getattr(memory, "shared", 0)

    with h5py.File(file) as opened, ThreadPoolExecutor(1) as pool:

        def fit(stack: Any, **options: Any) -> Any:
            return jaxpso.curve_fit(peak, CHANNELS, each(stack, (1, 2)), bounds=BOUNDS, **options)

        # The size of a tile follows from the number of curves, so only as many compile it.
        stack = opened[name]
        fit(np.broadcast_to(np.float32(np.nan), stack.shape), max_time=0)
        sizes, began = [held()], time.perf_counter()
        running = pool.submit(fit, stack)
        while not wait([running], 0.02).done:
            sizes.append(held())
        seconds, fits = time.perf_counter() - began, running.result()
    assert np.mean(fits.success) == 1
    result = sum(leaf.nbytes for leaf in jax.tree.leaves(fits))
    return seconds, (max(sizes) - sizes[0]) / 2**20, result / 2**20


def scaling(args: argparse.Namespace) -> Rows:
    import h5py

    rng = np.random.default_rng(1)
    tile = with_gaps(rng.normal(simulated(256**2)[1], 4), rng).T.reshape(-1, 256, 256).astype("f4")
    with tempfile.TemporaryDirectory() as folder:
        for count in (1, 10):
            stack, file = np.tile(tile, (1, count, 1)), Path(folder, "stack.h5")
            with h5py.File(file, "w") as opened:
                opened.create_dataset("none", data=stack)
                opened.create_dataset("a frame each", data=stack, chunks=(1, *stack.shape[1:]))
            for chunks in ("none", "a frame each"):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    seconds, *sizes = fresh.submit(from_disk, file, chunks).result()
                shape = " x ".join(map(str, stack.shape))
                yield [shape, chunks, stack.nbytes // 2**20, seconds, *map(round, sizes)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["coverage", "overheads", "counts", "files"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cpufit", type=Path, help="its built library, for the counts")
    parser.add_argument("--curves", type=int, default=10_000, help="for the coverage")
    parser.add_argument("--fits", type=int, default=40_000, help="for the times")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    if "counts" in args.parts and not (args.cpufit and args.cpufit.is_file()):
        parser.error("the counts need --cpufit, with the path of Cpufit's built library")
    print(hardware())
    if "coverage" in args.parts:
        print_table([f"{'data':22}", *BOUNDS], coverage(args))
    if "overheads" in args.parts:
        print_table(["from   ", f"{'data':20}", "µs a fit", "times a clean one"], overheads(args))
    if "counts" in args.parts:
        header = [f"{'model':22}", "fitter", "µs a fit", "times Cpufit's", "solved "]
        print_table(header, beside_cpufit(args))
    if "files" in args.parts:
        header = [
            f"{'stack':15}",
            f"{'chunks':12}",
            "MiB",
            "seconds",
            "MiB taken",
            "MiB of results",
        ]
        print_table(header, scaling(args))


if __name__ == "__main__":
    main()
