"""Seconds to the lowest Lennard-Jones cluster: `Memetic` beside SciPy's basin hopping."""

import argparse
import math
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxpso
from benchmarks.report import hardware, print_table

# From the Cambridge Cluster Database (Wales and others).
LOWEST = {13: -44.326801, 19: -72.659782, 26: -108.315616, 38: -173.928427}
_CLOSE = 1e-3
_energy_and_gradient = jax.jit(jax.value_and_grad(jaxpso.functions.lennard_jones))


def box(n_atoms: int) -> list[tuple[float, float]]:
    half_width = 0.75 * n_atoms ** (1 / 3)
    return [(-half_width, half_width)] * (3 * n_atoms)


def memetic(n_atoms: int, seed: int, **options: Any) -> bool:
    energy, target = jaxpso.functions.lennard_jones, LOWEST[n_atoms] + _CLOSE
    method = jaxpso.Memetic()
    return bool(
        jaxpso.minimize(energy, box(n_atoms), method=method, key=seed, target=target, **options).fun
        <= target
    )


def basin_hopping(n_atoms: int, seed: int, seconds: float) -> bool:
    rng, target, began = np.random.default_rng(seed), LOWEST[n_atoms] + _CLOSE, time.monotonic()
    found = optimize.basinhopping(
        lambda x: tuple(map(np.asarray, _energy_and_gradient(x))),
        rng.uniform(*np.transpose(box(n_atoms))),
        niter=10**9,
        minimizer_kwargs={"method": "L-BFGS-B", "jac": True},
        callback=lambda x, cost, accepted: bool(
            cost <= target or time.monotonic() > began + seconds
        ),
        rng=rng,
    )
    return bool(found.fun <= target)


def seconds_to_find(search: Any, *args: Any, **options: Any) -> float:
    began = time.perf_counter()
    return time.perf_counter() - began if search(*args, **options) else math.inf


def rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    for n_atoms in args.atoms:
        if n_atoms > 26:
            options = {"n_swarms": 8, "max_iter": 10**6, "max_time": 120, "callback_every": 50}
            options["callback"] = lambda result, n=n_atoms: result.fun <= LOWEST[n] + _CLOSE  # type: ignore[assignment]
            times = [seconds_to_find(memetic, n_atoms, seed, **options) for seed in range(3)]
            found = f"{np.isfinite(times).sum()} of 3"
            yield [f"{n_atoms}, 8 swarms", found, ", ".join(f"{t:.0f}" for t in times), "", "", ""]
            continue
        memetic(n_atoms, 0), basin_hopping(n_atoms, 0, 0)  # both compile
        ours, theirs = np.transpose(
            [
                (
                    seconds_to_find(memetic, n_atoms, seed),
                    seconds_to_find(basin_hopping, n_atoms, seed, 15),
                )
                for seed in range(args.runs)
            ]
        )
        cells = [
            (f"{np.isfinite(t).sum()} of {args.runs}", float(np.median(t))) for t in (ours, theirs)
        ]
        yield [n_atoms, *cells[0], *cells[1], float(np.median(theirs) / np.median(ours))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", choices=LOWEST, default=list(LOWEST))
    parser.add_argument("--runs", type=int, default=10)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    print_table(
        ["atoms       ", "Memetic finds", "median s", "SciPy finds", "median s", "times sooner"],
        rows(args),
    )


if __name__ == "__main__":
    main()
