"""Saving and resuming."""

import json
import shutil
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Status
from jaxpso._checkpoint import checkpoint
from jaxpso._checkpoint.store import read_folder
from jaxpso._placement import tiling
from jaxpso._run import driver
from tests.common import CENTRE, Spy, assert_same_bits, bowl, numpy_bowl, python, solve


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
    monkeypatch.setattr(driver, "_WATCHED_WAVE_BYTES", 8000)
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
from jaxpso._checkpoint import checkpoint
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
        ({"fun": lambda x, centre: bowl(x, centre) + 1e-3}, "the objective"),
        ({"fun": lambda x, centre: bowl(x, centre) + 9 * (x[0] > 3)}, "the objective"),
        ({"start": [CENTRE]}, "start was None"),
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


@pytest.mark.parametrize("other", [3.0, 0.5], ids=["tighter", "looser"])
def test_another_plain_constraint_is_refused(other, tmp_path):
    def search(limit):
        below = jaxpso.on_host(lambda x: x[0] + limit - 2)
        return solve(
            jaxpso.on_host(numpy_bowl), x0=[-4, 0, 0], constraints=below, checkpoint=tmp_path
        )

    assert_same_bits(search(2.0), search(2.0))
    with pytest.raises(ValueError, match="constraints now gives other values"):
        search(other)


@pytest.mark.parametrize("budget", ["max_iter", "max_evals"])
def test_a_larger_budget_goes_on_and_repeats_no_work(budget, tmp_path):
    def search(size):
        spy, options = Spy(), {budget: size if budget == "max_iter" else 10 * size}
        fun = jaxpso.on_host(spy, vectorized=True)
        return jaxpso.minimize(fun, [-5] * 3, 5, history=True, checkpoint=tmp_path, **options), spy

    (short, _), (long, spy) = search(5), search(80)
    assert len(spy.points) - len(spy.batches[0]) == long.nfev - short.nfev > 0
    np.testing.assert_array_equal(long.history.fun[:, : short.nit + 1], short.history.fun)
    assert long.fun < short.fun / 100


def test_a_larger_budget_reaches_swarms_whose_wave_had_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(tiling, "_CACHE_BYTES", 4000)
    monkeypatch.setattr(driver, "_WATCHED_WAVE_BYTES", 8000)
    short, long = (solve(n_swarms=53, checkpoint=tmp_path, max_iter=n).swarms for n in (5, 100))
    assert (long.nit == 100).all() and (long.fun <= short.fun).all() and long.fun.max() < 1e-3


def test_a_failed_save_warns_and_a_later_one_succeeds(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SAVE_EVERY_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_MOST_SHARE_OF_TIME", np.inf)
    folder = tmp_path / "run"

    def meddle(so_far):
        if so_far.nit == 20:
            shutil.rmtree(folder)
            folder.touch()
        elif so_far.nit == 60:
            folder.unlink()

    with pytest.warns(UserWarning, match="could not be saved") as warned:
        result = solve(checkpoint=folder, callback=meddle, callback_every=20)
    assert len(warned) == 1 and result.nit == 100
    assert_same_bits(solve(checkpoint=folder, callback=pytest.fail), result)


@pytest.mark.parametrize("url", ["ftp://host/run", Path("ftp://host/run")])
def test_a_url_is_never_a_local_folder(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="local folder or a gs:// URL"):
        solve(checkpoint=url)
    assert not list(tmp_path.iterdir())
    assert read_folder(type(url)("gs://bucket/run")) == "gs://bucket/run"


def test_a_choice_is_stored_by_its_index(tmp_path):
    def search(options, **more):
        return solve(jaxpso.on_host(len), jaxpso.Choice(options), None, checkpoint=tmp_path, **more)

    search(["pear", "fig"], callback=stop_at(10))
    assert search(["pear", "fig"]).x == "fig"
    assert not any(b"fig" in stored for stored in contents(tmp_path).values())
    with pytest.raises(ValueError, match="the space was"):
        search(["plum", "fig"])


@pytest.mark.parametrize("name", ["rate[0.1]", "back\\slash"])
def test_a_folder_with_special_characters(name, tmp_path):
    solve(checkpoint=tmp_path / name, callback=stop_at(30))
    seen = []
    assert_same_bits(solve(checkpoint=tmp_path / name, callback=seen.append), solve())
    assert seen[0].nit == 40
