import shutil

import numpy as np
import pytest

from benchmarks.failures.runs import Counted
from benchmarks.harness.trial import Solver
from benchmarks.problems.failing import KINDS, failing
from benchmarks.problems.problem import Problem
from benchmarks.problems.xfoil import THICKNESS, outline, xfoil


@pytest.mark.parametrize("kind", KINDS)
def test_the_start_succeeds_and_much_of_the_space_fails(kind):
    problem = failing(kind, 4, 0)
    values = np.array([problem.f(x) for x in np.random.default_rng(0).uniform(-4, 4, (400, 4))])
    assert problem.minimum < min(problem.f0, np.nanmin(values))
    assert 0.2 < np.isnan(values).mean() < 0.8


def test_failures_in_a_row_are_counted():
    problem = Problem("halved", lambda x: x[0] if x[0] > 0 else np.nan, np.ones(1), np.ones(1), 10)
    solver = Solver("fixed", "numpy", lambda trial: [trial.evaluate(np.array([x])) for x in (0, 2, 1, 0, 0)])
    run = Counted.run(solver, problem, 0)
    assert (run.streak, run.failed.sum(), run.record.best) == (2, 3, 1)


@pytest.mark.skipif(not (shutil.which("xfoil") and shutil.which("cc")), reason="needs XFOIL and a C compiler")
def test_xfoil_gives_a_drag_for_the_start():
    problem = xfoil(1)
    heights = outline(problem.x0)[:, 1]
    assert (heights - heights[::-1]).max() == pytest.approx(THICKNESS)
    assert 0.008 < problem.f0 < 0.025
