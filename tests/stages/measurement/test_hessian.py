import copy
import json
import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, rosen, rosen_hess
from scipy.stats import ortho_group

from tests.support import Puppet, advance, all_distinct, curvature_error, finish, rotated_hessian, strings
from vrpopt import Status, Variable, VRPOptimizer, minimize
from vrpopt.core.protocol import Estimate

HESSIAN = rotated_hessian([1, 10, 100, 1000])
CENTRE = np.array([1.0, -2.0, 0.5, 3.0])


def quadratic(x):
    return 7 + (x - CENTRE) @ HESSIAN @ (x - CENTRE) / 2


def about_to_measure(fun, x0, step=0.3, **options):
    """An optimizer whose search ends at its start, so that its method has learned nothing."""
    target = -1e300 if options.get("maximize") else 1e300
    options = {"method": "fixed", "seed": 0, "target": target, "measure_hess": True} | options
    optimizer = VRPOptimizer(x0, step, **options)
    optimizer.tell(optimizer.result.x, fun(optimizer.result.x))
    return optimizer


def measured(fun, x0, step=0.3, **options):
    return finish(about_to_measure(fun, x0, step, **options), fun)


def assert_right(result, truth=HESSIAN, tolerance=0.1):
    assert result.hess_reliable, result.hess_message
    assert curvature_error(result.hess, truth) < tolerance


def count_right(cases, x0, step=0.3):
    """Of these functions with their Hessians, how many are measured reliably. None may be so and wrong."""
    results = [(measured(fun, x0, step, seed=seed), truth) for seed, (fun, truth) in enumerate(cases)]
    errors = [curvature_error(result.hess, truth) for result, truth in results if result.hess_reliable]
    assert max(errors, default=0) < 0.1
    return len(errors)


def test_a_best_point_that_moves_down_a_quartic_leaves_the_measurement_behind():
    def quartic(x):
        return float(f"{100 * x[0] ** 2 + x[1] ** 4:.5e}")

    for start in np.geomspace(1e-4, 1e-2, 15):
        result = measured(quartic, [0, start])
        truth = np.diag([200, 12 * result.x[1] ** 2])
        assert not result.hess_reliable or curvature_error(result.hess, truth) < 0.1


@pytest.mark.parametrize("n", [1, 2, 8])
def test_a_smooth_function_takes_little_more_than_two_rounds(n):
    truth = rotated_hessian(np.linspace(1, 2, n))
    result = measured(lambda x: x @ truth @ x / 2 + np.sum(x**3), np.zeros(n))
    assert_right(result, truth, 1e-3)
    assert result.nfev <= 1 + 8 + n * (n + 3)
    np.testing.assert_allclose(result.hess @ result.hess_inv, np.eye(n), atol=1e-9)


def test_soft_directions_are_right_beside_stiff_ones():
    truth = rotated_hessian(np.logspace(0, 10, 5))
    root = np.linalg.cholesky(truth)
    assert_right(measured(lambda x: np.sum((x @ root) ** 2) / 2, np.zeros(5)), truth)


@pytest.mark.parametrize("step", [1e-2, 100])
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_scales_do_not_matter(step, scale):
    cases = [(lambda x: scale * rosen(x), scale * rosen_hess(np.ones(3)))] * 20
    assert count_right(cases, np.ones(3), step) >= 12  # With the long step, 85 in 100 are confirmed.


@pytest.mark.parametrize(
    ("kind", "least"), [("noise", 15), ("six digits", 15), ("single precision", 15), ("rounded input", 9)]
)
def test_steps_are_sized_to_the_noise(kind, least):
    """Of 100 rotations, 75 are confirmed with rounded inputs, and 95 or more with the other flaws."""
    rng = np.random.default_rng(0)

    def flawed(hessian, x):
        x = (x.round(5) if kind == "rounded input" else x) - CENTRE
        value = 7 + x @ hessian @ x / 2 + 1e-4 * rng.normal() * (kind == "noise")
        printed = {"six digits": float(f"{value:.5e}"), "single precision": float(np.float32(value))}
        return printed.get(kind, value)

    hessians = [axes @ HESSIAN @ axes.T for axes in ortho_group.rvs(4, 20, random_state=rng)]
    assert count_right([(partial(flawed, each), each) for each in hessians], CENTRE) >= least


def test_points_may_lose_digits_on_their_way():
    optimizer = about_to_measure(quadratic, CENTRE)
    while not optimizer.done:
        x = optimizer.ask().round(5)
        optimizer.tell(x, quadratic(x))
    assert_right(optimizer.result)


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.abs(x).sum(),
        lambda x: x[0] ** 4 + x[1:] @ x[1:],
        lambda x: abs(x[0]) ** 1.5 + x[1:] @ x[1:],
        lambda x: 1 + x[1:] @ x[1:],
        lambda x: (x[0] - x[-1]) ** 2 + x[1:-1] @ x[1:-1],
        lambda x: math.sin(1e13 * x.sum()) * 0.1 + 1,
        lambda x: x @ x if x[0] >= 0 else math.nan,
        lambda x: x @ x if x[0] >= 0 else 1e300,
    ],
    ids=["kink", "quartic", "cusp", "idle variable", "valley floor", "noise", "failing side", "penalty"],
)
def test_no_hessian_is_vouched_for_where_there_is_none(fun, n):
    result = measured(fun, np.zeros(n))
    assert not result.hess_reliable
    assert "Set measure_hess" not in result.hess_message
    assert result.nfev < 250


def test_a_saddle_has_a_hessian_but_no_inverse():
    result = measured(lambda x: x[0] ** 2 - x[1] ** 2, np.zeros(2))
    assert_right(result, np.diag([2.0, -2.0]))
    assert result.hess_inv is None
    assert "does not describe a minimum" in result.hess_message


def test_units_logs_fixed_variables_and_maximize():
    def fun(x):
        r, c = x["R"] / 1e3 - 1, x["C"] / 1e-9 - 2
        return 5 - x["k"] * (r * r + r * c + c * c)

    x0 = {"R": Variable(1e3, log=True), "k": Variable(3, 3, 3), "C": 2e-9}
    result = measured(fun, x0, None, maximize=True)
    truth = -3 * np.array([[2e-6, 1e6], [1e6, 2e18]])
    assert result.hess_reliable
    np.testing.assert_allclose(result.hess[::2, ::2], truth, rtol=0.01)
    np.testing.assert_allclose(result.hess_inv[::2, ::2], np.linalg.inv(truth), rtol=0.01)
    assert np.isnan(result.hess[1]).all()
    assert not result.hess_inv[1].any()


def test_the_methods_estimate_is_converted_and_never_reliable():
    x0 = [Variable(100, step=100, log=True), Variable(3, 3, 3), Variable(1, step=2)]
    optimizer = advance(VRPOptimizer(x0, method=Puppet(), maximize=True), sum, 1)
    assert optimizer.result.hess is None
    strings(optimizer).belief = Estimate(np.eye(2), hessian=np.array([[2.0, 1], [1, 8]]))
    result, slope = optimizer.result, 100 * math.log(2)
    expected = -np.array([[2 / slope**2, 0.5 / slope], [0.5 / slope, 2]])
    np.testing.assert_allclose(result.hess[::2, ::2], expected)
    np.testing.assert_allclose(result.hess_inv[::2, ::2], np.linalg.inv(expected))
    assert not result.hess_reliable
    assert "rough" in result.hess_message


def test_a_method_that_is_badly_wrong_does_not_mislead_the_measurement():
    optimizer = VRPOptimizer(CENTRE, method=Puppet(), target=8, measure_hess=True, seed=0)
    strings(optimizer).belief = Estimate(np.eye(4), hessian=np.diag([1e6, -1, 1e-3, 0]))
    assert_right(finish(optimizer, quadratic))


def test_bounds_hold_exactly_and_a_variable_on_one_is_held():
    lower, upper = CENTRE - [0, 1, 1e-5, 1], CENTRE + 1
    result = measured(lambda x: quadratic(x) + x[0], CENTRE, bounds=list(zip(lower, upper, strict=True)))
    assert (result.history.x >= lower).all()
    assert (result.history.x[:, 0] == CENTRE[0]).all()
    assert result.hess_reliable
    assert np.isnan(result.hess[0]).all()
    assert curvature_error(result.hess[1:, 1:], HESSIAN[1:, 1:]) < 0.1


def test_grids_and_linear_constraints_hold():
    rows = LinearConstraint([[1, 1, 0, 0], [0, 1, 1, 0]], [-1, -np.inf], [-1, -1.499])
    x0 = [*CENTRE[:3], Variable(3, integer=True)]
    result = measured(quadratic, x0, method=Puppet(), linear_constraints=rows)
    points = result.history.x
    np.testing.assert_allclose(points[:, 0] + points[:, 1], -1, rtol=1e-14)
    assert (points[:, 1] + points[:, 2] <= -1.499).all()
    assert (points[:, 3] == 3).all()
    plane = np.array([[1, -1, 0, 0], [0, 0, 1, 0]]).T
    assert result.hess_reliable
    expected = plane @ np.linalg.inv(plane.T @ HESSIAN @ plane) @ plane.T
    np.testing.assert_allclose(result.hess_inv, expected, atol=0.01 * expected.max())


def test_nothing_is_spent_in_a_corner():
    result = measured(sum, np.zeros(2), bounds=[(0, 1)] * 2)
    assert (result.nfev, result.hess) == (1, None)
    assert "at a bound" in result.hess_message


@pytest.mark.parametrize("in_flight", [1, 7, 40])
def test_any_order_with_failed_lost_and_abandoned_points(in_flight):
    optimizer, rng, out = about_to_measure(quadratic, CENTRE), np.random.default_rng(in_flight), []
    while not optimizer.done:
        out += list(optimizer.ask(in_flight - len(out)))
        x, fate = out.pop(rng.integers(len(out))), rng.random()
        if fate < 0.05:
            optimizer.abandon(x)
        elif fate > 0.1:
            optimizer.tell(x, quadratic(x) if fate > 0.2 else None)
    assert_right(optimizer.result)
    assert all_distinct([*optimizer.history.x, *optimizer.pending])


def test_workers_wait_and_spend_no_more_than_one():
    threads = set()

    def fun(x):
        threads.add(threading.get_ident())
        return quadratic(x)

    def spent(**options):
        result = minimize(fun, CENTRE, 0.3, method="fixed", target=8, measure_hess=True, seed=0, **options)
        assert_right(result)
        return result.nfev

    with ThreadPoolExecutor(16) as pool:
        assert spent(executor=pool) <= spent() + 16  # the search's own first points
    assert len(threads) > 1


@pytest.mark.parametrize("budget", [2, 9, 30])
def test_the_budget_holds_and_a_larger_one_finishes_the_work(budget):
    optimizer = about_to_measure(quadratic, CENTRE, max_evals=budget)
    result = finish(optimizer, quadratic)
    assert (result.nfev, result.status, result.hess_reliable) == (budget, Status.TARGET, False)
    assert "not finished" in result.hess_message
    optimizer.measure_hess(max_evals=500)
    assert np.array_equal(finish(optimizer, quadratic).history.x, measured(quadratic, CENTRE).history.x)


def test_a_budget_too_small_to_share_goes_to_the_search():
    result = minimize(quadratic, np.zeros(4), method="fixed", max_evals=40, measure_hess=True, seed=0)
    assert np.array_equal(result.x, minimize(quadratic, np.zeros(4), method="fixed", max_evals=40, seed=0).x)
    assert "if the limits leave room" in result.hess_message


def test_a_search_that_does_not_converge_leaves_room():
    result = minimize(quadratic, np.zeros(4), method="fixed", max_evals=300, measure_hess=True, seed=0)
    assert_right(result)
    assert result.status is Status.MAX_EVALS
    assert result.nfev <= 300


def test_the_search_is_the_same_and_keeps_its_verdict():
    optimizer = VRPOptimizer(np.zeros(4), seed=0)
    before = finish(optimizer, quadratic)
    assert not before.hess_reliable
    optimizer.measure_hess()
    assert "being measured" in optimizer.result.message
    after = finish(optimizer, quadratic)
    assert_right(after)
    assert after.status is before.status
    at_once = minimize(quadratic, np.zeros(4), seed=0, measure_hess=True)
    assert np.array_equal(at_once.history.x, after.history.x)


def test_a_better_point_elsewhere_is_measured_anew():
    def two_wells(x):
        return min(1 + x @ x, 4 * (x - 5) @ (x - 5))

    for stop in (3, 100):
        optimizer = about_to_measure(two_wells, np.zeros(2))
        while not optimizer.done and len(optimizer.history) < stop:
            advance(optimizer, two_wells, 1)
        optimizer.tell([5, 5], 0)
        assert not optimizer.result.hess_reliable
        assert_right(finish(optimizer, two_wells), 8 * np.eye(2))


@pytest.mark.parametrize("way", ["pickle", "snapshot", "replay"])
def test_a_measurement_continues_exactly(way, tmp_path):
    optimizer, path = advance(about_to_measure(quadratic, CENTRE), quadratic, 21), tmp_path / "run"
    out = optimizer.ask(3)
    optimizer.save(path)
    if way == "replay":
        path.with_name("run.state").unlink()
    other = pickle.loads(pickle.dumps(optimizer)) if way == "pickle" else VRPOptimizer.load(path)
    for each in (optimizer, other):
        each.tell(out, [quadratic(x) for x in out])
        finish(each, quadratic)
    assert np.array_equal(other.history.x, optimizer.history.x)
    assert np.array_equal(other.result.hess, optimizer.result.hess)
    assert_right(copy.deepcopy(other.result))


def test_a_script_that_is_run_again_goes_on_and_repeats_nothing(tmp_path):
    def script(evaluations, **options):
        with about_to_measure(
            quadratic, CENTRE, measure_hess=False, checkpoint=tmp_path / "run", **options
        ) as run:
            run.measure_hess()
            return advance(run, quadratic, evaluations).result if evaluations else finish(run, quadratic)

    script(25)
    assert np.array_equal(script(0).history.x, (whole := measured(quadratic, CENTRE)).history.x)
    again = script(0, method="corr")  # the method starts anew, and the finding stays
    assert again.nfev == whole.nfev
    assert_right(again)
    events = map(json.loads, (tmp_path / "run").read_text().splitlines()[1:])
    (record,) = (event for event in events if event["event"] == "measured")
    steps = np.array(record["steps"])
    assert curvature_error(np.array(record["differences"]), steps @ HESSIAN @ steps.T) < 0.1


def test_another_method_in_mid_measurement_begins_it_again(tmp_path):
    with about_to_measure(quadratic, CENTRE, checkpoint=tmp_path / "run") as optimizer:
        advance(optimizer, quadratic, 12).ask()
    with about_to_measure(quadratic, CENTRE, checkpoint=tmp_path / "run", method="corr") as optimizer:
        assert_right(finish(optimizer, quadratic))
    assert all_distinct(optimizer.history.x)
