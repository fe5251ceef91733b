"""An algorithm of evosax (Lange, 2022) as a method. Its own state is the swarm's memory.

evosax knows neither walls nor constraints, and its default step sizes suit a box like BBOB's. So
the algorithm works on solutions of its own, in which the start region is [-5, 5] in every
coordinate, and `boundaries.fold` maps those into the box. It is told one number for each.
"""

import dataclasses
import inspect
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpso._flat.box import Box
from jaxpso._flat.score import Score
from jaxpso._inputs import checks
from jaxpso._jax.private_interfaces import LoweredText
from jaxpso._jax.settings import full_matmul_precision
from jaxpso._jax.trees import PyTree, broadcasting, select, static
from jaxpso._numerics.draws import Stream
from jaxpso._swarm.methods.method import Method, Task, check_options, options
from jaxpso._swarm.methods.operators import boundaries
from jaxpso._swarm.methods.swarm import Context, Start, Swarm

_WIDTH = 10  # The algorithm sees the start region as this wide.
# Under constraints, a fitness is a logarithm, which is below 750 in size even in float64. So these
# levels rank infeasible points after all feasible ones, and failed evaluations last.
_INFEASIBLE = 1500
_FAILED = 3000
# jaxpso passes these arguments to the algorithm's constructor, so the user cannot.
_RESERVED_ARGUMENTS = {"population_size", "solution"}
# A position that is this fraction of the box from the one that was asked for has been replaced,
# since rounding alone does not move a point so far.
_LEAST_MOVE = 1e-3


def from_evosax(algorithm: type, n_particles: int = 16, **settings: object) -> Method:
    """Makes a method of an algorithm of evosax (the `evosax` extra), to compare with.

    The algorithm sees the box as [-5, 5] in every coordinate, so a step size such as `std_init=2`
    is a fifth of the box. The first iteration is a uniform sample. That becomes the first
    population, or its best point becomes the first mean. Nothing restarts the algorithm, unless
    you wrap it in `Restarting`.

    Args:
        algorithm: The class, such as `evosax.algorithms.CMA_ES`.
        n_particles: Its `population_size`.
        **settings: Fields of its `default_params`, or other arguments of its constructor.

    Examples:
        >>> from evosax.algorithms import CMA_ES
        >>> method = jaxpso.from_evosax(CMA_ES, n_particles=16, std_init=2.0)
        >>> result = jaxpso.minimize(jaxpso.functions.rosenbrock, [(-5, 5)] * 2, method=method)
        >>> bool(result.fun < 1e-8)
        True
    """
    return Evosax(algorithm, n_particles, tuple(sorted(settings.items())))


class _EvosaxMemory(NamedTuple):
    """The memory of `Evosax`.

    Attributes:
        state: The state of the algorithm.
        solutions: What the algorithm last asked for, shaped (particles, dimensions).
        has_begun: Whether the algorithm has been initialized from the first sample.
    """

    state: PyTree
    solutions: Array
    has_begun: Array


class _Solver(NamedTuple):
    """An instance of the algorithm with its parameters, behind one interface for both its kinds."""

    algorithm: Any  # evosax is optional, so its types are not imported.
    params: object
    has_population: bool  # If false, the algorithm has a distribution with a mean.

    def init(self, key: Array, solutions: Array, fitness: Array) -> PyTree:
        """Returns the first state. The solutions become its population, or the best its mean."""
        if self.has_population:
            return self.algorithm.init(key, solutions, fitness, self.params)
        return self.algorithm.init(key, solutions[fitness.argmin()], self.params)

    def tell(self, key: Array, solutions: Array, fitness: Array, state: PyTree) -> PyTree:
        state, _ = self.algorithm.tell(key, solutions, fitness, state, self.params)
        return state

    def ask(self, key: Array, state: PyTree) -> tuple[Array, PyTree]:
        return self.algorithm.ask(key, state, self.params)


@options
class Evosax(Method):
    """The method that `from_evosax` returns. Each move is one generation of the algorithm."""

    algorithm: type = static()
    n_particles: int = static()
    settings: tuple[tuple[str, object], ...] = static()

    def __post_init__(self) -> None:
        base = checks.import_extra("evosax.algorithms.base", "evosax", "evosax")
        is_class = isinstance(self.algorithm, type)
        if not (is_class and issubclass(self.algorithm, base.EvolutionaryAlgorithm)):
            raise TypeError(
                "from_evosax needs the class of an algorithm, such as evosax.algorithms.CMA_ES; "
                f"got {self.algorithm!r}. Its arguments go to from_evosax as keywords."
            )
        if "num_populations" in inspect.signature(self.algorithm).parameters:
            raise ValueError(
                f"{self.algorithm.__name__} moves several populations together, but a swarm is "
                "only one. For independent populations, use n_swarms."
            )
        if "population_size" in dict(self.settings):
            raise TypeError("Pass the population_size of an algorithm as n_particles.")
        check_options(self, checks.count, "n_particles")
        for name, value in self.settings:
            if isinstance(value, jax.Array) or not isinstance(value, Hashable):
                raise TypeError(
                    f"{name} is compiled into the search, so it must be a plain number, a tuple or "
                    f"a function; got {value!r}. To try several values, use a loop."
                )

    @property
    def takes_migrants(self) -> bool:
        return self._has_population

    @property
    def _has_population(self) -> bool:
        base = checks.import_extra("evosax.algorithms.population_based.base", "evosax", "evosax")
        return issubclass(self.algorithm, base.PopulationBasedAlgorithm)

    def stored_settings(self) -> tuple[str, dict[str, object]]:
        settings = {"n_particles": self.n_particles, **dict(self.settings)}
        return f"evosax's {self.algorithm.__name__}", settings

    def sized(self, task: Task) -> Self:
        """Tries one generation, so that an algorithm that cannot work is refused at once."""
        name = self.algorithm.__name__
        if task.n_partners > 1 and not self._has_population:
            raise ValueError(
                f"{name} cannot cooperate: it learns only from points that it has drawn itself."
            )
        cannot_run = f"{name} cannot run with {self.n_particles} particles in {task.n_dims}-D"
        try:
            with jax.core.eval_context():
                solutions = jax.jit(lambda: self._dry_run(task.n_dims).solutions)()
                is_finite = bool(jnp.isfinite(solutions).all())
        except Exception as error:  # evosax checks its arguments in many ways, or not at all.
            raise ValueError(f"{cannot_run}. {type(error).__name__}: {error}") from error
        if not is_finite:
            raise ValueError(
                f"{cannot_run}: its second generation is not finite. Its default parameters may "
                "suit only more dimensions, or another population."
            )
        return self

    def start(self, box: Box, stream: Stream) -> Start:
        shapes = jax.eval_shape(lambda: self._dry_run(box.n_dims))
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return super().start(box, stream)._replace(memory=blank)

    @broadcasting
    def move(self, swarm: Swarm, context: Context) -> Swarm:
        box = context.box
        memory: _EvosaxMemory = swarm.memory
        # A guess or a migrant may have taken the place of a point that was asked for.
        begins = ~memory.has_begun | (context.iteration <= 0)
        is_replaced = begins
        if self._has_population:
            offsets = box.in_units(swarm.position - _positions(memory.solutions, box))
            is_replaced |= (jnp.abs(offsets) > _LEAST_MOVE).T
        solutions = jnp.where(is_replaced, _solutions(swarm.position, box), memory.solutions)

        # Equalities start loose. A fitness that is kept must still hold once they have tightened.
        scores = swarm.score if hasattr(memory.state, "fitness") else context.scores
        fitness = _fitness(scores).astype(solutions.dtype)
        key_data = context.stream.bits((3, 2))
        inputs = key_data, solutions, fitness, memory.state, begins
        with full_matmul_precision():
            solutions, state = _with_sequential_lapack(self._generation, *inputs)
        position = _positions(solutions, box)
        memory = _EvosaxMemory(state, solutions, jnp.bool_(True))
        return swarm._replace(position=position, velocity=position - swarm.position, memory=memory)

    def _generation(
        self, key_data: Array, solutions: Array, fitness: Array, state: PyTree, begins: Array
    ) -> tuple[Array, PyTree]:
        """Returns the algorithm's next solutions, and its state after it has been told `fitness`.

        If `begins`, the algorithm is initialized from the solutions instead.
        """
        solver = self._solver(solutions.shape[1])
        first_key, telling_key, asking_key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
        initial = _typed_like(solver.init(first_key, solutions, fitness), state)
        told = _typed_like(solver.tell(telling_key, solutions, fitness, state), state)
        asked = solver.ask(asking_key, select(begins, initial, told))
        return _typed_like(asked, (solutions, state))

    def _solver(self, n_dims: int) -> _Solver:
        """Builds the algorithm. Each setting goes to its constructor, or else to its parameters."""
        settings = dict(self.settings)
        arguments = inspect.signature(self.algorithm).parameters.keys() - _RESERVED_ARGUMENTS
        for_constructor = {name: settings.pop(name) for name in arguments & settings.keys()}
        with jax.ensure_compile_time_eval():  # Some algorithms compute sizes from arrays.
            algorithm = self.algorithm(
                population_size=self.n_particles, solution=jnp.zeros(n_dims), **for_constructor
            )
            params = algorithm.default_params
        fields = [field.name for field in dataclasses.fields(params)]
        checks.known_options(self.algorithm.__name__, settings, [*fields, *sorted(arguments)])
        return _Solver(algorithm, params.replace(**settings), self._has_population)

    @broadcasting
    def _dry_run(self, n_dims: int) -> _EvosaxMemory:
        """Returns the memory after one generation on a sphere, to show its shapes and dtypes."""
        solver = self._solver(n_dims)
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 5)
        sample = jax.random.normal(keys[0], (self.n_particles, n_dims))
        state = solver.init(keys[1], sample, (sample**2).sum(1))
        solutions, state = solver.ask(keys[2], state)
        if solutions.shape != sample.shape:
            raise ValueError(f"It asks for solutions of the shape {solutions.shape}.")
        state = solver.tell(keys[3], solutions, (solutions**2).sum(1), state)
        solutions, state = solver.ask(keys[4], state)
        return _EvosaxMemory(state, solutions, jnp.bool_(True))


def _positions(solutions: Array, box: Box) -> Array:
    """Maps the algorithm's solutions, which are rows, to columns inside the box."""
    centre = box.start_lower + box.scale / 2
    return boundaries.fold(centre + box.scale / _WIDTH * solutions.T.astype(box.dtype), box)


def _solutions(position: Array, box: Box) -> Array:
    """Returns solutions that `_positions` maps to `position`."""
    centre = box.start_lower + box.scale / 2
    return _WIDTH * box.in_units(boundaries.unfold(position, box) - centre).T


def _fitness(scores: Score) -> Array:
    """Returns one finite number for each score, which ranks as the scores do.

    Many algorithms compare a fitness with one of an earlier generation, so ranks would not do.
    """
    is_valid = scores.cost < jnp.inf
    if scores.violation is None:
        highest = scores.cost.max(where=is_valid, initial=-jnp.inf)
        worse = highest + (highest - scores.cost.min()) + jnp.abs(highest)
        largest = float(jnp.finfo(worse.dtype).max) ** 0.25  # Its square is still in range.
        return jnp.where(is_valid, scores.cost, jnp.where(jnp.isfinite(worse), worse, largest))
    of_cost = jnp.sign(scores.cost) * jnp.log1p(jnp.abs(scores.cost))
    of_violation = jnp.minimum(_INFEASIBLE + jnp.log(scores.violation), _FAILED)
    return jnp.where(scores.feasible(), of_cost, jnp.where(is_valid, of_violation, _FAILED))


def _typed_like(tree: PyTree, like: PyTree) -> PyTree:
    """Casts each leaf of `tree` to the dtype of the same leaf of `like`."""
    return jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), tree, like)


def _with_sequential_lapack(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """Calls `function`. If it uses LAPACK, a CPU runs it for one swarm after another.

    A batched call of LAPACK waits for XLA's threads while it holds one, so several deadlock.
    """
    jitted = jax.jit(function)  # This way it is traced only once.
    shapes = jax.eval_shape(lambda *same: same, *inputs)
    lowered = jitted.trace(*shapes).lower(lowering_platforms=("cpu",))
    if LoweredText.LAPACK not in lowered.as_text():
        return jitted(*inputs)
    sequential = jax.custom_batching.sequential_vmap(jitted)
    return jax.lax.platform_dependent(*inputs, cpu=sequential, default=jitted)
