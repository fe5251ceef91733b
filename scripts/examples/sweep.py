"""Tries a grid of inertia and acceleration in one `vmap`, and draws the costs as a heat map."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxpso


def median_cost(inertia: Array, acceleration: Array) -> Array:
    method = jaxpso.PSO(20, inertia, cognitive=acceleration, social=acceleration)
    sphere = jaxpso.functions.sphere
    result = jaxpso.minimize(sphere, *sphere.box(10), method=method, n_swarms=9, max_iter=200)
    return jnp.median(result.swarms.fun)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="sweep.png")
    parser.add_argument("--grid", type=int, default=40)
    args = parser.parse_args()

    inertia, acceleration = np.meshgrid(np.linspace(0, 1, args.grid), np.linspace(0, 3, args.grid))
    costs = np.asarray(jax.jit(jax.vmap(median_cost))(inertia.ravel(), acceleration.ravel()))

    figure, ax = plt.subplots(layout="constrained")
    mesh = ax.pcolormesh(inertia, acceleration, costs.reshape(inertia.shape), norm="log")
    figure.colorbar(mesh, label="median final cost, 10-D sphere")
    ax.set(xlabel="inertia", ylabel="cognitive = social")
    figure.savefig(args.output)
    best = costs.argmin()
    print(f"best: inertia {inertia.flat[best]:.2f}, acceleration {acceleration.flat[best]:.2f}")
    print(f"saved {args.output}")


if __name__ == "__main__":
    main()
