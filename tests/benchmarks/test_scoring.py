import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.harness import tables
from benchmarks.harness.output import replace_section
from benchmarks.harness.scoring import Scores
from benchmarks.problems.problem import Problem

A = Problem("a", np.sum, np.zeros(1), np.ones(1), budget=100)
B = replace(A, name="b", x0=np.zeros(3), step=np.ones(3))
MISS = math.inf


@pytest.fixture
def scores():
    counts = {
        A: {"ours": [10, 40], "steady": [40], "lucky": [18, MISS]},
        B: {"ours": [50, MISS], "steady": [MISS], "lucky": [25, 25], "partial": [80]},
    }
    return Scores(counts, "ours")


def test_a_miss_costs_two_budgets_and_seeds_are_averaged_geometrically(scores):
    assert scores.cost("ours", A) == pytest.approx(20)
    assert scores.cost("ours", B) == pytest.approx(100)
    assert scores.solved("ours") == 1.5


def test_the_best_peer_is_never_ours_nor_one_lucky_seed(scores):
    assert [scores.best_peer(problem) for problem in (A, B)] == ["steady", "lucky"]
    assert scores.ratio("ours") == pytest.approx(math.sqrt(20 / 40 * 100 / 25))
    assert scores.ratio_to("steady") == pytest.approx(0.5)


def test_a_peer_that_was_not_run_everywhere_is_marked(scores):
    assert scores.complete_peers == ["steady", "lucky"]
    assert "3.20 (1 of 1 run)" in tables.summary({"suite": scores})
    assert scores.describe("partial", A) == "not run"


def test_the_data_profile_counts_in_simplex_gradients(scores):
    assert scores.profile("ours", np.array([4, 5, 12.5, 20, 1e9])).tolist() == [0, 0.25, 0.5, 0.75, 0.75]


def test_losses_list_only_the_problems_lost(scores):
    expected = ["suite: behind on 1 of 2", "b", "50 (1/2)", "lucky, 25", "4.0"]
    assert cells(tables.losses({"suite": scores})) == [expected]


def cells(text):
    return [[cell.strip() for cell in row.strip("|").split("|")] for row in text.splitlines()[2:]]


def test_a_miss_is_priced_in_the_table_of_costs_and_named_in_that_of_targets(scores):
    assert cells(tables.costs(scores)) == [
        ["a", "20", "40", "60", "not run"],
        ["b", "100", "200", "25", "80"],
    ]
    assert cells(tables.by_target({"near": scores}))[1] == ["b", "near", "50 (1/2)", "miss", "25", "80"]


def test_a_table_replaces_only_its_own_section():
    page = "<!-- generated: a -->old<!-- end -->\n<!-- generated: b -->kept<!-- end -->"
    assert replace_section(page, "a", r"\1") == page.replace("old", "\n\n\\1\n\n")
    with pytest.raises(ValueError, match="generated: c"):
        replace_section(page, "c", "")
