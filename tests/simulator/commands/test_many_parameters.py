"""A study with too many variables to list."""

import csv

import numpy as np
import pytest

from vrpopt.report import figures

CELLS = 60


def test_status_table_and_report_show_groups_and_rankings(bench, monkeypatch):
    names = [f"{group}_{i}" for group in ("k", "storage") for i in range(CELLS)]
    variables = "\n".join(f"{name} = {{ start = 0, step = 1, prior = [0, 1] }}" for name in names)
    bench.write("model.in", "\n".join(f"{{{{{name}}}}}" for name in names))
    bench.write(
        "study.toml",
        f"""[variables]\n{variables}
[simulator]
templates = ["model.in"]
command = '''awk 'NR <= {CELLS} {{ s += $1 }} END {{ print "head", s; print "last", $1 }}' model.in'''
[outputs]
head = {{ after = "head" }}
last = {{ after = "last" }}
[fit]
head = {{ value = 20, sigma = 0.5 }}
[forecast]
later = "last"
[run]
max_evals = 40
posterior = true
seed = 0
""",
    )
    reply = bench("run")
    assert "agrees with sigma" in reply.out and "best misfit" in reply.err, reply.err
    assert len(reply.out.splitlines()) < 45 and "spread kept" in reply.out
    status = bench.status()
    groups, best = status["departures"]["groups"], status["best"]["variables"]
    assert list(groups) == ["k", "storage"] and len(best) == 2 * CELLS
    assert groups["k"]["mean_shift"] == pytest.approx(20 / CELLS, rel=0.1)
    assert next(iter(status["departures"]["furthest"])) == max(best, key=lambda name: abs(best[name]))

    rows = list(csv.DictReader(bench("status", "--csv", "-").out.splitlines()))
    assert list(rows[0])[-2 * CELLS :] == names and float(rows[0]["misfit"]) == 1600
    last = np.array([float(rows[-1][name]) for name in names[:CELLS]])
    assert float(rows[-1]["RMS shift of k"]) == pytest.approx(np.mean(last**2) ** 0.5)

    monkeypatch.setattr(figures, "can_draw", lambda: False)
    assert bench("report").code == 0
    page = (bench.folder / "study-report.html").read_text("utf-8")
    assert "The largest shifts" in page and page.count("<tr>") < 30
