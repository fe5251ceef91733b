"""The default's plan is what the docs say, and rounds change no number."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso
from jaxpso._placement import tiling
from jaxpso._placement.devices import Placement
from jaxpso._run import executables
from jaxpso._swarm import inside_jit
from jaxpso._swarm.methods.default.plan import StagedMethod
from jaxpso._swarm.methods.method import Task
from tests.common import ROOT, assert_same_bits, solve

WORDS = {
    "UntilStagnation": "descent",
    "WhilePopulationsPay": "populations",
    "WhileCyclesPay": "annealing",
    "UntilCollapse": "differential",
    "Stage": "restarts",
    "EvolutionStrategy": "restarts",
    "Annealing": "annealing",
    "Repair": "repair",
    "Cooperative": "cooperating restarts",
}
TASKS = {
    "nothing special": {},
    "inequalities": {"inequalities": True},
    "equalities": {"equalities": True},
    "two integers": {"n_integers": 2},
    "two choices": {"n_integers": 2, "n_switches": 2, "n_unordered": 2},
    "only bits": {"n_integers": 10, "n_switches": 10},
    "`cooperate=True`": {"n_partners": 64},
}
ROWS = re.findall(
    r"^\| ([\d,]+) \| ([\d,]+) \| (.+?) \| (.+?) \| (.*?) ?\|$",
    (ROOT / "docs/methods.md")
    .read_text()
    .split("## What the default is made of")[1]
    .split("\n## ")[0],
    re.M,
)


def described(method):
    parts = method.stages if isinstance(method, StagedMethod) else [method]
    return ", ".join(WORDS[type(part).__name__] for part in parts)


def test_the_docs_list_the_plans_that_are_made():
    assert len(ROWS) == 10
    for n_dims, budget, kind, stages, helpers in ROWS:
        n_dims, budget = (int(number.replace(",", "")) for number in (n_dims, budget))
        sized = jaxpso.Auto().sized(Task(n_dims, None, budget, **TASKS[kind]))
        beside = [*sized.members[1:], *filter(None, [sized.repair])]
        assert (described(sized.members[0]), ", ".join(map(described, beside))) == (stages, helpers)


def rugged(x):
    return jaxpso.functions.rastrigin(x - 1)


@pytest.fixture
def kinds_run(monkeypatch):
    """The kind of move and the first step of every call of a compiled tile."""
    calls, advance = [], executables.Executables.advance

    def watched(self, leaves, run, call):
        calls.append((call.kind, call.first))
        return advance(self, leaves, run, call)

    monkeypatch.setattr(executables.Executables, "advance", watched)
    return calls


STAGED = {"method": jaxpso.Auto(8), "n_swarms": 19, "max_iter": 800, "history": True}


def assert_every_stage_ran(result):
    assert (result.swarms.nit == 800).all() and np.median(result.swarms.fun) < 1e-3
    assert (np.diff(result.history.fun) <= 0).all()
    np.testing.assert_array_equal(result.history.fun[:, -1], result.swarms.fun)


def test_swarms_in_different_stages_regroup_and_resume_to_the_same_bits(
    tmp_path, kinds_run, monkeypatch
):
    monkeypatch.setattr(tiling, "_CACHE_BYTES", 6000)
    whole = solve(rugged, **STAGED)
    assert {kind for kind, _ in kinds_run} == {0, 1, 2}
    assert len(set(kinds_run)) > len({step for _, step in kinds_run})
    solve(rugged, checkpoint=tmp_path, callback=lambda so_far: so_far.nit >= 70, **STAGED)
    assert_same_bits(solve(rugged, checkpoint=tmp_path, **STAGED), whole)
    assert_every_stage_ran(whole)


def test_an_accelerator_runs_one_kind_of_move_at_a_time(kinds_run, monkeypatch):
    """Its scans of whole rounds, and its moves between tiles, run on the CPU."""
    monkeypatch.setattr(Placement, "on_cpu", False)
    monkeypatch.setattr(Placement, "busy_bytes", 6000)
    result = solve(rugged, callback=lambda so_far: False, callback_every=37, **STAGED)
    assert {kind for kind, _ in kinds_run} == {0, 1, 2}
    assert_every_stage_ran(result)


def test_a_warm_call_compiles_nothing_when_it_reaches_a_later_stage(kinds_run, compilations):
    solve(rugged, target=1e9, **STAGED)
    assert {kind for kind, _ in kinds_run} == {0}
    compilations.clear()
    solve(rugged, target=-1.0, **STAGED)
    assert {kind for kind, _ in kinds_run} == {0, 1, 2} and not compilations


def test_a_traced_batch_too_large_for_memory_gives_the_same_answers_in_waves(monkeypatch):
    monkeypatch.setattr(inside_jit, "_MOST_BYTES_AT_ONCE", 12_000)
    traced = jax.jit(lambda: solve(n_swarms=11, max_iter=5).swarms.fun)
    assert str(jax.make_jaxpr(traced)()).count("scan[") == 2
    np.testing.assert_allclose(traced(), solve(n_swarms=11, max_iter=5).swarms.fun, rtol=1e-3)


def test_inside_jit_every_stage_runs_and_no_step_is_beyond_the_budget():
    assert_every_stage_ran(jax.jit(lambda: solve(rugged, **STAGED))())


def test_a_narrow_valley_beside_a_wall_is_descended_like_any_other(float64):
    rng = np.random.default_rng(0)
    shape = np.linalg.qr(rng.normal(size=(10, 10)))[0] * np.geomspace(1, 1e3, 10)[:, None]
    centre = rng.uniform(4.6, 4.99, 10) * rng.choice([-1, 1], 10)
    options = {"max_evals": 100_000, "target": 1e-8, "n_swarms": 8}
    result = jaxpso.minimize(
        lambda x: jnp.sum((shape @ (x - centre)) ** 2), [-5] * 10, 5, **options
    )
    assert np.median(result.swarms.nfev) < 7500


def test_a_descent_that_speeds_up_along_a_valley_is_not_taken_for_stagnant(float64):
    """While its step grows, the spread of its costs grows as fast as its gain."""

    def valley(x):
        return (x.mean() - 1) ** 2 + 1e10 * x.var()

    result = jaxpso.minimize(valley, [-5] * 10, 5, max_evals=40_000, target=1e-4, n_swarms=64)
    assert np.mean(result.swarms.nfev < 8000) > 0.85
