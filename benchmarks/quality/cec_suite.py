"""The CEC suites and competition winners of the `minionpy` package, and how runs are scored."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

PEERS = {"ARRDE": "ARRDE", "jSO": "jSO", "L-SRTDE": "LSRTDE"}


class Problem(NamedTuple):
    year: int
    number: int
    n_dims: int | None  # None where the suite fixes it
    budget: int

    def load(self) -> tuple[Callable[[Any], Any], np.ndarray]:
        """The costs of a list of points, and the box as pairs."""
        import minionpy

        costs = getattr(minionpy, f"CEC{self.year}Functions")(self.number, self.n_dims)
        return costs, np.array(costs.bounds, float)

    def __str__(self) -> str:
        return f"{self.year}-{self.number}"


SUITES = {
    "2011": [Problem(2011, n, None, 50_000) for n in (1, 2, 5, 6, 11, 13, 14, 15, 16, 18, 21, 22)],
    "2022": [Problem(2022, n, 20, 200_000) for n in range(1, 13)],
    # No choice of design or constant looked at these two.
    "2011, held out": [Problem(2011, n, None, 50_000) for n in (7, 10, 12, 17, 19)],
    "2017, held out": [Problem(2017, n, 30, 100_000) for n in range(1, 31, 2)],
}


def cached(folder: Path | None, name: str, compute: Callable[[], Any]) -> np.ndarray:
    """Keeps the slow runs of peers between calls, if there is a `folder` for them."""
    if folder is None:
        return np.asarray(compute())
    file = folder / f"{name}.npy"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(file, compute())
    return np.load(file)


def peer_cost(peer: str, problem: Problem, seed: int) -> float:
    """The lowest cost within the budget, of a peer at its defaults."""
    import minionpy

    costs, bounds = problem.load()
    seen: list[float] = []

    def counted(points: Any) -> Any:
        values = costs(points)
        seen.extend(values)
        return values

    solver = getattr(minionpy, PEERS[peer])
    solver(counted, list(map(tuple, bounds)), maxevals=problem.budget, seed=seed + 1).optimize()
    return float(np.nanmin(seen[: problem.budget]))


def peer_costs(peer: str, problem: Problem, n_runs: int, cache: Path | None) -> np.ndarray:
    def run(seed: int) -> np.ndarray:
        return cached(cache, f"{peer}-{problem}-{seed}", lambda: peer_cost(peer, problem, seed))

    return np.array([run(seed) for seed in range(n_runs)])


def share_won(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Of all pairs of one run from each side, the share that we end lower; a tie counts half."""
    gap = theirs[None] - ours[:, None]
    tie = np.abs(gap) <= 1e-8 * np.maximum(np.abs(theirs[None]), 1)
    return float(np.where(tie, 0.5, gap > 0).mean())
