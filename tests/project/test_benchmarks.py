"""The benchmarks measure what they say. Nothing here is timed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.peers import same_work
from benchmarks.peers.same_budget import Finished
from benchmarks.quality.bbob_suite import TARGETS, Trial
from benchmarks.quality.cec_suite import share_won
from benchmarks.quality.nist import DataSet
from benchmarks.speed import device_checks, device_report, gpu_faults, gpu_program
from benchmarks.speed.time_to_target import time_for_99_percent

IN_THE_STRD_FORMAT = """
Model:
               y = b1*(1-exp[-b2*x])
                   / 2  +  e

  b1 =   4    -1     2.0E+00  0.1
  b2 =   0.1   0.2   1.0E+00  0.1
Residual Sum of Squares:    1.0E+00
Data:   y    x
       1.0   0
       1.0   1E3
"""


def test_a_nist_file_gives_its_model_and_box():
    data = DataSet.read(IN_THE_STRD_FORMAT)
    assert (data.lower.tolist(), data.upper.tolist()) == ([-10, 0], [40, 10])
    assert data.sum_of_squares(np.array([6.0, 1.0])) == 1 + 2**2
    assert data.threshold == pytest.approx(1.0001)


def test_a_bbob_trial_counts_only_evaluations_within_its_budget():
    trial = Trial(function=1, instance=1, n_dims=2, budget=3)
    best = np.array(trial.problem.optimum.x)
    with pytest.raises(Finished):
        trial(np.array([best + 99, best + 99, best + 0.5, best]))
    np.testing.assert_array_equal(trial.hits, np.where(TARGETS >= 0.5, 3, np.inf))


def test_failed_runs_add_to_the_time_to_target():
    seconds = np.ones(100)
    assert time_for_99_percent(seconds, np.arange(100) < 100) == 1
    assert time_for_99_percent(seconds, np.arange(100) < 70) == 4  # 0.3**4 < 0.01 < 0.3**3


def test_the_c_loop_is_the_same_algorithm():
    work = same_work.Work("rosenbrock", 400, 20, 5, n_iter=30)
    if (loop := same_work.c_loop(work)) is None:
        pytest.skip("needs a C compiler with OpenMP")
    assert np.median(loop(0)) == pytest.approx(np.median(same_work.ours(work)(0)), rel=0.25)


def test_the_report_for_a_gpu_runs_on_the_cpu_and_tells_wrong_answers(monkeypatch, capsys):
    first = dict([next(iter(device_checks.CHECKS.items()))])
    monkeypatch.setattr(device_checks, "CHECKS", first)
    monkeypatch.setattr(device_report, "JOBS", [device_report.pso(16, 8, 3)])
    monkeypatch.setattr(device_report, "bandwidth", lambda _: 1e9)
    monkeypatch.setattr("sys.argv", ["report", "--rounds", "1"])
    with pytest.raises(SystemExit, match="False"):
        device_report.main()
    printed = capsys.readouterr().out
    assert "| close" in printed and "| PSO, 8 x 3" in printed

    answers = iter([1.0, np.nan])
    wrong = device_checks.compared(lambda: next(answers), device_checks.apart)
    monkeypatch.setattr(device_checks, "CHECKS", {"wrong": device_checks.Check(wrong, 0.1)})
    with pytest.raises(SystemExit, match="True"):
        device_report.main()


def test_products_in_tf32_and_lone_factorizations_are_found():
    def lowered(function):
        traced = jax.jit(function).trace(np.ones((4, 3, 3), np.float32))
        return traced.lower(lowering_platforms=("cuda",)).as_text()

    assert gpu_faults.rounded_products(lowered(lambda a: a @ a)) == 1
    exact = lowered(lambda a: jnp.matmul(a, a, precision="highest"))
    assert gpu_faults.rounded_products(exact) == 0
    assert gpu_faults.lone_factorizations(lowered(jnp.linalg.qr)) == 0
    assert gpu_faults.lone_factorizations(lowered(lambda a: jax.lax.map(jnp.linalg.qr, a))) > 0


def test_a_tie_between_runs_counts_half():
    assert share_won(np.array([1.0, 3.0]), np.array([2.0, 3 + 1e-9])) == (1 + 1 + 0 + 0.5) / 4


def test_loops_of_known_length_are_counted_out_and_others_are_waits():
    hlo = """
%inner (t: f32[10]) -> f32[10] {
  %a = f32[10]{0} parameter(0)
  ROOT %c = f32[10]{0} copy(%a)
}
%outer (t: f32[10]) -> f32[10] {
  %a = f32[10]{0} parameter(0)
  %k = f32[10]{0} while(%a), body=%inner, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %u = f32[10]{0} while(%k), body=%inner
}
ENTRY %main () -> f32[10] {
  ROOT %w = f32[10]{0} while(%x), body=%outer
}
"""
    assert gpu_program.launches(gpu_program.loops(hlo)[-1]) == (3, 3 * 80, 1)


def test_the_count_of_a_gpu_program_reads_only_what_is_gathered():
    hlo = """
%fused (p: f32[100], i: s32[10]) -> f32[10] {
  %p = f32[100]{0} parameter(0)
  %i = s32[10]{0} parameter(1)
  ROOT %g = f32[10]{0} gather(%p, %i)
}
%body (t: (f32[100], s32[10])) -> f32[10] {
  %a = f32[100]{0} parameter(0)
  %b = s32[10]{0} parameter(1)
  %f = f32[10]{0} fusion(%a, %b), kind=kLoop, calls=%fused
  ROOT %c = f32[10]{0} copy(%f)
}
ENTRY %main () -> f32[10] {
  ROOT %w = f32[10]{0} while(%x), condition=%test, body=%body
}
"""
    assert gpu_program.count(hlo) == (3 * 40 + 2 * 40, 2, 0)
