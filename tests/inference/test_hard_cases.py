"""Fits on which the error bars of a plain straight line are wrong."""

import numpy as np
import pytest
from scipy.optimize import least_squares as exact_least_squares

from vrpopt import Variable, error_bars, least_squares, minimize

TIMES = np.linspace(1, 10, 30)


def fit(residuals, start, **options):
    return minimize(residuals, start, combine="squares", measure_hess=True, seed=0, **options)


@pytest.mark.parametrize("first", ["quiet", 0.01])
def test_each_group_has_a_level_of_its_own(first):
    noise = np.random.default_rng(0).normal(size=(2, 30)) * [[0.01], [10]]
    result = fit(
        lambda x: (x[:, None] - [[2], [3]]) * TIMES + noise, [1, 1], sigma=[[first] * 30, ["loud"] * 30]
    )
    levels = np.sqrt(np.square(result.outputs).sum(axis=1) / 29)
    levels[0] = levels[0] if first == "quiet" else first
    bars = error_bars(result)
    assert bars.reliable and bars.errors == pytest.approx(levels / np.linalg.norm(TIMES), rel=1e-3)
    assert bars.levels["loud"] == pytest.approx(levels[1], rel=1e-3)


def test_a_loss_of_a_tiny_scale_has_the_error_of_a_median():
    readings = np.array([-1.5, -0.8, -0.3, 0, 0.4, 0.7, 1.6])
    bars = error_bars(least_squares(lambda a: a - readings, [1.0], loss="huber", f_scale=1e-4), "squares")
    assert 0.35 < bars.errors[0] < 0.55


@pytest.mark.parametrize(
    ("loss", "scale"), [("huber", 0.1), ("huber", 1.3), ("soft_l1", 0.5), ("cauchy", 1.5), ("arctan", 2.5)]
)
def test_the_errors_under_a_loss_are_the_scatter_of_its_estimates(loss, scale):
    rng, times = np.random.default_rng(0), np.linspace(-1, 1, 40)
    sets = rng.normal(size=(300, 40)) * np.where(rng.random((300, 40)) < 0.1, 8, 1)

    def line(readings):
        return lambda x: x[0] + x[1] * times - readings

    options = {"x0": [0.1, 0.1], "loss": loss, "f_scale": scale}
    scatter = np.std([exact_least_squares(line(each), **options).x for each in sets], axis=0)
    claimed = [error_bars(least_squares(line(each), **options), "squares").errors for each in sets[:12]]
    assert np.mean(claimed, axis=0) == pytest.approx(scatter, rel=0.25)


def test_a_bound_that_holds_nothing_determines_nothing():
    bars = error_bars(fit(lambda x: x.sum() - np.array([0.9, 1, 1.1]), [3, 0], bounds=[(0, None)] * 2))
    assert bars.undetermined == [(0, 1)] and not bars.reliable and np.isinf(bars.errors).all()


def test_a_weak_partner_is_undetermined_too():
    bars = error_bars(fit(lambda x: x[0] + x[1] / 1000 - np.array([0.9, 1, 1.1]), [3, 1]))
    assert bars.undetermined == [(0, 1)] and not bars.reliable


def test_a_slope_over_dates_is_determined():
    times, readings = 1.66e9 + np.arange(5), np.array([0.1, 0.9, 2.05, 2.85, 4.1])
    result = fit(lambda x: x[0] + x[1] * times - readings, [0, 1])
    assert result.x[1] == pytest.approx(0.995, abs=0.005)
    assert error_bars(result).errors[1] == pytest.approx(0.0427, rel=0.05)


def test_residuals_with_a_weight_of_zero_are_no_data():
    readings = 2 * TIMES + np.random.default_rng(0).normal(size=30)
    kept = TIMES < 4
    padded = error_bars(fit(lambda x: kept * (x * TIMES - readings), [1]), "squares")
    assert padded.errors == pytest.approx(
        error_bars(fit(lambda x: (x * TIMES - readings)[kept], [1])).errors, rel=1e-3
    )


def test_a_log_variable_has_an_interval_on_its_own_scale():
    start = {f"k{i}": Variable(1, 1.0, 1e3, log=True) for i in range(9)} | {
        "wide": Variable(1, 1e-3, log=True)
    }
    bars = error_bars(fit(lambda p: np.log(np.array(list(p.values())) / 2.5), start, sigma=1.2))
    assert bars.interval(0.95)["wide"] == pytest.approx(2.5 * np.exp([-1.96 * 1.2, 1.96 * 1.2]), rel=0.01)
    assert "×/÷ 3.32" in str(bars) and "wide" not in bars.message
    assert bars.message.count("within one error of a bound") == 1


def test_a_variable_at_a_bound_has_a_one_sided_limit():
    bars = error_bars(fit(lambda x: [x[0] - 2, x[1] + 1], [1, 1], bounds=[(None, None), (0, None)], sigma=1))
    assert bars.reliable and bars.interval(0.95)[1] == pytest.approx([0, np.hypot(1, 1.645) - 1], abs=1e-3)
    assert "at a bound, 95% below 0.925" in str(bars) and np.isnan(bars.correlation[0, 1])


def test_a_bound_that_holds_weakly_spoils_the_other_errors():
    result = fit(
        lambda x: [x[0] + x[1] - 2, (x[1] + 1) / 10], [1, 1], bounds=[(None, None), (0, None)], sigma=1
    )
    bars = error_bars(result)
    assert not bars.reliable and "allow x[1] to leave the bound" in bars.message


@pytest.mark.parametrize("seed", range(5))
def test_a_likelihood_with_a_flat_direction_has_the_other_errors(seed):
    result = minimize(
        lambda x: ((x[0] - 1) / 0.2) ** 2 / 2 + (x[1] + x[2] - 3) ** 2,
        [2, 1, 1],
        measure_hess=True,
        seed=seed,
    )
    bars = error_bars(result, "nll")
    assert (
        bars.errors[0] == pytest.approx(0.2, rel=0.01) and bars.undetermined == [(1, 2)] and not bars.reliable
    )
