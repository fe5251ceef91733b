"""Saving and resuming."""

import json
import shutil
import time

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Status
from jaxpso._runners import direct, tiling
from tests.common import CENTRE, ROOT, Spy, assert_same_bits, bowl, numpy_bowl, python, solve

VERSION_1 = ROOT / "tests/fixtures/checkpoint-v1"


def stop_at(iteration):
    return lambda so_far: so_far.nit >= iteration


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "options",
    [{"n_swarms": 7, "history": True}, {"n_swarms": 7, "devices": 4}, {"method": jaxpso.Auto(16)}],
    ids=["threads", "devices", "Auto"],
)
def test_a_resumed_run_has_the_same_bits(options, tmp_path):
    assert solve(checkpoint=tmp_path, callback=stop_at(30), **options).nit == 30
    seen = []
    resumed = solve(checkpoint=str(tmp_path), callback=seen.append, **options)
    assert seen[0].nit == 40
    assert_same_bits(resumed, solve(**options))
    assert_same_bits(resumed, solve(checkpoint=tmp_path, **options))


def test_resuming_in_a_later_wave(tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "_CACHE_BYTES", 4000)
    monkeypatch.setattr(direct, "_WATCHED_WAVE_BYTES", 8000)
    cut = solve(n_swarms=53, checkpoint=tmp_path, callback=lambda r: r.swarms.nit[25] >= 20)
    assert cut.swarms.nit[0] == 100 and cut.swarms.nfev[-1] == 0 and cut.status == Status.CALLBACK
    assert_same_bits(solve(n_swarms=53, checkpoint=tmp_path), solve(n_swarms=53))


def test_a_crash_of_the_objective_loses_nothing(tmp_path):
    crashing = Spy(lambda x: numpy_bowl(x) + 0 * (1 // (50 - len(crashing.batches))))
    with pytest.raises(ZeroDivisionError):
        solve(jaxpso.on_host(crashing, vectorized=True), checkpoint=tmp_path)
    spy = Spy()
    resumed = solve(jaxpso.on_host(spy, vectorized=True), checkpoint=tmp_path)
    assert len(spy.batches) == 1 + 101 - 49  # one call tells whether the objective is the same
    assert_same_bits(resumed, solve(jaxpso.on_host(numpy_bowl, vectorized=True)))


VICTIM = """
import sys, time
from jaxpso._runners import checkpoint
from tests.common import solve
checkpoint.SAVE_EVERY_SECONDS, checkpoint._MOST_SHARE_OF_TIME = 0, 1
solve(n_swarms=7, history=True, checkpoint=sys.argv[1], callback=lambda _: None, callback_every=1)
"""


def test_sigkill_at_random_moments_and_in_mid_save(tmp_path):
    rng = np.random.default_rng(0)
    for in_mid_save in (True, False, True):
        earlier, victim = set(tmp_path.glob("save-*")), python("-c", VICTIM, str(tmp_path))
        try:
            for pattern in ["save-*[0-9]", "save-*tmp*"][: 1 + in_mid_save]:
                while not set(tmp_path.glob(pattern)) - earlier:
                    assert victim.poll() is None
                    time.sleep(0.001)
            time.sleep(0 if in_mid_save else rng.uniform(0, 0.3))
        finally:
            victim.kill()
            victim.wait()
    options, seen = {"n_swarms": 7, "history": True}, []
    resumed = solve(checkpoint=tmp_path, callback=seen.append, callback_every=1, **options)
    assert 1 < seen[0].nit < 100
    assert_same_bits(resumed, solve(**options))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    solve(args=CENTRE, checkpoint=folder, callback=stop_at(10))
    return folder


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": 1}, "key was 0, 0 and is now 0, 1"),
        ({"upper": [5, 4, 9]}, "upper was 5.0, 4.0, 3.0"),
        ({"n_swarms": 2}, "n_swarms was 1"),
        ({"max_iter": 50}, "max_iter"),
        ({"method": jaxpso.PSO(16, inertia=0.5)}, "method.inertia was 0.729"),
        ({"args": CENTRE + 1}, "args was"),
        ({"fun": lambda x, centre: jnp.sqrt(bowl(x, centre))}, "the objective"),
    ],
)
def test_another_run_is_refused_and_the_folder_kept(change, named, saved):
    before = contents(saved)
    with pytest.raises(ValueError, match=named):
        solve(**{"args": CENTRE, "checkpoint": saved, **change})
    assert contents(saved) == before


def truncate_arrays(folder):
    for path in folder.glob("save-*/**/d/*"):
        path.write_bytes(path.read_bytes()[:20])


def from_the_future(folder):
    manifest = folder / "jaxpso.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (lambda folder: (folder / "thesis.tex").touch(), "other files: thesis.tex"),
        (lambda folder: (folder / "jaxpso.json").unlink(), "jaxpso.json is missing"),
        (lambda folder: (folder / "jaxpso.json").write_text("{"), "jaxpso.json cannot be read"),
        (truncate_arrays, r"damaged: save-\d+"),
        (from_the_future, "format version 99"),
    ],
)
def test_a_damaged_folder_is_refused_and_kept(damage, named, saved, tmp_path):
    folder = shutil.copytree(saved, tmp_path / "copy")
    damage(folder)
    before = contents(folder)
    with pytest.raises(ValueError, match=named):
        solve(args=CENTRE, checkpoint=folder)
    assert contents(folder) == before


@pytest.mark.parametrize(("name", "method"), [("pso", jaxpso.PSO(16)), ("auto", jaxpso.Auto(16))])
def test_a_version_1_checkpoint_opens(name, method, tmp_path):
    """The fixtures were made by this call, stopped by `callback=stop_at(30)`."""
    folder, seen = shutil.copytree(VERSION_1 / name, tmp_path / name), []
    options = {"method": method, "n_swarms": 2, "max_iter": 400, "history": True}
    result = solve(checkpoint=folder, callback=seen.append, **options)
    assert seen[0].nit == 40 and (np.diff(result.history.fun) <= 0).all()
    np.testing.assert_allclose(result.swarms.x, [CENTRE] * 2, atol=1e-3)
