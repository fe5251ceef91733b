"""A checkpoint stores state under the names of its fields, and format 4 in their order.

So a field that is renamed or moved would cost a resumed run its memory. It needs a migration.
"""

import collections
import re

import numpy as np
import pytest

import jaxpso
from jaxpso._api import solve
from jaxpso._checkpoint import objects
from jaxpso._engine.engine import footprint_of
from jaxpso._engine.signature import Signature
from jaxpso._engine.stored import by_path
from jaxpso._swarm.rounds import empty_board
from tests.common import LOWER, UPPER, bowl

# In "a-(b c)", both b and c are fields of a.
DIFFERENTIAL = """points rows score-cost size cursor rates coming_rates parents remembered evidence
    n_passes has_collapsed"""
POINT = "position score-cost lengths factor n_points autocorrelation"
MEMORIES = {
    jaxpso.CLPSO(): "exemplars failures",
    jaxpso.EigenPSO(): "covariance basis",
    jaxpso.Restarting(jaxpso.CLPSO()): "inner-(exemplars failures) started_at unseen",
    jaxpso.CSO(): "position velocity score-cost",
    jaxpso.Differential(): DIFFERENTIAL,
    jaxpso.Memetic(): """descent-(position cost slope direction length gain steps changes)
        home home_cost kicked kick temperature""",
    jaxpso.Auto(): f"""0-state-(stage began is_new window_began record_at_window)
        0-state-(position_at_window paid_until effort)
        0-methods-0-gaussian-(mean step factor path population pooled shift stretch)
        0-methods-0-(samples-noise samples-shaped overshoot)
        0-methods-0-regimes-(is_large n_large lead lowest) 0-methods-0-(closing has_restarted)
        0-methods-1-(current-position current-score-cost known_record-cost temperature n_idle)
        0-methods-1-joint_allowance 0-methods-1-experience-(steps earlier n_trials)
        0-methods-1-penalty 0-methods-1-survey-(chord hill)
        0-methods-2-({DIFFERENTIAL})""",
}
GAUSSIAN = "mean step factor path population pooled shift stretch"


def samples(*names):
    return " ".join(f"{name}-(n_draws mean deviation)" for name in names)


def tally(name):
    return f"{samples(f'{name}-cost', f'{name}-limits')} {name}-(n_draws n_failed)"


SEARCH = f"""agenda-(stage activity began until exploring_share n_contests least_noise) points
    luckiest-(position score-cost score-violation) progress
    answer-point {tally("answer-tally")} answer-(follows bound)
    race-entrants-(points runs is_placed caution) {samples("race-entrants-earlier_gaps")}
    race-entrants-(least_deviation inside failures-are_local failures-n_failed failures-n_draws)
    {tally("race-tally")} {samples("race-gaps")}
    race-(n_batches varies_in_a_batch order n_contenders)
    refinement-descent-gaussian-({GAUSSIAN})
    refinement-descent-(samples-noise samples-shaped average age sizes-odd sizes-noise sizes-hidden)
    refinement-descent-(last_cost tuning-slack_size tuning-trend downhill)
    refinement-(anchor nearest nearest_limits noise) refinement-retreat-(pressure direction)
    refinement-retreat-n_narrow
    refinement-lagrangian-(cost_size spares sizes noise_in_a_step noise_in_a_race levels lowest)
    refinement-lagrangian-(margins multipliers) shape-({GAUSSIAN})"""
OUTLOOK = f"""shortlist-favourite-(point way widths noise noise_of_a_step)
    shortlist-(survivors behind) {samples("shortlist-gaps")} shortlist-(guesses overshoots)
    shortlist-is_safer
    shortlist-failures-(are_local n_failed n_draws) standard_error n_failed"""
FIT = f"""swarm_index descent-point-({POINT})
    descent-(trial promised damping scales recent_gain n_steps n_idle has_ended)
    search-best-({POINT}) search-is_paused search-evidence-(n_descents n_hops n_hits n_without_gain)
    search-(start_norm has_nan_data is_in_order) n_points n_evals"""
BOARD = """elite-(position score-cost) optima-(position score-cost) own-pool-(position score-cost)
    own-pool-extras-(step factor path) own-pool-extras-progress-(lowest n_rounds n_idle n_restarts)
    own-shape-(position score-cost extras)"""


def spelled_out(prefix, fields):
    def expand(group):
        return " ".join(group[1] + name for name in group[2].split())

    names = re.sub(r"(\S+)\((.*?)\)", expand, fields, flags=re.S).split()
    return [f"{prefix}-{name}" for name in names]


class Planned(Exception):
    pass


@pytest.fixture
def engine_of(monkeypatch):
    """Stops a call as soon as it has its engine, so nothing is compiled."""
    choose_engine = solve.choose_engine

    def choose_and_stop(*arguments):
        raise Planned(choose_engine(*arguments).engine)

    def engine_of(entry, fun, **options):
        with pytest.raises(Planned) as stop:
            entry(fun, LOWER, UPPER, max_iter=2000, **options)
        return stop.value.args[0]

    monkeypatch.setattr(solve, "choose_engine", choose_and_stop)
    return engine_of


def memory_of(engine):
    state = footprint_of(Signature.of(engine)[0]).state_shapes
    return [name for name in engine.save(state) if name.startswith("memory")]


@pytest.mark.parametrize("method", MEMORIES, ids=lambda method: type(method).__name__)
def test_of_a_method(method, engine_of):
    engine = engine_of(jaxpso.minimize, bowl, method=method)
    assert memory_of(engine) == spelled_out("memory", MEMORIES[method])


def test_under_noise(engine_of):
    noisy = jaxpso.stochastic(lambda x, key: bowl(x))
    options = {"method": jaxpso.PSO(4), "polish": True, "constraints": lambda x: x[0]}
    engine = engine_of(jaxpso.minimize, noisy, **options)
    run = footprint_of(Signature.of(engine)[0]).state_shapes
    stored = [name for name in engine.save(run) if name.startswith("search")]
    assert stored == spelled_out("search", SEARCH)
    assert list(by_path("outlook", run.state.under_noise)) == spelled_out("outlook", OUTLOOK)


def test_of_a_front(engine_of):
    engine = engine_of(jaxpso.pareto, lambda x: x[:2])
    expected = spelled_out("memory", "archive-(position costs violation) flew survival")
    assert memory_of(engine) == expected


def test_of_a_fit(engine_of):
    engine = engine_of(jaxpso.least_squares, lambda x: x - np.float32(1))
    assert memory_of(engine) == spelled_out("memory", FIT)


def test_of_the_board(engine_of):
    engine = engine_of(jaxpso.minimize, bowl, n_swarms=4, cooperate=True)
    assert list(by_path("board", empty_board(engine.setup))) == spelled_out("board", BOARD)


def test_no_class_of_the_package_enters_the_checksum_of_objects():
    def checksum(name, unit):
        holder = collections.namedtuple(name, "values unit", module="jaxpso._curves")
        return objects.checksum((holder(jaxpso.each(np.ones(3)), unit), 2.0))

    assert checksum("Data", "m") == checksum("Renamed", "m") != checksum("Data", "km")
