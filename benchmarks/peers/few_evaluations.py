"""Optimizers for costly functions. Each runs until its `problem` raises `Finished`."""

import functools
import logging
import warnings
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.quality.costly_problems import Problem


def cobyqa(problem: Problem, budget: int, seed: int, from_centre: bool = False) -> None:
    """SciPy's, restarted from random points, with a first radius of a fifth of the
    box. It takes the constraints as such, and sees whole coordinates rounded."""
    rng = np.random.default_rng(seed)
    seen: dict[bytes, np.ndarray] = {}

    def values(x: np.ndarray) -> np.ndarray:
        x = np.where(problem.is_whole, np.round(x), x)
        if x.tobytes() not in seen:
            seen[x.tobytes()] = problem.values(x)
        return seen[x.tobytes()]

    # It works in the unit cube, so that one radius suits every coordinate.
    def placed(unit: np.ndarray) -> np.ndarray:
        return problem.lower + np.clip(unit, 0, 1) * (problem.upper - problem.lower)

    limits = optimize.NonlinearConstraint(lambda unit: values(placed(unit))[1:], -np.inf, 0)
    x0 = np.full(len(problem.lower), 0.5) if from_centre else rng.uniform(size=len(problem.lower))
    while True:
        optimize.minimize(
            lambda unit: values(placed(unit))[0],
            x0,
            method="COBYQA",
            bounds=[(0, 1)] * len(x0),
            constraints=limits if problem.n_constraints else (),
            options={"initial_tr_radius": 0.2, "final_tr_radius": 1e-7},
        )
        x0 = rng.uniform(size=len(x0))


def dycors(problem: Problem, budget: int, seed: int) -> None:
    """pySOT's, as in its examples. It knows integers, and takes a choice for one."""
    from poap.controller import SerialController
    from pySOT.experimental_design import SymmetricLatinHypercube
    from pySOT.optimization_problems import OptimizationProblem
    from pySOT.strategy import DYCORSStrategy
    from pySOT.surrogate import RBFInterpolant

    class Wrapped(OptimizationProblem):
        def __init__(self) -> None:
            self.dim, self.lb, self.ub = len(problem.lower), problem.lower, problem.upper
            self.int_var = np.flatnonzero(problem.is_whole)
            self.cont_var = np.flatnonzero(~problem.is_whole)

        def eval(self, x: np.ndarray) -> float:
            return problem.values(x)[0]

    logging.getLogger("poap").setLevel(logging.CRITICAL)  # it would log `Finished` as an error
    np.random.seed(seed)
    wrapped = Wrapped()
    controller = SerialController(wrapped.eval)
    controller.strategy = DYCORSStrategy(
        max_evals=budget,
        opt_prob=wrapped,
        exp_design=SymmetricLatinHypercube(wrapped.dim, 2 * (wrapped.dim + 1)),
        surrogate=RBFInterpolant(wrapped.dim, wrapped.lb, wrapped.ub),
    )
    with warnings.catch_warnings(action="ignore"):
        controller.run()


def study(problem: Problem, seed: int, **sampling: Any) -> tuple[Any, Any]:
    """Optuna's multivariate TPE, and its objective."""
    import optuna

    first_choice = len(problem.lower) - problem.n_choices

    def suggested(trial: Any, i: int) -> float:
        low, high = problem.lower[i], problem.upper[i]
        if i >= first_choice:
            return trial.suggest_categorical(str(i), range(int(high) + 1))
        if problem.is_whole[i]:
            return trial.suggest_int(str(i), int(low), int(high))
        return trial.suggest_float(str(i), low, high)

    def objective(trial: Any) -> float:
        x = np.array([suggested(trial, i) for i in range(len(problem.lower))], float)
        cost, *constraints = problem.values(x)
        trial.set_user_attr("constraints", constraints)
        return cost

    if problem.n_constraints:
        sampling["constraints_func"] = lambda trial: trial.user_attrs["constraints"]
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True, **sampling)
    return optuna.create_study(sampler=sampler), objective


def tpe(problem: Problem, budget: int, seed: int) -> None:
    own, objective = study(problem, seed)
    with warnings.catch_warnings(action="ignore"):
        own.optimize(objective, n_trials=budget)


PEERS: dict[str, Any] = {
    "COBYQA": cobyqa,
    "COBYQA from the centre": functools.partial(cobyqa, from_centre=True),
    "DYCORS": dycors,
    "TPE": tpe,
}
