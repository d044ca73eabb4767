import math

import numpy as np
import pytest

from benchmarks.paper import rivals
from benchmarks.paper.functions import N, instance, quadratic
from benchmarks.paper.published import published
from benchmarks.paper.runs import BUDGET, TARGET, Outcome, pursue
from benchmarks.paper.table import mean_cost


@pytest.mark.parametrize("method", ["fixed es", "corr exact", "store es"])
def test_one_run_is_near_the_papers_figure(method):
    outcome = pursue(*method.split(), instance("f1, 1e1", 0), seed=0)
    assert outcome.best <= TARGET
    assert outcome.evaluations / N**2 == pytest.approx(published(method, "f1, 1e1"), rel=0.3)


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


def test_a_miss_is_no_part_of_the_mean():
    miss = Outcome(BUDGET, 1.0)
    assert mean_cost([Outcome(2 * N**2, 0.0), miss]) == 2
    assert mean_cost([miss]) == math.inf
