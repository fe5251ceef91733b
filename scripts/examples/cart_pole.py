"""Trains an Equinox policy to keep a pole upright on a cart. The reward has no gradient."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

import jaxpso

N_STEPS, SECONDS = 300, 0.02
GRAVITY, CART, POLE, HALF_LENGTH, FORCE = 9.8, 1.0, 0.1, 0.5, 10.0


def moved(state: Array, force: Array) -> Array:
    """The equations of Barto, Sutton and Anderson (1983)."""
    _, speed, angle, spin = state
    sin, cos, mass = jnp.sin(angle), jnp.cos(angle), CART + POLE
    push = (force + POLE * HALF_LENGTH * spin**2 * sin) / mass
    turning = (GRAVITY * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE * cos**2 / mass))
    speeding = push - POLE * HALF_LENGTH * turning * cos / mass
    return state + SECONDS * jnp.stack([speed, speeding, spin, turning])


def steps_upright(policy: eqx.nn.MLP, starts: Array) -> Array:
    """On average, until the pole leans by 12 degrees or the cart leaves the track."""

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        state = moved(carry[0], FORCE * jnp.sign(policy(carry[0])))
        is_up = carry[1] & (jnp.abs(state[0]) < 2.4) & (jnp.abs(state[2]) < 0.21)
        return (jnp.where(is_up, state, 0), is_up), is_up

    def episode(start: Array) -> Array:
        return jax.lax.scan(step, (start, jnp.bool_(True)), length=N_STEPS)[1].sum()

    return jax.vmap(episode)(starts).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evals", type=int, default=5000)
    keys = jax.random.split(jax.random.key(0))
    policy = eqx.nn.MLP(4, "scalar", width_size=4, depth=1, activation=jnp.tanh, key=keys[0])
    training, unseen = jax.random.uniform(keys[1], (2, 16, 4), minval=-0.1, maxval=0.1)
    budget = {"max_evals": parser.parse_args().evals, "target": N_STEPS}
    result = jaxpso.maximize(steps_upright, x0=policy, spread=2.0, args=(training,), **budget)
    for name, model in (("untrained", policy), ("trained", result.x)):
        print(f"{name}: upright for {steps_upright(model, unseen):.0f} of {N_STEPS} steps")


if __name__ == "__main__":
    main()
