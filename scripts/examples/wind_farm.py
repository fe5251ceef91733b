"""Places wind turbines on a round site so that they keep out of each other's wakes, and draws them.

A wake is a Gaussian dip in the wind that widens downstream (Bastankhah and Porté-Agel, 2014). The
site, the turbine and the wind are those of case 1 of IEA Wind Task 37 (Baker et al., 2019).
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpso

RADIUS = 1300  # of the site, in metres
ROTOR = 130  # its diameter
WIND_SPEED = 9.8  # in m/s, at which a turbine just gives its full power
CUT_IN_SPEED = 4
FULL_GIGAWATT_HOURS = 3.35e-3 * 8760  # of one turbine in a year
# Where the wind comes from, clockwise from the north, and how often.
BEARINGS = np.linspace(0, 2 * np.pi, 16, endpoint=False)
SHARES = np.array([25, 24, 29, 36, 63, 65, 100, 122, 63, 38, 39, 83, 213, 46, 32, 22]) / 1000


def wind(spots: jax.Array, turbines: jax.Array, bearing: jax.Array) -> jax.Array:
    """Its speed at each spot. Spots and turbines are rows of (east, north)."""
    offsets = spots[:, None] - turbines
    behind = -offsets @ jnp.array([jnp.sin(bearing), jnp.cos(bearing)])
    aside = offsets @ jnp.array([jnp.cos(bearing), -jnp.sin(bearing)])
    width = 0.0324555 * jnp.maximum(behind, 0) + ROTOR / jnp.sqrt(8)
    depth = 1 - jnp.sqrt(1 - (ROTOR / width / 3) ** 2)
    dips = jnp.where(behind > 0, depth * jnp.exp(-0.5 * (aside / width) ** 2), 0)
    return WIND_SPEED * (1 - jnp.linalg.norm(dips, axis=1))


def gigawatt_hours(turbines: jax.Array) -> jax.Array:
    speeds = jax.vmap(lambda bearing: wind(turbines, turbines, bearing))(BEARINGS)
    loads = ((speeds - CUT_IN_SPEED) / (WIND_SPEED - CUT_IN_SPEED)) ** 3
    return FULL_GIGAWATT_HOURS * SHARES @ loads.sum(1)


def on_the_site(turbines: jax.Array) -> jax.Array:
    return jnp.linalg.norm(turbines, axis=1) - RADIUS


def two_rotors_apart(turbines: jax.Array) -> jax.Array:
    first, second = np.triu_indices(len(turbines), 1)
    return 2 * ROTOR - jnp.linalg.norm(turbines[first] - turbines[second], axis=1)


def draw(turbines: jax.Array, file: str) -> None:
    ticks = np.linspace(-1.15 * RADIUS, 1.15 * RADIUS, 240)
    spots = jnp.stack(jnp.meshgrid(ticks, ticks), -1).reshape(-1, 2)
    speeds = wind(spots, turbines, BEARINGS[SHARES.argmax()]).reshape(len(ticks), -1)
    figure, ax = plt.subplots(figsize=(6, 4.8), layout="constrained")
    image = ax.pcolormesh(ticks, ticks, speeds, cmap="Blues_r", vmin=0.6 * WIND_SPEED)
    figure.colorbar(image, label="the most frequent wind, m/s")
    ax.add_patch(plt.Circle((0, 0), RADIUS, fill=False, linestyle="--"))
    ax.scatter(*np.transpose(turbines), color="tab:red")
    ax.set(aspect=1, xlabel="metres east", ylabel="metres north")
    figure.savefig(file, dpi=80, bbox_inches="tight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turbines", type=int, default=16)
    parser.add_argument("--file", default="wind_farm.png")
    args = parser.parse_args()
    # With a row for each turbine, the search knows which coordinates belong together.
    space = jaxpso.Real(-RADIUS, RADIUS, shape=(args.turbines, 2))
    result = jaxpso.maximize(gigawatt_hours, space, constraints=[on_the_site, two_rotors_apart])
    print(
        f"{result.fun:.1f} GWh a year, of {args.turbines * FULL_GIGAWATT_HOURS:.1f} without wakes"
    )
    draw(result.x, args.file)


if __name__ == "__main__":
    main()
