"""Residuals with entries that are masked, or never finite."""

import numpy as np
import pytest

from vrpopt import Status, VRPOptimizer, least_squares, minimize

TIMES = np.arange(5.0)
READINGS = np.array([1, 3, np.nan, 7, 9])


def masked(x):
    return x[0] + x[1] * TIMES - np.ma.masked_invalid(READINGS)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_a_masked_residual_is_left_out(loss):
    fit = least_squares(masked, [3, 1], loss=loss, seed=0)
    assert fit.success and not fit.history.failed.any()
    assert fit.x == pytest.approx([1, 2], abs=1e-4)
    assert fit.fun[2] == 0 and not fit.jac[2].any()


def test_constraints_are_evaluated_beside_masked_residuals():
    limit = {"type": "ineq", "fun": lambda x: 1.5 - x[1]}
    result = minimize(masked, [3, 1], combine="squares", constraints=limit, seed=0)
    assert result.x == pytest.approx([2, 1.5], abs=1e-3)


def test_a_mask_that_changes_is_a_failure_also_after_resuming(tmp_path):
    options = {"combine": "squares", "checkpoint": tmp_path / "fit"}
    with VRPOptimizer([0], **options) as optimizer:
        optimizer.tell([0], np.ma.masked_all(3))
        optimizer.tell([1], np.ma.array([1, 2, 3], mask=[0, 1, 0]))
    with VRPOptimizer([0], **options) as optimizer:
        for x, mask in enumerate([[0, 1, 0], [0, 1, 1], [1, 0, 0], [0, 0, 0]], 2):
            optimizer.tell([x], np.ma.array([1, 2, 2], mask=mask))
        np.testing.assert_array_equal(optimizer.history.fun, [np.nan, 10, 5, np.nan, np.nan, np.nan])
        assert "other residuals are masked" in optimizer.history[-1].notes["error"]


def test_a_warm_start_from_a_history_goes_with_masked_residuals():
    history = minimize(masked, [3, 1], combine="squares", max_evals=3, seed=0).history
    optimizer = VRPOptimizer([3, 1], combine="squares")
    optimizer.tell(history.x, history.outputs)
    optimizer.tell([1, 2], masked([1, 2]))
    assert optimizer.result.fun == 0


@pytest.mark.parametrize(
    ("fun", "combine"), [(lambda x: masked(x).filled(np.nan), "squares"), (masked, "max")]
)
def test_an_output_that_is_never_finite_is_named_soon(fun, combine):
    result = minimize(fun, [3, 1], combine=combine, seed=0)
    assert (result.status, result.nfev) == (Status.ALL_FAILED, 5)
    assert "outputs at [2] were NaN" in result.message


def test_gaps_that_depend_on_the_point_leave_the_search_its_time():
    optimizer = VRPOptimizer([0], combine="squares")
    for x in range(6):
        optimizer.tell([x], [1, np.nan if x % 2 else 1, np.nan])
    assert not optimizer.done
