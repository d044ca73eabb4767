import copy
import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.stats import norm

from tests.support import noisy
from vrpopt import Status, Variable, VRPOptimizer, minimize
from vrpopt.methods.model.strategies.global_search.global_model import expected_improvement

BOX = [(-2, 2)] * 2
# Each variable has a well near -1 and a shallower one near 1, at the outer roots of the derivative.
DEEP, _, SHALLOW = np.sort(np.roots([4, 0, -4, 0.3]))
WELLS = np.array([[DEEP, DEEP], [DEEP, SHALLOW], [SHALLOW, DEEP], [SHALLOW, SHALLOW]])


def wells(x):
    return float(np.array([1, 1.5]) @ ((x**2 - 1) ** 2 + 0.3 * x))


def search(f=wells, x0=(1.2, 0.8), **options):
    return minimize(f, x0, **{"bounds": BOX, "search": "global", "max_evals": 400, "seed": 0} | options)


def test_it_lists_each_minimum_once_and_the_best_first():
    result = search(max_evals=900)
    assert result.nfev == 900
    assert result.success
    assert result.status is Status.MAX_EVALS
    np.testing.assert_allclose([each.x for each in result.minima], WELLS[[0, 2, 1, 3]], atol=5e-3)
    assert [each.fun for each in result.minima] == [wells(each.x) for each in result.minima]
    assert (result.minima[0].x == result.x).all()
    assert result.minima[0].count > 1
    assert "4 local minima" in result.message
    assert "A better one may exist" in result.message
    assert "global" not in result.message
    assert "minima: " in repr(result)


def test_a_local_search_lists_the_minimum_that_it_converged_to():
    (minimum,) = minimize(wells, [1.2, 0.8], seed=0).minima
    np.testing.assert_allclose(minimum.x, WELLS[3], atol=1e-5)
    assert minimize(wells, [1.2, 0.8], max_evals=5).minima == []


def test_too_small_a_budget_is_no_success():
    result = search(max_evals=8)
    assert not result.success
    assert result.minima == []
    assert "not converged" in result.message


def test_a_curved_valley_is_one_minimum():
    result = search(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], max_evals=700)
    assert len(result.minima) == 1
    assert result.fun < 1e-12


def test_it_follows_the_trend_of_a_rugged_function():
    def ackley(x):
        x = x - 7
        return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.cos(2 * np.pi * x).mean())

    # Its 60⁴ basins are each 1 wide.
    result = search(ackley, [-20] * 4, bounds=[(-30, 30)] * 4, max_evals=800)
    np.testing.assert_allclose(result.x, 7, atol=0.2)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"bounds": None}, r"finite lower and upper bound.*x\[0\], x\[1\] lack"),
        ({"bounds": [(-2, 2), (0, None)]}, r"x\[1\] lacks"),
        ({"max_evals": None}, "needs max_evals or max_time"),
        ({"search": "Global"}, '"local" or "global"'),
        ({"method": "store"}, "local search"),
    ],
)
def test_it_says_what_is_missing(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        search(**options)


def test_names_logarithms_and_maxima():
    x0 = {"a": Variable(1.0, -2, 2), "b": Variable(2.0, 0.1, 10, log=True), "c": Variable(3.0, 3, 3)}
    result = search(lambda p: -wells(np.array([p["a"], np.log(p["b"])])), x0, bounds=None, maximize=True)
    assert result.minima[0].x == pytest.approx({"a": DEEP, "b": np.exp(DEEP), "c": 3}, abs=1e-4)
    assert result.minima[0].fun == result.fun > result.minima[1].fun
    assert "maxima" in result.message


def test_outputs():
    times = np.linspace(0, 3, 30)
    result = search(
        lambda x: x[0] * np.sin(x[1] * times) - 2 * np.sin(7 * times),
        [1, 2],
        bounds=[(0.5, 3), (1, 10)],
        combine="squares",
        max_evals=200,
    )
    np.testing.assert_allclose(result.x, [2, 7], atol=1e-6)
    assert result.jac.shape == (30, 2)


@pytest.mark.parametrize(
    ("constraint", "best"),
    [
        (NonlinearConstraint(lambda x: x[0] + x[1], -0.5, np.inf), WELLS[2]),
        (LinearConstraint([[1, 1]], -0.5, np.inf), WELLS[2]),
        (LinearConstraint([[1, -1]], 0, 0), WELLS[0]),
        (NonlinearConstraint(lambda x: x @ x, 2 * DEEP**2, 2 * DEEP**2), WELLS[0]),
    ],
)
def test_constraints(constraint, best):
    result = search(constraints=constraint, max_evals=300)
    np.testing.assert_allclose(result.minima[0].x, best, atol=1e-3)
    linear = isinstance(constraint, LinearConstraint)
    for x in result.history.x if linear else [each.x for each in result.minima]:
        value = constraint.A @ x if linear else constraint.fun(x)
        assert constraint.lb - 1e-6 <= value <= constraint.ub + 1e-6


def test_stepped_variables():
    x0 = [Variable(5, -10, 10, integer=True), Variable(0.8, -2, 2)]
    result = search(lambda x: wells(x / [5, 1]), x0, bounds=None)
    np.testing.assert_allclose(result.minima[0].x, [-5, DEEP], atol=1e-4)
    assert (result.history.x[:, 0] % 1 == 0).all()
    assert all(abs(each.x[0]) == 5 for each in result.minima)


def test_a_small_grid_is_exhausted():
    result = search(x0=[Variable(1, -2, 2, integer=True)] * 2, bounds=None)
    assert (result.status, result.nfev, result.x.tolist()) == (Status.EXHAUSTED, 25, [-1, -1])


def test_failures_around_the_start_and_at_random():
    rng = np.random.default_rng(0)
    result = search(lambda x: None if x.sum() > 0.5 or rng.random() < 0.1 else wells(x))
    np.testing.assert_allclose(result.x, WELLS[0], atol=1e-4)


def test_noise_makes_no_extra_minima():
    results = [search(noisy(wells, 0.01, seed), max_evals=1200, seed=seed) for seed in range(5)]
    for result in results:
        nearest = [abs(WELLS - each.x).max(axis=1).argmin() for each in result.minima]
        assert nearest[0] == 0
        assert len(set(nearest)) == len(nearest)
    # One run in ten is out by more than this.
    assert np.median([result.noise or 0 for result in results]) == pytest.approx(0.01, rel=0.6)


def test_a_flat_floor_under_noise_is_one_minimum():
    runs = [search(noisy(lambda x: (x @ x) ** 2, 0.1, seed), max_evals=800, seed=seed) for seed in range(15)]
    assert sum(len(run.minima) == 1 for run in runs) >= 13
    assert sum(len(run.minima) > 1 for run in runs) <= 1


def test_a_plateau_is_searched_to_the_end_of_the_budget():
    assert search(lambda x: min(0.0, (x + 1.3) @ (x + 1.3) - 0.05), max_evals=600).fun == pytest.approx(-0.05)
    result = search(lambda x: 1.0, max_evals=150)
    assert (result.status, result.nfev, result.success) == (Status.FLAT, 150, False)


def test_a_better_point_from_elsewhere_is_descended_from():
    def needle(x):
        return min(wells(x), 1e4 * (x - 0.123) @ (x - 0.123) - 5)

    optimizer = VRPOptimizer([1.2, 0.8], bounds=BOX, search="global", max_evals=300, seed=0)
    optimizer.tell([3.0, 3.0], 100.0)
    while not optimizer.done:
        x = np.array([0.13, 0.12]) if len(optimizer.history) == 100 else optimizer.ask()
        optimizer.tell(x, needle(x))
    assert optimizer.result.fun == pytest.approx(-5)


def test_many_workers_need_few_rounds():
    optimizer = VRPOptimizer([1.2, 0.8], bounds=BOX, search="global", max_evals=32 * 20, seed=0)
    while not optimizer.done:
        xs = optimizer.ask(32)
        optimizer.tell(xs, [wells(x) for x in xs])
    np.testing.assert_allclose(optimizer.result.x, WELLS[0], atol=1e-4)


def advance(optimizer, steps):
    """Keeps five points pending, tells them out of order, and abandons some."""
    for _ in range(steps):
        optimizer.ask(5 - len(optimizer.pending))
        x = optimizer.pending[len(optimizer.history) % 3]
        if int(abs(x[0]) * 1e6) % 17 == 1:
            optimizer.abandon(x)
        else:
            optimizer.tell(x, wells(x) + 0.2 * np.sin(20 * x).sum())
    return optimizer.history.x.tolist(), [(each.fun, each.count) for each in optimizer.result.minima]


def test_it_resumes_exactly(tmp_path):
    optimizer = VRPOptimizer([1.2, 0.8], bounds=BOX, search="global", max_evals=1000, seed=0)
    for steps in (3, 200):
        advance(optimizer, steps)
        optimizer.save(path := tmp_path / "run.jsonl")
        twins = [copy.copy(optimizer), pickle.loads(pickle.dumps(optimizer)), VRPOptimizer.load(path)]
        (tmp_path / "run.jsonl.state").unlink()
        twins.append(VRPOptimizer.load(path))
        expected = advance(optimizer, 80)
        assert all(advance(twin, 80) == expected for twin in twins)


def test_a_local_run_goes_on_as_a_global_one_and_back(tmp_path):
    path = tmp_path / "run.jsonl"
    local = search(search="local", checkpoint=path)
    np.testing.assert_allclose(local.x, WELLS[3], atol=1e-4)
    result = search(checkpoint=path)
    assert result.nfev == 400
    assert (result.history.x[: local.nfev] == local.history.x).all()
    np.testing.assert_allclose(result.x, WELLS[0], atol=1e-4)
    assert search(search="local", checkpoint=path, max_evals=1000).nfev < 1000


def test_the_hessian_is_measured_at_the_best_minimum():
    result = search(measure_hess=True)
    assert result.hess_reliable
    np.testing.assert_allclose(result.hess, np.diag([1, 1.5]) * (12 * DEEP**2 - 4), atol=0.05)
    assert result.minima[0].fun == result.fun


@pytest.mark.parametrize("step", [1e-9, 1e-3])
def test_a_tiny_step_does_not_hold_it_back(step):
    result = search(step=[step, 0.5], max_evals=300)
    np.testing.assert_allclose(result.minima[0].x, WELLS[0], atol=1e-3)
    assert (result.minima[0].x == result.x).all()
    assert all(each.fun == pytest.approx(wells(each.x)) for each in result.minima)


def test_one_variable_that_mostly_fails():
    result = search(lambda x: np.sin(40 * x[0]) + x[0] if x[0] > 1.72 else None, [1.9], bounds=[(-2, 2)])
    assert result.x[0] == pytest.approx(23.5 * np.pi / 40, abs=2e-3)


def test_a_short_budget_is_not_spent_on_the_basin_of_the_start():
    gaps = [search(max_evals=50, seed=seed).fun - wells(WELLS[0]) for seed in range(9)]
    assert np.median(gaps) < 1e-4


def test_a_short_run_can_be_extended_and_resumes_exactly(tmp_path):
    short = search(max_evals=30, checkpoint=(path := tmp_path / "run.jsonl"))
    longer = search(max_evals=120, checkpoint=path)
    assert (longer.history.x[:30] == short.history.x).all()
    np.testing.assert_allclose(longer.x, WELLS[0], atol=1e-3)
    (tmp_path / "run.jsonl.state").unlink()
    replayed = VRPOptimizer.load(path).result
    assert [each.fun for each in replayed.minima] == [each.fun for each in longer.minima] != []


@pytest.mark.parametrize("as_flag", [False, True], ids=["failures", "a flag"])
def test_explorers_keep_out_of_where_evaluations_fail(as_flag):
    optimizer = VRPOptimizer(
        [-1.5, 0.8], bounds=BOX, search="global", max_evals=200, n_constraints=int(as_flag), seed=0
    )
    while not optimizer.done:
        beyond = (x := optimizer.ask())[0] > -0.6
        if len(optimizer.history) == 60:
            twin = pickle.loads(pickle.dumps(optimizer))
            assert (copy.copy(optimizer).ask(6) == twin.ask(6)).all()
        if as_flag:
            optimizer.tell(x, wells(x), constraints=[float(beyond)])
        else:
            optimizer.tell(x, None if beyond else wells(x))
    np.testing.assert_allclose(optimizer.result.x, WELLS[0], atol=1e-3)
    assert np.mean(optimizer.history.x[:, 0] > 0) < 0.25  # That is half of the box. Up to 0.13 was seen.


def test_the_expected_improvement_is_its_integral():
    for z in (-3, 0, 2):
        integral = quad(lambda t, z=z: t * norm.pdf(t - z), 0, np.inf)[0]
        assert expected_improvement(np.array(z)) == pytest.approx(integral)
