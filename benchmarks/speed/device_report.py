"""All that matters about one device: its answers beside the CPU's, its bandwidth, and its speed.

It runs on JAX's default device, needs only JAX and jaxpso, and prints each row of Markdown as it
ends. evosax joins if it is installed. The exit status is 1 if an answer differs.
"""

import argparse
import contextlib
import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from benchmarks.peers import same_work, to_target
from benchmarks.peers.same_work import Work
from benchmarks.quality.fits import MODELS, NOISE, TIMES
from benchmarks.report import hardware, interleaved, print_table
from benchmarks.speed import device_checks

Rows = Iterator[list[Any]]
Runs = dict[str, Callable[[int], Any]]  # each takes a seed, and gives the costs that it ends on

COST = to_target.TILTED["ellipsoid 10"]
MODEL = MODELS["two decays"]
GOOD_FIT = 2 * len(TIMES) * NOISE**2  # twice what the noise alone leaves
BYTES_A_COORDINATE = 24  # PSO reads and writes a position, a velocity and a best, in float32
HAS_EVOSAX = importlib.util.find_spec("evosax") is not None
PEERS = "plain vmap(scan)", "evosax"


class Job(NamedTuple):
    name: str
    size: int  # swarms or fits
    runs: Callable[[int], Runs]  # for a size
    solved: float | None = None  # the cost
    bytes_moved: int | None = None  # by one swarm, at the least


def pso(size: int, n_particles: int, n_dims: int) -> Job:
    one = Work("sphere", 1, n_particles, n_dims)

    def runs(size: int) -> Runs:
        work = one._replace(n_swarms=size)
        peers = {"evosax": same_work.evosax(work)} if HAS_EVOSAX else {}
        return {"jaxpso": same_work.ours(work), PEERS[0]: same_work.plain_jax(work), **peers}

    name = f"PSO, {n_particles:,} x {n_dims}"
    return Job(name, size, runs, bytes_moved=BYTES_A_COORDINATE * one.per_swarm)


def default(size: int) -> Runs:
    shifts = COST.shifts(size)
    ours = to_target.ours(COST)
    runs: Runs = {"jaxpso": lambda seed: ours(jaxpso.each(shifts), seed)}
    if HAS_EVOSAX:
        cma_es = jax.jit(jax.vmap(to_target.evosax_cma_es(COST)))
        runs["evosax"] = lambda seed: cma_es(shifts, size * seed + np.arange(size))
    return runs


def fits(size: int) -> Runs:
    args = (jaxpso.each(MODEL.curves(size)[1]),)
    fit = functools.partial(jaxpso.least_squares, MODEL.residuals, MODEL.box, args=args)
    return {"jaxpso": lambda seed: fit(key=seed).fun}


# Those that say most come first, in case the time runs out.
JOBS = [
    pso(65_536, 32, 30),
    Job("fits of two decays", 262_144, fits, GOOD_FIT),
    Job("the default, to a target", 4096, default, to_target.TARGET),
    pso(1, 32, 30),
    Job("fits of two decays", 1, fits, GOOD_FIT),
    Job("the default, to a target", 1, default, to_target.TARGET),
    pso(1024, 32, 30),
    pso(24, 48, 800),
    pso(1, 6000, 120),
    Job("fits of two decays", 2048, fits, GOOD_FIT),
    Job("the default, to a target", 128, default, to_target.TARGET),
]


def bandwidth(scale: float) -> float:
    """In bytes a second, from reading and writing an array that no cache holds."""
    n_passes = 20
    array = jnp.zeros(max(int(2**28 * scale), 2**25), np.float32)
    passes = jax.jit(lambda a: jax.lax.fori_loop(0, n_passes, lambda i, a: 0.5 * a + i, a))
    (timing,) = interleaved({"passes": lambda _: passes(array)}, 3).values()
    return 2 * n_passes * array.nbytes / timing.seconds


def timed_row(job: Job, args: argparse.Namespace, bytes_a_second: float) -> list[Any]:
    size = max(int(job.size * args.scale), 1)
    timings = interleaved(job.runs(size), args.rounds)
    ours = timings["jaxpso"]
    ratios = [ours.times_faster_than(timings[peer]) if peer in timings else "" for peer in PEERS]
    share = solved = ""
    if job.bytes_moved is not None:
        share = f"{size * job.bytes_moved / ours.seconds / bytes_a_second:.0%}"
    if job.solved is not None:
        solved = f"{np.mean(np.asarray(ours.answer) <= job.solved):.1%}"
    return [job.name, f"{size:,}", ours.first, ours.seconds, *ratios, share, solved]


def checked_rows(device: device_checks.Place, failed: list[str]) -> Rows:
    for name, check in device_checks.CHECKS.items():
        if not check.can_run:
            yield [name, "", check.limit, f"left out: needs {check.needs}"]
            continue
        difference = check.difference(device, device_checks.on_cpu)
        is_close = difference <= check.limit
        failed += [] if is_close else [name]
        yield [name, difference, check.limit, "close" if is_close else "DIFFERENT"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="times the usual batch sizes")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--minutes", type=float, default=7, help="no row begins after this time")
    parser.add_argument(
        "--imitate",
        action="store_true",
        help="check the answers of an accelerator's programs on the CPU, and time nothing",
    )
    args = parser.parse_args()
    deadline = time.monotonic() + 60 * args.minutes

    print(f"jaxpso {jaxpso.__version__}; {hardware()}")
    failed: list[str] = []
    device = device_checks.like_an_accelerator if args.imitate else contextlib.nullcontext
    header = [f"{'beside the CPU':38}", "difference", "limit", "verdict"]
    print_table(header, checked_rows(device, failed))

    if not args.imitate:
        bytes_a_second = bandwidth(args.scale)
        print(f"\nMeasured memory bandwidth: {bytes_a_second / 1e9:,.0f} GB/s")
        header = [f"{'job':24}", "batch  ", "first call, s", "warm, s"]
        header += [*(f"x {peer}" for peer in PEERS), "of the bandwidth's limit", "solved"]
        rows = (
            timed_row(job, args, bytes_a_second)
            if time.monotonic() < deadline
            else [job.name, *[""] * 6, "out of time"]
            for job in JOBS
        )
        print_table(header, rows)
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    main()
