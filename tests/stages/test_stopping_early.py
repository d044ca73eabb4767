"""A run stops once the answer is right, and a claim is tested in the directions where a gain can hide."""

import numpy as np
import pytest
from scipy.optimize import rosen

from tests.support import Puppet, advance, finish, noisy, rotated_hessian, strings
from vrpopt import Status, VRPOptimizer, least_squares, minimize
from vrpopt.core.protocol import Verdict

TIMES = np.linspace(0, 10, 40)
READINGS = 5 * np.exp(-TIMES / 3) + 1 + 0.1 * np.random.default_rng(0).normal(size=40)


def decay(x):
    return x[0] * np.exp(-TIMES / x[1]) + x[2] - READINGS


def singular(x):
    return np.array([x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2])


@pytest.mark.parametrize("zero", ["xtol", "ftol"])
def test_a_tolerance_of_zero_goes_on_to_rounding(zero):
    usual, full = (minimize(rosen, [-1.2, 1, 1], seed=0, **options) for options in ({}, {zero: 0}))
    assert usual.success and full.success and usual.nfev < full.nfev
    assert usual.fun < 1e-10 * rosen([-1.2, 1, 1]) and full.fun < 1e-15


def test_a_fit_to_scattered_data_ends_within_a_small_share_of_an_error():
    exact = minimize(decay, [4, 2, 0.5], combine="squares", ftol=0, seed=0)
    for seed in range(10):
        result = minimize(decay, [4, 2, 0.5], combine="squares", seed=seed)
        assert result.success and result.nfev < 30
        assert result.fun - exact.fun < 0.01**2 * exact.fun / 37


def test_data_that_are_all_but_exact_are_fitted_to_within_their_scatter():
    scatter = 1e-7 * np.random.default_rng(0).normal(size=40)

    def residuals(x):  # The start is far up a wall, so that the decrease dwarfs the scatter.
        return x[0] * np.exp(-TIMES / x[1]) - 5 * np.exp(-TIMES / 3) - scatter

    for seed in range(20):
        result = minimize(residuals, [1e4, 1], bounds=[(0, None), (0.1, 10)], combine="squares", seed=seed)
        assert result.fun < 1.05 * scatter @ scatter


def test_a_singular_fit_ends_on_its_value():
    for seed in range(5):
        result = minimize(singular, [3, -1, 0, 1], combine="squares", seed=seed)
        assert result.success and result.nfev < 45 and result.fun < 1e-9 * result.history.fun[0]


@pytest.mark.parametrize(
    ("residuals", "solution"),
    [(lambda x: x**2 - [0.01, 0.04], [0.1, 0.2]), (lambda x: np.arcsinh(x - [0.01, 0.02]), [0.01, 0.02])],
    ids=["a vast decrease", "a narrow bottom"],
)
def test_a_far_start_does_not_end_the_run_early(residuals, solution):
    for seed in range(5):
        result = least_squares(residuals, [1e4, 1e4], seed=seed)
        assert result.success and abs(result.x) == pytest.approx(solution, abs=1e-3)


def test_one_soft_direction_among_stiff_ones_is_not_left_behind():
    hessian = rotated_hessian([1] + [1e9] * 19)
    start = np.linalg.eigh(hessian)[1].sum(axis=1)
    results = [minimize(lambda x: x @ hessian @ x, start, 1, seed=seed) for seed in range(4)]
    # The soft direction starts with 1. One run in eight leaves more than 1e-4 of it, and the worst left 2e-3.
    assert all(result.success and result.fun < 0.1 for result in results)
    assert min(result.fun for result in results) < 1e-4


def test_what_is_left_to_gain_is_forecast():
    optimizer, errors = VRPOptimizer([4, 2, 0.5], combine="squares", seed=0), []
    least = minimize(decay, [4, 2, 0.5], combine="squares", ftol=0, seed=0).fun
    assert optimizer.result.remaining is None
    while not optimizer.done:
        x, before = optimizer.ask(), optimizer.result
        optimizer.tell(x, decay(x))
        if before.remaining is not None and before.fun - least > 1e-6:
            errors.append(before.remaining / (before.fun - least))
            assert "remaining: about" in str(before)
    assert len(errors) > 2 and 0.3 < np.median(errors) < 3


@pytest.mark.parametrize("equalities", [[0], []])
@pytest.mark.parametrize(("claim", "is_minimum"), [([-0.6, -0.8], False), ([-(0.5**0.5)] * 2, True)])
def test_a_claim_on_a_curved_constraint_is_tested_along_it(claim, is_minimum, equalities):
    optimizer = VRPOptimizer(
        claim, method=Puppet(), n_constraints=1, equalities=equalities, ctol=1e-12, seed=0
    )
    for count in range(40):
        if not optimizer.done:
            x = optimizer.ask()
            optimizer.tell(x, x.sum(), [x @ x - 1])
        if not count:
            strings(optimizer).claim = Verdict.X_TOLERANCE
    assert optimizer.result.success == is_minimum


def test_parameters_that_run_off_together_are_no_success():
    times = np.arange(4.0)
    for seed in range(5):
        result = minimize(
            lambda p: p[0] * np.exp(-p[1] * times) + p[2] - 2**times,
            [1, 1, 1],
            combine="squares",
            max_evals=1500,
            seed=seed,
        )
        if result.success:
            assert result.x == pytest.approx([1, -np.log(2), 0], abs=1e-3)
        else:
            assert result.status is Status.DIVERGED and "x[0] and x[2] run off together" in result.message


@pytest.mark.parametrize("combine", ["squares", None])
def test_a_variable_without_effect_or_bounds_stays_in_sight_and_is_returned_to_its_start(combine):
    def fun(x):
        return decay(x) if combine else decay(x) @ decay(x)

    for seed in range(5):
        result = minimize(fun, [4, 2, 0.5, 7], combine=combine, seed=seed)
        assert result.success and result.no_effect == [3] and result.x[3] == 7
        assert abs(result.history.x[:, 3]).max() <= 7e6


def test_an_effect_that_noise_may_hide_beyond_the_farthest_move_is_no_success():
    result = minimize(noisy(lambda x: (x[0] - 3) ** 2 + (x[1] / 1e12 - 1) ** 2, 1e-3, 0), [1, 0], seed=0)
    assert result.status is Status.STALLED and result.no_effect == [1] and "give bounds" in result.message


def test_an_effect_that_is_still_faint_at_the_farthest_move_is_no_success():
    result = minimize(lambda x: (x[0] - 3) ** 2 + (x[1] / 1e17 - 1) ** 2, [1, 0], seed=0)
    assert result.status is Status.STALLED and result.no_effect == [1]


def test_a_robust_fit_that_rounding_stops_is_a_success():
    for seed in range(5):
        assert least_squares(lambda x: decay(x.round(6)), [4, 2, 0.5], loss="soft_l1", seed=seed).success


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3))).Q


def test_a_claim_in_a_valley_that_is_sharp_in_two_directions_is_not_confirmed():
    def gorge(x):
        v = TURN @ x
        return abs(v[0]) + 30 * abs(v[1:] - v[0] ** 2 / 2).sum()

    for seed in range(10):
        optimizer = VRPOptimizer(TURN.T @ [1, 0.5, 0.5], method=Puppet(), max_evals=300, seed=seed)
        fun = noisy(gorge, 1e-3, seed)
        strings(advance(optimizer, fun, 1)).claim = Verdict.NOISE_FLOOR
        assert not finish(optimizer, fun).success


def test_a_noisy_fit_on_the_slope_of_a_narrow_funnel_is_rarely_a_success():
    def funnel(x, rng):
        return np.arcsinh(1e5 * np.array([[0.8, 0.6], [-0.6, 0.8]]) @ (x - 1)) + 1e-2 * rng.normal(size=2)

    false = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        result = minimize(
            lambda x, rng=rng: funnel(x, rng), [2, 3], combine="squares", max_evals=400, seed=seed
        )
        false += result.success and result.fun >= 1
    assert false <= 2  # It happens in one run of 30.


def test_a_claim_at_a_vertex_is_confirmed():
    optimizer = VRPOptimizer(np.ones(3), method=Puppet(), max_evals=300, seed=0)

    def vertex(x):
        return 1 + abs(TURN @ (x - 1)).sum()

    strings(advance(optimizer, vertex, 1)).claim = Verdict.NOISE_FLOOR
    assert finish(optimizer, vertex).success


def test_the_corners_of_many_rounded_variables_take_little_memory():
    import tracemalloc

    optimizer = VRPOptimizer(np.ones(120), method=Puppet(), seed=0)

    def cells(x):
        return float(np.square(x.round(2) - 1).sum())

    strings(advance(optimizer, cells, 1)).claim = Verdict.X_TOLERANCE
    tracemalloc.start()
    try:
        assert finish(optimizer, cells).success
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak - kept < 20e6  # All 86,000 corners at once would take 80 MB.


def test_a_large_fit_of_exact_data_does_not_chase_rounding():
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(120, 40)), rng.normal(size=40)
    for seed in range(3):
        result = minimize(
            lambda x: np.tanh(matrix @ (x - truth) / 40), np.zeros(40), 1, combine="squares", seed=seed
        )
        assert result.success and result.nfev < 70 and result.x == pytest.approx(truth, abs=1e-5)
