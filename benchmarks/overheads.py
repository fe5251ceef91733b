"""What a call, a plain Python objective, the progress bar and each method cost."""

import argparse
import contextlib
import functools
import io
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks import contenders
from benchmarks.contenders import Work, formula
from benchmarks.report import hardware, interleaved, print_table

SPHERE = formula("sphere", jnp)


def warm_call() -> Iterator[list[Any]]:
    run, nothing = contenders.ours(Work("sphere", 1, 40, 30, n_iter=1)), jax.jit(jnp.negative)
    timings = interleaved({"call": run, "jit": nothing}, 1000)
    yield ["a warm call of one iteration", 1e3 * timings["call"].seconds, "ms"]
    yield ["a warm call of jit(negative), for scale", 1e3 * timings["jit"].seconds, "ms"]


def plain_python() -> Iterator[list[Any]]:
    work, fun = Work("sphere", 1, 40, 30, n_iter=1000), formula("sphere", np)
    search = functools.partial(jaxpso.minimize, jaxpso.on_host(fun, vectorized=True), *work.box)
    runs = {
        "on_host with PSO": lambda seed: search(method=jaxpso.PSO(), key=seed),
        "on_host with Auto": lambda seed: search(method=jaxpso.Auto(40), key=seed),
        "pyswarms": contenders.pyswarms(work),
    }
    for name, timing in interleaved(runs, 9).items():
        yield [f"{name}, 40 x 30, each iteration", 1e6 * timing.seconds / work.n_iter, "µs"]


def progress_bar() -> Iterator[list[Any]]:
    def run(progress: bool, seed: int) -> jaxpso.Result:
        with contextlib.redirect_stderr(io.StringIO()):
            options: dict[str, Any] = {"n_swarms": 1024, "key": seed, "progress": progress}
            return jaxpso.minimize(SPHERE, [(-5, 5)] * 30, method=jaxpso.PSO(32), **options)

    timings = interleaved({str(flag): functools.partial(run, flag) for flag in (False, True)}, 7)
    slowdown = timings["False"].times_faster_than(timings["True"])
    yield ["progress=True, added to a run", 100 * (slowdown - 1), "%"]


def methods() -> Iterator[list[Any]]:
    def run(method: jaxpso.Method, seed: int, **budget: Any) -> jaxpso.Result:
        box = [(-5, 5)] * 10
        return jaxpso.minimize(SPHERE, box, method=method, n_swarms=256, key=seed, **budget)

    names = "PSO", "Auto", "CLPSO", "FIPS", "SPSO2011", "EigenPSO"
    runs = {name: functools.partial(run, getattr(jaxpso, name)()) for name in names}
    runs["Auto with max_evals"] = functools.partial(run, jaxpso.Auto(), max_evals=20_000)
    for name, timing in interleaved(runs, 3).items():
        each = 1e9 * timing.seconds / timing.answer.nfev
        yield [f"{name}, 256 swarms in 10-D, each evaluation", each, "ns"]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(hardware())
    parts = warm_call, plain_python, progress_bar, methods
    print_table([f"{'measure':46}", "figure", "unit"], (row for part in parts for row in part()))


if __name__ == "__main__":
    main()
