"""`pareto` beside pymoo's NSGA-II: hypervolume at 25,000 evaluations and 100 points, and speed."""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize as pymoo_minimize
from pymoo.problems import get_problem

import jaxpso
from benchmarks.quality.cec_suite import cached
from benchmarks.report import hardware, interleaved, print_table
from jaxpso._placement.memory import MIB

BUDGET, N_POINTS = 25_000, 100
PROBLEMS = [
    *(f"zdt{i}" for i in (1, 2, 3, 4, 6)),
    *(f"dtlz{i}" for i in range(1, 8)),
    *(f"wfg{i}" for i in range(1, 10)),
    *("bnh", "osy", "tnk"),
]


def load(name: str) -> Any:
    return get_problem(name, **({"n_var": 24, "n_obj": 3} if name.startswith("wfg") else {}))


def ours(problem: Any, seed: int) -> np.ndarray:
    def part(name: str) -> Any:
        return jaxpso.on_host(functools.partial(problem.evaluate, return_values_of=[name]), True)

    constraints = part("G") if problem.n_ieq_constr else None
    return np.asarray(
        jaxpso.pareto(
            part("F"), problem.xl, problem.xu, constraints=constraints, max_evals=BUDGET, key=seed
        ).fun
    )


def nsga2(problem: Any, seed: int) -> np.ndarray:
    return pymoo_minimize(problem, NSGA2(pop_size=N_POINTS), ("n_eval", BUDGET), seed=seed).F


def hypervolumes(*sides: list[np.ndarray]) -> list[float]:
    """The median of each side, in the box of the best front of all runs, grown by a tenth."""
    best = moocore.filter_dominated(np.vstack([front for side in sides for front in side]))
    # The far corner is from the median run, since one stray point would flatten all differences.
    far = np.median([front.max(0) for side in sides for front in side], axis=0)
    ideal = best.min(0)
    scaled = [[(front - ideal) / (far - ideal) for front in side] for side in sides]
    return [
        float(np.median([moocore.hypervolume(f, ref=[1.1] * len(far)) for f in side]))
        for side in scaled
    ]


def quality(args: argparse.Namespace) -> Iterator[list[Any]]:
    n_level = 0
    for name in args.problems:
        problem, seeds = load(name), range(args.runs)
        theirs = [
            cached(args.cache, f"nsga2-{name}-{s}", functools.partial(nsga2, problem, s))
            for s in seeds
        ]
        volumes = hypervolumes([ours(problem, seed) for seed in seeds], theirs)
        n_level += volumes[0] >= volumes[1]
        yield [name, problem.n_obj, *(f"{volume:.4f}" for volume in volumes)]
    yield ["at least level", "", f"{n_level} of {len(args.problems)}", ""]


def zdt1(x: jax.Array) -> jax.Array:
    g = 1 + 9 * x[1:].mean()
    return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])


def dtlz2(x: jax.Array) -> jax.Array:
    radius, (a, b) = 1 + jnp.sum((x[2:] - 0.5) ** 2), x[:2] * jnp.pi / 2
    return radius * jnp.stack([jnp.cos(a) * jnp.cos(b), jnp.cos(a) * jnp.sin(b), jnp.sin(a)])


def speed() -> Iterator[list[Any]]:
    def front(fun: Any, n_dims: int, n_swarms: int, seed: Any) -> jaxpso.Front:
        return jaxpso.pareto(fun, [(0, 1)] * n_dims, max_evals=BUDGET, n_swarms=n_swarms, key=seed)

    for name, fun in (("zdt1", zdt1), ("dtlz2", dtlz2)):
        problem = load(name)
        runs: dict[str, Any] = {
            "ours": functools.partial(front, fun, problem.n_var, 1),
            "pymoo": functools.partial(nsga2, problem),
        }
        timings = interleaved(runs, 3)
        faster = timings["ours"].times_faster_than(timings["pymoo"])
        yield [
            f"{name}: one front",
            timings["ours"].seconds,
            f"{faster:.1f} times faster than pymoo",
        ]
    runs = {str(n): functools.partial(front, zdt1, 30, n) for n in (10, 100)}
    for name, timing in interleaved(runs, 1).items():
        needed = jax.jit(runs[name]).lower(0).compile().memory_analysis().temp_size_in_bytes  # type: ignore[union-attr]
        yield [
            f"zdt1: {name} swarms",
            timing.seconds,
            f"{needed / MIB:.1f} MiB, all at once in jit",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--no-speed", action="store_true")
    parser.add_argument("--cache", type=Path, help="keeps pymoo's runs")
    args = parser.parse_args()
    print(hardware())
    print_table(["problem       ", "objectives", "jaxpso  ", "NSGA-II"], quality(args))
    if not args.no_speed:
        print_table(["warm, JAX objective", "seconds", "that is"], speed())


if __name__ == "__main__":
    main()
