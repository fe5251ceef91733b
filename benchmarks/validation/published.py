"""Our figures beside those of Liang et al. (2006) and of Cheng and Jin (2015), in float64."""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxpso
from benchmarks.report import hardware, print_table

SIZES = {10: (10, 30_000), 30: (40, 200_000)}  # particles and evaluations, by dimension
NEAR_ZERO = 1e-6
LABELS = "PSO-w", "PSO-cf", "CLPSO"
# Mean and standard deviation of each, from IEEE Trans. Evol. Comput. 10(3).
PUBLISHED = {
    ("rosenbrock", 10): [(3.08, 0.77), (0.70, 1.46), (2.46, 1.70)],
    ("griewank", 10): [(0.097, 0.050), (0.119, 0.071), (0.0046, 0.0048)],
    ("rastrigin", 10): [(5.82, 2.96), (12.5, 5.2), (0, 0)],
    ("rosenbrock", 30): [(29.3, 25.1), (11.1, 1.8), (21.0, 3.0)],
    ("griewank", 30): [(0.0081, 0.0072), (0.021, 0.019), (3.1e-10, 4.6e-10)],
    ("rastrigin", 30): [(29.0, 7.7), (56.2, 9.8), (4.9e-10, 3.6e-10)],
}


def methods(n_particles: int, half_width: float) -> list[jaxpso.Method]:
    """PSO-w, PSO-cf and CLPSO, the last with the constants of its authors' program."""
    classic: dict[str, Any] = {
        "update": "sequential",
        "boundary": "none",
        "max_velocity": 0.5,
        "start_velocity": ("uniform", -half_width, half_width),
    }
    program: dict[str, Any] = {"refresh_gap": 5, "reset_on_gain": False, "min_learning": 0}
    return [
        jaxpso.PSO(n_particles, (0.9, 0.4), 2, 2, **classic),
        jaxpso.PSO(n_particles, **classic),
        jaxpso.CLPSO(n_particles, (0.9, 0.2), steepness=5, **program),
    ]


def rows() -> Iterator[list[Any]]:
    for (name, n_dims), figures in PUBLISHED.items():
        fun, (n_particles, budget) = getattr(jaxpso.functions, name), SIZES[n_dims]
        lower, upper = fun.box(n_dims)
        cases = zip(LABELS, methods(n_particles, upper[0]), figures, strict=True)
        for label, method, (mean, sd) in cases:
            result = jaxpso.minimize(
                fun, lower, upper, method=method, n_swarms=30, max_evals=budget
            )
            costs = np.asarray(result.swarms.fun)
            agrees = "yes" if costs.mean() <= max(mean + sd, NEAR_ZERO) else "no"
            ours = f"{costs.mean():.3g} ± {costs.std(ddof=1):.2g}"
            yield [f"{name}, {n_dims}-D", label, ours, f"{mean:g} ± {sd:g}", agrees]


def competitive_swarm() -> Iterator[list[Any]]:
    """One run on each shifted function of CEC 2008, with the paper's 500 particles and phi."""
    unit_shift = np.random.default_rng(0).uniform(-0.8, 0.8, 1000)
    for name, social, mean in (("sphere", 0.15, 1.09e-21), ("rosenbrock", 0.1, 1.01e3)):
        result = jaxpso.minimize(
            lambda x, name=name: getattr(jaxpso.functions, name)(x - 100 * unit_shift),
            [(-100, 100)] * 1000,
            method=jaxpso.CSO(250, social),
            max_evals=5_000_000,
        )
        agrees = "yes" if result.fun <= max(1.1 * mean, NEAR_ZERO) else "no"
        yield [f"{name}, 1000-D", "CSO", float(result.fun), mean, agrees]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    header = [f"{'problem':16}", "method", f"{'ours':19}", f"{'published':17}", "as good"]
    print_table(header, itertools.chain(rows(), competitive_swarm()))


if __name__ == "__main__":
    main()
