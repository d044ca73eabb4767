import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen

from tests.support import (
    Puppet,
    advance,
    all_distinct,
    bowl,
    every_learning_method,
    every_method,
    finish,
    strings,
)
from vrpopt import Status, Variable, VRPOptimizer, minimize
from vrpopt.core.protocol import Estimate


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be one of .*'store'"),
        ({"method": Puppet}, "method must be a name or a settings object"),
        ({"max_evals": 0}, "max_evals must be at least 1"),
        ({"max_evals": 2.5}, "max_evals must be a whole number"),
        ({"target": math.nan}, "target must be finite"),
        ({"max_time": -1}, "max_time must be positive"),
        ({"xtol": -1}, "xtol must be zero or more"),
        ({"seed": -1}, "seed must be"),
        ({"hess": np.eye(3)}, r"hess must have shape \(2, 2\)"),
        ({"hess": [[1, 0.5], [0, 1]]}, "hess must be symmetric"),
        ({"cov": [[1, 2], [2, 1]]}, "cov must be positive definite"),
        ({"cov": np.eye(2), "hess": np.eye(2)}, "not both"),
        ({"n_constraints": 1, "equalities": [1]}, "equalities has the index 1"),
        ({"n_constraints": 1, "method": "store"}, "constraints"),
        ({"checkpoint": True}, "checkpoint must be given as a path"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        VRPOptimizer([1, 2], **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda xs: (xs[0, :1], 1.0), r"x must have shape \(2,\) or \(k, 2\)"),
        (lambda xs: ([1, math.inf], 1.0), "x must be finite"),
        (lambda xs: ({"a": 1, "b": 2}, 1.0), "have no names"),
        (lambda xs: (xs[0], "1.5"), "y must be made of real numbers"),
        (lambda xs: (xs[0], 1j), "y must be made of real numbers"),
        (lambda xs: (xs, 1.0), "y must have an entry for each of the 2 points"),
        (lambda xs: (xs, [1.0, "oops"]), "y must be made of real numbers"),
        (lambda xs: (xs[0], 1.0, [0.0]), "n_constraints is 0"),
    ],
)
def test_a_bad_tell_records_nothing(spoil, message):
    optimizer = VRPOptimizer([1, 2], seed=0)
    xs = optimizer.ask(2)
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.tell(*spoil(xs))
    assert (len(optimizer.history), optimizer.pending.tolist()) == (0, xs.tolist())


def test_before_any_evaluation():
    optimizer = VRPOptimizer([1, 2])
    result = optimizer.result
    assert (result.x.tolist(), result.nfev, result.status, result.success) == (
        [1, 2],
        0,
        Status.RUNNING,
        False,
    )
    assert math.isnan(result.fun)
    assert optimizer.pending.shape == optimizer.history.x.shape == optimizer.ask(0).shape == (0, 2)


def test_history_keeps_what_was_told():
    optimizer = VRPOptimizer({"a": 1, "b": 2}, seed=0)
    points = optimizer.ask(4)
    notes = {"folder": Path("run 1"), "outputs": np.array([1.5, np.nan])}
    optimizer.tell(points, [5, None, math.inf, np.ma.masked], notes=[notes, None, None, None])
    earlier = optimizer.history
    optimizer.tell({"b": 8, "a": 9}, 4)
    history = optimizer.history
    assert (len(earlier), earlier.best, len(history), history.best) == (4, 0, 5, 4)
    assert [evaluation.x for evaluation in history] == [*points, {"a": 9, "b": 8}]
    assert [evaluation.id for evaluation in history[2:]] == [2, 3, None]
    assert history.names == ("a", "b")
    assert history.x[-1].tolist() == [9, 8]
    np.testing.assert_equal(history.fun, [5, math.nan, math.inf, math.nan, 4])
    assert history.failed.tolist() == [False, True, True, True, False]
    assert history[0].notes == {"folder": "run 1", "outputs": [1.5, None]}


def test_nothing_handed_out_is_shared_with_the_optimizer():
    optimizer = VRPOptimizer([1, 2], seed=0)
    optimizer.tell(optimizer.ask(), 1.0, notes={"tags": []})
    optimizer.result.x[:] = optimizer.history.x[:] = optimizer.history[0].x[:] = 0
    optimizer.history[0].notes["tags"].append("changed")
    assert optimizer.result.x.tolist() == optimizer.history.x[0].tolist() == [1, 2]
    assert optimizer.history[0].notes == {"tags": []}


def test_an_array_may_be_reused_for_other_points_once_it_is_told():
    optimizer = VRPOptimizer([1, 2], seed=0)
    x = optimizer.ask()
    optimizer.tell(x, 1.0)
    x[:] = 7
    optimizer.tell(x, 0.0)
    assert optimizer.result.x.tolist() == [7, 7]


@every_method
@pytest.mark.parametrize("form", ["{:.6g}", "{:.4f}", "{:.2e}", "float32"])
def test_a_point_that_lost_digits_settles_its_entry_and_is_recorded_as_told(method, form):
    optimizer = VRPOptimizer([1.234567891, 2, 3], method=method, seed=0)
    for _ in range(15):
        xs = optimizer.ask(3)[::-1]
        written = (
            xs.astype(np.float32) if form == "float32" else [[float(form.format(v)) for v in x] for x in xs]
        )
        optimizer.tell(written, [bowl(x) for x in written])
        assert len(optimizer.pending) == 0
        np.testing.assert_array_equal(optimizer.history.x[-3:], written)


def test_another_point_does_not_settle_a_pending_one_unless_it_is_named():
    optimizer = VRPOptimizer([1.3, 2.2], seed=0)
    x = optimizer.ask()
    optimizer.tell([[1, 2], x + 1.2345e-4], [1, 1])
    assert len(optimizer.pending) == 1
    optimizer.tell([1, 3], 1, asked=x)
    assert (len(optimizer.pending), optimizer.history[-1].id) == (0, 0)
    with pytest.raises(ValueError, match="asked must be pending"):
        optimizer.tell([1, 3], 1, asked=x)


@every_method
def test_a_point_given_up_costs_nothing_and_can_still_be_told(method):
    optimizer = VRPOptimizer([1, 2], method=method, max_evals=3, seed=0)
    xs = optimizer.ask(5)
    assert len(xs) == 3 and optimizer.done
    optimizer.abandon(xs[:2])
    assert not optimizer.done
    assert all_distinct([*xs, *optimizer.ask(5)]) and len(optimizer.pending) == 3
    with pytest.raises(ValueError, match="x must be pending"):
        optimizer.abandon(xs[0])
    optimizer.tell(xs[0], 1.0)
    assert optimizer.result.fun == 1


@every_method
def test_points_that_are_never_told_do_not_stop_convergence(method):
    optimizer = VRPOptimizer([1, 2, 3], method=method, target=1e-6, max_evals=3000, seed=0)
    count = 0
    while not optimizer.done:
        x = optimizer.ask()
        if count % 10:
            optimizer.tell(x, bowl(x))
        elif count % 20:
            optimizer.abandon(x)
        count += 1
    assert optimizer.result.status is Status.TARGET


@every_method
def test_a_minimum_at_the_edge_of_a_failing_region_is_reached(method):
    def fun(x):
        return None if x[0] < 0.5 else bowl(x)

    assert minimize(fun, [2, 2], method=method, target=1e-6, max_evals=2000, seed=0).status is Status.TARGET


def test_a_point_that_could_not_have_been_asked_is_kept_but_is_not_the_answer():
    x0 = [Variable(1, 0, 2), Variable(1, 1, 1), Variable(1, log=True), Variable(1, integer=True)]
    optimizer = VRPOptimizer(x0, method=Puppet(), target=0)
    optimizer.tell([[3, 1, 1, 1], [1, 2, 1, 1], [1, 1, -1, 1], [1, 1, 1, 1.5]], [-1, -1, -1, -1])
    assert not optimizer.done
    optimizer.tell([2, 1, 1, 1], 5)
    assert (optimizer.result.fun, optimizer.result.nfev) == (5, 5)
    assert len(strings(optimizer).observed) == 3  # the second and third have no place on the free axes


@every_method
def test_maximize_mirrors_minimize(method):
    low = minimize(bowl, [1, 2], method=method, target=1e-3, seed=0)
    high = minimize(lambda x: -bowl(x), [1, 2], method=method, target=-1e-3, maximize=True, seed=0)
    assert high.history.x.tolist() == low.history.x.tolist()
    assert (high.fun, high.status) == (-low.fun, Status.TARGET)


@every_learning_method
def test_named_and_log_variables(method):
    def fun(x):
        return math.log10(x["R"] / 2e5) ** 2 + math.log10(x["C"] / 1e-13) ** 2 + (x["gain"] + 1) ** 2

    x0 = {"R": Variable(1e3, 10, 1e6, log=True), "C": Variable(1e-9, 1e-12, 1e-6, log=True), "gain": 2}
    result = minimize(fun, x0, method=method, max_evals=3000, seed=0)
    assert result.history[0].x == {"R": 1e3, "C": 1e-9, "gain": 2}
    assert result.x == pytest.approx({"R": 2e5, "C": 1e-12, "gain": -1}, rel=1e-3, abs=0)
    assert result.history.x[:, 1].min() == 1e-12


def test_hess_and_cov_reach_the_method_in_its_coordinates():
    x0 = [Variable(5, step=2), Variable(1, 1, 1), Variable(10, step=10, log=True)]
    hess = np.array([[2, 0.1, 1], [0.1, 1, 0], [1, 0, 3]])
    slope = 10 * math.log(2)
    for given in ({"hess": hess}, {"cov": np.linalg.inv(hess)}):
        task = strings(VRPOptimizer(x0, method=Puppet(), **given)).task
        np.testing.assert_allclose(task.hessian, [[8, 2 * slope], [2 * slope, 3 * slope**2]])


@every_method
def test_a_known_hessian_makes_a_narrow_valley_easy(method):
    hess = np.full((4, 4), 1.0) + 1e-5 * np.eye(4)
    result = minimize(
        lambda x: x @ hess @ x,
        [1, 2, -3, 0.5],
        1,
        hess=hess,
        method=method,
        target=1e-12,
        max_evals=1500,
        seed=0,
    )
    assert result.status is Status.TARGET


def test_under_noise_the_result_has_the_fitted_point_in_the_users_units():
    optimizer = VRPOptimizer({"a": 4, "b": Variable(1, 1, 1)}, 2, method=Puppet(), maximize=True)
    optimizer.tell(optimizer.ask(), 9.0)
    method = strings(optimizer)
    method.belief = Estimate(np.eye(1), point=np.array([3.0]), value=-8.5)
    assert optimizer.result.x_fit is optimizer.result.fun_fit is optimizer.result.noise is None
    method.belief = Estimate(np.eye(1), point=np.array([3.0]), value=-8.5, noise=0.25)
    result = optimizer.result
    assert (result.fun, result.x_fit, result.fun_fit, result.noise) == (9, {"a": 6, "b": 1}, 8.5, 0.25)


def test_the_record_of_spectra_is_thinned():
    optimizer = VRPOptimizer([1, 2], method=Puppet())
    strings(optimizer).belief = Estimate(np.array([[2.0, 1], [1, 2]]))
    for i in range(2000):
        optimizer.tell([i, 0], 1.0)
    counts, spectra = zip(*optimizer.history.spectra, strict=True)
    assert len(counts) < 60 and counts[0] == 2 and counts[-1] > 1800
    assert spectra[-1].tolist() == [1, 3]


@every_method
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda optimizer: pickle.loads(pickle.dumps(optimizer))])
def test_a_copy_is_independent_and_identical(method, clone):
    original = advance(VRPOptimizer([1, 2, 3], method=method, max_evals=35, seed=0), rosen, 15)
    pending = original.ask(2)
    runs = []
    for optimizer in (clone(original), original):
        optimizer.tell(pending, [rosen(x) for x in pending])
        runs.append(finish(optimizer, rosen).history.x.tolist())
    assert runs[0] == runs[1] and len(runs[0]) == 35


def test_a_generator_as_seed_is_not_drawn_from_afterwards():
    rng = np.random.default_rng(0)
    optimizer = VRPOptimizer([1, 2], seed=rng)
    state = rng.bit_generator.state
    advance(optimizer, bowl, 20)
    assert rng.bit_generator.state == state


@every_method
def test_several_threads(method):
    optimizer = VRPOptimizer(np.ones(6), method=method, max_evals=120, seed=0)
    with ThreadPoolExecutor(4) as pool:
        for future in [pool.submit(advance, optimizer, bowl, 30) for _ in range(4)]:
            future.result()
    history = optimizer.history
    assert all_distinct(history.x) and sorted(evaluation.id for evaluation in history) == list(range(120))
    assert history.fun.tolist() == [bowl(x) for x in history.x]


def test_an_interruption_inside_the_method_loses_nothing():
    def interrupt(*arguments):
        raise KeyboardInterrupt

    optimizer = advance(VRPOptimizer([1, 2], method=Puppet(), seed=0), bowl, 3)
    x = optimizer.ask()
    strings(optimizer).observe = interrupt
    with pytest.raises(KeyboardInterrupt):
        optimizer.tell(x, 0.0)
    assert optimizer.result.fun == 0
    assert len(strings(optimizer).observed) == 4  # by a fresh method
    assert all_distinct(advance(optimizer, bowl, 3).history.x)
