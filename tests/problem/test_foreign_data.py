"""What users of other libraries hand over: tables, quantities and tensors."""

import ml_dtypes
import numpy as np
import pandas as pd
import pint
import pytest

from tests.support import Puppet, strings
from vrpopt import Variable, VRPOptimizer, minimize

UNITS = pint.UnitRegistry()
MM, CM = UNITS.mm, UNITS.cm
TABLE = pd.DataFrame({"b": [10.0, 20], "a": [1.0, 2]})


@pytest.mark.parametrize("x0", [{"a": 0, "b": 0}, pd.Series({"a": 0.0, "b": 0.0})])
@pytest.mark.parametrize(
    "points", [TABLE, TABLE.to_records(index=False), [row for _, row in TABLE.iterrows()]], ids=type
)
def test_points_are_matched_by_name(x0, points):
    optimizer = VRPOptimizer(x0)
    optimizer.tell(points, [5, 6])
    optimizer.tell(pd.Series({"b": 30, "a": 3}), 7)
    assert optimizer.history.x.tolist() == [[1, 10], [2, 20], [3, 30]]


def test_labels_that_name_no_variable_go_by_position_and_a_wrong_one_is_refused():
    optimizer = VRPOptimizer({"a": 0, "b": 0})
    optimizer.tell(pd.DataFrame([[1, 2]]), [5])
    with pytest.raises(ValueError, match=r"missing: \['a'\], unknown: \['A'\]"):
        optimizer.tell(TABLE.rename(columns={"a": "A"}), [5, 6])
    assert optimizer.history.x.tolist() == [[1, 2]]


def test_rows_are_matched_by_label_unless_the_index_may_mean_nothing():
    outputs = pd.DataFrame({"first": [1, 2], "second": [3, 4]})
    optimizer = VRPOptimizer({"a": 0, "b": 0}, combine="max")
    optimizer.tell(TABLE, outputs[::-1])
    with pytest.warns(UserWarning, match="paired by position"):
        optimizer.tell(TABLE[::-1] + 1, outputs)
    assert optimizer.history.outputs.tolist() == [[1, 3], [2, 4]] * 2


@pytest.mark.parametrize("x0", [{"a": 1, "b": 10}, pd.Series({"a": 1, "b": 10})])
@pytest.mark.parametrize("turn", [pd.DataFrame.copy, pd.DataFrame.transpose])
def test_steps_bounds_and_matrices_are_matched_by_name(x0, turn):
    bounds = turn(pd.DataFrame({"b": [0, 40], "a": [-1, 2]}))
    cov = pd.DataFrame([[4, 0], [0, 1]], columns=["b", "a"])
    optimizer = VRPOptimizer(x0, pd.Series({"b": 4, "a": 1}), bounds=bounds, cov=turn(cov), method=Puppet())
    task = strings(optimizer).task
    assert (task.upper.tolist(), np.diag(task.hessian).tolist()) == ([2, 10], [1, 4])


@pytest.mark.parametrize(
    "hand_over",
    [
        lambda: Variable(5 * MM, 1 * MM, 10 * CM),
        lambda: Variable(5, values=[5 * MM, 1 * CM]),
        lambda: VRPOptimizer([1, 2] * MM),
        lambda: VRPOptimizer([1 * MM, 2]),
        lambda: VRPOptimizer({"a": 1 * UNITS.degree}),
        lambda: VRPOptimizer([1, 2], [1, 2] * MM),
        lambda: VRPOptimizer([1], bounds=[[0, 2] * CM]),
        lambda: VRPOptimizer([1], xtol=1 * MM),
        lambda: VRPOptimizer([1]).tell([1], 2 * CM),
        lambda: VRPOptimizer([1]).tell([1] * CM, 2),
        lambda: VRPOptimizer([1], combine="abs").tell([[1], [2]], [[1], [2]] * CM),
    ],
)
def test_units_are_refused_with_the_reason(hand_over):
    with pytest.raises(TypeError, match="has units"):
        hand_over()


def test_a_ratio_of_lengths_is_a_number():
    assert Variable(5 * MM / CM).start == 0.5


class Tensor:
    """Behaves as a tensor of PyTorch does when it requires a gradient. PyTorch is too large for the tests."""

    def __init__(self, numbers, requires_grad=True):
        self.numbers, self.requires_grad = np.array(numbers), requires_grad

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("it requires a gradient" if self.requires_grad else "it is on another device")

    def detach(self):
        return Tensor(self.numbers, requires_grad=False)

    def tolist(self):
        return self.numbers.tolist()


@pytest.mark.parametrize("wrap", [Tensor, lambda numbers: np.array(numbers, ml_dtypes.bfloat16)[()]])
def test_tensors_and_bfloat16_give_their_values(wrap):
    result = minimize(lambda x: (wrap(1.5), wrap([-1, -2])), wrap([1, 2]), n_constraints=2, max_evals=1)
    assert (result.x.tolist(), result.fun, result.constraints.tolist()) == ([1, 2], 1.5, [-1, -2])
    assert minimize(lambda x: [wrap(1), wrap(2)], [0], combine="squares", max_evals=1).fun == 5
    optimizer = VRPOptimizer([0])
    optimizer.tell(wrap([[1], [2]]), wrap([3, 4]))
    assert optimizer.history.fun.tolist() == [3, 4]


def test_a_missing_value_of_pandas_is_a_failure():
    optimizer = VRPOptimizer([0])
    optimizer.tell([1], pd.NA)
    optimizer.tell([[2], [3]], pd.Series([5, pd.NA], dtype="Int64"))
    assert optimizer.history.failed.tolist() == [True, False, True]
    assert minimize(lambda x: pd.Series([1, pd.NA]), [0], combine="squares", max_evals=1).nfail == 1
