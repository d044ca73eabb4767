import numpy as np
import pytest

from benchmarks.problems.tradeoffs import Tradeoff

pytest.importorskip("moocore")
pytest.importorskip("pymoo")

from benchmarks.fronts import runs


def test_shares_and_costs_count_only_feasible_points(monkeypatch, tmp_path):
    def solver(f, problem, budget, seed):
        for x in (0.5, 0.0, 1.0):
            f([x])

    monkeypatch.setattr(runs, "CACHE", tmp_path)
    corners = np.array([[0.0, 0.0], [1.0, 1.0]])
    problem = Tradeoff("line", lambda x: [x[0], 1 - x[0], 0.25 - x[0]], np.zeros(1), np.ones(1), 2, corners)
    run = runs.Run("three", solver, problem, 0, 4)
    known, whole = runs.Known(problem, [run]), 0.85 * 1.1 - 0.75**2 / 2
    shares = [known.share(run, count) for count in range(5)]
    assert shares == pytest.approx(np.array([0, 0.36, 0.36, 0.41, 0.41]) / whole, rel=0.01)
    assert [known.cost(run, share) for share in (0.5, 0.6, 0.7)] == [1, 3, 8]
