"""The state behind `init`, `ask`, `tell` and `step` when the method is `Surrogate`."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import chex
import numpy as np

from jaxpso._engine.pointwise_ask_tell import NoisyAnswer
from jaxpso._evaluate import tolerances
from jaxpso._evaluate.checksum import checksum, contents
from jaxpso._evaluate.functions import Functions, with_role
from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.returns import Role
from jaxpso._evaluate.rounding.across_box import lost_across_box
from jaxpso._flat.evaluation import Evaluation, Point
from jaxpso._inputs import narrowing
from jaxpso._jax import conversions
from jaxpso._jax.settings import searching
from jaxpso._jax.trees import PyTree
from jaxpso._numerics.draws import key_words
from jaxpso._problem.budget import Budget
from jaxpso._problem.start import read_start
from jaxpso._space.layout import Layout
from jaxpso._space.points import SpacePoints
from jaxpso._space.spellings import Bounds
from jaxpso._surrogate.method import Surrogate
from jaxpso._surrogate.noisy.search import NoisySearch
from jaxpso._surrogate.search import SurrogateSearch
from jaxpso._swarm.sizing import task_for

NO_CONSTRAINTS_IN_STEP = "step takes no constraints, not in an Outcome either: use tell."
NEEDS_NOISY = (
    "fun is noisy, and this search would keep its luckiest draw. "
    "Start it with jaxpso.init(..., noisy=True)."
)
# A cost that changes by less than this share is the same, since one point alone may be rounded
# otherwise than in a batch.
_SAME_COST = 1e-12


@dataclasses.dataclass(frozen=True)
class SurrogateState:
    """A search of `Surrogate` between two steps, which users get in the place of a `State`.

    It has the same attributes. It holds NumPy arrays of changing size, so it is no pytree. Each
    `tell` copies the search, so that an earlier state stays as it was.
    """

    _layout: Layout
    _search: SurrogateSearch | NoisySearch
    _rows: np.ndarray  # `ask` returns these points.
    _best: NoisyAnswer
    _new_search: Callable[[list[int]], SurrogateSearch | NoisySearch]  # It takes a seed.
    _seed: list[int]
    iteration: int = 0
    _checksum: int | None = None  # This identifies the last objective that `step` was given.
    _sizes: float | np.ndarray = 0.0  # The largest size of each equality so far sets its tolerance.

    @staticmethod
    def begin(
        key: int | chex.PRNGKey,
        bounds: Bounds,
        start: object,
        budget: Budget,
        method: Surrogate,
        noisy: bool,
    ) -> "SurrogateState":
        """Returns the state of a new search, which has chosen its first candidates."""
        count = method.n_particles or 1
        with conversions.float64():
            layout, box, guesses = read_start(bounds, start, budget, "float64")
            n_evals = task_for(layout, box, budget).budget(count)
            kind = NoisySearch if noisy else SurrogateSearch
            new_search = functools.partial(kind, SpacePoints(layout, box), box, guesses, n_evals)
            seed = [*np.asarray(key_words(key)).tolist(), 0]
            search = new_search(seed)
        rows = search.ask(count)
        unknown = _as_answer(Point(rows[0], np.inf))
        rows = np.resize(rows, (count, layout.n_dims))
        return SurrogateState(layout.for_python(), search, rows, unknown, new_search, seed)

    @property
    def best_x(self) -> PyTree:
        return self._layout.unflatten(self._best.row)

    @property
    def best_fun(self) -> np.float64:
        return np.float64(self._best.cost)

    @property
    def best_violation(self) -> np.float64:
        return np.float64(self._best.violation)

    def __repr__(self) -> str:
        return f"State(iteration={self.iteration}, best_fun={self.best_fun}, best_x={self.best_x})"

    def _candidates(self) -> np.ndarray:
        return self._rows

    def _n_costs(self) -> int:
        return len(self._rows)

    def _told(self, told: Evaluation) -> "SurrogateState":
        """Returns the state after the search has taken in `told`, and chosen its next points."""
        search = copy.deepcopy(self._search, {id(self._search.cube): self._search.cube})
        best = self._best
        sizes = self._sizes
        tolerance = told.tolerance
        if tolerance is None and told.equalities is not None:
            sizes = np.maximum(sizes, tolerances.size_of(np.asarray(told.equalities, float)))
            tolerance = tolerances.for_size(sizes)
        for i, row in enumerate(self._rows):
            inequalities, equalities = (
                np.zeros(0) if a is None else np.array(a[:, i], float)
                for a in (told.inequalities, told.equalities)
            )
            point = Point(row, float(told.cost[i]), inequalities, equalities)
            point = point._replace(tolerance=0.0 if tolerance is None else tolerance)
            search.tell(point)
            rank = (np.inf if best.cost == np.inf else best.violation, best.cost)
            if np.isfinite(point.cost) and (point.violation, point.cost) < rank:
                best = _as_answer(point)
        if isinstance(search, NoisySearch):
            best = search.estimate() or self._best
        # A space that has no more points repeats the best one, since `ask` has a fixed shape.
        rows = np.vstack([search.ask(len(self._rows)), np.broadcast_to(best.row, self._rows.shape)])
        rows = rows[: len(self._rows)]
        return dataclasses.replace(
            self, _search=search, _rows=rows, _best=best, iteration=self.iteration + 1, _sizes=sizes
        )

    def _stepped(self, fun: Callable[..., object], args: tuple[object, ...]) -> "SurrogateState":
        """Evaluates the candidates and tells their costs.

        If the objective has changed since the last step, a new search starts first.
        """
        with searching() as users, conversions.float64():
            functions = Functions(with_role(fun, Role("fun")), self._layout, None, args, users)
            objective_checksum = int(checksum(contents(functions)))
            is_noisy = isinstance(self._search, NoisySearch)
            if functions.noisy and not is_noisy:
                raise ValueError(NEEDS_NOISY)
            is_opaque = not functions.is_traced or functions.cost.values.traits.calls_back
            functions = functions.called_from_python(key_words(self.iteration))
            with functions.running():
                narrowing.refuse_if_fatal(lost_across_box(functions, can_widen=False))
                state = dataclasses.replace(self, _checksum=objective_checksum)
                is_new = self._checksum not in (None, objective_checksum)
                may_have_changed = is_new or (is_opaque and np.isfinite(self._best.cost))
                if may_have_changed and not is_noisy:  # Under noise, a change is noise too.
                    (cost,) = plain_costs(functions, self._best.row[None])
                    is_same = np.isclose(cost, self._best.cost, rtol=_SAME_COST, atol=0)
                    if is_new or not is_same:
                        state = state._started_again(cost)
                costs = plain_costs(functions, self._rows)
        return state._told(Evaluation(costs))

    def _started_again(self, cost: float) -> "SurrogateState":
        """Starts a search of a changed objective, knowing only the best point's new `cost`."""
        best = Point(self._best.row, cost if np.isfinite(cost) else np.inf)
        search = self._new_search([*self._seed, self.iteration])
        search.tell(best)
        return dataclasses.replace(self, _search=search, _best=_as_answer(best))


def _as_answer(point: Point) -> NoisyAnswer:
    """Returns a point as an answer whose cost is exact, and so has no standard error."""
    return NoisyAnswer(point.row, point.cost, point.violation, 0.0, point.cost)


def plain_costs(functions: Functions, rows: np.ndarray) -> Any:
    """Returns the costs at `rows` for `step`, from a function that Python calls."""
    assert functions.host is not None
    batch = Batch(rows, np.zeros(len(rows), int))
    functions.host.evaluate(batch)
    if functions.gives_constraints:
        raise ValueError(NO_CONSTRAINTS_IN_STEP)
    return batch.costs()
