"""The wall time to reach a cost of 1e-4 in 99% of runs, on shifted functions in 10 dimensions.

Each library makes one run at a time, each with a new shift, and stops at the target. A run that
fails is followed by another. The time is the 99th percentile of such chains of the measured runs.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.peers import same_budget
from benchmarks.peers.same_work import BOUND, formula
from benchmarks.report import hardware, print_table, timed

N_DIMS, TARGET, BUDGET = 10, 1e-4, 100_000
LOWER, UPPER = np.full(N_DIMS, -BOUND), np.full(N_DIMS, BOUND)
OBJECTIVES = ("sphere", "rosenbrock", "rastrigin")

Attempt = Callable[[np.ndarray, int], Any]  # from a shift and a seed to the lowest cost


def ours(objective: str) -> Attempt:
    def fun(x: jax.Array, shift: jax.Array) -> jax.Array:
        return formula(objective, jnp)(x - shift)

    search = functools.partial(jaxpso.minimize, target=TARGET, max_evals=BUDGET)
    return lambda shift, seed: search(fun, LOWER, UPPER, args=(shift,), key=seed).fun


def evosax(objective: str) -> Attempt:
    pso, params = same_budget.evosax_optimizer(same_budget.N_PARTICLES, N_DIMS)
    fun = formula(objective, jnp)

    @jax.jit
    def attempt(shift: jax.Array, seed: int) -> jax.Array:
        def step(state: Any) -> Any:
            key = jax.random.fold_in(keys[2], state.generation_counter)
            x, state = pso.ask(key, state, params)
            x = jnp.clip(x, -BOUND, BOUND)
            return pso.tell(key, x, fun(x - shift), state, params)[0]

        def goes_on(state: Any) -> jax.Array:
            spent = (state.generation_counter + 1) * same_budget.N_PARTICLES
            return (state.best_fitness > TARGET) & (spent < BUDGET)

        keys = jax.random.split(jax.random.key(seed), 3)
        x = jax.random.uniform(keys[0], (same_budget.N_PARTICLES, N_DIMS), float, -BOUND, BOUND)
        state = pso.init(keys[1], x, fun(x - shift), params)
        return jax.lax.while_loop(goes_on, step, state).best_fitness

    return attempt  # type: ignore[return-value]


def in_numpy(solver: same_budget.Solver, objective: str) -> Attempt:
    fun = formula(objective, np)

    def attempt(shift: np.ndarray, seed: int) -> float:
        def costs(points: np.ndarray) -> np.ndarray:
            values = fun(points - shift)
            if values.min() <= TARGET:
                raise same_budget.Finished
            return values

        with contextlib.suppress(same_budget.Finished):
            solver(costs, LOWER, UPPER, BUDGET, seed)
            return np.inf
        return TARGET

    return attempt


LIBRARIES: dict[str, Callable[[str], Attempt]] = {
    "jaxpso": ours,
    "evosax": evosax,
    **{
        n: functools.partial(in_numpy, same_budget.PEERS[n]) for n in ("pyswarms", "pygmo", "scipy")
    },
}


def time_for_99_percent(seconds: np.ndarray, solved: np.ndarray) -> float:
    if not solved.any():
        return np.inf
    chains = np.random.default_rng(0).integers(len(seconds), size=(2000, 20 * len(seconds)))
    before_success = np.cumsum(solved[chains], axis=1) - solved[chains] == 0
    return float(np.quantile((seconds[chains] * before_success).sum(1), 0.99))


def measure(objective: str, n_runs: int, allowance: float) -> dict[str, tuple[str, float, float]]:
    """For each library: runs solved, and the warm and cold time. A slow one makes fewer runs."""
    attempts = {name: build(objective) for name, build in LIBRARIES.items()}
    shifts = np.random.default_rng(0).uniform(-3, 3, (n_runs, N_DIMS))
    runs: dict[str, list[tuple[float, Any]]] = {name: [] for name in attempts}
    first = {name: timed(attempt, shifts[0], 0)[0] for name, attempt in attempts.items()}
    for seed, shift in enumerate(shifts):
        for name, attempt in attempts.items():
            if sum(seconds for seconds, _ in runs[name]) < allowance:
                runs[name].append(timed(attempt, shift, seed))
    found = {}
    for name, measured in runs.items():
        seconds, costs = np.array(measured, float).T
        warm = time_for_99_percent(seconds, costs <= TARGET)
        cold = warm + max(first[name] - seconds[0], 0)
        found[name] = f"{(costs <= TARGET).sum()} of {len(costs)}", warm, cold
    return found


def draw(table: dict[str, dict[str, Any]], file: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, 3, sharex=True, sharey=True, figsize=(9, 2.8), layout="constrained"
    )
    for ax, (objective, found) in zip(axes, table.items(), strict=True):
        for row, (_, warm, cold) in enumerate(found.values()):
            if np.isfinite(warm):
                ax.barh(row, cold, color="#b8c7d9", label="cold" if row == 0 else None)
                ax.barh(row, warm, color="#1f3a5f", label="warm" if row == 0 else None)
            else:
                ax.text(
                    0.03, row, "no run got there", transform=ax.get_yaxis_transform(), va="center"
                )
        ax.set(title=objective, xscale="log", xlabel="seconds", ylim=(len(found) - 0.5, -0.5))
        ax.set_yticks(range(len(found)), found)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument(
        "--allowance", type=float, default=25, help="seconds a library and function"
    )
    parser.add_argument("--plot", type=Path, default="time_to_target.png")
    args = parser.parse_args()
    table = {}

    def rows() -> Iterator[list[Any]]:
        for objective in OBJECTIVES:
            table[objective] = measure(objective, args.runs, args.allowance)
            yield from ([objective, name, *row] for name, row in table[objective].items())

    print(hardware())
    print_table(["function  ", "library ", "runs solved", "warm, s", "cold, s"], rows())
    draw(table, args.plot)


if __name__ == "__main__":
    main()
