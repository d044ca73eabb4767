import io
import itertools
import os
import re
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import Puppet, bowl, strings
from vrpopt import Status, VRPOptimizer, minimize
from vrpopt.driver import Outcome, drive


def raising_at(count, error):
    calls = itertools.count(1)

    def fun(x):
        if next(calls) == count:
            raise error
        return bowl(x)

    return fun


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": 3}, "fun must be callable"),
        ({"maxevals": 3}, "no option 'maxevals'; did you mean 'max_evals'"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"executor": ThreadPoolExecutor}, "executor must be an object with a submit method"),
        ({"on_error": "ignore"}, "on_error must be 'raise' or 'fail'"),
        ({"callback": True}, "callback must be callable"),
        ({"fun": lambda x: x, "on_error": "fail"}, "must be one number"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": bowl, "x0": [1, 2]} | options)


@pytest.mark.parametrize("error", [ZeroDivisionError, StopIteration])
def test_an_exception_is_raised_with_the_checkpoint_intact(tmp_path, error):
    options = {"max_evals": 10, "seed": 0}
    with pytest.raises(error):
        minimize(raising_at(5, error), [1, 2], checkpoint=tmp_path / "run", **options)
    assert VRPOptimizer.load(tmp_path / "run").result.nfev == 4
    resumed = minimize(bowl, [1, 2], checkpoint=tmp_path / "run", **options)
    assert resumed.history.x.tolist() == minimize(bowl, [1, 2], **options).history.x.tolist()


def test_an_exception_can_count_as_a_failure():
    result = minimize(raising_at(2, ValueError("mesh")), [1, 2], max_evals=5, on_error="fail", seed=0)
    assert (result.nfev, result.nfail, result.history[1].notes) == (5, 1, {"error": "ValueError: mesh"})


def test_evaluations_in_flight_are_recorded_before_an_exception_is_raised():
    optimizer, raised = VRPOptimizer([1, 2], seed=0), threading.Event()

    class Pool(ThreadPoolExecutor):
        """Lets the others finish only once the loop has seen the first evaluation's exception."""

        def submit(self, function, id, x):
            future = super().submit(function, id, x)
            result = future.result
            future.result = lambda: raised.set() or result()
            return future

    def evaluate(id, x):
        assert id > 0, "the first one breaks"
        raised.wait(60)
        return Outcome(bowl(x))

    with Pool(3) as pool, pytest.raises(AssertionError, match="the first one"):
        drive(optimizer, evaluate, workers=3, executor=pool)
    assert sorted(evaluation.id for evaluation in optimizer.history) == [1, 2]


def test_a_slow_evaluation_holds_up_no_other():
    others_done, lock, counts = threading.Event(), threading.Lock(), {"running": 0, "most": 0, "ended": 0}

    def evaluate(id, x):
        with lock:
            counts["running"] += 1
            counts["most"] = max(counts["most"], counts["running"])
        if id == 0:
            assert others_done.wait(60)
        with lock:
            counts["running"] -= 1
            counts["ended"] += 1
            if counts["ended"] == 29:
                others_done.set()
        return Outcome(bowl(x))

    with ThreadPoolExecutor(8) as pool:
        result = drive(VRPOptimizer(np.ones(5), max_evals=30, seed=0), evaluate, workers=3, executor=pool)
    assert result.nfev == 30 and 2 <= counts["most"] <= 3


def test_an_outcome_carries_constraints_notes_and_the_point_really_evaluated():
    started, told = [], []
    optimizer = VRPOptimizer({"a": 1.4}, method=Puppet(), n_constraints=1, max_evals=1)
    outcome = Outcome(3, [-1], {"a": 1}, {"folder": "0"})
    result = drive(optimizer, lambda id, x: outcome, on_start=started.append, on_result=told.append)
    assert (result.x, result.constraints.tolist(), optimizer.pending) == ({"a": 1}, [-1], [])
    assert (started, told[0].id, told[0].notes) == ([0], 0, {"folder": "0"})


@pytest.mark.parametrize("stop", [lambda: True, lambda: np.True_, lambda: next(iter(()))])
def test_the_callback_sees_each_result_and_can_stop_the_run(stop):
    seen = []

    def callback(result):
        seen.append(result.fun)
        return stop() if result.nfev == 7 else len(seen)

    result = minimize(bowl, [1, 2], callback=callback, seed=0)
    assert (result.nfev, result.status, result.success) == (7, Status.CALLBACK, False)
    assert seen == np.minimum.accumulate(result.history.fun).tolist()


def test_ctrl_c_leaves_a_result_and_a_checkpoint(tmp_path):
    options = {"max_evals": 5, "checkpoint": tmp_path / "run", "seed": 0}
    result = minimize(raising_at(5, KeyboardInterrupt), [1, 2], **options)
    assert (result.nfev, result.status, result.success) == (4, Status.INTERRUPTED, False)
    assert minimize(bowl, [1, 2], **options).nfev == 5


def test_ctrl_c_waits_for_a_tell_that_has_begun():
    optimizer = VRPOptimizer([1, 2], method=Puppet())
    method = strings(optimizer)
    observe = method.observe

    def interrupted_observe(*arguments):
        signal.raise_signal(signal.SIGINT)
        observe(*arguments)

    method.observe = interrupted_observe
    original = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = drive(optimizer, lambda id, x: Outcome(1.0))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, original)
    assert (result.status, result.nfev, len(method.observed)) == (Status.INTERRUPTED, 1, 1)


def test_minimize_runs_outside_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(minimize, bowl, [1, 2], max_evals=3).result().nfev == 3


def test_an_evaluation_that_cannot_be_saved_is_in_the_error(tmp_path):
    with pytest.raises(OSError) as caught:
        minimize(lambda x: os.remove(tmp_path / "run") or 42.5, [1, 2], checkpoint=tmp_path / "run")
    assert "42.5 at array([1., 2.])" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_the_progress_bar_shows_only_where_someone_watches(monkeypatch, terminal, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    result = minimize(
        raising_at(2, ValueError), [1, 2], max_evals=9, progress=progress, on_error="fail", seed=0
    )
    if shown:
        best, remaining = re.search(
            r"9/9.*best (.*), about (.*) to gain, 1 failed", stream.getvalue()
        ).groups()
        assert best == f"{result.fun:.6g}" and float(remaining) == float(f"{result.remaining:.1g}") > 0
    else:
        assert stream.getvalue() == ""


@pytest.mark.parametrize("args", [(3,), 3])
def test_args_are_passed_as_in_scipy(args):
    assert minimize(lambda x, c: (x[0] - c) ** 2, [0], args=args, seed=0).x == pytest.approx([3], abs=1e-4)


def test_a_keyword_of_scipy_gets_a_hint_that_fits():
    with pytest.raises(TypeError, match="'xtol' or 'ftol'"):
        minimize(sum, [0], tol=1e-3)
