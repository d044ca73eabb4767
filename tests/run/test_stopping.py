import time

import numpy as np
import pytest
from scipy.optimize import rosen

from tests.support import Puppet, advance, all_distinct, bowl, every_learning_method, every_method, strings
from vrpopt import Status, VRPOptimizer, minimize
from vrpopt.core.protocol import Verdict
from vrpopt.optimizer import session_of


def with_verdict(verdict, **options):
    optimizer = VRPOptimizer([1, 2], method=Puppet(), seed=0, **options)
    constraints = [1.0] * options.get("n_constraints", 0)
    optimizer.tell([1, 2], 2.0, constraints)
    strings(optimizer).claim = verdict
    optimizer.tell([2, 2], 1.0, constraints)
    while verdict and not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(x, 1.0 + np.square(x - 2).sum(), constraints)
    return optimizer


@pytest.mark.parametrize("verdict", Verdict)
def test_each_verdict_has_its_status_and_only_a_stall_is_no_success(verdict):
    result = with_verdict(verdict).result
    assert (result.status.name, result.success) == (verdict.name, verdict is not Verdict.STALLED)


def test_each_status_has_a_message_of_its_own():
    stopping = session_of(with_verdict(None)).stopping
    assert len({stopping.message(status) for status in Status}) == len(Status)


def test_a_verdict_outlasts_further_asks_until_a_better_minimum_turns_up():
    optimizer = with_verdict(Verdict.X_TOLERANCE)
    advance(optimizer, lambda x: 5.0, 3)
    optimizer.tell([2 + 1e-9, 2], 1 - 1e-12)
    assert optimizer.result.success
    optimizer.tell([9, 9], 0.0)
    assert not optimizer.done


def test_convergence_to_an_infeasible_point_is_no_success():
    result = with_verdict(Verdict.X_TOLERANCE, n_constraints=1, target=5).result
    assert (result.status, result.success, result.maxcv) == (Status.INFEASIBLE, False, 1)


def test_the_budget_is_no_success():
    result = minimize(bowl, [1, 2], max_evals=5, seed=0)
    assert (result.status, result.success) == (Status.MAX_EVALS, False)
    assert "max_evals" in result.message


def test_the_target_stops_the_run_at_once():
    result = minimize(bowl, [1, 2], target=0.1, seed=0)
    assert (result.status, result.success) == (Status.TARGET, True)
    assert result.history.fun[:-1].min() > 0.1 >= result.fun


def test_wall_time():
    optimizer = VRPOptimizer([1, 2], max_time=0.01)
    time.sleep(0.03)
    assert (optimizer.done, optimizer.result.status) == (True, Status.MAX_TIME)
    assert not VRPOptimizer([1, 2], max_time=1e4).done


@every_method
def test_divergence(method):
    result = minimize(lambda x: x[0] - x[1], [1, 2], method=method, max_evals=3000, seed=0)
    assert (result.status, result.success) == (Status.DIVERGED, False)
    assert np.isfinite(result.history.x).all()


def test_failures_that_never_end_stop_a_run_that_began_well():
    optimizer = VRPOptimizer([1], method=Puppet())
    optimizer.tell([0], 1.0)
    for i in range(1, 111):
        assert not optimizer.done
        optimizer.tell([i], None, notes={"error": "no licence"})
    result = optimizer.result
    assert (result.status, result.fun) == (Status.ALL_FAILED, 1)
    assert "The last 110 evaluations failed" in result.message and "no licence" in result.message


def test_a_budget_spent_on_failures_says_so():
    assert minimize(lambda x: None, [1, 2], max_evals=3).status is Status.ALL_FAILED


@every_learning_method
def test_a_smooth_run_stops_by_itself_and_can_be_asked_for_more(method):
    optimizer = VRPOptimizer([-1, 1], method=method, max_evals=5000, seed=0)
    while not optimizer.done:
        advance(optimizer, rosen, 1)
    result = optimizer.result
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-4)
    advance(optimizer, rosen, 60)
    assert all_distinct(optimizer.history.x) and optimizer.result.fun <= result.fun and optimizer.done


@every_method
@pytest.mark.parametrize(("name", "status"), [("xtol", Status.X_TOLERANCE), ("ftol", Status.F_TOLERANCE)])
def test_a_loose_tolerance_stops_sooner(method, name, status):
    def fun(x):
        return bowl(x / 1000) + bowl(x / 1000) ** 2

    tolerance = {"xtol": 1.0, "ftol": 1e-4}[name]
    tight = minimize(fun, [2000, 3000], method=method, seed=0)
    loose = minimize(fun, [2000, 3000], method=method, seed=0, **{name: tolerance})
    assert loose.status is status and loose.nfev < tight.nfev
    assert (np.abs(loose.x - 500).max() if name == "xtol" else loose.fun) < 10 * tolerance
