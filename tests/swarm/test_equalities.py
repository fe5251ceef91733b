"""An equality holds at the size of its terms, and its violation is the true one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso import Outcome, Real, minimize, on_host
from tests.common import PSO, Spy, solve

CONCENTRATIONS = Real(1e-14, 1, log=True, shape=(2,))


def ion_product(x):
    return x[0] * x[1] - 1e-14


def test_an_equality_that_is_small_only_at_the_answer_is_met():
    found = minimize(lambda x: (jnp.log10(x) ** 2).sum(), CONCENTRATIONS, equalities=ion_product)
    assert found.success and found.x == pytest.approx([1e-7] * 2, rel=0.05)
    assert np.prod(found.x, dtype=float) == pytest.approx(1e-14, rel=0.02, abs=0)


def test_where_there_is_no_second_search_such_an_answer_is_infeasible():
    def cost(x):
        return (np.log10(x) ** 2).sum()

    for found in (
        solve(on_host(cost), CONCENTRATIONS, None, equalities=on_host(ion_product)),
        solve(
            on_host(lambda x: Outcome(cost(x), equalities=1e4 * ion_product(x))),
            CONCENTRATIONS,
            None,
            x0=[1, 1],
        ),
    ):
        assert not found.success and found.violation > 0 and "equality_tol" in found.message
    traced = jax.jit(
        lambda: solve(
            lambda x: (jnp.log10(x) ** 2).sum(), CONCENTRATIONS, None, equalities=ion_product
        )
    )()
    assert not traced.success


@pytest.mark.parametrize("wrap", [lambda f: f, on_host], ids=["traced", "plain"])
def test_terms_that_vanish_at_the_solution_need_no_smaller_tolerance(wrap):
    cost = wrap(lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2 + x[2] ** 2)
    found = solve(
        cost, equalities=wrap(lambda x: x[1] - 0.1 * x[2] ** 2), method=None, max_iter=200
    )
    assert found.success and found.x == pytest.approx([1, 0, 0], abs=0.05)


def test_a_warm_start_on_an_equality_runs_within_its_budget():
    spy = Spy(lambda x: Outcome(x @ x, equalities=x[0] + x[1] - 1))
    start = np.linspace([0.4, 0.6], [0.6, 0.4], 10)
    found = minimize(on_host(spy), [-2, -2], 2, max_evals=60, start=start)
    assert found.success and found.x == pytest.approx([0.5, 0.5], abs=0.02)
    assert len(spy.points) == 60


def test_the_violation_of_a_small_plain_equality_is_not_scaled():
    found = solve(on_host(lambda x: x @ x), equalities=on_host(lambda x: 1e-6 * (x @ x + 1)))
    assert not found.success and found.violation == pytest.approx(1e-6, rel=0.05)


def test_a_swarm_that_must_stay_on_a_traced_equality_is_moved_onto_it():
    options = {"equalities": lambda x: x.sum() - 1, "keep_feasible": True, "method": PSO}
    assert solve(lambda x: x @ x, **options).x == pytest.approx([1 / 3] * 3, abs=0.01)
    with pytest.raises(ValueError, match="keep_feasible with equalities"):
        jax.eval_shape(lambda: solve(**options))


def test_a_budget_that_infeasible_candidates_have_used_is_not_called_spent():
    found = solve(
        constraints=lambda x: x @ x - 0.1, keep_feasible=True, max_iter=None, max_evals=2000
    )
    assert found.status == jaxpso.Status.MAX_EVALS and found.nfev < 1900
    assert "Spent" not in found.message and "only at the feasible" in found.message
