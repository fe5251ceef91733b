"""Many problems in one call."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpso
from jaxpso import Status, each, on_host
from jaxpso._placement import tiling
from jaxpso._run import compiled_runner, driver
from tests.common import LOWER, METHODS, PSO, UPPER, assert_same_bits, bowl, solve

CENTRES = np.float32(np.random.default_rng(0).uniform(-2, 2, (53, 3)))


def many(centres=CENTRES, fun=bowl, **options):
    return solve(fun, args=(each(centres),), **options)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "_CACHE_BYTES", 8000)
    monkeypatch.setattr(driver, "_WAVE_BYTES_PER_CORE", 16_000)
    monkeypatch.setattr(driver, "_WATCHED_WAVE_BYTES", 32_000)


@pytest.mark.parametrize("name", ["PSO", "sequential", "Auto"])
def test_every_problem_is_solved_and_a_failing_one_fails_alone(name):
    centres = CENTRES[:7].copy()
    centres[2] = np.nan
    result = many(centres, method=METHODS[name], n_swarms=2, max_iter=200, history=True)
    assert result.success.tolist() == [True, True, False, *[True] * 4]
    np.testing.assert_allclose(result.x[result.success], np.delete(centres, 2, 0), atol=1e-2)
    assert result.history.fun.shape == (7, 2, 201) and result.nfev.tolist() == [2 * 16 * 201] * 7


def test_draws_depend_only_on_the_key_and_the_row(small_tiles):
    whole, some = many(max_iter=8), many(CENTRES[:5], max_iter=8, devices=3)
    traced = jax.jit(lambda centres: many(centres, max_iter=8).x)(CENTRES)
    np.testing.assert_allclose(some.x, whole.x[:5], atol=1e-4)
    np.testing.assert_allclose(traced, whole.x, atol=1e-4)
    assert len(np.unique(many(np.zeros((53, 3)), max_iter=8).fun)) == 53


def test_rows_as_people_write_them(tmp_path):
    np.save(tmp_path / "rows.npy", CENTRES[:5])
    on_disk, clean = np.load(tmp_path / "rows.npy", mmap_mode="r"), many(CENTRES[:5])
    for rows in (
        CENTRES[:5].tolist(),
        list(CENTRES[:5]),
        pd.DataFrame(CENTRES[:5]),
        on_disk,
        jnp.array(CENTRES[:5]),
    ):
        assert_same_bits(many(rows), clean)
    records = [{"centre": row} for row in CENTRES[:5]]
    assert_same_bits(many(records, lambda x, record: bowl(x, record["centre"])), clean)


def test_bounds_guesses_and_targets_of_their_own():
    lower, x0 = each([[2.0], [-5.0]]), each([[3, 3, 3], [0, 0, 0]])
    result = solve(
        bowl, lower, 4, x0=x0, start=each([[[2, 2, 2]], [[1, -2, 0.5]]]), target=each([99, -1])
    )
    assert result.status.tolist() == [Status.TARGET, Status.MAX_ITER]
    assert result.x.tolist() == [[2, 2, 2], [1, -2, 0.5]] and result.nit.tolist() == [0, 100]
    highest = jaxpso.maximize(
        jnp.sum, each(np.array([[[0, 1]], [[2, 3]]])), method=PSO, max_iter=60
    )
    np.testing.assert_allclose(highest.x, [[1], [3]], atol=1e-3)


def test_finished_problems_leave_the_batch(small_tiles, monkeypatch):
    work, advance = [], compiled_runner.CompiledRunner.advance

    def counted(self, tiles, count, stop, deadline):
        work.extend(max(stop - tile.step, 0) for tile in tiles[:count])
        advance(self, tiles, count, stop, deadline)

    monkeypatch.setattr(compiled_runner.CompiledRunner, "advance", counted)
    targets, steps = np.full(53, 1e-1), []
    for hard in ([0], slice(0, 20, 3)):  # one in a tile, and one in every tile of a wave
        targets[hard] = -1
        work.clear()
        result = many(target=each(targets), max_iter=2000, history=True)
        steps.append(sum(work))
    assert steps[1] < 3 * steps[0] and (result.nit[targets < 0] == 2000).all()
    np.testing.assert_array_equal(result.history.fun[:, 0, -1], result.fun)


def test_a_resumed_run_has_the_same_bits_and_other_data_is_refused(small_tiles, tmp_path):
    options = {"target": 1e-5, "checkpoint": tmp_path}
    cut = many(callback=lambda so_far: so_far.nit[40] >= 20, **options)
    assert cut.status[40] == Status.CALLBACK and cut.status[0] == Status.TARGET
    assert_same_bits(many(**options), many(target=1e-5))
    with pytest.raises(ValueError, match="args was"):
        many(CENTRES + (np.arange(53) == 52)[:, None], **options)


@pytest.mark.parametrize("vectorized", [False, True])
def test_plain_python_gets_its_own_row_and_gives_its_own_aux(vectorized):
    calls = []

    def cost(x, centre, name):
        calls.append(len(np.atleast_2d(x)))
        return ((x - centre) ** 2).sum(-1), name

    args = each(CENTRES[:3]), each(["a", "b", "c"])
    result = solve(on_host(cost, vectorized), args=args, has_aux=True, target=1e-6, max_iter=300)
    np.testing.assert_allclose(result.x, CENTRES[:3], atol=1e-3)
    assert result.aux == ["a", "b", "c"] and sum(calls) == result.nfev.sum()


def test_remembered_values_are_not_shared_between_problems():
    fun, goals = on_host(lambda n, goal: abs(n - goal)), each([1, 7, 4])
    assert jaxpso.minimize(fun, jaxpso.Integer(0, 9), args=(goals,), max_evals=10).x.tolist() == [
        1,
        7,
        4,
    ]


def test_polish_aux_and_the_gradient_are_each_problems_own():
    result = many(
        CENTRES[:5], lambda x, c: (bowl(x, c), x - c), has_aux=True, polish=True, max_iter=2
    )
    assert np.abs(result.aux).max() < 1e-4 and result.aux.shape == (5, 3)
    slopes = jax.grad(lambda c: many(c, lambda x, c: bowl(x, c) + c @ c).fun.sum())(CENTRES[:2])
    np.testing.assert_allclose(slopes, 2 * CENTRES[:2], atol=0.02)


@pytest.mark.parametrize("count", [0, 1])
def test_no_row_and_one_row(count):
    result = many(CENTRES[:count])
    assert result.x.shape == (count, 3) and result.nfev.shape == result.success.shape == (count,)
    fit = jaxpso.least_squares(lambda x, c: x - c, LOWER, UPPER, args=(each(CENTRES[:count]),))
    assert fit.stderr.shape == (count, 3) and fit.covariance.shape == (count, 3, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: many(x0=each(CENTRES[:9])), r"args\[0\] has 53 and x0 has 9: row 9"),
        (
            lambda: solve(lower=each([[0, 0, 0], [0, 9, 0]])),
            "above upper in coordinate 1 .* of row 1",
        ),
        (lambda: solve(start=each([[[0, 0, 0]], [[0, 0, 9]]])), "outside the box .* of row 1"),
        (lambda: solve(start=each([[0, 0, 0]])), r"x0=each"),
        (lambda: many([[1, 2], [3]]), "row 1 has"),
        (lambda: each(CENTRES, axes=2), "has 2 axes"),
        (lambda: each(CENTRES, axes=(0, -2)), "different axes"),
        (lambda: each(pd.DataFrame(CENTRES), axes="column"), "Did you mean 'columns'"),
        (lambda: many(x0=each(np.zeros((53, 1, 3)), (0, 1))), r"has \(53,\) and x0 has \(53, 1\)"),
        (lambda: each(3.0), "leading axis"),
        (lambda: many(spread=each([1] * 53)), "no each in spread"),
        (lambda: jaxpso.pareto(bowl, 0, 1, args=each([1])), "pareto takes no each"),
    ],
)
def test_bad_rows_are_named_before_anything_compiles(call, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
    assert not any("advance" in str(program) for program in compilations)


def test_each_problem_may_have_a_key_of_its_own():
    keys = jax.random.split(jax.random.key(0), 3)
    found = solve(
        lambda x, key: (x - jax.random.normal(key)) ** 2, -5, 5, args=(jaxpso.each(keys),)
    )
    np.testing.assert_allclose(found.x, jax.vmap(jax.random.normal)(keys), atol=1e-3)
