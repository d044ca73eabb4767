"""Inputs on which a run once claimed a minimum that was not there, or asked for an absurd point."""

import copy
import math
from itertools import product

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, rosen

from tests.support import Puppet, advance, every_learning_method, every_method, finish, noisy, strings
from vrpopt import Status, Variable, VRPOptimizer, minimize
from vrpopt.core.protocol import Estimate, Verdict
from vrpopt.stages.step_bound import MAX_LEAP


def q(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


def crease(x):
    return 100 * abs(x[1] - x[0] ** 2) + abs(1 - x[0])


@every_method
def test_a_tiny_start_may_be_the_true_scale(method):
    result = minimize(lambda x: (x[0] / 1e-15 - 2) ** 2 + (x[1] - 3) ** 2, [1e-15, 1], method=method, seed=0)
    assert result.success and result.x / [1e-15, 1] == pytest.approx([2, 3], rel=1e-5)
    assert abs(result.history.x).max() < 100


@every_method
def test_a_tiny_start_may_be_a_lazy_zero(method):
    result = minimize(q, [1e-10, 1], method=method, seed=0)
    assert result.success and result.x == pytest.approx([3, 4], abs=1e-5)


@every_method
def test_steps_that_rounding_hides_are_all_lengthened(method):
    result = minimize(lambda x: round(q(x), 4), [1e-9, 1e-9], method=method, max_evals=600, seed=0)
    assert result.x == pytest.approx([3, 4], abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_step_that_noise_hides_is_lengthened(seed):
    result = minimize(noisy(q, 0.01, seed), [1e-3, 1], bounds=[(0, 10)] * 2, seed=seed)
    assert result.success and q(result.x) < 0.1


@every_learning_method
@pytest.mark.parametrize("lower", [0, -1e12])
def test_a_bound_may_stand_for_none(method, lower):
    result = minimize(rosen, [0, 0], bounds=[(lower, 1e12)] * 2, method=method, seed=0)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-4)


def test_a_wall_beside_the_start_does_not_leave_a_tiny_step():
    def walled(x):
        return q(x) + 2e4 * max(x[1] - 8, 0) ** 2

    optimizer = VRPOptimizer([2, 7], step=[0.5, 2], seed=0)
    moves = np.diff(advance(optimizer, walled, 14).history.x[-6:, 1])
    assert abs(moves).max() > 0.1


@pytest.mark.parametrize("bounds", [None, [(-1e20, 1e20)] * 2])
def test_an_effect_that_levels_off_leaves_the_step_as_it_was(bounds):
    times = np.linspace(0, 50, 6)

    def misfits(x):
        return x[0] + np.exp(-times * x[1]) - (1 + np.exp(-times / 20))

    options = {"step": [15, 0.6], "bounds": bounds, "combine": "squares", "seed": 0}
    with np.errstate(over="ignore"):
        result = minimize(misfits, [50, 1.2], **options)
    assert result.success and result.x == pytest.approx([1, 0.05], rel=1e-4)


@pytest.mark.parametrize("rate", [5, 10, 20])
def test_a_dip_between_a_plateau_and_a_wall_is_found(rate):
    def misfit(x):
        return (x[0] - 1) ** 2 + (math.exp(min(-10 * x[1], 300)) - 0.5) ** 2

    result = minimize(misfit, [2, rate], step=0.3, seed=0)
    assert result.success and result.x == pytest.approx([1, math.log(2) / 10], rel=1e-3)


@pytest.mark.parametrize("beyond", [math.inf, math.nan, 1e200])
def test_a_start_on_a_plateau_finds_the_dip_before_a_cliff(beyond):
    def misfit(x):
        exponent = 10 - 300 * x[0]
        return (math.exp(exponent) - 1) ** 2 + 0 * x[1] if exponent < 5 else beyond

    result = minimize(misfit, [1, 1], max_evals=600, seed=0)
    assert result.x[0] == pytest.approx(1 / 30, rel=1e-4)


def test_a_plateau_that_failures_surround_is_flat():
    result = minimize(lambda x: 1.0 if abs(x).max() < 5 else math.nan, [1, 1], seed=0)
    assert result.status is Status.FLAT


def test_steps_are_measured_for_outputs_and_their_jacobian_keeps_its_units():
    units = np.array([1e-18, 1e9])
    result = minimize(lambda x: x / units - [2, 3], [0, 1e-3], combine="squares", seed=0)
    assert result.success and result.x / units == pytest.approx([2, 3])
    assert result.jac * units == pytest.approx(np.eye(2), abs=1e-4)


def test_an_overshoot_does_not_loosen_a_constraint():
    options = {"bounds": [(-1e14, 1e14)] * 2, "n_constraints": 1, "seed": 0}
    result = minimize(lambda x: (q(x), [x @ x - 1]), [0, 0], **options)
    assert result.success and result.x == pytest.approx([0.6, 0.8], abs=1e-4)


def test_a_sharp_valley_is_followed_or_not_called_a_minimum():
    results = [minimize(crease, [-1.2, 1], max_evals=600, seed=seed) for seed in range(9)]
    assert all(result.fun < 1e-2 for result in results if result.success)
    assert sum(result.fun < 1e-3 for result in results) >= 4


def test_a_ridge_in_the_function_that_combines_outputs_is_followed():
    result = minimize(lambda x: x, [-1.2, 1], combine=lambda x, y: crease(y), target=0.01, seed=0)
    assert result.status is Status.TARGET


def test_rounded_inputs_end_in_the_lowest_cell_nearby():
    result = minimize(lambda x: rosen(x.round(1)), [-1.2, 1], seed=0)
    cells = [(result.x + 0.1 * np.array(move)).round(1) for move in product((-1, 0, 1), repeat=2)]
    assert result.fun == min(map(rosen, cells))


def test_a_late_result_that_is_far_lower_reopens_a_noisy_run():
    def two_basins(x):
        return min(q(x), q(x - 20) - 50)

    fun, optimizer = noisy(two_basins, 0.01, 0), VRPOptimizer([1, 1], seed=0)
    slow = optimizer.ask(2)[1]
    assert finish(optimizer, fun).success
    optimizer.tell([20, 21], fun(np.array([20, 21])), asked=slow)
    assert not optimizer.done
    assert two_basins(finish(optimizer, fun).x) < -49.9


@pytest.mark.parametrize("seed", range(2))
def test_a_rough_function_does_not_end_on_a_new_best(seed):
    def rough(x):
        return np.square(x - 1).sum() + 1e-3 * np.sin(1e6 * x + x[::-1]).sum()

    result = minimize(rough, np.zeros(8), max_evals=2400, seed=seed)
    assert result.success and result.history.fun[-1] > result.fun and result.fun < 0.05


def test_a_variable_without_effect_is_reported(tmp_path):
    start = {"a": 1, "b": 1, "idle": Variable(1, 0, 50)}
    result = minimize(lambda p: q([p["a"], p["b"]]) + 1, start, seed=0, checkpoint=tmp_path / "run")
    assert result.success and result.no_effect == ["idle"]
    assert "idle" in result.message and "no effect" in str(result)
    assert VRPOptimizer.load(tmp_path / "run").result.no_effect == ["idle"]
    assert minimize(q, [1, 1], seed=0).no_effect == []


@pytest.mark.parametrize("start", [Variable(1), Variable(1, integer=True), Variable(1, log=True)])
def test_a_claim_on_a_slope_is_refuted(start):
    optimizer = VRPOptimizer([start, 4], method=Puppet(), seed=0)
    advance(optimizer, q, 1)
    strings(optimizer).claim = Verdict.X_TOLERANCE
    assert not advance(optimizer, q, 40).done and optimizer.result.fun < 3


def test_noise_that_the_method_has_not_seen_seldom_passes_a_slope_for_a_minimum():
    def passes(seed):
        fun, optimizer = (
            noisy(lambda x: (x[0] - 3) ** 2, 0.01, seed),
            VRPOptimizer([1], method=Puppet(), seed=seed),
        )
        for x in 1 + 1e-7 * np.arange(4.0)[:, None]:  # The best of these is lucky.
            optimizer.tell(x, fun(x))
        strings(optimizer).claim = Verdict.X_TOLERANCE
        return advance(optimizer, fun, 30).result.success

    assert sum(map(passes, range(100))) <= 6


def test_the_test_of_success_keeps_to_linear_constraints():
    rows = LinearConstraint([[1, 1, 1], [1, -1, 0]], [3, -np.inf], [3, -2])
    result = minimize(lambda x: q(x) + x[2] ** 2, [0, 2, 1], linear_constraints=rows, seed=0)
    sums = result.history.x @ rows.A.T
    assert result.success and sums[:, 0] == pytest.approx(3) and (sums[:, 1] <= -2 + 1e-12).all()


def test_a_copy_continues_exactly_in_every_check():
    optimizer = VRPOptimizer([-1.2, 1e-9], max_evals=400, seed=0)
    while not optimizer.done:
        twin = copy.copy(optimizer)
        for each in (optimizer, twin):
            for _ in range(7):
                if not each.done:
                    advance(each, crease, 1)
        assert (twin.history.x == optimizer.history.x).all()


@pytest.mark.parametrize(
    ("fun", "start", "step"), [(q, [1e-7, 1], None), (lambda x: round(rosen(x), 4), [0, 0], 0.5)]
)
def test_no_point_lies_far_beyond_all_that_is_known(fun, start, step):
    for seed in range(30):
        result = minimize(fun, start, step, seed=seed)
        assert abs(result.history.x).max() < 1e3 and result.fun < 1e-3


def test_a_metric_that_overflows_stops_no_run():
    optimizer = VRPOptimizer([1, 1], method=Puppet(), seed=0)
    strings(optimizer).belief = Estimate(np.full((2, 2), np.inf))
    result = advance(optimizer, q, 8).result
    assert result.nfev == 8 and not result.history.spectra


def test_the_guard_draws_in_whatever_a_method_proposes():
    optimizer = advance(VRPOptimizer([1, 2], 1, method=Puppet()), q, 1)
    strings(optimizer).proposal = np.array([1e160, 2])
    assert optimizer.ask() == pytest.approx([1 + MAX_LEAP, 2])


@pytest.mark.parametrize("upper", [100, None])
def test_a_large_grid_that_a_constraint_leaves_small_is_exhausted(upper):
    start, rows = [Variable(1, 1, upper, integer=True)] * 3, LinearConstraint(np.ones(3), ub=5)
    optimizer = VRPOptimizer(start, linear_constraints=rows, seed=0)
    result = advance(optimizer, q, 10).result
    assert (result.status, result.success, result.fun) == (Status.EXHAUSTED, True, 5)
    assert result.history.x.sum(axis=1).max() == 5


def test_noise_is_reported_beside_an_integer_variable():
    result = minimize(noisy(lambda x: x @ x, 0.01, 0), [Variable(3, integer=True), 2, 1], seed=0)
    assert result.status is Status.NOISE_FLOOR and 0.003 < result.noise < 0.03
    assert result.x_fit == pytest.approx([0, 0, 0], abs=0.1)


def test_a_step_at_which_the_function_overflows_is_shortened():
    def fun(x):
        with np.errstate(over="ignore"):
            return np.cosh(x[0] / 1e-12 - 2) + (x[1] - 3) ** 2

    result = minimize(fun, [0, 1], seed=0)
    assert result.success and result.x / [1e-12, 1] == pytest.approx([2, 3], rel=1e-4)


@pytest.mark.parametrize("mishap", ["abandoned", "failed"])
def test_a_move_that_was_lost_is_no_evidence(mishap):
    optimizer = VRPOptimizer([1], method=Puppet(), seed=0)
    optimizer.tell([1], 4.0)
    strings(optimizer).claim = Verdict.X_TOLERANCE
    advance(optimizer, lambda x: (x[0] - 3) ** 2, 1)
    downhill = optimizer.ask()
    optimizer.abandon(downhill) if mishap == "abandoned" else optimizer.tell(downhill, None)
    assert not advance(optimizer, lambda x: (x[0] - 3) ** 2, 20).done and optimizer.result.fun < 2


@pytest.mark.parametrize("seed", range(5))
def test_a_fit_whose_inputs_are_rounded_ends_in_success(seed):
    times = np.linspace(0, 5, 30)
    made_up = 2.3 * np.exp(-0.7 * times) + 0.4 + 0.01 * np.random.default_rng(0).normal(size=30)

    def residuals(x):
        height, rate, base = x.round(6)
        return height * np.exp(-rate * times) + base - made_up

    result = minimize(residuals, [1, 1, 0], combine="squares", seed=seed)
    assert result.success and result.x == pytest.approx([2.3, 0.7, 0.4], abs=0.02)


@pytest.mark.parametrize(("start", "is_minimum"), [([2, -2], False), ([0, 0], True)])
def test_a_claim_in_a_narrow_valley_of_a_noisy_fit_is_refuted(start, is_minimum):
    rng = np.random.default_rng(0)

    def residuals(x):
        return np.array([1e3 * (x[0] + x[1]), x[0] - x[1], 1]) + 1e-3 * rng.normal(size=3)

    optimizer = VRPOptimizer(start, 1, combine="squares", method=Puppet(), seed=0)
    advance(optimizer, residuals, 1)
    strings(optimizer).claim = Verdict.NOISE_FLOOR
    for _ in range(60):
        if not optimizer.done:
            advance(optimizer, residuals, 1)
    assert optimizer.result.success == is_minimum


def test_an_overshoot_that_is_told_before_the_start_counts_as_no_gain():
    optimizer = VRPOptimizer([2, 7], step=1e15, method=Puppet(), seed=0)
    start = optimizer.ask()
    strings(optimizer).proposal = strings(optimizer).proposal + 1
    overshoot = optimizer.ask()
    for x in (overshoot, start):
        optimizer.tell(x, q(x))
    strings(optimizer).claim = Verdict.X_TOLERANCE
    assert not advance(optimizer, q, 40).done and optimizer.result.fun < q(start)
