import pickle

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from tests.support import advance
from vrpopt import VRPOptimizer, minimize
from vrpopt._kernels.model_failures import propagate
from vrpopt.methods.model.failures import FailureModel, Hypothesis

POINTS, OTHERS = np.random.default_rng(0).uniform(-1, 1, (2, 150, 2))


def learned(failed):
    hypothesis = Hypothesis()
    for _ in range(9):
        model = FailureModel.fit(POINTS, failed, hypothesis)
        hypothesis = model.hypothesis
    return model


def test_the_evidence_is_the_probability_of_the_signs():
    covariance, signs, mean = 0.5 * (np.eye(3) + 1), np.array([1.0, -1, 1]), 0.3
    exact = multivariate_normal(-signs * mean, covariance * np.outer(signs, signs)).cdf(np.zeros(3))
    assert propagate(covariance, signs, mean, 0.0)[2] == pytest.approx(np.log(exact), abs=0.03)


@pytest.mark.parametrize(
    "fails",
    [lambda x: x[:, 0] + x[:, 1] ** 2 > 0.5, lambda x: np.sin(3 * x[:, 0]) * np.sin(3 * x[:, 1]) > 0.3],
    ids=["a curved edge", "patches"],
)
def test_it_predicts_where_other_points_fail(fails):
    assert np.mean((learned(fails(POINTS)).margins(OTHERS) < 0) == fails(OTHERS)) > 0.85


def test_failures_by_chance_rule_out_little():
    assert np.mean(learned(np.random.default_rng(1).random(len(POINTS)) < 0.2).margins(OTHERS) < 0) < 0.1


def test_the_slope_is_along_the_gradient_of_the_margin():
    model, point = learned(POINTS[:, 0] + POINTS[:, 1] ** 2 > 0.5), np.array([0.3, 0.4])
    gradient = model.margins(point + 1e-5 * np.eye(2)) - model.margins(point - 1e-5 * np.eye(2))
    slope = model.slope(point)
    assert slope / np.linalg.norm(slope) == pytest.approx(gradient / np.linalg.norm(gradient), abs=1e-3)


def behind_a_wall(x):
    return np.nan if 1 < x[0] < 2.5 else (x - [4, 1, -1]) ** 2 @ [1, 2, 3]


@pytest.mark.parametrize("seed", range(3))
def test_it_looks_beyond_a_wall_of_failures(seed):
    assert minimize(behind_a_wall, [-3, 0, 0], 0.3, max_evals=150, target=1e-6, seed=seed).fun <= 1e-6


def in_a_ball(x):
    return np.nan if x @ x > 1 else x @ [0.6, -0.48, 0.64]


def test_it_follows_a_curved_edge_with_few_failures_in_a_row():
    results = [minimize(in_a_ball, np.zeros(3), 0.3, max_evals=150, seed=seed) for seed in range(3)]
    assert np.median([result.fun for result in results]) < -0.999
    for result in results:
        assert np.diff(np.flatnonzero(np.r_[np.isfinite(result.history.fun), True])).max() <= 16


def test_a_copy_remembers_the_model_of_failures():
    optimizer = advance(VRPOptimizer(np.zeros(3), 0.3, seed=0), in_a_ball, 50)
    copy = pickle.loads(pickle.dumps(optimizer))
    np.testing.assert_array_equal(*(advance(each, in_a_ball, 25).history.x for each in (optimizer, copy)))
