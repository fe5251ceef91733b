"""Several devices, several processes, and what importing does."""

import socket
import subprocess
import types

import jax
import numpy as np
import pytest

import jaxpso
from jaxpso._placement import memory, tiling
from jaxpso._placement.devices import Placement
from jaxpso._run import driver, regrouping
from jaxpso._run.compiled_runner import CompiledRunner
from tests.common import ROOT, python, solve


@pytest.mark.parametrize(
    "options",
    [
        {"n_swarms": 7, "devices": 4},
        {"n_swarms": 7, "devices": 3, "target": 1.0, "history": True, "method": jaxpso.Auto(16)},
        {"n_swarms": 1, "devices": 3, "constraints": lambda x: x[0]},
        {"n_swarms": 2, "devices": 4, "split": "particles"},
    ],
    ids=["swarms", "stopping", "particles", "particles of two swarms"],
)
def test_several_devices_give_the_one_device_result(options):
    alone = solve(max_iter=12, **options | {"devices": None, "split": None})
    shared = solve(max_iter=12, **options | {"devices": jax.devices()[-options["devices"] :]})
    np.testing.assert_allclose(shared.swarms.x, alone.swarms.x, atol=1e-3)
    np.testing.assert_array_equal(shared.swarms.nit, alone.swarms.nit)


def test_each_device_scores_only_its_share_of_the_particles():
    sizes = []

    def count(points):
        sizes.append(points.size // 3)
        return points.sum(-1)

    def fun(x):
        return jax.pure_callback(
            count, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )

    nfev = solve(fun, devices=4, max_iter=1).nfev
    assert sizes.count(4) == nfev // 4 and len(sizes) <= nfev // 4 + 4  # four calls check float32


# Gloo, which carries the outcomes, would listen on whatever the host's name resolves to.
ON_LOOPBACK = """
import functools, runpy, sys
from jaxlib import _jax
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
runpy.run_path(sys.argv.pop(1), run_name="__main__")

import jax, jaxpso, pytest
from tests.common import CENTRE, solve
if jax.process_count() > 1:
    rank = jax.process_index()
    for own in ({"args": CENTRE + rank}, {"fun": lambda x: abs(x - rank).sum()}):
        with pytest.raises(ValueError, match="different problems"):
            solve(n_swarms=2, **own)
    with pytest.raises(RuntimeError if rank else ZeroDivisionError) as caught:
        solve(n_swarms=2, callback=lambda so_far: 0 / rank)
    assert caught.value.jaxpso_result.success

    # Among so many minima, two swarms end in the same one only if they talk.
    options = {"n_swarms": 2, "cooperate": True, "max_iter": 400}
    swarms = solve(lambda x: jaxpso.functions.rastrigin(9 * x), **options).swarms
    assert abs(swarms.fun[0] - swarms.fun[1]) < 1e-3
    assert solve(target=1e-3, **options).swarms.status.tolist() == [jaxpso.Status.TARGET] * 2
    with pytest.raises(RuntimeError if rank else ZeroDivisionError):
        solve(callback=lambda so_far: 0 / rank, **options)
    centres = jaxpso.each([CENTRE, 0 * CENTRE, -CENTRE])
    assert abs(solve(args=(centres,)).x - centres.rows).max() < 1e-2
"""


def test_two_processes_get_the_same_result_as_one_or_else_both_an_error():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = ["-c", ON_LOOPBACK, str(ROOT / "scripts/examples/many_hosts.py"), "--swarms", "5"]
    ranks = [["--coordinator", address, "--processes", "2", "--rank", rank] for rank in "01"]
    processes = [python(*script, *flags, stdout=subprocess.PIPE) for flags in [*ranks, []]]
    try:
        outputs = [process.communicate(timeout=200)[0].splitlines()[-1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0, 0]
    assert outputs[0] == outputs[1] and "5 swarms" in outputs[0]
    costs = [float(output.split()[-1]) for output in outputs]
    assert costs[0] == pytest.approx(costs[2], rel=1e-3)


def test_linear_algebra_in_the_objective_does_not_deadlock_threads_or_devices():
    run = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp
from tests.common import solve
jax.config.update("jax_num_cpu_devices", 2)
fun = lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x) + jnp.eye(12))[-1]
run = lambda devices: solve(fun, [-1] * 12, 1, n_swarms=64, max_iter=30, devices=devices).fun
with ThreadPoolExecutor(4) as pool:
    assert max(pool.map(run, [None, None, None, None, 2])) < 1.5
"""
    process = python("-c", run)
    try:
        assert process.wait(timeout=120) == 0
    finally:
        process.kill()


def test_importing_starts_no_back_end_and_loads_no_extra():
    check = """
import sys, jax
before = dict(jax.config.values)
import jaxpso
assert jax.config.values == before and not jax._src.xla_bridge.backends_are_initialized()
assert not {"matplotlib", "tqdm", "orbax", "loky", "scipy.optimize"} & set(sys.modules)
"""
    assert python("-c", check).wait() == 0


def test_the_accelerator_path_gives_the_same_result(monkeypatch):
    """Its longer scans and its tiles, run on the CPU."""
    options = {"n_swarms": 7, "max_iter": 37, "target": 1e-3, "history": True}
    expected = solve(**options)
    monkeypatch.setattr(Placement, "on_cpu", False)
    monkeypatch.setattr(memory, "available", lambda device: 20_000)
    found = solve(**options)
    np.testing.assert_array_equal(found.swarms.nit, expected.swarms.nit)
    np.testing.assert_allclose(found.history.fun, expected.history.fun, rtol=1e-2)


FOOTPRINT = memory.Footprint(None, None, state=5000, step=5000, summary=50)


def card(gib):
    stats = {"bytes_limit": gib * 2**30}
    return Placement((types.SimpleNamespace(platform="gpu", memory_stats=stats.copy),))


@pytest.mark.parametrize("gib", [1, 16])
def test_accelerator_waves_follow_free_memory(gib):
    used = FOOTPRINT.working(tiling.for_accelerator(10**7, FOOTPRINT, card(gib), False).tile)
    assert gib / 8 < used / 2**30 <= gib / 2
    assert tiling.for_accelerator(1000, FOOTPRINT, card(gib), False) == (1000, 1)


def test_a_wave_is_cut_only_into_tiles_that_keep_the_card_busy():
    assert tiling.for_accelerator(4000, FOOTPRINT, card(1), True) == (1000, 4)
    assert tiling.for_accelerator(4000, FOOTPRINT, card(80), True) == (4000, 1)


def test_swarms_that_have_ended_leave_an_accelerator_s_tiles(monkeypatch):
    options = {"n_swarms": 32, "max_iter": 200, "target": 1e-6}
    expected = solve(**options)
    moved, on_device = [], regrouping.on_device

    def watched(take, size, states, groups):
        moved.append((len(states), len(groups)))
        return on_device(take, size, states, groups)

    monkeypatch.setattr(regrouping, "on_device", watched)
    monkeypatch.setattr(driver, "_LEAST_STEPS_BETWEEN_REGROUPS", 2)
    monkeypatch.setattr(Placement, "on_cpu", False)
    monkeypatch.setattr(Placement, "busy_bytes", 4000)
    found = solve(**options)
    assert moved and all(after < before for before, after in moved)
    np.testing.assert_allclose(found.swarms.x, expected.swarms.x, atol=2e-3)
    assert np.mean(found.swarms.nit == expected.swarms.nit) > 0.8


def test_a_tile_shrinks_until_its_program_fits(monkeypatch):
    expected = solve(n_swarms=8, max_iter=10)
    sizes = []

    def greedy(self):
        sizes.append(self.tiling.tile)
        return 2**60 * (self.tiling.tile > 2)

    monkeypatch.setattr(CompiledRunner, "_bytes_on_a_device", greedy)
    found = solve(n_swarms=8, max_iter=10)
    assert sizes[0] > 2 and sizes[-1] == 2
    np.testing.assert_allclose(found.swarms.x, expected.swarms.x, atol=1e-3)
