import dataclasses
import json

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from vrpopt import RandomPursuit, Variable, VRPOptimizer


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"hessian": "Store"}, ValueError, "hessian must be one of 'fixed', .* not 'Store'"),
        ({"hessian": np.eye(2)}, ValueError, "hessian must be one of"),
        ({"line_search": "matlab"}, ValueError, "line_search must be one of"),
        ({"accuracy": 1}, ValueError, "accuracy must be a number between 0 and 1"),
        ({"difference_step": np.nan}, ValueError, "difference_step must be a positive number"),
        ({"difference_step": "1"}, TypeError, "difference_step must be a positive number"),
        ({"capacity": 0}, ValueError, "capacity must be a positive integer"),
        ({"passes": 2.5}, TypeError, "passes must be a positive integer"),
        ({"rescale": "no"}, TypeError, "rescale must be True or False"),
    ],
)
def test_a_bad_setting_is_named(options, error, message):
    with pytest.raises(error, match=message):
        RandomPursuit(**options)


def test_numpy_numbers_become_plain_ones():
    settings = RandomPursuit(capacity=np.int64(5), difference_step=np.float32(0.5))
    assert RandomPursuit(**json.loads(json.dumps(dataclasses.asdict(settings)))) == settings


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        ([0, 0], {"n_constraints": 1}, "no other constraints"),
        ([0, 0], {"linear_constraints": LinearConstraint([[1, 1]], ub=1)}, "no other constraints"),
        ([Variable(1, lower=0, upper=5, integer=True), 0], {}, "no integer or stepped variables"),
    ],
)
def test_constraints_and_grids_are_refused(x0, options, message):
    with pytest.raises(ValueError, match=message):
        VRPOptimizer(x0, method="store", **options)
