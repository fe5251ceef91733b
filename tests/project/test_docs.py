"""The code in the README, the docs and the examples runs, and gives what it says."""

import json
import re
import runpy
import sys
from types import SimpleNamespace

import iminuit
import numpy as np
import pytest
from scipy import optimize, stats

import jaxpso
from benchmarks.quality.spaces import shortest_tour
from tests.common import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
# Two pages have a test of their own.
PAGES = sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs/fitting.md", ROOT / "docs/comparing.md"})


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_page(page):
    scope = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), scope)
    return SimpleNamespace(**scope)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page):
    assert run_page(page).jaxpso is jaxpso


def test_the_fits_of_the_readme_have_scipys_digits():
    page = run_page(ROOT / "README.md")
    # SciPy's own differences need the wavelengths near zero, so it gets picometres from the first.
    units, offsets = np.array([1e-12, 1e-12, 1]), np.array([page.wavelengths[0], 0, 0])
    xdata = (page.wavelengths - offsets[0]) / units[0]
    for row in range(0, 1000, 50):
        guess = [5 + row / 100, 1, 1]
        popt, pcov = optimize.curve_fit(page.line, xdata, page.spectra[row], guess, ftol=1e-14)
        errors = np.sqrt(np.diag(pcov))
        distances = ((page.fits.x[row] - offsets) / units - popt) / errors
        np.testing.assert_allclose(distances, 0, atol=0.005)
        np.testing.assert_allclose(page.fits.stderr[row] / units, errors, rtol=1e-3)


def test_the_recipe_for_a_likelihood_agrees_with_iminuit():
    page = run_page(ROOT / "docs/fitting.md")

    def minus_log_likelihood(x):
        density = x[0] * stats.norm.pdf(page.events, x[1], x[2]) + (1 - x[0]) / 10
        return -np.log(density).sum()

    minuit = iminuit.Minuit(minus_log_likelihood, [0.3, 4, 0.5])
    minuit.errordef = iminuit.Minuit.LIKELIHOOD
    minuit.migrad().hesse()
    np.testing.assert_allclose((page.best.x - np.array(minuit.values)) / page.errors, 0, atol=0.02)
    np.testing.assert_allclose(page.errors, minuit.errors, rtol=0.01)
    _, profile, _ = minuit.mnprofile("x2", grid=np.asarray(page.widths, float))
    np.testing.assert_allclose(page.profile.fun, profile, atol=2e-3)
    minos = minuit.minos("x2").merrors["x2"]
    ends = np.array([page.low, page.high]) - minuit.values["x2"]
    np.testing.assert_allclose(ends, [minos.lower, minos.upper], rtol=0.02)


def test_the_files_for_iohanalyzer_have_every_run(tmp_path):
    run_page(ROOT / "docs/comparing.md")
    (log,) = (tmp_path / "qpso").glob("*.json")
    (scenario,) = json.loads(log.read_text())["scenarios"]
    runs = [(run["instance"], run["evals"]) for run in scenario["runs"]]
    assert runs == [(1, 2000), (2, 2000), (3, 2000)]


def test_every_public_name_is_in_the_reference_and_has_an_example():
    listed = re.findall(r"^::: jaxpso\.(\w+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted(jaxpso.__all__)
    public = [getattr(jaxpso, name) for name in listed if name not in ("plot", "extend")]
    public += [getattr(jaxpso.plot, name) for name in jaxpso.plot.__all__]
    assert [item for item in public if ">>>" not in item.__doc__] == []


@pytest.fixture
def example(monkeypatch, capsys):
    """Runs an example, and returns the numbers on each line that it printed."""

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / f"scripts/examples/{name}.py"), run_name="__main__")
        lines = capsys.readouterr().out.replace(",", "").splitlines()
        return [list(map(float, re.findall(r"-?\d+\.?\d*", line))) for line in lines]

    return run


@pytest.mark.usefixtures("optimized")
def test_lennard_jones(example):
    energy, reached, *_ = example("lennard_jones")
    assert energy == [pytest.approx(-108.315616, abs=1e-3), 26] and reached[0] > 0


def test_tuning(example):
    error, n_fits = example("tuning", "--evals", 100)[0]
    assert error < 0.04 and n_fits <= 100


@pytest.mark.usefixtures("optimized")
def test_route(example):
    (length,), order = example("route")
    towns = np.random.default_rng(0).uniform(size=(40, 2))
    shortest = shortest_tour(np.linalg.norm(towns[:, None] - towns, axis=-1))
    assert shortest - 1e-3 < length < 1.03 * shortest and sorted(order) == list(range(40))


def test_truss(example, tmp_path):
    """Along most of the front, volume times stress is 400; the thickest bars end it."""
    lightest, strongest = example("truss")
    assert lightest == pytest.approx([0.004, 1e5], rel=0.02) and (tmp_path / "truss.png").exists()
    assert strongest[1] == pytest.approx(8000 * 10**0.5 / 3, rel=0.01)


def test_bowl(example, tmp_path):
    assert example("bowl", "--frames", 3)[0][0] == 3
    assert (tmp_path / "bowl.gif").read_bytes().startswith(b"GIF")


def test_side_by_side(example):
    rates, (length,), own_step = example("side_by_side")
    assert rates == pytest.approx([0.4, 0.1], abs=0.003) and length == 382 and own_step == [1, 32]


def test_sports_rating(example):
    fitted, true = zip(*example("sports_rating", "--games", 400), strict=True)
    assert fitted == pytest.approx(true, rel=0.1)


def test_sweep(example, tmp_path):
    inertia, acceleration = example("sweep", "--grid", 5)[0]
    assert 0 < inertia < 1 and 0 < acceleration < 3 and (tmp_path / "sweep.png").exists()


def test_iris(example):
    assert example("iris")[1][0] >= 0.9


def test_many_curves(example):
    assert example("many_curves", "--curves", 200)[0][-1] > 0.95


@pytest.mark.usefixtures("optimized")
def test_reactions(example):
    found, true = zip(*example("reactions", "--swarms", 2, "--iterations", 40), strict=True)
    assert found == pytest.approx(true, rel=0.2)


def test_cart_pole(example):
    (before, _), (after, most) = example("cart_pole")
    assert before < 100 and after > 0.7 * most


def test_compare_methods(example, tmp_path):
    sizes = "--functions", "ellipsoidal_rotated", "--instances", 8, "--evals", 10_000
    *_, row = example("compare_methods", *sizes)
    variant, pso, qpso, cma_es = np.array(row[::2]) * 10.0 ** np.array(row[1::2])
    assert cma_es < 1 < min(variant, pso, qpso)
    assert (tmp_path / "compare_methods.png").exists() and (tmp_path / "compare_ecdf.png").exists()


def test_swing_up(example, tmp_path):
    n_up, n_carts = example("swing_up", "--carts", 8)[0]
    assert n_up >= 7 and n_carts == 8 and (tmp_path / "swing_up.png").exists()


def test_parameter_maps(example, tmp_path):
    assert all(0.9 < share < 0.99 for (share,) in example("parameter_maps", "--size", 32)[:3])
    assert (tmp_path / "parameter_maps.png").exists()


def test_portfolio(example, tmp_path):
    (risk,), (gain,) = example("portfolio", "--shares", 5)
    assert 0.99 < risk < 1.05 and gain > 0.98 and (tmp_path / "portfolio.png").exists()


# Not `pytest.warns`, which would repeat Orbax's deprecation warnings as if they were ours.
@pytest.mark.filterwarnings("ignore:.*calls failed:UserWarning")
def test_slow_simulator(example, tmp_path):
    lines = example("slow_simulator", "--evals", 60, "--seconds", 0.05, "--workers", 2)
    (n_before,), (n_calls, n_failed, cost) = lines[:2]
    assert 20 <= n_before < n_calls == 60 and cost < 25
    costs = np.genfromtxt(tmp_path / "evaluations.csv", delimiter=",", names=True)["fun"]
    assert len(costs) == 60 and np.isnan(costs).sum() == n_failed


def test_learn_through_fits(example):
    (learned, true), (_, last_error) = example("learn_through_fits", "--curves", 8)
    assert learned == pytest.approx(true, rel=0.1) and last_error < 0.01


@pytest.mark.usefixtures("optimized")
def test_arm_poses(example, tmp_path):
    """Shoulder, elbow and wrist each have two ways."""
    assert example("arm_poses")[0][0] == 8 and (tmp_path / "arm_poses.png").exists()


def test_features(example):
    (loss, accuracy), (loss_one_by_one, _), _ = example("features", "--calls", 60)
    assert loss < loss_one_by_one and accuracy > 0.9


def test_wind_farm(example, tmp_path):
    ((energy, without_wakes),) = example("wind_farm", "--turbines", 4)
    assert 0.98 * without_wakes < energy <= without_wakes and (tmp_path / "wind_farm.png").exists()
