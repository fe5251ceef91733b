"""The default on noisy functions with 20 to 50 calls a parameter, beside TPE and a plain GP.

Answers are compared by their true means. One that is feasible in the mean beats one that is not,
and two that are not are compared by their violation. Every run meets every run of the peer.

TPE is Optuna's, with its constraints, and answers with its best feasible trial. The Gaussian
process is scikit-learn's, with a Matérn kernel and a noise term. It picks by expected improvement
times the chance of being feasible, and answers with the called point of the lowest feasible mean.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import optuna
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from threadpoolctl import threadpool_limits

import jaxpso
from benchmarks.quality.noisy_problems import HELD_OUT, TUNED_ON, Point, Problem
from benchmarks.report import hardware, print_table

N_CANDIDATES = 1000  # of the Gaussian process, for each call
CALLS_BETWEEN_FITS = 10  # of its kernel


def by_default(problem: Problem, key: int) -> jaxpso.Result:
    rng = np.random.default_rng(key)

    def simulate(point: Point) -> Any:
        cost, limit = problem.draw(point, rng)
        return cost if limit is None else jaxpso.Outcome(cost, constraints=limit)

    fun = jaxpso.on_host(simulate, noisy=True)
    return jaxpso.minimize(fun, problem.space, max_evals=problem.budget, key=key)


def by_tpe(problem: Problem, key: int) -> Point:
    rng = np.random.default_rng(key)

    def suggest(trial: optuna.Trial, name: str, variable: Any) -> Any:
        if isinstance(variable, jaxpso.Choice):
            return trial.suggest_categorical(name, variable.options)
        if isinstance(variable, jaxpso.Integer):
            return trial.suggest_int(name, variable.low, variable.high)
        return trial.suggest_float(name, variable.low, variable.high, log=variable.log)

    def objective(trial: optuna.Trial) -> float:
        point = {name: suggest(trial, name, variable) for name, variable in problem.space.items()}
        cost, limit = problem.draw(point, rng)
        trial.set_user_attr("limit", -1.0 if limit is None else limit)
        return cost

    sampler = optuna.samplers.TPESampler(
        seed=key, constraints_func=lambda trial: [trial.user_attrs["limit"]]
    )
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, n_trials=problem.budget)
    return min(study.trials, key=lambda t: (max(t.user_attrs["limit"], 0), t.value)).params


def point_at(fractions: np.ndarray, space: dict[str, Any]) -> Point:
    point = {}
    for share, (name, variable) in zip(fractions, space.items(), strict=True):
        if isinstance(variable, jaxpso.Choice):
            point[name] = variable.options[int(share * len(variable.options))]
        elif isinstance(variable, jaxpso.Integer):
            point[name] = variable.low + int(share * (variable.high - variable.low + 1))
        elif variable.log:
            point[name] = variable.low * (variable.high / variable.low) ** share
        else:
            point[name] = variable.low + share * (variable.high - variable.low)
    return point


def features(fractions: np.ndarray, space: dict[str, Any]) -> np.ndarray:
    """Rows for the Gaussian process, with a column for each option of a choice."""
    columns = []
    for shares, variable in zip(fractions.T, space.values(), strict=True):
        if isinstance(variable, jaxpso.Choice):
            n = len(variable.options)
            columns += [(shares * n).astype(int) == option for option in range(n)]
        elif isinstance(variable, jaxpso.Integer):
            n = variable.high - variable.low + 1
            columns.append(np.floor(shares * n) / n)
        else:
            columns.append(shares)
    return np.transpose(columns)


def by_gaussian_process(problem: Problem, key: int) -> Point:
    rng = np.random.default_rng(key)
    space = problem.space
    called = stats.qmc.LatinHypercube(len(space), rng=rng).random(2 * len(space) + 2)
    draws = [problem.draw(point_at(row, space), rng) for row in called]
    width = features(called, space).shape[1]
    first = kernels.ConstantKernel() * kernels.Matern(np.ones(width), nu=2.5) + kernels.WhiteKernel(
        0.1
    )
    fitted = [first] * (1 if draws[0][1] is None else 2)

    def predicted(rows: np.ndarray, refits: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        """The mean and its deviation, for the cost and for the constraint if there is one."""
        found = []
        for output, kernel in enumerate(fitted):
            values = np.array([draw[output] for draw in draws])
            optimizer = "fmin_l_bfgs_b" if refits else None
            model = GaussianProcessRegressor(kernel, optimizer=optimizer, normalize_y=True)
            fitted[output] = model.fit(features(called, space), values).kernel_
            mean, deviation = model.predict(features(rows, space), return_std=True)
            noise = model.kernel_.k2.noise_level * values.var()
            found.append((mean, np.sqrt(np.maximum(deviation**2 - noise, 1e-12))))
        return found

    def best_called(means: list[tuple[np.ndarray, np.ndarray]]) -> int:
        keys = [means[0][0], *(np.maximum(mean + deviation, 0) for mean, deviation in means[1:])]
        return int(np.lexsort(keys)[0])

    while len(draws) < problem.budget:
        at_called = predicted(called, refits=len(draws) % CALLS_BETWEEN_FITS == 0)
        best = best_called(at_called)
        rows = rng.uniform(size=(N_CANDIDATES, len(space)))
        rows[::2] = np.clip(called[best] + rng.normal(0, 0.07, rows[::2].shape), 0, 1 - 1e-9)
        (mean, deviation), *limits = predicted(rows, refits=False)
        t = (at_called[0][0][best] - mean) / deviation
        rating = deviation * (t * stats.norm.cdf(t) + stats.norm.pdf(t))
        for limit, doubt in limits:
            rating *= stats.norm.cdf(-limit / doubt)
        called = np.vstack([called, rows[rating.argmax()]])
        draws.append(problem.draw(point_at(called[-1], space), rng))
    return point_at(called[best_called(predicted(called, refits=True))], space)


PEERS: dict[str, Callable[[Problem, int], Point]] = {"TPE": by_tpe, "GP": by_gaussian_process}


class Truth(NamedTuple):
    """Of an answer. Tuples compare as answers do."""

    violation: float
    cost: float

    @staticmethod
    def at(point: Point, problem: Problem) -> "Truth":
        cost, limit = problem.mean(point)
        return Truth(max(limit or 0.0, 0.0), cost)


def share_won(ours: list[Truth], theirs: list[Truth]) -> float:
    return float(np.mean([(a < b) + (a == b) / 2 for a in ours for b in theirs]))


def rows(args: argparse.Namespace) -> Iterator[list[str]]:
    problems = (TUNED_ON if "tuned" in args.sets else {}) | (
        HELD_OUT if "held-out" in args.sets else {}
    )
    shares: list[Any] = []
    for name, problem in problems.items():
        results: list[Any] = [by_default(problem, key) for key in range(args.keys)]
        ours = [Truth.at(result.x, problem) for result in results]
        both = list(zip(results, ours, strict=True))
        is_honest = [abs(r.fun - truth.cost) <= 2 * r.standard_error for r, truth in both]
        is_feasible = [truth.violation == 0 for r, truth in both if r.success]
        medians = [np.median([truth.cost for truth in ours])]
        won = []
        for peer in args.peers:
            theirs = [Truth.at(PEERS[peer](problem, key), problem) for key in range(args.keys)]
            medians.append(np.median([truth.cost for truth in theirs]))
            won.append(share_won(ours, theirs))
        shares.append(
            [*won, np.mean(is_honest), len(is_feasible) / args.keys, np.mean(is_feasible)]
        )
        costs = ", ".join(f"{median:.4g}" for median in medians)
        yield [f"{name:18}", str(problem.budget), costs, *(f"{share:.2f}" for share in shares[-1])]
    yield ["all", "", "", *(f"{share:.2f}" for share in np.mean(shares, axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sets = ["tuned", "held-out"]
    parser.add_argument("--sets", nargs="+", choices=sets, default=sets)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--keys", type=int, default=10)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    print(hardware())
    header = ["problem", "calls", f"median cost: ours, {', '.join(args.peers)}"]
    header += [f"won against {peer}" for peer in args.peers]
    with threadpool_limits(1):
        print_table([*header, "fun within 2 errors", "success", "then feasible"], rows(args))


if __name__ == "__main__":
    main()
