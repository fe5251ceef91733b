"""Trades the risk of a portfolio against its gain, and draws that over the exact front."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import jaxpso


def least_risk(gains: np.ndarray, covariance: np.ndarray, gain: float) -> float:
    """Each point of the exact front is a quadratic program."""
    rules = [
        optimize.LinearConstraint(gains, gain, np.inf),
        optimize.LinearConstraint(np.ones_like(gains), 1, 1),
    ]
    start, box = np.eye(len(gains))[gains.argmax()], [(0, 1)] * len(gains)
    return optimize.minimize(
        lambda w: w @ covariance @ w, start, bounds=box, constraints=rules, tol=1e-12
    ).fun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shares", type=int, default=20)
    n, rng = parser.parse_args().shares, np.random.default_rng(0)
    gains, market = rng.uniform(0.02, 0.2, n), rng.normal(0.08, 0.04, n)
    covariance = np.outer(market, market) + np.diag(rng.uniform(0.05, 0.4, n) ** 2)

    front = jaxpso.pareto(
        lambda shares: [shares @ covariance @ shares, -shares @ gains],
        [(0, 1)] * n,
        equalities=lambda shares: shares.sum() - 1,
        max_evals=2500 * n,
    )

    risks, found = np.asarray(front.fun, float).T * [[1], [-1]]
    exact = np.array([least_risk(gains, covariance, min(gain, gains.max())) for gain in found])
    print(f"median risk, as a multiple of the least for its gain: {np.median(risks / exact):.3f}")
    print(f"highest gain, as a share of the highest possible: {found.max() / gains.max():.3f}")
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.plot(exact, found, color="black", lw=1, label="exact")
    ax.plot(risks, found, ".", label="jaxpso.pareto")
    ax.set(xlabel="variance", ylabel="expected gain", xscale="log")
    ax.legend()
    figure.savefig("portfolio.png", dpi=90)


if __name__ == "__main__":
    main()
