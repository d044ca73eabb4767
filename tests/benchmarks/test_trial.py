import math
from dataclasses import replace
from itertools import count, islice

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from benchmarks.harness import trial as trial_module
from benchmarks.harness.ours import Ours
from benchmarks.harness.schedule import Schedule
from benchmarks.harness.suites import Suite
from benchmarks.harness.tables import gaps
from benchmarks.harness.trial import EXACT, Mode, Run, Solver, Trial
from benchmarks.peers.local import CONSTRAINED_PEERS
from benchmarks.problems.problem import Constraints, Problem
from benchmarks.problems.tracing import Flattened

LINE = Problem("line", lambda x: x[0], np.array([9.0]), np.ones(1), budget=5)


def countdown(trial):
    for x in count(9.0, -1.0):
        trial.evaluate(np.array([x]))


COUNTDOWN = Solver("countdown", "numpy", countdown)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(trial_module, "CACHE", tmp_path)


def test_a_run_ends_at_its_goal_or_its_budget():
    assert Run(COUNTDOWN, LINE, EXACT, 0, 7.0).perform().evaluations == 3
    record = Run(COUNTDOWN, LINE, EXACT, 0, 0.0).perform()
    assert record.evaluations == 5
    assert [record.evaluations_to(target) for target in (9, 6.5, 4)] == [1, 4, math.inf]


def test_the_cache_serves_only_questions_that_the_stored_run_answers():
    run = Run(COUNTDOWN, LINE, EXACT, 0, 7.0)
    stored = run.record()
    assert replace(run, goal=8.0).cached() == stored
    assert replace(run, goal=6.0).cached() is None
    assert replace(run, problem=replace(LINE, budget=6)).cached() is None


def test_solvers_see_distorted_values_but_are_judged_on_true_ones():
    trial = Trial(LINE, Mode("rough", digits=2), 0, -math.inf)
    assert trial.evaluate(np.array([1.2345])) == 1.2
    assert trial.record.best == 1.2345


def test_only_feasible_points_count():
    constraints = Constraints(lambda x: x[1:], np.array([True]), LinearConstraint([[1, 0]], 2))
    trial = Trial(replace(LINE, constraints=constraints), EXACT, 0, -math.inf)
    for x in ([1, 0], [3, -1], [3, math.nan], [4, 0]):
        trial.evaluate(np.array(x, dtype=float))
    assert (trial.record.counts, trial.record.values) == ([4], [4])


def test_a_constrained_peer_pays_once_for_each_point():
    points = []

    def f(x):
        points.append(tuple(x))
        return x.sum()

    disc = Constraints(lambda x: np.array([x @ x - 2]), np.array([False]))
    problem = Problem("disc", f, np.array([0.5, 0.2]), np.ones(2), budget=200, constraints=disc)
    record = Run(CONSTRAINED_PEERS["slsqp"], problem, EXACT, 0, -2 + 1e-6).perform()
    assert record.best == pytest.approx(-2, abs=1e-6)
    assert record.evaluations == len(points) == len(set(points))


def test_a_batch_waits_for_the_one_before():
    assert Schedule(workers=4).time_of(12, seed=0) == 3
    assert Schedule(workers=4).time_of(12, seed=0, batch=5) == 5
    times, numbers = zip(*islice(Schedule(4, spread=0.5).endings(0), 2000), strict=True)
    assert times[-1] == pytest.approx(500, rel=0.05)
    assert list(numbers) != sorted(numbers)


@pytest.mark.parametrize("schedule", [Schedule(), Schedule(4), Schedule(4, spread=0.5)])
def test_our_runs_spend_the_whole_budget_on_any_schedule(schedule):
    problem = Problem("bowl", lambda x: x @ x, np.ones(3), np.ones(3), budget=30)
    record = Run(Ours("store", schedule=schedule).solver, problem, EXACT, 0, -math.inf).perform()
    assert (record.evaluations, record.error) == (30, "")


def test_flattened_code_follows_branches_and_domain_errors():
    calls = []

    def function(x):
        return [np.log(x[0]) * 2 if x[1] > 0 else 1 - x[0] ** 2]

    def original(x):
        calls.append(x)
        with np.errstate(invalid="ignore"):
            return function(x)

    flat = Flattened(original, function)
    values = [flat(np.array(x))[0] for x in ([1.0, 1], [2.0, -1], [math.e, 1], [3.0, -1], [-1.0, 1])]
    assert values == pytest.approx([0, -3, 2, -8, math.nan], nan_ok=True)
    assert len(calls) == 3  # once for each branch, and once for the logarithm of -1


def test_a_table_says_which_runs_of_a_peer_it_lacks():
    peer = replace(COUNTDOWN, random=True)
    problems = [replace(LINE, name=name, minimum=0.0) for name in "ab"]
    suite = Suite("lines", lambda: problems, peers=(peer,))
    assert gaps({suite: problems}, range(2)).endswith("countdown: lines, none")
    suite.runs(peer, problems[0], [0])[0].record()
    assert gaps({suite: problems}, range(2)).endswith("lines, 1 runs on 1 of 2 problems, with n ≤ 1")
    assert gaps({suite: problems[:1]}, range(1)) == "Every run of every peer is included."
