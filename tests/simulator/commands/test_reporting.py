import html
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from tests.support import Puppet
from vrpopt import Variable, VRPOptimizer, minimize
from vrpopt.cli import main
from vrpopt.report import FittedCurve, Subject, figures, render

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
MARKUP = "</td><script>document.title='ran'</script><img src=x> &amp; $\\oops{$"


@pytest.fixture
def no_plots(monkeypatch):
    """They take most of a report's time."""
    monkeypatch.setattr(figures, "can_draw", lambda: False)


def words(page):
    body = page.partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def test_a_study_is_measured_and_reported(bench, no_plots):
    bench.shell_study(
        """awk "BEGIN { x = $1 - 1; y = $2 + x; printf \\"%.17g\\", x * x + 100 * y * y }" """,
        run="measure_hess = true\ntarget = 10\nworkers = 2",
    )
    assert "Hessian: Measured" in bench("run").out
    reply = bench("report")
    assert (reply.code, reply.out.strip()) == (0, str(bench.folder / "study-report.html"))
    text = words((bench.folder / "study-report.html").read_text("utf-8"))
    assert "reached its target" in text
    assert f"Best objective {bench.status()['best']['objective']:.7g}" in text
    assert f"x ±0.015 {101 * 0.015**2:.2g} " in text
    assert "Raising x can largely be made up for by lowering y (correlation -0.995)" in text


def test_it_works_during_a_run(bench, no_plots):
    bench.shell_study('[ -e "$HERE/once" ] && touch "$HERE/twice" && sleep 100; touch "$HERE/once"; echo 42')
    process = bench.start("run")
    bench.wait_until((bench.folder / "twice").exists)
    assert bench("report", "-o", str(bench.folder / "new" / "now.html")).code == 0
    text = words((bench.folder / "new" / "now.html").read_text("utf-8"))
    assert "under way" in text
    assert "Best objective 42" in text
    assert process.poll() is None


def test_failures_are_grouped_by_cause_and_mistakes_are_named(bench, no_plots):
    bench.write("study.toml", "[variables]\nx = 1\n[objective]\nminimize = 'drag'")
    assert "no results yet" in bench("report").err
    for x, cause in enumerate(["mesh", "licence", "mesh"]):
        bench("tell", f"x={x}", "--cause", cause)
    assert bench("report", "-o", str(bench.folder)).code == 0
    assert "2 × mesh Evaluations 0, 2 1 × licence Evaluation 1" in words(
        (bench.folder / "study-report.html").read_text("utf-8")
    )
    assert bench("report", "-o", str(bench.study)).code == 2
    assert "[variables]" in bench.study.read_text()


@pytest.mark.parametrize(("lift", "state"), [(-1e-7, "active"), (0.25, "broken by 0.25")])
def test_it_says_which_constraints_are_active(lift, state, no_plots):
    rows = LinearConstraint(np.eye(2), ub=[1, 5])
    optimizer = VRPOptimizer([1, 2], method=Puppet(), n_constraints=2, linear_constraints=rows, ctol=1e-6)
    optimizer.tell([1, 2], 3, [lift, -0.5])
    text = words(
        render(optimizer.result, Subject("wing", "drag", [("lift", "0.8 <= CL"), ("moment", "CM <= 1")]))
    )
    assert (
        f"lift 0.8 <= CL {state} {0.8 - lift:.6g} unknown moment CM <= 1 met, with 0.5 to spare 0.5" in text
    )
    assert "linear row 0 active 1 unknown linear row 1 met, with 3 to spare 2" in text
    assert ("not feasible" in text) == (lift > 0)


def test_a_constrained_design_gets_no_figures_that_a_rerun_would_not_confirm(no_plots):
    optimizer = VRPOptimizer([1, 2], method=Puppet(), n_constraints=2)
    for x in range(1, 6):
        optimizer.tell([x, 2], x, [1 - x, float(x == 3)])
    text = words(render(optimizer.result, Subject("beam", "mass", [("stress", ""), ("buckles", "")])))
    assert "stress active" in text and " buckles met Sensitivities" in text
    assert "Which variables matter Constraints hold this design back" in text
    assert "Worse by" not in text


def test_each_curve_is_drawn_and_its_names_stay_text():
    places, measured = np.arange(3).astype("datetime64[D]"), np.array([1.0, 2, 4])
    optimizer = VRPOptimizer([1], method=Puppet(), combine="squares")
    optimizer.tell([1], np.ones(6))
    curves = [
        FittedCurve(
            MARKUP,
            MARKUP,
            MARKUP,
            "a.csv",
            at,
            measured,
            np.ones(3),
            slice(3),
            measured.__add__,
            np.ones(3),
            log,
        )
        for at, log in [(places, False), (measured, True)]
    ]
    page = render(optimizer.result, Subject("fit", curves=curves))
    assert page.count(f'alt="{html.escape(MARKUP)}"') == 2
    assert "<script" not in page


def test_a_fit_has_its_errors_and_names_what_the_data_leave_open(bench, no_plots):
    bench.write("data.csv", "t,y\n0,1.1\n1,2.9\n2,5.2\n3,6.8\n4,9.1\n")
    bench.write(
        "study.toml",
        """
        title = "A <line>"
        variables = { a = 1, b = 0.5, c = { start = 0.5, unit = "mm" } }
        simulator.command = "awk 'BEGIN { OFMT = \\"%.17g\\"; print 0, {{c}}; print 4, {{c + 4 * (a + b)}} }'"
        outputs = { t = { column = 1 }, y = { column = 2 } }
        fit.y = { along = "t", data = "data.csv" }
        run.seed = 0
        """,
    )
    assert bench("run").code == bench("report").code == 0
    text = words((bench.folder / "study-report.html").read_text("utf-8"))
    error = np.sqrt(np.polyfit(range(5), [1.1, 2.9, 5.2, 6.8, 9.1], 1, cov=True)[1][1, 1])
    assert text.startswith("A <line>")
    assert re.search(rf"c \(mm\) 1\.0[34]\d* ± {error:.2g} ", text)
    assert "undetermined: a, b (only a combination is known)" in text
    fit = bench.status()["fit"]
    assert fit["errors"] == {"a": None, "b": None, "c": pytest.approx(error, rel=0.01)}
    assert fit["undetermined"] == [["a", "b"]]


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome")
def test_in_a_browser_markup_stays_text_and_the_page_fits_a_phone(tmp_path):
    log, long_name = tmp_path / "run.jsonl", "長" + "w" * 80
    x0 = {MARKUP: Variable(1, -5, 5), long_name: 2}
    with VRPOptimizer(x0, checkpoint=log) as optimizer:
        optimizer.tell([3, 3], None, notes={"error": MARKUP, "message": f"{MARKUP}\udcff{'=' * 300}"})
    minimize(lambda x: x[MARKUP] ** 2 + x[long_name] ** 2, x0, target=9, measure_hess=True, checkpoint=log)
    assert main(["report", str(log)]) == 0

    # A window cannot be as narrow as a phone, but a frame can.
    probe = """
        const page = frames[0].document;
        document.body.textContent = JSON.stringify({
            title: page.title, text: page.body.innerText, scripts: page.scripts.length,
            images: [...page.images].map(image => image.naturalWidth),
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
        })"""
    (tmp_path / "phone.html").write_text(
        f'<iframe src="run-report.html" width="360" onload="{probe}"></iframe>'
    )
    options = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--allow-file-access-from-files",
    ]
    command = [
        BROWSER,
        *options,
        f"--user-data-dir={tmp_path}/profile",
        "--dump-dom",
        (tmp_path / "phone.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert (seen["title"], seen["scripts"], seen["overflow"]) == ("run: optimization report", 0, 0)
    assert seen["text"].count(MARKUP) == 4  # design, ranking, cause and message
    assert len(seen["images"]) == 4
    assert all(0 < width < 400 for width in seen["images"])


def test_a_global_study_lists_its_minima(bench, no_plots):
    bench.shell_study(
        """awk "BEGIN { x = $1; y = $2; printf \\"%.17g\\", (x * x - 1) ^ 2 + 0.3 * x + y * y }" """,
        run='search = "Global"\nmax_evals = 150',
    )
    bench.edit("study.toml", 'method = "store"', "")
    assert "which y lacks" in bench("run").err
    bench.edit("study.toml", "y = 0.25", "y = { start = 0.25, lower = -1, upper = 1 }")
    assert "2 local minima" in bench("run").out
    minima = bench.status()["minima"]
    assert [each["variables"]["x"] for each in minima] == pytest.approx([-1.036, 0.960], abs=0.01)
    bench("report")
    text = words((bench.folder / "study-report.html").read_text("utf-8"))
    assert "Objective {:.7g} {:.7g} Times reached".format(*(each["objective"] for each in minima)) in text
