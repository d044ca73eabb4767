import math
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.fits import certified, kinks, workers
from benchmarks.fits.session import FitSession, fit_options, head_to_head
from benchmarks.fits.suites import EXACT_OUTPUTS, FitSuite, Sample
from benchmarks.harness import trial as trial_module
from benchmarks.harness.ours import Ours, structured
from benchmarks.harness.schedule import Schedule
from benchmarks.harness.scoring import Scores
from benchmarks.harness.trial import Mode, Run, Trial
from benchmarks.peers import slack
from benchmarks.peers.least_squares import LM, TRF
from benchmarks.problems import nist
from benchmarks.problems.calibrations import calibrations
from benchmarks.problems.problem import Outputs, Problem
from benchmarks.problems.simulators import Design, judge_ladder

TIMES, HEIGHTS = np.array([0.0, 1, 2]), np.array([0.0, 3, 0])
OUTPUTS = Outputs(lambda x: x[0] + x[1] * TIMES - HEIGHTS)
LINE = Problem("line", OUTPUTS.f, np.array([5.0, 2.0]), np.ones(2), 200, minimum=6.0, outputs=OUTPUTS)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(trial_module, "CACHE", tmp_path / "cache")


@pytest.fixture
def made_up_dataset(tmp_path):
    """Made-up numbers in the layout of NIST's files: y = 2 x³, with the last y too large by 1."""
    header = [""] * 40 + ["  b1 =   1   1.5   2.0E+00  1.0E-01", "  b2 =   5   4     3.0E+00  2.0E-01"]
    path = tmp_path / "DanWood.dat"
    path.write_text("\n".join([*header, *[""] * 18, "2 1", "16 2", "55 3"]))
    return nist.read(path)


def test_each_output_is_distorted_by_itself_and_the_true_value_is_judged():
    problem = replace(LINE, outputs=Outputs(lambda x: x))
    trial, x = Trial(problem, Mode("rough", digits=2, each_output=True), 0, -math.inf), np.array([1.26, 3.04])
    assert trial.evaluate_outputs(x).tolist() == [1.3, 3.0]
    assert trial.evaluate(x) == pytest.approx(1.3**2 + 3.0**2)
    assert (trial.record.evaluations, trial.record.best) == (2, pytest.approx(x @ x))


def test_an_output_that_is_not_finite_fails_the_evaluation():
    problem = replace(LINE, outputs=Outputs(lambda x: np.array([1, -math.inf]), "max"))
    trial = Trial(problem, EXACT_OUTPUTS, 0, -math.inf)
    assert trial.evaluate_outputs(LINE.x0) is None
    assert (trial.record.evaluations, trial.record.values) == (1, [])


@pytest.mark.parametrize("solver", [LM, TRF], ids=["lm", "trf"])
def test_scipy_pays_once_for_each_point_and_its_differences_are_one_batch(solver):
    points = []
    problem = replace(LINE, outputs=Outputs(lambda x: points.append(tuple(x)) or OUTPUTS.simulate(x)))
    record = Run(solver, problem, EXACT_OUTPUTS, 0, 6 + 1e-6).perform()
    assert record.best == pytest.approx(6, abs=1e-6)
    assert record.evaluations == len(points) == len(set(points))
    assert record.batches[:3] == [1, 2, 1]


# COBYQA is not asked for "abs": it stalls on this linear program, also when SciPy is called directly.
@pytest.mark.parametrize(
    ("solver", "combine", "minimum"),
    [(slack.SLSQP, "max", 1.5), (slack.SLSQP, "abs", 3.0), (slack.COBYQA, "max", 1.5)],
)
def test_the_slack_form_has_the_minimum_of_the_kinked_problem(solver, combine, minimum):
    record = Run(solver, kinks.kinked(LINE, combine), EXACT_OUTPUTS, 0, minimum + 1e-5).perform()
    assert record.best == pytest.approx(minimum, abs=1e-5)


@pytest.mark.parametrize("told", ["value", "outputs", "structure"])
def test_we_reach_a_designs_minimum_however_it_is_told(told):
    design = Design(lambda x, y: (y[0], [1 - y[1]]))
    outputs = Outputs(lambda x: np.array([x @ x, x.sum()]), design)
    problem, minimum = replace(LINE, f=outputs.f, outputs=outputs), 100 / 201
    record = Run(Ours(told=told).solver, problem, EXACT_OUTPUTS, 0, minimum + 1e-3).perform()
    assert record.best == pytest.approx(minimum, abs=1e-3)


def test_a_design_has_one_value_in_all_its_forms():
    design, x = Design(judge_ladder), np.log(np.full(9, 1e-6))
    outputs = np.array([-0.5, -2.0, -50.0])  # too much ripple, and enough rejection
    formula = structured(design).formula
    assert design(x, outputs) == pytest.approx(1 + 2 + 100 * 0.1**2)
    assert formula.value(formula.pieces(x, outputs, 0)) == pytest.approx(4)
    assert np.square(design.residuals(x, outputs)).sum() == pytest.approx(4)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_every_parameter_of_a_calibration_reaches_the_simulator_and_leaves_no_trace():
    for problem in calibrations():
        first = problem.outputs.simulate(problem.x0)
        changes = [problem.outputs.simulate(problem.x0 + move) - first for move in np.diag(problem.step)]
        assert np.linalg.matrix_rank(changes) == problem.n
        assert np.array_equal(problem.outputs.simulate(problem.x0), first)


def test_a_dataset_gives_its_starts_and_its_certified_minimum(made_up_dataset):
    far, near = made_up_dataset.problem(1), made_up_dataset.problem(2)
    assert (far.x0.tolist(), near.x0.tolist()) == ([1, 5], [1.5, 4])
    assert FitSuite("", list, tolerance=0.5).target(far) == (far.f0 + 1) / 2


def test_a_folder_without_the_datasets_is_named(tmp_path):
    with pytest.raises(ValueError, match="lacks 27 of NIST's 27 files"):
        nist.datasets(tmp_path)


def test_a_fit_is_judged_by_its_worst_parameter_and_its_worst_error(made_up_dataset):
    def judged(x, errors):
        return certified.Fit.judged(made_up_dataset, np.array(x), np.array(errors), True, 0)

    assert judged([2, 3.0001], [0.104, 0.2]).right
    assert not judged([2, 3.001], [0.1, 0.2]).right
    assert not judged([2, 3], [0.1, 0.18]).right
    assert not judged([2, 3], [0.1, math.nan]).right


def test_batches_of_different_sizes_wait_for_each_other():
    assert [Schedule(4).time_of(k, 0, [1, 6, 1]) for k in (1, 5, 6, 8)] == [1, 2, 3, 4]
    run = Run(LM, LINE, EXACT_OUTPUTS, 0, 6 + 1e-6)
    assert workers.worker_time(run, Schedule(4), 0) == 4 * 3  # the start, its differences, and a step


def test_only_the_reference_peers_can_be_the_best_and_others_are_compared_where_they_ran():
    other = replace(LINE, name="other")
    counts = {LINE: {"ours": [10], "peer": [20], "costly": [5]}, other: {"ours": [math.inf], "peer": [400]}}
    scores = Scores(counts, "ours", references=["peer"])
    assert scores.ratio("ours") == pytest.approx(math.sqrt(10 / 20))
    assert "2.00 (1 : 1 of 1)" in head_to_head({"suite": scores})


def test_a_costly_peer_runs_on_its_sample_and_the_rest_is_reported(monkeypatch):
    problems = [replace(LINE, name=name) for name in "abcde"]
    suite = FitSuite("lines", lambda: problems, samples={"trf": Sample(stride=2)})

    def runs(*arguments):
        monkeypatch.setattr(sys, "argv", ["fits", *arguments])
        session = FitSession(fit_options(""))
        return [problem.name for problem in session.peer_runs(suite, TRF, problems[1:])], session.gaps()

    assert runs("--cached-peers")[1].endswith("trf: not run (lines)")
    assert runs()[0] == ["c", "e"]
    assert runs("--complete") == (list("bcde"), "Every run of every peer is included.")
