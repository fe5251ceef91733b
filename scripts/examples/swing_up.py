"""Swings up many cart-poles at once by predictive control, all inside one jitted `scan`."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxpso

HORIZON = 25
SECONDS = 0.05
GRAVITY, CART, POLE, HALF_LENGTH, FORCE = 9.8, 1.0, 0.1, 0.5, 10.0


def moved(state: Array, action: Array) -> tuple[Array, Array]:
    """The next state and its cost, by the equations of Barto, Sutton and Anderson (1983)."""
    place, angle, speed, spin = state  # the pole is upright at an angle of 0
    sin, cos, mass = jnp.sin(angle), jnp.cos(angle), CART + POLE
    push = (FORCE * action + POLE * HALF_LENGTH * spin**2 * sin) / mass
    turning = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE * cos**2 / mass))
    speed += SECONDS * (push - POLE * HALF_LENGTH * turning * cos / mass)
    spin += SECONDS * turning
    place += SECONDS * speed
    angle += SECONDS * spin
    cost = 1 - jnp.cos(angle) + 0.1 * place**2 + 0.005 * (speed**2 + spin**2) + 0.01 * action**2
    return jnp.stack([place, angle, speed, spin]), cost


def rollout(plan: Array, state: Array) -> Array:
    return jax.lax.scan(moved, state, plan)[1].sum()


def control(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
    """Improves the plan, applies its first action, and keeps the rest for the next step."""
    state, plan = carry
    plan = jaxpso.minimize(rollout, -1, 1, x0=plan, args=(state,), max_evals=300, key=key).x
    state, _ = moved(state, plan[0])
    return (state, jnp.append(plan[1:], plan[-1])), state


def episode(key: Array) -> Array:
    hanging = jnp.array([0, jnp.pi, 0, 0]) + 0.2 * jax.random.normal(key, (4,))
    return jax.lax.scan(control, (hanging, jnp.zeros(HORIZON)), jax.random.split(key, 100))[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--carts", type=int, default=64)
    keys = jax.random.split(jax.random.key(0), parser.parse_args().carts)
    heights = np.cos(jax.jit(jax.vmap(episode))(keys)[..., 1])
    print(f"{(heights[:, -20:] > 0.95).all(1).sum()} of {len(keys)} poles stay up")

    figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
    ax.plot(SECONDS * np.arange(1, heights.shape[1] + 1), heights.T, color="#1f3a5f", alpha=0.3)
    ax.set(xlabel="seconds", ylabel="height of the pole's tip, in lengths")
    figure.savefig("swing_up.png", dpi=100)


if __name__ == "__main__":
    main()
