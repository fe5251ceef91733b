"""The code in the README and the docs runs, and gives what it says."""

import json
import re
from types import SimpleNamespace

import iminuit
import numpy as np
import pytest
from scipy import optimize, stats

import jaxpso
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
