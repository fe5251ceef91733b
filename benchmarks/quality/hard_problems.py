"""Twelve hard problems in JAX, each as the error above its lowest known cost."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso import functions

_RNG = np.random.default_rng(0)


class Problem(NamedTuple):
    error: Callable[[Array], Array]
    box: Sequence[tuple[float, float]]
    tolerance: float  # a run that ends with a smaller error has solved it


def _turned(cost: Callable[[Array], Array], n_dims: int, tolerance: float = 0.01) -> Problem:
    """Shifted and rotated, in the box of the CEC competitions."""
    rotation = np.float32(np.linalg.qr(_RNG.normal(size=(n_dims, n_dims)))[0])
    shift = np.float32(_RNG.uniform(-80, 80, n_dims))
    return Problem(lambda x: cost(rotation @ (x - shift)), [(-100, 100)] * n_dims, tolerance)


def _rastrigin(z: Array) -> Array:
    return functions.rastrigin(0.0512 * z)


def _schwefel(z: Array) -> Array:
    """As modified for CEC 2014: mirrored beyond 500, with a penalty."""
    y = 10 * z + 420.9687462275036
    beyond = jnp.maximum(jnp.abs(y) - 500, 0)
    inside = jnp.where(beyond > 0, jnp.sign(y) * (500 - beyond + 500 * jnp.floor(beyond / 500)), y)
    gain = inside * jnp.sin(jnp.sqrt(jnp.abs(inside)))
    return jnp.sum(418.9828872724338 - gain + beyond**2 / (10_000 * len(z)))


def _hybrid(z: Array) -> Array:
    elliptic = jnp.sum(np.float32(np.logspace(0, 6, 12)) * z[18:] ** 2)
    return _schwefel(z[:9]) + _rastrigin(z[9:18]) + elliptic


def _least_distance(points: Array) -> Array:
    first, second = np.triu_indices(len(points), 1)
    return jnp.sqrt(jnp.sum((points[first] - points[second]) ** 2, -1).min())


def _cluster(n_atoms: int, lowest: float) -> Problem:
    half = 0.75 * n_atoms ** (1 / 3)
    return Problem(
        lambda x: functions.lennard_jones(x) - lowest, [(-half, half)] * 3 * n_atoms, 0.01
    )


def _on_a_sphere(x: Array) -> Array:
    """The Tammes problem for 13 points, whose least angle is at most 57.1367 degrees."""
    points = x.reshape(-1, 3)
    points /= jnp.linalg.norm(points, axis=1, keepdims=True)
    return 2 * np.sin(np.radians(57.1367031) / 2) - _least_distance(points)


def _fit(signal: Callable[[Array], Array], truth: list[float]) -> Callable[[Array], Array]:
    return lambda x: jnp.sum((signal(x) - signal(jnp.array(truth))) ** 2)


def _modulated(x: Array) -> Array:
    """The frequency-modulated sound of CEC 2011, at every other sample."""
    t = np.arange(0, 101, 2, dtype=np.float32) * np.float32(2 * np.pi / 100)
    return x[0] * jnp.sin(x[1] * t + x[2] * jnp.sin(x[3] * t + x[4] * jnp.sin(x[5] * t)))


def _tones(x: Array) -> Array:
    sizes, frequencies, phases = x.reshape(3, -1, 1)
    return jnp.sum(
        sizes * jnp.sin(frequencies * np.linspace(0, 1, 32, dtype=np.float32) + phases), 0
    )


def _kicked_rotor(kicks: Array) -> Array:
    """The heights of Chirikov's rotor, which a kick in each step is to steer along a given path."""

    def step(state: tuple[Array, Array], kick: Array) -> tuple[tuple[Array, Array], Array]:
        speed = 0.8 * state[1] + 0.9 * jnp.sin(state[0]) + kick
        return (state[0] + speed, speed), jnp.sin(state[0] + speed)

    return jax.lax.scan(step, (jnp.float32(0.5), jnp.float32(0)), kicks)[1]


TUNED_ON = {
    "Rastrigin": _turned(_rastrigin, 30),
    "Schwefel": _turned(_schwefel, 30, 0.1),
    "hybrid": _turned(_hybrid, 30, 0.1),
    "Rosenbrock": _turned(lambda z: functions.rosenbrock(0.05 * z + 1), 30),
    "13 atoms": _cluster(13, -44.326801),
    "15 points in a square": Problem(
        lambda x: 0.3410813774 - _least_distance(x.reshape(-1, 2)), [(0, 1)] * 30, 1e-3
    ),
}
# No choice of design or constant looked at these.
HELD_OUT = {
    "15 atoms": _cluster(15, -52.322627),
    "13 points on a sphere": Problem(_on_a_sphere, [(-1, 1)] * 39, 1e-3),
    "modulated sound": Problem(
        _fit(_modulated, [1, 5, -1.5, 4.8, 2, 4.9]), [(-6.4, 6.35)] * 6, 1e-3
    ),
    "five tones": Problem(
        _fit(_tones, [1, 0.7, 0.5, 0.9, 0.3, 11, 29, 37, 62, 83, 0.3, -2, 1, 2.5, -1]),
        [(0, 2)] * 5 + [(0, 95)] * 5 + [(-4, 4)] * 5,
        1e-3,
    ),
    "kicked rotor": Problem(
        _fit(_kicked_rotor, list(_RNG.uniform(-0.5, 0.5, 24))), [(-0.6, 0.6)] * 24, 1e-3
    ),
    "Ackley, stretched": _turned(
        lambda z: functions.ackley(0.32 * np.float32(np.logspace(0, 2, 30)) * z), 30
    ),
}
PROBLEMS = TUNED_ON | HELD_OUT
