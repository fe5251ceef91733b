"""Turns a noisy, gappy series of images into maps of a decay's parameters, and of their errors."""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxpso

TIMES = np.linspace(0, 3, 24)
BOUNDS = {"signal": (0, 5), "rate": (0, 20), "offset": (-1, 1)}
NOISE = 0.03


def decay(times: Array, signal: Array, rate: Array, offset: Array) -> Array:
    return signal * jnp.exp(-rate * times) + offset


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


def measured(true: dict[str, np.ndarray]) -> np.ndarray:
    """Images with time first. A cloud drifts across them, and a few pixels are dead."""
    rng, times = np.random.default_rng(0), TIMES[:, None, None]
    stack = rng.normal(true["signal"] * np.exp(-true["rate"] * times) + true["offset"], NOISE)
    y, x = np.indices(stack.shape[1:]) / stack.shape[1]
    stack[np.hypot(x - times / 3, y - 0.75) < 0.12] = np.nan
    stack[:, rng.uniform(size=x.shape) < 0.002] = np.nan
    return stack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    true = phantom(parser.parse_args().size)
    pixels = jaxpso.each(measured(true), axes=(1, 2))

    fit = jaxpso.curve_fit(decay, TIMES, pixels, bounds=BOUNDS, progress=True)

    figure, axes = plt.subplots(2, 3, figsize=(9, 5), layout="constrained")
    for i, (column, name) in enumerate(zip(axes.T, BOUNDS, strict=True)):
        values, errors = fit.x[..., i], fit.stderr[..., i]
        covered = np.mean((np.abs(values - true[name]) < 2 * errors)[fit.success])
        print(f"{name}: share of pixels within two standard errors of the truth: {covered:.3f}")
        for ax, title, image in zip(
            column, (name, "its standard error"), (values, errors), strict=True
        ):
            figure.colorbar(ax.imshow(image, vmax=np.nanquantile(image, 0.99)))
            ax.set(title=title, xticks=[], yticks=[])
    figure.savefig("parameter_maps.png", dpi=70)
    print(fit)


if __name__ == "__main__":
    main()
