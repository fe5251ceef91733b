"""Compiles every engine for an H100 without one, and fails on a habit that suits only a CPU.

These are a matrix product at the default precision, a wait for the host within a step, and a
factorization of one matrix at a time. It runs in the environment of `gpu_program`.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.report import print_table
from benchmarks.speed import gpu_program
from jaxpso._api import solve
from jaxpso._engine.engine import CompileTarget, Engine
from jaxpso._engine.signature import Signature
from jaxpso._placement.devices import Placement
from jaxpso._run import compiler
from jaxpso._run.executables import Executables

N_SEARCHES = 24
BOX = [(-5, 5)] * 10
PARTS = {
    "angles": jaxpso.Real(0, 2 * np.pi, shape=(10,), periodic=True),
    "items": jaxpso.Subset(30, 10),
}
MATRIX = np.random.default_rng(0).normal(size=(100, 70)).astype(np.float32)
DATA = np.ones((N_SEARCHES, 100), np.float32)

_PRODUCT = r"stablehlo\.(?:dot_general|convolution)\b.*f32>$"
_FACTORIZATION = r"(?:custom_call @cu(?:solver|blas)\w*|stablehlo\.(?:cholesky|triangular_solve))"
# cuSOLVER's eigendecomposition waits for the host itself, so a branch that skips it is no worse.
# A noisy search branches between its races, its descents and the method, which all take long.
_MAY_BRANCH = ("EigenPSO", "Auto, noisy")


def rounded_products(stablehlo: str) -> int:
    """Those in float32 that an H100 would compute in TF32."""
    return sum("HIGHEST" not in line for line in re.findall(_PRODUCT, stablehlo, re.M))


def lone_factorizations(stablehlo: str) -> int:
    """Those of a single matrix. In a batch of problems, they stand in a loop over it."""
    shapes = re.findall(_FACTORIZATION + r".*: \(?tensor<([\dx]+)x[a-z]", stablehlo)
    return sum(math.prod(map(int, shape.split("x")[:-2])) == 1 for shape in shapes)


def waits_in_a_step(hlo: str) -> int:
    """Steps are the bodies of the loops of known length."""
    scans = [loop for loop in gpu_program.whiles(hlo) if loop.trips is not None]
    if not scans:
        raise ValueError("The program has no scan, so the host is waited for after every step.")
    return max(gpu_program.launches(scan.called).host_waits for scan in scans)


def cost(x: jax.Array) -> jax.Array:
    return jnp.sum((MATRIX[:10, :10] @ x) ** 2)


def residuals(x: jax.Array, data: jax.Array) -> jax.Array:
    return jnp.tanh(MATRIX[:, : len(x)] @ x) - data


def noisy_cost(x: jax.Array, key: jax.Array) -> jax.Array:
    return cost(x) + jax.random.normal(key)


def cost_of_parts(x: dict[str, jax.Array]) -> jax.Array:
    return cost(jnp.cos(x["angles"]) + x["items"])


def swarms(
    entry: Any = jaxpso.minimize, fun: Any = cost, space: Any = BOX, **options: Any
) -> Callable[..., Any]:
    sizes = {"n_swarms": N_SEARCHES, "max_iter": 3200}
    return lambda key: entry(fun, space, key=key, **sizes, **options)


def fits(n_dims: int, **options: Any) -> Callable[..., Any]:
    box = [(-1, 1)] * n_dims
    args = (jaxpso.each(DATA),)
    return lambda key: jaxpso.least_squares(residuals, box, args=args, key=key, **options)


def calls() -> dict[str, Callable[..., Any]]:
    """`Surrogate` is not among them, since it runs in NumPy."""
    return {name: swarms(method=method) for name, method in gpu_program.methods().items()} | {
        "Auto, to a target": swarms(target=0.0),
        "Auto, constrained": swarms(constraints=lambda x: x[0], equalities=lambda x: x[1] - x[2]),
        "Auto, cooperating": swarms(cooperate=True),
        "Auto, noisy": swarms(fun=jaxpso.stochastic(noisy_cost)),
        "Auto, subset and angles": swarms(fun=cost_of_parts, space=PARTS),
        "PSO, polished": swarms(method=jaxpso.PSO(), polish=True),
        "pareto": swarms(jaxpso.pareto, lambda x: [cost(x), x[0]]),
        "fits": fits(5),
        "fits, constrained": fits(5, constraints=lambda x, _: x[0] - x[1]),
        "fits, from a guess": fits(5, x0=np.zeros(5), method=jaxpso.LevenbergMarquardt()),
        "fits of 70 parameters": fits(70),
    }


class _PlannedError(Exception):
    pass


def engine_of(call: Callable[..., Any]) -> Engine:
    choose_engine = solve.choose_engine

    def stop_at_the_plan(*args: Any) -> None:
        raise _PlannedError(choose_engine(*args).engine)

    try:
        with mock.patch.object(solve, "choose_engine", stop_at_the_plan):
            call(0)
    except _PlannedError as planned:
        return planned.args[0]
    raise AssertionError("The call chose no engine.")


def programs_of_a_direct_call(engine: Engine) -> list[tuple[str, str]]:
    """Each as it was lowered, and as XLA has optimized it."""
    texts = []

    def compile_with(lowered: Any, _: Any) -> Any:
        executable = lowered.compile(gpu_program.OPTIONS)
        texts.append((lowered.as_text(), executable.as_text()))
        return executable

    placement = Placement((gpu_program.h100(),))
    target = CompileTarget(placement, engine.tuning(placement), N_SEARCHES, False, False)
    with mock.patch.object(compiler, "compile_with", compile_with):
        Executables(Signature.of(engine)[0], target)
    return texts


def rows() -> Iterator[list[Any]]:
    for name, call in calls().items():
        with gpu_program.sized_for_an_h100():
            lowered, optimized = zip(*programs_of_a_direct_call(engine_of(call)), strict=True)
            # The program inside `jit` also has what follows the search.
            traced = jax.jit(call).trace(0).lower(lowering_platforms=("cuda",)).as_text()
        yield [
            name,
            sum(map(rounded_products, [*lowered, traced])),
            0 if name in _MAY_BRANCH else max(map(waits_in_a_step, optimized)),
            sum(map(lone_factorizations, lowered)),
        ]


def main() -> None:
    faults = []

    def noted(row: list[Any]) -> list[Any]:
        faults.extend(row[1:])
        return row

    header = [f"{'call':23}", "products in TF32", "waits in a step", "lone factorizations"]
    print_table(header, map(noted, rows()))
    raise SystemExit(any(faults))


if __name__ == "__main__":
    main()
