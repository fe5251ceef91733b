"""Minima that derivatives and the order of the points do not show."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxpso import curve_fit, each, on_host

pytestmark = pytest.mark.usefixtures("optimized")
TIMES = np.arange(300.0)
RNG = np.random.default_rng(0)
NOISE = RNG.normal(0, 0.1, (40, 300))
STARTS = RNG.integers(30, 170, 40) + 0.5
WIDTHS = RNG.integers(20, 100, 40)


def step(t, start, before, after):
    return before + (t > start) * (after - before)


def onset(t, start, size, rate):
    return size * (t > start) / (1 + rate * t)


def pulse(t, start, width, height):
    return height * (t > start) * (t < start + width)


# The model, its true parameters and its upper bounds.
JUMPS = {
    "step": (step, [STARTS, 1, 3], [300, 9, 9]),
    "onset": (onset, [STARTS, 5, 0.01], [300, 20, 1]),
    "pulse": (pulse, [STARTS, WIDTHS, 2], [300, 300, 9]),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("model", "truth", "upper"), JUMPS.values(), ids=JUMPS)
def test_a_jump_is_found_between_the_right_points(model, truth, upper, dtype):
    curves = model(TIMES, *(np.reshape(value, (-1, 1)) for value in truth)) + NOISE
    fits = curve_fit(model, dtype(TIMES), each(dtype(curves)), bounds=(0, upper))
    is_right = (np.floor(fits.x[:, 0]) == np.floor(STARTS)) & (fits.fun <= (NOISE**2).sum(1))
    assert is_right.sum() >= 39 and fits.success.all()


@pytest.mark.parametrize("wrap", [lambda f: f, on_host], ids=["traced", "plain"])
def test_a_jump_from_a_guess_and_no_bounds(wrap):
    curve = step(TIMES, 120.5, 1, 3) + NOISE[0]
    assert 120 <= curve_fit(wrap(step), TIMES, curve, [150, 1, 1]).x[0] < 121


@pytest.mark.parametrize("order", ["shuffled", "by value"])
def test_a_weak_second_tone_is_found_in_any_order_of_the_points(order):
    def tones(t, size, pitch, weak_size, weak_pitch):
        return size * jnp.sin(pitch * t) + weak_size * jnp.sin(weak_pitch * t)

    rng = np.random.default_rng(1)
    truths = rng.uniform([1, 0.02, 0.2, 0.02], [2, 0.6, 0.5, 0.6], (40, 4))
    curves = np.asarray(tones(TIMES, *truths.T[..., None])) + NOISE
    places = (rng.uniform(size=curves.shape) if order == "shuffled" else curves).argsort(1)
    xdata, ydata = TIMES[places], np.take_along_axis(curves, places, 1)
    fits = curve_fit(tones, each(xdata), each(ydata), bounds=(0, [5, 0.7] * 2))
    assert (fits.fun <= 1.01 * (NOISE**2).sum(1)).sum() >= 39


@pytest.mark.parametrize("wrap", [lambda f: f, on_host], ids=["traced", "plain"])
def test_a_jump_whose_place_also_has_a_derivative(wrap):
    """Descents agree on a place that is one point off, where the cost has a minimum of its own."""

    def ramp(t, start, size):
        return size * (t > start) * (1 + (t - start) / 50)

    starts = np.floor(STARTS) + 0.9
    curves = ramp(TIMES, starts[:, None], 1) + NOISE / 2
    fits = curve_fit(wrap(ramp), TIMES, each(curves), bounds=(0, [300, 9]))
    assert (np.floor(fits.x[:, 0]) == np.floor(starts)).sum() >= 39
