"""Programs that do the same amount of PSO, for timing.

Each takes a `Work` and returns `run(seed)`, which gives the final cost of each swarm that it ran.
"""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso
from benchmarks.peers import same_budget
from benchmarks.peers.same_budget import ACCELERATION, INERTIA

BOUND = 5.0
_MOST_COORDINATES_IN_TURN = 10**7  # for a peer that runs one swarm after another

Run = Callable[[int], Any]


def formula(name: str, xp: Any) -> Callable[[Any], Any]:
    """The objective along the last axis, in NumPy or `jax.numpy`: the same for every library."""
    terms = {
        "sphere": lambda x: x * x,
        "rosenbrock": lambda x: 100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2,
        "rastrigin": lambda x: x * x + 10 * (1 - xp.cos(2 * xp.pi * x)),
    }[name]
    return lambda x: terms(x).sum(-1)


class Work(NamedTuple):
    objective: str
    n_swarms: int
    n_particles: int
    n_dims: int
    n_iter: int = 200

    @property
    def per_swarm(self) -> int:
        """Coordinate updates."""
        return self.n_particles * self.n_dims * self.n_iter

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.n_dims, -BOUND), np.full(self.n_dims, BOUND)

    @property
    def n_in_turn(self) -> int:
        return min(self.n_swarms, max(1, _MOST_COORDINATES_IN_TURN // self.per_swarm))

    def __str__(self) -> str:
        return f"{self.n_swarms:,} x {self.n_particles:,} x {self.n_dims:,}, {self.objective}"


def ours(work: Work, is_jitted: bool = False, **options: Any) -> Run:
    fun = formula(work.objective, jnp)
    fun = jax.jit(fun) if is_jitted else fun
    method = jaxpso.PSO(work.n_particles, **{"boundary": "clip", **options})
    search = functools.partial(jaxpso.minimize, n_swarms=work.n_swarms, max_iter=work.n_iter)
    return lambda seed: search(fun, *work.box, method=method, key=seed).swarms.fun


def plain_numpy(work: Work) -> Run:
    """The textbook update, with a limit on the velocity and clipping at the walls."""
    fun, shape = formula(work.objective, np), (work.n_particles, work.n_dims)

    def run(seed: int) -> float:
        rng = np.random.default_rng(seed)
        x, v = rng.uniform(-BOUND, BOUND, shape), np.zeros(shape)
        best, best_cost = x.copy(), fun(x)
        for _ in range(work.n_iter):
            r1, r2 = rng.random((2, *shape))
            v = INERTIA * v + ACCELERATION * (r1 * (best - x) + r2 * (best[best_cost.argmin()] - x))
            v = np.clip(v, -2 * BOUND, 2 * BOUND)
            x = np.clip(x + v, -BOUND, BOUND)
            cost = fun(x)
            gains = cost < best_cost
            best[gains], best_cost[gains] = x[gains], cost[gains]
        return best_cost.min()

    return run


def _scanned(work: Work, start: Callable[..., Any], step: Callable[..., Any], best: Any) -> Run:
    """The usual `jit(vmap(scan))`, from uniform positions."""

    def swarm(key: Array) -> Array:
        keys = jax.random.split(key, work.n_iter + 2)
        shape = work.n_particles, work.n_dims
        state = start(keys[0], jax.random.uniform(keys[1], shape, minval=-BOUND, maxval=BOUND))
        return best(jax.lax.scan(lambda state, key: (step(key, state), None), state, keys[2:])[0])

    return jax.jit(lambda s: jax.vmap(swarm)(jax.random.split(jax.random.key(s), work.n_swarms)))


def evosax(work: Work, own_objective: Any = None) -> Run:
    fun = own_objective or formula(work.objective, jnp)
    pso, params = same_budget.evosax_optimizer(work.n_particles, work.n_dims)

    def step(key: Array, state: Any) -> Any:
        x, state = pso.ask(key, state, params)
        x = jnp.clip(x, -BOUND, BOUND)
        return pso.tell(key, x, fun(x), state, params)[0]

    return _scanned(
        work, lambda key, x: pso.init(key, x, fun(x), params), step, lambda s: s.best_fitness
    )


def plain_jax(work: Work) -> Run:
    fun = formula(work.objective, jnp)

    def step(key: Array, state: Any) -> Any:
        x, v, best_x, best_cost = state
        r1, r2 = jax.random.uniform(key, (2, *x.shape))
        pull = r1 * (best_x - x) + r2 * (best_x[best_cost.argmin()] - x)
        v = jnp.clip(INERTIA * v + ACCELERATION * pull, -2 * BOUND, 2 * BOUND)
        x = jnp.clip(x + v, -BOUND, BOUND)
        cost = fun(x)
        return x, v, jnp.where((cost < best_cost)[:, None], x, best_x), jnp.minimum(cost, best_cost)

    return _scanned(work, lambda key, x: (x, 0 * x, x, fun(x)), step, lambda s: s[-1].min())


def pyswarms(work: Work) -> Run:
    fun = formula(work.objective, np)

    def one() -> float:
        swarm = same_budget.pyswarms_optimizer(work.n_particles, *work.box, bh_strategy="nearest")
        return swarm.optimize(fun, work.n_iter, verbose=False)[0]

    def run(seed: int) -> list[float]:
        np.random.seed(seed)
        return [one() for _ in range(work.n_in_turn)]

    return run


def pygmo(work: Work) -> Run | None:
    """On its built-in C++ objectives, in their own boxes. A Python one would time Python."""
    import pygmo as pg

    if not hasattr(pg, work.objective):
        return None
    problem = pg.problem(getattr(pg, work.objective)(work.n_dims))

    def one(seed: int) -> float:
        pso = pg.pso_gen(
            work.n_iter, INERTIA, ACCELERATION, ACCELERATION, 1, variant=1, neighb_type=1, seed=seed
        )
        population = pg.population(problem, work.n_particles, seed=seed)
        return pg.algorithm(pso).evolve(population).champion_f[0]

    return lambda seed: [one(1000 * seed + i) for i in range(work.n_in_turn)]


def c_loop(work: Work) -> Run | None:
    """Needs a C compiler with OpenMP, and has no cosine."""
    if work.objective == "rastrigin":
        return None
    sizes = {"PARTICLES": work.n_particles, "DIMS": work.n_dims}
    sizes["ROSENBROCK"] = int(work.objective == "rosenbrock")
    command = ["cc", "-O3", "-march=native", "-fopenmp", "-fno-trapping-math", "-shared", "-fPIC"]
    command += [f"-D{name}={size}" for name, size in sizes.items()]
    with tempfile.TemporaryDirectory() as scratch:
        library = str(Path(scratch, "limit.so"))
        command += [str(Path(__file__).with_name("limit.c")), "-o", library]
        for flags in (["-mprefer-vector-width=512"], []):  # only x86 knows the flag
            if subprocess.run(["env", *command, *flags], capture_output=True).returncode == 0:
                loop = ctypes.CDLL(library).run
                break
        else:
            return None

    def run(seed: int) -> np.ndarray:
        costs = np.empty(work.n_swarms, np.float32)
        numbers = map(ctypes.c_float, (BOUND, INERTIA, ACCELERATION))
        loop(seed, work.n_swarms, work.n_iter, *numbers, ctypes.c_void_p(costs.ctypes.data))
        return costs

    return run


CONTENDERS: dict[str, Callable[[Work], Run | None]] = {
    "jaxpso": ours,
    "jaxpso, midpoint": functools.partial(ours, boundary="midpoint"),
    'jaxpso, draws="particle"': functools.partial(ours, draws="particle"),
    "jaxpso, jitted objective": functools.partial(ours, is_jitted=True),
    "jaxpso inside jit": lambda work: jax.jit(ours(work)),
    "evosax": evosax,
    "C loop": c_loop,
    "plain JAX": plain_jax,
    "pyswarms": pyswarms,
    "pygmo": pygmo,
}
