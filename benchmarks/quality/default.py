"""The default method beside the best general optimizers, at equal evaluations, in float64."""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.quality import bbob, bbob_suite, cec_suite, nist
from benchmarks.quality.cec_suite import PEERS, SUITES, Problem
from benchmarks.report import hardware, print_table

Rows = Iterator[list[Any]]


def our_costs(problem: Problem, n_runs: int) -> np.ndarray:
    costs, bounds = problem.load()
    fun = jaxpso.on_host(lambda points: np.array(costs(points.tolist())), vectorized=True)
    return np.asarray(
        jaxpso.minimize(fun, bounds, max_evals=problem.budget, n_swarms=n_runs).swarms.fun
    )


def cec(args: argparse.Namespace) -> Rows:
    shares = {}
    for name in args.suites:
        won = []
        for problem in SUITES[name]:
            ours = our_costs(problem, args.runs)
            theirs = [cec_suite.peer_costs(peer, problem, args.runs, args.cache) for peer in PEERS]
            won.append([cec_suite.share_won(ours, costs) for costs in theirs])
            if args.each:
                medians = (
                    f"{peer} {np.median(c):.7g}" for peer, c in zip(PEERS, theirs, strict=True)
                )
                yield [f"CEC {problem}: median", f"{np.median(ours):.7g}", ", ".join(medians)]
        shares[name] = np.mean(won, axis=0)
        against = " / ".join(f"{share:.2f}" for share in shares[name])
        yield [f"CEC {name}: share of run pairs won", against, f"against {' / '.join(PEERS)}"]
    draw(shares, args.plot)


def draw(shares: dict[str, np.ndarray], file: Path) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
    for i, peer in enumerate(PEERS):
        heights = [share[i] for share in shares.values()]
        ax.bar(np.arange(len(shares)) + (i - 1) / 4, heights, 0.23, label=f"against {peer}")
    ax.axhline(0.5, color="black", lw=0.8)
    ax.set_xticks(range(len(shares)), [f"CEC {name}" for name in shares])
    ax.set(ylabel="share of run pairs that jaxpso wins", ylim=(0, 1))
    ax.legend(ncols=3)
    figure.savefig(file, dpi=90)


def bbob_scores(args: argparse.Namespace) -> Rows:
    for n_dims, instances in ((10, [11, 12, 13, 14, 15]), (20, [11, 12, 13])):
        settings = argparse.Namespace(dims=n_dims, instances=instances, cache=args.cache)
        names = ["jaxpso"] if args.no_cma else ["jaxpso", "cma"]
        scores = [
            " / ".join(
                f"{bbob_suite.score(hits):.3f}" for hits in bbob.hits_by_budget(name, settings)
            )
            for name in names
        ]
        yield [
            f"BBOB {n_dims}-D at 100 / 1,000 / 10,000 x D",
            scores[0],
            "cma " + scores[-1] if scores[1:] else "",
        ]


def nist_fits(args: argparse.Namespace) -> Rows:
    if args.nist is not None:
        data_sets = [
            nist.DataSet.read(path.read_text()) for path in sorted(args.nist.glob("*.dat"))
        ]
        solved = sum(
            (nist.fit(data, n_swarms=16, stop_early=True).swarms.fun <= data.threshold).mean()
            for data in data_sets
        )
        yield [f"NIST: fits solved of {len(data_sets)}, mean of 16 swarms", f"{solved:.1f}", ""]


def large_costs(n_dims: int) -> dict[str, Callable[[jax.Array], jax.Array]]:
    shift, ramp = np.random.default_rng(0).uniform(-4, 4, n_dims), np.linspace(0, 1, n_dims)
    costs = {
        "ellipsoid": lambda z: jnp.sum(1e6**ramp * z**2),
        "different powers": lambda z: jnp.sum(jnp.abs(z) ** (2 + 4 * ramp)),
        "Rosenbrock": lambda z: jaxpso.functions.rosenbrock(z + 1),
        "Rastrigin": jaxpso.functions.rastrigin,
        "Ackley": lambda z: jaxpso.functions.ackley(6 * z),
    }
    return {
        name: functools.partial(lambda cost, x: cost(x - shift), cost)
        for name, cost in costs.items()
    }


def large(args: argparse.Namespace) -> Rows:
    """CSO is sensitive to its size, so it gets the better of two."""
    for n_dims, sizes in ((300, (50, 125)), (1000, (125, 250))):
        for name, cost in large_costs(n_dims).items():
            search = functools.partial(jaxpso.minimize, cost, [(-5, 5)] * n_dims, max_evals=500_000)
            ours, *cso = (float(search(method=m).fun) for m in (None, *map(jaxpso.CSO, sizes)))
            yield [f"{name}, {n_dims}-D: cost", ours, f"CSO {min(cso):.3g}"]


def noise(args: argparse.Namespace) -> Rows:
    import cma

    centre, budget, n_runs = np.linspace(-2, 2, 8), 30_000, 10

    def truth(x: Any) -> Any:
        return ((x - centre) ** 2).sum(-1)

    def with_cma(seed: int) -> float:
        rng = np.random.default_rng(seed)
        options = {"popsize": 100, "bounds": [-5, 5], "seed": seed + 1, "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(rng.uniform(-4, 4, 8), 2, options)
        for _ in range(budget // 100):
            points = strategy.ask()
            strategy.tell(points, (truth(np.array(points)) + rng.normal(size=100)).tolist())
        return truth(strategy.result.xfavorite)

    noisy = jaxpso.stochastic(lambda x, key: truth(x) + jax.random.normal(key))
    results: list[Any] = [
        jaxpso.minimize(noisy, [(-5, 5)] * 8, max_evals=budget, key=key) for key in range(n_runs)
    ]
    true, said, error = np.mean([(truth(r.x), r.fun, r.standard_error) for r in results], axis=0)
    yield [
        "noisy bowl: true cost at x",
        true,
        f"cma's mean {np.mean(list(map(with_cma, range(n_runs)))):.3g}",
    ]
    yield ["noisy bowl: fun, and its standard error", f"{said:.3f}, {error:.3f}", ""]


PARTS = {"cec": cec, "bbob": bbob_scores, "nist": nist_fits, "large": large, "noise": noise}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--runs", type=int, default=5, help="of each side on a CEC problem")
    parser.add_argument("--each", action="store_true", help="show every CEC problem")
    parser.add_argument("--no-cma", action="store_true", help="leave cma out of BBOB: it is slow")
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--cache", type=Path, help="keeps the peers' runs, which are slow")
    parser.add_argument("--plot", type=Path, default="cec.png")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    print_table(
        [f"{'measure':46}", f"{'jaxpso':21}", "peers"],
        (row for part in args.parts for row in PARTS[part](args)),
    )


if __name__ == "__main__":
    main()
