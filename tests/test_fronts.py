"""Several objectives, through the public interface."""

import copy
import csv
import dataclasses
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from vrpopt import CheckpointError, Status, Variable, VRPOptimizer, minimize

BOX = [(-2, 3)] * 2


def bowls(x):
    """The front's points lie on the line from 0 to 1 in every variable."""
    return [np.mean(x**2), np.mean((x - 1) ** 2)]


def shortfall(fun):
    """The area between these points and the front of `bowls`, within the square that it spans."""
    first, second = np.minimum(fun[fun[:, 0].argsort()], 1).T
    return 5 / 6 - np.diff(first, append=1) @ (1 - second)


def run(fun=bowls, x0=(2, -1), **options):
    return minimize(fun, x0, **{"objectives": 2, "bounds": BOX, "max_evals": 40, "seed": 0} | options)


@pytest.mark.parametrize("bounds", [BOX, None])
def test_the_front_has_its_ends_and_even_gaps(bounds):
    result = run(bounds=bounds)
    front = result.front
    assert shortfall(front.fun) < 0.025
    assert front.fun.min(axis=0).max() < 0.005
    assert (np.diff(front.fun[:, 0]) > 0).all() and (np.diff(front.fun[:, 1]) < 0).all()
    assert all((front.fun <= row).all(axis=1).any() for row in result.history.fun)
    np.testing.assert_allclose([bowls(x) for x in front.x], front.fun)
    np.testing.assert_allclose(result.x, 0.5, atol=0.06)
    np.testing.assert_array_equal(result.fun, bowls(result.x))
    assert result.status is Status.MAX_EVALS and not result.success


def test_it_stops_by_itself_and_says_what_is_left():
    result = run(max_evals=None, ftol=0.01)
    assert result.success and result.status is Status.F_TOLERANCE
    assert 0.2 < result.remaining / shortfall(result.front.fun) < 5
    assert "% of its hypervolume is left" in result.message


def test_units_and_directions_change_nothing():
    plain = run(max_evals=20)
    scaled = run(
        lambda x: np.multiply(bowls(x), [2.0**40, -(2.0**-30)]), maximize=[False, True], max_evals=20
    )
    np.testing.assert_allclose(scaled.history.x, plain.history.x, atol=1e-6)
    assert scaled.front.indices == plain.front.indices and (scaled.front.fun[:, 1] <= 0).all()


def test_objectives_can_be_formulas_of_outputs():
    result = run(lambda x: np.r_[x, x - 1], combine=lambda x, y: [np.mean(y[:2] ** 2), np.mean(y[2:] ** 2)])
    assert shortfall(result.front.fun) < 0.015
    np.testing.assert_array_equal(result.front.outputs[:, :2], result.front.x)


def test_a_limit_on_an_objective_narrows_the_search():
    result = run(constraints=NonlinearConstraint(lambda x: bowls(x)[0], -np.inf, 0.1))
    assert len(result.front) > 20 and 0.095 < result.front.fun[:, 0].max() <= 0.1 + 1e-6


def test_an_equality_is_met_all_along_the_front():
    result = run(constraints=NonlinearConstraint(lambda x: x[1] - np.sin(2 * x[0]), 0, 0), max_evals=60)
    x = result.front.x
    assert len(x) >= 8 and np.ptp(x[:, 0]) > 0.5
    np.testing.assert_allclose(x[:, 1], np.sin(2 * x[:, 0]), atol=1e-5)


def test_linear_constraints_and_grids_hold_at_every_point():
    x0 = [Variable(2, -4, 4, integer=True), Variable(0.5, 0.01, 10, log=True), Variable(0, -3, 3)]
    limit = LinearConstraint([[1, 0, 1]], -np.inf, 2.5)
    result = run(lambda x: bowls(x / [3, 1, 1]), x0, bounds=None, constraints=limit)
    x = result.history.x
    assert (x[:, 0] == x[:, 0].round()).all() and (x[:, 0] + x[:, 2] <= 2.5 + 1e-9).all()
    assert len(set(result.front.x[:, 0])) >= 3 and result.front.fun[:, 0].min() < 0.01


def test_a_linear_equality_holds_at_every_point():
    result = run(x0=[1, 0, 0], bounds=[(-2, 3)] * 3, constraints=LinearConstraint([[1, -1, 0]], 0, 0))
    np.testing.assert_allclose(*result.history.x.T[:2], atol=1e-9)
    assert shortfall(result.front.fun) < 0.025


def test_constraints_that_cannot_be_met_end_the_run():
    result = run(lambda x: (bowls(x), [1 + x @ x]), n_constraints=1, max_evals=None)
    assert result.status is Status.INFEASIBLE and len(result.front) == 0 and result.maxcv < 1.05
    assert result.front.fun.shape == (0, 2) and "front: 0 points" in repr(result)


@pytest.mark.parametrize("bad", [None, [np.nan, 0], [1e30, 1e30]])
def test_failures_and_penalties_are_avoided(bad):
    result = run(lambda x: bad if x[0] - x[1] < -0.2 or x[0] > 2.5 else bowls(x), max_evals=50)
    assert shortfall(result.front.fun) < 0.04


def test_noise_does_not_trap_the_search():
    rng = np.random.default_rng(1)
    result = run(lambda x: bowls(x) + 0.01 * rng.normal(size=2), max_evals=60)
    assert shortfall(np.array([bowls(x) for x in result.front.x])) < 0.05


def test_both_parts_of_a_broken_front_are_found():
    # Only a probe can find the second part. Over eight seeds that took 22 to 82 evaluations.
    result = run(lambda x: [x[0], np.cos(2.2 * x[0]) - x[0] / 5 + x[1] ** 2], (-1.5, 0.5), max_evals=130)
    first = result.front.fun[:, 0]
    assert (first < -1.3).sum() > 3 and (first > 0.9).sum() > 3 and not (abs(first + 0.2) < 0.8).any()


@pytest.mark.parametrize("m", [3, 6])
def test_more_objectives(m):
    corners = np.column_stack([f(2 * np.pi * np.arange(m) / m) for f in (np.cos, np.sin)])
    result = run(lambda x: ((x - corners) ** 2).sum(axis=1), objectives=m, max_evals=35)
    assert len(result.front) > 22 and result.front.fun.min(axis=0).max() < 0.05
    assert np.hypot(*result.x) < 0.3


def test_objectives_that_agree_have_one_best_point():
    result = run(lambda x: [x @ x, 3 * (x @ x) + 1], max_evals=400)
    assert result.success and len(result.front) <= 2 and result.fun[0] < 1e-8


def test_points_asked_together_spread_along_the_front():
    optimizer = VRPOptimizer([2, -1], bounds=BOX, objectives=2, seed=0)
    for _ in range(6):
        xs = optimizer.ask(8)[::-1]
        optimizer.tell(xs, [bowls(x) for x in xs])
    assert shortfall(optimizer.result.front.fun) < 0.03
    assert "front of" in repr(optimizer) and "front:" in str(optimizer)


def test_resumption_is_exact(tmp_path):
    def advance(optimizer, count):
        for _ in range(count):
            x = optimizer.ask()
            optimizer.tell(x, None if x[0] > 2.8 else bowls(x), [x[0] - 0.9])
        return optimizer.history.x

    options = {"bounds": BOX, "objectives": 2, "n_constraints": 1, "seed": 3, "checkpoint": tmp_path / "run"}
    with VRPOptimizer([2, -1], **options) as first:
        advance(first, 14)
        twins = [copy.copy(first), pickle.loads(pickle.dumps(first)), VRPOptimizer.load(tmp_path / "run")]
    with VRPOptimizer([2, -1], **options) as resumed:
        expected = advance(resumed, 6)
    for twin in twins:
        np.testing.assert_array_equal(advance(twin, 6), expected)
    stored = pickle.loads(pickle.dumps(resumed.result))
    np.testing.assert_array_equal(stored.front.fun, resumed.result.front.fun)
    with pytest.raises(CheckpointError, match="maximize"):
        VRPOptimizer([2, -1], **options, maximize=[False, True])


def test_a_finished_run_gains_a_second_objective():
    def outputs(x):
        return np.array(bowls(x)) + np.sin(x[0]) ** 4 / 1e3

    one = run(outputs, objectives=1, combine=lambda x, y: y[0], max_evals=None)
    two = run(outputs, combine=lambda x, y: y, earlier=one, max_evals=one.nfev + 30)
    np.testing.assert_array_equal(two.history.x[: one.nfev], one.history.x)
    assert two.nfev == one.nfev + 30 and shortfall(two.front.fun) < 0.025

    with pytest.raises(ValueError, match="earlier has 1 objective values"):
        run(earlier=one)
    revised = [dataclasses.replace(each, fun=each.outputs) for each in one.history]
    assert run(earlier=revised, max_evals=one.nfev + 1).nfev == one.nfev + 1


def test_the_front_as_a_table(tmp_path):
    result = run(lambda x: bowls(np.array(list(x.values()))), {"=a": 2, "b": -1}, bounds=None, max_evals=12)
    result.front.to_csv(tmp_path / "front.csv")
    header, *rows = csv.reader((tmp_path / "front.csv").read_text("utf-8-sig").splitlines())
    assert header == ["evaluation", "fun[0]", "fun[1]", "'=a", "b"]
    assert [list(map(float, row)) for row in rows] == [[e.id, *e.fun, *e.x.values()] for e in result.front]
    assert len(repr(result.front).splitlines()) == len(rows) + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": 7}, "the limit is 6"),
        ({"maximize": [True]}, "one of them for each objective"),
        ({"maximize": ["min", "max"]}, "True or False"),
        ({"target": 0}, "A constraint on an objective"),
        ({"xtol": 1}, "xtol has no meaning"),
        ({"measure_hess": True}, "measure_hess has no meaning"),
        ({"method": "store"}, 'need method="model"'),
        ({"combine": "squares"}, "makes one value"),
        ({"combine": lambda x, y: y[0]}, "combine must have a value for each of the 2"),
        ({"objectives": 3}, "each of the 3 objectives, not 2"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_the_plots():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    from vrpopt import plots

    result = run(lambda x: ([*bowls(x), x[1]], [x[0] - 0.7]), objectives=3, n_constraints=1, max_evals=20)
    ax = plots.front(result, figure.add_subplot(), objectives=(2, 0))
    np.testing.assert_array_equal(
        *(np.sort(f, 0) for f in (ax.collections[0].get_offsets(), result.front.fun[:, [2, 0]]))
    )
    assert sum(len(line.get_xdata()) for line in ax.lines) + len(result.front) == result.nfev
    assert len(plots.front(result, figure.add_subplot()).collections[0].get_array()) == len(result.front)
    shares = plots.progress(result, figure.add_subplot()).lines[0].get_ydata()
    assert shares[0] == 0 and shares[-1] == pytest.approx(100) and (np.diff(shares) >= 0).all()
    assert len(plots.paths(result, figure.add_subplot()).lines[-1].get_xdata()) == 2 * len(result.front)
    with pytest.raises(ValueError, match="two or three indices below 3"):
        plots.front(result, objectives=(0, 3))
