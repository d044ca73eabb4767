"""A study's constraints and stepped variables, from the file to the checkpoint and the status."""

from dataclasses import dataclass

import numpy as np
import pytest

from vrpopt.core.protocol import Estimate
from vrpopt.methods import METHODS

STUDY = """
[variables]
t = { start = 0.5, lower = 0, upper = 1 }
turns = { start = 3, lower = 1, upper = 9, integer = true }
gauge = { start = 0.7, values = [0.5, 0.8, 1.0] }

[simulator]
command = "awk 'BEGIN { print \\"CL =\\", {{t}} * {{turns}}, \\"CD =\\", {{t}} + {{gauge}} }'"

[outputs]
CL = { after = "CL =" }
CD = { after = "CD =" }

[objective]
minimize = "CD"

[constraints]
lift = "CL >= 2"
room = "t + gauge <= 5"

[run]
method = "fixed"
max_evals = 12
seed = 0
"""


@dataclass(frozen=True)
class Scatter:
    """A method that takes any task and learns nothing, so that only the study's side is under test."""

    def _start(self, task, rng):
        class Points:
            observe = abandon = verdict = restore = lambda *_: None
            state = dict

            def propose(self, id):
                z = rng.uniform(task.lower, task.upper)
                return np.array([task.grids[i].nearest(v) if i in task.grids else v for i, v in enumerate(z)])

            def estimate(self):
                return Estimate(np.eye(task.n))

        return Points()


@pytest.fixture
def bench(bench, monkeypatch):
    monkeypatch.setitem(METHODS, "fixed", Scatter())
    bench.write("study.toml", STUDY)
    return bench


def test_check_shows_each_constraint_at_the_start(bench):
    reply = bench("check")
    assert "turns = 3\n  gauge = 0.8\n" in reply.out
    assert "Constraint lift (2 <= CL): missed by 0.5\nConstraint room (t + gauge <= 5): met" in reply.out


def test_constraints_are_recorded_and_decide_the_best(bench):
    assert bench("run").code == 0
    history = bench.history()
    assert history.constraints.tolist() == [[2 - e.notes["outputs"]["CL"]] for e in history]
    assert all(type(e.x["turns"]) is int and e.x["gauge"] in (0.5, 0.8, 1.0) for e in history)
    least_feasible = min(e.fun for e in history if e.notes["outputs"]["CL"] >= 2)
    assert bench.status()["best"]["objective"] == least_feasible > history.fun.min()


def test_a_run_that_misses_an_equality_says_so(bench):
    bench.edit("study.toml", "CL >= 2", "CL == -1")
    assert bench("run").code == 1
    best = bench.status()["best"]
    assert best["violation"] == best["outputs"]["CL"] + 1


def test_an_active_constraint_is_named(bench):
    assert bench("tell", "t=0.5", "turns=4", "gauge=0.5", "CL=2", "CD=1").code == 0
    assert bench.status()["best"]["active_constraints"] == ["lift"]


def test_the_default_method_solves_it(bench):
    bench.edit("study.toml", 'method = "fixed"\nmax_evals = 12', "max_evals = 200")
    assert bench("run").code == 0
    best = bench.status()["best"]
    assert best["variables"] == pytest.approx({"t": 2 / 9, "turns": 9, "gauge": 0.5}, abs=1e-4)
    assert best["active_constraints"] == ["lift"]


DELAY = """
[variables]
w = { start = 5, lower = 0.1, upper = 100 }
[simulator]
command = "awk 'BEGIN { printf \\"delay = %.7g\\\\n\\", 1e-8 / {{w}} }'"
[outputs]
delay = { after = "delay =" }
[objective]
minimize = "w"
[constraints]
speed = "delay <= 1e-9"
[run]
seed = 0
"""


def test_a_limit_in_small_units_is_judged_alike_by_check_and_run(bench):
    bench.write("study.toml", DELAY)
    reply = bench("check")
    assert "missed by 1e-09" in reply.out and "warning" not in reply.out
    assert bench("run").code == 0
    best = bench.status()["best"]
    assert best["variables"]["w"] == pytest.approx(10, rel=1e-5) and best["active_constraints"] == ["speed"]


def test_a_tolerance_that_rivals_a_limit_gets_a_warning(bench):
    bench.write("study.toml", DELAY + "ctol = 1e-6")
    assert "warning: ctol = 1e-06 rivals the limit of speed, 1e-09" in bench("check").out
