"""Fits measured data, and simulated spectra of many parts, from wide boxes and with no options.

A run is solved if its sum of squares is within 0.2% of the lowest known. For a simulated spectrum
that is the one of SciPy's local fit from the true parameters, and each run has a new spectrum.
A run has errors if those of all its parameters that are not on a bound are finite.

The folder holds four tables, each with a line of headings. muon_three_frequencies.csv and
diffraction_peak.csv have x, y and sigma, nine_peaks.csv has x and y, and battery_impedance.csv has
the frequency and the real and imaginary parts.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from scipy import optimize

import jaxpso
from benchmarks.quality.fits import CLOSE
from benchmarks.report import hardware, print_table, timed


class Fit(NamedTuple):
    residuals: Callable[..., Any]
    box: list[tuple[float, float]]
    data: tuple[np.ndarray, ...]
    lowest: float
    log: bool = False


def peaks(x: Any, t: Any, y: Any, xp: Any = jnp) -> Any:
    """Gaussians on a sloping background."""
    heights, centres, widths = (x[first::3, None] for first in (2, 3, 4))
    shapes = xp.exp(-(((t - centres) / widths) ** 2) / 2)
    return x[0] + x[1] * t + (heights * shapes).sum(0) - y


def tones(x: Any, t: Any, y: Any, sigma: Any = 1.0, xp: Any = jnp) -> Any:
    """Damped cosines on a constant background."""
    sizes, rates, frequencies, phases = (x[first::4, None] for first in (1, 2, 3, 4))
    waves = xp.exp(-rates * t) * xp.cos(2 * np.pi * frequencies * t + phases)
    return (x[0] + (sizes * waves).sum(0) - y) / sigma


def pulse(x: Any, t: Any, y: Any, sigma: Any) -> Any:
    """Back-to-back exponentials, blurred by a Gaussian, on a constant background."""
    background, area, alpha, beta, centre, width = x
    delay, variance = t - centre, width**2
    rising = jnp.exp(alpha * (alpha * variance / 2 + delay))
    rising *= erfc((alpha * variance + delay) / jnp.sqrt(2 * variance))
    falling = jnp.exp(beta * (beta * variance / 2 - delay))
    falling *= erfc((beta * variance - delay) / jnp.sqrt(2 * variance))
    return (background + area * alpha * beta / (alpha + beta) / 2 * (rising + falling) - y) / sigma


def circuit(x: Any, frequencies: Any, impedances: Any) -> Any:
    """A resistor, an RC element, and a Randles element with finite diffusion, in series."""
    series, film, film_capacity, transfer, diffusion, time, layer_capacity = x
    s = 2j * np.pi * frequencies
    root = jnp.sqrt(s * time)
    faradaic = transfer + diffusion / (root * jnp.tanh(root))
    of_film = film / (1 + s * film * film_capacity)
    return series + of_film + faradaic / (1 + s * faradaic * layer_capacity) - impedances


def measured(folder: Path) -> dict[str, Fit]:
    def table(name: str) -> Any:
        return tuple(np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1, unpack=True))

    muons, neutrons, tube = map(table, ("muon_three_frequencies", "diffraction_peak", "nine_peaks"))
    frequencies, real, imaginary = table("battery_impedance")
    is_capacitive = imaginary < 0
    cell = frequencies[is_capacitive], (real + 1j * imaginary)[is_capacitive]

    of_tone = [(0, 0.5), (0, 10), (0, 10), (-3.2, 3.2)]
    of_pulse = [(0, 10), (0, 5000), (1e-3, 2), (1e-3, 2), tuple(neutrons[0][[0, -1]]), (1, 100)]
    of_peak = [(0, 4e4), tuple(tube[0][[0, -1]]), (0.5, 10)]
    ohms, farads = (1e-4, 10), (1e-4, 1e3)
    of_cell = [ohms, ohms, farads, ohms, ohms, (1e-2, 1e4), farads]
    return {
        "muon spin, three tones": Fit(tones, [(0, 0.1), *of_tone * 3], muons, 806.157),
        "a diffraction peak": Fit(pulse, of_pulse, neutrons, 54.54),
        "nine peaks": Fit(peaks, [(0, 2e4), (-50, 50), *of_peak * 9], tube, 5.15013e8),
        "a battery, log scales": Fit(circuit, of_cell, cell, 1.40313e-5, log=True),
        "a battery, linear scales": Fit(circuit, of_cell, cell, 1.40313e-5),
    }


def simulated(kind: str, count: int, seed: int) -> Fit:
    """The parts lie near the points of an even grid, so some overlap but none coincide."""
    rng, t = np.random.default_rng([count, seed]), np.linspace(0, 1, 400)
    places = (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count
    heights = rng.uniform(0.3, 2, count)
    model: Any
    if kind == "peaks":
        parts = [heights, places, rng.uniform(0.08, 0.2, count) / count]
        model, truth = peaks, np.r_[0.5, -0.2, np.ravel(parts, "F")]
        box = [(0, 2), (-2, 2), *[(0, 4), (0, 1), (0.002, 0.1)] * count]
    else:
        parts = [heights, rng.uniform(0.5, 4, count), 5 + 90 * places, rng.uniform(-3, 3, count)]
        model, truth = tones, np.r_[0.2, np.ravel(parts, "F")]
        box = [(-1, 1), *[(0, 4), (0, 10), (1, 100), (-4, 4)] * count]
    y = model(truth, t, 0, xp=np) + rng.normal(0, 0.03, len(t))
    local = optimize.least_squares(functools.partial(model, xp=np), truth, args=(t, y))
    return Fit(model, box, (t, y), 2 * local.cost)


def row(name: str, fits: list[Fit]) -> list[Any]:
    seconds, is_solved, has_errors, has_evidence, evaluations = [], [], [], [], []
    for key, fit in enumerate(fits):
        space = [jaxpso.Real(*ends, log=True) for ends in fit.box] if fit.log else fit.box
        run = functools.partial(jaxpso.least_squares, fit.residuals, space, args=fit.data, key=key)
        took, result = timed(run)
        is_on_bound = np.isclose(np.array(result.x)[:, None], fit.box, rtol=1e-5, atol=0).any(1)
        seconds.append(took)
        is_solved.append(result.fun <= CLOSE * fit.lowest)
        has_errors.append((np.isfinite(np.array(result.stderr)) | is_on_bound).all())
        has_evidence.append(result.status == jaxpso.Status.CONVERGED)
        evaluations.append(result.nfev)
    shares = (f"{np.sum(flags)} of {len(fits)}" for flags in (is_solved, has_errors, has_evidence))
    return [name, len(fits[0].box), *shares, f"{np.median(evaluations):,.0f}", np.median(seconds)]


def rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    for name, fit in measured(args.folder).items() if args.folder else ():
        yield row(name, [fit] * args.runs)
    for kind in args.kinds:
        for count in args.counts:
            yield row(f"{count} {kind}", [simulated(kind, count, i) for i in range(args.runs)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds the measured data, as .csv")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument(
        "--kinds", nargs="*", choices=["peaks", "tones"], default=["peaks", "tones"]
    )
    parser.add_argument("--counts", type=int, nargs="+", default=[5, 10, 15], help="of the parts")
    args = parser.parse_args()
    try:
        measured(args.folder) if args.folder else None
    except (OSError, ValueError) as error:
        parser.error(f"{args.folder} lacks some of the measured data: {error}")
    print(hardware())
    header = [f"{'data':24}", "parameters", "solved  ", "with errors", "stopped on evidence"]
    print_table([*header, "evaluations", "seconds"], rows(args))


if __name__ == "__main__":
    main()
