import pytest

STUDY = """
[variables]
x = { start = 3, lower = 0, upper = 5, unit = "mm" }
y = { start = 3, lower = 1.5, upper = 5 }
[simulator]
command = "sh simulate.sh {{x}} {{y}}"
link = "simulate.sh"
[outputs]
mass = { after = "mass" }
lift = { after = "lift", unit = "N" }
[objective]
minimize = "mass"
[constraints]
"<b>carries" = "lift >= 6"
fits = "x + y <= 7"
[run]
seed = 0
"""
SCRIPT = """awk -v x=$1 -v y=$2 'BEGIN { printf "mass %.12g\\nlift %.12g\\n", 2 * x + 9 * y, x * y }'"""


@pytest.fixture
def wing(bench):
    bench.write("simulate.sh", SCRIPT)
    bench.write("study.toml", STUDY)
    return bench


def page_of(bench):
    assert bench("report").code == 0
    return (bench.folder / "study-report.html").read_text("utf-8")


def test_the_status_and_the_report_give_prices_and_sensitivities(wing):
    assert "Limits: A price is" in wing("run").out
    status = wing.status()
    lift, fits, _, floor = status["prices"]["limits"]
    assert (lift["value"], lift["price"], floor["price"]) == pytest.approx((6, 4 / 3, 11 / 3), rel=1e-3)
    assert (fits["value"], fits["slack"], fits["price"]) == pytest.approx((5.5, 1.5, 0), rel=1e-3)
    assert lift["reliable"] and floor["name"] == "lower bound of y" and floor["active"]
    slopes = status["sensitivities"]["outputs"]
    assert list(slopes) == ["mass", "lift"]
    assert [each["slope"] for each in slopes["lift"].values()] == pytest.approx([1.5, 4], rel=1e-3)
    page = page_of(wing)
    assert "&lt;b&gt;carries" in page and "<b>" not in page and ">1.33<" in page and "lift (N)" in page


def test_a_finished_study_can_be_given_tolerances_and_then_a_pass_rate(wing):
    wing("run")
    before = wing.status()
    wing.edit("study.toml", 'unit = "mm"', 'unit = "mm", tolerance = 0.2')
    assert "checked on 6 real" in " ".join(wing("run").out.split())
    status = wing.status()
    assert status["evaluations"] == before["evaluations"] + 6 and status["best"] == before["best"]
    _, lift, fits = status["tolerances"]["spreads"]
    assert (lift["low"], lift["high"], lift["pass_rate"]) == pytest.approx((5.703, 6.297, 0.5), abs=0.005)
    assert (fits["design"], fits["high"], fits["pass_rate"]) == pytest.approx((5.5, 5.698, 1), abs=0.005)

    wing.edit("study.toml", "seed = 0", "seed = 0\npass_rate = 0.9")
    assert wing("run").code == 0
    status = wing.status()
    assert status["success"] and status["best"]["variables"]["x"] == pytest.approx(4.164, abs=0.005)
    assert "x ± 0.2 mm" in page_of(wing)


@pytest.mark.parametrize("tolerance", ["-1", '"wide"', "true", "[1, 2]"])
def test_a_bad_tolerance_is_named(wing, tolerance):
    wing.edit("study.toml", 'unit = "mm"', f"tolerance = {tolerance}")
    reply = wing("run")
    assert reply.code == 2 and "variables.x" in reply.err and "tolerance" in reply.err
