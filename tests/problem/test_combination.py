import base64
import copy
import json
import math

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from tests.support import Puppet, advance, every_method, finish, strings
from vrpopt import CheckpointError, Variable, VRPOptimizer, minimize
from vrpopt.core.formula import Formula, Term
from vrpopt.core.protocol import Estimate
from vrpopt.problem.combination import MAX_OUTPUTS, Combination, ValueOnly


def residuals(x):
    return np.array([x[0] - 1, 2 * (x[1] - x[0] ** 2), 0.5])


def weighted(x, y):
    return y[0] ** 2 + 3 * y[1] ** 2


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize(
    ("combine", "value"), [("squares", 26), ("abs", 8), ("max", 3), (lambda x, y: x[1] * y[0, 1], -8)]
)
def test_the_outputs_make_the_value(combine, value):
    optimizer = VRPOptimizer([1, 2], combine=combine)
    outputs = np.array([[3.0, -4], [0, 1]])
    optimizer.tell(optimizer.ask(), outputs)
    outputs[:] = 0
    result = optimizer.result
    assert result.fun == result.history.fun[0] == value
    assert result.outputs.tolist() == result.history.outputs[0].tolist() == [[3, -4], [0, 1]]


@every_method
def test_every_method_takes_outputs(method):
    result = minimize(residuals, [0, 0], combine="squares", method=method, target=0.2501, seed=0)
    assert result.success and result.outputs == pytest.approx(residuals(result.x))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"combine": "square"}, ValueError, "'squares', 'abs', 'max' or a function"),
        ({"combine": 2}, TypeError, "or a function"),
        ({"combine": "max", "maximize": True}, ValueError, "can only be minimized"),
    ],
)
def test_a_wrong_combine_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        VRPOptimizer([1, 2], **options)


def test_a_batch_holds_failures_of_every_form():
    optimizer = VRPOptimizer([1, 2], combine="squares", seed=0)
    optimizer.tell(optimizer.ask(6), [None, [math.nan], [1, 2], [3, math.inf], math.nan, [1e200, 0]])
    history = optimizer.history
    assert history.failed.tolist() == [True, True, False, True, True, True]
    assert np.isnan(history.outputs[[0, 1, 4]]).all() and history.outputs[3, 0] == 3
    assert history[0].outputs is None and optimizer.result.fun == 5


@pytest.mark.parametrize("wrong", [[1, 2, 3], 5.0, [[1, 2]], [], np.zeros(MAX_OUTPUTS + 1)])
def test_a_changed_shape_is_refused_and_nothing_is_lost(wrong):
    optimizer = VRPOptimizer([1, 2], combine="squares", seed=0)
    xs = optimizer.ask(2)
    with pytest.raises(ValueError, match="outputs"):
        optimizer.tell(xs, [[1, 2], wrong])
    optimizer.tell(xs[0], [1, 2])
    with pytest.raises(ValueError, match="outputs"):
        optimizer.tell(xs[1], wrong)
    optimizer.tell(xs[1], [0, 1])
    assert [evaluation.id for evaluation in optimizer.history] == [0, 1]


def test_the_method_sees_the_outputs_and_then_the_constraints_that_are_not_derived():
    def link(x, outputs):
        return [outputs * x[2], outputs[:1] - x[0]]

    combination = Combination(lambda x, y: x["c"] ** 2 * y @ y, Formula((Term.SQUARES,), link, derived=1))
    x0 = {"a": Variable(5, 5, 5), "b": 1, "c": Variable(2, 1, 2, log=True)}
    optimizer = VRPOptimizer(x0, combine=combination, n_constraints=2, method=Puppet())
    optimizer.tell(optimizer.ask(), [3, 4], [-2, 7])
    task, seen = strings(optimizer).task, strings(optimizer).latest
    assert (seen.value, seen.constraints.tolist(), seen.outputs.tolist()) == (100, [-2, 7], [3, 4, 7])
    assert [each.tolist() for each in task.formula.pieces(seen.z, seen.outputs, 2)] == [[6, 8], [-2], [7]]
    assert task.formula.link(seen.z + 0.01, seen.outputs[:2])[0][0] > 6  # beyond the bound


def test_a_function_is_called_in_the_users_terms_and_is_silent_where_undefined():
    def combine(x, y):
        y -= 1
        return [10, 20, 30, 40][x["k"]] + math.sqrt(y[0, 0]) + np.log(y[0, 1]) + x["a"]

    x0 = {"a": 7, "k": Variable(3, 0, 3, integer=True, step=1.1)}
    optimizer = VRPOptimizer(x0, combine=combine, maximize=True, method=Puppet())
    optimizer.tell(optimizer.ask(), [[5, 2]])
    task = strings(optimizer).task
    assert optimizer.result.fun == 49 and optimizer.result.outputs.tolist() == [[5, 2]]

    def link(z, *outputs):
        return task.formula.link(z, np.array(outputs))[0].item()

    assert link(task.start, 10.0, 2.0) == link(task.start - [0, 0.1], 10.0, 2.0) == -50
    assert math.isnan(link(task.start, 0.0, 2.0)) and math.isnan(link(task.start, 5.0, 1.0))
    x = optimizer.ask()
    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        optimizer.tell(x, [[0, 2]])
    assert optimizer.pending == [x] and len(optimizer.history) == 1


def test_the_jacobian_is_in_the_users_units():
    x0 = [Variable(2, step=0.5), Variable(1, 1, 1), Variable(10, step=10 * (math.e - 1), log=True)]
    optimizer = VRPOptimizer(x0, combine="squares", method=Puppet())
    optimizer.tell(optimizer.ask(), [1, 2, 3])
    assert optimizer.result.jac is None
    strings(optimizer).belief = Estimate(np.eye(2), jacobian=np.ones((3, 2)))
    np.testing.assert_allclose(optimizer.result.jac, [[2, math.nan, 0.1]] * 3)


def test_minimize_takes_outputs_beside_both_kinds_of_constraints():
    result = minimize(
        lambda x: (residuals(x), [x[0] - 0.5]),
        [0, 0],
        combine="squares",
        n_constraints=1,
        constraints=NonlinearConstraint(lambda x: x[1], 0.5, np.inf),
        seed=0,
    )
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-4)


@pytest.mark.parametrize("combine", ["squares", weighted])
@pytest.mark.parametrize("cache", [True, False])
def test_a_run_on_outputs_resumes_exactly(path, combine, cache):
    options = {"x0": [0, 0], "combine": combine, "seed": 0}
    minimize(residuals, **options, max_evals=6, checkpoint=path)
    if not cache:
        path.with_name("run.jsonl.state").unlink()
    loaded = VRPOptimizer.load(path, combine=combine)
    resumed = minimize(residuals, **options, max_evals=12, checkpoint=path).history
    unbroken = minimize(residuals, **options, max_evals=12).history
    assert resumed.outputs.tobytes() == unbroken.outputs.tobytes()
    assert (copy.deepcopy(loaded).history.outputs == unbroken.outputs[:6]).all()


def test_the_log_holds_outputs_exactly_and_compactly(path):
    outputs = np.random.default_rng(0).normal(size=(100, 1000))
    minimize(lambda x: outputs, [0], combine="abs", max_evals=1, checkpoint=path)
    header, *events = map(json.loads, path.read_text().splitlines())
    (stored,) = (event["outputs"] for event in events if event["event"] == "tell")
    assert (header["format"], header["problem"]["combine"], stored["shape"]) == (3, "abs", [100, 1000])
    assert base64.b64decode(stored["base64"]) == outputs.astype("<f8").tobytes()
    assert path.stat().st_size < 11 * outputs.size


def test_without_its_function_a_run_can_only_be_read(path):
    result = minimize(residuals, [0, 0], combine=weighted, max_evals=6, checkpoint=path)
    loaded = VRPOptimizer.load(path)
    assert loaded.result.fun == result.fun and (loaded.history.outputs == result.history.outputs).all()
    with pytest.raises(RuntimeError, match="combine=function"):
        loaded.tell([5, 5], [1, 2, 3])


@pytest.mark.parametrize("other", [lambda x, y: y[0] ** 2 + 3.001 * y[1] ** 2, "squares", None])
def test_another_combine_is_refused(path, other):
    minimize(residuals, [0, 0], combine=weighted, max_evals=6, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match="combine"):
        VRPOptimizer([0, 0], combine=other, checkpoint=path)
    if other is not None:
        with pytest.raises(CheckpointError, match="combine"):
            VRPOptimizer.load(path, combine=other)
    assert path.read_bytes() == before


def test_the_search_goes_on_from_a_better_point_of_which_only_the_value_is_known():
    def two_wells(x):
        return np.array([x[0] ** 2 - 25, 0.1 * (x[0] - 5)])

    optimizer = advance(VRPOptimizer([-4], combine="squares", seed=0), two_wells, 2)
    optimizer.tell([5.05], ValueOnly(np.sum(two_wells([5.05]) ** 2)))
    assert finish(optimizer, two_wells).x == pytest.approx([5], abs=1e-4)


def test_outputs_outlast_an_exception_from_combine_in_minimize(path):
    calls = []

    def simulate(x):
        calls.append(x)
        return residuals(x), [-1]

    options = {"n_constraints": 1, "max_evals": 1, "checkpoint": path}
    for _ in range(2):
        with pytest.raises(IndexError):
            minimize(simulate, [0, 0], combine=lambda x, y: y[3], **options)
    result = minimize(simulate, [0, 0], combine=lambda x, y: y[2], **options)
    assert (len(calls), result.fun, result.constraints.tolist()) == (1, 0.5, [-1])
