"""Studies with several objectives."""

import csv
import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from vrpopt import minimize
from vrpopt.cli import main
from vrpopt.report import Subject, figures, front, render

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
MARKUP = "</style><script>document.title='ran'</script>\" onload=x &amp;"
BOWLS = """echo $1 $2 >> "$HERE/calls"
awk "BEGIN { x = $1; y = $2; printf \\"cost %.17g\\ngain %.17g\\n\\", x * x + y * y, -(x - 1) ^ 2 - y * y }"
"""
OUTPUTS = '[outputs]\ncost = { after = "cost", unit = "€" }\ngain = { after = "gain" }\n[objective]\n'
BOTH = 'minimize = "cost"\nmaximize = ["gain"]'


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """They take most of a report's time, and the front needs none."""
    monkeypatch.setattr(figures, "can_draw", lambda: False)


def write(bench, objective=BOTH, run="max_evals = 30"):
    bench.shell_study(BOWLS, run=run, more=OUTPUTS + objective)
    bench.edit("study.toml", 'method = "store"', "")


def test_a_study_finds_its_front_and_shows_it(bench):
    write(bench, run='max_evals = 30\nkeep = "failed-and-best"')
    assert "Objective to maximize, gain: -0.3125" in bench("check").out
    reply, status = bench("run"), bench.status()
    points = status["front"]["points"]
    assert status["front"]["objectives"] == [
        {"name": "cost", "maximize": False},
        {"name": "gain", "maximize": True},
    ]
    assert all(each["objective"] == list(each["outputs"].values()) for each in points)
    costs, gains = np.array([each["objective"] for each in points]).T
    assert len(points) > 12 and costs[0] < 0.01 and gains[-1] > -0.01
    assert np.median(np.sqrt(costs) + np.sqrt(-gains)) == pytest.approx(1, abs=0.01)
    assert re.search(r"evaluation 29: \S+, \S+ \(.*front of \d+, \+[\d.]+% in the last 10", reply.err)
    assert re.search(r"evaluation +cost +gain +x +y\n", reply.out) and "A compromise: [" in reply.out
    assert bench("status").out == reply.out

    numbers = sorted(each["evaluation"] for each in points)
    assert sorted(int(each.name) for each in (bench.results / "evaluations").iterdir()) == numbers
    rows = list(csv.DictReader(bench("status", "--csv", "-").out.splitlines()))
    assert [int(row["evaluation"]) for row in rows if row["front"] == "1"] == numbers
    assert all((row["objective 1"], row["objective 2"]) == (row["cost"], row["gain"]) for row in rows)

    bench("report")
    page = (bench.folder / "study-report.html").read_text("utf-8")
    assert "low cost and high gain" in page and "cost (€)" in page
    assert page.count('type="radio"') == len(points)


def test_a_finished_study_gains_a_second_objective_and_loses_it(bench):
    write(bench, 'minimize = "cost"', run="")
    bench("run")
    first = bench.status()
    assert first["success"]
    budget = first["evaluations"] + 20
    write(bench, 'minimize = ["cost", "-2 * gain"]', f"max_evals = {budget}")
    assert "objective was minimize cost and is now minimize cost; minimize -2 * gain" in bench("status").out
    assert f"Scored {first['evaluations']} stored evaluations anew" in bench("run").err
    points = bench.status()["front"]["points"]
    assert len(bench.lines("calls")) == budget and len(points) > 12
    assert points[0]["objective"][0] <= first["best"]["objective"] and points[-1]["objective"][1] < 0.02

    bench.edit("study.toml", '"-2 * gain"', '"-3 * gain"')
    bench("run")
    assert bench.status()["front"]["points"][0]["objective"][1] == -3 * points[0]["outputs"]["gain"]
    write(bench, 'maximize = "gain"', f"max_evals = {budget}")
    bench("run")
    assert bench.status()["front"] is None and len(bench.lines("calls")) == budget
    assert bench.status()["best"]["objective"] == points[-1]["outputs"]["gain"]


def test_by_hand_with_a_limit_on_an_objective(bench):
    study = "[variables]\nx = 1\n[objective]\nminimize = ['a', 'b']\n[constraints]\nlimit = 'a <= 3'"
    bench.write("study.toml", study)
    bench("tell", "x=1", "a=4", "b=0")
    assert "No point is feasible" in bench("status").out and bench("report").code == 0
    for pairs in ("x=2 a=3 b=1", "x=3 a=1 b=2", "x=4 a=2 b=3", "x=5 a=0 b=nan"):
        assert bench("tell", *pairs.split()).code == 0
    assert [each["variables"] for each in bench.status()["front"]["points"]] == [{"x": 3}, {"x": 2}]
    bench.write("old.csv", bench("status", "--csv", "-").out)
    shutil.rmtree(bench.results)
    bench.write("study.toml", study + "\n[run]\nearlier = 'old.csv'")
    assert bench("ask").code == 0 and len(bench.status()["front"]["points"]) == 2


@pytest.mark.parametrize(
    ("objective", "run", "message"),
    [
        ("minimize = []", "", "give either `minimize` or `maximize`, or several"),
        ('minimize = ["cost", 3]', "", "objective.minimize: must be text"),
        ('minimize = "cost"\nmaximize = "(cost)"', "", "objective.maximize: (cost) is an objective already"),
        (f"minimize = {[f'cost + {i}' for i in range(7)]}", "", "the limit is 6"),
        (BOTH, "target = 1", "target has no meaning with several objectives"),
    ],
)
def test_mistakes_are_named(bench, objective, run, message):
    write(bench, objective, run)
    reply = bench("run")
    assert reply.code == 2 and message in reply.err and not bench.lines("calls")


def test_the_bracket_trades_mass_for_stiffness_in_calculix(bench):
    example = Path(__file__).parents[2] / "examples" / "calculix_bracket"
    shutil.copy(example / "bracket.inp", bench.folder)
    shutil.copy(example / "tradeoff.toml", bench.study)
    bench.edit("study.toml", "max_evals = 80, workers = 2", "max_evals = 35, seed = 0")
    assert bench("run").code == 0
    masses = [each["objective"][0] for each in bench.status()["front"]["points"]]
    # The lightest bracket that bears the stress has about 28 kg, and the one that fills the bounds 75 kg.
    assert len(masses) > 8 and 27 < masses[0] < 36 and masses[-1] > 60


def test_of_a_long_front_the_ends_and_the_compromise_can_be_picked(monkeypatch):
    monkeypatch.setattr(front, "MOST_PICKS", 4)
    result = minimize(
        lambda x: [x[0], -x[0], 1.0], [0.5], bounds=[(0, 1)], objectives=3, max_evals=20, seed=0
    )
    picks = list(map(int, re.findall(r'id="p(\d+)"', render(result, Subject("long")))))
    assert len(picks) < 8 and {result.history.best, *np.take(result.front.indices, [0, -1])} <= set(picks)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome")
def test_in_a_browser_a_click_on_a_dot_shows_its_design(tmp_path):
    def fun(x):
        return [x[MARKUP] ** 2 + x["b"] ** 2, (x[MARKUP] - 1) ** 2 + x["b"] ** 2]

    log = tmp_path / "run.jsonl"
    result = minimize(fun, {MARKUP: 2, "b": 1}, objectives=2, max_evals=20, seed=0, checkpoint=log)
    assert main(["report", str(log)]) == 0
    # A window cannot be as narrow as a phone, but a frame can.
    probe = """
        const page = frames[0].document, shown = () => [...page.querySelectorAll('.design')]
            .filter(each => each.offsetHeight).map(each => each.innerText);
        const before = shown(), dots = [...page.querySelectorAll('label')];
        const dot = [...page.querySelector('.chart').querySelectorAll('label')].pop();
        dot.scrollIntoView({block: 'center'});
        const box = dot.getBoundingClientRect(), chart = dot.parentNode.getBoundingClientRect();
        page.elementFromPoint(box.right - 2, box.y + 7).click();
        document.body.textContent = JSON.stringify({
            before, after: shown(), scripts: page.scripts.length,
            place: [(box.x + 7 - chart.x) / chart.width, (box.y + 7 - chart.y) / chart.height],
            ringed: dots.filter(each => frames[0].getComputedStyle(each).boxShadow != 'none')
                .map(each => each.title),
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
        })"""
    (phone := tmp_path / "phone.html").write_text(
        f'<iframe src="run-report.html" width="360" onload="{probe}"></iframe>'
    )
    options = "--headless --no-sandbox --disable-background-networking --allow-file-access-from-files"
    command = [BROWSER, *options.split(), f"--user-data-dir={tmp_path}/profile", "--dump-dom", phone.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    (before,), (after,) = seen["before"], seen["after"]
    assert before.split()[1] == str(result.history.best) and "the compromise" in before
    picked = result.history[int(after.split()[1])]
    assert picked.id in result.front.indices and picked.fun[0] > 0.7 and seen["place"][1] > 0.8
    assert f"{MARKUP}\t{picked.x[MARKUP]:.7g}" in after and f"fun[1]\t{picked.fun[1]:.7g}" in after
    assert seen["ringed"] == [f"Evaluation {picked.id}"] * 3
    assert (seen["scripts"], seen["overflow"]) == (0, 0)
