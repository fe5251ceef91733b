"""Compiles for an NVIDIA H100 without one, and counts what one iteration asks of it.

These are counts, not times: nothing runs. It needs JAX's CUDA plug-in and `ptxas`, which
`.ci/compile-for-gpu` installs into an environment of their own.
"""

import argparse
import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxpso
from benchmarks.peers import same_work
from benchmarks.peers.same_work import Work
from benchmarks.report import print_table
from benchmarks.speed import fit_speed
from jaxpso._placement import memory
from jaxpso._placement.devices import Placement

# NVIDIA's published figures for the H100 SXM, under the names of XLA's GpuDeviceInfoProto.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_TARGET = (
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "runtime_version { major: 13 } dnn_version_info { major: 9 } "
    "gpu_device_info { cuda_compute_capability { major: 9 } "
    + " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    + " }"
)
_LINE = r"%(?P<name>\S+) = (?P<type>.*?) (?P<opcode>[a-z][a-z0-9-]*)\((?P<operands>[^)]*)\)"
_NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")
_CONTROL_FLOW = ("while", "conditional")
_READS_A_PART = ("gather", "slice", "dynamic-slice")
_RESHAPES = ("bitcast", "reshape", "transpose")
_WRITES_A_PART = ("scatter", "dynamic-update-slice")
OPTIONS: Any = {"xla_gpu_autotune_level": 0}  # tuning would need the card
SHAPES = [(16_384, 32, 30), (8192, 64, 24), (1024, 48, 100)]


@dataclasses.dataclass
class Instruction:
    """One line of optimized HLO."""

    opcode: str
    n_bytes: int  # of its result
    operands: list["Instruction"]
    called: list["Instruction"]  # the body of a fusion or of a loop
    users: list["Instruction"] = dataclasses.field(default_factory=list)
    trips: int | None = None  # of a loop, if the compiler knows them

    def bytes_used(self) -> int:
        """How much of this value its users read."""

        def by(user: Instruction) -> int:
            if user.opcode in _RESHAPES and user.users:
                return user.bytes_used()
            if user.operands[0] is self and user.opcode in _WRITES_A_PART:
                return 0
            return (
                user.n_bytes
                if user.operands[0] is self and user.opcode in _READS_A_PART
                else self.n_bytes
            )

        return min(sum(map(by, self.users)), self.n_bytes)

    def bytes_moved(self) -> int:
        if self.opcode != "fusion":
            return self.n_bytes + sum(operand.n_bytes for operand in self.operands)
        read = sum(inner.bytes_used() for inner in self.called if inner.opcode == "parameter")
        root = self.called[-1]
        if root.opcode in _WRITES_A_PART:  # in place
            return read + root.operands[-1 if root.opcode == "scatter" else 1].n_bytes
        return read + self.n_bytes


class Count(NamedTuple):
    bytes_moved: int
    kernels: int
    branches_and_loops: int


def loops(hlo: str) -> list[list[Instruction]]:
    """The body of every `while`."""
    return [loop.called for loop in whiles(hlo)]


def whiles(hlo: str) -> list[Instruction]:
    computations: dict[str, list[Instruction]] = {}
    for head, text in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S):
        named: dict[str, Instruction] = {}
        for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
            parts = re.search(_LINE, line)
            if parts is None:
                continue
            callee = re.search(r"(?:calls|body)=%([^\s,]+)", line)
            operands = [
                named[name]
                for name in re.findall(r"%([^\s,]+)", parts["operands"])
                if name in named
            ]
            instruction = Instruction(
                parts["opcode"],
                _n_bytes(parts["type"]),
                operands,
                computations[callee[1]] if callee else [],
            )
            if trips := re.search(r"known_trip_count\W+n\W+(\d+)", line):
                instruction.trips = int(trips[1])
            for operand in operands:
                operand.users.append(instruction)
            named[parts["name"]] = instruction
        computations[head] = list(named.values())
    return [i for body in computations.values() for i in body if i.opcode == "while"]


def _n_bytes(hlo_type: str) -> int:
    total = 0
    for element, sizes in re.findall(r"(\w+)\[([\d,]*)\]", hlo_type):
        width = 1 if element == "pred" else int(re.sub(r"\D", "", element) or 0) // 8
        total += width * math.prod(int(size) for size in sizes.split(",") if size)
    return total


def count(hlo: str) -> Count:
    """Of the loop body that moves the most."""

    def of(body: list[Instruction]) -> Count:
        kernels = [i for i in body if i.opcode not in _NO_KERNEL + _CONTROL_FLOW]
        return Count(
            sum(k.bytes_moved() for k in kernels),
            len(kernels),
            sum(i.opcode in _CONTROL_FLOW for i in body),
        )

    return max(map(of, loops(hlo)))


class Launches(NamedTuple):
    kernels: int
    bytes_moved: int
    host_waits: int  # branches, and loops of unknown length


def launches(body: list[Instruction]) -> Launches:
    """Of one pass through `body`, with every pass through its loops of known length."""
    totals = np.zeros(3, np.int64)
    for instruction in body:
        if instruction.trips is not None:
            totals += instruction.trips * np.array(launches(instruction.called))
        elif instruction.opcode in _CONTROL_FLOW:
            totals += 0, 0, 1
        elif instruction.opcode not in _NO_KERNEL:
            totals += 1, instruction.bytes_moved(), 0
    return Launches(*totals.tolist())


def h100() -> Any:
    """A device that can be compiled for, but runs nothing."""
    described = topologies.get_topology_desc(
        "h100", "cuda", target_config=_TARGET, topology="1x1x1"
    )
    return described.devices[0]


@contextlib.contextmanager
def sized_for_an_h100() -> Iterator[None]:
    with (
        mock.patch.object(Placement, "on_cpu", False),
        mock.patch.object(memory, "total", lambda _: _DEVICE["device_memory_size"]),
    ):
        yield


def compiled(program: Callable[[Any], Any]) -> str:
    seed = jax.ShapeDtypeStruct((), np.uint32, sharding=jax.sharding.SingleDeviceSharding(h100()))
    with sized_for_an_h100():
        return jax.jit(program).lower(seed).compile(OPTIONS).as_text() or ""


def methods(n_particles: int = 32) -> dict[str, jaxpso.Method]:
    kinds: list[Any] = [
        kind
        for kind in vars(jaxpso).values()
        if isinstance(kind, type) and issubclass(kind, jaxpso.Method)
        if kind not in (jaxpso.Method, jaxpso.BinaryPSO)  # which needs a space of bits
    ]
    return {
        kind.__name__: kind(jaxpso.PSO(n_particles) if kind is jaxpso.Restarting else n_particles)
        for kind in kinds
    }


def search(method: jaxpso.Method, work: Work, seed: Any) -> Any:
    sphere = same_work.formula("sphere", jnp)
    return jaxpso.minimize(
        sphere, *work.box, method=method, n_swarms=work.n_swarms, max_iter=work.n_iter, key=seed
    ).swarms.fun


def beside_evosax() -> Iterator[tuple[str, Work, Callable[[Any], Any]]]:
    for shape in SHAPES:
        work = Work("sphere", *shape, n_iter=3200)
        yield "evosax", work, same_work.evosax(work)
        for method in (jaxpso.PSO, jaxpso.Auto):
            yield method.__name__, work, functools.partial(search, method(work.n_particles), work)


def every_method() -> Iterator[tuple[str, Work, Callable[[Any], Any]]]:
    work = Work("sphere", 1024, 32, 30, n_iter=3200)
    for name, method in methods(work.n_particles).items():
        yield name, work, functools.partial(search, method, work)
    work = work._replace(n_particles=50)
    yield (
        "pareto",
        work,
        lambda seed: (
            jaxpso.pareto(lambda x: [x @ x, x[0]], *work.box, n_swarms=work.n_swarms, key=seed).fun
        ),
    )


def rows(programs: Iterator[tuple[str, Work, Callable[[Any], Any]]]) -> Iterator[list[Any]]:
    for name, work, program in programs:
        moved, kernels, inner = count(compiled(program))
        yield [name, work, kernels, moved / (work.n_swarms * work.n_particles * work.n_dims), inner]


def descents() -> Iterator[list[Any]]:
    """A step of the descent for Gaussian spots. Several run between two tests of the loop."""
    spot, n_fits = fit_speed.SPOTS["round spot, 7 x 7"], 16_384
    data, guesses = spot.simulated(n_fits)
    ways: dict[str, dict[str, Any]] = {
        "from a guess": {"method": fit_speed.DESCENT},
        "with a constraint": {"method": fit_speed.DESCENT, "constraints": lambda x, _: x[4] - x[0]},
        "in the search": {},
    }
    for name, options in ways.items():

        def program(seed: Any, options: dict[str, Any] = options) -> Any:
            inputs = {"args": (jaxpso.each(data + seed),), "x0": jaxpso.each(guesses)}
            return jaxpso.least_squares(spot.residuals, spot.box, **inputs, **options).x

        inner = [loop for loop in whiles(compiled(program)) if loop.trips is not None]
        step = max((launches(loop.called) for loop in inner), key=lambda own: own.bytes_moved)
        yield [name, step.kernels, f"{step.bytes_moved // n_fits:,}", step.host_waits]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every-method", action="store_true", help="at one shape, without evosax")
    parser.add_argument("--fits", action="store_true", help="a step of a fit, and no swarms")
    args = parser.parse_args()
    programs = every_method() if args.every_method else beside_evosax()
    print(f"jax {jax.__version__}, compiled for an H100")
    if args.fits or args.every_method:
        print_table(["a step of a fit  ", "kernels", "bytes a fit", "host waits"], descents())
    if args.fits:
        return
    print_table(
        [
            "program     ",
            f"{'work':26}",
            "kernels",
            "bytes a coordinate",
            "inner branches and loops",
        ],
        rows(programs),
    )


if __name__ == "__main__":
    main()
