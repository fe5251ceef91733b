"""Recovers the three constants of a rating model from a simulated season.

The gap between two teams' ratings predicts the margin of their game. The winner then takes
rating from the loser: a fixed gain, less a share of the gap by which it was ahead.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxpso

Constants = dict[str, float]
TRUTH = {"gain_per_win": 20.0, "gap_weight": 0.05, "points_per_rating": 0.12}
UPPER = {"gain_per_win": 100, "gap_weight": 0.5, "points_per_rating": 1}
LAST_SEASON = np.linspace(1350, 1650, 16, dtype=np.float32)
NOISE = 3.0  # points


def play(constants: Constants, teams: Array, numbers: Array, simulate: bool = False) -> Array:
    """Each game's predicted margin. `numbers` are the real margins or, to simulate, their noise."""

    def game(ratings: Array, fixture: tuple[Array, Array]) -> tuple[Array, Array]:
        (home, away), number = fixture
        gap = ratings[home] - ratings[away]
        predicted = constants["points_per_rating"] * gap
        won = jnp.sign(predicted + number if simulate else number)
        change = won * constants["gain_per_win"] - constants["gap_weight"] * gap
        return ratings.at[home].add(change).at[away].add(-change), predicted

    return jax.lax.scan(game, jnp.asarray(LAST_SEASON), (teams, numbers))[1]


def prediction_error(constants: Constants, teams: Array, margins: Array) -> Array:
    return jnp.mean((play(constants, teams, margins) - margins) ** 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=1000)
    n_games, rng = parser.parse_args().games, np.random.default_rng(0)
    teams = jnp.array(rng.random((n_games, len(LAST_SEASON))).argsort()[:, :2])
    noise = jnp.array(rng.normal(0, NOISE, n_games))
    margins = play(TRUTH, teams, noise, simulate=True) + noise

    result = jaxpso.minimize(prediction_error, 0, UPPER, args=(teams, margins), max_iter=150)
    for name, truth in TRUTH.items():
        print(f"{name}: fitted {result.x[name]:.3f}, true {truth}")


if __name__ == "__main__":
    main()
