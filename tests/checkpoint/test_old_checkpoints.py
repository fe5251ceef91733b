"""Checkpoints that releases wrote open, whole. `fixtures/write_checkpoints.py` made them."""

import functools
import io
import lzma
import shutil
import tarfile

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso._swarm.engine import SwarmEngine
from tests.common import CENTRE, ROOT, solve
from tests.fixtures import write_call_logs as logged
from tests.fixtures import write_checkpoints as written
from tests.fixtures import write_noisy_checkpoints as noisy
from tests.fixtures import write_object_checkpoints as with_objects
from tests.fixtures import write_plan_checkpoints as planned
from tests.fixtures.write_checkpoints import CUT_AT, front, run

FIXTURES = ROOT / "tests/fixtures"
NAMES = {1: written.RUNS_OF_VERSION_1, 2: written.RUNS_OF_VERSION_2, 3: written.RUNS}
NAMES[4] = ["PSO", "Auto", "on-host"]  # swarms are stored as in version 3
NAMES[5] = [*NAMES[4], "Auto-constrained", "Auto-cooperating", "Differential"]


@functools.cache
def decompressed(archive):
    return lzma.decompress((FIXTURES / f"{archive}.tar.xz").read_bytes())


def unpacked(version, name, folder, kind="checkpoints"):
    with tarfile.open(fileobj=io.BytesIO(decompressed(f"{kind}-v{version}"))) as archive:
        own = [member for member in archive if member.name.startswith(f"./{name}")]
        archive.extractall(folder, own, filter="data")
    returned = folder / f"{name}.npz"
    return folder / name, np.load(returned) if returned.exists() else None


@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version, names in NAMES.items() for name in names]
)
def test_a_finished_run_returns_what_it_stored_and_one_cut_short_goes_on(version, name, tmp_path):
    folder, stored = unpacked(version, f"{name}-finished", tmp_path)
    result = run(name, folder, callback=pytest.fail)
    for field in ("x", "fun", "status", "nit", "nfev"):
        np.testing.assert_array_equal(getattr(result.swarms, field), stored[field])
    np.testing.assert_array_equal(result.history.fun, stored["history"])
    np.testing.assert_array_equal(result.history.nfev[..., -1], result.swarms.nfev)

    (folder, cut), seen = unpacked(version, f"{name}-cut", tmp_path), []
    result = run(name, folder, callback=seen.append)
    assert seen[0].nit == CUT_AT + 10 and (seen[0].swarms.nfev > cut["nfev"]).all()
    np.testing.assert_array_equal(
        result.history.fun[:, : CUT_AT + 1], cut["history"][:, : CUT_AT + 1]
    )
    np.testing.assert_allclose(result.x, CENTRE, atol=2e-2)
    if not name.startswith("Auto"):  # whose rules may change; the others take the same way on
        soon = np.s_[:, : CUT_AT + 4]
        np.testing.assert_allclose(result.history.fun[soon], stored["history"][soon], rtol=1e-2)
    if name != "FIPS":  # it stops at a target
        np.testing.assert_array_equal(result.swarms.nfev, stored["nfev"])


@pytest.mark.parametrize(("version", "name"), [(4, "CLPSO"), *((5, name) for name in noisy.RUNS)])
def test_a_noisy_run_keeps_its_history_and_its_best_points(version, name, tmp_path):
    for kind in ("finished", "cut"):
        folder, stored = unpacked(version, f"{name}-{kind}", tmp_path, "noisy")
        result = noisy.run(name, folder)
        kept = np.s_[:, : stored["nit"].min() + 1]
        np.testing.assert_array_equal(result.history.fun[kept], stored["history"][kept])
        if name != "limit":
            before, now = (((x - noisy.CENTRE) ** 2).sum(1) for x in (stored["x"], result.swarms.x))
            assert (now < before + 0.05).all() and (result.swarms.nfev <= 6000).all()
        elif kind == "cut":  # its stored points break the limit of 0 in the mean
            assert result.success and -1 < result.x[0] < 0.02
        else:
            assert not result.success


@pytest.mark.parametrize("name", with_objects.RUNS)
def test_a_run_of_version_5_with_objects_in_args_opens(name, tmp_path):
    for kind in ("finished", "cut"):
        folder, stored = unpacked(5, f"{name}-{kind}", tmp_path, "objects")
        result = with_objects.run(name, folder)
        np.testing.assert_array_equal(
            result.history.fun[:, : with_objects.CUT_AT + 1],
            stored["history"][:, : with_objects.CUT_AT + 1],
        )
        np.testing.assert_allclose(result.x, with_objects.CENTRE, atol=0.15)
        if kind == "finished" and name != "noisy":
            np.testing.assert_array_equal(result.x, stored["x"])


@pytest.fixture
def restored(monkeypatch):
    """Gets the arrays of the state that a call resumes from, and the number of its last stage."""
    found, restore = {}, SwarmEngine.restore

    def watched(engine, run, saved, problems):
        restore(engine, run, saved, problems)
        found.update({name: array[0].copy() for name, array in engine.save(run).items()})
        found["last stage"] = engine.setup.method.n_stages - 1

    monkeypatch.setattr(SwarmEngine, "restore", watched)
    return found


@pytest.mark.parametrize("name", ["box", "equality"])
def test_the_default_keeps_its_stage_and_its_population(name, restored, tmp_path):
    result = planned.run(name, unpacked(5, name, tmp_path, "plans")[0])
    assert restored["memory-0-state-stage"] == restored["last stage"] - 1
    assert np.isfinite(restored["memory-0-methods-2-score-cost"]).all()
    assert result.success and result.fun < 1.5


def test_the_default_keeps_its_chain(restored, tmp_path):
    assert planned.run("bits", unpacked(5, "bits", tmp_path, "plans")[0]).fun == 0
    assert np.isfinite(restored["memory-0-current-score-cost"])


def test_the_default_of_version_4_keeps_its_strategy(restored, tmp_path):
    run("Auto", unpacked(4, "Auto-cut", tmp_path)[0])
    assert restored["memory-0-methods-0-gaussian-step"] < 0.1  # it starts at 1


@pytest.mark.parametrize("name", ["PSO", "on-host"])
def test_version_1_of_another_problem_is_refused(name, tmp_path):
    def steeper(x, centre):
        return 1.01 * jnp.sum((x - centre) ** 2, -1)

    fun = steeper if name == "PSO" else jaxpso.on_host(steeper, vectorized=True)
    with pytest.raises(ValueError, match="another problem"):
        run(name, unpacked(1, f"{name}-cut", tmp_path)[0], fun=fun)


@pytest.mark.parametrize(("name", "method"), [("pso", jaxpso.PSO(16)), ("auto", jaxpso.Auto(16))])
def test_a_version_1_checkpoint_from_another_processor_opens(name, method, tmp_path):
    """These two were made by this call, stopped by a callback at iteration 30."""
    folder, seen = shutil.copytree(FIXTURES / "checkpoint-v1" / name, tmp_path / name), []
    options = {"method": method, "n_swarms": 2, "max_iter": 400, "history": True}
    result = solve(checkpoint=folder, callback=seen.append, **options)
    assert seen[0].nit == 40 and (np.diff(result.history.fun) <= 0).all()
    np.testing.assert_allclose(result.swarms.x, [CENTRE] * 2, atol=1e-3)


def test_many_fits_go_on(tmp_path):
    seen = []
    fits = written.fits(unpacked(3, "fits", tmp_path)[0], callback=seen.append, callback_every=1)
    assert seen[0].nit.max() == 7 and fits.x == pytest.approx([1, 2, 3], abs=1e-4)


@pytest.mark.parametrize("version", [3, 5])
def test_the_points_seen_in_a_grid_are_not_called_again(version, tmp_path):
    seen = []
    found = written.grid(
        unpacked(version, "grid", tmp_path)[0], callback=seen.append, callback_every=1
    )
    assert (seen[0].nit, found.x, found.nfev) == (7, [7, 3], 100)
    assert found.status == jaxpso.Status.EXHAUSTED


@pytest.mark.parametrize("version", [2, 3, 5])
def test_a_front_in_a_mixed_space_opens(version, tmp_path):
    folder, stored = unpacked(version, "front", tmp_path)
    found = front(folder, callback=pytest.fail)
    for name, values in {"fun": found.fun, **found.x}.items():
        np.testing.assert_allclose(values, stored[name], rtol=1e-6)


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_fit_keeps_its_answer_and_one_cut_short_goes_on(version, tmp_path):
    folder, stored = unpacked(version, "noisy-finished", tmp_path)
    finished = written.noisy_fit(folder, callback=pytest.fail)
    for field in ("x", "fun", "nit", "nfev", "status"):
        np.testing.assert_array_equal(getattr(finished, field), stored[field])
    np.testing.assert_allclose(finished.stderr, stored["stderr"], rtol=1e-3)

    for name in ("noisy-cut", "ordered-cut"):
        folder, seen = unpacked(version, name, tmp_path)[0], []
        options = {"ordered": name == "ordered-cut", "callback_every": 1}
        written.noisy_fit(folder, callback=lambda fit, seen=seen: not seen.append(fit), **options)
        fit = written.noisy_fit(folder, **options)
        if fit.history is not None:
            assert (np.diff(fit.history.nfev, prepend=0)[:, :4] > 0).all()
        assert seen[0].nit == 3 and fit.fun == pytest.approx(stored["fun"], rel=0.01)
        np.testing.assert_allclose(np.sort(fit.stderr), np.sort(stored["stderr"]), rtol=0.05)


@pytest.mark.parametrize(("version", "dtype"), [(4, np.float32), (5, np.float64)])
def test_curves_stay_in_the_precision_in_which_they_were_fitted(version, dtype, tmp_path):
    folder, stored = unpacked(version, "curves-finished", tmp_path)
    finished = written.curves(folder, callback=pytest.fail)
    np.testing.assert_array_equal(finished.x, stored["x"], strict=True)
    np.testing.assert_array_equal(finished.covariance, stored["covariance"])

    folder, _ = unpacked(version, "curves-cut", tmp_path)
    resumed = written.curves(folder)
    assert resumed.x.dtype == dtype and resumed.success.all()
    assert written.curves(None).x.dtype == np.float64
    np.testing.assert_allclose(resumed.x, stored["x"], rtol=1e-3)


@pytest.mark.parametrize("run", logged.RUNS, ids=lambda run: run.__name__)
@pytest.mark.parametrize("version", [4, 5])
def test_no_call_in_an_old_log_is_lost_or_made_again(version, run, tmp_path):
    folder, stored = unpacked(version, run.__name__, tmp_path, "call-logs")
    simulator = logged.Simulator()
    result = run(simulator, folder)
    before, again = (set(map(tuple, points)) for points in (stored["points"], simulator.points))
    assert set(map(tuple, result.evaluations.x)) == before | again
    assert len(before & again) <= 2  # by which the function is recognized
    assert result.success and result.nfev <= logged.MAX_EVALS
    if run is not logged.fit:
        assert result.nfev == logged.MAX_EVALS and result.aux == {"sum": result.x.sum()}
