"""Pictures show the run's own numbers."""

import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import jaxpso
from jaxpso import plot
from tests.common import bowl, solve


@pytest.fixture(scope="module")
def result():
    return solve(n_swarms=5, max_iter=20, history="positions")


def test_convergence_draws_the_median_on_the_given_axes(result):
    ax = plt.figure().add_subplot()
    assert plot.convergence(result, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(result.history.fun, axis=0))


def test_final_costs_counts_every_swarm(result):
    assert sum(bar.get_height() for bar in plot.final_costs(result).patches) == 5


def test_snapshot_and_path_show_the_chosen_coordinates(result):
    positions = np.asarray(result.history.positions[1])[..., [2, 0]]
    particles = plot.snapshot(result, bowl, 4, dims=(2, 0), swarm=1).collections[-2]
    np.testing.assert_allclose(particles.get_offsets(), positions[4])
    way = plot.path(result, bowl, 3, dims=(2, 0), swarm=1).lines[0]
    np.testing.assert_allclose(way.get_xydata(), positions[:, 3])


def test_surface_marks_the_best_point(result):
    marker = plot.surface(result, bowl, dims=(0, 1)).lines[0].get_data_3d()
    np.testing.assert_allclose(np.ravel(marker), [*result.swarms.x[0, :2], result.swarms.fun[0]])


def test_animate_saves_a_gif(result, tmp_path):
    plot.animate(result, bowl, tmp_path / "swarm.gif", dims=(0, 1), max_frames=4)
    with Image.open(tmp_path / "swarm.gif") as gif:
        assert (gif.format, gif.n_frames) == ("GIF", 4)


def test_what_a_picture_lacks_is_named(result):
    with pytest.raises(ValueError, match="pick two with dims"):
        plot.snapshot(result, bowl)
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(solve())


@pytest.mark.parametrize("n_objectives", [2, 3, 5])
def test_a_front_is_a_scatter_or_parallel_coordinates(n_objectives):
    front = jaxpso.pareto(
        lambda x: (x - np.arange(n_objectives)) ** 2, 0, 5, n_points=9, max_evals=400
    )
    ax = plot.front(front)
    if n_objectives > 3:
        assert len(ax.lines) == 9 and max(line.get_ydata().max() for line in ax.lines) == 1
    else:
        np.testing.assert_allclose(ax.collections[0].get_offsets(), front.fun[:, :2])
        assert ax.name == ("3d" if n_objectives == 3 else "rectilinear")


def test_one_problem_among_many_is_drawn():
    def cost(x, centre):
        return ((x - centre) ** 2).sum() + centre

    args = (jaxpso.each([1.0, 3.0]),)
    options = {"method": jaxpso.PSO(), "max_iter": 60, "history": "positions"}
    result = jaxpso.minimize(cost, [-5, -5], 5, args=args, **options)
    for chosen, centre in (({"problem": 0}, 1), ({"problem": 1}, 3)):
        last = plot.convergence(result, **chosen).lines[0].get_ydata()[-1]
        best = plot.path(result, cost, args=args, **chosen).lines[-1].get_xydata()
        np.testing.assert_allclose([last, *best[0]], centre, atol=0.01)
    with pytest.raises(ValueError, match="problem"):
        plot.final_costs(result, problem=2)


def test_dollar_signs_in_names_and_choices_stay_text():
    space = {"$_a_$": jaxpso.Real(0, 1), "price": jaxpso.Choice(["$1 to $2", r"$\no$"])}
    fun = jaxpso.on_host(lambda x: x["$_a_$"])
    axes = jaxpso.plot.evaluations(jaxpso.minimize(fun, space, max_evals=9, history="evaluations"))
    drawn = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        axes[0].figure.savefig(drawn, format="svg")
    assert all(text in drawn.getvalue() for text in ("$_a_$", "$1 to $2", r"$\no$"))
