"""Inputs that have broken other optimizers, for every method."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy.optimize import rosen

from tests.support import (
    advance,
    all_distinct,
    bowl,
    curvature_error,
    every_method,
    finish,
    rotated_hessian,
    run_python,
)
from vrpopt import Status, VRPOptimizer, minimize
from vrpopt.methods import METHODS


class Logged:
    def __init__(self, fun):
        self.fun, self.calls = fun, []

    def __call__(self, x):
        self.calls.append((self.fun(x), tuple(x)))
        return self.calls[-1][0]


@every_method
@pytest.mark.parametrize("start", [[0.5, 0.5, 0.5], [1, 1, 1], [1e-4, 0.7, 1]])
def test_bounds_hold_with_zero_tolerance_and_the_answer_is_a_valid_start(method, start):
    options = {"bounds": [(1e-4, 1)] * 3, "method": method, "seed": 0}
    result = minimize(np.sum, start, max_evals=400, **options)
    assert (result.history.x >= 1e-4).all() and (result.history.x <= 1).all()
    assert result.x == pytest.approx([1e-4] * 3, abs=1e-6)
    again = minimize(np.sum, result.x, max_evals=10, **options)
    assert (again.history.x[0] == result.x).all() and (again.history.x >= 1e-4).all()


@every_method
def test_the_reported_pair_is_the_lowest_logged_at_every_budget(method):
    def powell(x):
        with np.errstate(over="ignore"):
            return (1e4 * x[0] * x[1] - 1) ** 2 + (np.exp(-x[0]) + np.exp(-x[1]) - 1.0001) ** 2

    for budget in range(1, 61):
        fun = Logged(powell)
        result = minimize(fun, [0, 1], method=method, max_evals=budget, seed=budget)
        assert (result.fun, tuple(result.x)) == min(fun.calls, key=lambda call: call[0])


def test_a_fresh_process_continues_a_pickle_or_a_save_exactly(tmp_path):
    expected = {}
    for method in METHODS:
        optimizer = advance(VRPOptimizer([-1, 1, 2], method=method, max_evals=60, seed=1), rosen, 20)
        (tmp_path / f"{method}.pickle").write_bytes(pickle.dumps(optimizer))
        optimizer.save(tmp_path / f"{method}.saved")
        rest = finish(optimizer, rosen).history.x[20:].tolist()
        expected |= {f"{method}.pickle": rest, f"{method}.saved": rest}
    output = run_python(
        """
        import json, pathlib, pickle, sys
        from scipy.optimize import rosen
        from vrpopt import VRPOptimizer
        asked = {}
        for path in map(pathlib.Path, sys.argv[1:]):
            opt = VRPOptimizer.load(path) if path.suffix == ".saved" else pickle.loads(path.read_bytes())
            while not opt.done:
                x = opt.ask()
                asked.setdefault(path.name, []).append(x.tolist())
                opt.tell(x, rosen(x))
        print(json.dumps(asked))
        """,
        *(tmp_path / name for name in expected),
    )
    assert json.loads(output) == expected


@every_method
def test_a_second_ask_gives_another_point_and_the_first_can_still_be_told(method):
    optimizer = VRPOptimizer([1, 2], method=method, seed=0)
    first, second = optimizer.ask(), optimizer.ask()
    assert (first != second).any()
    optimizer.tell(first, 3.0)
    assert optimizer.pending.tolist() == [second.tolist()]
    assert optimizer.result.fun == 3


@every_method
def test_known_evaluations_are_used_and_not_asked_again(method):
    hessian = np.full((3, 3), 0.98) + 0.02 * np.eye(3)
    fun = Logged(lambda x: x @ hessian @ x)
    known = np.vstack([np.full(3, 5.0), np.random.default_rng(0).normal(size=(14, 3))])
    values = [x @ hessian @ x for x in known]
    optimizer = VRPOptimizer(known[0], method=method, max_evals=200, seed=0)
    optimizer.tell(known, values)
    assert optimizer.result.fun == min(values)
    result = finish(optimizer, fun)
    assert all_distinct(result.history.x)
    assert result.fun < min(values)
    assert np.median([value for value, _ in fun.calls[:7]]) < values[0] / 4  # it goes on from the best


@every_method
def test_batches_told_in_reverse_keep_their_values_and_converge(method):
    optimizer = VRPOptimizer(np.full(5, 2.0), method=method, target=1e-8, max_evals=5000, seed=0)
    while not optimizer.done:
        for x in optimizer.ask(4)[::-1]:
            optimizer.tell(x, bowl(x))
    history = optimizer.history
    assert all_distinct(history.x)
    assert history.fun.tolist() == [bowl(x) for x in history.x]
    assert optimizer.result.status is Status.TARGET


@every_method
@pytest.mark.parametrize("measure", [False, True])
@pytest.mark.parametrize("budget", [5, 20, 60, 400])
def test_curvature_is_within_a_tenth_or_marked_unreliable(method, measure, budget):
    truth = rotated_hessian([1, 10, 100, 1000])
    options = {"method": method, "max_evals": budget, "measure_hess": measure, "seed": 0}
    result = minimize(lambda x: x @ truth @ x / 2, np.ones(4), **options)
    assert result.nfev <= budget
    if result.hess_reliable or (measure and budget == 400):
        assert measure and result.hess_reliable
        assert curvature_error(result.hess, truth) < 0.1


@every_method
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, None])
def test_failure_everywhere_ends_early_without_success(method, bad):
    result = minimize(lambda x: bad, [1, 2], method=method, max_evals=1000, seed=0)
    assert (result.status, result.success) == (Status.ALL_FAILED, False)
    assert result.nfail == result.nfev <= 50
    assert f"All {result.nfev} evaluations failed" in result.message


@every_method
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_failed_start_is_survived(method, bad):
    result = minimize(
        lambda x: bad if (x == 2).all() else bowl(x), [2, 2], method=method, target=1e-8, seed=0
    )
    assert (result.status, result.nfail) == (Status.TARGET, 1)


@every_method
@pytest.mark.parametrize("bounds", [None, [(9.9, 10.1)]])
def test_one_variable(method, bounds):
    fun = Logged(lambda x: (x[0] - 10.05) ** 2)
    result = minimize(fun, 10, bounds=bounds, method=method, max_evals=1000, seed=0)
    assert result.success
    assert result.x == pytest.approx([10.05], abs=1e-4)
    assert {len(x) for _, x in fun.calls} == {1}


@every_method
@pytest.mark.filterwarnings("error")
def test_a_pinned_variable_stays_while_the_others_converge(method):
    bounds = [(None, None), (0.3, 0.3), (None, None)]
    result = minimize(bowl, [1, 0.3, 1], bounds=bounds, method=method, max_evals=2000, seed=0)
    assert (result.history.x[:, 1] == 0.3).all()
    assert result.x == pytest.approx([0.5, 0.3, 0.5], abs=1e-4)


@every_method
def test_all_pinned_takes_one_evaluation(method):
    result = minimize(bowl, [0.3] * 3, bounds=[(0.3, 0.3)] * 3, method=method)
    assert (result.nfev, result.status, result.success) == (1, Status.EXHAUSTED, True)
    assert result.x.tolist() == [0.3] * 3


@every_method
def test_scales_far_apart(method):
    def fun(x):
        return (x[0] / 1e-9 - 2) ** 2 + (x[1] / 1e9 - 3) ** 2

    result = minimize(fun, [1e-9, 1e9], bounds=[(0, 1e-8), (0, 1e10)], method=method, max_evals=2000, seed=0)
    assert result.x == pytest.approx([2e-9, 3e9], rel=1e-3, abs=0)


@every_method
def test_a_start_that_is_nearly_zero(method):
    result = minimize(bowl, [1e-15, 1], method=method, max_evals=2000, seed=0)
    assert result.x == pytest.approx([0.5, 0.5], rel=1e-3)


@every_method
def test_the_type_of_the_start_makes_no_difference(method):
    starts = [[-1, 1], np.array([-1, 1]), np.array([-1.0, 1.0])]
    runs = [minimize(rosen, start, method=method, max_evals=30, seed=0).history.x for start in starts]
    assert runs[0].dtype == np.float64
    assert runs[0].tolist() == runs[1].tolist() == runs[2].tolist()
    assert [list(start) for start in starts] == [[-1, 1]] * 3


@every_method
def test_the_type_of_a_value_makes_no_difference(method):
    runs = [
        finish(VRPOptimizer([1, 2], method=method, max_evals=30, seed=0), lambda x, wrap=wrap: wrap(bowl(x)))
        for wrap in (float, np.float64, np.array, np.atleast_1d)
    ]
    for result in runs:
        assert type(result.fun) is float
        assert result.history.x.tolist() == runs[0].history.x.tolist()


@every_method
def test_two_values_for_one_point_are_refused_and_do_no_harm(method):
    disturbed, plain = (VRPOptimizer([1, 2], method=method, max_evals=20, seed=0) for _ in range(2))
    x = disturbed.ask()
    with pytest.raises(ValueError, match=r"y must be one number.*\(2,\)"):
        disturbed.tell(x, np.array([1.0, 2.0]))
    disturbed.tell(x, bowl(x))
    assert finish(disturbed, bowl).history.x.tolist() == finish(plain, bowl).history.x.tolist()


def zeroing_bowl(x):
    value = bowl(x)
    x[:] = 0
    return value


@every_method
def test_an_objective_may_overwrite_its_input_in_minimize(method):
    plain, zeroing = (
        minimize(fun, [1, 2], method=method, max_evals=30, seed=0) for fun in (bowl, zeroing_bowl)
    )
    assert zeroing.history.x.tolist() == plain.history.x.tolist()


@every_method
def test_an_overwritten_point_is_refused_by_tell(method):
    optimizer = VRPOptimizer([1, 2], method=method, seed=0)
    x = optimizer.ask()
    with pytest.raises(ValueError, match="changed in place"):
        optimizer.tell(x, zeroing_bowl(x))
    assert len(optimizer.history) == 0


@every_method
@pytest.mark.parametrize("budget", [1, 2, 5, 11, 23])
def test_small_budgets_hold(method, budget):
    singly, batched = Logged(bowl), Logged(bowl)
    result = minimize(singly, np.ones(10), method=method, max_evals=budget, seed=0)
    assert len(singly.calls) == result.nfev == budget

    optimizer = VRPOptimizer(np.ones(10), method=method, max_evals=budget, seed=0)
    while not optimizer.done:
        xs = optimizer.ask(4)
        optimizer.tell(xs, [batched(x) for x in xs])
    assert len(batched.calls) == optimizer.result.nfev == budget
    with pytest.raises(RuntimeError, match=f"max_evals={budget}"):
        optimizer.ask()


def test_a_seed_fixes_the_points_in_any_process_whatever_else_is_drawn():
    output = run_python(
        """
        import json, random, numpy as np
        from scipy.optimize import rosen
        from vrpopt import minimize
        from vrpopt.methods import METHODS
        def fun(x):
            random.random(), np.random.rand(3)
            return rosen(x)
        runs = [minimize(fun, [0, 0, 0], method=method, max_evals=40, seed=0) for method in METHODS]
        print(json.dumps([run.history.x.tolist() for run in runs]))
        """
    )
    runs = [minimize(rosen, [0, 0, 0], method=method, max_evals=40, seed=0) for method in METHODS]
    assert json.loads(output) == [run.history.x.tolist() for run in runs]


@every_method
@pytest.mark.parametrize("constant", [0, 7])
def test_a_constant_function(method, constant):
    result = minimize(lambda x: constant, [1, 2, 3], method=method, max_evals=200, seed=0)
    assert np.isfinite(result.history.x).all()
    assert (result.fun, result.status, result.success) == (constant, Status.FLAT, False)
    assert result.nfev < 200
