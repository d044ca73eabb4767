import math
from functools import partial

import pytest

from benchmarks.choices import runs
from benchmarks.peers.choices import cat_cma, tpe
from benchmarks.problems.mixed import Mixed


def bowls(x):
    return [(2, 0, 1)[x[0]] + abs(x[1] - 3) + (x[2] - 0.3) ** 2, 0.5 - x[2]]


@pytest.mark.parametrize("solver", [partial(runs.ours, search="local"), cat_cma, tpe])
def test_a_run_ends_at_its_target_and_counts_only_feasible_points(solver, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "CACHE", tmp_path)
    problem = Mixed("bowls", bowls, [{"a": {}, "b": {}, "c": {}}], [(0, 5)], [(0, 1)], 0.04)
    run = runs.Run("solver", solver, problem, seed=0, most=60)
    values = run.record()["values"]
    assert 0.04 - 1e-5 < min(values) < 1 and math.inf in values
    assert len(values) == min(run.evaluations(-1), 60)
