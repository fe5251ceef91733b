"""Mixed spaces, orderings and bits; a real tuning job beside Optuna; and worker processes."""

import argparse
import functools
import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxpso
from benchmarks.report import hardware, interleaved, print_table

Rows = Iterator[list[Any]]


def mixed() -> Rows:
    space = {
        "rate": jaxpso.Real(1e-6, 1, log=True),
        "depth": jaxpso.Integer(1, 30),
        "kind": jaxpso.Choice(range(5)),
    }

    def cost(x: Any) -> Any:
        return (
            jnp.log10(x["rate"] / 3e-4) ** 2
            + (x["depth"] - 7) ** 2 / 20
            + jnp.array([1, 0.4, 2, 0, 0.7])[x["kind"]]
        )

    x = jaxpso.minimize(cost, space, max_evals=600, n_swarms=200).swarms.x
    found = (np.abs(x["rate"] / 3e-4 - 1) < 0.05) & (x["depth"] == 7) & (x["kind"] == 3)
    yield [
        "a rate to 5%, an integer and a choice in 600 evaluations: share of runs",
        float(found.mean()),
    ]


def shortest_tour(distances: np.ndarray) -> float:
    """Exact, by integer programming: loops are forbidden as they turn up."""
    n, (a, b) = len(distances), np.triu_indices(len(distances), 1)
    rules = [
        optimize.LinearConstraint((a == np.arange(n)[:, None]) | (b == np.arange(n)[:, None]), 2, 2)
    ]
    while True:
        found = optimize.milp(distances[a, b], constraints=rules, integrality=1, bounds=(0, 1))
        used = found.x > 0.5
        roads = sparse.coo_array((used[used], (a[used], b[used])), shape=(n, n))
        n_loops, loop = sparse.csgraph.connected_components(roads)
        if n_loops == 1:
            return found.fun
        for i in range(n_loops):
            rules.append(
                optimize.LinearConstraint((loop[a] == i) & (loop[b] == i), 0, (loop == i).sum() - 1)
            )


def tours() -> Rows:
    excess = []
    for seed in range(5):
        towns = np.random.default_rng(seed).uniform(size=(40, 2))
        distances = np.linalg.norm(towns[:, None] - towns, axis=-1)
        result = jaxpso.minimize(
            lambda order, table: table[order, jnp.roll(order, 1)].sum(),
            jaxpso.Permutation(40),
            args=distances,
            max_evals=100_000,
            n_swarms=10,
        )
        excess.append(
            max(100 * (float(np.median(result.swarms.fun)) / shortest_tour(distances) - 1), 0)
        )
    yield [
        "40 towns in 100,000 evaluations, 5 maps: % over the shortest, median run",
        ", ".join(f"{e:.2f}" for e in excess),
    ]


def bits() -> Rows:
    rng = np.random.default_rng(0)
    weights, right = rng.uniform(0.1, 10, 150), rng.integers(0, 2, 150)
    ways = {
        "Integer": {"lower": jaxpso.Integer(0, 1, shape=(150,))},
        "integrality": {"lower": [(0, 1)] * 150, "integrality": True},
    }
    for name, way in ways.items():
        result = jaxpso.minimize(
            lambda x: jnp.abs(x - right) @ weights, max_evals=15_000, n_swarms=50, **way
        )  # type: ignore[arg-type]
        yield [
            f"150 weighted bits in 15,000 evaluations, as {name}: share of runs",
            float((result.swarms.fun == 0).mean()),
        ]


def tuning(n_runs: int = 5) -> Rows:
    import optuna
    from sklearn import datasets, feature_selection, model_selection, preprocessing, svm

    inputs, targets = datasets.load_diabetes(return_X_y=True)
    inputs, targets = preprocessing.scale(inputs), preprocessing.scale(targets)
    by_worth = np.argsort(-feature_selection.f_regression(inputs, targets)[0])
    ranges, kernels = (
        {"C": (1e-3, 1e2), "gamma": (1e-5, 10), "epsilon": (1e-3, 2)},
        ["rbf", "poly", "sigmoid"],
    )
    folds = list(model_selection.KFold(3).split(inputs))

    def error(settings: dict[str, Any]) -> float:
        settings = dict(settings)
        columns, model = (
            inputs[:, by_worth[: settings.pop("n_features")]],
            svm.SVR(**settings, max_iter=2000),
        )
        misses = [
            model.fit(columns[a], targets[a]).predict(columns[b]) - targets[b] for a, b in folds
        ]
        return float(np.mean(np.concatenate(misses) ** 2))

    def ours(budget: int, seed: int) -> float:
        space: dict[str, Any] = {
            name: jaxpso.Real(*ends, log=True) for name, ends in ranges.items()
        }
        space |= {"kernel": jaxpso.Choice(kernels), "n_features": jaxpso.Integer(1, 10)}
        return float(jaxpso.minimize(jaxpso.on_host(error), space, max_evals=budget, key=seed).fun)

    def trial_error(trial: Any) -> float:
        settings = {
            name: trial.suggest_float(name, *ends, log=True) for name, ends in ranges.items()
        }
        return error(
            settings
            | {
                "kernel": trial.suggest_categorical("kernel", kernels),
                "n_features": trial.suggest_int("n_features", 1, 10),
            }
        )

    with warnings.catch_warnings(action="ignore"):
        peers = _with_optuna(optuna, trial_error, 500, n_runs)
        for budget in (100, 500):
            medians = np.median(
                [[ours(budget, seed) for seed in range(n_runs)], *peers[..., :budget].min(-1)],
                axis=1,
            )
            yield [
                f"SVR on diabetes, {budget} evaluations: median error of jaxpso / TPE / random",
                " / ".join(f"{m:.4f}" for m in medians),
            ]


def models(n_runs: int = 8) -> Rows:
    """Three regressors, of which each has settings of its own, on the same data."""
    import optuna
    from sklearn import datasets, model_selection, neighbors, preprocessing, svm, tree

    inputs, targets = map(preprocessing.scale, datasets.load_diabetes(return_X_y=True))
    folds = list(model_selection.KFold(3).split(inputs))
    kinds = {
        "svm": svm.SVR,
        "knn": neighbors.KNeighborsRegressor,
        "tree": tree.DecisionTreeRegressor,
    }
    real, whole = functools.partial(jaxpso.Real, log=True), jaxpso.Integer
    settings: dict[str, dict[str, Any]] = {
        "svm": {"C": real(1e-3, 1e2), "gamma": real(1e-5, 10), "epsilon": real(1e-3, 2)},
        "knn": {"n_neighbors": whole(1, 100), "p": whole(1, 2)},
        "tree": {
            "max_depth": whole(1, 12),
            "min_samples_leaf": whole(1, 60),
            "random_state": whole(0, 0),
        },
    }

    def error(x: dict[str, Any]) -> float:
        model = kinds[x["kind"]](**{name: x[name] for name in settings[x["kind"]]})
        misses = [
            model.fit(inputs[a], targets[a]).predict(inputs[b]) - targets[b] for a, b in folds
        ]
        return float(np.mean(np.concatenate(misses) ** 2))

    def trial_error(trial: Any) -> float:
        x = {"kind": trial.suggest_categorical("kind", list(kinds))}
        for name, kind in settings[x["kind"]].items():
            suggest = trial.suggest_float if kind.log else trial.suggest_int
            x[name] = suggest(name, kind.low, kind.high, log=kind.log)
        return error(x)

    space = jaxpso.Choice([{"kind": kind, **own} for kind, own in settings.items()])
    peers = _with_optuna(optuna, trial_error, 300, n_runs)
    for budget in (100, 300):
        search = functools.partial(jaxpso.minimize, jaxpso.on_host(error), space, max_evals=budget)
        ours = [search(key=seed).fun for seed in range(n_runs)]
        medians = np.median([ours, *peers[..., :budget].min(-1)], axis=1)
        yield [
            f"three models, {budget} evaluations: median error of jaxpso / TPE / random",
            " / ".join(f"{m:.4f}" for m in medians),
        ]


def _with_optuna(optuna: Any, trial_error: Any, n_trials: int, n_runs: int) -> np.ndarray:
    """The errors of TPE and of random search, as (samplers, runs, trials)."""

    def errors(sampler: Any) -> list[float]:
        study = optuna.create_study(sampler=sampler)
        study.optimize(trial_error, n_trials)
        return [trial.values[0] for trial in study.trials]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    samplers = optuna.samplers.TPESampler, optuna.samplers.RandomSampler
    return np.array([[errors(kind(seed=seed)) for seed in range(n_runs)] for kind in samplers])


def workers() -> Rows:
    def run(count: int, seed: int) -> Any:
        slow = jaxpso.on_host(lambda x: time.sleep(0.05) or x @ x, workers=count)  # type: ignore[func-returns-value]
        return jaxpso.minimize(slow, [(-1, 1)] * 3, method=jaxpso.PSO(20), max_evals=200, key=seed)

    timings = interleaved({str(count): functools.partial(run, count) for count in (1, 2)}, 2)
    yield [
        "200 calls of 50 ms: two workers against one, start included",
        timings["2"].times_faster_than(timings["1"]),
    ]


PARTS = {part.__name__: part for part in (mixed, tours, bits, tuning, models, workers)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    rows = itertools.chain.from_iterable(PARTS[name]() for name in parser.parse_args().parts)  # type: ignore[operator]
    print(hardware())
    print_table([f"{'measure':76}", "figure"], rows)


if __name__ == "__main__":
    main()
