"""Compares `PSO`'s topologies and boundary rules: median final costs of 100 runs, in float64."""

import argparse
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxpso
from benchmarks.report import hardware, print_table
from jaxpso import functions

N_DIMS = 30
TOPOLOGIES: dict[str, dict[str, Any]] = {
    "global": {},
    "ring": {"topology": "ring"},
    "von_neumann": {"topology": "von_neumann"},
    "subswarms": {"topology": "subswarms"},
    "subswarms, global_pull=0": {"topology": "subswarms", "global_pull": 0},
}
BOUNDARIES = {
    rule: {"boundary": rule} for rule in ("midpoint", "clip", "reflect", "wrap", "redraw")
}
# Each problem is a function, and where in the box its optimum is moved: 0 is the centre, 1 a wall.
LANDSCAPES = {
    "sphere": (functions.sphere, 0.3),
    "rosenbrock": (functions.rosenbrock, 0.3),
    "rastrigin": (functions.rastrigin, 0.3),
    "griewank": (functions.griewank, 0.3),
    "ackley": (functions.ackley, 0.3),
}
PLACES = {
    "sphere, inside": (functions.sphere, 0.3),
    "1% from a wall": (functions.sphere, 0.98),
    "in a corner": (functions.sphere, 1.0),
    "rastrigin, inside": (functions.rastrigin, 0.3),
}


def shifted(x: jax.Array, function: functions.Function, shift: jax.Array) -> jax.Array:
    return function(x - shift)


def rows(variants: dict[str, Any], problems: dict[str, Any]) -> Iterator[list[Any]]:
    for label, options in variants.items():
        medians = []
        for function, place in problems.values():
            lower, upper = function.box(N_DIMS)
            args = function, place * upper - function.minimizer(N_DIMS)
            method = jaxpso.PSO(**options)
            result = jaxpso.minimize(shifted, lower, upper, args=args, method=method, n_swarms=100)
            medians.append(float(np.median(result.swarms.fun)))
        yield [label, *medians]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print(hardware())
    print_table([f"{'topology':24}", *LANDSCAPES], rows(TOPOLOGIES, LANDSCAPES))
    print_table(["boundary", *PLACES], rows(BOUNDARIES, PLACES))


if __name__ == "__main__":
    main()
