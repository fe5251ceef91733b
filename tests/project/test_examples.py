"""Each script in `scripts/examples/` runs, and prints what it should."""

import re
import runpy
import sys

import numpy as np
import pytest

from benchmarks.quality.spaces import shortest_tour
from tests.common import ROOT


@pytest.fixture
def example(monkeypatch, capsys, tmp_path):
    """Runs an example in a scratch folder, and returns the numbers on each line that it printed."""
    monkeypatch.chdir(tmp_path)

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
