"""A straight line with a prior has a posterior in closed form."""

import csv
import re

import numpy as np
import pytest

from vrpopt import VRPOptimizer, error_bars

T, SIGMA, PRIOR = np.arange(8.0), 0.5, (1.5, 0.1)
DATA = 1 + 2 * T + np.array([0.3, -0.6, 0.2, 0.5, -0.4, 0.1, -0.7, 0.4])
DESIGN = np.vstack([np.c_[np.ones(8), T] / SIGMA, [0, 1 / PRIOR[1]]])
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN)
MEAN = COVARIANCE @ DESIGN.T @ np.r_[DATA / SIGMA, PRIOR[0] / PRIOR[1]]

STUDY = """
[variables]
a = { start = 0.5, lower = -10, upper = 10 }
b = { start = 1, prior = [1.5, 0.1] }
[simulator]
command = "awk 'BEGIN { OFMT = \\"%.17g\\"; print 0, {{a}}; print 100, {{a + 100 * b}} }'"
[outputs]
t = { column = 1 }
y = { column = 2 }
[fit]
y = { along = "t", data = "data.csv", sigma = 0.5 }
later = { output = "y", along = "t", data = "later.csv", sigma = 0.5, validate = true }
[forecast]
"=end" = "max(y)"
course = { output = "y", along = "t", at = [20, 30] }
[run]
seed = 0
"""


def interval(*weights):
    return np.dot(weights, MEAN) + 1.96 * np.sqrt(weights @ COVARIANCE @ weights) * np.array([-1, 1])


def table(places, values):
    return "t,y\n" + "".join(f"{t},{y}\n" for t, y in zip(places, values, strict=True))


@pytest.fixture
def study(bench):
    bench.write("data.csv", table(T, DATA))
    bench.write("later.csv", table([9, 10], [MEAN @ [1, 9], 500]))
    bench.write("study.toml", STUDY)
    return bench


def test_without_a_posterior_forecasts_are_linear_and_validation_is_not_fitted(study):
    reply, misfit = study("run"), np.square((MEAN[0] + MEAN[1] * T - DATA) / SIGMA).sum()
    fit = study.status()["fit"]
    assert "With linear intervals" in reply.out and fit["posterior"] is None
    assert fit["forecasts"]["=end"]["interval"] == pytest.approx(interval(1, 100), rel=1e-3)
    assert fit["forecasts"]["course(30)"]["value"] == pytest.approx(MEAN @ [1, 30], rel=1e-3)
    assert fit["validation"]["later"]["within"] == 0.5
    assert f"The misfit is {misfit:.4g}"[:-1] in fit["message"] and "for 6 degrees" in fit["message"]
    loaded = VRPOptimizer.load(study.results / "checkpoint.jsonl").result
    np.testing.assert_allclose(error_bars(loaded).covariance, COVARIANCE, rtol=1e-3)
    assert "no posterior yet" in study("status", "--samples", str(study.folder / "draws.csv")).err


def test_a_finished_study_gains_its_posterior(study):
    study("run")
    before = study.history().x
    study.edit("study.toml", "seed = 0", "seed = 0\nposterior = true")
    assert "From the posterior" in study("run").out
    np.testing.assert_array_equal(study.history().x[: len(before)], before)

    study("status", "--samples", str(study.folder / "draws.csv"))
    with (study.folder / "draws.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    draws = np.array(rows, dtype=float)
    assert header == ["a", "b", "'=end", "course(20)", "course(30)"]
    np.testing.assert_allclose(np.cov(draws[:, :2].T), COVARIANCE, rtol=0.1)
    np.testing.assert_allclose(draws[:, 2], draws[:, :2] @ [1, 100], rtol=1e-3)

    study("report")
    page = (study.folder / "study-report.html").read_text("utf-8")
    assert 'alt="The posterior"' in page and 'alt="course"' in page and 'alt="later"' in page
    assert re.findall(r"<div>(\w)<span class=\"bar\"", page) == ["a", "b"]


def test_residuals_that_follow_each_other_get_a_warning(study):
    places = np.linspace(0, 7, 60)
    study.write("data.csv", table(places, 1 + 1.5 * places + np.sin(2 * places) / 2))
    assert "follow each other" in " ".join(study("run").out.split())
    study.write("data.csv", table(places, 1 + 1.5 * places + np.random.default_rng(0).normal(0, 0.5, 60)))
    assert "follow each other" not in " ".join(study("run").out.split())
