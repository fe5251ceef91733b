"""The engine of `Surrogate`, and the rule for which calls it takes."""

import numpy as np

from jaxpso._engine.engine import AskTell
from jaxpso._engine.plan import Plan
from jaxpso._engine.pointwise import PointwiseEngine, obstacle_to_pointwise, plan_pointwise
from jaxpso._engine.pointwise_ask_tell import PointwiseAskTell
from jaxpso._engine.tiles import Members, Tile
from jaxpso._evaluate.host.batch import Batch
from jaxpso._evaluate.host.host import Host
from jaxpso._evaluate.host.log import CallKey
from jaxpso._evaluate.host.on_host import HostFunction
from jaxpso._jax.integers import ceil_div
from jaxpso._jax.trees import struct
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.options import Options
from jaxpso._space.points import SpacePoints
from jaxpso._surrogate.method import Surrogate
from jaxpso._surrogate.noisy.search import NoisySearch
from jaxpso._surrogate.search import SurrogateSearch

# An iteration has as many points as the smallest swarm of `Auto`, or more, so that `patience` and
# `callback_every` mean about the same for both.
_LEAST_IN_AN_ITERATION = 6

# `Auto` picks `Surrogate` within these limits. With more evaluations a swarm does as well, and
# takes less time.
_MOST_EVALUATIONS_A_DIMENSION = 200
_MOST_EVALUATIONS = 3000
_MOST_DIMS = 50
_MOST_SEARCHES = 8  # They run one after another, whereas swarms are vectorized.


@struct
class SurrogateEngine(PointwiseEngine):
    """The engine by which the driver runs `Surrogate`, with one search in NumPy for each row."""

    def proposer(self, host: Host, index: int) -> SurrogateSearch | NoisySearch:
        """Makes the search with this `index` within its problem."""
        setup = self.setup
        points = SpacePoints(host.callers[0].layout, setup.box)
        seed = [*np.asarray(self.key_words).tolist(), index]
        if not setup.noisy:
            return SurrogateSearch(points, setup.box, setup.guesses, setup.max_evals, seed)
        search = NoisySearch(points, setup.box, setup.guesses, setup.max_evals, seed)
        search.tell_earlier(host.log.earlier_draws)
        return search

    def ask_tell(self, host: Host, members: Members, tile: Tile) -> AskTell:
        kind = PointwiseAskTell if self.n_at_once else _InBatches
        return kind(self, host, members, tile)


class _InBatches(PointwiseAskTell):
    """Asks for whole batches, in a run that is not asynchronous.

    A resumed run is answered from the log of calls, in its order, for as long as it asks for the
    same points again. Once it asks for others, it is told the rest of the log at once.
    """

    def ask_searches(self, room: int | None) -> Batch:
        count = self.searches[0].progress.setup.method.n_particles
        asked = [(search, self.ask_one(search, count)) for search in self.searches]
        batch = self.batch_of(asked)
        if not self._has_left_the_log(batch):
            return batch
        for search, rows in asked:
            search.proposer.withdraw(rows)
            search.progress.n_running -= len(rows)
        self.tell_the_log()
        return self.ask(room)

    def _has_left_the_log(self, batch: Batch) -> bool:
        """Returns whether a resumed run is asking for other points than the logged run did.

        A point may also be missing from the log because it was spared, or its line was damaged.
        """
        log = self.host.log
        keys = {CallKey.of(0, *point) for point in zip(batch.problems, batch.rows, strict=True)}
        unused = {key for key in log.unused if key.function == 0}
        if unused <= keys:  # The last batch may not have been finished.
            return False
        if self.host.keep_feasible and len(self.host.callers) > 1:
            were_spared = all(log.has(key._replace(function=1)) for key in keys)
            if unused & keys or were_spared:
                return False
        n_damaged = log.n_lost(len(batch.rows) * len(self.host.callers))
        return len(keys - unused) > n_damaged


def plan_surrogate(flat: FlatProblem, options: Options) -> Plan | None:
    """Plans a call that names `Surrogate`, or for which the default picks it. Others get None."""
    problem = flat.problem
    method = options.method
    obstacle = obstacle_to_pointwise(problem, options)
    n_points = ceil_div(problem.n_workers, max(options.n_searches, 1))
    if isinstance(method, Surrogate):
        if obstacle is not None:
            raise ValueError(f"Surrogate cannot be used with {obstacle}.")
        n_points = method.n_particles or n_points
    elif obstacle is not None or not _is_picked(flat, options):
        return None
    elif not problem.is_asynchronous and getattr(problem.fun, "vectorized", False):
        n_points = max(n_points, _LEAST_IN_AN_ITERATION)
    step_size = ceil_div(_LEAST_IN_AN_ITERATION, n_points) * n_points
    return plan_pointwise(SurrogateEngine, flat, options, Surrogate(n_points), step_size)


def _is_picked(flat: FlatProblem, options: Options) -> bool:
    """Returns whether the default picks `Surrogate`. A resumed run keeps its first choice."""
    problem = flat.problem
    box = flat.box
    method = options.method
    if options.direct is None or not (method is None or getattr(method, "is_default", False)):
        return False
    if problem.is_asynchronous:
        return box.n_dims <= _MOST_DIMS
    if method is not None and method.n_particles is not None:
        return False
    if options.earlier.method in ("Surrogate", "Auto"):
        return options.earlier.method == "Surrogate"

    max_iter, max_evals = options.budget
    if max_evals is None or max_iter is not None or box.orderings:
        return False
    if any(box.widths[..., first, 0].max() > _MOST_DIMS for first, _ in box.subsets):
        return False  # The model has a coordinate for each item.
    if problem.keep_feasible and not problem.stays_on_equalities:
        return False
    most = min(_MOST_EVALUATIONS_A_DIMENSION * box.n_dims, _MOST_EVALUATIONS)
    if flat.functions.has_noisy_cost and box.categorical is not None and box.categorical.all():
        most = _MOST_EVALUATIONS  # A swarm finds no slope to follow, and pools fewer of its draws.
    is_small = box.n_dims <= _MOST_DIMS and options.n_searches <= _MOST_SEARCHES
    return isinstance(problem.fun, HostFunction) and is_small and max_evals <= most
