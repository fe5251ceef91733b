"""For whoever has a GPU: checks its answers against the CPU's, and times it beside evosax.

It runs on JAX's default device, and prints Markdown to paste into a report. The exit status is 1
if the answers differ. Rounding differs between devices and changes whole trajectories, so it is
the shares of runs that solve a problem that are compared.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpso
from benchmarks.peers import same_work, to_target
from benchmarks.peers.to_target import TARGET
from benchmarks.quality.fits import MODELS, NOISE, TIMES
from benchmarks.report import hardware, interleaved, print_table

COST, MODEL = to_target.TILTED["ellipsoid 10"], MODELS["two decays"]
GOOD_FIT = 2 * len(TIMES) * NOISE**2  # twice what the noise alone leaves
MOST_DIFFERENCE = 0.1  # between two shares of runs
N_CHECKED = 64


class Job(NamedTuple):
    """Each function takes a size and a seed, and gives the costs that its runs end on."""

    ours: Callable[..., Any]
    evosax: Callable[[int], Callable[[int], Any]]
    size: int
    solved: float


def pso(size: int, seed: int, **placement: Any) -> Any:
    fun, method = same_work.formula("sphere", jax.numpy), jaxpso.PSO(32, boundary="clip")
    return jaxpso.minimize(
        fun, *COST.box, method=method, n_swarms=size, max_iter=200, key=seed, **placement
    ).swarms.fun


def default(size: int, seed: int, **options: Any) -> Any:
    fun, shift = COST.written_in(jax.numpy), COST.shifts(1)[0]
    stop: dict[str, Any] = {"target": TARGET, "max_evals": to_target.BUDGET}
    result = jaxpso.minimize(
        lambda x: fun(x - shift), *COST.box, n_swarms=size, key=seed, **stop | options
    )
    return result.fun if options.get("cooperate") else result.swarms.fun


def fits(size: int, seed: int, **placement: Any) -> Any:
    args = (jaxpso.each(curves(size)),)
    return jaxpso.least_squares(MODEL.residuals, MODEL.box, args=args, key=seed, **placement).fun


@functools.cache
def curves(size: int) -> np.ndarray:
    return MODEL.curves(size)[1]


def cma_es(size: int) -> Callable[[int], Any]:
    batched = jax.jit(jax.vmap(to_target.evosax_cma_es(COST), (None, 0)))
    return lambda seed: batched(COST.shifts(1)[0], size * seed + np.arange(size))


def fits_by_evosax(size: int) -> Callable[[int], Any]:
    """Its PSO, with 32 particles and 200 iterations for each curve."""
    low, high = np.array(MODEL.box, np.float32).T

    def of_curve(curve: jax.Array, seed: Any) -> jax.Array:
        def fun(x: jax.Array) -> jax.Array:
            inside = low + (high - low) * (x / same_work.BOUND + 1) / 2
            return (jax.vmap(MODEL.residuals, (0, None))(inside, curve) ** 2).sum(-1)

        return same_work.evosax(same_work.Work("sphere", 1, 32, len(low)), fun)(seed)[0]

    batched = jax.jit(jax.vmap(of_curve))
    return lambda seed: batched(curves(size), size * seed + np.arange(size))


JOBS = {
    "PSO": Job(pso, lambda n: same_work.evosax(same_work.Work("sphere", n, 32, 10)), 16_384, 1e-3),
    "default": Job(default, cma_es, 1024, TARGET),
    "cooperation": Job(functools.partial(default, cooperate=True), cma_es, 1024, TARGET),
    "fits": Job(fits, fits_by_evosax, 65_536, GOOD_FIT),
}


def row(name: str, scale: float, n_rounds: int) -> list[Any]:
    job = JOBS[name]
    size = max(int(job.size * scale), 2)
    runs: Any = {"jaxpso": functools.partial(job.ours, size), "evosax": job.evosax(size)}
    ours, theirs = interleaved(runs, n_rounds).values()
    here, on_cpu = (
        np.mean(np.asarray(job.ours(min(size, N_CHECKED), 0, devices=devices)) <= job.solved)
        for devices in (jax.devices()[:1], jax.devices("cpu")[:1])
    )
    verdict = "same" if abs(here - on_cpu) <= MOST_DIFFERENCE else "DIFFERENT"
    solved = (float(np.mean(np.asarray(t.answer) <= job.solved)) for t in (ours, theirs))
    times = ours.first, ours.seconds, theirs.seconds, ours.times_faster_than(theirs)
    return [name, f"{size:,}", f"{verdict}: {here:.2f}, {on_cpu:.2f}", *times, *solved]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--scale", type=float, default=1.0, help="times the usual batch sizes")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    verdicts = []

    def rows() -> Iterator[list[Any]]:
        for name in args.jobs:
            cells = row(name, args.scale, args.rounds)
            verdicts.append(cells[2])
            yield cells

    print(f"jaxpso {jaxpso.__version__}; {hardware()}")
    header = [f"{'job':11}", "batch ", "solved here, and on the CPU", "first call, s", "warm, s"]
    print_table([*header, "evosax, s", "times sooner", "solved", "evosax solved"], rows())
    raise SystemExit(not all(verdict.startswith("same") for verdict in verdicts))


if __name__ == "__main__":
    main()
