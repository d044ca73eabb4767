import copy
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from vrpopt import Status, Variable, VRPOptimizer, minimize


def can(x):
    r, h = x["r"], x["h"]
    return 2 * np.pi * r * (r + h), [1000 - np.pi * r * r * h, h - 9]


CAN = {"r": Variable(3, 1, 20, log=True, tolerance=0.1), "h": Variable(8, 1, 40, tolerance="2%")}
PLAIN = {"r": Variable(3, 1, 20, log=True), "h": Variable(8, 1, 40)}
OPTIONS = {"n_constraints": 2, "seed": 0}


def real_cans(x):
    r, h = np.random.default_rng(0).uniform(-1, 1, (2, 100_000))
    area, constraints = can({"r": x["r"] + 0.1 * r, "h": x["h"] * (1 + 0.02 * h)})
    return area, (np.array(constraints) <= 0).all(axis=0).mean()


def run(optimizer, batch=1):
    while not optimizer.done:
        for x in reversed(optimizer.ask(batch)):
            optimizer.tell(x, *can(x))
    return optimizer.result


def test_the_spread_and_the_pass_rate_are_those_of_real_parts():
    plain, result = minimize(can, PLAIN, **OPTIONS), minimize(can, CAN, **OPTIONS)
    assert plain.tolerances is None and result.x == plain.x and result.nfev == plain.nfev + 6
    areas, rate = real_cans(result.x)
    found = result.tolerances
    assert found.pass_rate == pytest.approx(rate, abs=0.01) and found.reliable and found.checks == 6
    objective, _, height = found.spreads
    assert (objective.mean, objective.std) == pytest.approx((areas.mean(), areas.std()), rel=0.01)
    assert (height.low, height.high, height.pass_rate) == pytest.approx((-0.178, 0.178, 0.5), abs=0.005)
    assert "checked on 6 real" in found.message


@pytest.mark.parametrize("pass_rate", [0.8, 0.99])
def test_the_design_that_passes_has_no_margin_to_spare(pass_rate):
    result = minimize(can, CAN, pass_rate=pass_rate, **OPTIONS)
    rejects = 1 - real_cans(result.x)[1]
    assert result.success and result.tolerances.reliable and "Without tolerances" in result.message
    assert 0.6 < rejects / (1 - pass_rate) < 1.1
    assert result.history[result.history.best].fun == result.fun == can(result.x)[0] > 560
    assert not any(each.reliable for each in result.prices) and result.prices[0].slack > 10
    twin = pickle.loads(pickle.dumps(result))
    assert twin.history.best == result.history.best
    assert twin.tolerances.pass_rate == result.tolerances.pass_rate


def test_the_rejects_go_to_the_limit_whose_margin_costs_most():
    x0 = [Variable(3, tolerance=0.1), Variable(3, tolerance=0.1)]
    result = minimize(lambda x: (-20 * x[0] - x[1], [*(x - 4)]), x0, pass_rate=0.9, **OPTIONS)
    _, dear, cheap = result.tolerances.spreads
    assert dear.pass_rate < 0.925 and cheap.pass_rate > 0.99


def test_parts_keep_to_bounds_and_rows_which_count_in_the_pass_rate():
    x0 = [Variable(0, tolerance=0.1), Variable(0, tolerance=0.1), Variable(1, 0, 2, tolerance=0.1)]
    options = {"constraints": LinearConstraint([[1, 1, 0]], ub=2), "maximize": True, "seed": 0}
    results = [
        minimize(lambda x: -np.square(x - [3, 3, -1]).sum(), x0, pass_rate=rate, **options)
        for rate in (None, 0.875)
    ]
    for result in results:
        assert (result.history.x[:, 2] >= 0).all() and result.history.x[:, :2].sum(axis=1).max() < 2 + 1e-12
    assert results[0].tolerances.pass_rate == pytest.approx(0.5, abs=0.01)
    assert results[0].tolerances.spreads[0].mean == pytest.approx(-9.01, abs=0.005)
    assert results[1].x == pytest.approx([0.95, 0.95, 0], abs=0.01)


def test_limits_that_no_tolerance_moves_and_equalities_reject_nothing():
    def f(x):
        return x @ x, [1 - x[0], 1 - np.exp(x[1] - 2), x[2] ** 2 - x[0] - 1]

    x0 = [Variable(3, tolerance=0.1), 3, 2]
    result = minimize(f, x0, n_constraints=3, equalities=[2], pass_rate=0.9, seed=0)
    assert result.success and result.maxcv < 1e-5
    assert result.x == pytest.approx([1.082, 2, 2.082**0.5], abs=0.004)
    assert [each.pass_rate for each in result.tolerances.spreads[2:]] == [1, None]


def test_a_pass_rate_that_cannot_be_had_is_no_success():
    x0 = [Variable(1, tolerance=0.5), 1]
    result = minimize(lambda x: (x @ x, [0.9 - x[0], x[0] - 1.1]), x0, pass_rate=0.9, **OPTIONS)
    assert result.status is Status.INFEASIBLE and not result.success and "pass_rate" in result.message
    assert result.x == pytest.approx([0.9, 0], abs=1e-3) and result.tolerances.pass_rate < 0.25


def test_parts_that_fail_are_rejects_and_spoil_the_trust():
    x0 = [Variable(1, tolerance=0.5), Variable(1, tolerance=0.5)]
    found = minimize(lambda x: x @ x if x[0] > -0.1 else np.nan, x0, seed=0).tolerances
    assert not found.reliable and 0.4 < found.pass_rate < 0.8 and "failed" in found.message


def test_a_model_that_mispredicts_real_parts_is_not_trusted():
    def f(x):
        return x @ x, [1 - x[0] + np.sin(40 * x[1]) ** 2 * np.sin(31 * x[0]) ** 2 * (abs(x[1]) > 0.02)]

    x0 = [Variable(2, tolerance=0.3), Variable(0, tolerance=0.3, step=0.01), Variable(1, tolerance=0.3)]
    found = minimize(f, x0, n_constraints=1, seed=0).tolerances
    assert not found.reliable and not found.spreads[1].reliable and "rough" in found.message


def test_a_budget_keeps_room_for_the_check_and_without_one_it_says_so():
    result = minimize(can, CAN, search="global", max_evals=50, **OPTIONS)
    assert result.nfev == 50 and result.tolerances.checks == 6
    optimizer = VRPOptimizer(CAN, **OPTIONS)
    assert "No evaluation" in repr(optimizer.result.tolerances)
    for _ in range(12):
        optimizer.tell(x := optimizer.ask(), *can(x))
    assert "models alone" in optimizer.result.tolerances.message and not optimizer.result.tolerances.reliable


@pytest.mark.parametrize("batch", [1, 3])
def test_it_resumes_exactly_at_any_moment(tmp_path, batch):
    optimizer, twins = VRPOptimizer(CAN, pass_rate=0.9, **OPTIONS), []
    while not optimizer.done:
        for x in reversed(optimizer.ask(batch)):
            optimizer.tell(x, *can(x))
        if "parts within" in optimizer.result.message and len(optimizer.history) % 3 == 0:
            optimizer.save(tmp_path / "run.jsonl")
            twins += [VRPOptimizer.load(tmp_path / "run.jsonl"), copy.copy(optimizer)]
    assert optimizer.result.success and twins
    for twin in twins:
        assert np.array_equal(run(twin, batch).history.x, optimizer.history.x)


def test_tolerances_can_be_added_to_a_finished_run_and_changed(tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "run.jsonl"}
    plain, checked = minimize(can, PLAIN, **options), minimize(can, CAN, **options)
    assert checked.nfev == plain.nfev + 6 == minimize(can, CAN, **options).nfev
    assert minimize(can, CAN, pass_rate=0.9, **options).tolerances.pass_rate >= 0.9
    assert minimize(can, PLAIN, **options).x == plain.x


@pytest.mark.parametrize("tolerance", [0, -1, np.inf, "5", "120%", "nan%"])
def test_a_tolerance_is_a_positive_number_or_a_share(tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        Variable(1, tolerance=tolerance)


@pytest.mark.parametrize(
    ("x0", "options", "cause"),
    [
        ([1, 2], {"pass_rate": 0.9, "n_constraints": 1}, "needs a tolerance"),
        ([Variable(1, tolerance=1)], {"pass_rate": 95, "n_constraints": 1}, "from 0.5 to 0.999"),
        ([Variable(1, tolerance=1)], {"pass_rate": 0.9}, "needs an inequality"),
        ([Variable(1, integer=True, tolerance=1)], {}, "fixed or stepped"),
        ([Variable(1, 0, 2, tolerance=1)], {"objectives": 2}, "one objective"),
        ([Variable(1, tolerance=1), 1], {"linear_constraints": LinearConstraint([1, 1], 2, 2)}, "equality"),
    ],
)
def test_what_cannot_be_done_is_refused(x0, options, cause):
    with pytest.raises(ValueError, match=cause):
        VRPOptimizer(x0, **options)
