"""`pareto` beside pymoo's NSGA-II: hypervolume at 25,000 evaluations and 100 points, and speed."""

import argparse
import functools
import itertools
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
from scipy import optimize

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


def portfolio(n_shares: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The gains, and a covariance with three common factors."""
    rng = np.random.default_rng(seed)
    factors, own = rng.normal(0, 0.08, (n_shares, 3)), rng.uniform(0.05, 0.4, n_shares)
    return rng.uniform(0.02, 0.2, n_shares), factors @ factors.T + np.diag(own**2)


def least_risk(gains: np.ndarray, covariance: np.ndarray, gain: float, least_sum: float) -> float:
    """A point of the exact front, as a quadratic program."""
    rules = [
        optimize.LinearConstraint(gains, gain, np.inf),
        optimize.LinearConstraint(np.ones_like(gains), least_sum, 1),
    ]
    return optimize.minimize(
        lambda w: (w @ covariance @ w, 2 * covariance @ w),
        np.eye(len(gains))[gains.argmax()],
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(gains),
        constraints=rules,
        options={"ftol": 1e-14, "maxiter": 500},
    ).fun


def portfolios(n_runs: int) -> Iterator[list[Any]]:
    """The worst run of each kind, in percent."""
    for n_shares, kind in itertools.product((5, 20, 50), ("equalities", "constraints")):
        misses = []
        for seed in range(n_runs):
            (gains, covariance), least_sum = portfolio(n_shares, seed), float(kind == "equalities")
            rule: Any = {kind: lambda w, *_: w.sum() - 1}
            front = jaxpso.pareto(
                lambda w, gains, covariance: [w @ covariance @ w, -w @ gains],
                [(0, 1)] * n_shares,
                args=(gains, covariance),
                max_evals=2500 * n_shares,
                key=seed,
                **rule,
            )
            risks, found = np.asarray(front.fun, float).T * [[1], [-1]]
            exact = [
                least_risk(gains, covariance, min(g, gains.max()), least_sum) for g in found[::5]
            ]
            # With shares that sum to at most one the least risk is 0, so the gain there counts.
            near = (
                risks.min() / least_risk(gains, covariance, 0, 1) - 1
                if least_sum
                else found.min() / gains.max()
            )
            excess = np.median(risks[::5] / np.maximum(exact, 1e-30)) - 1
            misses.append([near, 1 - found.max() / gains.max(), excess])
        worst = (f"{100 * miss:.2f}" for miss in np.max(misses, 0))
        yield [f"{n_shares}, sum {'=' if kind == 'equalities' else '<='} 1", *worst]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--no-speed", action="store_true")
    parser.add_argument("--cache", type=Path, help="keeps pymoo's runs")
    args = parser.parse_args()
    print(hardware())
    print_table(
        ["shares       ", "safe end, %", "far end, %", "median point, %"], portfolios(args.runs)
    )
    print_table(["problem       ", "objectives", "jaxpso  ", "NSGA-II"], quality(args))
    if not args.no_speed:
        print_table(["warm, JAX objective", "seconds", "that is"], speed())


if __name__ == "__main__":
    main()
