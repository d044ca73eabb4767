import dataclasses
import json

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, rosen

from tests.support import advance
from vrpopt import RandomPursuit, Variable, VRPOptimizer


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"hessian": "Store"}, ValueError, "hessian must be one of 'fixed', .* not 'Store'"),
        ({"hessian": np.eye(2)}, ValueError, "hessian must be one of"),
        ({"line_search": "matlab"}, ValueError, "line_search must be one of"),
        ({"preset": "Paper"}, ValueError, "preset must be one of 'default', 'paper'"),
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


def points(method):
    return advance(VRPOptimizer(np.zeros(4), method=method, seed=0), rosen, 200).history.x


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"difference_step": 1e-6},
        {"rescale": True},
        {"capacity": 9},
        {"passes": 1},
        {"replay_after": 5},
        {"replay_every": 7},
    ],
)
def test_the_papers_preset_stands_for_six_settings_and_yields_to_each(given):
    six = {"difference_step": 1, "rescale": False, "passes": 10}
    six |= {"capacity": 16, "replay_after": 16, "replay_every": 4}
    asked = points(RandomPursuit(preset="paper", **given))
    assert np.array_equal(asked, points(RandomPursuit(**six | given)))
    assert np.array_equal(asked, points(RandomPursuit(**six))) == (not given)


def test_the_preset_comes_back_from_a_checkpoint(tmp_path):
    path, method = tmp_path / "run.jsonl", RandomPursuit(preset="paper")
    with VRPOptimizer(np.zeros(4), method=method, seed=0, checkpoint=path) as optimizer:
        advance(optimizer, rosen, 100)
    assert np.array_equal(advance(VRPOptimizer.load(path), rosen, 100).history.x, points(method))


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
