"""Many small solves inside `jit`: poses of a seven-joint arm, with a few hundred evaluations each.

A pose counts as solved if the hand is within a millimetre, where a turn of one radian counts as
about 30 centimetres. A value with its gradient is one evaluation, and so is one with its Jacobian.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxpso
from benchmarks.report import hardware, interleaved, print_table

# Modified Denavit-Hartenberg parameters and joint limits, as Franka publishes them for its Panda.
LENGTHS = np.array([0, 0, 0, 0.0825, -0.0825, 0, 0.088], np.float32)
OFFSETS = np.array([0.333, 0, 0.316, 0, 0.384, 0, 0.107], np.float32)
TWISTS = np.pi / 2 * np.array([0, -1, 1, 1, -1, 1, 1])
LOWER = np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973], np.float32)
UPPER = np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973], np.float32)
SOLVED = 1e-3**2


def hand(angles: Array) -> Array:
    """Its place, and then its three axes, scaled to count as lengths."""
    place = jnp.zeros(3)
    x, y, z = jnp.eye(3)
    for angle, length, offset, twist in zip(angles, LENGTHS, OFFSETS, TWISTS, strict=True):
        cos, sin = round(np.cos(twist)), round(np.sin(twist))
        y, z = cos * y + sin * z, cos * z - sin * y
        place += length * x + offset * z
        x, y = jnp.cos(angle) * x + jnp.sin(angle) * y, jnp.cos(angle) * y - jnp.sin(angle) * x
    return jnp.concatenate([place, 0.2 * x, 0.2 * y, 0.2 * z])


def residuals(angles: Array, pose: Array) -> Array:
    return hand(angles) - pose


def miss(angles: Array, pose: Array) -> Array:
    return jnp.sum(residuals(angles, pose) ** 2)


def by_jaxpso(n_evals: int, pose: Array, key: Array, **options: Any) -> Array:
    entry = options.pop("entry", jaxpso.minimize)
    fun = residuals if entry is jaxpso.least_squares else miss
    return entry(fun, LOWER, UPPER, args=(pose,), max_evals=n_evals, key=key, **options).x


class _Descent(NamedTuple):
    free: Array
    state: Any
    n_evals: Array


def by_optax(n_evals: int, pose: Array, key: Array, n_starts: int) -> Array:
    """L-BFGS from random starts. A sine keeps it within the limits, and line searches count."""
    solver = optax.lbfgs()

    def angles(free: Array) -> Array:
        return LOWER + (UPPER - LOWER) * (1 + jnp.sin(free)) / 2

    def cost(free: Array) -> Array:
        return miss(angles(free), pose)

    def step(descent: _Descent) -> _Descent:
        free, state, count = descent
        value, grad = optax.value_and_grad_from_state(cost)(free, state=state)
        change, state = solver.update(grad, state, free, value=value, grad=grad, value_fn=cost)
        return _Descent(free + change, state, count + optax.tree.get(state, "num_linesearch_steps"))

    def descend(free: Array) -> Array:
        first = _Descent(free, solver.init(free), jnp.int32(1))
        return jax.lax.while_loop(lambda d: d.n_evals < n_evals // n_starts, step, first).free

    ends = jax.vmap(descend)(jnp.arcsin(jax.random.uniform(key, (n_starts, 7), minval=-1)))
    return angles(ends[jnp.nanargmin(jax.vmap(cost)(ends))])


SOLVERS: dict[str, Callable[..., Array]] = {
    "the default": by_jaxpso,
    "polish=True": functools.partial(by_jaxpso, polish=True),
    "Memetic()": functools.partial(by_jaxpso, method=jaxpso.Memetic()),
    "least_squares": functools.partial(by_jaxpso, entry=jaxpso.least_squares),
    **{f"optax, {n} starts": functools.partial(by_optax, n_starts=n) for n in (3, 4)},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", type=int, default=1000)
    parser.add_argument("--evals", type=int, default=200)
    parser.add_argument("--keys", type=int, default=10)
    options = parser.parse_args()
    reachable = np.random.default_rng(0).uniform(LOWER, UPPER, (options.poses, 7))
    poses = jax.vmap(hand)(jnp.asarray(reachable))
    shares: dict[str, list[Array]] = {name: [] for name in SOLVERS}

    def run(name: str) -> Callable[[int], Array]:
        solve = jax.vmap(functools.partial(SOLVERS[name], options.evals))

        @jax.jit
        def solved(seed: int) -> Array:
            angles = solve(poses, jax.random.split(jax.random.key(seed), options.poses))
            return jnp.mean(jax.vmap(miss)(angles, poses) < SOLVED)

        def noted(seed: int) -> Array:
            shares[name].append(solved(seed))
            return shares[name][-1]

        return noted

    timings = interleaved({name: run(name) for name in SOLVERS}, options.keys)
    print(hardware())
    print_table(
        ["method", "solved", "seconds", "first call"],
        ([name, f"{np.mean(shares[name]):.1%}", t.seconds, t.first] for name, t in timings.items()),
    )


if __name__ == "__main__":
    main()
