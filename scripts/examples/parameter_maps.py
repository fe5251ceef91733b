"""Turns a noisy series of images into maps of a decay's parameters, and of their errors."""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxpso

TIMES = np.linspace(0, 3, 24, dtype=np.float32)
LOWER, UPPER = {"signal": 0, "rate": 0, "offset": -1}, {"signal": 5, "rate": 20, "offset": 1}
NOISE = 0.03


def residuals(x: dict[str, Array], series: Array) -> Array:
    return x["signal"] * jnp.exp(-x["rate"] * TIMES) + x["offset"] - series


def phantom(size: int) -> dict[str, np.ndarray]:
    """Two spots in a disc, on a faint background."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    disc, quick = np.hypot(x, y) < 0.85, np.hypot(x + 0.3, y - 0.2) < 0.25
    bright = np.hypot(x - 0.35, y + 0.3) < 0.2
    return {
        "signal": 0.4 + disc + 0.8 * bright,
        "rate": 1.5 + 0.5 * x + 3 * quick,
        "offset": 0.2 * y,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    size = parser.parse_args().size
    true = {name: values.reshape(-1, 1) for name, values in phantom(size).items()}
    series = true["signal"] * np.exp(-true["rate"] * TIMES) + true["offset"]
    series += np.random.default_rng(0).normal(0, NOISE, series.shape)

    fit = jaxpso.least_squares(residuals, LOWER, UPPER, args=(jaxpso.each(series),), progress=True)

    figure, axes = plt.subplots(2, 3, figsize=(9, 5), layout="constrained")
    for column, name in zip(axes.T, LOWER, strict=True):
        covered = np.mean(np.abs(fit.x[name] - true[name][:, 0]) < 2 * fit.stderr[name])
        print(f"{name}: share of pixels within two standard errors of the truth: {covered:.3f}")
        maps = {name: fit.x[name], "its standard error": fit.stderr[name]}
        for ax, (title, values) in zip(column, maps.items(), strict=True):
            figure.colorbar(
                ax.imshow(values.reshape(size, size), vmax=np.nanquantile(values, 0.99))
            )
            ax.set(title=title, xticks=[], yticks=[])
    figure.savefig("parameter_maps.png", dpi=70)


if __name__ == "__main__":
    main()
