import math

import numpy as np
import pytest

from benchmarks.paper import figures, rivals
from benchmarks.paper.functions import N, instance, quadratic
from benchmarks.paper.published import published
from benchmarks.paper.runs import BUDGET, TARGET, Outcome, pursue
from benchmarks.paper.table import mean_cost


# The store is tried where it matters: at ℓ = 1e5, a run without replay needs two to three times as much.
@pytest.mark.parametrize(
    ("method", "function"),
    [("fixed es", "f1, 1e1"), ("corr exact", "f1, 1e3"), ("store es", "f1, 1e5"), ("store exact", "f1, 1e5")],
)
def test_one_run_is_near_the_papers_figure(method, function):
    outcome = pursue(*method.split(), instance(function, 0), seed=0)
    assert outcome.best <= TARGET
    assert outcome.evaluations / N**2 == pytest.approx(published(method, function), rel=0.2)


@pytest.mark.parametrize(
    "rival",
    [
        rivals.pattern_search,
        rivals.implicit_filtering,
        rivals.random_gradient,
        rivals.accelerated_random_gradient,
    ],
)
def test_the_rivals_written_here_solve_an_easy_quadratic(rival):
    assert rivals.compete(rival, quadratic(np.array([1.0, 2.0, 5.0]), 0), 0).best <= TARGET


def test_the_figures_follow_the_metric_from_the_one_given():
    problem = instance("f1, 1e1", 0)
    best, metrics = figures._snapshots("corr", problem, 0, 50.0, 2)
    errors = [np.linalg.norm(metric - problem.hessian) for metric in metrics]
    assert metrics[0] == pytest.approx(50 * np.eye(N))
    assert errors[2] < errors[1] < errors[0]
    assert best[2] < best[0]


def test_a_miss_is_no_part_of_the_mean():
    miss = Outcome(BUDGET, 1.0)
    assert mean_cost([Outcome(2 * N**2, 0.0), miss]) == 2
    assert mean_cost([miss]) == math.inf
