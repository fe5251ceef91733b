"""What a call, a plain Python objective, the progress bar and each method cost."""

import argparse
import contextlib
import functools
import io
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.peers import same_work
from benchmarks.peers.same_work import Work, formula
from benchmarks.report import hardware, interleaved, print_table

SPHERE = formula("sphere", jnp)


def warm_call() -> Iterator[list[Any]]:
    work = Work("sphere", 1, 40, 30, n_iter=1)
    run, point = same_work.ours(work), jax.ShapeDtypeStruct((work.n_dims,), np.float32)
    runs = {"call": run, "trace": lambda seed: jax.make_jaxpr(lambda x: SPHERE(x))(point)}
    runs["jitted"] = same_work.ours(work, is_jitted=True)
    timings = interleaved(runs, 1000)
    names = {"call": "a warm call of one iteration", "jitted": "the same, with a jitted objective"}
    for key, name in names.items():
        ratio = timings["trace"].times_faster_than(timings[key])
        yield [name, 1e3 * timings[key].seconds, f"ms ({ratio:.1f} x jax.make_jaxpr)"]


def plain_python() -> Iterator[list[Any]]:
    work, fun = Work("sphere", 1, 40, 30, n_iter=1000), formula("sphere", np)
    search = functools.partial(jaxpso.minimize, jaxpso.on_host(fun, vectorized=True), *work.box)
    runs = {
        "on_host with PSO": lambda seed: search(method=jaxpso.PSO(), key=seed),
        "on_host with Auto": lambda seed: search(method=jaxpso.Auto(40), key=seed),
        "pyswarms": same_work.pyswarms(work),
        "plain NumPy": same_work.plain_numpy(work),
    }
    timings = interleaved(runs, 9)
    for name, timing in timings.items():
        ratio = timings["plain NumPy"].times_faster_than(timing)
        yield [
            f"{name}, 40 x 30, each iteration",
            1e6 * timing.seconds / work.n_iter,
            f"µs ({ratio:.1f} x)",
        ]


def progress_bar() -> Iterator[list[Any]]:
    def run(progress: bool, seed: int) -> jaxpso.Result:
        with contextlib.redirect_stderr(io.StringIO()):
            options: dict[str, Any] = {"n_swarms": 1024, "key": seed, "progress": progress}
            return jaxpso.minimize(SPHERE, [(-5, 5)] * 30, method=jaxpso.PSO(32), **options)

    timings = interleaved({str(flag): functools.partial(run, flag) for flag in (False, True)}, 7)
    slowdown = timings["False"].times_faster_than(timings["True"])
    yield ["progress=True, added to a run", 100 * (slowdown - 1), "%"]


def _search(method: jaxpso.Method, n_dims: int, seed: int, **budget: Any) -> jaxpso.Result:
    box = [(-5, 6)] * n_dims
    return jaxpso.minimize(SPHERE, box, method=method, n_swarms=256, key=seed, **budget)


def default_against_pso() -> Iterator[list[Any]]:
    budgets = {
        "no budget given": {},
        "10,000 evaluations": {"max_evals": 10_000},
        "50,000 evaluations": {"max_evals": 50_000},
    }
    for n_dims, (name, budget) in itertools.product((10, 30), budgets.items()):
        methods = {"PSO": jaxpso.PSO(), "Auto": jaxpso.Auto()}
        runs = {
            key: functools.partial(_search, method, n_dims, **budget)
            for key, method in methods.items()
        }
        pso, auto = (1e9 * t.seconds / t.answer.nfev for t in interleaved(runs, 2).values())
        yield [
            f"Auto against PSO, {n_dims}-D, {name}",
            auto / pso,
            f"x ({auto:.0f} ns an evaluation)",
        ]


def first_calls() -> Iterator[list[Any]]:
    """Each in a new process, after JAX has started."""
    program = (
        "import time, jax.numpy as jnp, jaxpso; jnp.zeros(1); began = time.perf_counter(); "
        "jaxpso.minimize(lambda x: jnp.sum(x * x), [(-5, 6)] * 10, method=jaxpso.{}()); "
        "print(time.perf_counter() - began)"
    )

    def seconds(name: str, **settings: str) -> float:
        return float(
            subprocess.check_output(
                [sys.executable, "-c", program.format(name)], env=os.environ | settings
            )
        )

    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        seconds("Auto", **cache)
        rounds = [(seconds("PSO"), seconds("Auto"), seconds("Auto", **cache)) for _ in range(3)]
    for name, time in zip(
        ("PSO", "Auto", "Auto, with the persistent cache"), np.median(rounds, axis=0), strict=True
    ):
        yield [f"first call: {name}", float(time), "s"]


def methods() -> Iterator[list[Any]]:
    names = "PSO", "CLPSO", "FIPS", "CSO", "SPSO2011", "EigenPSO", "Differential"
    runs = {
        name: functools.partial(_search, getattr(jaxpso, name)(), 10, max_evals=10_000)
        for name in names
    }
    for name, timing in interleaved(runs, 3).items():
        yield [
            f"{name}, 256 swarms in 10-D, each evaluation",
            1e9 * timing.seconds / timing.answer.nfev,
            "ns",
        ]


PARTS = {
    part.__name__: part
    for part in (warm_call, plain_python, progress_bar, default_against_pso, first_calls, methods)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parts = [PARTS[name] for name in parser.parse_args().parts]
    print(hardware())
    print_table([f"{'measure':46}", "figure", "unit"], (row for part in parts for row in part()))


if __name__ == "__main__":
    main()
