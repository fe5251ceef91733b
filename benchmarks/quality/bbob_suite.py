"""The 24 BBOB functions of the `ioh` package, and how a run on them is scored."""

import contextlib
from collections.abc import Sequence

import ioh
import jax
import numpy as np

import jaxpso
from benchmarks.peers.same_budget import Finished, Solver

FUNCTIONS = range(1, 25)
TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "separable": slice(0, 5),
    "moderate": slice(5, 9),
    "ill-conditioned": slice(9, 14),
    "rugged": slice(14, 19),
    "deceptive": slice(19, 24),
}


class Trial:
    """One function instance, which notes the evaluation that first reaches each target."""

    def __init__(self, function: int, instance: int, n_dims: int, budget: int) -> None:
        self.problem = ioh.get_problem(function, instance, n_dims)
        self.optimum = self.problem.optimum.y
        self.budget = budget
        self.spent = 0
        self.lowest = np.inf
        self.hits = np.full(len(TARGETS), np.inf)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        errors = np.array(self.problem(points.tolist())) - self.optimum
        counted = errors[: self.budget - self.spent]
        if counted.min() < self.lowest:
            self.lowest = counted.min()
            reached = counted[:, None] <= TARGETS
            first = np.where(reached.any(axis=0), self.spent + 1 + reached.argmax(axis=0), np.inf)
            self.hits = np.minimum(self.hits, first)
        self.spent += len(counted)
        if self.finished:
            raise Finished
        return errors + self.optimum

    @property
    def finished(self) -> bool:
        return self.spent >= self.budget or self.lowest <= TARGETS[-1]


def run_suite(solver: Solver, n_dims: int, budget: int, instances: Sequence[int]) -> np.ndarray:
    """Returns evaluations to each target, shaped (functions, instances, targets); inf if missed."""
    box = np.full(n_dims, -5.0), np.full(n_dims, 5.0)
    hits = np.empty((len(FUNCTIONS), len(instances), len(TARGETS)))
    for row, function in enumerate(FUNCTIONS):
        for column, instance in enumerate(instances):
            trial = Trial(function, instance, n_dims, budget)
            with contextlib.suppress(Finished):
                solver(trial, *box, budget, 100 * function + instance)
            hits[row, column] = trial.hits
    return hits


def run_method(
    method: jaxpso.Method | None, n_dims: int, budget: int, instances: Sequence[int], seed: int = 0
) -> np.ndarray:
    """The same for one of our methods: a swarm on each problem, all in one `vmap` of ask/tell."""
    trials = [Trial(f, instance, n_dims, budget) for f in FUNCTIONS for instance in instances]

    def start(key: jax.Array) -> jaxpso.State:
        return jaxpso.init(key, np.full(n_dims, -5.0), 5.0, method=method, max_evals=budget)

    with jax.enable_x64(True):
        states = jax.vmap(start)(jax.random.split(jax.random.key(seed), len(trials)))
        candidates = jax.vmap(jaxpso.ask)(states)
        while not all(trial.finished for trial in trials):
            points, costs = np.asarray(candidates), np.zeros(candidates.shape[:2])
            for row, trial in enumerate(trials):
                if not trial.finished:
                    with contextlib.suppress(Finished):
                        costs[row] = trial(points[row])
            states, candidates = _tell_and_ask(states, costs)
    return np.reshape([trial.hits for trial in trials], (len(FUNCTIONS), len(instances), -1))


@jax.jit
@jax.vmap
def _tell_and_ask(state: jaxpso.State, costs: jax.Array) -> tuple[jaxpso.State, jax.Array]:
    state = jaxpso.tell(state, costs)
    return state, jaxpso.ask(state)


def score(hits: np.ndarray) -> float:
    """The share of targets reached."""
    return float(np.isfinite(hits).mean())
