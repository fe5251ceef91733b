"""Trades the volume of a two-bar truss against its stress, and draws the front.

Two bars hang from points 5 m apart and meet `depth` below, 4 m from the one and 1 m from the
other, where they carry 100 kN. The problem is that of Palli, Azarm, McCluskey and Sundararajan.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxpso

SPACE = {"areas": jaxpso.Real(1e-5, 0.01, log=True, shape=(2,)), "depth": jaxpso.Real(1, 3)}
MOST_STRESS = 1e5  # kPa


def volume_and_stress(design: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
    lengths = jnp.hypot(jnp.array([4, 1]), design["depth"])
    forces = jnp.array([20, 80]) * lengths / design["depth"]
    return design["areas"] @ lengths, (forces / design["areas"]).max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", default="truss.png")
    front = jaxpso.pareto(
        volume_and_stress,
        SPACE,
        constraints=lambda design: volume_and_stress(design)[1] - MOST_STRESS,
        max_evals=25_000,
    )
    jaxpso.plot.front(front, labels=["volume, m³", "stress, kPa"])
    plt.savefig(parser.parse_args().file, dpi=80)
    for name, (volume, stress) in (("lightest", front.fun[0]), ("strongest", front.fun[-1])):
        print(f"{name}: volume {volume:.5f}, stress {stress:.0f}")


if __name__ == "__main__":
    main()
